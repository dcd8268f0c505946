"""Square roots S of an inverse mass, G⁻¹ = S Sᵀ, as operations on one site's tensor."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from pyro_sshmc.distributions.elimination import Pattern
from pyro_sshmc.distributions.recurrence import delayed, linear_recurrence
from pyro_sshmc.distributions.sparse_algebra import Permutation, sparse_product, sparse_solve, take


class Factor(ABC):
    @abstractmethod
    def apply(self, x: Tensor, transpose: bool = False) -> Tensor:
        """S x, or Sᵀ x."""

    @abstractmethod
    def solve(self, x: Tensor, transpose: bool = False) -> Tensor:
        """S⁻¹ x, or S⁻ᵀ x."""

    @abstractmethod
    def log_diagonal(self) -> Tensor:
        """Terms that, broadcast to the site's shape, add up to log|S|."""

    def log_det(self, like: Tensor) -> Tensor:
        return self.log_diagonal().expand(like.shape).sum()


class Scale(Factor):
    def __init__(self, scale: Tensor) -> None:
        self.scale = scale

    def apply(self, x: Tensor, transpose: bool = False) -> Tensor:
        return x * self.scale

    def solve(self, x: Tensor, transpose: bool = False) -> Tensor:
        return x / self.scale

    def log_diagonal(self) -> Tensor:
        return self.scale.log()


class Triangular(Factor):
    """A lower triangular matrix on the last dimension."""

    def __init__(self, lower: Tensor) -> None:
        self.lower = lower

    def apply(self, x: Tensor, transpose: bool = False) -> Tensor:
        return ((self.lower.mT if transpose else self.lower) @ x[..., None])[..., 0]

    def solve(self, x: Tensor, transpose: bool = False) -> Tensor:
        matrix = self.lower.mT if transpose else self.lower
        if matrix.dim() == 2 and x.dim() > 1:
            # As columns of one system, the groups need no copy of the matrix each.
            columns = x.reshape(-1, x.shape[-1]).mT
            return torch.linalg.solve_triangular(matrix, columns, upper=transpose).mT.reshape(x.shape)
        return torch.linalg.solve_triangular(matrix, x[..., None], upper=transpose)[..., 0]

    def log_diagonal(self) -> Tensor:
        return self.lower.diagonal(dim1=-2, dim2=-1).log()


class SparseTriangular(Factor):
    def __init__(self, lower: Tensor, pattern: Pattern) -> None:
        self.lower, self.pattern = lower, pattern

    def apply(self, x: Tensor, transpose: bool = False) -> Tensor:
        return sparse_product(self.lower, x, self.pattern, transpose)

    def solve(self, x: Tensor, transpose: bool = False) -> Tensor:
        return sparse_solve(self.lower, x, self.pattern, transpose)

    def log_diagonal(self) -> Tensor:
        return take(self.lower, self.pattern.starts[:-1]).abs().log()


class RankOne(Factor):
    """(I + weight·v vᵀ) to the power −½."""

    def __init__(self, vector: Tensor, weight: Tensor) -> None:
        self.vector, self.weight = vector, weight.clamp_min(0)
        self.root = (1 + self.weight * (vector * vector).sum()).sqrt()

    def _along(self, x: Tensor) -> Tensor:
        return self.weight / (1 + self.root) * (self.vector * x).sum()

    def apply(self, x: Tensor, transpose: bool = False) -> Tensor:
        return x - self._along(x) / self.root * self.vector

    def solve(self, x: Tensor, transpose: bool = False) -> Tensor:
        return x + self._along(x) * self.vector

    def log_diagonal(self) -> Tensor:
        return -self.root.log() / len(self.vector)


class Permuted(Factor):
    """A factor of a vector's entries taken in another order."""

    def __init__(self, factor: Factor, order: Permutation) -> None:
        self.factor, self.order = factor, order

    def apply(self, x: Tensor, transpose: bool = False) -> Tensor:
        return self.order.inverse(self.factor.apply(self.order(x), transpose))

    def solve(self, x: Tensor, transpose: bool = False) -> Tensor:
        return self.order.inverse(self.factor.solve(self.order(x), transpose))

    def log_diagonal(self) -> Tensor:
        return self.factor.log_diagonal()


class Recursion(Factor):
    """``y[t] = gain[t]·y[t − 1] + x[t]``."""

    def __init__(self, gain: Tensor) -> None:
        self.gain = gain

    def apply(self, x: Tensor, transpose: bool = False) -> Tensor:
        return linear_recurrence(self.gain, x, reverse=transpose)

    def solve(self, x: Tensor, transpose: bool = False) -> Tensor:
        return x - (delayed(self.gain * x, -1) if transpose else self.gain * delayed(x))

    def log_diagonal(self) -> Tensor:
        return self.gain.new_zeros(())


class Inverse(Factor):
    """Another factor's inverse, or the transpose of that."""

    def __init__(self, factor: Factor, transposed: bool = False) -> None:
        self.factor, self.transposed = factor, transposed

    def apply(self, x: Tensor, transpose: bool = False) -> Tensor:
        return self.factor.solve(x, transpose != self.transposed)

    def solve(self, x: Tensor, transpose: bool = False) -> Tensor:
        return self.factor.apply(x, transpose != self.transposed)

    def log_diagonal(self) -> Tensor:
        return -self.factor.log_diagonal()


class Product(Factor):
    def __init__(self, *factors: Factor) -> None:
        self.factors = factors

    def apply(self, x: Tensor, transpose: bool = False) -> Tensor:
        for factor in self.factors if transpose else reversed(self.factors):
            x = factor.apply(x, transpose)
        return x

    def solve(self, x: Tensor, transpose: bool = False) -> Tensor:
        for factor in reversed(self.factors) if transpose else self.factors:
            x = factor.solve(x, transpose)
        return x

    def log_diagonal(self) -> Tensor:
        first, *rest = (factor.log_diagonal() for factor in self.factors)
        return sum(rest, first)


class Flattened(Factor):
    """A factor of a site's entries in one row."""

    def __init__(self, factor: Factor, shape: torch.Size) -> None:
        self.factor, self.shape = factor, shape

    def apply(self, x: Tensor, transpose: bool = False) -> Tensor:
        return self.factor.apply(x.reshape(-1), transpose).reshape(self.shape)

    def solve(self, x: Tensor, transpose: bool = False) -> Tensor:
        return self.factor.solve(x.reshape(-1), transpose).reshape(self.shape)

    def log_diagonal(self) -> Tensor:
        return self.factor.log_diagonal().reshape(self.shape)
