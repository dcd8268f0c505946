"""Vectors that are linear in the joined coordinates x, with coefficients that move with the other sites φ.

An *atom* is one entry of a tensor that depends on φ alone, and a *monomial* is a product of atoms and of their
reciprocals. A *form* is a constant sparse matrix whose columns each stand for a monomial times one coordinate, or
times one. So ``mu + sigma * z[group]`` is a form with a column for mu, and one for each sigma·z[j].
"""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from pyro_sshmc.geometry.quadratic.jacobians import agree, flat
from pyro_sshmc.geometry.quadratic.linearity import REFUSALS
from pyro_sshmc.geometry.quadratic.tape import Tape, Unreadable

SPAN = 2**31
"""A key is monomial·SPAN + coordinate."""
ONE = SPAN - 1
"""The coordinate that is always one. Monomial 0 is always one too."""


class Atom(NamedTuple):
    node: int
    spread: bool
    """Whether the node must be computed with its expansions."""
    entry: int


class Monomials:
    """Numbers the monomials. Atoms that have the same values at two points of a tape are one."""

    def __init__(self, tape: Tape, points: list[dict[int, Tensor]]) -> None:
        self.tape, self._points = tape, points
        self.atoms: list[Atom] = [Atom(-1, False, 0)]
        self.factors: list[tuple[int, ...]] = [()]
        """Each monomial's atoms. A negative number stands for a reciprocal."""
        self._numbers: dict[tuple[int, ...], int] = {(): 0}
        self._by_values: dict[complex, int] = {}
        self._atom_values, self._values = [np.ones(2)], [np.ones(2)]
        self._nodes: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def _number(self, factors: Iterable[int]) -> int:
        kept: list[int] = []
        for atom in factors:
            kept.remove(-atom) if -atom in kept else kept.append(atom)
        if (key := tuple(sorted(kept))) not in self._numbers:
            self._numbers[key] = len(self.factors)
            self.factors.append(key)
            self._values.append(
                np.prod([np.ones(2), *(self._atom_values[abs(k)] ** np.sign(k) for k in key)], 0)
            )
        return self._numbers[key]

    def _unexpanded(self, node: int) -> list[Tensor] | None:
        """A node's values as they were before a distribution broadcast them, if that changes nothing else."""
        with suppress(*REFUSALS):
            leaves = [{leaf: point[leaf] for leaf in self.tape.leaves.values()} for point in self._points]
            values, whole = (
                [self.tape.run(each, [node], False)[node] for each in leaves],
                self._points[0][node],
            )
            if values[0].numel() < whole.numel() and agree(flat(values[0].expand_as(whole)), flat(whole)):
                return values
        return None

    def of(self, node: int) -> tuple[np.ndarray, np.ndarray]:
        """Each entry of a node that depends on φ alone, as a constant and a monomial."""
        if node not in self._nodes:
            small = self._unexpanded(node)
            tensors = small or [point[node] for point in self._points]
            first, second = map(flat, tensors)
            if not np.isfinite(first + second).all():
                raise Unreadable("a scale is not finite near the origin")
            # Rounded, since a vector instruction and a scalar one may differ in the last digits.
            first_mark, second_mark = (
                np.ldexp(np.frexp(x)[0].round(10), np.frexp(x)[1]) for x in (first, second)
            )
            marks, entries, inverse = np.unique(first_mark + 1j * second_mark, True, True)
            numbers = np.zeros(len(marks), int)
            for place in np.flatnonzero(marks.real != marks.imag):
                if marks[place] not in self._by_values:
                    self._by_values[marks[place]] = len(self.atoms)
                    self.atoms.append(Atom(node, small is None, int(entries[place])))
                    self._atom_values.append(np.array([first[entries[place]], second[entries[place]]]))
                numbers[place] = self._number([self._by_values[marks[place]]])
            parts = np.where(numbers[inverse] == 0, first, 1.0), numbers[inverse]
            shapes = tensors[0].shape, self._points[0][node].shape
            constants, monomials = (
                np.broadcast_to(x.reshape(shapes[0]), shapes[1]).reshape(-1) for x in parts
            )
            self._nodes[node] = constants, monomials
        return self._nodes[node]

    def product(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        pairs, inverse = np.unique(first.astype(np.int64) * SPAN + second, return_inverse=True)
        found = [
            self._number(self.factors[pair // SPAN] + self.factors[pair % SPAN]) for pair in pairs.tolist()
        ]
        return np.array(found, dtype=np.int64)[inverse]

    def power(self, monomials: np.ndarray, exponent: int) -> np.ndarray:
        distinct, inverse = np.unique(monomials, return_inverse=True)
        sign = -1 if exponent < 0 else 1
        found = [self._number([sign * atom for atom in self.factors[k]] * abs(exponent)) for k in distinct]
        return np.array(found, dtype=np.int64)[inverse]

    def values(self, monomials: np.ndarray, point: int = 0) -> np.ndarray:
        return np.array(self._values)[monomials, point]


class Evaluator:
    """Some monomials as a differentiable function of the sites that they depend on."""

    def __init__(self, monomials: Monomials, wanted: np.ndarray, like: Tensor) -> None:
        self._tape, self._like = monomials.tape, like
        factors = [monomials.factors[number] for number in wanted]
        groups: dict[tuple[int, bool, bool], list[int]] = {}
        for atom in sorted({atom for each in factors for atom in each}):
            groups.setdefault((*monomials.atoms[abs(atom)][:2], atom < 0), []).append(atom)
        places = {
            atom: place for place, atom in enumerate([0, *(a for each in groups.values() for a in each)])
        }
        self._entries = {
            key: torch.tensor([monomials.atoms[abs(atom)].entry for atom in atoms], device=like.device)
            for key, atoms in groups.items()
        }
        self._columns = [
            torch.tensor([places[each[k]] if k < len(each) else 0 for each in factors], device=like.device)
            for k in range(max([1, *map(len, factors)]))
        ]
        self.sites = frozenset().union(*(self._tape.sources[node] for node, _, _ in groups))

    def __call__(self, sites: Mapping[str, Tensor]) -> Tensor:
        leaves = self._tape.at({name: sites[name] for name in sorted(self.sites)})
        nodes = {
            spread: self._tape.run(leaves, [node for node, own, _ in self._entries if own == spread], spread)
            for spread in (False, True)
        }
        atoms = [self._like.new_ones(1)]
        for (node, spread, reciprocal), entries in self._entries.items():
            values = nodes[spread][node].reshape(-1).to(self._like.dtype)
            values = values if len(values) == 1 else values[entries]
            atoms.append(1 / values if reciprocal else values)
        table = torch.cat(atoms)
        result = table[self._columns[0]]
        for column in self._columns[1:]:
            result = result * table[column]
        return result


class Form(NamedTuple):
    matrix: sparse.csr_array
    keys: np.ndarray
    """What each column stands for."""

    @classmethod
    def diagonal(cls, entries: np.ndarray, keys: np.ndarray) -> "Form":
        """One entry in each row."""
        distinct, columns = np.unique(keys, return_inverse=True)
        matrix = sparse.csr_array(
            (entries, columns, np.arange(len(keys) + 1)), (len(keys), len(distinct)), copy=True
        )
        matrix.eliminate_zeros()
        return cls(matrix, distinct.astype(np.int64))

    @property
    def coordinates(self) -> np.ndarray:
        return self.keys % SPAN

    def mapped(self, matrix: sparse.csr_array) -> "Form":
        return Form(matrix @ self.matrix, self.keys)

    def only(self, columns: np.ndarray) -> "Form":
        """The columns that a mask picks, without the empty ones."""
        kept = np.flatnonzero(columns & (np.bincount(self.matrix.indices, minlength=len(self.keys)) > 0))
        return self if len(kept) == len(self.keys) else Form(self.matrix[:, kept], self.keys[kept])

    @property
    def slope(self) -> "Form":
        return self.only(self.coordinates != ONE)

    @property
    def offset(self) -> "Form":
        return self.only(self.coordinates == ONE)

    def _over(self, keys: np.ndarray) -> sparse.csr_array:
        matrix, places = self.matrix, np.searchsorted(keys, self.keys)
        return sparse.csr_array(
            (matrix.data, places[matrix.indices], matrix.indptr), (matrix.shape[0], len(keys))
        )

    def plus(self, other: "Form") -> "Form":
        keys = np.union1d(self.keys, other.keys)
        return Form(self._over(keys) + other._over(keys), keys)

    def above(self, *others: "Form") -> "Form":
        keys = np.unique(np.concatenate([each.keys for each in (self, *others)]))
        return (
            Form(sparse.vstack([each._over(keys) for each in (self, *others)], "csr"), keys)
            if others
            else self
        )

    def scaled(self, by_row: np.ndarray, monomials: Monomials) -> "Form":
        """Each row times a monomial."""
        if not by_row.any():
            return self
        matrix, width = self.matrix, len(self.keys)
        if (by_row == by_row[0]).all():
            pairs, inverse = by_row[0] * width + np.arange(width), matrix.indices
        else:
            pairs = np.repeat(by_row, np.diff(matrix.indptr)) * width + matrix.indices
            pairs, inverse = np.unique(pairs, return_inverse=True)
        old = self.keys[pairs % max(width, 1)]
        keys = monomials.product(old // SPAN, pairs // max(width, 1)) * SPAN + old % SPAN
        keys, columns = np.unique(keys, return_inverse=True)
        shape = (matrix.shape[0], len(keys))
        return Form(sparse.csr_array((matrix.data, columns[inverse], matrix.indptr), shape, copy=True), keys)

    def substituted(self, coordinates: np.ndarray, rows: "Form", monomials: Monomials) -> "Form":
        """The form with each of some coordinates, which increase, replaced by its row of another form."""
        changed = np.isin(self.coordinates, coordinates)
        old = self.only(changed)
        if not len(old.keys):
            return self
        new = Form(rows.matrix[np.searchsorted(coordinates, old.coordinates)], rows.keys)
        return self.only(~changed).plus(new.scaled(old.keys // SPAN, monomials).mapped(old.matrix))

    def numeric(self, monomials: Monomials, size: int) -> sparse.csr_array:
        """The matrix at the tape's first point, with a column for each coordinate and a last one for the offset."""
        places = (np.arange(len(self.keys)), np.minimum(self.coordinates, size))
        return self.matrix @ sparse.csr_array(
            (monomials.values(self.keys // SPAN), places), (len(self.keys), size + 1)
        )
