"""The pieces' sum, −½ xᵀQx + cᵀx, as one table of coefficients: each is a number that a monomial multiplies.

All that the geometry needs is laid end to end in *slots*: the lower triangle of Q, c, each long row with its weight,
and the basis, in the order of elimination. Evaluating them costs one multiplication a coefficient, however many rows
the data have.
"""

import graphlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from pyro_sshmc.distributions.elimination import FactorPattern, Pattern
from pyro_sshmc.geometry.quadratic.forms import ONE, SPAN, Evaluator, Form, Monomials
from pyro_sshmc.geometry.quadratic.pieces import Piece
from pyro_sshmc.geometry.quadratic.propagation import LONG_ROW, MOST_FORM_ENTRIES
from pyro_sshmc.geometry.quadratic.tape import Unreadable

MOST_LONG_ROWS, MOST_PRODUCTS = 4, 5e7
LONG_ROW_SHARE = 1e-6
"""Of a long row's diagonal that stays in the sparse matrix, which may be singular without the row."""
JITTER = 1e-13
COMMON = 8
"""A monomial with coefficients in one slot in this many is stored for all slots, where it vectorises."""
Middle = Callable[[sparse.csr_array, np.ndarray], sparse.sparray]


class _Block(NamedTuple):
    """leftᵀ · middle(weights, pull) · right, whose entries go to one part of the slots."""

    part: str
    left: Form
    right: Form
    middle: Middle
    piece: Piece | None = None
    number: int = 0

    def product(self, gaussian: tuple[sparse.csr_array, np.ndarray]) -> sparse.coo_array:
        return (self.left.matrix.T @ (self.middle(*gaussian) @ self.right.matrix)).tocoo()

    def structure(self) -> sparse.coo_array:
        """Every entry that the product can have."""
        gaussian = _structure(self.piece) if self.piece else (sparse.csr_array((0, 0)), np.zeros(0))
        left, middle, right = map(abs, (self.left.matrix, self.middle(*gaussian), self.right.matrix))
        work = np.diff(left.indptr) @ ((middle != 0) @ np.diff(right.indptr).astype(float))
        if work > MOST_PRODUCTS or min(work, left.shape[1] * right.shape[1]) > MOST_FORM_ENTRIES:
            raise Unreadable("their precision is too dense")
        return (left.T @ (middle @ right)).tocsr().sorted_indices().tocoo()


def _structure(piece: Piece) -> tuple[sparse.csr_array, np.ndarray]:
    rows = len(piece.monomials)
    return (sparse.eye_array(rows, format="csr"), np.ones(rows)) if piece.fit else piece.gaussian({})


def _ones(rows: int) -> Form:
    return Form.diagonal(np.ones(rows), np.full(rows, ONE))


def _long_rows(piece: Piece) -> np.ndarray:
    """Rows such as a sum-to-zero constraint's, each of which would fill Q."""
    weights = _structure(piece)[0]
    alone = (np.diff(weights.indptr) == 1) & (weights.diagonal() > 0)
    return np.flatnonzero(alone & (np.diff(piece.form.slope.matrix.indptr) > LONG_ROW))


def _blocks(piece: Piece, long_rows: np.ndarray, first: int, monomials: Monomials) -> list[_Block]:
    slope, count = piece.form.slope, len(piece.monomials)
    left, short = slope.scaled(piece.monomials, monomials), np.ones(count)
    short[long_rows] = 0
    blocks = [
        _Block("precision", left, slope, lambda weights, _: sparse.diags_array(short) @ weights, piece),
        _Block("pull", left, piece.form.offset, lambda weights, _: -weights, piece),
        _Block("pull", left, _ones(count), lambda _, pull: sparse.diags_array(pull), piece),
    ]
    for number, row in enumerate(long_rows, first):
        own = slope.matrix[[row]]
        entries, weight = Form.diagonal(own.data, slope.keys[own.indices]), piece.monomials[[row]]

        def times(share: float, size: int, row: int = row) -> Middle:
            return lambda weights, _: share * weights[row, row] * sparse.eye_array(size)

        scaled = entries.scaled(weight.repeat(own.nnz), monomials)
        blocks += [
            _Block("precision", scaled, entries, times(LONG_ROW_SHARE, own.nnz), piece),
            _Block("row", Form(own, slope.keys), _ones(1), lambda *_: sparse.eye_array(1), None, number),
            _Block("weight", _ones(1).scaled(weight, monomials), _ones(1), times(1, 1), piece, number),
        ]
    return blocks


