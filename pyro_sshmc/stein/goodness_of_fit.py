"""A test of whether a sample comes from its target, by the wild bootstrap."""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_sshmc.mixing import effective_size
from pyro_sshmc.stein.arrays import Array, check_count
from pyro_sshmc.stein.kernels import DEFAULT_KERNEL, RadialKernel
from pyro_sshmc.stein.matrix import SteinMatrix
from pyro_sshmc.stein.sample import Sample, Scores, read_sample
from pyro_sshmc.stein.scaling import Scaling
from pyro_sshmc.stein.units import automatic_factor, is_automatic

# With b blocks no p-value can be much below 2^(1 − b).
FEWEST_BLOCKS = 12
FEWEST_EFFECTIVE_DRAWS = 20


class KSDTestResult(NamedTuple):
    """The outcome of `ksd_test`.

    Attributes:
        p_value: The chance of a statistic as large, if the sample comes from the target.
        statistic: n times the squared discrepancy under the test's scaling, a 0-d tensor.
        replicates: The bootstrap's draws of the statistic.
        block_length: How many consecutive draws shared a sign; 1 if they were taken as independent.
    """

    p_value: float
    statistic: Tensor
    replicates: Tensor
    block_length: int


def ksd_test(
    points: Array,
    scores: Scores,
    kernel: RadialKernel = DEFAULT_KERNEL,
    *,
    correlated: bool | None = None,
    block_length: int | None = None,
    num_bootstrap: int = 999,
    seed: int = 0,
    scaling: Scaling = "auto",
    progress: bool = True,
) -> KSDTestResult:
    """Test the hypothesis that a sample comes from the target.

    The wild bootstrap multiplies each point's terms by a random sign (Chwialkowski, Strathmann and
    Gretton 2016). For a Markov chain, a block of consecutive draws shares one sign, and pairs less than
    a block apart keep theirs, so that the replicates keep the chain's autocorrelation. They are
    widened for the correlation between blocks that the signs remove.

    Args:
        points: As in `ksd`, in the order in which they were drawn, after warm-up.
        scores: As in `ksd`.
        kernel: The base kernel.
        correlated: ``True`` for a Markov chain, ``False`` for independent draws. By default the draws
            count as a chain if neighbours are measurably correlated.
        block_length: Fixes the length of the blocks. By default a chain has 2√ESS of them, at least 12.
        num_bootstrap: The number of replicates. The least p-value is 1/(num_bootstrap + 1).
        seed: Seeds the signs. The global generator is not used.
        scaling: As in `ksd`. With the default, the result does not depend on the coordinates' units.
        progress: Show a bar if the work takes over two seconds.
    """
    check_count("num_bootstrap", num_bootstrap)
    with torch.no_grad():
        sample = read_sample(points, scores, None, progress)
        length, time = _choose_blocks(sample.points, correlated, block_length)
        scaling, tuning = _choose_scale(sample, length) if is_automatic(scaling, kernel) else (scaling, None)
        matrix = SteinMatrix(sample, kernel, scaling)
        fixed, signed = _signed_sums(matrix, tuning, length, num_bootstrap, seed, progress)
        observed, flipped = signed[0], signed[1:] / _variance_kept(length, time)
        # A replicate whose signs all agree ties with the statistic, whatever the rounding.
        exceeding = int((flipped >= observed - 1e-12 * fixed.abs()).sum())
        statistic, replicates = (
            (matrix.scale * (fixed + part) / matrix.size).to(sample.dtype) for part in (observed, flipped)
        )
    return KSDTestResult((1 + exceeding) / (1 + num_bootstrap), statistic, replicates, length)


def _choose_scale(sample: Sample, length: int) -> tuple[Tensor, Tensor | None]:
    """The automatic scaling from every third block, and a mask of those rows if it depends on them.

    A pair of rows that both helped to choose the kernel has no mean of zero under the target, and would raise
    the rate of false alarms. Any other pair has. Under a normal target, all rows give the same scale.
    """
    factor = automatic_factor([sample])
    tuning = torch.arange(len(sample.points), device=factor.device) // length % 3 == 1
    if tuning.sum() > 1:
        some = sample._replace(points=sample.points[tuning], scores=sample.scores[tuning])
        whole, factor = factor, automatic_factor([some])
        units = whole if whole.dim() == 1 else whole.norm(dim=1, keepdim=True)
        if factor.shape != whole.shape or ((factor - whole).abs() > 1e-4 * units).any():
            return _as_scaling(factor), tuning
    return _as_scaling(factor), None


