"""Cholesky factors and triangular solves on a fixed sparse pattern, with their derivatives.

A matrix is the vector of its entries, after any batch dimensions. Each routine is an operator of its own, which
compiled code runs natively. Eagerly it works on dense *panels* of neighbouring columns.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_sshmc.distributions.elimination import FactorPattern, Pattern
from pyro_sshmc.distributions.recurrence import Batched

PANEL_WIDTH = 64


class _Panel(NamedTuple):
    columns: slice
    entries: slice
    below: Tensor
    """The later rows that its columns reach."""
    places: Tensor
    """Of its entries, in the flat dense panel."""
    later: Tensor
    """The entries whose row and column are both ``below``."""
    later_places: Tensor

    def dense(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The square on the diagonal, and the rows below it."""
        width = self.columns.stop - self.columns.start
        flat = values.new_zeros(*values.shape[:-1], (width + len(self.below)) * width)
        flat[..., self.places] = values[..., self.entries]
        top, bottom = flat.unflatten(-1, (-1, width)).split([width, len(self.below)], -2)
        return top, bottom

    def store(self, values: Tensor, top: Tensor, bottom: Tensor) -> None:
        values[..., self.entries] = torch.cat([top, bottom], -2).flatten(-2)[..., self.places]


@lru_cache(maxsize=8)
def _cut(start_bytes: bytes, row_bytes: bytes, device: torch.device) -> list[_Panel]:
    starts, rows = (np.frombuffer(each, np.int32).astype(np.int64) for each in (start_bytes, row_bytes))
    size, heights, panels = len(starts) - 1, np.diff(starts), []
    columns, local = np.repeat(np.arange(size), heights), np.full(size, -1)
    for first in range(0, size, PANEL_WIDTH):
        stop = min(first + PANEL_WIDTH, size)
        own = slice(int(starts[first]), int(starts[stop]))
        front = np.unique(rows[own])
        below, width = front[stop - first :], stop - first
        places = np.searchsorted(front, rows[own]) * width + columns[own] - first
        counts = heights[below]
        later = np.arange(counts.sum()) + np.repeat(starts[below] - (counts.cumsum() - counts), counts)
        local[below] = np.arange(len(below))
        later = later[local[rows[later]] >= 0]
        tables = (below, places, later, local[rows[later]] * len(below) + local[columns[later]])
        local[below] = -1
        panels.append(
            _Panel(slice(first, stop), own, *(torch.from_numpy(each).to(device) for each in tables))
        )
    return panels


def _panels(starts: Tensor, rows: Tensor, like: Tensor) -> list[_Panel]:
    return _cut(starts.numpy().tobytes(), rows.numpy().tobytes(), like.device)


def _cholesky(values: Tensor, starts: Tensor, rows: Tensor, *_: Tensor) -> tuple[Tensor, Tensor]:
    factor, sound = (
        values.clone(memory_format=torch.contiguous_format),
        values.new_ones(values.shape[:-1]) > 0,
    )
    for panel in _panels(starts, rows, values):
        top, bottom = panel.dense(factor)
        top, failed = torch.linalg.cholesky_ex(top)
        sound &= failed == 0
        bottom = torch.linalg.solve_triangular(top.mT, bottom, upper=True, left=False)
        panel.store(factor, top, bottom)
        factor[..., panel.later] -= (bottom @ bottom.mT).flatten(-2)[..., panel.later_places]
    places, diagonal = starts[:-1].to(values.device), torch.zeros_like(factor)
    sound &= (factor[..., places] > 0).all(-1)
    diagonal[..., places] = values[..., places].where(values[..., places] > 0, 1.0).sqrt()
    return factor.where(sound[..., None], diagonal), sound


def _halved(matrix: Tensor) -> Tensor:
    return (matrix.tril() + matrix.tril(-1)) / 2


def _adjoint(factor: Tensor, gradient: Tensor, starts: Tensor, rows: Tensor, *_: Tensor) -> Tensor:
    result, solve = gradient.clone(memory_format=torch.contiguous_format), torch.linalg.solve_triangular
    for panel in reversed(_panels(starts, rows, factor)):
        (top, bottom), (by_top, by_bottom), count = panel.dense(factor), panel.dense(result), len(panel.below)
        later = result.new_zeros(*result.shape[:-1], count * count)
        later[..., panel.later_places] = result[..., panel.later]
        later = later.unflatten(-1, (count, count))
        by_bottom = solve(top, by_bottom - (later + later.mT) @ bottom, upper=False, left=False)
        inner = _halved(top.mT @ (by_top - by_bottom.mT @ bottom).tril())
        outer = solve(top, solve(top.mT, inner, upper=True), upper=False, left=False)
        panel.store(result, _halved(outer + outer.mT), by_bottom)
    return result


