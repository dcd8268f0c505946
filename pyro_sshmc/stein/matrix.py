"""The matrix of the Stein kernel k₀, computed a tile at a time.

For k = φ(s), s = ‖x − y‖² and the score b, coordinate j contributes

    k₀ʲ(x, y) = φ bⱼ(x) bⱼ(y) − 2φ′ (1 + Δbⱼ Δxⱼ) − 4φ″ Δxⱼ²

Inner products give s and Δb·Δx for a whole tile, but lose digits on a pair that is much closer together
than it is to the centre of the sample. Such pairs are found and computed from their differences.
"""

from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from pyro_sshmc.stein.arrays import check_squares, evenly_spaced
from pyro_sshmc.stein.kernels import IMQ, RadialKernel
from pyro_sshmc.stein.parallel import map_tasks
from pyro_sshmc.stein.progress import progress_bar
from pyro_sshmc.stein.sample import Sample
from pyro_sshmc.stein.scaling import (
    MEDIAN_POINTS,
    Scaling,
    find_bandwidth,
    rescale,
    scale_factor,
)

# On a CPU a tile's temporaries should fit the caches; an accelerator wants few, large launches.
# A side that is a power of two would map its rows to the same cache lines.
CPU_TILE, ACCELERATOR_TILE = 288, 1024
# A pair is close if s < CLOSE·‖x‖². Any other pair keeps about eleven digits.
CLOSE = 2e-5
# The most numbers in one array of differences.
DIFFERENCES = 2**19


class Rows(NamedTuple):
    """What the tiles need of each point, in the units of the kernel's profile.

    Each product left @ right.T also holds a constant: see `SteinMatrix.tile`.
    """

    # The product is s.
    distance_left: Tensor
    distance_right: Tensor
    # The product is b(x)·b(y).
    inner_left: Tensor
    inner_right: Tensor
    # The product is 2 b(x)·b(y) − s − 2(d + Δb·Δx). Polarising x + b saves a fourth product.
    mixed_left: Tensor
    mixed_right: Tensor
    weights: Tensor
    # A pair is close if the first product is at most this.
    reach: Tensor

    @property
    def points(self) -> Tensor:
        return self.distance_left[:, :-2]

    @property
    def scores(self) -> Tensor:
        return self.inner_left[:, :-2]

    def take(self, index: slice) -> "Rows":
        return Rows(*(tensor[index] for tensor in self))


def _factors(vectors: Tensor, multiple: float, offsets: Tensor, constant: float) -> tuple[Tensor, Tensor]:
    """Two matrices whose product has the entries multiple·vᵢ·vⱼ + offsetᵢ + offsetⱼ + constant."""
    ones = torch.ones_like(offsets)
    right = torch.cat([vectors, ones, offsets], 1)
    right[:, :-2] *= multiple
    return torch.cat([vectors, offsets + constant, ones], 1), right


