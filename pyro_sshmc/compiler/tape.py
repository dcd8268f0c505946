"""The path without native code: a subroutine's ATen operations, run again on any device.

No handler of Pyro's, no distribution and no autograd graph is left in them.
"""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_sshmc.compiler import flow
from pyro_sshmc.compiler.detours import MOST_RECORDINGS, WORTH_RECORDING
from pyro_sshmc.compiler.escapes import watching
from pyro_sshmc.compiler.ir import CompilationError
from pyro_sshmc.compiler.levels import BY_LEVELS
from pyro_sshmc.compiler.script import Line, Slot, write_script
from pyro_sshmc.compiler.substitutes import PORTABLE
from pyro_sshmc.compiler.tracing import (
    FACTORIES,
    READS_A_VALUE,
    Observer,
    Operator,
    below_autograd,
    paused,
    written_by,
)
from pyro_sshmc.compiler.trees import map_leaves, tensors_of, with_tensors


def _memory(tensor: Tensor) -> Hashable:
    return tensor.untyped_storage() if tensor.layout == torch.strided else id(tensor)


class _Taper(Observer):
    """Knows a tensor by where it lies, so a chain of views becomes one, or none."""

    def __init__(self) -> None:
        super().__init__()
        self.lines: list[Line] = []
        self._slots: dict[Hashable, Slot] = {}
        self._roots: dict[Hashable, Slot] = {}
        self._dynamic: set[Hashable] = set()
        self._written: set[Hashable] = set()

    def is_dynamic(self, tensor: Tensor) -> bool:
        return _memory(tensor) in self._dynamic

    def is_written(self, slot: Slot) -> bool:
        return _memory(slot.example) in self._written

    def argument(self, tensor: Tensor) -> Slot:
        self._dynamic.add(_memory(tensor))
        return self.slot(tensor)

    def slot(self, tensor: Tensor) -> Slot:
        reading = _memory(tensor), tensor.dtype, tensor.is_conj(), tensor.is_neg()
        if tensor.layout != torch.strided:
            return self._slots.setdefault(reading, Slot(tensor))
        window = tuple(tensor.shape), tensor.stride(), tensor.storage_offset()
        if (reading, window) not in self._slots:
            slot = self._slots[reading, window] = Slot(tensor.detach())
            root = self._roots.setdefault(reading, slot)
            if root is not slot:
                self.lines.append(Line(torch.ops.aten.as_strided.default, (root, *window), {}, slot))
        return self._slots[reading, window]

    def handle(self, func: Any, operator: Operator, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        def slots(tree: Any) -> Any:
            return map_leaves(lambda leaf: self.slot(leaf) if isinstance(leaf, Tensor) else leaf, tree)

        name, tensors = operator.name, tensors_of((args, kwargs))
        dynamic = any(map(self.is_dynamic, tensors))
        if name in FACTORIES or name == "lift_fresh":
            result = func(*args, **kwargs)
            self.lines.append(Line(torch.ops.aten.clone.default, (Slot(result.clone()),), {}, slots(result)))
            return result
        if operator.is_view and not (name == "view" and isinstance(args[1], torch.dtype)):
            return func(*args, **kwargs)
        if dynamic and name in BY_LEVELS:
            result = self.within(BY_LEVELS[name], *args, **kwargs)
            if result is not NotImplemented:
                return result
        own_args, own_kwargs = slots((tuple(args), kwargs))
        result = func(*args, **kwargs)
        changed = written_by(func, args, kwargs) if operator.mutates else []
        self._written.update(map(_memory, changed))
        if dynamic:
            self._dynamic.update(map(_memory, [*changed, *tensors_of(result)]))
        if operator.returns_value:
            if dynamic and not isinstance(result, int):
                raise CompilationError(READS_A_VALUE)
            if dynamic:
                self.decisions += 1
                self.lines.append(Line(func, own_args, own_kwargs, None, acts=True, expected=result))
        elif changed or result is None:
            if changed or dynamic:
                self.lines.append(Line(func, own_args, own_kwargs, None, acts=True))
        else:
            by_places = name == "index" and all(each.dtype != torch.bool for each in tensors[1:])
            varies = dynamic and operator.shape_varies and not by_places
            # A latent index may be out of range, whether or not the result is used.
            acts = varies or any(each.dtype == torch.int64 and self.is_dynamic(each) for each in tensors[1:])
            self.lines.append(Line(func, own_args, own_kwargs, slots(result), acts, checks_shape=varies))
        return result


class _Tape(NamedTuple):
    script: Callable[..., list[Tensor] | None]
    example: Any


def record(function: Callable[..., Any], args: tuple[Any, ...]) -> _Tape:
    taper = _Taper()
    tensors = [each.detach().clone(memory_format=torch.contiguous_format) for each in tensors_of(args)]
    arguments = [taper.argument(each) for each in tensors]
    token = flow.tapes.set(None)
    try:
        with watching(taper, PORTABLE):
            result = function(*with_tensors(args, tensors))
    finally:
        flow.tapes.reset(token)
    with paused():
        results = [taper.slot(each) for each in tensors_of(result)]
        if any(map(taper.is_written, arguments)):
            raise CompilationError("it writes to its arguments")
        return _Tape(write_script(taper.lines, arguments, results, taper.is_written), result)


class Tapes:
    """Stands in for subroutines, as ``flow.tapes``. Where no tape fits a point, the subroutine itself runs."""

    def __init__(self) -> None:
        self._tapes: dict[Hashable, list[_Tape]] = {}
        self._misses = 0

    def call(self, key: Hashable, function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
        tensors = tensors_of(args)
        key = key, tuple((each.shape, each.dtype) for each in tensors)
        if key not in self._tapes:
            self._tapes[key] = [record(function, args)]
        tapes = self._tapes[key]
        with below_autograd():
            packed = [
                each.detach()
                if each.is_contiguous() and not each.storage_offset()
                else each.detach().clone(memory_format=torch.contiguous_format)
                for each in tensors
            ]
            for tape in tapes:
                try:
                    if (results := tape.script(*packed)) is not None:
                        return with_tensors(tape.example, results)
                except Exception:  # The model may catch this, or be meant to raise it.
                    break
        self._misses += 1
        if not self._misses % WORTH_RECORDING and self._misses <= MOST_RECORDINGS * WORTH_RECORDING:
            with suppress(Exception):  # The call below raises whatever the model itself does.
                tapes.append(record(function, args))
        return function(*args)
