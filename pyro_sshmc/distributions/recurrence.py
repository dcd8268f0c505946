"""First-order recurrences along the last dimension, with their derivatives.

Coefficient ``t`` always belongs to the step between ``t − 1`` and ``t``, whichever way a recurrence runs, so that
a recurrence and its adjoint read the same tensors. Each is an operator of its own, so that compiled code can run it
as one O(T) loop. Eagerly it is a scan by doubling, in O(T log T) work and O(log T) tensor operations.
"""

from typing import Any

import torch
from torch import Tensor


def delayed(x: Tensor, lag: int = 1, fill: float = 0.0) -> Tensor:
    """``x[t − lag]``, with ``fill`` past either end. A negative lag looks ahead."""
    return torch.nn.functional.pad(x, (lag, -lag), value=fill)


def _linear(gain: Tensor, drive: Tensor, reverse: bool) -> Tensor:
    gain, drive, span = delayed(gain, -1) if reverse else gain, drive.clone(), 1
    while span < drive.shape[-1]:
        lag = -span if reverse else span
        drive, gain = drive + gain * delayed(drive, lag), gain * delayed(gain, lag)
        span *= 2
    return drive


def _information(own: Tensor, gain: Tensor, noise: Tensor) -> Tensor:
    # Each step is the map β → (aβ + b)/(cβ + 1), and such maps compose as 2 × 2 matrices do.
    gain, noise = delayed(gain, -1), delayed(noise, -1)
    a, b, c, span = own * noise + gain, own.clone(), noise, 1
    while span < own.shape[-1]:
        next_a, next_b, next_c = delayed(a, -span, 1.0), delayed(b, -span), delayed(c, -span)
        norm = c * next_b + 1
        a, b, c = (a * next_a + b * next_c) / norm, (a * next_b + b) / norm, (c * next_a + next_c) / norm
        span *= 2
    return b


_LIBRARY = torch.library.Library("pyro_sshmc", "FRAGMENT")
_LIBRARY.define("linear_recurrence(Tensor gain, Tensor drive, bool reverse) -> Tensor")
_LIBRARY.define("information_recurrence(Tensor own, Tensor gain, Tensor noise) -> Tensor")
_LIBRARY.impl("linear_recurrence", _linear, "CompositeExplicitAutograd")
_LIBRARY.impl("information_recurrence", _information, "CompositeExplicitAutograd")


class Batched(torch.autograd.Function):
    """A function whose tensors may share leading dimensions, which is all that ``vmap`` needs."""

    @classmethod
    def vmap(cls, info: Any, in_dims: tuple[int | None, ...], *args: Any) -> tuple[Tensor, int]:
        def batch_first(arg: Any, dim: int | None) -> Any:
            if not isinstance(arg, Tensor):
                return arg
            return arg.expand(info.batch_size, *arg.shape) if dim is None else arg.movedim(dim, 0)

        return cls.apply(*map(batch_first, args, in_dims)), 0


class _Linear(Batched):
    @staticmethod
    def forward(gain: Tensor, drive: Tensor, reverse: bool) -> Tensor:
        return torch.ops.pyro_sshmc.linear_recurrence(gain, drive, reverse)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0], output)
        ctx.reverse = inputs[2]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        gain, output = ctx.saved_tensors
        adjoint = linear_recurrence(gain, gradient, reverse=not ctx.reverse)
        return delayed(adjoint) * output if ctx.reverse else adjoint * delayed(output), adjoint, None


class _Information(Batched):
    @staticmethod
    def forward(own: Tensor, gain: Tensor, noise: Tensor) -> Tensor:
        return torch.ops.pyro_sshmc.information_recurrence(own, gain, noise)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[1:], output)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        gain, noise, output = ctx.saved_tensors
        damping = 1 / (1 + noise * output)
        adjoint = linear_recurrence(gain * damping**2, gradient)
        passed = output * damping
        by_gain = delayed(adjoint) * passed
        return adjoint, by_gain, -by_gain * gain * passed


def _aligned(*tensors: Tensor) -> list[Tensor]:
    dtype = tensors[0].dtype
    for tensor in tensors:
        dtype = torch.promote_types(dtype, tensor.dtype)
    return [tensor.to(dtype) for tensor in torch.broadcast_tensors(*tensors)]


def linear_recurrence(gain: Tensor, drive: Tensor, reverse: bool = False) -> Tensor:
    """``x[t] = gain[t]·x[t − 1] + drive[t]`` from zero. Its transpose, ``reverse``, has ``gain[t + 1]·x[t + 1]``."""
    return _Linear.apply(*_aligned(gain, drive), reverse)


def information_recurrence(own: Tensor, gain: Tensor, noise: Tensor) -> Tensor:
    """``β[t − 1] = own[t − 1] + gain[t]·β[t]/(1 + noise[t]·β[t])``: the backward information filter."""
    return _Information.apply(*_aligned(own, gain, noise))
