"""Running sums, whose matrix is dense and whose inverse is sparse. Their totals make the better coordinates.

With t the steps and y = A t the totals, each step that has a coordinate of its own gives that up to y.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from pyro_sshmc.geometry.quadratic.forms import SPAN, Form, Monomials
from pyro_sshmc.geometry.quadratic.tape import Unreadable

SHORTEST, LONGEST_MATRIX, SPARSER = 16, 3000, 2
MOST_OFFSET_ENTRIES = 1_000_000


class Change(NamedTuple):
    coordinates: np.ndarray
    """Those that change their meaning, in increasing order."""
    rows: Form
    """What each meant before, in the new coordinates."""
    result: Form
    """The totals."""


def _pivots(steps: Form) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The rows that are not empty; and for each, the key and the entry of a coordinate that no other row has."""
    entries = steps.matrix.tocoo()
    _, inverse, counts = np.unique(steps.coordinates[entries.col], return_inverse=True, return_counts=True)
    own = np.flatnonzero(counts[inverse] == 1)
    rows, first = np.unique(entries.row[own], return_index=True)
    if len(rows) < max(SHORTEST, int(np.count_nonzero(np.diff(steps.matrix.indptr)))):
        return None
    return rows, steps.keys[entries.col[own[first]]], entries.data[own[first]]


def _change(
    steps: Form,
    pivots: tuple[np.ndarray, np.ndarray, np.ndarray],
    inverse: sparse.csr_array,
    totals: sparse.csr_array,
    add_up: Callable[[np.ndarray], np.ndarray],
    monomials: Monomials,
) -> Change:
    """``inverse`` takes the new coordinates to the pivots' rows, and ``totals`` takes them to the result."""
    (rows, keys, entries), slope, offset = pivots, steps.slope, steps.offset
    if np.prod(offset.matrix.shape) > MOST_OFFSET_ENTRIES:
        raise Unreadable("a running sum has too many offsets")
    new, rest = Form.diagonal(np.ones(len(keys)), keys % SPAN), slope.only(~np.isin(slope.keys, keys))
    old = new.mapped(inverse).plus(Form(-rest.matrix[rows], rest.keys))
    old = old.mapped(sparse.diags_array(1 / entries, format="csr")).scaled(
        monomials.power(keys // SPAN, -1), monomials
    )
    result, order = new.mapped(totals), np.argsort(keys % SPAN)
    if len(offset.keys):
        result = result.plus(Form(sparse.csr_array(add_up(offset.matrix.toarray())), offset.keys))
    return Change((keys % SPAN)[order], Form(old.matrix[order], old.keys), result)


def of_cumsum(steps: Form, shape: Sequence[int], dim: int, monomials: Monomials) -> Change | None:
    if not shape or shape[dim] < SHORTEST or (pivots := _pivots(steps.slope)) is None:
        return None
    rows, dim, count = pivots[0], dim % len(shape), len(pivots[0])
    numbers = np.full(steps.matrix.shape[0], -1)
    numbers[rows] = np.arange(count)
    latest = np.maximum.accumulate(numbers.reshape(shape), dim)
    before = np.insert(np.delete(latest, -1, dim), 0, -1, dim).reshape(-1)[rows]

    def selection(columns: np.ndarray) -> sparse.csr_array:
        some = np.flatnonzero(columns >= 0)
        return sparse.csr_array((np.ones(len(some)), (some, columns[some])), (len(columns), count))

    def add_up(table: np.ndarray) -> np.ndarray:
        return table.reshape(*shape, -1).cumsum(dim).reshape(table.shape)

    inverse = selection(np.arange(count)) - selection(before)
    return _change(steps, pivots, inverse, selection(latest.reshape(-1)), add_up, monomials)


def of_matrix(steps: Form, matrix: sparse.csr_array, monomials: Monomials) -> Change | None:
    """For a lower triangular matrix whose inverse has a much narrower band."""
    size = matrix.shape[0]
    if matrix.shape[1] != size or not SHORTEST <= size <= LONGEST_MATRIX or matrix.nnz < 4 * size:
        return None
    pivots, dense = _pivots(steps.slope), matrix.toarray()
    if pivots is None or len(pivots[0]) < size or np.triu(dense, 1).any() or not dense.diagonal().all():
        return None
    inverse = linalg.solve_triangular(dense, np.eye(size), lower=True)
    inverse[np.abs(inverse) < 1e-10 * np.abs(inverse).max(1, keepdims=True)] = 0
    bands = [(np.arange(size) - (each != 0).argmax(1)).sum() for each in (dense, inverse)]
    if bands[0] < SPARSER * bands[1]:
        return None
    totals = sparse.eye_array(size, format="csr")
    return _change(steps, pivots, sparse.csr_array(inverse), totals, lambda table: dense @ table, monomials)
