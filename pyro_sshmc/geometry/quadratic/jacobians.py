"""Whether a function of tensors is linear, and its sparse matrix, from a few of its values."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

FAR = 2.0**30
"""Probes this long pass every kink, and leave no trace of an offset's rounding."""
TOLERANCE = 1e-9
MOST_PROBED_ENTRIES = 5e7
Vectorial = Callable[[np.ndarray], np.ndarray]


def flat(tensor: Tensor) -> np.ndarray:
    return tensor.detach().to("cpu", torch.float64).numpy().reshape(-1)


def shaped(vector: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(np.array(vector, dtype=float)).reshape(like.shape).to(like)


def agree(first: np.ndarray, second: np.ndarray, size: np.ndarray | float = 0.0) -> bool:
    """Whether two vectors are finite, and equal but for the rounding of numbers of their own or another size."""
    limit = TOLERANCE * (np.abs(first) + size)
    return bool(np.isfinite(limit).all() and (np.abs(first - second) <= limit).all())


def scatter_of(size: int) -> np.ndarray:
    """Numbers between 1 and 2 in no pattern. They are the same every time, as the geometry must be."""
    return 1 + np.random.default_rng(size).random(size)


def is_affine(function: Vectorial, size: int) -> bool:
    first = FAR * (scatter_of(size) - 1.5)
    second = -first * (1 + scatter_of(size + 1)[1:])
    origin, one, other, both = map(function, (0 * first, first, second, first + second))
    return agree(both + origin, one + other, np.abs(one) + np.abs(other) + np.abs(origin))


def _colourings(shape: Sequence[int]) -> Iterator[np.ndarray]:
    """Ways to split the inputs so that an output may read only one of each colour, the cheapest first."""
    numbers = np.arange(int(np.prod(shape)))
    options = [numbers % period for period in (2, 3, 4) if period < len(numbers)]
    options += [along.reshape(-1) for along in np.indices(shape) if along.any()] + [numbers] * (
        len(shape) > 1
    )
    yield from sorted(options, key=np.max)


def _by_colours(function: Vectorial, colours: np.ndarray) -> sparse.csr_array | None:
    size, triples = len(colours), []
    for colour in range(colours.max() + 1):
        members = np.flatnonzero(colours == colour)

        def response(values: np.ndarray | float, members: np.ndarray = members) -> np.ndarray:
            probe = np.zeros(size)
            probe[members] = values
            return function(probe)

        entries = response(1.0)
        rows = np.flatnonzero(entries)
        read = np.zeros(len(rows), int)
        if len(members) > 1:
            read = np.rint(response(np.arange(len(members)))[rows] / entries[rows])
            read, values = np.nan_to_num(read).clip(0, len(members) - 1).astype(int), scatter_of(len(members))
            expected = np.zeros_like(entries)
            expected[rows] = entries[rows] * values[read]
            if not agree(response(values), expected):
                return None
        triples.append((entries[rows], rows, members[read]))
    data, rows, columns = map(np.concatenate, zip(*triples, strict=True))
    return sparse.csr_array((data, (rows, columns)), (len(entries), size))


def find_matrix(
    function: Vectorial, shape: Sequence[int], transpose: Vectorial | None = None
) -> sparse.csr_array | None:
    """The matrix of an affine function of a flattened tensor, or ``None`` if it would take too many probes.

    Most calls move entries or work entry by entry, so three probes find them. Sums are found from the transpose.
    """
    size = int(np.prod(shape))
    origin = function(np.zeros(size))

    def linear(x: np.ndarray) -> np.ndarray:
        return (function(FAR * x) - origin) / FAR

    if (matrix := _by_colours(linear, np.zeros(size, int))) is not None:
        return matrix
    if transpose and (matrix := _by_colours(transpose, np.zeros(len(origin), int))) is not None:
        return matrix.T.tocsr()
    for colours in _colourings(shape):
        affordable = colours.max() * (size + len(origin)) <= MOST_PROBED_ENTRIES
        if affordable and (matrix := _by_colours(linear, colours)) is not None:
            return matrix
    return None
