"""The R2D2 prior (Zhang, Naughton, Bondell and Reich 2022), and its coefficients inside any Pyro model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_sshmc.distributions.r2d2 import R2D2Variances
from pyro_sshmc.messages import quoted
from pyro_sshmc.regression.arrays import ArrayDesign, as_matrix
from pyro_sshmc.regression.coefficients import align_with_plates, refuse_not_finite
from pyro_sshmc.tensors import common_device


@dataclass(frozen=True)
class R2D2:
    """A prior on R², whose explained variance is shared out among coefficients and group terms.

    R² is Beta(mean · precision, (1 − mean) · precision), and the shares are Dirichlet(concentration).

    Args:
        mean: The mean of R², between 0 and 1.
        precision: The larger, the narrower: R² has the variance mean · (1 − mean) / (1 + precision).
            With the default mean and precision, R² is uniform.
        concentration: Below 1, a few terms are expected to explain most; above 1, all about the same.
    """

    mean: float = 0.5
    precision: float = 2.0
    concentration: float = 0.5

    def __post_init__(self) -> None:
        for name, limit in {"mean": 1.0, "precision": math.inf, "concentration": math.inf}.items():
            value = getattr(self, name)
            if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < limit:
                allowed = "strictly between 0 and 1" if name == "mean" else "that is positive and finite"
                raise ValueError(f"The {name} of R2D2 must be a number {allowed}, but is {value!r}.")
            object.__setattr__(self, name, float(value))

    @property
    def shapes(self) -> tuple[float, float]:
        """The two shapes of R²'s Beta prior."""
        return self.mean * self.precision, (1 - self.mean) * self.precision

    def sample_scales(self, name: str, num_terms: int, sigma: Tensor) -> Tensor:
        """Inside a Pyro model, sample the standard deviation σ√(τ²ψ) that each of some terms contributes.

        That is the prior scale of a group's intercepts, or of the coefficient of a predictor of variance 1.
        This adds the latent site `{name}_variances`, which holds σ²τ²ψ, and the deterministic `{name}_R2`.

        Args:
            name: The start of the sites' names.
            num_terms: How many terms share the explained variance.
            sigma: The residual standard deviation. It sets the device and dtype.

        Returns:
            The scales, with the terms along the last dimension.
        """
        if not isinstance(num_terms, Integral) or num_terms < 1:
            raise ValueError(f"num_terms must be a positive integer, but is {num_terms!r}.")
        if not isinstance(sigma, Tensor) or not sigma.is_floating_point():
            raise ValueError(
                f"sigma must be a floating-point tensor, such as torch.tensor(1.0), not {sigma!r}."
            )
        arguments = map(sigma.new_tensor, (*self.shapes, self.concentration))
        variances = pyro.sample(f"{name}_variances", R2D2Variances(num_terms, sigma, *arguments))
        variances = align_with_plates(variances)
        total = variances.sum(-1)
        pyro.deterministic(f"{name}_R2", total / (sigma.square() + total), event_dim=0)
        return variances.sqrt()


def as_r2d2(prior: R2D2 | None) -> R2D2:
    """The default in place of `None`."""
    if prior is not None and not isinstance(prior, R2D2):
        raise ValueError(f"prior must be an R2D2, such as R2D2(mean=0.3, precision=3), but is {prior!r}.")
    return prior or R2D2()


class Scaling(NamedTuple):
    """What takes columns to a mean square of 1, about their means or about zero."""

    means: Tensor
    spreads: Tensor

    @classmethod
    def of(cls, matrix: Tensor, names: Sequence[str], precision: Any, centred: bool = True) -> "Scaling":
        """`precision` is the machine epsilon of the data behind each column."""
        means = matrix.mean(0) if centred else matrix.new_zeros(matrix.shape[1])
        spreads = ((matrix - means).square().sum(0) / (len(matrix) - centred)).sqrt()
        varies = spreads > 8 * matrix.new_tensor(precision) * means.abs()
        if constant := [name for name, each in zip(names, varies.tolist(), strict=True) if not each]:
            raise ValueError(
                f"Predictor {quoted(constant)} is constant. Remove it: the intercept is always included, and "
                "each combination of levels in an interaction needs rows."
            )
        return cls(means, spreads)

    def __call__(self, matrix: Tensor) -> Tensor:
        return (matrix.to(self.means) - self.means) / self.spreads


class R2D2Coefficients:
    """The R2D2 prior for the coefficients of a design matrix. Build it once, outside the model.

    The predictors may be collinear, and may outnumber the rows.

    Args:
        predictors: A tensor, array or numeric DataFrame of the shape (rows, predictors), without a column
            of ones. A tensor sets the device and dtype of the results.
        prior: By default, `R2D2()`.

    Attributes:
        means: The predictors' means. With `(predictors - means) @ beta` in the model, the intercept is the
            mean outcome, which is easier to give a prior.

    Raises:
        ValueError: If there are columns that are constant or not finite.
    """

    def __init__(self, predictors: Any, prior: R2D2 | None = None) -> None:
        matrix, self._prior = as_matrix(predictors), as_r2d2(prior)
        if len(matrix) < 2 or not matrix.shape[1]:
            raise ValueError(
                f"predictors needs two rows and a column, but has the shape {tuple(matrix.shape)}."
            )
        names = ArrayDesign(predictors, matrix.shape[1]).names
        refuse_not_finite(matrix, names)
        self.means, self._spreads = Scaling.of(matrix, names, torch.finfo(matrix.dtype).eps)

    def sample(self, name: str, sigma: Tensor | float) -> Tensor:
        """Sample the coefficients β, each Normal with the variance σ²τ²ψ over that of its predictor.

        This adds the latent sites `{name}` and `{name}_variances`, and the deterministic `{name}_R2`.
        Inside a plate, each element gets coefficients of its own.

        Args:
            name: The name of the coefficients.
            sigma: The residual standard deviation σ: a latent site or a constant. In a logistic
                regression, π/√3 puts the prior on the R² of the latent scale.

        Returns:
            The coefficients, with the predictors along the last dimension.
        """
        if isinstance(sigma, Tensor) and sigma.ndim:
            common_device({"sigma": sigma, "predictors": self.means})
        sigma = sigma.to(self.means) if isinstance(sigma, Tensor) else self.means.new_tensor(sigma)
        scales = self._prior.sample_scales(name, len(self.means), sigma) / self._spreads
        return align_with_plates(pyro.sample(name, dist.Normal(0.0, scales).to_event(1)))
