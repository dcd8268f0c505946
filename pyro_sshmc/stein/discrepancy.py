"""The kernel Stein discrepancy: in all, by coordinate, and over growing prefixes."""

from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from pyro_sshmc.stein.arrays import Array
from pyro_sshmc.stein.kernels import DEFAULT_KERNEL, RadialKernel
from pyro_sshmc.stein.matrix import Rows, SteinMatrix
from pyro_sshmc.stein.sample import Sample, Scores, read_sample
from pyro_sshmc.stein.scaling import Scaling
from pyro_sshmc.stein.units import warn_of_units

Norm = float | Callable[[Tensor], Tensor]


def ksd(
    points: Array,
    scores: Scores,
    kernel: RadialKernel = DEFAULT_KERNEL,
    weights: Array | None = None,
    *,
    scaling: Scaling = None,
    norm: Norm = 2,
    progress: bool = True,
) -> Tensor:
    """The kernel Stein discrepancy between a sample and its target (Gorham and Mackey 2017).

    Smaller is better. Values compare only under one target, kernel and scaling. Time grows as n²d and
    memory as nd, also for the gradient in the points, scores and weights. As in the paper, distances are in
    the points' own units by default, with a warning if the target's scale is far from one.

    Args:
        points: A tensor or array of shape (n, d), (chains, n, d), or (n,) for one dimension; or an
            ArviZ result or an xarray array, with the dimensions ``chain`` and ``draw``.
        scores: The gradient of the target's log density at each point; or the target as a distribution;
            or its log density, up to a constant, as a torch function of one point or of a batch.
        kernel: The base kernel.
        weights: A non-negative weight for each point. They are divided by their sum.
        scaling: The coordinates in which to measure; ``None`` keeps the points' units. ``"auto"`` takes the
            target's own scales and strong correlations, as the points and scores show them, unless the kernel
            was given a length. ``"standardize"`` divides by the points' standard deviations and ``"whiten"``
            by the Cholesky factor of their covariance. A vector of standard deviations or a covariance matrix
            does the same with fixed values. Scores are transformed too.
        norm: The norm of the per-coordinate discrepancies: an order from 1 to ``math.inf``, or a
            function of their vector.
        progress: Show a bar if the work takes over two seconds.

    Returns:
        The discrepancy, not its square: a 0-d tensor with the device and dtype of the input.

    Raises:
        ValueError: For mismatched shapes, an empty sample, values that are not finite or negative weights.
    """
    sample = read_sample(points, scores, weights, progress)
    warn_of_units(sample, kernel, scaling)
    return measure(sample, kernel, scaling, norm, progress).to(sample.dtype)


def ksd_coordinates(
    points: Array,
    scores: Scores,
    kernel: RadialKernel = DEFAULT_KERNEL,
    weights: Array | None = None,
    *,
    scaling: Scaling = None,
    progress: bool = True,
) -> Tensor:
    """The discrepancy of each coordinate, which shows where a sample goes wrong. Arguments are as in `ksd`.

    Returns:
        A tensor of shape (d,), whose norm is `ksd`.
    """
    sample = read_sample(points, scores, weights, progress)
    warn_of_units(sample, kernel, scaling)
    return _root(_row_terms(sample, kernel, scaling, True, progress).sum(0)).to(sample.dtype)


def ksd_path(
    points: Array,
    scores: Scores,
    kernel: RadialKernel = DEFAULT_KERNEL,
    weights: Array | None = None,
    *,
    scaling: Scaling = None,
    norm: Norm = 2,
    progress: bool = True,
) -> Tensor:
    """The discrepancy of the first 1, 2, …, n points, for the cost of one `ksd`, whose arguments it takes.

    Chains follow one another. A median bandwidth or an estimated scaling comes from the whole sample.

    Returns:
        A tensor of shape (n,). It is NaN while the weights so far are all zero.
    """
    sample = read_sample(points, scores, weights, progress)
    warn_of_units(sample, kernel, scaling)
    return measure_prefixes(sample, kernel, scaling, norm, progress).to(sample.dtype)


