"""Translations of sparse factorisations and solves into the routines of ``sparse.h``."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from pyro_sshmc.compiler.ir import View
from pyro_sshmc.compiler.structural import Context, routine_name


def _sparse(name: str, ctx: Context, result: Any, values: Tensor, *args: Any) -> tuple[View, ...]:
    """The first integer tensor holds where each column starts. Truth values are parameters of the routine."""
    tensors = [values, *(arg for arg in args if isinstance(arg, Tensor))]
    size = len(next(tensor for tensor in tensors if not tensor.is_floating_point())) - 1
    flags = [arg for arg in args if not isinstance(arg, Tensor)]
    routine = routine_name(name, values, math.prod(values.shape[:-1]), size, values.shape[-1], *flags)
    results = [result] if isinstance(result, Tensor) else result
    return ctx.builder.native(routine, [ctx.storages.view(tensor) for tensor in tensors], results)


RULES: dict[str, Callable[..., Any]] = {
    name: partial(_sparse, name) for name in ("sparse_cholesky", "sparse_cholesky_adjoint", "sparse_solve")
}
