"""Writes a tape as one Python function, without its constant, repeated, idle and unused operations."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_sshmc.compiler import arrays
from pyro_sshmc.compiler.tracing import describe, direct
from pyro_sshmc.compiler.trees import leaves, map_leaves, tensors_of

WORTH_FREEING = 512
"""Entries from which a value's memory is given back after its last use."""
_VIEW = torch.ops.aten.as_strided.default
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


def _examples(tree: Any) -> Any:
    return map_leaves(lambda leaf: leaf.example if isinstance(leaf, Slot) else leaf, tree)


def _layout(tensor: Tensor) -> Hashable:
    strides = tensor.stride() if tensor.layout == torch.strided else tensor.shape
    steps = tuple(step for step, n in zip(strides, tensor.shape, strict=True) if n != 1)
    return tensor.shape, steps, tensor.dtype, tensor.device, tensor.layout


def _idle(line: Line, varying: set[Slot]) -> Slot | None:
    """The operand that a line hands on unchanged, if there is one."""

    def holds(operand: Any, number: int) -> bool:
        if isinstance(operand, Slot):
            constant = operand not in varying and operand.example.layout == torch.strided
            return constant and bool((operand.example == number).all())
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
        if line.func is _VIEW:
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
        given, options = _examples((args, line.kwargs))
        found, wanted = (tensors_of(each(*given, **options)) for each in (binding, line.func))
        if list(map(_layout, found)) == list(map(_layout, expected)) and all(
            ((x == y) | (x.isnan() & y.isnan())).all() for x, y in zip(found, wanted, strict=True)
        ):
            return binding, args
    return direct(line.func), line.args


class _Writer:
    """Lines of Python, with the constants that they name. On the CPU, values are kept as NumPy's."""

    def __init__(self, varying: set[Slot], is_written: Callable[[Slot], bool], on_arrays: bool) -> None:
        self._varying, self._is_written, self._on_arrays = varying, is_written, on_arrays
        self._names: dict[Slot, str] = {}
        self.constants: dict[str, Any] = dict(arrays.NAMES)

    def name(self, slot: Slot) -> str:
        return self._names.setdefault(slot, f"v{len(self._names)}")

    def _array(self, leaf: Any) -> Any:
        return arrays.as_array(leaf.example, self._is_written(leaf)) if isinstance(leaf, Slot) else leaf

    def text(self, tree: Any, as_array: bool = False) -> str:
        if isinstance(tree, Slot) and tree in self._varying:
            name = self.name(tree)
            if self._on_arrays and not as_array:
                return f"from_numpy({name if tree.example.dim() else f'asarray({name})'})"
            return name
        if isinstance(tree, list | tuple) and _slots(tree):
            return f"({''.join(f'{self.text(branch, as_array)}, ' for branch in tree)})"
        if isinstance(tree, Slot):
            tree = self._array(tree) if as_array else tree.example
        self.constants[name := f"c{len(self.constants)}"] = tree
        return name

    def received(self, slot: Slot) -> list[str]:
        """What follows the arrival of a tensor."""
        scalar = "" if slot.example.dim() or self._is_written(slot) else "[()]"
        return [f"{self.name(slot)} = {self.name(slot)}.numpy(){scalar}"] if self._on_arrays else []

    def _numpy(self, line: Line) -> str | None:
        name, outputs = describe(line.func).name, _slots(line.results)
        in_place = line.acts and name.endswith("_")
        if not in_place and (line.acts or len(outputs) != 1 or line.kwargs.keys() - {"memory_format"}):
            return None
        if line.kwargs if in_place else self._is_written(outputs[0]) and not outputs[0].example.dim():
            return None
        indices = [slot for slot in _slots(line.args[1:]) if not slot.example.is_floating_point()]
        examples = _examples(line.args)
        if not (form := arrays.form(name, examples, self._varying.isdisjoint(indices))):
            return None
        with suppress(Exception), np.errstate(all="ignore"):
            given = list(map_leaves(self._array, line.args))
            if in_place:
                given[0], examples = given[0].copy(), (examples[0].clone(), *examples[1:])
            found = eval(form.format(*(f"x[{k}]" for k in range(len(given)))), arrays.NAMES | {"x": given})
            expected = outputs[0].example if name == "as_strided" else line.func(*examples, **line.kwargs)
            if arrays.matches(given[0] if in_place else found, expected):
                return form.format(*(self.text(arg, as_array=True) for arg in line.args))
        return None

    def lines(self, line: Line) -> list[str]:
        outputs = _slots(line.results)
        if self._on_arrays and line.func is _VIEW:  # An array's memory starts at its first entry.
            root, shape, strides, offset = line.args
            line = line._replace(args=(root, shape, strides, offset - root.example.storage_offset()))
        if self._on_arrays and (call := self._numpy(line)):
            return [f"{self.name(outputs[0])} = {call}" if outputs else call]
        function, args = _fastest(line)
        operands = [
            *map(self.text, args),
            *(f"{key}={self.text(value)}" for key, value in line.kwargs.items()),
        ]
        call = f"{self.text(function)}({', '.join(operands)})"
        if line.expected is not None:
            return [f"if {call} != {line.expected}: return None"]
        if isinstance(line.results, Slot):
            call = f"{self.name(line.results)} = {call}"
        elif outputs:
            targets = [self.name(each) if each else "_" for each in line.results]
            call = f"{', '.join(targets)}, = {call}"
        checked = outputs if line.checks_shape else ()
        checks = [
            f"if {self.name(each)}.shape != {tuple(each.example.shape)}: return None" for each in checked
        ]
        return [call, *checks, *(text for slot in outputs for text in self.received(slot))]


def _is_plain(tensor: Tensor) -> bool:
    return tensor.is_cpu and tensor.layout == torch.strided and tensor.dtype in arrays.DTYPES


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
    used = [*arguments, *_slots([line[1:4] for line in kept])]
    writer = _Writer(varying, is_written, all(_is_plain(slot.example) for slot in used))
    needed, body = set(results), [f"return [{', '.join(map(writer.text, results))}]"]
    for line in reversed(kept):
        if line.acts or not needed.isdisjoint(_slots(line.results)):
            spent = [
                slot for slot in dict.fromkeys(_slots(line[1:3])) if slot in varying and slot not in needed
            ]
            needed.update(spent)
            body += [f"del {writer.name(slot)}" for slot in spent if slot.example.numel() >= WORTH_FREEING]
            body += reversed(writer.lines(line))
    body += [text for slot in arguments if slot in needed for text in writer.received(slot)]
    head = f"def script({', '.join(map(writer.name, arguments))}):"
    exec("\n    ".join([head, *reversed(body)]), writer.constants)
    return np.errstate(all="ignore")(writer.constants["script"])
