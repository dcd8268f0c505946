"""The target's own scale, as a sample's points and scores show it.

The points' spread alone is the scale of the sample, which may be stuck or too wide. But the score of a normal
target is b = −Σ⁻¹(x − μ), so the matrix M with M Cov(b) M = Cov(x) is Σ however wrong the sample is. For one
coordinate, the scale is √(spread of x / spread of b). Under any target, both follow a change of units.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from pyro_sshmc.messages import listing, warn
from pyro_sshmc.stein.arrays import check_squares, evenly_spaced
from pyro_sshmc.stein.kernels import RadialKernel, check_kernel
from pyro_sshmc.stein.sample import Sample

MOST_ROWS, ROWS_FOR_A_WARNING = 2000, 200
ROWS_A_DIMENSION = 5
"""With fewer rows than this for each coordinate, correlations are left alone."""
ELONGATION = 3
"""So are they if the target's longest axis is at most this many times its shortest, which noise can cause."""
MISMATCH = 8
"""A kernel this much wider than the target favours narrow samples; this much narrower, it sees little."""


def _states_length(kernel: RadialKernel) -> bool:
    """Whether the user gave the kernel a length, which is then in the points' own units."""
    check_kernel(kernel)
    return kernel.bandwidth != "median" and float(kernel.bandwidth * kernel._units()[0]) != 1


def is_automatic(scaling: object, kernel: RadialKernel) -> bool:
    """Whether the scale is left to `automatic_factor`."""
    return isinstance(scaling, str) and scaling == "auto" and not _states_length(kernel)


def automatic_factor(samples: Sequence[Sample]) -> Tensor:
    """One scale for each coordinate of all the samples, or a triangular factor. It carries no gradient."""
    for sample in samples:
        check_squares(sample.points, sample.scores)
    parts = list(map(_some_rows, samples))
    # Of two middle values this takes the smaller, since only a scale that is too large favours a stuck chain.
    scales = torch.stack([_scales(*part) for part in parts]).nanmedian(0).values
    if scales.isnan().any():
        points, scores = (torch.cat(tensors) for tensors in zip(*parts, strict=True))
        # Where the points are constant and the scores zero, no result depends on the scale.
        for other in (_scales(points, scores), _spreads(points), 1 / scores.abs().mean(0), 1.0):
            scales = scales.where(scales.isfinite(), other)
        return scales
    shape = _shape([(points / scales, scores * scales) for points, scores in parts])
    return scales if shape is None else scales[:, None] * shape


def warn_of_units(sample: Sample, kernel: RadialKernel, scaling: object) -> None:
    """Say so if a kernel of unit length meets a target of quite another scale."""
    if scaling is not None or _states_length(kernel) or kernel.bandwidth == "median":
        return
    scales = _scales(*_some_rows(sample, ROWS_FOR_A_WARNING))
    mismatch = scales.log().abs().nan_to_num(0)
    if far := (mismatch > math.log(MISMATCH)).nonzero()[:, 0].tolist():
        worst = float(scales[mismatch.argmax()])
        harm = (
            "a stuck or narrow sample can beat a correct one" if worst < 1 else "wrong samples can look right"
        )
        # One digit, so that a loop does not warn anew at every step.
        warn(
            f"The kernel's length is 1, but the target's scale in column {listing(far, 5)} is far from that "
            f"(as far as {float(f'{worst:.0e}'):g}), so {harm}. Pass scaling='auto' or give the kernel a "
            "bandwidth, and compare samples with rank_samples."
        )


def _some_rows(sample: Sample, count: int = MOST_ROWS) -> tuple[Tensor, Tensor]:
    rows = evenly_spaced(len(sample.points), count, sample.points.device)
    return sample.points.detach()[rows], sample.scores.detach()[rows]


def _spreads(values: Tensor) -> Tensor:
    """Each column's median distance from its median, among the rows that differ from it. NaN if none does."""
    centre = _median(values)
    distances = (values - centre).abs()
    return distances.masked_fill_(distances <= 1e-14 * centre.abs(), torch.nan).nanmedian(0).values


def _median(values: Tensor) -> Tensor:
    """Halfway between the middle rows, so that a change of sign changes nothing else."""
    return (values.median(0).values - (-values).median(0).values) / 2


def _scales(points: Tensor, scores: Tensor) -> Tensor:
    of_points, of_scores = _spreads(torch.cat([points, scores], 1)).sqrt().chunk(2)
    return of_points / of_scores


def _shape(parts: list[tuple[Tensor, Tensor]]) -> Tensor | None:
    """The Cholesky factor of M, if the samples determine it and it is far from round."""
    dimension = parts[0][0].shape[1]
    moving = [torch.cat(part, 1) for part in parts if (part[0] != part[0][0]).any()]
    if dimension == 1 or sum(map(len, moving)) < ROWS_A_DIMENSION * dimension:
        return None
    rows = torch.cat([_centred(both, dimension) for both in moving])
    of_points, of_scores = (torch.linalg.qr(half, mode="r").R for half in rows.split(dimension, 1))
    _, strengths, axes = torch.linalg.svd(of_scores @ of_points.T)
    if not strengths[-1] > 1e-6 * strengths[0]:
        return None
    root = torch.linalg.qr(axes @ of_points / strengths.sqrt()[:, None], mode="r").R
    lengths = torch.linalg.svdvals(root)
    return root.T * root.diagonal().sign() if lengths[0] > ELONGATION * lengths[-1] else None


def _centred(both: Tensor, dimension: int) -> Tensor:
    """Points beside their scores, with outlying rows drawn in, and at one size for every sample."""
    distances = (both - _median(both)).norm(dim=1, keepdim=True)
    weights = (3 * distances[distances > 0].median() / distances).clamp(max=1)
    rows = weights * (both - (weights**2 * both).sum(0) / (weights**2).sum())
    return rows / rows[:, :dimension].norm()
