"""Base kernels: functions of the distance between two points."""

import math
import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, Literal

import torch
from torch import Tensor


def _is_positive(value: object) -> bool:
    try:
        return not isinstance(value, str) and 0 < float(value) < math.inf  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return False


@dataclass(frozen=True)
class RadialKernel(ABC):
    """A kernel k(x, y) = φ(‖x − y‖²/h²). To add one, subclass this and write `profile`.

    Args:
        bandwidth: The length h, or ``"median"`` for the median distance between the points of the
            sample (between 1,000 evenly spaced ones, if there are more).
    """

    bandwidth: float | Literal["median"] = field(default=1.0, kw_only=True)
    # Whether φ′ has a finite slope at zero. If not, close pairs get the slower, exact distance.
    _smooth: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.bandwidth != "median" and not _is_positive(self.bandwidth):
            raise ValueError(f"bandwidth must be a positive number or 'median', not {self.bandwidth!r}.")

    @abstractmethod
    def profile(self, squared: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return φ, φ′/φ and φ″/φ′ at the given squared distances. All must be finite, even at zero."""

    def _units(self) -> tuple[float, float]:
        """The factors by which the kernel is wider and taller than its profile."""
        return 1.0, 1.0


@dataclass(frozen=True)
class IMQ(RadialKernel):
    """The inverse multiquadric kernel (c² + r²)^β, with r = ‖x − y‖/bandwidth.

    Its discrepancy detects non-convergence in any dimension (Gorham and Mackey 2017, theorem 8).

    Args:
        c: A positive offset.
        beta: The exponent. The guarantee holds only in (−1, 0); any other value warns.
    """

    c: float = 1.0
    beta: float = -0.5
    _smooth: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not _is_positive(self.c):
            raise ValueError(f"c must be a positive number, not {self.c!r}.")
        if not math.isfinite(self.beta):
            raise ValueError(f"beta must be a finite number, best in (-1, 0), not {self.beta!r}.")
        if not -1 < self.beta < 0:
            harm = "can vanish on a wrong sample" if self.beta < 0 else "is no measure of sample quality"
            warnings.warn(
                f"The IMQ exponent beta={self.beta} is outside (-1, 0), so the discrepancy {harm}. "
                "The usual choice is -0.5.",
                stacklevel=3,
            )

    def profile(self, squared: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return φ, φ′/φ and φ″/φ′ for φ(s) = (1 + s)^β, the kernel at c = 1."""
        shifted = squared + 1
        return shifted.pow(self.beta), self.beta / shifted, (self.beta - 1) / shifted

    def _units(self) -> tuple[float, float]:
        return self.c, self.c ** (2 * self.beta)


@dataclass(frozen=True)
class Gaussian(RadialKernel):
    """The kernel exp(−r²/2), with r = ‖x − y‖/bandwidth.

    From three dimensions up, its discrepancy can vanish on a sample that is far too diffuse.
    """

    _smooth: ClassVar[bool] = True

    def profile(self, squared: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return φ, φ′/φ and φ″/φ′ for φ(s) = exp(−s/2)."""
        rate = squared.new_full((), -0.5)
        return torch.exp(rate * squared), rate, rate


@dataclass(frozen=True)
class Matern32(RadialKernel):
    """The Matérn kernel (1 + √3 r) exp(−√3 r), with r = ‖x − y‖/bandwidth.

    From three dimensions up, its discrepancy can vanish on a sample that is far too diffuse.
    """

    def profile(self, squared: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return φ, φ′/φ and φ″/φ′ for φ(s) = (1 + √(3s)) exp(−√(3s))."""
        # φ″ is infinite at zero, where it only ever multiplies a zero difference.
        root = (3 * squared).clamp(min=1e-60).sqrt()
        return (1 + root) * torch.exp(-root), -1.5 / (1 + root), -1.5 / root


def check_kernel(kernel: object) -> None:
    """Raise unless this is a base kernel."""
    if not isinstance(kernel, RadialKernel):
        raise ValueError(
            f"kernel must be an instance such as IMQ(), Gaussian() or Matern32(), not {kernel!r}."
        )


DEFAULT_KERNEL = IMQ()
