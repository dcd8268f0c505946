"""Gaussian Markov random fields: normal distributions with a sparse precision, each as one event."""

import copy
import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from pyro_sshmc.distributions.elimination import FactorPattern, eliminate
from pyro_sshmc.distributions.sparse_algebra import sparse_cholesky, sparse_solve, take

MOST_MULTIPLICATIONS = 2e9
LOG_TWO_PI = math.log(2 * math.pi)


class _Factorisation(NamedTuple):
    pattern: FactorPattern
    lower: np.ndarray
    """The entries that lie in the factor's triangle."""
    places: np.ndarray
    """Where."""


def _graph(pairs: np.ndarray, size: int) -> Any:
    from scipy import sparse

    return sparse.csr_array((np.ones(pairs.shape[1]), tuple(pairs)), (size, size))


def _pairs(content: bytes) -> np.ndarray:
    return np.frombuffer(content, np.int64).reshape(2, -1).copy()


def _content(indices: Tensor) -> bytes:
    """A model makes its distributions anew in each run, so what a pattern needs is kept by its bytes."""
    return indices.detach().cpu().long().numpy().tobytes()


@lru_cache(maxsize=8)
def _factorisation(content: bytes, size: int) -> _Factorisation:
    pairs = _pairs(content)
    pattern = eliminate(_graph(pairs, size), MOST_MULTIPLICATIONS)
    if pattern is None:
        raise ValueError(
            f"The precision's factor would take over {MOST_MULTIPLICATIONS:.0e} multiplications. Make it sparser, or "
            "use MultivariateNormal."
        )
    rows, columns = pattern.rank[pairs]
    lower = np.flatnonzero(rows >= columns)
    return _Factorisation(pattern, lower, pattern.locate(rows[lower], columns[lower]))


def _matrix_entries(name: str, matrix: Any) -> tuple[Tensor, Tensor, int]:
    """The indices and the values of a square matrix, from torch or SciPy, and its size."""
    if hasattr(matrix, "tocoo"):
        coo = matrix.tocoo()
        indices, values = torch.from_numpy(np.stack([coo.row, coo.col])).long(), torch.from_numpy(coo.data)
    elif (matrix := torch.as_tensor(matrix)).layout == torch.strided:
        indices = matrix.detach().nonzero().T
        values = matrix[tuple(indices)]
    else:
        matrix = matrix.to_sparse_coo().coalesce()
        indices, values = matrix.indices(), matrix.values()
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be a square matrix, not one of shape {tuple(matrix.shape)}.")
    return indices, values, matrix.shape[0]


def _check_indices(name: str, indices: Tensor, size: int) -> None:
    if indices.dim() != 2 or len(indices) != 2 or indices.is_floating_point():
        raise ValueError(
            f"{name} must be integers of shape (2, entries), not of shape {tuple(indices.shape)}."
        )
    if indices.numel() and not 0 <= int(indices.min()) <= int(indices.max()) < size:
        raise ValueError(f"{name} must count from 0 to {size - 1}. If they count from 1, subtract 1.")


