"""Removes dead code, and fuses the statements of a block into as few loops as their dependencies allow."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import NamedTuple

from pyro_sshmc.compiler.ir import Block, Buffer, Control, Node, Statement, View, reads, walk, writes

Step = list[Statement] | Node
"""Statements that share one loop nest, or a node of another kind."""


def remove_dead_code(functions: Iterable[Block]) -> None:
    """Keep only the nodes on which a variable depends."""
    writers: dict[Buffer, list[Node]] = defaultdict(list)
    holders: dict[Node, list[Control]] = defaultdict(list)
    blocks = set(functions)
    for node in {node for function in blocks for node in walk(function)}:
        for view in writes(node):
            writers[view.buffer].append(node)
        if isinstance(node, Control):
            blocks.add(node.body)
            for inner in node.body.nodes:
                holders[inner].append(node)
    pending = [node for buffer, nodes in writers.items() if buffer.kind == "variable" for node in nodes]
    live: set[Node] = set()
    while pending:
        node = pending.pop()
        if node not in live:
            live.add(node)
            pending.extend(holders[node])
            for view in reads(node):
                pending.extend(writers.pop(view.buffer, ()))
    for block in blocks:
        block.nodes = [node for node in block.nodes if node in live]


def loop_dims(statement: Statement) -> list[int]:
    return [dim for dim, size in enumerate(statement.out.shape) if size != 1]


def may_collide(statement: Statement) -> bool:
    """Whether two turns of the loop may write to one place, which rules out vector instructions."""
    return statement.scatter and any(statement.inputs[-1].strides)


class _Access(NamedTuple):
    node: int
    pattern: Hashable
    """Equal for two accesses that touch the same entry in the same turn of a shared loop; else ``None``."""
    family: object = None


def _loop_kind(node: Node) -> Hashable:
    if not isinstance(node, Statement):
        return node
    return tuple(node.out.shape[dim] for dim in loop_dims(node)), may_collide(node)


def _memory(view: View) -> Buffer:
    return view.buffer.alias or view.buffer


def _accesses(node: Node, index: int) -> tuple[list[tuple[Buffer, _Access]], list[tuple[Buffer, _Access]]]:
    """What a node reads, and what it writes."""
    if not isinstance(node, Statement):
        nodes = [node, *walk(node.body)] if isinstance(node, Control) else [node]
        read, written = ({_memory(view) for each in nodes for view in used(each)} for used in (reads, writes))
        return [(each, _Access(index, None)) for each in read], [
            (each, _Access(index, None)) for each in written
        ]
    dims, kind = loop_dims(node), _loop_kind(node)

    def pattern(view: View, direct: bool) -> Hashable:
        if not dims:
            return kind  # Scalar statements run in order, whatever they touch.
        strides = tuple(view.strides[dim] for dim in dims)
        return (kind, view.buffer, strides, view.offset) if direct and all(strides) else None

    inputs = [
        (_memory(view), _Access(index, pattern(view, position > 0 or not node.gather)))
        for position, view in enumerate(node.inputs)
    ]
    return inputs, [(_memory(node.out), _Access(index, pattern(node.out, not node.scatter), node.family))]


def _dependencies(nodes: list[Node]) -> list[dict[int, int]]:
    """For each node, the earlier ones that it follows: 0 where it may share their loop, 1 where it may not."""
    readers: dict[Buffer, list[_Access]] = defaultdict(list)
    writers: dict[Buffer, list[_Access]] = defaultdict(list)
    result = []
    for index, node in enumerate(nodes):
        read, written = _accesses(node, index)
        pairs = [(access, other) for buffer, access in read for other in writers[buffer]]
        pairs += [
            (access, other) for buffer, access in written for other in readers[buffer] + writers[buffer]
        ]
        gaps: dict[int, int] = {}
        for access, other in pairs:
            if access.family is None or access.family is not other.family:
                apart = access.pattern is None or access.pattern != other.pattern
                gaps[other.node] = max(gaps.get(other.node, 0), int(apart))
        result.append(gaps)
        for buffer, access in read:
            readers[buffer].append(access)
        for buffer, access in written:
            writers[buffer].append(access)
    return result


def fuse(block: Block) -> list[Step]:
    """Put each node at the earliest level it can run, then sink values to the loops that use them."""
    nodes = block.nodes
    before = _dependencies(nodes)
    after: list[dict[int, int]] = [{} for _ in nodes]
    levels: list[int] = []
    for index, gaps in enumerate(before):
        levels.append(max((levels[other] + gap for other, gap in gaps.items()), default=0))
        for other, gap in gaps.items():
            after[other][index] = gap
    for index in reversed(range(len(nodes))):
        node, gaps = nodes[index], after[index]
        if isinstance(node, Statement) and node.combine is None and gaps:
            latest = min(levels[other] - gap for other, gap in gaps.items())
            fills = bool(loop_dims(node)) and all(view.buffer.kind == "literal" for view in node.inputs)
            if fills or any(gap == 0 and levels[other] == latest for other, gap in gaps.items()):
                levels[index] = latest
    groups: dict[tuple[int, Hashable], list[Node]] = defaultdict(list)
    for level, node in zip(levels, nodes, strict=True):
        groups[level, _loop_kind(node)].append(node)
    ordered = [group for _, group in sorted(groups.items(), key=lambda item: item[0][0])]
    return [group if isinstance(group[0], Statement) else group[0] for group in ordered]  # type: ignore[misc]
