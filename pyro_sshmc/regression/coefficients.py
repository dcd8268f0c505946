"""Coefficients with the prior on R², inside any Pyro model."""

import math
from typing import Any

import numpy as np
import pyro
import torch
from pyro.poutine.runtime import get_plates
from scipy.linalg import solve_triangular
from torch import Tensor

from pyro_sshmc.distributions.r2_ball import R2Ball
from pyro_sshmc.messages import quoted
from pyro_sshmc.regression import decomposition
from pyro_sshmc.regression.arrays import ArrayDesign, as_matrix
from pyro_sshmc.regression.prior import R2, beta_shapes
from pyro_sshmc.tensors import common_device


class R2Coefficients:
    """The prior on R² for the coefficients of a design matrix. Build it once, outside the model.

    Args:
        predictors: A tensor, array or numeric DataFrame of the shape (rows, predictors), without a column
            of ones. A tensor sets the device and dtype of the results.
        prior: The prior on R², or `None` for the uniform one.

    Attributes:
        means: The predictors' means. With `(predictors - means) @ beta` in the model, the intercept is the
            mean outcome, which is easier to give a prior and to sample.

    Raises:
        ValueError: If there are too few rows, or columns that are constant, collinear or not finite.
    """

    def __init__(self, predictors: Any, prior: R2 | None = None) -> None:
        matrix = as_matrix(predictors)
        num_rows, self._dim = matrix.shape
        names = ArrayDesign(predictors, self._dim).names
        decomposition.refuse_bad_shape(num_rows, self._dim, spare_rows=1)
        refuse_not_finite(matrix, names)
        self._uniform = prior is None
        self._eta = matrix.new_tensor(beta_shapes(prior, self._dim)[1])
        means, triangle = decomposition.centred_qr([matrix], matrix.new_ones(num_rows, dtype=torch.float64))
        noise = decomposition.rounding_noise(means, triangle, num_rows, torch.finfo(matrix.dtype).eps)
        decomposition.refuse_degenerate_predictors(triangle, noise, names)
        self.means = matrix.new_tensor(means)
        self._unwhiten = matrix.new_tensor(
            solve_triangular(triangle, np.sqrt(num_rows - 1) * np.eye(self._dim)).T
        )

    def sample(self, name: str, sigma: Tensor | float) -> Tensor:
        """Sample the coefficients β, such that R² = var(Xβ) / (var(Xβ) + σ²) has the prior.

        This adds the latent site `{name}_rho`, and the deterministic sites `{name}` and `{name}_R2`.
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
            sigma = sigma.unsqueeze(-1)
        rho = pyro.sample(f"{name}_rho", R2Ball(self._dim, self._eta))
        rho = align_with_plates(rho)
        r2 = rho.square().sum(-1, keepdim=True)
        if self._uniform:
            # With η = 1, ρ is uniform in the ball and so ‖ρ‖^K is uniform. Unlike the density of the
            # correlations themselves, this has no pole at zero.
            stretch = r2.clamp(min=torch.finfo(r2.dtype).eps ** 2) ** (self._dim / 4 - 0.5)
            rho, r2 = rho * stretch, r2 * stretch**2
        pyro.deterministic(f"{name}_R2", r2.squeeze(-1), event_dim=0)
        return pyro.deterministic(name, (rho * (1 - r2).rsqrt()) @ self._unwhiten * sigma, event_dim=1)


def refuse_not_finite(matrix: Tensor, names: list[str]) -> None:
    """Name the columns with missing or infinite values."""
    if bad := [name for name, column in zip(names, matrix.T, strict=True) if not column.isfinite().all()]:
        raise ValueError(f"There are missing or infinite values in {quoted(bad)}. Drop those rows.")


def align_with_plates(vectors: Tensor) -> Tensor:
    """Restore the batch dimension that `Predictive(parallel=True)` leaves out of draws of a vector."""
    sizes = {plate.dim: plate.size for plate in get_plates() if plate.dim is not None}
    shape = [sizes.get(dim, 1) for dim in range(min(sizes, default=0), 0)]
    if len(shape) >= vectors.ndim and math.prod(shape) == math.prod(vectors.shape[:-1]):
        return vectors.reshape(*shape, -1)
    return vectors
