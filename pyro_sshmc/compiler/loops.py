"""Writes one fused group of statements as a C++ loop nest."""

import math
import re
from collections.abc import Callable, Collection
from typing import NamedTuple

import torch

from pyro_sshmc.compiler.builder import IDENTITIES
from pyro_sshmc.compiler.ir import C_TYPES, Buffer, Statement, View
from pyro_sshmc.compiler.schedule import loop_dims, may_collide

STREAMS = 4
"""An accumulating scatter works at this many places at once, or sorted indices would make each sum wait."""
SHORTEST_VECTOR = 8
"""Shorter loops call the C library's functions, which are faster on one number than those of ``elementary.h``."""
_COSTLY = re.compile(r"m::(exp|log|log1p|lgamma|digamma)\(")


def literal(number: complex, dtype: torch.dtype) -> str:
    kind = C_TYPES[dtype]
    if isinstance(number, complex):
        return f"{kind}{{{number.real!r}, {number.imag!r}}}"
    if dtype == torch.bool:
        return "true" if number and number != -math.inf else "false"
    if isinstance(number, int):
        return f"{kind}({int(number)}LL)"
    if math.isnan(number):
        return f'{kind}(__builtin_nan(""))'
    if math.isinf(number):
        extreme = "__builtin_inf()" if dtype.is_floating_point else f"{torch.iinfo(dtype).max}LL"
        return f"{kind}({'-' * (number < 0)}{extreme})"
    return f"{kind}({number!r})"


class _Place(NamedTuple):
    buffer: Buffer
    strides: tuple[int, ...]
    """Along each loop of the nest, outermost first."""
    offset: int

    @property
    def subscript(self) -> str:
        terms = [f"i{level} * {stride}" for level, stride in enumerate(self.strides) if stride]
        return " + ".join([*terms, str(self.offset)])

    @property
    def depth(self) -> int:
        """The number of loops that must be open to know the place."""
        return max((level + 1 for level, stride in enumerate(self.strides) if stride), default=0)


def _arrange(statements: list[Statement], registers: Collection[Buffer]) -> tuple[list[int], list[int]]:
    """The loops' sizes, outermost first, and the dimension whose strides each loop follows."""
    sizes = [statements[0].out.shape[dim] for dim in loop_dims(statements[0])]
    patterns = {
        (view.buffer, tuple(view.strides[dim] for dim in loop_dims(statement)))
        for statement in statements
        for view in (statement.out, *statement.inputs)
        if view.buffer not in registers
    }
    order = list(range(len(sizes)))
    if len(sizes) > 1 and not may_collide(statements[0]):
        jumps = [sum(strides[dim] > 1 for _, strides in patterns) for dim in order]
        # Vectors of such functions gain more than loads that jump lose.
        costly = max(sizes) >= 4 * SHORTEST_VECTOR and any(
            _COSTLY.search(each.expression) for each in statements
        )
        short = [size < SHORTEST_VECTOR for size in sizes]
        inner = min(reversed(order), key=lambda dim: (costly and short[dim], jumps[dim], short[dim]))
        order = [*(dim for dim in order if dim != inner), inner]
    loops: list[int] = []
    dims: list[int] = []
    for dim in order:
        if dims and all(strides[dims[-1]] == strides[dim] * sizes[dim] for _, strides in patterns):
            loops[-1], dims[-1] = loops[-1] * sizes[dim], dim
        else:
            loops.append(sizes[dim])
            dims.append(dim)
    return loops, dims


