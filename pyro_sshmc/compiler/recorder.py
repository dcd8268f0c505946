"""Records functions, with the loops, branches and calls of ``flow``, as blocks."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_sshmc.compiler import flow
from pyro_sshmc.compiler.builder import Guards
from pyro_sshmc.compiler.detours import Region
from pyro_sshmc.compiler.escapes import watching
from pyro_sshmc.compiler.ir import Block, Buffer, Callback, CompilationError, Control, View
from pyro_sshmc.compiler.substitutes import SUBSTITUTES
from pyro_sshmc.compiler.tracing import paused
from pyro_sshmc.compiler.translation import Tracer
from pyro_sshmc.compiler.trees import leaves, map_leaves, with_leaves


class _Subroutine(NamedTuple):
    body: Block
    parameters: list[View]
    results: list[View]
    example: Any


class Recorder:
    def __init__(self, hopeful: bool = True) -> None:
        self._tracer = Tracer(hopeful)
        self._builder, self._storages = self._tracer.builder, self._tracer.storages
        self._subroutines: dict[Hashable, _Subroutine] = {}

    def record(self, functions: Mapping[str, Callable[[Any], Any]], memory: Any) -> dict[str, Block]:
        """Run each function once, on a copy of the memory."""
        blocks = {}
        buffers = [
            Buffer("variable", leaf.dtype, leaf.numel(), value=k) for k, leaf in enumerate(leaves(memory))
        ]
        token = flow.recorder.set(self)
        try:
            for name, function in functions.items():
                scratch = map_leaves(torch.clone, memory)
                for tensor, buffer in zip(leaves(scratch), buffers, strict=True):
                    self._storages.declare(tensor, buffer)
                with self._builder.enter(Block()) as blocks[name], watching(self._tracer, SUBSTITUTES):
                    function(scratch)
        finally:
            flow.recorder.reset(token)
        return blocks

    def _views(self, tree: Any) -> list[View]:
        with paused():
            return [
                self._storages.view(leaf)
                if isinstance(leaf, Tensor)
                else self._builder.literal(leaf, torch.int64)
                for leaf in leaves(tree)
            ]

    def _slots(self, views: list[View]) -> list[View]:
        """New memory of the current block, holding the views' values."""
        slots = [self._builder.temporary(view.shape, view.dtype) for view in views]
        for slot, view in zip(slots, views, strict=True):
            self._builder.copy(slot, view)
        return slots

    def _stand_ins(self, example: Any, slots: list[View], block: Block) -> Any:
        """Tensors like the example's, which stand for the slots inside a block."""
        tensors = []
        with paused():
            for leaf, slot in zip(leaves(example), slots, strict=True):
                tensor = (
                    torch.as_tensor(leaf, device="cpu").detach().clone(memory_format=torch.contiguous_format)
                )
                slot.buffer.block = block
                self._storages.declare(tensor, slot.buffer)
                tensors.append(tensor)
        return with_leaves(example, tensors)

    def _append(self, control: Control) -> None:
        self._builder.block.nodes.append(control)

    def while_loop(self, condition: Callable[[Any], Any], body: Callable[[Any], Any], state: Any) -> Any:
        outer = self._builder.block
        slots = self._slots(self._views(state))
        start = self._stand_ins(state, slots, outer)
        (flag,) = self._slots(self._views(condition(start)))
        # Work on the starting state must not be taken for work on the state of a later turn.
        carried = self._slots(slots)
        with self._builder.enter(Block(outer)) as block:
            result = body(self._stand_ins(start, carried, block))
            views = self._views((result, condition(result)))
            moves = [pair for pair in zip([*carried, flag], views, strict=True) if pair[0] != pair[1]]
            held = {slot.buffer for slot in carried}
            moves = [(slot, self._slots([view])[0] if view.buffer in held else view) for slot, view in moves]
            for slot, view in moves:
                self._builder.copy(slot, view)
        self._append(Control("while", block, flag))
        return self._stand_ins(start, carried, outer)

    def when(self, condition: Tensor, body: Callable[[], Any]) -> None:
        (flag,) = self._views(condition)
        with self._builder.enter(Block(self._builder.block)) as block:
            body()
        self._append(Control("if", block, flag))

    def varies(self, tensor: Tensor) -> bool:
        """Whether a tensor changes from one turn of the innermost loop to the next."""
        with paused():
            dynamic = self._tracer.is_dynamic(tensor)
        return dynamic and self._views(tensor)[0].buffer.block is self._builder.block

    def scan(
        self, step: Callable[..., Any], carry: list[Tensor], xs: list[Tensor], turns: int, reverse: bool
    ) -> tuple[list[Tensor], list[Tensor]]:
        """``carry, ys[t] = step(carry, xs[t])`` on lists of tensors, with no gradient."""
        builder, outer = self._builder, self._builder.block
        tables = self._views(xs)
        stacked: list[tuple[Tensor, View]] = []

        def row(table: View, time: View) -> tuple[View, View]:
            offset = builder.map(f"{{0}} * {table.strides[0]}", [time], (), torch.int64)
            return table.pick(range(1, len(table.shape))), offset

        def body(state: tuple[Tensor, list[Tensor]]) -> tuple[Tensor, list[Tensor]]:
            (time,) = self._views(turns - 1 - state[0] if reverse else state[0])
            rows = []
            for x, table in zip(xs, tables, strict=True):
                with paused():
                    rows.append(x.detach()[0].clone(memory_format=torch.contiguous_format))
                    view = builder.map("{0}", row(table, time), table.shape[1:], table.dtype, gather=True)
                    self._storages.bind(rows[-1], view)
            onward, ys = step(state[1], rows)
            for y, view in zip(ys, self._views(ys), strict=True):
                table = builder.temporary((turns, *view.shape), view.dtype)
                first, offset = row(table, time)
                builder.emit(first, "{0}", [view, offset], scatter=True)
                with paused():
                    stacked.append((y.detach().expand(table.shape), table))
            return state[0] + 1, onward

        carry = self.while_loop(lambda state: state[0] < turns, body, (0, carry))[1]
        return carry, self._stand_ins([y for y, _ in stacked], [table for _, table in stacked], outer)

    def scan_if_uniform(
        self, step: Callable[..., Any], carry: list[Tensor], xs: list[Tensor], turns: int
    ) -> tuple[list[Tensor], list[Tensor]] | None:
        """``scan``; or ``None``, if the step reads a value in Python, and so may differ from turn to turn."""
        tracer = self._tracer
        refusal, decisions = tracer.refusal, tracer.decisions

        def checked(*args: Any) -> Any:
            result = step(*args)
            if tracer.decisions != decisions:
                raise CompilationError("its step takes a decision")
            return result

        try:
            return self.scan(checked, carry, xs, turns, reverse=False)
        except CompilationError:  # The unfinished loop has joined no block.
            tracer.refusal = refusal
            return None

    def refuse(self, reason: str) -> CompilationError:
        return self._tracer.refuse(reason)

    def _under_guards(self, function: Callable[..., Any], tensors: Sequence[Tensor]) -> tuple[Any, Guards]:
        builder = self._builder
        builder.guards = guards = Guards(builder.temporary((), torch.int32), [], set())
        builder.copy(guards.flag, builder.literal(0, torch.int32))
        try:
            return function(*tensors), guards
        finally:
            builder.guards = None

    def attempt(self, function: Callable[..., Any], tensors: Sequence[Tensor]) -> tuple[Any, Tensor]:
        """The function's result, and an integer that is zero if that can be trusted."""
        result, guards = self._under_guards(function, tensors)
        with paused():
            example = torch.zeros((), dtype=torch.int32, device="cpu")
        return result, self._stand_ins(example, self._slots([guards.flag]), self._builder.block)

    def guarded(self, function: Callable[..., Any], tensors: Sequence[Tensor]) -> Any:
        builder = self._builder
        if builder.guards:
            return function(*tensors)
        result, guards = self._under_guards(function, tensors)
        if not guards.reasons:
            return result
        slots = self._slots(self._views(result))
        calls = builder.temporary(
            (), torch.int64
        )  # It starts at zero with the workspace, and is never reset.
        builder.copy(calls, builder.literal(1, torch.int64), combine="add")
        inputs = (guards.flag, calls, *self._views(list(tensors)))
        with builder.enter(Block(builder.block)) as block:
            block.nodes.append(Callback(Region(function, guards.reasons), inputs, tuple(slots)))
        self._append(Control("if", block, guards.flag))
        return self._stand_ins(result, slots, builder.block)

    def call(self, key: Hashable, function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
        """Variables are passed by reference, and other arguments are copied."""
        given = list(zip(leaves(args), self._views(args), strict=True))
        shared = [view if view.buffer.kind == "variable" else None for _, view in given]
        copied = [pair for pair, view in zip(given, shared, strict=True) if view is None]
        guard = self._builder.guards and self._builder.guards.flag
        key = (key, guard, tuple(shared), tuple((view.shape, view.dtype) for _, view in copied))
        if key not in self._subroutines:
            with self._builder.enter(Block()) as body:
                parameters = [self._builder.temporary(view.shape, view.dtype) for _, view in copied]
                supply = iter(self._stand_ins([leaf for leaf, _ in copied], parameters, body))
                inner = [
                    leaf if view else next(supply) for (leaf, _), view in zip(given, shared, strict=True)
                ]
                example = function(*with_leaves(args, inner))
                self._subroutines[key] = _Subroutine(body, parameters, self._views(example), example)
        subroutine = self._subroutines[key]
        for parameter, (_, view) in zip(subroutine.parameters, copied, strict=True):
            self._builder.copy(parameter, view)
        self._append(Control("call", subroutine.body))
        return self._stand_ins(subroutine.example, self._slots(subroutine.results), self._builder.block)