class Structure:
    """Which coefficients there are, before any ordering.

    Args:
        pieces: Their forms read only the given coordinates.
        coordinates: In increasing order.
        basis: A row for each coordinate, or ``None`` for the identity.
    """

    def __init__(
        self, pieces: Sequence[Piece], coordinates: np.ndarray, basis: Form | None, monomials: Monomials
    ) -> None:
        self.coordinates, self.monomials, size = coordinates, monomials, len(coordinates)
        long_rows = [_long_rows(piece) for piece in pieces]
        if sum(map(len, long_rows)) > MOST_LONG_ROWS:
            long_rows = [rows[:0] for rows in long_rows]
        self.blocks, self.long_rows = [], 0
        for piece, rows in zip(pieces, long_rows, strict=True):
            self.blocks += _blocks(piece, rows, self.long_rows, monomials)
            self.long_rows += len(rows)
        if basis is not None:
            rows_of_basis = Form.diagonal(np.ones(size), coordinates)
            self.blocks.append(_Block("basis", rows_of_basis, basis, lambda *_: sparse.eye_array(size)))
        self.entries = [block.structure() for block in self.blocks]
        self.terms = sum(
            each.nnz / (1 + (block.part == "precision"))
            for block, each in zip(self.blocks, self.entries, strict=True)
        )

    def places(self, block: _Block, entries: sparse.coo_array) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each entry, among the coordinates."""
        rows, columns = (
            np.searchsorted(self.coordinates, side.coordinates) for side in (block.left, block.right)
        )
        return rows[entries.row], columns[entries.col]

    def graph(self, part: str, keep: Callable[[Piece | None], bool] = lambda _: True) -> sparse.csr_array:
        """The pattern of a matrix, from the pieces that ``keep`` picks."""
        chosen = zip(self.blocks, self.entries, strict=True)
        pairs = [
            self.places(block, each) for block, each in chosen if block.part == part and keep(block.piece)
        ]
        rows, columns = (np.concatenate([np.zeros(0, int), *(pair[k] for pair in pairs)]) for k in (0, 1))
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)), (len(self.coordinates),) * 2)


def _triangular(graph: sparse.csr_array) -> tuple[np.ndarray, Pattern]:
    """An order in which a matrix is lower triangular, and its pattern then."""
    before = np.split(graph.indices, graph.indptr[1:-1])
    sorter = graphlib.TopologicalSorter({row: set(each.tolist()) - {row} for row, each in enumerate(before)})
    try:
        order = np.array([*sorter.static_order()])
    except graphlib.CycleError:
        raise Unreadable("their running sums feed each other") from None
    lower = graph[order][:, order].tocsc().sorted_indices()
    return order, Pattern(lower.indptr.astype(np.int64), lower.indices.astype(np.int64))


class Slots(NamedTuple):
    precision: Tensor
    pull: Tensor
    rows: Tensor
    weights: Tensor
    basis: Tensor


class Assembly:
    """From coefficients and the values of φ to the slots."""

    def __init__(self, structure: Structure, pattern: FactorPattern, like: Tensor) -> None:
        self._structure, self.pattern, self._like = structure, pattern, like
        size, count, graph = pattern.size, structure.long_rows, structure.graph("basis")
        self.basis = _triangular(graph) if graph.nnz else None
        self._sizes = [pattern.entries, size, count * size, count, graph.nnz]
        total, monomials, keys = sum(self._sizes), structure.monomials, []
        for block, entries in zip(structure.blocks, structure.entries, strict=True):
            factors = (block.left.keys[entries.row] // SPAN, block.right.keys[entries.col] // SPAN)
            slots = self._slots(block, *structure.places(block, entries))
            keys.append(np.where(slots < 0, -1, monomials.product(*factors) * total + slots))
        distinct = np.unique(np.concatenate([[-1], *keys]))[1:]
        wanted, numbers, counts = np.unique(distinct // total, return_inverse=True, return_counts=True)
        self.evaluator = Evaluator(monomials, wanted, like)
        common = counts * COMMON >= total
        self._common, rare = np.flatnonzero(common).tolist(), ~common[numbers]
        self._dense = len(self._common) * total
        places = np.where(
            rare, self._dense + rare.cumsum() - 1, (common.cumsum() - 1)[numbers] * total + distinct % total
        )
        self.size = self._dense + int(rare.sum())
        self._rare = [torch.from_numpy(each[rare]).to(like.device) for each in (numbers, distinct % total)]
        # An entry above the diagonal goes to a spare place.
        self._places = [
            np.where(each < 0, self.size, places[np.searchsorted(distinct, each)]) for each in keys
        ]
        self._jitter = np.ones(self.size)
        self._jitter[places[np.isin(distinct % total, pattern.starts[:-1])]] += JITTER
        self.fitted = [
            piece for piece in dict.fromkeys(block.piece for block in structure.blocks) if piece and piece.fit
        ]
        self._exact = self._sum({None: (sparse.csr_array((0, 0)), np.zeros(0))})
        pieces = dict.fromkeys(block.piece for block in structure.blocks)
        self._exact += self._sum({piece: piece.gaussian({}) for piece in pieces if piece and not piece.fit})

    def _slots(self, block: _Block, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        pattern, starts = self.pattern, np.cumsum([0, *self._sizes])
        if block.part == "precision":
            rows, columns = pattern.rank[rows], pattern.rank[columns]
            return np.where(rows >= columns, pattern.locate(rows, columns), -1)
        if block.part == "basis":
            assert self.basis is not None
            rank = np.argsort(self.basis[0])
            return starts[4] + self.basis[1].locate(rank[rows], rank[columns])
        if block.part == "weight":
            return np.full(len(rows), starts[3] + block.number)
        return (
            starts[1] if block.part == "pull" else starts[2] + block.number * pattern.size
        ) + pattern.rank[rows]

    def _sum(self, gaussians: dict[Piece | None, tuple[sparse.csr_array, np.ndarray]]) -> np.ndarray:
        total = np.zeros(self.size + 1)
        for block, known, places in zip(
            self._structure.blocks, self._structure.entries, self._places, strict=True
        ):
            if block.piece in gaussians and known.nnz:
                found, width = block.product(gaussians[block.piece]), np.int64(known.shape[1])
                own = np.searchsorted(known.row * width + known.col, found.row * width + found.col)
                total += np.bincount(places[own], found.data, len(total))
        return total[:-1] * self._jitter

    def coefficients(self, draws: dict[str, Tensor]) -> Tensor:
        """With the terms that are not quadratic fitted to unconstrained draws."""
        fitted = self._sum({piece: piece.gaussian(draws) for piece in self.fitted})
        return torch.from_numpy(self._exact + fitted).to(self._like)

    def __call__(self, coefficients: Tensor, sites: dict[str, Tensor]) -> Slots:
        monomials, total = self.evaluator(sites), sum(self._sizes)
        slots = coefficients.new_zeros(total)
        for row, number in enumerate(self._common):
            slots = slots + coefficients[row * total : (row + 1) * total] * monomials[number]
        if self.size > self._dense:
            numbers, places = self._rare
            slots = slots.index_add(0, places, coefficients[self._dense : self.size] * monomials[numbers])
        return Slots(*slots.split(self._sizes))
