"""A ``cumprod`` whose backward pass is linear. Torch's turns quadratic under a recording."""

from typing import Any

import torch
from torch import Tensor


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


def cumulative_product(x: Tensor, dim: int) -> Tensor:
    return _Product.apply(x.movedim(dim, -1)).movedim(-1, dim)
