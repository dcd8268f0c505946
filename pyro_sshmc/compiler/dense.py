"""The derivative of a large Cholesky factorisation, by blocks."""

from typing import Any

import torch
from torch import Tensor

BLOCK = 128
"""Wide enough for BLAS to run at its full speed."""


def _small_adjoint(lower: Tensor, gradient: Tensor) -> Tensor:
    """The symmetric gradient by a matrix, from that by its factor."""
    half = (lower.mT @ gradient.tril()).tril()
    middle = torch.linalg.solve_triangular(lower.mT, (half + half.tril(-1).mT) / 2, upper=True)
    return torch.linalg.solve_triangular(lower, middle, upper=False, left=False)


def cholesky_adjoint(lower: Tensor, gradient: Tensor) -> Tensor:
    """The same for any size, by undoing the elimination one block column at a time.

    With D a diagonal block, C the rows below it, and S the gradient by the Schur complement that they leave, the
    gradient by the entries under D is (C̄/2 − S C) D⁻¹. That is 2n³/3 operations, where torch takes 4n³.
    """
    size = lower.shape[-1]
    if size <= BLOCK:
        return _small_adjoint(lower, gradient)
    result = lower.new_empty(lower.shape)
    for start in reversed(range(0, size, BLOCK)):
        own, rest = slice(start, start + BLOCK), slice(min(start + BLOCK, size), size)
        diagonal, below = lower[..., own, own], lower[..., rest, own]
        pulled = gradient[..., rest, own] / 2 - result[..., rest, rest] @ below
        side = torch.linalg.solve_triangular(diagonal, pulled, upper=False, left=False)
        result[..., rest, own], result[..., own, rest] = side, side.mT
        result[..., own, own] = _small_adjoint(diagonal, gradient[..., own, own] - 2 * side.mT @ below)
    return result


_LIBRARY = torch.library.Library("pyro_sshmc", "FRAGMENT")
_LIBRARY.define("cholesky_adjoint(Tensor lower, Tensor gradient) -> Tensor")
_LIBRARY.impl("cholesky_adjoint", cholesky_adjoint, "CompositeExplicitAutograd")


class _Cholesky(torch.autograd.Function):
    @staticmethod
    def forward(matrix: Tensor) -> Tensor:
        # LAPACK works by columns. This way the matrix is not transposed, and the factor comes out by rows.
        return torch.ops.aten.linalg_cholesky(matrix.mT, upper=True).mT

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(output)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return torch.ops.pyro_sshmc.cholesky_adjoint(*ctx.saved_tensors, gradient)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int], matrix: Tensor) -> tuple[Tensor, int]:
        return _Cholesky.apply(matrix.movedim(in_dims[0], 0)), 0


def large_cholesky(matrix: Tensor, **options: Any) -> Any:
    if (
        any(options.values())
        or matrix.dim() < 2
        or matrix.shape[-1] <= BLOCK
        or not matrix.is_floating_point()
    ):
        return NotImplemented
    return _Cholesky.apply(matrix)
