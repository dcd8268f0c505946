"""Sparse factors and solves for a tape: all columns of one level of the elimination tree at once.

A hierarchy's tree has a few levels however many groups it has, so each routine is a few dozen operations.
They take the arguments of the operators that ``sparse`` translates, and return ``NotImplemented`` for a deep tree.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

COLUMNS_A_LEVEL, MOST_PAIRS = 16, 2**20
"""With fewer columns a level on average, or more updates in all, dense panels are faster."""


class _Level(NamedTuple):
    columns: Tensor
    diagonal: Tensor
    """The places of its columns' first entries."""
    below: Tensor
    """Those of their other entries, of which the next two give the row, and the column within the level."""
    rows: Tensor
    owners: Tensor
    first: Tensor
    second: Tensor
    targets: Tensor
    """The product of each first and second, counted within ``below``, is taken from the entry at this place."""


@lru_cache(maxsize=8)
def _cut(start_bytes: bytes, row_bytes: bytes, device: torch.device) -> list[_Level]:
    starts, rows = (np.frombuffer(each, np.int32).astype(np.int64) for each in (start_bytes, row_bytes))
    size, heights = len(starts) - 1, np.diff(starts) - 1
    depth = np.zeros(size, np.int64)
    for column in np.flatnonzero(heights):
        parent = rows[starts[column] + 1]
        depth[parent] = max(depth[parent], depth[column] + 1)
    if depth.max() > 2 + size // COLUMNS_A_LEVEL or (heights**2).sum() > 2 * MOST_PAIRS:
        return []
    keys = np.repeat(np.arange(size), heights + 1) * size + rows
    levels = []
    for columns in (np.flatnonzero(depth == level) for level in range(depth.max() + 1)):
        owners = np.repeat(np.arange(len(columns)), heights[columns])
        ranks = np.arange(len(owners)) - (heights[columns].cumsum() - heights[columns])[owners]
        below = starts[columns][owners] + 1 + ranks
        first = np.repeat(np.arange(len(below)), ranks + 1)
        second = first - (np.arange(len(first)) - ((ranks + 1).cumsum() - ranks - 1)[first])
        targets = np.searchsorted(keys, rows[below[second]] * size + rows[below[first]])
        tables = columns, starts[columns], below, rows[below], owners, first, second, targets
        levels.append(_Level(*(torch.from_numpy(each).to(device) for each in tables)))
    return levels


def _levels(starts: Tensor, rows: Tensor, like: Tensor) -> list[_Level]:
    return _cut(starts.numpy().tobytes(), rows.numpy().tobytes(), like.device)


def _take(x: Tensor, places: Tensor) -> Tensor:
    return x.index_select(-1, places)


def _cholesky(values: Tensor, starts: Tensor, rows: Tensor, *_: Tensor) -> Any:
    """A matrix that is not positive definite gets the root of its diagonal, as the operator gives it."""
    if not (levels := _levels(starts, rows, values)):
        return NotImplemented
    factor = values.clone(memory_format=torch.contiguous_format)
    for level in levels:
        root = _take(factor, level.diagonal).sqrt()
        factor.index_copy_(-1, level.diagonal, root)
        if len(level.below):
            lower = _take(factor, level.below) / _take(root, level.owners)
            factor.index_copy_(-1, level.below, lower)
            factor.index_add_(-1, level.targets, -_take(lower, level.first) * _take(lower, level.second))
    places = torch.cat([level.diagonal for level in levels])
    sound, given = (_take(factor, places) > 0).all(-1), _take(values, places)
    diagonal = torch.zeros_like(factor).index_add(-1, places, given.where(given > 0, 1.0).sqrt())
    return factor.where(sound[..., None], diagonal), sound


def _adjoint(factor: Tensor, gradient: Tensor, starts: Tensor, rows: Tensor, *_: Tensor) -> Any:
    if not (levels := _levels(starts, rows, factor)):
        return NotImplemented
    result = gradient.clone(memory_format=torch.contiguous_format)
    for level in reversed(levels):
        root, by_root = _take(factor, level.diagonal), _take(result, level.diagonal)
        if len(level.below):
            lower, later = _take(factor, level.below), -_take(result, level.targets)
            by_lower = _take(result, level.below)
            for own, other in ((level.first, level.second), (level.second, level.first)):
                by_lower = by_lower.index_add(-1, own, later * _take(lower, other))
            by_values = by_lower / _take(root, level.owners)
            result.index_copy_(-1, level.below, by_values)
            by_root = by_root.index_add(-1, level.owners, -by_values * lower)
        result.index_copy_(-1, level.diagonal, by_root / (2 * root))
    return result


def _solve(factor: Tensor, right: Tensor, starts: Tensor, rows: Tensor, transposed: bool) -> Any:
    if not (levels := _levels(starts, rows, factor)):
        return NotImplemented
    x = right.clone(memory_format=torch.contiguous_format)
    for level in reversed(levels) if transposed else levels:
        own, lower = _take(x, level.columns), -_take(factor, level.below)
        if transposed and len(level.below):
            own = own.index_add(-1, level.owners, lower * _take(x, level.rows))
        own = own / _take(factor, level.diagonal)
        x.index_copy_(-1, level.columns, own)
        if not transposed and len(level.below):
            x.index_add_(-1, level.rows, lower * _take(own, level.owners))
    return x


BY_LEVELS: dict[str, Callable[..., Any]] = {
    "sparse_cholesky": _cholesky,
    "sparse_cholesky_adjoint": _adjoint,
    "sparse_solve": _solve,
}