def _solve(factor: Tensor, right: Tensor, starts: Tensor, rows: Tensor, transposed: bool) -> Tensor:
    x, panels = right.clone(memory_format=torch.contiguous_format)[..., None], _panels(starts, rows, factor)
    for panel in reversed(panels) if transposed else panels:
        (top, bottom), own = panel.dense(factor), x[..., panel.columns, :]
        if transposed:
            own.copy_(
                torch.linalg.solve_triangular(top.mT, own - bottom.mT @ x[..., panel.below, :], upper=True)
            )
        else:
            own.copy_(torch.linalg.solve_triangular(top, own, upper=False))
            x[..., panel.below, :] -= bottom @ own
    return x[..., 0].clone()


_LIBRARY = torch.library.Library("pyro_sshmc", "FRAGMENT")
_TABLES = "Tensor starts, Tensor rows, Tensor nodes, Tensor targets"
_LIBRARY.define(f"sparse_cholesky(Tensor values, {_TABLES}) -> (Tensor, Tensor)")
_LIBRARY.define(f"sparse_cholesky_adjoint(Tensor factor, Tensor gradient, {_TABLES}) -> Tensor")
_LIBRARY.define(
    "sparse_solve(Tensor factor, Tensor right, Tensor starts, Tensor rows, bool transposed) -> Tensor"
)
_LIBRARY.impl("sparse_cholesky", _cholesky, "CompositeExplicitAutograd")
_LIBRARY.impl("sparse_cholesky_adjoint", _adjoint, "CompositeExplicitAutograd")
_LIBRARY.impl("sparse_solve", _solve, "CompositeExplicitAutograd")


def take(values: Tensor, places: np.ndarray) -> Tensor:
    """Entries along the last dimension."""
    return values.index_select(-1, torch.from_numpy(places).to(values.device))


class _Permute(Batched):
    """Autograd would undo a gather by a scatter, which is several times slower than another gather."""

    @staticmethod
    def forward(values: Tensor, order: "Permutation") -> Tensor:
        return take(values, order.places)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.order = inputs[1]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.order.inverse(gradient), None


class Permutation:
    """Reorders the last dimension."""

    def __init__(self, places: np.ndarray, inverse: "Permutation | None" = None) -> None:
        self.places = places
        self.inverse: Permutation = inverse or Permutation(np.argsort(places), self)

    def __call__(self, values: Tensor) -> Tensor:
        return _Permute.apply(values, self)


class _Cholesky(Batched):
    @staticmethod
    def forward(values: Tensor, pattern: Pattern) -> tuple[Tensor, Tensor]:
        return torch.ops.pyro_sshmc.sparse_cholesky(values, *pattern.tables)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.save_for_backward(*output)
        ctx.pattern = inputs[1]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor, _: Any) -> tuple[Tensor, None]:
        (factor, sound), pattern = ctx.saved_tensors, ctx.pattern
        result = torch.ops.pyro_sshmc.sparse_cholesky_adjoint(factor, gradient, *pattern.tables)
        diagonal = torch.from_numpy(pattern.rows == pattern.columns).to(factor)
        return result * torch.maximum(diagonal, sound[..., None].to(factor)), None


class _Solve(Batched):
    @staticmethod
    def forward(factor: Tensor, right: Tensor, pattern: Pattern, transposed: bool) -> Tensor:
        return torch.ops.pyro_sshmc.sparse_solve(factor, right, *pattern.tables[:2], transposed)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0], output)
        ctx.pattern, ctx.transposed = inputs[2:]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None, None]:
        (factor, x), pattern = ctx.saved_tensors, ctx.pattern
        adjoint = sparse_solve(factor, gradient, pattern, not ctx.transposed)
        by_row, by_column = (x, adjoint) if ctx.transposed else (adjoint, x)
        return -take(by_row, pattern.rows) * take(by_column, pattern.columns), adjoint, None, None


def sparse_cholesky(values: Tensor, pattern: FactorPattern) -> tuple[Tensor, Tensor]:
    """The factor of a matrix given by its lower triangle, and whether the matrix is positive definite.

    If it is not, the factor is that of its diagonal, with one in place of an entry that is not positive.
    """
    return _Cholesky.apply(values, pattern)


def sparse_solve(lower: Tensor, right: Tensor, pattern: Pattern, transposed: bool = False) -> Tensor:
    """L⁻¹ x, or L⁻ᵀ x. Both have the same batch dimensions."""
    return _Solve.apply(lower, right, pattern, transposed)


def sparse_product(lower: Tensor, x: Tensor, pattern: Pattern, transposed: bool = False) -> Tensor:
    """L x, or Lᵀ x."""
    source, target = (pattern.rows, pattern.columns) if transposed else (pattern.columns, pattern.rows)
    terms = lower * take(x, source)
    zeros = terms.new_zeros(*terms.shape[:-1], pattern.size)
    return zeros.index_add(-1, torch.from_numpy(target).to(x.device), terms)