class _Nest:
    """Lines by the number of loops around them. What a loop does not change is loaded outside it."""

    def __init__(self, depth: int, name: Callable[[Buffer], str], registers: Collection[Buffer]) -> None:
        self.name, self.registers, self.depth = name, registers, depth
        self.head: list[list[str]] = [[] for _ in range(depth + 1)]
        self.tail: list[list[str]] = [[] for _ in range(depth + 1)]
        self.independent = [True] * depth
        self._hoisted: dict[_Place, str] = {}

    def address(self, place: _Place, extra: str | None = None) -> str:
        index = f"{place.subscript} + {extra}" if extra else place.subscript
        return f"({index})" if place.buffer.kind == "index" else f"{self.name(place.buffer)}[{index}]"

    def load(self, place: _Place) -> str:
        buffer = place.buffer
        if buffer.kind == "literal":
            return literal(buffer.value, buffer.dtype)
        if buffer in self.registers:
            return self.name(buffer)
        if place.depth == self.depth:
            if self.depth and buffer.dtype == torch.bool:
                # g++ 12 vectorises a choice by a comparison, but not one by a truth value in memory.
                return f"(((const u8*){self.name(buffer)})[{place.subscript}] != 0)"
            return self.address(place)
        if place not in self._hoisted:
            self._hoisted[place] = f"h{len(self._hoisted)}"
            self.head[place.depth].append(f"const auto {self._hoisted[place]} = {self.address(place)};")
        return self._hoisted[place]

    def add(self, statement: Statement, out: _Place, inputs: list[_Place]) -> None:
        gathers = statement.gather and inputs[0].buffer.kind != "literal"
        operands = [self.load(place) for place in inputs[gathers:]]
        if gathers:
            operands.insert(0, self.address(inputs[0], operands[-1]))
        dtype, body = out.buffer.dtype, self.head[-1]
        if "?" in statement.expression:  # No load may be conditional; see the flags in ``toolchain``.
            for number, operand in enumerate(operands):
                if "[" in operand:
                    operands[number] = f"v{len(body)}"
                    body.append(f"const auto {operands[number]} = {operand};")
        value = f"{C_TYPES[dtype]}({statement.expression.format(*operands)})"
        if out.buffer in self.registers:
            body.append(f"const auto {self.name(out.buffer)} = {value};")
            return
        target = self.address(out, operands[-1] if statement.scatter else None)
        if statement.combine is None:
            body.append(f"{target} = {value};")
            return
        join = f"m::{statement.combine}"
        level = self.depth if statement.scatter else out.depth
        for outer in range(level):
            self.independent[outer] &= out.strides[outer] != 0
        if level == self.depth:
            body.append(f"{target} = {join}({target}, {value});")
            return
        # Long sums of single-precision terms would lose the digits that an energy difference needs.
        wide = torch.float64 if dtype == torch.float32 else dtype
        total = f"a{len(body)}"
        self.head[level].append(f"auto {total} = {literal(IDENTITIES[statement.combine], wide)};")
        body.append(f"{total} = {join}({total}, {C_TYPES[wide]}({value}));")
        self.tail[level].append(f"{target} = {join}({target}, {C_TYPES[dtype]}({total}));")


def write_loop(
    statements: list[Statement], name: Callable[[Buffer], str], registers: Collection[Buffer]
) -> list[str]:
    sizes, dims = _arrange(statements, registers)
    nest = _Nest(len(sizes), name, registers)
    for statement in statements:
        own = [loop_dims(statement)[dim] for dim in dims]
        views: tuple[View, ...] = (statement.out, *statement.inputs)
        out, *inputs = (
            _Place(view.buffer, tuple(view.strides[dim] for dim in own), view.offset) for view in views
        )
        nest.add(statement, out, inputs)
    collides = may_collide(statements[0])
    lines = nest.head[-1]
    for level, size in reversed(list(enumerate(sizes))):
        index = f"i{level}"
        if collides and level == 0 and size >= 16 * STREAMS and all(each.combine for each in statements):
            part = size // STREAMS
            lines = [
                f"auto visit = [&](i64 {index}) ALWAYS_INLINE {{",
                *lines,
                "};",
                f"for (i64 k = 0; k < {part}; ++k) {{ {' '.join(f'visit(k + {n * part});' for n in range(STREAMS))} }}",
                f"for (i64 k = {part * STREAMS}; k < {size}; ++k) visit(k);",
            ]
        else:
            pragma = "INDEPENDENT " * (nest.independent[level] and not collides)
            lines = [f"{pragma}for (i64 {index} = 0; {index} < {size}; ++{index}) {{", *lines, "}"]
        lines = [*nest.head[level], *lines, *nest.tail[level]]
    vectors = bool(sizes) and sizes[-1] >= SHORTEST_VECTOR and not collides
    return ["{", *(["namespace m = in_loop;"] if vectors else []), *lines, "}"]
