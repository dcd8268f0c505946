"""The Stein function that attains the discrepancy."""

import torch
from torch import Tensor

from pyro_sshmc.stein.arrays import Array
from pyro_sshmc.stein.discrepancy import measure
from pyro_sshmc.stein.kernels import DEFAULT_KERNEL, RadialKernel
from pyro_sshmc.stein.matrix import DIFFERENCES
from pyro_sshmc.stein.sample import Scores, as_rows, read_sample
from pyro_sshmc.stein.scaling import find_bandwidth
from pyro_sshmc.stein.units import warn_of_units
from pyro_sshmc.tensors import as_tensor


def stein_function(
    points: Array,
    scores: Scores,
    at: Array,
    *,
    kernel: RadialKernel = DEFAULT_KERNEL,
    weights: Array | None = None,
    progress: bool = True,
) -> Tensor:
    """The optimal Stein function g(y) = Σ q(x) (b(x) k(x, y) + ∇ₓk(x, y)) / KSD.

    Of all functions of unit norm, it gives b·g + div g, which has mean zero under the target, the largest
    mean under the sample; that mean is the discrepancy. g points the way the sample's mass should move.

    Args:
        points: As in `ksd`.
        scores: As in `ksd`.
        at: Where to evaluate g: shape (m, d), or (m,) in one dimension.
        kernel: The base kernel.
        weights: As in `ksd`.
        progress: Show a bar if the work takes over two seconds.

    Returns:
        g, in the shape of ``at``.
    """
    sample = read_sample(points, scores, weights, progress)
    at = as_tensor("at", at, sample.points.device)
    places = as_rows("at", at).double()
    if places.shape[1] != sample.points.shape[1]:
        raise ValueError(
            f"at has shape {tuple(at.shape)}, but must have shape (m, {sample.points.shape[1]})."
        )
    warn_of_units(sample, kernel, None)
    discrepancy = measure(sample, kernel, None, 2, progress)
    width, height = kernel._units()
    length = width * find_bandwidth(kernel, sample.points)
    parts = []
    for batch in places.split(max(1, DIFFERENCES // sample.points.numel())):
        step = (sample.points - batch[:, None]) / length
        value, slope, _ = kernel.profile(step.square().sum(2, keepdim=True))
        parts.append(sample.weights @ (value * (sample.scores + 2 * slope * step / length)))
    return (height * torch.cat(parts) / discrepancy).reshape(at.shape).to(sample.dtype)
