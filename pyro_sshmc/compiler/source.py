"""Writes recorded functions as one C++ file, and decides where each buffer lives."""

from collections import defaultdict
from collections.abc import Mapping

from pyro_sshmc.compiler.ir import (
    C_TYPES,
    MARGIN,
    Block,
    Buffer,
    Callback,
    Control,
    Native,
    Statement,
    View,
    reads,
    writes,
)
from pyro_sshmc.compiler.loops import literal, write_loop
from pyro_sshmc.compiler.schedule import Step, fuse, remove_dead_code

LARGEST_ON_STACK = 8
ALIGNMENT = 64


def _extent(buffer: Buffer) -> tuple[object, int]:
    """Type and bytes. C++ lets only values of one type share memory."""
    return buffer.dtype, -(-buffer.size * buffer.dtype.itemsize // ALIGNMENT) * ALIGNMENT


class Source:
    """The code depends on shapes and on Python numbers, never on the contents of a tensor.

    Each function takes a table of addresses (the workspace's, then those of ``tensors``) and a callback.
    """

    def __init__(self, functions: Mapping[str, Block]) -> None:
        remove_dead_code(functions.values())
        self.tensors: list[Buffer] = []
        """Variables and constants, in the order of the table."""
        self.offsets: dict[Buffer, int] = {}
        """Of temporaries in the workspace, in bytes."""
        self.workspace = MARGIN
        self.callbacks: list[Callback] = []
        self.statements = 0
        self._steps: dict[Block, list[Step]] = {}
        self._users: dict[Buffer, list[tuple[Block, Step]]] = defaultdict(list)
        self._writers: dict[Buffer, list[Statement | None]] = defaultdict(list)
        for block in functions.values():
            self._survey(block)
        self._names = {buffer: f"b{number}" for number, buffer in enumerate(self._users)}
        self._registers = {buffer for buffer in self._users if self._fits_a_register(buffer)}
        self.dtypes = {buffer.dtype for buffer in self._users if buffer.kind == "temporary"}
        self._allocate()
        self.workspace += MARGIN
        self._entries = {block: f'extern "C" void {name}' for name, block in functions.items()}
        self._subroutines = [
            block for block in self._steps if block.parent is None and block not in self._entries
        ]
        self.text = "\n".join(
            line for block in [*self._subroutines, *self._entries] for line in self._function(block)
        )

    def _survey(self, block: Block) -> None:
        """Fuse a block and those inside it, callees first, and note who uses each buffer."""
        if block in self._steps:
            return
        steps = fuse(block)
        for step in steps:
            for node in step if isinstance(step, list) else [step]:
                self.statements += 1
                for view in (*reads(node), *writes(node)):
                    self._users[view.buffer].append((block, step))
                for view in writes(node):
                    self._writers[view.buffer].append(node if isinstance(node, Statement) else None)
                if isinstance(node, Statement) and node.gather:
                    self._writers[node.inputs[0].buffer].append(None)  # It needs an address.
                if isinstance(node, Control):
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
        for buffer, users in self._users.items():
            if buffer.kind != "temporary" or buffer in self._registers:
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
        offset, self.workspace = self.workspace, self.workspace + _extent(buffer)[1]
        return offset

    def _declaration(self, buffer: Buffer) -> str:
        kind, name = C_TYPES[buffer.dtype], self._names[buffer]
        if buffer.kind != "temporary":
            if buffer not in self.tensors:
                self.tensors.append(buffer)
            return f"{kind}* const {name} = ({kind}*)table[{self.tensors.index(buffer) + 1}];"
        if buffer not in self.offsets:
            return f"{kind} {name}[{max(buffer.size, 1)}];"
        return f"{kind}* const {name} = ({kind}*)(workspace + {self.offsets[buffer]});"

    def _function(self, block: Block) -> list[str]:
        head = self._entries.get(block) or f"static NEVER_INLINE void f{self._subroutines.index(block)}"
        used = [
            buffer
            for buffer, users in self._users.items()
            if buffer.kind not in ("literal", "index") and buffer not in self._registers
            if any(user.function is block for user, _ in users)
        ]
        return [
            f"{head}(void* const* table, void (*callback)(int)) {{",
            # Told that the workspace is aligned, g++ 12 takes some addresses inside it to be so too, and crashes.
            "char* const workspace = (char*)table[0];",
            *map(self._declaration, used),
            *self._lines(block),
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
                lines.append(f"callback({len(self.callbacks)});")
                self.callbacks.append(step)
            elif isinstance(step, Control) and step.flag is not None:
                buffer = step.flag.buffer
                fixed = buffer.kind == "literal"
                test = literal(buffer.value, buffer.dtype) if fixed else f"*({self._pointer(step.flag)})"
                lines += [f"{step.keyword} ({test}) {{", *self._lines(step.body), "}"]
            elif isinstance(step, Control):
                lines.append(f"f{self._subroutines.index(step.body)}(table, callback);")
        return lines
