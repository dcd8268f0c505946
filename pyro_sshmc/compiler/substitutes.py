"""Functions of torch that are swapped, while code is recorded, for ones that record or differentiate better."""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from pyro_sshmc.compiler.decompositions import MOST_TERMS, SHORTEST_LINE
from pyro_sshmc.compiler.dense import large_cholesky


def _adjoint(x: Tensor, gradient: Tensor, reverse: bool) -> Tensor:
    total = gradient.clone()
    for step in reversed(range(x.shape[-1] - 1)):
        total[..., step] += x[..., step + 1] * total[..., step + 1]
    return total


# Its arguments are those of the native routine ``linear_recurrence``. It runs eagerly only while it is recorded.
_LIBRARY = torch.library.Library("pyro_sshmc", "FRAGMENT")
_LIBRARY.define("cumprod_adjoint(Tensor x, Tensor gradient, bool reverse) -> Tensor")
_LIBRARY.impl("cumprod_adjoint", _adjoint, "CompositeExplicitAutograd")


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor) -> Tensor:
        return torch.ops.aten.cumprod(x, -1)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0], output)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        x, output = ctx.saved_tensors
        before = torch.nn.functional.pad(output, (1, -1), value=1.0)
        return torch.ops.pyro_sshmc.cumprod_adjoint(x, gradient, True) * before

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int], x: Tensor) -> tuple[Tensor, int]:
        return _Product.apply(x.movedim(in_dims[0], 0)), 0


def _cumulative_product(x: Tensor, dim: int, **options: Any) -> Any:
    """Torch's backward pass turns quadratic under a recording."""
    if options or not x.is_floating_point() or not x.dim():
        return NotImplemented
    return _Product.apply(x.movedim(dim, -1)).movedim(-1, dim)


def _logsumexp(x: Tensor, dim: Any, keepdim: bool = False, **options: Any) -> Any:
    """Torch's gradient, exp(x − result), loses the result's rounding, and takes every exponential again."""
    dims = [dim] if isinstance(dim, int) else list(dim)
    if options or not dims or not x.is_floating_point() or not x.numel() or not x.dim():
        return NotImplemented
    size = x.shape[dims[0]]
    if len(dims) == 1 and size <= MOST_TERMS and x.numel() >= size * SHORTEST_LINE:
        # Written out, a short sum leaves loops that are long enough for vectors.
        terms = x.split(1, dims[0])
        top = reduce(torch.maximum, (term.detach() for term in terms))
    else:
        terms, top = (x,), x.detach().amax(dims, keepdim=True)
    top = torch.where(top.abs() == math.inf, 0.0, top)
    total = reduce(torch.add, ((term - top).exp().sum(dims, keepdim=True) for term in terms)).log() + top
    return total if keepdim else total.squeeze(tuple(dims))


def _determinant(x: Tensor, **options: Any) -> Any:
    """Under a recording torch differentiates it by a singular value decomposition."""
    if options or not x.is_floating_point():
        return NotImplemented
    sign, logarithm = torch.linalg.slogdet(x)
    return sign * logarithm.exp()


def _split(x: Tensor, places: Any = None, *rest: Any, **options: Any) -> Any:
    """Torch reads a tensor of places straight from its memory, where no guard sees it."""
    if not isinstance(places, Tensor) or places.dim() != 1:
        return NotImplemented
    return x.tensor_split([int(place) for place in places], *rest, **options)


def _by_position(function: Callable[..., Any]) -> Callable[..., Any]:
    """Leave to torch the calls that name their tensor, or use NumPy's names."""
    return lambda *args, **options: (
        function(*args, **options) if args and not options.keys() & {"axis", "keepdims"} else NotImplemented
    )


PORTABLE: dict[Any, Callable[..., Any]] = {
    **dict.fromkeys((torch.logsumexp, Tensor.logsumexp, torch.special.logsumexp), _by_position(_logsumexp)),
    **dict.fromkeys((torch.det, Tensor.det, torch.linalg.det), _by_position(_determinant)),
    **dict.fromkeys((torch.tensor_split, Tensor.tensor_split), _by_position(_split)),
    torch.linalg.cholesky: _by_position(large_cholesky),
}
"""Those that serve without native code too."""
SUBSTITUTES = PORTABLE | dict.fromkeys((torch.cumprod, Tensor.cumprod), _by_position(_cumulative_product))
