"""Rolls code that a Python loop has repeated back into a loop, which the C++ compiler then reads once.

Stretches repeat if their nodes are alike in all but their operands. Any such stretch can be rolled, since an
operand that changes from turn to turn is looked up in a table.
"""

import heapq
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from pyro_sshmc.compiler.ir import (
    Block,
    Buffer,
    Control,
    Native,
    Node,
    Rolled,
    Statement,
    View,
    reads,
    writes,
)

SHORTEST_BLOCK = 1000
"""Less code than this builds in a second or two, and is faster with all of it in sight."""
FEWEST_TURNS, LEAST_SAVING, LONGEST_TURN = 3, 100, 4096
LARGEST_CARRY = 8
_Column = tuple[Buffer, ...]
"""The buffer that an operand has in each turn."""


def _operands(node: Node) -> tuple[View, ...]:
    return (*writes(node), *reads(node))


def _likeness(node: Node) -> Hashable:
    if not isinstance(node, Statement | Native):
        return node
    layout = tuple(
        (view.buffer.kind, view.buffer.dtype, view.strides, view.buffer.kind == "index" and view.offset)
        for view in _operands(node)
    )
    if isinstance(node, Native):
        return node.routine, layout
    # A gather from one number is written as that number.
    number = node.gather and node.inputs[0].buffer.kind == "literal" and node.inputs[0].buffer
    return node.expression, node.combine, node.gather, node.scatter, node.out.shape, number, layout


def _periods(codes: np.ndarray) -> set[int]:
    """The commonest distances at which a word comes again, for words of 1, 2, 4, … codes."""
    periods: set[int] = set()
    words, width = codes, 1
    while width <= LONGEST_TURN and len(words) > width:
        order = np.argsort(words, kind="stable")
        gaps = np.diff(order)[np.diff(words[order]) == 0]
        counts = np.bincount(gaps[gaps <= LONGEST_TURN], minlength=1)
        periods |= {int(gap) for gap in np.argsort(-counts, kind="stable")[:16] if counts[gap] > 1}
        words = np.unique(words[:-width] * (words.max() + 1) + words[width:], return_inverse=True)[1]
        width *= 2
    return periods


def _runs(flags: np.ndarray, shortest: int) -> Iterator[tuple[int, int]]:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
    return iter(edges[edges[:, 1] - edges[:, 0] >= shortest].tolist())


def _repeats(codes: np.ndarray) -> list[tuple[int, int, int]]:
    """The start, period and turns of stretches that do not overlap, chosen by the code that they save."""
    offers: list[tuple[int, int, int, int]] = []

    def offer(start: int, stop: int, period: int) -> None:
        turns = (stop - start) // period
        if turns >= FEWEST_TURNS and (turns - 1) * period >= LEAST_SAVING:
            heapq.heappush(offers, (-(turns - 1) * period, period, start, stop))

    for period in _periods(codes):
        for start, stop in _runs(codes[:-period] == codes[period:], LEAST_SAVING):
            offer(start, stop + period, period)
    free, chosen = np.ones(len(codes), dtype=bool), []
    while offers:
        _, period, start, stop = heapq.heappop(offers)
        if free[start:stop].all():
            turns = (stop - start) // period
            free[start : start + turns * period] = False
            chosen.append((start, period, turns))
        else:
            for first, last in _runs(free[start:stop], LEAST_SAVING):
                offer(start + first, start + last, period)
    return sorted(chosen)


def _aliases(columns: Iterable[_Column], written: set[_Column]) -> dict[_Column, Buffer]:
    """One buffer for all columns that, in some turn, share memory with a written one."""
    leaders = {column: column for column in columns}

    def leader(column: _Column) -> _Column:
        while leaders[column] is not column and leaders[column] != column:
            column = leaders[column]
        return column

    changed: dict[tuple[int, Buffer], _Column] = {}
    for column in sorted(leaders, key=lambda each: each not in written):
        met = {id(other): other for place in enumerate(column) if (other := changed.get(place))}
        for other in met.values():
            leaders[leader(other)] = leader(column)
        if column in written:
            changed.update(dict.fromkeys(enumerate(column), column))
    tokens: dict[_Column, Buffer] = {}
    return {
        column: tokens.setdefault(leader(column), Buffer("port", column[0].dtype, 0)) for column in leaders
    }


