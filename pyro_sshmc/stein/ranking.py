"""Several samples of one target, measured in the same units."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import torch

from pyro_sshmc.stein.arrays import Array, evenly_spaced
from pyro_sshmc.stein.discrepancy import Norm, measure
from pyro_sshmc.stein.kernels import DEFAULT_KERNEL, RadialKernel
from pyro_sshmc.stein.sample import Sample, Scores, read_sample
from pyro_sshmc.stein.scaling import Scaling, find_bandwidth, rescale, scale_factor

Samples = Mapping[str, Array | tuple[Array, Scores] | tuple[Array, Scores, Array]]


class RankedSample(NamedTuple):
    """One line of `rank_samples`.

    Attributes:
        name: The sample's key.
        ksd: Its discrepancy.
        size: Its number of points. An exact sample's discrepancy falls as 1/√size.
    """

    name: str
    ksd: float
    size: int


def rank_samples(
    samples: Samples,
    scores: Scores | None = None,
    *,
    kernel: RadialKernel = DEFAULT_KERNEL,
    scaling: Scaling = "auto",
    norm: Norm = 2,
    progress: bool = True,
) -> list[RankedSample]:
    """Order several samples of one target by their discrepancy, the best first.

    A median bandwidth or an estimated scaling comes from all the samples in equal shares, so that the
    values compare within one call. Each sample is measured whole: more draws are a merit.

    Args:
        samples: For each name, the tuple ``(points, scores)`` or ``(points, scores, weights)``, or just
            the points if the target is given as ``scores``.
        scores: The target, as a distribution or a log-density function.
        kernel: The base kernel.
        scaling: As in `ksd`. With the default, the result does not depend on the coordinates' units.
        norm: As in `ksd`.
        progress: Show a bar if the work takes over two seconds.
    """
    ranking = []
    with torch.no_grad():
        scaled, kernel = in_common_units(samples, scores, kernel, scaling, progress)
        for name, sample in scaled.items():
            value = measure(sample, kernel, None, norm, progress)
            ranking.append(RankedSample(name, float(value), len(sample.points)))
    return sorted(ranking, key=lambda line: line.ksd)


def in_common_units(
    samples: Samples, scores: Scores | None, kernel: RadialKernel, scaling: Scaling, progress: bool
) -> tuple[dict[str, Sample], RadialKernel]:
    """Check named samples, apply one scaling to them all, and fix the kernel's bandwidth."""
    if not isinstance(samples, Mapping) or not samples:
        raise ValueError("samples must be a dict from names to (points, scores), and not empty.")
    checked = {name: _read_entry(name, entry, scores, progress) for name, entry in samples.items()}
    kinds = {name: (sample.points.shape[1], str(sample.points.device)) for name, sample in checked.items()}
    if len(set(kinds.values())) > 1:
        found = ", ".join(f"{name!r} has {d} coordinates on {device}" for name, (d, device) in kinds.items())
        raise ValueError(f"samples must share one target and one device, but {found}.")
    clouds = [sample.points for sample in checked.values()]
    share = min(map(len, clouds))
    pool = torch.cat([cloud[evenly_spaced(len(cloud), share, cloud.device)] for cloud in clouds])
    factor = scale_factor(scaling, kernel, pool, list(checked.values()))
    bandwidth = float(find_bandwidth(kernel, rescale(pool, pool, factor)[0]))
    scaled = {
        name: Sample(*rescale(sample.points, sample.scores, factor), sample.weights, sample.dtype)
        for name, sample in checked.items()
    }
    return scaled, replace(kernel, bandwidth=bandwidth) if kernel.bandwidth == "median" else kernel


def _read_entry(name: str, entry: Array | tuple, scores: Scores | None, progress: bool) -> Sample:
    parts: tuple = entry if isinstance(entry, tuple) else (entry, scores)
    if len(parts) not in (2, 3) or parts[1] is None:
        raise ValueError(
            f"samples[{name!r}] must be the tuple (points, scores) or (points, scores, weights). For bare "
            "points, pass the target as scores; for a dict of draws, call model_scores."
        )
    try:
        return read_sample(parts[0], parts[1], parts[2] if len(parts) == 3 else None, progress)
    except ValueError as error:
        raise ValueError(f"In samples[{name!r}]: {error}") from error
