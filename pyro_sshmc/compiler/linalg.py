"""Translations of small linear algebra into the routines of ``linalg.h``, as rules like those of ``structural``."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_sshmc.compiler.ir import View
from pyro_sshmc.compiler.structural import Context, cast, routine_name

LARGEST_NATIVE_MATRIX = 48
"""Past this size LAPACK is worth a call back into torch."""
LARGEST_TINY_MATRIX, FEWEST_TINY_MATRICES = 8, 16


def _are_many_and_tiny(shape: Sequence[int]) -> bool:
    return max(shape[-2:]) <= LARGEST_TINY_MATRIX and math.prod(shape[:-2]) >= FEWEST_TINY_MATRICES


def _across(
    ctx: Context, routine: str, inputs: Sequence[View], results: Sequence[Tensor]
) -> tuple[View, ...]:
    """Call a routine that wants the batch last, in its inputs and its first result."""
    batch = range(len(inputs[0].shape) - 2)
    first, *rest = ctx.builder.native(
        routine,
        [view.pick([-2, -1, *batch]) for view in inputs],
        [results[0].movedim((-2, -1), (0, 1)), *results[1:]],
    )
    first.buffer.across = True
    return first.pick([*(dim + 2 for dim in batch), 0, 1]), *rest


def _cholesky(
    ctx: Context, result: tuple[Tensor, Tensor], x: Tensor, upper: bool = False, check_errors: bool = False
) -> tuple[View, ...]:
    """A factor of NaN stands for a failure, so that the trajectory diverges and the run goes on."""
    view = ctx.storages.view(x)
    if x.shape[-1] <= LARGEST_NATIVE_MATRIX and not upper and not x.is_complex():
        sizes = math.prod(x.shape[:-2]), x.shape[-1]
        if _are_many_and_tiny(x.shape):
            return _across(ctx, routine_name("cholesky_across", x, *sizes), [view], result)
        return ctx.builder.native(routine_name("cholesky", x, *sizes), [view], result)

    def factorise(matrix: Tensor) -> tuple[Tensor, Tensor]:
        factor, info = torch.linalg.cholesky_ex(matrix, upper=upper)
        return (factor.masked_fill_(info[..., None, None] != 0, math.nan) if info.any() else factor), info

    return ctx.builder.callback(("cholesky", upper), factorise, [view], result)


def _solve_triangular(
    ctx: Context,
    result: Tensor,
    a: Tensor,
    b: Tensor,
    *,
    upper: bool,
    left: bool = True,
    unitriangular: bool = False,
) -> View | None:
    batch, size = tuple(result.shape[:-2]), a.shape[-1]
    swap = [*range(len(batch)), -1, -2]
    matrix = cast(ctx, a, result.dtype).expand((*batch, size, size))
    right = cast(ctx, b, result.dtype).expand(result.shape)
    if not left:
        matrix, right, upper, result = matrix.pick(swap), right.pick(swap), not upper, result.mT
    columns = result.shape[-1]
    if (size > LARGEST_NATIVE_MATRIX and columns > 1) or unitriangular or a.is_complex():
        return None
    transposed = 0 < matrix.strides[-2] < matrix.strides[-1]
    matrix = matrix.pick(swap) if transposed else matrix
    shared = not any(matrix.strides[:-2])
    form = (math.prod(batch), size, columns, upper, transposed)
    if _are_many_and_tiny(result.shape):
        (solution,) = _across(ctx, routine_name("solve_across", result, *form), [matrix, right], [result])
    else:
        routine = routine_name("solve_triangular", result, *form, shared)
        (solution,) = ctx.builder.native(
            routine, [matrix.pick([-2, -1]) if shared else matrix, right], [result]
        )
    return solution if left else solution.pick(swap)


def _lu_factor(
    ctx: Context, result: Any, x: Tensor, pivot: bool = True, check_errors: bool = False
) -> tuple[View, ...] | None:
    size = x.shape[-1]
    if size > LARGEST_NATIVE_MATRIX or size != x.shape[-2] or check_errors or not pivot:
        return None
    routine = routine_name("lu_factor", x, math.prod(x.shape[:-2]), size)
    return ctx.builder.native(routine, [ctx.storages.view(x)], result)


def _lu_solve(
    ctx: Context,
    result: Tensor,
    lu: Tensor,
    pivots: Tensor,
    b: Tensor,
    left: bool = True,
    adjoint: bool = False,
) -> View | None:
    batch, size = tuple(result.shape[:-2]), lu.shape[-1]
    if size > LARGEST_NATIVE_MATRIX:
        return None
    swap, right = [*range(len(batch)), -1, -2], ctx.storages.view(b).expand(result.shape)
    if not left:
        right, result, adjoint = right.pick(swap), result.mT, not adjoint
    factors = (
        ctx.storages.view(lu).expand((*batch, size, size)),
        ctx.storages.view(pivots).expand((*batch, size)),
    )
    routine = routine_name("lu_solve", result, math.prod(batch), size, result.shape[-1], adjoint)
    (solution,) = ctx.builder.native(routine, [*factors, right], [result])
    return solution if left else solution.pick(swap)


RULES: dict[str, Callable[..., Any]] = {
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_triangular": _solve_triangular,
    "linalg_lu_factor_ex": _lu_factor,
    "linalg_lu_solve": _lu_solve,
}
