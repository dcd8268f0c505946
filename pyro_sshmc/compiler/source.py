"""Writes recorded functions as one C++ file, and decides where each buffer lives."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import torch

from pyro_sshmc.compiler.ir import (
    C_TYPES,
    MARGIN,
    Block,
    Buffer,
    Callback,
    Control,
    Native,
    Rolled,
    Statement,
    View,
    reads,
    writes,
)
from pyro_sshmc.compiler.loops import literal, write_loop
from pyro_sshmc.compiler.rolling import roll
from pyro_sshmc.compiler.schedule import Step, fuse, remove_dead_code

LARGEST_ON_STACK = 8
ALIGNMENT = 64
LONGEST_FUNCTION, PIECE = 2000, 200
"""In statements. A C++ compiler's time grows faster than a function does, so a longer one is cut into pieces."""


def _extent(buffer: Buffer) -> tuple[object, int]:
    """Type and bytes. C++ lets only values of one type share memory."""
    unit = ALIGNMENT if buffer.size > LARGEST_ON_STACK else max(8, buffer.dtype.itemsize)
    return buffer.dtype, -(-buffer.size * buffer.dtype.itemsize // unit) * unit


def _is_exact(statement: Statement | None) -> bool:
    """Whether it only chooses between given numbers, as ``torch.where(flag, 0.0, 1.0)`` does in single precision."""
    if statement is None or statement.combine or not re.fullmatch(r"[{}\d ?:]+", statement.expression):
        return False
    return all(view.buffer.kind == "literal" or view.dtype == torch.bool for view in statement.inputs)


def _pieces(steps: Sequence[Step]) -> Iterator[list[Step] | Control]:
    """Runs of steps with about ``PIECE`` statements, between the loops and branches."""
    piece: list[Step] = []
    count = 0
    for step in steps:
        parts: Sequence[Step] = (
            [step[k : k + PIECE] for k in range(0, len(step), PIECE)] if isinstance(step, list) else [step]
        )
        for part in parts:
            if piece and (count >= PIECE or isinstance(part, Control)):
                yield piece
                piece, count = [], 0
            if isinstance(part, Control):
                yield part
            else:
                piece.append(part)
                count += len(part) if isinstance(part, list) else 1
    if piece:
        yield piece


def _by_turn(name: str, numbers: Sequence[int], tables: list[str]) -> str:
    """An expression for the number of the present turn. Uneven ones go into a table."""
    step = numbers[1] - numbers[0]
    if all(number == numbers[0] + turn * step for turn, number in enumerate(numbers)):
        return f"({numbers[0]} + turn * {step})"
    kind = "int" if max(map(abs, numbers)) < 2**31 else "i64"
    tables.append(f"static const {kind} {name}[] = {{{','.join(map(str, numbers))}}};")
    return f"{name}[turn]"


class Source:
    """The code depends on shapes and on Python numbers, never on the contents of a tensor.

    Each function takes a table of addresses (the workspace's, then those of ``tensors``) and a callback.
    It returns 1, at once, if the callback does.
    """

    def __init__(self, functions: Mapping[str, Block]) -> None:
        remove_dead_code(functions.values())
        roll(functions.values())
        self.tensors: dict[Buffer, int] = {}
        """Variables and constants, with their places in the table."""
        self.offsets: dict[Buffer, int] = {}
        """Of temporaries in the workspace, in bytes."""
        self.workspace = MARGIN
        self.callbacks: list[Callback] = []
        self.statements = 0
        self._steps: dict[Block, list[Step]] = {}
        self._users: dict[Buffer, list[tuple[Block, Step]]] = defaultdict(list)
        self._writers: dict[Buffer, list[Statement | None]] = defaultdict(list)
        self._rolled: dict[Block, Rolled] = {}
        for block in functions.values():
            self._survey(block)
        self._names = {buffer: f"b{number}" for number, buffer in enumerate(self._users)}
        self._registers = {buffer for buffer in self._users if self._fits_a_register(buffer)}
        self.dtypes = {
            buffer.dtype
            for buffer, writers in self._writers.items()
            if buffer.kind in ("temporary", "port") and not all(map(_is_exact, writers))
        }
        """Those in which it rounds."""
        self._allocate()
        self.workspace += MARGIN
        self._entries = {block: f'extern "C" int {name}' for name, block in functions.items()}
        called = [block for block in self._steps if block.parent is None and block not in self._entries]
        self._subroutines = {block: f"f{number}" for number, block in enumerate(called)}
        self._declared: dict[Block, dict[Buffer, None]] = defaultdict(dict)
        for buffer, users in self._users.items():
            if buffer.kind not in ("literal", "index", "port") and buffer not in self._registers:
                for user, step in users:
                    if not isinstance(step, Rolled):
                        self._declared[user.function][buffer] = None
        self.text = "\n".join(
            line for block in [*self._subroutines, *self._entries] for line in self._function(block)
        )

    def _survey(self, block: Block) -> None:
        """Fuse a block and those inside it, callees first, and note who uses each buffer."""
        if block in self._steps:
            return
        steps = fuse(block)
        if len(block.nodes) > LONGEST_FUNCTION and block not in self._rolled:
            steps = [each if isinstance(each, Control) else self._outline(each) for each in _pieces(steps)]
        self._note(block, steps)

    def _outline(self, steps: list[Step]) -> Control:
        self._note(body := Block(), steps)
        return Control("call", body)

    def _note(self, block: Block, steps: list[Step]) -> None:
        for step in steps:
            for node in step if isinstance(step, list) else [step]:
                self.statements += 1
                for view in (*reads(node), *writes(node)):
                    self._users[view.buffer].append((block, step))
                for view in writes(node):
                    self._writers[view.buffer].append(node if isinstance(node, Statement) else None)
                if isinstance(node, Statement) and node.gather:
                    self._writers[node.inputs[0].buffer].append(None)  # It needs an address.
                if isinstance(node, Rolled):
                    self._rolled[node.body] = node
                if isinstance(node, Control | Rolled):
                    self._survey(node.body)
        self._steps[block] = steps

    def _fits_a_register(self, buffer: Buffer) -> bool:
        users, writers = self._users[buffer], self._writers[buffer]
        if buffer.kind != "temporary" or len(writers) != 1 or writers[0] is None or writers[0].combine:
            return False
        return all(step is users[0][1] for _, step in users)

    def _allocate(self) -> None:
        """Place temporaries in the workspace. Those of one block reuse memory, to stay in the processor's cache."""
        born: dict[int, list[Buffer]] = defaultdict(list)
        dead: dict[int, list[Buffer]] = defaultdict(list)
        for buffer in (
            each for loop in self._rolled.values() for port in loop.ports for each in port.value[0]
        ):
            if buffer.kind == "temporary" and buffer not in self.offsets:
                self.offsets[buffer] = self._reserve(buffer)
        for buffer, users in self._users.items():
            if buffer.kind != "temporary" or buffer in self._registers or buffer in self.offsets:
                continue
            private = all(
                user.function is users[0][0].function and not isinstance(step, Callback)
                for user, step in users
            )
            if private and buffer.size <= LARGEST_ON_STACK:
                continue
            if all(user is users[0][0] for user, _ in users):
                born[id(users[0][1])].append(buffer)
                dead[id(users[-1][1])].append(buffer)
            else:
                self.offsets[buffer] = self._reserve(buffer)
        for steps in self._steps.values():
            free: dict[object, list[int]] = defaultdict(list)
            for step in steps:
                for buffer in born[id(step)]:
                    spare = free[_extent(buffer)]
                    self.offsets[buffer] = spare.pop() if spare else self._reserve(buffer)
                for buffer in dead[id(step)]:
                    free[_extent(buffer)].append(self.offsets[buffer])

    def _reserve(self, buffer: Buffer) -> int:
        size = _extent(buffer)[1]
        offset = self.workspace + -self.workspace % (ALIGNMENT if buffer.size > LARGEST_ON_STACK else 8)
        self.workspace = offset + size
        return offset

    def _entry(self, buffer: Buffer) -> int:
        return self.tensors.setdefault(buffer, len(self.tensors) + 1)

    def _declaration(self, buffer: Buffer) -> str:
        kind, name = C_TYPES[buffer.dtype], self._names[buffer]
        if buffer.kind != "temporary":
            return f"{kind}* const {name} = ({kind}*)table[{self._entry(buffer)}];"
        if buffer not in self.offsets:
            return f"{kind} {name}[{max(buffer.size, 1)}];"
        return f"{kind}* const {name} = ({kind}*)(workspace + {self.offsets[buffer]});"

    def _port(self, port: Buffer, tables: list[str]) -> str:
        """Point a port at the memory of the present turn."""
        kind, name = C_TYPES[port.dtype], self._names[port]
        buffers, shifts = port.value
        if buffers[0].kind == "literal":
            numbers = ",".join(literal(each.value, port.dtype) for each in buffers)
            tables.append(f"static const {kind} {name}s[] = {{{numbers}}};")
            return f"const {kind}* const {name} = {name}s + turn;"
        distances = [shift * port.dtype.itemsize for shift in shifts]
        if buffers[0].kind == "temporary":
            base = "workspace"
            distances = [self.offsets[each] + far for each, far in zip(buffers, distances, strict=True)]
        else:
            base = f"(char*)table[{_by_turn(f'{name}t', [*map(self._entry, buffers)], tables)}]"
        return f"{kind}* const {name} = ({kind}*)({base} + {_by_turn(f'{name}s', distances, tables)});"

    def _turns(self, loop: Rolled, body: list[str]) -> list[str]:
        before: list[str] = []
        ports = [self._port(port, before) for port in loop.ports if port not in loop.carried]
        onward = []
        for port, source in loop.carried.items():
            kind, name, first = C_TYPES[port.dtype], self._names[port], port.value[0][0]
            entries = (f"(({kind}*)(workspace + {self.offsets[first]}))[{k}]" for k in range(first.size))
            before.append(f"{kind} {name}[] = {{{', '.join(entries)}}};")
            onward += [f"{name}[{k}] = {self._names[source]}[{k}];" for k in range(first.size)]
        return [
            *before,
            f"ROLLED for (i64 turn = 0; turn < {loop.turns}; ++turn) {{",
            *ports,
            *body,
            *onward,
            "}",
        ]

    def _function(self, block: Block) -> list[str]:
        head = self._entries.get(block) or f"static NEVER_INLINE int {self._subroutines[block]}"
        lines = [*map(self._declaration, self._declared[block]), *self._lines(block)]
        if loop := self._rolled.get(block):
            lines = self._turns(loop, lines)
        return [
            f"{head}(void* const* table, int (*callback)(int)) {{",
            # Told that the workspace is aligned, g++ 12 takes some addresses inside it to be so too, and crashes.
            "char* const workspace = (char*)table[0];",
            *lines,
            "return 0;",
            "}",
        ]

    def _pointer(self, view: View) -> str:
        return f"{self._names[view.buffer]} + {view.offset}"

    def _lines(self, block: Block) -> list[str]:
        lines = []
        for step in self._steps[block]:
            if isinstance(step, list):
                lines += write_loop(step, self._names.__getitem__, self._registers)
            elif isinstance(step, Native):
                lines.append(f"{step.routine}({', '.join(map(self._pointer, step.inputs + step.outputs))});")
            elif isinstance(step, Callback):
                lines.append(f"if (callback({len(self.callbacks)})) return 1;")
                self.callbacks.append(step)
            elif isinstance(step, Control) and step.flag is not None:
                buffer = step.flag.buffer
                fixed = buffer.kind == "literal"
                test = literal(buffer.value, buffer.dtype) if fixed else f"*({self._pointer(step.flag)})"
                lines += [f"{step.keyword} ({test}) {{", *self._lines(step.body), "}"]
            elif isinstance(step, Control | Rolled):
                lines.append(f"if ({self._subroutines[step.body]}(table, callback)) return 1;")
        return lines