def measure(sample: Sample, kernel: RadialKernel, scaling: Scaling, norm: Norm, progress: bool) -> Tensor:
    """`ksd` of a checked sample, in double precision."""
    terms = _row_terms(sample, kernel, scaling, _needs_coordinates(norm), progress)
    return _combine(terms.sum(0, keepdim=True), norm)[0]


def measure_prefixes(
    sample: Sample, kernel: RadialKernel, scaling: Scaling, norm: Norm, progress: bool
) -> Tensor:
    """`ksd_path` of a checked sample, in double precision."""
    terms = _row_terms(sample, kernel, scaling, _needs_coordinates(norm), progress)
    mass = sample.weights.cumsum(0)
    path = _combine(terms.cumsum(0), norm) / mass.masked_fill(mass == 0, 1)
    return path.masked_fill(mass == 0, torch.nan)


def _needs_coordinates(norm: Norm) -> bool:
    if not callable(norm) and not (isinstance(norm, Real) and norm >= 1):
        raise ValueError(f"norm must be a number from 1 to math.inf or a function of a vector, not {norm!r}.")
    return norm != 2


def _root(squares: Tensor) -> Tensor:
    """A square root that rounding below zero cannot turn to NaN, in value or in gradient."""
    vanished = squares <= 0
    return squares.masked_fill(vanished, 1).sqrt().masked_fill(vanished, 0)


def _combine(squares: Tensor, norm: Norm) -> Tensor:
    """The norm of each row of discrepancies, given their squares."""
    if callable(norm):
        return torch.stack([norm(row) for row in _root(squares)])
    return torch.linalg.vector_norm(_root(squares), norm, dim=1)


def _row_terms(
    sample: Sample, kernel: RadialKernel, scaling: Scaling, by_coordinate: bool, progress: bool
) -> Tensor:
    """What each point adds to Σ q q′ k₀ over the points before it: shape (n, d) by coordinate, or (n, 1)."""
    matrix = SteinMatrix(sample, kernel, scaling)
    earlier = _EarlierSums.apply(matrix, by_coordinate, progress, *matrix.rows)
    own = matrix.diagonal() if by_coordinate else matrix.diagonal().sum(1, keepdim=True)
    weights = sample.weights[:, None]
    return matrix.scale * weights * (2 * earlier + weights * own)


class _EarlierSums(torch.autograd.Function):
    """Σ q(y) k₀(x, y) over the y before each x.

    Plain autograd would keep every tile, which is the whole matrix. This computes each tile again instead.
    """

    @staticmethod
    def forward(matrix: SteinMatrix, by_coordinate: bool, progress: bool, *tensors: Tensor) -> Tensor:
        data = Rows(*tensors)
        add_up = matrix.sum_coordinates if by_coordinate else matrix.sum_entries
        blocks = {span.start: data.take(span) for span in matrix.spans}

        def tile_sums(rows: slice, columns: slice) -> Tensor:
            return add_up(blocks[rows.start], blocks[columns.start], rows == columns)

        return torch.cat(matrix.sum_strips(tile_sums, "Stein discrepancy", progress))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.matrix, ctx.by_coordinate, ctx.progress, *tensors = inputs
        ctx.save_for_backward(*tensors)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        matrix, data = ctx.matrix, Rows(*ctx.saved_tensors)
        add_up = matrix.sum_coordinates if ctx.by_coordinate else matrix.sum_entries
        gradients = [cotangent.new_zeros(tensor.shape) for tensor in data]
        for rows, columns in matrix.tiles("Gradient of the Stein discrepancy", ctx.progress):
            pull_back = torch.func.vjp(
                partial(add_up, triangle=rows == columns), data.take(rows), data.take(columns)
            )[1]
            for gradient, left, right in zip(gradients, *pull_back(cotangent[rows]), strict=True):
                gradient[rows].add_(left)
                gradient[columns].add_(right)
        return None, None, None, *gradients