def _carried(ports: list[Buffer], written: set[_Column]) -> dict[Buffer, Buffer]:
    """Passing these on in registers saves each turn a wait for memory."""
    sharers = Counter(port.alias for port in ports)
    plain = [
        port
        for port in ports
        for column, shifts in [port.value]
        if sharers[port.alias] == 1 and not any(shifts) and {each.size for each in column} == {column[0].size}
        if column[0].kind == "temporary" and column[0].size <= LARGEST_CARRY
    ]
    sources = {port.value[0][:-1]: port for port in plain if port.value[0] in written}
    return {
        port: sources[port.value[0][1:]]
        for port in plain
        if port.value[0] not in written and port.value[0][1:] in sources
    }


def _rolled(nodes: list[Node], period: int, uses: Counter[Buffer]) -> Rolled:
    slots = [list(zip(*map(_operands, nodes[k::period]), strict=True)) for k in range(period)]
    tracks = [
        [
            (tuple(view.buffer for view in views), tuple(view.offset - views[0].offset for view in views))
            for views in own
        ]
        for own in slots
    ]
    counts = Counter(track for own in tracks for track in own)
    written = {
        column for node, own in zip(nodes, tracks, strict=False) for column, _ in own[: len(writes(node))]
    }

    def stays(column: _Column, shifts: tuple[int, ...]) -> bool:
        """Whether the first turn's buffer can serve all: it has no memory, or lives and dies in its turn."""
        if column[0].kind in ("literal", "index"):
            return len(set(column)) == 1
        count = counts[column, shifts]
        local = column[0].kind == "temporary" and column in written and not any(shifts)
        return local and all(uses[buffer] == count and buffer.size == column[0].size for buffer in column)

    # Written ports come first, so that their buffers are laid out at even steps.
    outside = sorted(
        (track for track in counts if not stays(*track)), key=lambda each: each[0] not in written
    )
    aliases = _aliases((column for column, _ in outside), written)
    ports = {
        (column, shifts): Buffer("port", column[0].dtype, 0, value=(column, shifts), alias=aliases[column])
        for column, shifts in outside
    }
    body = Block()
    for node, own in zip(nodes, tracks, strict=False):
        views = [
            view._replace(buffer=ports.get(track, view.buffer))
            for view, track in zip(_operands(node), own, strict=True)
        ]
        if isinstance(node, Statement):
            body.nodes.append(replace(node, out=views[0], inputs=tuple(views[1:]), family=None))
        else:
            assert isinstance(node, Native)
            count = len(node.outputs)
            body.nodes.append(replace(node, outputs=tuple(views[:count]), inputs=tuple(views[count:])))
    inputs, outputs = (
        {
            buffer: View(buffer, (), ())
            for column, _ in outside
            if (column in written) == own
            for buffer in column
        }
        for own in (False, True)
    )
    every = list(ports.values())
    return Rolled(
        body, len(nodes) // period, every, _carried(every, written), (*inputs.values(),), (*outputs.values(),)
    )


def roll(functions: Iterable[Block]) -> None:
    """Roll up the long blocks of some functions, and of all that they call."""
    blocks = list(functions)
    for block in blocks:
        blocks += {
            node.body: 0 for node in block.nodes if isinstance(node, Control) and node.body not in blocks
        }
    long = [block for block in blocks if len(block.nodes) >= SHORTEST_BLOCK]
    if not long:
        return
    uses = Counter(view.buffer for block in blocks for node in block.nodes for view in _operands(node))
    for block in long:
        kinds: dict[Hashable, int] = {}
        codes = np.array(
            [kinds.setdefault(_likeness(node), len(kinds)) for node in block.nodes], dtype=np.int64
        )
        for start, period, turns in reversed(_repeats(codes)):
            stretch = slice(start, start + period * turns)
            block.nodes[stretch] = [_rolled(block.nodes[stretch], period, uses)]
