"""Control flow that runs as Python when eager, and becomes native loops and branches when compiled.

A loop's state is a nest of tensors and Python integers, which keep their shapes. Eagerly the integers stay on
the host, so counting costs a GPU no synchronisation; compiled, they are tensors. Only the memory given to
``compile_functions`` may be changed in place inside a loop or branch.
"""

from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar

import torch
from torch import Tensor

from pyro_sshmc.compiler.trees import leaves, tensors_of, with_leaves, with_tensors

State = TypeVar("State")
Function = TypeVar("Function", bound=Callable[..., Any])
Count = Any
"""An integer: Python's when eager, a tensor when compiled."""

recorder: ContextVar[Any] = ContextVar("recorder", default=None)
tapes: ContextVar[Any] = ContextVar("tapes", default=None)
"""While eager code runs: the recorded operations of its subroutines, to run in their place."""


def while_loop(condition: Callable[[State], Any], body: Callable[[State], State], state: State) -> State:
    if recorder.get():
        return recorder.get().while_loop(condition, body, state)
    while condition(state):
        state = body(state)
    return state


def repeat(count: Count, body: Callable[[Count, State], State], state: State) -> State:
    """``for index in range(count): state = body(index, state)``."""
    if isinstance(count, int) and count <= 1:
        return body(0, state) if count == 1 else state
    count = host(count)
    return while_loop(lambda pair: pair[0] < count, lambda pair: (pair[0] + 1, body(*pair)), (0, state))[1]


def host(count: Tensor | int) -> Count:
    """A count that a loop can use."""
    return count if recorder.get() else int(count)


def choose(condition: Any, first: Count, second: Count) -> Count:
    """One of two counts, or of two nests of tensors."""
    if isinstance(condition, Tensor):
        pairs = zip(leaves(first), leaves(second), strict=True)
        return with_leaves(first, [torch.where(condition, *pair) for pair in pairs])
    return first if condition else second


def when(condition: Any, body: Callable[[], Any]) -> None:
    if recorder.get() and isinstance(condition, Tensor):
        recorder.get().when(condition, body)
    elif condition:
        body()


def assign(targets: Any, values: Any) -> None:
    """Copy a nest of values into a nest of memory."""
    for target, value in zip(leaves(targets), leaves(values), strict=True):
        target.copy_(value)


def assign_where(mask: Tensor, targets: Any, values: Any) -> None:
    """``assign``, in the rows that the mask selects."""

    def blend() -> None:
        for target, value in zip(leaves(targets), leaves(values), strict=True):
            target.copy_(torch.where(mask.reshape(-1, *[1] * (target.dim() - 1)), value, target))

    if not recorder.get():
        blend()
    elif len(mask) == 1:
        when(mask[0], lambda: assign(targets, values))
    else:
        when(mask.any(), blend)


def row(table: Tensor, index: Count) -> Tensor:
    return table[index.reshape(1)][0] if isinstance(index, Tensor) else table[index].clone()


def set_row(table: Tensor, index: Count, value: Tensor) -> None:
    if isinstance(index, Tensor):
        table.index_put_((index.reshape(1),), value.to(table.dtype))
    else:
        table[index] = value


def guarded(method: Function) -> Function:
    """Let a method branch, validate, index and fail as it does eagerly.

    Compiled, it follows the recorded path behind guards, and a point at which one fails is evaluated again by
    the method itself. So it must take every changing tensor as an argument, return tensors, and change nothing.
    """

    @wraps(method)
    def call(*args: Any, **kwargs: Any) -> Any:
        if not recorder.get():
            return method(*args, **kwargs)

        def function(*tensors: Tensor) -> Any:
            own_args, own_kwargs = with_tensors((args, kwargs), tensors)
            return method(*own_args, **own_kwargs)

        return recorder.get().guarded(function, tensors_of((args, kwargs)))

    return call  # type: ignore[return-value]


def subroutine(method: Function) -> Function:
    """Compile a method once, however many places call it. It must take every changing tensor as an argument."""

    @wraps(method)
    def call(owner: object, *args: Any) -> Any:
        if caller := recorder.get() or tapes.get():
            return caller.call((method, id(owner)), lambda *inner: method(owner, *inner), args)
        return method(owner, *args)

    return call  # type: ignore[return-value]
