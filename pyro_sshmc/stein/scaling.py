"""The units in which distances are measured: a linear change of coordinates, and a bandwidth."""

from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor

from pyro_sshmc.stein.arrays import Array, check_finite, check_rows, evenly_spaced
from pyro_sshmc.stein.kernels import RadialKernel, check_kernel
from pyro_sshmc.stein.sample import Sample
from pyro_sshmc.stein.units import automatic_factor, is_automatic
from pyro_sshmc.tensors import as_tensor

Scaling = Literal["auto", "standardize", "whiten"] | Array | None
MEDIAN_POINTS = 1000


def scale_factor(
    scaling: Scaling, kernel: RadialKernel, points: Tensor, samples: Sequence[Sample]
) -> Tensor | None:
    """The L of the coordinates z = L⁻¹x: lower triangular, a vector if diagonal, or None for no change.

    ``points`` pools the ``samples``, which all get this one scaling.
    """
    if is_automatic(scaling, kernel):
        return automatic_factor(samples)
    if scaling is None:
        return None
    if isinstance(scaling, str):
        return None if scaling == "auto" else _estimate_factor(scaling, points)
    dimension = points.shape[1]
    given = as_tensor("scaling", scaling, points.device).double()
    if given.shape not in ((dimension,), (dimension, dimension)):
        raise ValueError(
            f"scaling has shape {tuple(given.shape)}. Give {dimension} standard deviations, a {dimension} by "
            f"{dimension} covariance matrix, 'standardize' or 'whiten'."
        )
    check_finite("scaling", given)
    if given.dim() == 1:
        check_rows("scaling", given > 0, "not positive", "Give each coordinate's standard deviation.")
        return given
    factor, failed = torch.linalg.cholesky_ex(given)
    if failed or ((given - given.T).abs() > 1e-4 * given.diag().outer(given.diag()).sqrt()).any():
        raise ValueError("scaling must be a symmetric, positive definite covariance matrix.")
    return factor


def _estimate_factor(method: str, points: Tensor) -> Tensor:
    if method not in ("standardize", "whiten"):
        raise ValueError(
            f"scaling must be None, 'auto', 'standardize', 'whiten' or an array, not {method!r}."
        )
    remedy = "Pass the scales as an array, or scaling=None."
    constant = (points == points[0]).all(0).nonzero()
    if len(constant):
        raise ValueError(
            f"scaling={method!r} fails: column {int(constant[0])} of points is constant. {remedy}"
        )
    deviation = points.std(0)
    if method == "standardize":
        return deviation
    factor, failed = torch.linalg.cholesky_ex(torch.atleast_2d(torch.corrcoef(points.T)))
    if failed or factor.diag().min() < 1e-6:
        raise ValueError(f"scaling='whiten' fails: the covariance of points is singular. {remedy}")
    return deviation[:, None] * factor


def rescale(points: Tensor, scores: Tensor, factor: Tensor | None) -> tuple[Tensor, Tensor]:
    """The points L⁻¹x and their scores Lᵀb."""
    if factor is None:
        return points, scores
    if factor.dim() == 1:
        return points / factor, scores * factor
    return torch.linalg.solve_triangular(factor.T, points, upper=True, left=False), scores @ factor


def find_bandwidth(kernel: RadialKernel, points: Tensor) -> Tensor:
    """The kernel's bandwidth for these points, as a 0-d tensor."""
    check_kernel(kernel)
    if kernel.bandwidth != "median":
        return torch.as_tensor(kernel.bandwidth, dtype=points.dtype, device=points.device)
    distances = torch.pdist(points[evenly_spaced(len(points), MEDIAN_POINTS, points.device)])
    if not distances.any():
        return points.new_ones(())
    median = distances.quantile(0.5)
    # A chain that seldom moves has more pairs at distance zero than apart.
    return median if median > 0 else distances[distances > 0].quantile(0.5)
