"""Builds the intermediate form, sharing repeated work and lifting it out of loops."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_sshmc.compiler.ir import (
    C_TYPES,
    Block,
    Buffer,
    Callback,
    CompilationError,
    Native,
    Shape,
    Statement,
    View,
    dense_strides,
)
from pyro_sshmc.compiler.places import place

MAX_VALUES = 400_000
"""A backstop: callers count a model's operations before they record it."""
SHORTEST_COLUMN, MOST_COLUMNS = 64, 7
IDENTITIES = {"add": 0, "multiply": 1, "maximum": -math.inf, "minimum": math.inf}


class Guards(NamedTuple):
    """The conditions under which the recording of a stretch of code holds."""

    flag: View
    """Zero, or the number of a reason that has come about, counted from one."""
    reasons: list[str]
    seen: set[Hashable]


class Builder:
    """Each value is computed once, in the outermost block that has all of its inputs."""

    def __init__(self) -> None:
        self.block = Block()
        self.guards: Guards | None = None
        self._values: dict[Hashable, Any] = {}
        self._literals: dict[Hashable, Buffer] = {}
        self._constants: dict[Hashable, list[Buffer]] = {}
        self._index = Buffer("index", torch.int64, 0)

    @contextmanager
    def enter(self, block: Block) -> Iterator[Block]:
        outer, self.block = self.block, block
        try:
            yield block
        finally:
            self.block, block.open = outer, False

    def literal(self, number: complex, dtype: torch.dtype, shape: Sequence[int] = ()) -> View:
        key = (repr(number), dtype)
        if key not in self._literals:
            self._literals[key] = Buffer("literal", dtype, 1, value=number)
        return View(self._literals[key], tuple(shape), (0,) * len(shape))

    def places(self, shape: Shape, dim: int) -> View:
        """Each entry's place along a dimension, as an input of ``map``."""
        return View(self._index, shape, tuple(int(each == dim and n > 1) for each, n in enumerate(shape)))

    def constant(self, flat: Tensor) -> Buffer:
        """A buffer for a vector. Equal vectors share one, so that two runs of a model share their work."""
        some = repr(flat[:: len(flat) // 4 + 1].tolist())
        peers = self._constants.setdefault((flat.dtype, len(flat), some), [])
        for peer in peers:
            if torch.equal(peer.value, flat):
                return peer
        peers.append(Buffer("constant", flat.dtype, len(flat), value=flat))
        return peers[-1]

    def temporary(self, shape: Sequence[int], dtype: torch.dtype, order: Sequence[int] | None = None) -> View:
        if dtype not in C_TYPES:
            raise CompilationError(f"it computes in {dtype}")
        buffer = Buffer("temporary", dtype, math.prod(shape), self.block)
        return View(buffer, tuple(shape), dense_strides(shape, order))

    def like(
        self, inputs: Sequence[View], shape: Shape, dtype: torch.dtype, order: Sequence[int] | None = None
    ) -> View:
        """A temporary for a value of the inputs, laid out across a batch if one of them is.

        So is a tall, thin table that no input gives a layout, such as each row's score under a few classes.
        """
        if len(shape) < 2:
            return self.temporary(shape, dtype, order)
        steps: Sequence[float] | None = None
        for view in inputs:
            if view.buffer.across and any(
                n > 1 and step == 1 for n, step in zip(shape, view.strides, strict=True)
            ):
                steps = [step or math.inf for step in view.strides]
                break
        long = shape.index(max(shape))
        thin = SHORTEST_COLUMN <= shape[long] < math.prod(shape) <= MOST_COLUMNS * shape[long]
        free = not any(view.strides[long] and sum(view.strides) > view.strides[long] for view in inputs)
        if steps is None and inputs and thin and free:
            steps = [dim != long for dim in range(len(shape))]
        if steps is None:
            return self.temporary(shape, dtype, order)
        out = self.temporary(shape, dtype, sorted(range(len(shape)), key=lambda dim: -steps[dim]))
        out.buffer.across = True
        return out

    def emit(self, out: View, expression: str, inputs: Sequence[View], **options: Any) -> None:
        if 0 not in out.shape:
            expanded = tuple(view.expand(out.shape) for view in inputs)
            self.block.nodes.append(Statement(out, expression, expanded, **options))
            out.buffer.version += 1

    def copy(self, out: View, value: View, **options: Any) -> None:
        self.emit(out, "{0}", [value], **options)

    def guard(self, failure: str, view: View, reason: str) -> None:
        """Note that the recording does not hold where an expression of any entry is true.

        Outside guarded code nothing is noted: a failed factor is NaN there, and an index is clamped.
        """
        guards, key = self.guards, (failure, view, view.buffer.version, self.block)
        if guards is None or key in guards.seen:
            return
        guards.seen.add(key)
        if (reason := reason + place()) not in guards.reasons:
            guards.reasons.append(reason)
        core = tuple(n if stride else min(n, 1) for n, stride in zip(view.shape, view.strides, strict=True))
        self.emit(
            guards.flag.expand(core),
            f"({failure}) ? {guards.reasons.index(reason) + 1} : 0",
            [view._replace(shape=core)],
            combine="maximum",
            family=guards.flag.buffer,
        )

    def define(self, key: Hashable, inputs: Sequence[View], make: Callable[[], Any]) -> Any:
        """Return what ``make`` builds from the inputs, building it only if it is not at hand."""
        versions: tuple[int, ...] = ()
        home = None
        for view in inputs:
            buffer = view.buffer
            if buffer.kind == "variable":
                versions += (buffer.version,)
            elif (owner := buffer.block) is not None:
                if not owner.open or owner.function is not self.block.function:
                    raise CompilationError("a value escapes from the loop or function that made it")
                if home is None or owner.depth > home.depth:
                    home = owner
        if versions or home is None:
            home = self.block
        key = (key, tuple(inputs), versions, home)
        if key not in self._values:
            if len(self._values) > MAX_VALUES:
                raise CompilationError(
                    f"it computes more than {MAX_VALUES:,} values; write its loops with pyro_sshmc.scan"
                )
            current, self.block = self.block, home
            self._values[key] = make()
            self.block = current
        return self._values[key]

    def map(
        self,
        expression: str,
        inputs: Sequence[View],
        shape: Shape,
        dtype: torch.dtype,
        order: Sequence[int] | None = None,
        gather: bool = False,
    ) -> View:
        """An elementwise value. Along a dimension where no input varies, it is computed once."""
        inputs = [view.expand(shape) for view in inputs]
        core = tuple(
            n if any(view.strides[dim] for view in inputs) else min(n, 1) for dim, n in enumerate(shape)
        )
        if core != shape:
            inputs = [view._replace(shape=core) for view in inputs]

        def make() -> View:
            out = self.like([] if gather else inputs, core, dtype, order)
            self.emit(out, expression, inputs, gather=gather)
            return out

        return self.define((expression, dtype, gather), inputs, make).expand(shape)

    def snapshot(self, view: View, dtype: torch.dtype | None = None) -> View:
        """The view's present value, safe from later writes."""
        dtype = dtype or view.dtype
        if view.buffer.kind != "variable" and view.dtype == dtype:
            return view
        return self.map("{0}", [view], view.shape, dtype)

    def reduce(self, combine: str, view: View, dims: Sequence[int]) -> View:
        """Reduce over some dimensions, which are left with size one."""
        shape = tuple(1 if dim in dims else n for dim, n in enumerate(view.shape))
        if combine == "add":
            repeats = math.prod(view.shape[dim] for dim in dims if not view.strides[dim])
            if repeats != 1:
                core = tuple(
                    1 if dim in dims and not view.strides[dim] else n for dim, n in enumerate(view.shape)
                )
                total = self.reduce(combine, view._replace(shape=core), dims)
                return self.map(f"{{0}} * {repeats}", [total], shape, view.dtype)
        if shape == view.shape:
            return self.snapshot(view)

        def make() -> View:
            out = self.like([view], shape, view.dtype)
            self.copy(out, self.literal(IDENTITIES[combine], view.dtype))
            self.copy(out._replace(shape=view.shape), view, combine=combine)
            return out

        return self.define((combine, shape), [view], make)

    def assemble(self, like: View, base: View | None, pieces: Sequence[tuple[View, View]]) -> View:
        """A new value laid out as ``like``: ``base``, overwritten by (window of ``like``, value) pieces."""

        def make() -> View:
            buffer = self.temporary((like.buffer.size,), like.dtype).buffer
            buffer.across = like.buffer.across
            if base is not None:
                self.copy(like._replace(buffer=buffer), base)
            for window, value in pieces:
                self.copy(window._replace(buffer=buffer), value, family=buffer)
            return like._replace(buffer=buffer)

        key = (like.dtype, like[1:], tuple(window[1:] for window, _ in pieces))
        return self.define(key, [*([base] if base else []), *(value for _, value in pieces)], make)

    def packed(self, view: View) -> View:
        """The value in row-major memory of its own."""
        if view.strides == dense_strides(view.shape) and view.buffer.kind != "literal":
            return view
        return self.assemble(self.temporary(view.shape, view.dtype), view, [])

    def native(self, routine: str, inputs: Sequence[View], results: Sequence[Tensor]) -> tuple[View, ...]:
        operands = tuple(self.packed(view) for view in inputs)

        def make() -> tuple[View, ...]:
            outputs = tuple(self.temporary(result.shape, result.dtype) for result in results)
            self.block.nodes.append(Native(routine, operands, outputs))
            return outputs

        return self.define(routine, operands, make)

    def callback(
        self,
        key: Hashable,
        function: Callable[..., Sequence[Tensor]],
        inputs: Sequence[View],
        results: Sequence[Tensor],
        failure: str | None = None,
    ) -> tuple[View, ...]:
        """``failure`` says what it means that the function raises, if a guard should then fail."""
        reports = failure is not None and self.guards is not None

        def make() -> tuple[View, ...]:
            outputs = tuple(self.temporary(each.shape, each.dtype, stride_order(each)) for each in results)
            if reports:
                outputs += (self.temporary((), torch.bool),)
                self.copy(outputs[-1], self.literal(False, torch.bool))
            self.block.nodes.append(Callback(function, tuple(inputs), outputs, reports))
            return outputs

        outputs = self.define((key, reports), inputs, make)
        if reports:
            self.guard("{0}", outputs[-1], str(failure))
        return outputs[: len(results)]


def stride_order(tensor: Tensor) -> list[int]:
    strides = tensor.stride()
    if len(strides) < 2:
        return [0] * len(strides)
    return sorted(range(len(strides)), key=lambda dim: -strides[dim])