def _as_scaling(factor: Tensor) -> Tensor:
    return factor if factor.dim() == 1 else factor @ factor.T


def _signed_sums(
    matrix: SteinMatrix, tuning: Tensor | None, length: int, count: int, seed: int, progress: bool
) -> tuple[Tensor, Tensor]:
    """Σ k₀ over pairs that keep their sign; and over the rest, as it is and under ``count`` draws of signs."""
    device = matrix.rows.points.device
    block = torch.arange(matrix.size, device=device) // length
    generator = torch.Generator(device).manual_seed(seed)
    shape = (math.ceil(matrix.size / length), 1 + count)
    signs = torch.randint(2, shape, generator=generator, dtype=torch.int8, device=device).mul_(2).sub_(1)
    signs[:, 0] = 1

    def tile_sums(rows: slice, columns: slice) -> Tensor:
        tile = matrix.tile(matrix.rows.take(rows), matrix.rows.take(columns))
        offset = rows.start - columns.start
        distant = tile.tril(offset - length)
        if tuning is not None:
            distant.masked_fill_(tuning[rows, None] & tuning[columns], 0)
        near = (tile.tril(offset - 1) - distant).sum()
        left, right = block[rows], block[columns]
        if length > 1:
            left, distant = _merge_blocks(left, distant)
            right, distant = _merge_blocks(right, distant.T)
            distant = distant.T
        return torch.cat([near[None], (distant @ signs[right].double()).mul_(signs[left]).sum(0)])

    sums = 2 * torch.stack(matrix.sum_strips(tile_sums, "Stein test", progress)).sum(0)
    return matrix.diagonal().sum() + sums[0], sums[1:]


def _merge_blocks(blocks: Tensor, tile: Tensor) -> tuple[Tensor, Tensor]:
    """Add up the rows that share a sign, which spares most of the work on a chain."""
    distinct, index = blocks.unique_consecutive(return_inverse=True)
    return distinct, tile.new_zeros(len(distinct), tile.shape[1]).index_add_(0, index, tile)


def _variance_kept(length: int, time: float) -> float:
    """The share of an autoregression's long-run variance that is left when its blocks are independent."""
    correlation = (time - 1) / (time + 1)
    lost = 2 * correlation * (1 - correlation**length) / (length * (1 - correlation**2))
    return 1 - lost


def _choose_blocks(points: Tensor, correlated: bool | None, given: int | None) -> tuple[int, float]:
    """The length of the blocks, and the autocorrelation time of the slowest coordinate."""
    size = len(points)
    if given is not None:
        check_count("block_length", given)
        if correlated is False and given > 1:
            raise ValueError(f"block_length={given} is for a Markov chain, but correlated=False. Drop one.")
        if given > max(1, size // 2):
            raise ValueError(
                f"block_length={given} leaves under two blocks of the {size} points. Shorten it."
            )
    if correlated is False or given == 1 or size < 4:
        return 1, 1.0
    # An antithetic chain shows its dependence in the distances from the centre, not in the points.
    centred = points - points.mean(0)
    series = (centred, centred.abs())
    if not correlated and given is None and not any(map(_neighbours_correlate, series)):
        return 1, 1.0
    time = max(_correlation_time(part) for values in series for part in values.split(16, 1))
    effective = size / time
    if effective < FEWEST_EFFECTIVE_DRAWS:
        warnings.warn(
            f"points holds only about {effective:.0f} effective draws in its slowest coordinate, too few "
            "for a reliable p-value. Run the chain for longer.",
            stacklevel=3,
        )
    length = int(given or max(1, size // max(FEWEST_BLOCKS, round(2 * math.sqrt(effective)))))
    # A chain that hardly moves must not widen the replicates until nothing can be rejected.
    return length, min(time, length)


def _neighbours_correlate(values: Tensor) -> bool:
    """Whether the lag-one correlation is beyond chance, in one column or faintly in all of them."""
    size = len(values)
    standard = ((values - values.mean(0)) / values.std(0)).nan_to_num_(0, 0, 0)
    # Centring biases each product by −1/n.
    products = (standard[1:] * standard[:-1]).add_(1 / size)
    pooled = products.mean(1)
    in_one = products.mean(0).abs().max() * math.sqrt(size) > 4
    return bool(in_one or pooled.mean().abs() * math.sqrt(size) > 3 * pooled.std())


def _correlation_time(values: Tensor) -> float:
    """The longest integrated autocorrelation time of the columns."""
    if (values == values[0]).all(0).any():
        return len(values)
    return max(
        1.0, len(values) / float(effective_size(values.detach().cpu().double().T[:, None].numpy()).min())
    )
