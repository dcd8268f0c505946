"""The intermediate form: loops over strided views of flat buffers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import torch

Shape = tuple[int, ...]

C_TYPES = {
    torch.float64: "double",
    torch.float32: "float",
    torch.int64: "i64",
    torch.int32: "int",
    torch.int16: "short",
    torch.int8: "i8",
    torch.uint8: "u8",
    torch.bool: "bool",
    torch.complex128: "c128",
    torch.complex64: "c64",
}
MARGIN = 64
"""Bytes on either side of a temporary that a statement may load, if it then discards the value."""


class CompilationError(Exception):
    """The code cannot be compiled here, and must run eagerly."""


@dataclass(eq=False)
class Block:
    """Nodes that run in order: a function's body, or that of a loop or branch inside it."""

    parent: "Block | None" = None
    nodes: list["Node"] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.depth: int = self.parent.depth + 1 if self.parent else 0
        self.function: Block = self.parent.function if self.parent else self
        self.open = True


@dataclass(eq=False)
class Buffer:
    """Flat memory.

    A *variable* is a tensor of the caller's, and may change at any time. A *temporary* keeps its value for as
    long as its block runs. A *constant* is a tensor that tracing met, passed by address so that other data of
    the same shape share the code. A *literal* is one number, written into the code. An *index* has no
    memory: each entry is its own place. A *port* stands for another buffer in each turn of a rolled loop.
    """

    kind: Literal["variable", "temporary", "constant", "literal", "index", "port"]
    dtype: torch.dtype
    size: int
    block: Block | None = field(default=None, repr=False)
    value: Any = None
    """A variable's name, a constant's tensor, a literal's number, or a port's buffer and offset by turn."""
    version: int = 0
    across: bool = False
    """It holds many tiny matrices with their batch as the fastest dimension, and so do values made from it."""
    alias: "Buffer | None" = None
    """Ports with one alias may stand for the same memory."""


class View(NamedTuple):
    """Part of a buffer, seen as a tensor. Strides are zero along broadcast dimensions."""

    buffer: Buffer
    shape: Shape
    strides: Shape
    offset: int = 0

    @property
    def dtype(self) -> torch.dtype:
        return self.buffer.dtype

    def expand(self, shape: Sequence[int]) -> "View":
        if shape == self.shape and type(shape) is tuple:
            return self
        strides = (0,) * (len(shape) - len(self.shape)) + self.strides
        return View(self.buffer, tuple(shape), strides, self.offset)

    def pick(self, dims: Sequence[int | None]) -> "View":
        """Reorder and drop dimensions. ``None`` inserts one of size one."""
        shape = tuple(1 if dim is None else self.shape[dim] for dim in dims)
        strides = tuple(0 if dim is None else self.strides[dim] for dim in dims)
        return View(self.buffer, shape, strides, self.offset)

    def narrow(self, dim: int, start: int, length: int) -> "View":
        shape, strides = list(self.shape), list(self.strides)
        shape[dim], strides[dim] = length, strides[dim] if length > 1 else 0
        return View(self.buffer, tuple(shape), tuple(strides), self.offset + start * self.strides[dim])

    def holds(self, number: float) -> bool:
        return self.buffer.kind == "literal" and self.buffer.value == number


def dense_strides(shape: Sequence[int], order: Sequence[int] | None = None) -> Shape:
    """The strides of a packed tensor whose dimensions run, slowest first, in the given order."""
    strides, step = [0] * len(shape), 1
    for dim in reversed(range(len(shape)) if order is None else order):
        if shape[dim] != 1:
            strides[dim], step = step, step * shape[dim]
    return tuple(strides)


@dataclass(eq=False)
class Statement:
    """``out[i] = expression(inputs[i])`` for every index ``i`` of the views' common shape."""

    out: View
    expression: str
    """C++, with ``{0}``, ``{1}``, … for the inputs."""
    inputs: tuple[View, ...]
    combine: str | None = None
    """How a value joins what ``out`` holds, in a reduction or an accumulating scatter."""
    gather: bool = False
    """The last input is added to the first input's offset."""
    scatter: bool = False
    """The last input is added to the output's offset."""
    family: object = None
    """Statements of one family write to disjoint places."""


@dataclass(eq=False)
class Native:
    """A call of a routine of ``runtime.h`` on packed operands."""

    routine: str
    inputs: tuple[View, ...]
    outputs: tuple[View, ...]


@dataclass(eq=False)
class Callback:
    """An operation that torch runs, because it is large or has no translation; or a ``detours.Region``."""

    function: Any
    inputs: tuple[View, ...]
    outputs: tuple[View, ...]
    reports: bool = False
    """One more output is set if the operation fails, for a guard to read."""


@dataclass(eq=False)
class Rolled:
    """Code that repeats with other operands, as a loop. The body knows the memory outside it by ports alone."""

    body: Block
    turns: int
    ports: list[Buffer]
    carried: dict[Buffer, Buffer]
    """For a port that reads a few numbers of the turn before, the port that wrote them."""
    inputs: tuple[View, ...]
    outputs: tuple[View, ...]


@dataclass(eq=False)
class Control:
    keyword: Literal["while", "if", "call"]
    body: Block
    flag: View | None = None


Node = Statement | Native | Callback | Rolled | Control


def walk(block: Block) -> Iterator[Node]:
    """Every node that running the block can reach."""
    for node in block.nodes:
        yield node
        if isinstance(node, Control):
            yield from walk(node.body)


def reads(node: Node) -> tuple[View, ...]:
    if isinstance(node, Control):
        return () if node.flag is None else (node.flag,)
    return node.inputs


def writes(node: Node) -> tuple[View, ...]:
    if isinstance(node, Control):
        return ()
    return (node.out,) if isinstance(node, Statement) else node.outputs
