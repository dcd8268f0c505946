"""Double precision for a model that is written in single, and the way back for its draws."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Transform
from torch.overrides import TorchFunctionMode

from pyro_sshmc.model.dataflow import operands, written_by
from pyro_sshmc.model.supports import Support

WIDER = {
    **dict.fromkeys((torch.float32, torch.float16, torch.bfloat16), torch.float64),
    torch.complex64: torch.complex128,
}
_WIDE = frozenset(WIDER.values())
_UNTOUCHED = frozenset(
    {"__get__", "broadcast_tensors", "expand_as", "view_as", "reshape_as", "grad", "backward", "view"}
)
"""They take mixed precisions as they are, or need their very arguments."""
_CASTS = frozenset({"float", "half", "bfloat16", "type"})
_TAKE_A_CONSTANT = frozenset(
    {
        *("tensor", "as_tensor", "new_tensor", "full", "full_like", "new_full"),
        *(form.format(test) for test in ("eq", "ne", "lt", "le", "gt", "ge") for form in ("{}", "__{}__")),
    }
)
COARSEST_ENERGY = 0.1
"""Rounding of this size in the log density decides which proposals are accepted."""
RECENT_DRAWS, FEWEST_MOVES, FEWEST_VALUES = 64, 32, 8
"""A normal variable takes under eight values once their spacing is about its standard deviation."""


def _mapped(change: Callable[[Any], Any], value: Any) -> Any:
    return (
        type(value)(_mapped(change, item) for item in value)
        if type(value) in (list, tuple)
        else change(value)
    )


def _widened(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.to(WIDER[value.dtype]) if value.dtype in WIDER else value
    return WIDER.get(value, value) if isinstance(value, torch.dtype) else value


class Promotion(TorchFunctionMode):
    """Whatever meets a double is computed in double precision.

    Torch would refuse a product of mixed matrices, and round a double scalar that meets a single vector. What
    the model computes from its data alone stays as it is written: ``(10 * t).floor()`` must not change.

    Args:
        single: Whether the model is all in float32. Its Python numbers are then rounded to that where
            they may be compared with data, so that a limit of 0.1 still equals an observed 0.1.
        dither: If given, what is written into a narrower tensor first gets noise of the size of its rounding.
    """

    def __init__(self, single: bool = False, dither: torch.Generator | None = None) -> None:
        super().__init__()
        self._single, self._dither = single, dither
        self.narrowest = torch.float64
        """Of the tensors into which the model has been seen to write a double."""

    def dithered(self, seed: int) -> "Promotion":
        return Promotion(self._single, torch.Generator("cpu").manual_seed(seed))

    def _narrowed(self, value: Tensor, dtype: torch.dtype) -> Tensor:
        if self._dither is not None:
            noise = torch.rand(value.shape, generator=self._dither, dtype=torch.float64, device="cpu") - 0.5
            value = value * (1 + torch.finfo(dtype).eps * noise.to(value.device))
        return value.to(dtype)

    def _rounded(self, value: Any) -> Any:
        # The limits of double precision, as torch's own code uses them, must keep their meaning.
        ordinary = type(value) is float and 1e-30 < abs(value) < 1e30 and abs(abs(value) - 1) > 1e-7
        return float(np.float32(value)) if ordinary else value

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        if name in _UNTOUCHED:
            return func(*args, **kwargs)
        dtypes = {each.dtype for each in operands([args, *kwargs.values()])}
        wide = not _WIDE.isdisjoint(dtypes)
        if self._single and name in _TAKE_A_CONSTANT and (wide or kwargs.get("dtype") in _WIDE):
            args = tuple(map(self._rounded, args))
        if not wide:
            return func(*args, **kwargs)
        change, target = _widened, written_by(name, args, kwargs)
        if isinstance(target, Tensor) and target.dtype in WIDER:
            self.narrowest = target.dtype.to_real()

            def change(value: Any) -> Any:
                same_kind = isinstance(value, Tensor) and value.dtype == WIDER[target.dtype]
                return self._narrowed(value, target.dtype) if same_kind else value

        elif name in _CASTS:
            result = func(*args, **kwargs)
            narrowed = isinstance(result, Tensor) and WIDER.get(result.dtype) == args[0].dtype
            return args[0] if narrowed else result
        return func(*_mapped(change, args), **{key: _mapped(change, item) for key, item in kwargs.items()})


class Rounded(Transform):
    """A map to a support, computed in double precision, whose results are rounded to lie inside the support."""

    bijective = True

    def __init__(self, transform: Transform, support: Support, dtype: torch.dtype) -> None:
        super().__init__()
        self._transform, self._support, self._dtype = transform, support, dtype
        self.domain, self.codomain = transform.domain, transform.codomain

    def _call(self, x: Tensor) -> Tensor:
        with Promotion():
            y = self._transform(x.double())
        y = y.to(self._dtype)
        for bound, inwards, limit in (
            (self._support.lower, torch.inf, torch.maximum),
            (self._support.upper, -torch.inf, torch.minimum),
        ):
            if bound is not None:
                edge = torch.as_tensor(bound, dtype=y.dtype, device=y.device)
                y = limit(y, edge.nextafter(torch.full_like(edge, inwards)))
        return y

    def _inverse(self, y: Tensor) -> Tensor:
        return self._transform.inv(y)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self._transform.log_abs_det_jacobian(x, y)

    def forward_shape(self, shape: torch.Size) -> torch.Size:
        return self._transform.forward_shape(shape)

    def inverse_shape(self, shape: torch.Size) -> torch.Size:
        return self._transform.inverse_shape(shape)


def too_coarse(draws: Tensor) -> Tensor:
    """Which coordinates of one moving chain's latest draws take so few values that rounding hides their spread."""
    ordered = draws[-RECENT_DRAWS:].reshape(min(len(draws), RECENT_DRAWS), -1).sort(0).values
    values = 1 + (ordered[1:] != ordered[:-1]).sum(0)
    # A Cholesky factor has exact zeros and ones.
    structural = (values == 1) & ((ordered[0] == 0) | (ordered[0] == 1))
    return (values < FEWEST_VALUES) & ~structural


def coarse_advice(sites: str, dtype: torch.dtype) -> str:
    name = str(dtype).removeprefix("torch.")
    remedy = (
        "Centre or rescale" if dtype == torch.float64 else "Pass the data as float64, or centre or rescale"
    )
    return (
        f"Precision is the limit: the posterior of {sites} is about as narrow as the spacing of {name} numbers "
        f"there, so its draws take only a few values. {remedy} that quantity."
    )


def buffer_advice(site: str, error: float, dtype: torch.dtype) -> str:
    return (
        f"Precision is the limit: the model writes latent values into {str(dtype).removeprefix('torch.')} buffers, "
        f"whose rounding moves the log density of {site!r} by about {error:.1g}. Make those tensors float64, or "
        "build them with torch.stack."
    )


def large_density_advice(size: float, dtype: torch.dtype) -> str | None:
    """For a log density of this size, if the narrowest type in which the model computes cannot hold it."""
    if not abs(size) * torch.finfo(dtype).eps > COARSEST_ENERGY:
        return None
    remedy = (
        "Drop its large constant terms" if dtype == torch.float64 else "Use float64 throughout, buffers too"
    )
    return (
        f"Precision is the limit: the log density is about {abs(size):.0e} in size, and the "
        f"{str(dtype).removeprefix('torch.')} in the model cannot hold the differences that the sampler "
        f"needs. {remedy}."
    )
