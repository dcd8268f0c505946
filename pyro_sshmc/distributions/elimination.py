"""The order in which a sparse symmetric matrix is factorised, and the pattern of its factor."""

import heapq
from typing import Any

import numpy as np
import torch


class Pattern:
    """The places of a lower triangular matrix, stored by columns. Each column starts with its diagonal.

    Args:
        starts: Where each column starts among the entries, and their number.
        rows: Each entry's row, increasing within a column.
    """

    def __init__(self, starts: np.ndarray, rows: np.ndarray) -> None:
        self.size, self.entries = len(starts) - 1, len(rows)
        self.starts, self.rows = starts, rows
        self.columns = np.repeat(np.arange(self.size), np.diff(starts))
        self._keys = self.columns * self.size + rows
        self.tables = [as_table(starts), as_table(rows)]
        """What the operators read."""

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The numbers of some entries of the pattern."""
        return np.searchsorted(self._keys, columns.astype(np.int64) * self.size + rows)


class FactorPattern(Pattern):
    """The pattern of a Cholesky factor, with all its fill.

    A *supernode* is a run of columns that share their rows below the run.

    Attributes:
        order: For each column of the factor, the matrix's.
        rank: The inverse of that.
        multiplications: What a factorisation takes.
        updates: How many entries the supernodes change outside themselves.
    """

    def __init__(self, supernodes: list[tuple[list[int], list[int]]], multiplications: int) -> None:
        self.order = np.array([node for own, _ in supernodes for node in own])
        self.rank = rank = np.argsort(self.order)
        ranks, rows, heights, nodes, left, right = rank.tolist(), [], [], [0], [], []
        for own, others in supernodes:
            below = sorted(ranks[node] for node in others)
            front = [*range(nodes[-1], nodes[-1] + len(own)), *below]
            for first in range(len(own)):
                rows += front[first:]
                heights.append(len(front) - first)
            for first, column in enumerate(below):
                left += below[first:]
                right += [column] * (len(below) - first)
            nodes.append(nodes[-1] + len(own))
        super().__init__(np.cumsum([0, *heights]), np.array(rows))
        targets = self.locate(np.array(left, dtype=int), np.array(right, dtype=int))
        self.tables += [as_table(nodes), as_table(np.append(targets, 0))]
        self.multiplications, self.updates = multiplications, len(targets)


def as_table(integers: Any) -> torch.Tensor:
    """Integers that steer a routine stay on the CPU."""
    return torch.from_numpy(np.array(integers, dtype=np.int32))


def _dense_work(size: int) -> int:
    return size * (size + 1) * (size + 2) // 6


def eliminate(matrix: Any, most_multiplications: float) -> FactorPattern | None:
    """Order a SciPy matrix's columns by minimum degree, or give up as soon as the work would pass a limit.

    SciPy's own orderings come only with a numeric factorisation, which cannot be stopped before it fills the memory.
    """
    graph = (abs(matrix) + abs(matrix.T)).tocsr()
    indices, ends = graph.indices.tolist(), graph.indptr.tolist()
    neighbours = {node: set(indices[ends[node] : ends[node + 1]]) - {node} for node in range(graph.shape[0])}
    queue = [(len(others), node) for node, others in neighbours.items()]
    heapq.heapify(queue)
    supernodes, work = [], 0
    while queue:
        degree, node = heapq.heappop(queue)
        if node not in neighbours or degree != len(neighbours[node]):
            continue
        if work + _dense_work(degree) > most_multiplications:
            return None
        clique = neighbours.pop(node)
        for other in clique:
            neighbours[other] |= clique
            neighbours[other] -= {node, other}
        # Those that now see nothing beyond the clique go with it, at no further fill.
        twins = {other for other in clique if len(neighbours[other]) < degree}
        clique -= twins
        for twin in twins:
            del neighbours[twin]
        for other in clique:
            neighbours[other] -= twins
            heapq.heappush(queue, (len(neighbours[other]), other))
        supernodes.append(([node, *sorted(twins)], list(clique)))
        work += _dense_work(degree) - _dense_work(max(len(clique) - 1, 0))
    return FactorPattern(supernodes, work)