class SteinMatrix:
    """k₀ between the points of a sample. Entries come in the profile's units: multiply by ``scale``."""

    def __init__(self, sample: Sample, kernel: RadialKernel, scaling: Scaling) -> None:
        # The median stays among the points when a few lie far away. k₀ does not depend on the centre.
        some = sample.points.detach()[evenly_spaced(len(sample.points), MEDIAN_POINTS, sample.points.device)]
        points = sample.points - some.median(0).values
        points, scores = rescale(points, sample.scores, scale_factor(scaling, kernel, points, [sample]))
        bandwidth = find_bandwidth(kernel, points)
        width, height = kernel._units()
        length = bandwidth * width
        points, scores = points / length, scores * length
        check_squares(points, scores)
        self.size, dimension = points.shape
        squares = points.square().sum(1, keepdim=True)
        offsets = -(squares + 2 * (points * scores).sum(1, keepdim=True) + dimension)
        self.kernel = kernel
        self.scale = height / length**2
        self._beta = beta = kernel.beta if type(kernel) is IMQ else None
        self._shift, inner_constant, mixed_constant = (0, 0, 0) if beta is None else (1, beta, 3 - 2 * beta)
        # A smooth profile forgives an error in s that is small beside one.
        reach = CLOSE * squares.detach() - float(kernel._smooth)
        self._may_be_close = bool((reach >= 0).any())
        # In this order, and dropping the points on the way, the peak of memory is least.
        mixed = _factors(points + scores, 2, offsets, mixed_constant)
        distance = _factors(points, -2, squares, self._shift)
        del points
        inner = _factors(scores, 1, torch.zeros_like(squares), inner_constant)
        self.rows = Rows(*distance, *inner, *mixed, sample.weights, reach + self._shift)
        side = CPU_TILE if scores.is_cpu else ACCELERATOR_TILE
        self.spans = [slice(start, min(start + side, self.size)) for start in range(0, self.size, side)]

    def tiles(self, label: str, progress: bool) -> Iterator[tuple[slice, slice]]:
        """The rows and columns of each tile on or below the diagonal."""
        with self._progress_bar(label, progress) as bar:
            for count, rows in enumerate(self.spans, 1):
                for columns in self.spans[:count]:
                    yield rows, columns
                bar.update(count)

    def sum_strips(
        self, function: Callable[[slice, slice], Tensor], label: str, progress: bool
    ) -> list[Tensor]:
        """For each span of rows, the sum of a function over its `tiles`. The spans run in parallel."""

        def strip(count: int) -> Tensor:
            return reduce(torch.add, map(partial(function, self.spans[count - 1]), self.spans[:count]))

        # The longest go first, so that the cores finish together.
        counts = range(len(self.spans), 0, -1)
        sums = []
        with self._progress_bar(label, progress) as bar:
            for total, count in zip(map_tasks(strip, counts, self.rows.points.is_cpu), counts, strict=True):
                sums.append(total)
                bar.update(count)
        return sums[::-1]

    def _progress_bar(self, label: str, progress: bool) -> tqdm:
        return progress_bar(label, len(self.spans) * (len(self.spans) + 1) // 2, progress)

    def diagonal(self) -> Tensor:
        """k₀ʲ(x, x), of shape (n, d)."""
        value, slope, _ = self.kernel.profile(self.rows.points.new_zeros(()))
        return value * (self.rows.scores.square() - 2 * slope)

    def tile(self, left: Rows, right: Rows) -> Tensor:
        """k₀ between two sets of rows."""
        distance, close = self._distances(left, right)
        inner = left.inner_left @ right.inner_right.T
        if self._beta is None:
            value, slope, bend = self.kernel.profile(distance)
            mixed = distance.sub(inner, alpha=2).addmm_(left.mixed_left, right.mixed_right.T)
            tile = inner.addcmul_(mixed.addcmul_(distance, bend, value=-4), slope).mul_(value)
        else:
            # Each pass over the tile costs a sixth of a product, so IMQ's constants ride in the products.
            # With t, I and M the three products plus 1, β and 3 − 2β,
            # k₀ = t^β (I − 2β (I + 2(1 − β)/t − M/2)/t).
            mixed = inner.addcdiv(distance.new_ones(()), distance, value=2 - 2 * self._beta)
            mixed.addmm_(left.mixed_left, right.mixed_right.T, alpha=-0.5)
            inner.addcdiv_(mixed, distance, value=-2 * self._beta)
            tile = inner.mul_((distance.pow if distance.requires_grad else distance.pow_)(self._beta))
        for row, column, exact in self._close_pairs(left, right, close):
            tile[row, column] = exact.sum(1)
        return tile

    def sum_entries(self, left: Rows, right: Rows, triangle: bool) -> Tensor:
        """Σ q(y) k₀(x, y) for each x on the left, as one column; in a triangle, over earlier y only."""
        tile = self.tile(left, right)
        return ((tile.tril(-1) if triangle else tile) @ right.weights)[:, None]

    def sum_coordinates(self, left: Rows, right: Rows, triangle: bool) -> Tensor:
        """As `sum_entries`, with a column for each k₀ʲ."""
        distance, close = self._distances(left, right)
        value, slope, bend = self.kernel.profile(distance - self._shift)
        value = value * right.weights
        value = value.tril(-1) if triangle else value
        if close is not None:
            value = value.masked_fill(close, 0)
        first = value * slope
        second = first * bend
        x, b, y, c = left.points, left.scores, right.points, right.scores
        total = b * (value @ c)
        total = total - 2 * ((1 + b * x) * first.sum(1, keepdim=True) - b * (first @ y) - x * (first @ c))
        total = total - 4 * x * (x * second.sum(1, keepdim=True) - 2 * (second @ y))
        total = total - 2 * (first @ (c * y)) - 4 * (second @ y.square())
        if close is not None and triangle:
            close = close.tril(-1)
        for row, column, exact in self._close_pairs(left, right, close):
            total = total.index_add(0, row, right.weights[column, None] * exact)
        return total

    def _distances(self, left: Rows, right: Rows) -> tuple[Tensor, Tensor | None]:
        """The first product, and a mask of the close pairs, where it is set to a harmless one."""
        squared = left.distance_left @ right.distance_right.T
        if not self._may_be_close or not (squared.amin(1, keepdim=True) <= left.reach).any():
            return squared, None
        close = squared <= left.reach
        return squared.masked_fill(close, 1), close

    def _close_pairs(
        self, left: Rows, right: Rows, close: Tensor | None
    ) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Batches of the close pairs' rows, columns and k₀ʲ."""
        if close is None:
            return
        for pairs in close.nonzero().split(max(1, DIFFERENCES // left.points.shape[1])):
            row, column = pairs.unbind(1)
            step = left.points[row] - right.points[column]
            b, c, squares = left.scores[row], right.scores[column], step.square()
            value, slope, bend = self.kernel.profile(squares.sum(1, keepdim=True))
            yield row, column, value * (b * c - 2 * slope * (1 + (b - c) * step + 2 * bend * squares))
