"""Writes a tape as one Python function, without its constant, repeated, idle and unused operations."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_sshmc.compiler.tracing import describe, direct
from pyro_sshmc.compiler.trees import leaves, map_leaves, tensors_of

_NEUTRAL = {"add": 0, "sub": 0, "mul": 1, "div": 1, "pow": 1}


@dataclass(eq=False)
class Slot:
    """A tensor of the tape. One that no line makes is an argument or a constant."""

    example: Tensor


class Line(NamedTuple):
    func: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    results: Any
    acts: bool = False
    """It writes, raises or decides, and so runs whether or not its results are used."""
    expected: int | None = None
    """The value that it must return for the tape to hold."""
    checks_shape: bool = False


def _slots(tree: Any) -> list[Slot]:
    return [leaf for leaf in leaves(tree) if isinstance(leaf, Slot)]


def _layout(tensor: Tensor) -> Hashable:
    strides = tensor.stride() if tensor.layout == torch.strided else tensor.shape
    steps = tuple(step for step, n in zip(strides, tensor.shape, strict=True) if n != 1)
    return tensor.shape, steps, tensor.dtype, tensor.device, tensor.layout


def _idle(line: Line, varying: set[Slot]) -> Slot | None:
    """The operand that a line hands on unchanged, if there is one."""

    def holds(operand: Any, number: int) -> bool:
        if isinstance(operand, Slot):
            return operand not in varying and bool((operand.example == number).all())
        return operand == number

    name, operands = describe(line.func).name, line.args
    if not isinstance(line.results, Slot):
        return None
    if name in _NEUTRAL and len(operands) == 2 and not line.kwargs:
        pairs = [operands, operands[::-1]] if name in ("add", "mul") else [operands]
        kept = next((first for first, second in pairs if holds(second, _NEUTRAL[name])), None)
    else:
        kept = operands[0] if name in ("clone", "_to_copy", "sum") else None
    alike = isinstance(kept, Slot) and _layout(kept.example) == _layout(line.results.example)
    return kept if alike else None


def _simplified(
    lines: Sequence[Line], varying: set[Slot], is_written: Callable[[Slot], bool]
) -> tuple[list[Line], dict[Slot, Slot]]:
    """The lines that must run, and for a result that is dropped the slot that stands for it."""
    kept, known, same = [], {}, {}  # type: ignore[var-annotated]
    for line in lines:
        args, kwargs = map_leaves(
            lambda leaf: same.get(leaf, leaf) if isinstance(leaf, Slot) else leaf, line[1:3]
        )
        if line.func is torch.ops.aten.as_strided.default:
            shift = args[0].example.storage_offset() - line.args[0].example.storage_offset()
            args = (*args[:3], args[3] + shift)
        line = line._replace(args=args, kwargs=kwargs)
        inputs, results = _slots((args, kwargs)), _slots(line.results)
        if not line.acts and not any(map(is_written, (*inputs, *results))):
            if varying.isdisjoint(inputs):
                continue
            if operand := _idle(line, varying):
                same[results[0]] = operand
                continue
            key = line.func, repr(map_leaves(lambda x: _identity(x, varying), (args, kwargs)))
            if key in known:
                same.update(zip(results, known[key], strict=True))
                continue
            known[key] = results
        varying.update(results)
        kept.append(line)
    return kept, same


def _identity(leaf: Any, varying: set[Slot]) -> Any:
    if not isinstance(leaf, Slot):
        return leaf
    if leaf not in varying and not leaf.example.dim():
        return "number", leaf.example.item(), leaf.example.dtype
    return "slot", id(leaf)


def _fastest(line: Line) -> tuple[Callable[..., Any], Any]:
    """A function and arguments for a line. Torch's own bindings cost half as much a call as an operator does."""
    name, args = describe(line.func).name, line.args
    expected = [slot.example for slot in _slots(line.results)]
    if line.acts or not expected:
        return direct(line.func), args
    first = expected[0]
    if name in ("add", "sub", "mul", "div", "rsub") and first.is_floating_point():
        # A Python number would be made a tensor, and converted, at every call.
        numbers = [Slot(first.new_tensor(x)) if isinstance(x, int | float) else x for x in args[:2]]
        args = (*numbers, *args[2:])
    with suppress(Exception):
        binding = getattr(torch, name)
        given, options = map_leaves(lambda x: x.example if isinstance(x, Slot) else x, (args, line.kwargs))
        found, wanted = (tensors_of(each(*given, **options)) for each in (binding, line.func))
        if list(map(_layout, found)) == list(map(_layout, expected)) and all(
            ((x == y) | (x.isnan() & y.isnan())).all() for x, y in zip(found, wanted, strict=True)
        ):
            return binding, args
    return direct(line.func), line.args


def write_script(
    lines: Sequence[Line],
    arguments: Sequence[Slot],
    results: Sequence[Slot],
    is_written: Callable[[Slot], bool],
) -> Callable[..., list[Tensor] | None]:
    """A function of the arguments that returns the results, or ``None`` where the tape does not hold."""
    varying = set(arguments)
    kept, same = _simplified(lines, varying, is_written)
    results = [same.get(slot, slot) for slot in results]
    names: dict[Slot, str] = {}
    constants: dict[str, Any] = {}

    def text(tree: Any) -> str:
        if isinstance(tree, Slot) and tree in varying:
            return names.setdefault(tree, f"v{len(names)}")
        if isinstance(tree, list | tuple) and _slots(tree):
            return f"({''.join(f'{text(branch)}, ' for branch in tree)})"
        constants[name := f"c{len(constants)}"] = tree.example if isinstance(tree, Slot) else tree
        return name

    needed, body = set(results), [f"return [{', '.join(map(text, results))}]"]
    for line in reversed(kept):
        outputs = _slots(line.results)
        if not line.acts and needed.isdisjoint(outputs):
            continue
        function, args = _fastest(line)
        # Memory is freed at its last use, as the line is the first to name it from the end.
        spent = [
            slot
            for slot in dict.fromkeys(_slots((args, line.kwargs)))
            if slot in varying and slot not in needed
        ]
        needed.update(spent)
        if spent:
            body.append(f"del {', '.join(map(text, spent))}")
        if line.checks_shape:
            body += [f"if {text(slot)}.shape != {text(slot.example.shape)}: return None" for slot in outputs]
        operands = [*map(text, args), *(f"{key}={text(value)}" for key, value in line.kwargs.items())]
        call = f"{text(function)}({', '.join(operands)})"
        if line.expected is not None:
            body.append(f"if {call} != {line.expected}: return None")
        elif isinstance(line.results, Slot):
            body.append(f"{text(line.results)} = {call}")
        else:
            targets = "".join(f"{'_' if each is None else text(each)}, " for each in line.results or ())
            body.append(f"{targets}= {call}" if targets else call)
    head = f"def script({', '.join(map(text, arguments))}):"
    exec("\n    ".join([head, *reversed(body)]), constants)
    return constants["script"]