class SparseGaussian(TorchDistribution):
    """``loc + scale·x``, for a field x whose log density is a sparse quadratic form."""

    arg_constraints = {"loc": constraints.real_vector, "scale": constraints.positive}  # noqa: RUF012
    support = constraints.real_vector

    def __init__(self, loc: Any, scale: Any, size: int, like: Tensor, validate_args: bool | None) -> None:
        tensors = [
            each for each in (loc, scale, like) if isinstance(each, Tensor) and each.is_floating_point()
        ]
        dtype = max(
            (each.dtype for each in tensors),
            key=lambda each: each.itemsize,
            default=torch.get_default_dtype(),
        )
        device = next((each.device for each in (like, *tensors) if each.device.type != "cpu"), like.device)
        loc, scale = (torch.as_tensor(each, dtype=dtype, device=device) for each in (loc, scale))
        if loc.shape[-1:] not in ((), (1,), (size,)):
            raise ValueError(
                f"loc has {loc.shape[-1]} entries in its last dimension, and the field has {size}."
            )
        batch = torch.broadcast_tensors(loc[..., 0] if loc.dim() else loc, scale)[0].shape
        self.loc, self.scale = loc.expand(*batch, size), scale.expand(batch)
        super().__init__(batch, torch.Size([size]), validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "SparseGaussian":
        new = copy.copy(self)
        new.loc, new.scale = self.loc.expand(*batch_shape, -1), self.scale.expand(batch_shape)
        new._batch_shape = torch.Size(batch_shape)
        return new

    def _standard_log_prob(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _diagonal(self) -> Tensor:
        """Of the precision at scale one."""
        raise NotImplementedError

    def conditional_scale(self) -> Tensor:
        """The standard deviation of each entry, given all the others."""
        return self.scale[..., None] * self._diagonal().rsqrt()

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        standard = (value - self.loc) / self.scale[..., None]
        return self._standard_log_prob(standard) - self.event_shape[0] * self.scale.log()

    @property
    def mean(self) -> Tensor:
        return self.loc


def _factor(content: bytes, values: Tensor, size: int) -> tuple[Tensor, FactorPattern]:
    """The Cholesky factor, which is NaN unless the matrix is positive definite."""
    pattern, lower, places = _factorisation(content, size)
    zeros = values.new_zeros(pattern.entries)
    factor, sound = sparse_cholesky(
        zeros.index_add(0, torch.from_numpy(places).to(values.device), take(values, lower)), pattern
    )
    return factor + torch.where(sound, 0.0, math.nan), pattern


def _half_log_det(factor: Tensor, pattern: FactorPattern) -> Tensor:
    return take(factor, pattern.starts[:-1]).log().sum(-1)


def _standard_draws(factor: Tensor, pattern: FactorPattern, shape: torch.Size) -> Tensor:
    noise = torch.randn(shape, dtype=factor.dtype, device=factor.device)
    return take(sparse_solve(factor.expand(*shape[:-1], -1), noise, pattern, transposed=True), pattern.rank)


class SparsePrecisionNormal(SparseGaussian):
    """A normal distribution with the precision ``precision / scale²``. No dense matrix is formed.

    Args:
        loc: The mean: a number, or a tensor with the field along its last dimension.
        precision: A symmetric positive definite matrix, as a sparse or dense tensor or a SciPy matrix. One that
            depends on latent values is best a pair ``(indices, values)``, as ``torch.sparse_coo_tensor`` takes them:
            with both triangles, and with repeated entries added up. The size is then that of ``loc``.
        scale: A common factor of the standard deviations.
        validate_args: As for any torch distribution.
    """

    has_rsample = True

    def __init__(self, loc: Any, precision: Any, scale: Any = 1.0, validate_args: bool | None = None) -> None:
        if isinstance(precision, tuple):
            indices, values = map(torch.as_tensor, precision)
            wide = isinstance(loc, Tensor) and loc.dim() and loc.shape[-1] > 1
            size = loc.shape[-1] if wide else int(indices.max()) + 1
            _check_indices("The precision's indices", indices, size)
            if values.shape != indices.shape[1:]:
                raise ValueError(
                    f"The precision has {indices.shape[1]} indices, but values of shape {tuple(values.shape)}."
                )
        else:
            indices, values, size = _matrix_entries("precision", precision)
        super().__init__(loc, scale, size, values, validate_args)
        self._indices, self._values = indices.to(self.loc.device).long(), values.to(self.loc)
        self._content = _content(indices)
        if self._validate_args:
            self._check()

    def _check(self) -> None:
        size = self.event_shape[0]
        matrix = torch.sparse_coo_tensor(
            self._indices, self._values.detach(), (size, size), check_invariants=False
        )
        if ((matrix - matrix.t()).coalesce().values().abs() > 1e-6 * self._values.detach().abs().max()).any():
            raise ValueError("precision is not symmetric. Give both of its triangles.")
        if _factor(self._content, self._values.detach(), size)[0].isnan().any():
            raise ValueError("precision is not positive definite. For an intrinsic autoregression, use ICAR.")

    def _standard_log_prob(self, x: Tensor) -> Tensor:
        (rows, columns), size = self._indices, self.event_shape[0]
        squares = (x[..., rows] * (self._values * x[..., columns])).sum(-1)
        return _half_log_det(*_factor(self._content, self._values, size)) - 0.5 * (
            squares + size * LOG_TWO_PI
        )

    def _diagonal(self) -> Tensor:
        rows, columns = self._indices
        return self._values.new_zeros(self.event_shape).index_add(0, rows, self._values * (rows == columns))

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        factor = _factor(self._content, self._values, self.event_shape[0])
        return self.loc + self.scale[..., None] * _standard_draws(*factor, self._extended_shape(sample_shape))


class _Map(NamedTuple):
    edges: np.ndarray
    components: np.ndarray
    """Each node's."""
    pinned: bytes
    """The indices of the Laplacian, made proper by adding one to the diagonal at a node of each component."""
    values: np.ndarray
    half_log_det: float
    """Of the Laplacian's eigenvalues that are not zero."""


@lru_cache(maxsize=8)
def _read_map(content: bytes, size: int) -> _Map:
    from scipy.sparse import csgraph, linalg

    edges = np.unique(np.sort(_pairs(content), 0), axis=1)
    if (loops := edges[0][edges[0] == edges[1]]).size:
        raise ValueError(f"Node {loops[0]} is its own neighbour. Remove such edges, or clear the diagonal.")
    graph = _graph(np.hstack([edges, edges[::-1]]), size)
    components = csgraph.connected_components(graph, directed=False)[1].astype(np.int64)
    first, counts = np.unique(components, return_index=True, return_counts=True)[1:]
    pinned = (csgraph.laplacian(graph) + _graph(np.stack([first, first]), size)).tocoo()
    # By the matrix-tree theorem, the eigenvalues' product is each component's size times its pinned determinant.
    log_det = np.log(np.abs(linalg.splu(pinned.tocsc()).U.diagonal())).sum() + np.log(counts).sum()
    return _Map(
        edges,
        components,
        np.stack([pinned.row, pinned.col]).astype(np.int64).tobytes(),
        pinned.data,
        log_det / 2,
    )


class ICAR(SparseGaussian):
    """The intrinsic conditional autoregression (Besag 1974): neighbours differ by about ``scale``.

    Its log density is −Σ (xᵢ − xⱼ)² / (2·scale²) over the pairs of neighbours. That leaves the level of each connected
    component free, so by default each component's mean is held near zero, which makes the distribution proper. A node
    with no neighbour is N(0, scale²).

    Args:
        adjacency: A square matrix that is not zero where two nodes are neighbours, as a sparse or dense tensor or a
            SciPy matrix. With ``size``, it is the pairs of neighbours instead: integers of shape (2, pairs) that
            count from zero. A pair may be given once or both ways.
        scale: The standard deviation of a node with one neighbour, given that neighbour.
        size: The number of nodes, if ``adjacency`` is a list of pairs.
        mean_scale: The standard deviation of each component's mean, over ``scale``. ``None`` leaves the levels free:
            the distribution is then improper, and cannot be sampled.
        validate_args: As for any torch distribution.
    """

    def __init__(
        self,
        adjacency: Any,
        scale: Any = 1.0,
        *,
        size: int | None = None,
        mean_scale: float | None = 0.001,
        validate_args: bool | None = None,
    ) -> None:
        if size is None:
            indices, weights, size = _matrix_entries("Without size, adjacency", adjacency)
            if ((weights != 0) & (weights != 1)).any():
                raise ValueError(
                    "adjacency must hold zeros and ones. For weights, use SparsePrecisionNormal."
                )
            indices = indices[:, weights != 0]
        else:
            indices = (
                torch.stack([*adjacency])
                if isinstance(adjacency[0], Tensor)
                else torch.as_tensor(np.asarray(adjacency))
            )
            _check_indices("The pairs of neighbours", indices, size)
        if mean_scale is not None and not mean_scale > 0:
            raise ValueError(f"mean_scale must be positive or None, not {mean_scale!r}.")
        super().__init__(0.0, scale, size, indices, validate_args)
        self._map, self.has_rsample = _read_map(_content(indices), size), mean_scale is not None
        self._counts = np.bincount(self._map.components)
        self._mean_scales = np.where(self._counts == 1, 1.0, mean_scale or math.inf)

    def _means(self, x: Tensor) -> Tensor:
        if len(self._counts) == 1:
            return x.mean(-1, keepdim=True)
        components = torch.from_numpy(self._map.components).to(x.device)
        return x.new_zeros(*x.shape[:-1], len(self._counts)).index_add(-1, components, x) / x.new_tensor(
            self._counts
        )

    def _standard_log_prob(self, x: Tensor) -> Tensor:
        first, second = self._map.edges
        squares = ((take(x, first) - take(x, second)) ** 2).sum(-1)
        squares = squares + ((self._means(x) * x.new_tensor(1 / self._mean_scales)) ** 2).sum(-1)
        held = np.isfinite(self._mean_scales)
        widths = np.log(self._mean_scales[held] * np.sqrt(self._counts[held])).sum()
        return (
            float(self._map.half_log_det - widths - 0.5 * (x.shape[-1] - (~held).sum()) * LOG_TWO_PI)
            - 0.5 * squares
        )

    def log_prob(self, value: Tensor) -> Tensor:
        return super().log_prob(value) + int(np.isinf(self._mean_scales).sum()) * self.scale.log()

    def _diagonal(self) -> Tensor:
        return self.scale.new_tensor(
            np.bincount(self._map.edges.reshape(-1), minlength=self.event_shape[0]).clip(1)
        )

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        if not self.has_rsample:
            raise NotImplementedError(
                "With mean_scale=None, ICAR is improper and cannot be sampled. Give a mean_scale."
            )
        shape, values = self._extended_shape(sample_shape), self.scale.new_tensor(self._map.values)
        x = _standard_draws(*_factor(self._map.pinned, values, shape[-1]), shape)
        means = self._means(x)
        levels = torch.randn_like(means) * x.new_tensor(self._mean_scales)
        return self.scale[..., None] * (x + take(levels - means, self._map.components))
