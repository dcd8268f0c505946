"""One run of a model as a list of torch calls, any part of which can be run again.

The geometry is read from the tape and evaluated from it. A tape that misses something, such as a Python branch,
gives a poorer geometry and never a wrong density: the density always comes from the model.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor
from torch.overrides import TorchFunctionMode

MOST_CALLS = 3000
_SHAPED_AS_SECOND = {"expand_as", "view_as", "reshape_as", "type_as", "to"}


class Unreadable(Exception):
    """The model has no joint geometry that is worth reading. The message says why."""


@dataclass(frozen=True)
class _Slot:
    node: int


def _map(function: Callable[[Any], Any], tree: Any) -> Any:
    if type(tree) in (list, tuple):
        return type(tree)(_map(function, each) for each in tree)
    return {key: _map(function, each) for key, each in tree.items()} if type(tree) is dict else function(tree)


class Call(NamedTuple):
    function: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    inputs: tuple[int, ...] = ()
    part: int | None = None
    """Which of several results is meant."""
    in_place: bool = False

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", "").strip("_")

    def __call__(self, values: Mapping[int, Tensor]) -> Tensor:
        args, kwargs = _map(lambda x: values[x.node] if isinstance(x, _Slot) else x, (self.args, self.kwargs))
        if self.in_place:
            # Under vmap, only a tensor that is batched as the inputs are can take them in.
            target = args[0] + sum(values[node].new_zeros((), dtype=args[0].dtype) for node in self.inputs)
            self.function(target, *args[1:], **kwargs)
            return target
        result = self.function(*args, **kwargs)
        return result if self.part is None else result[self.part]

    def node_at(self, position: int) -> int | None:
        """The node that a positional argument holds, if it is no constant."""
        return self.args[position].node if isinstance(self.args[position], _Slot) else None


class Tape(TorchFunctionMode):
    """While it is entered, each result that is computed from a leaf becomes a *node*, known by its number."""

    def __init__(self) -> None:
        super().__init__()
        self.calls: list[Call] = []
        self.sources: list[frozenset[str]] = []
        """The leaves from which each node is computed."""
        self.leaves: dict[str, int] = {}
        self._seen: dict[int, tuple[Tensor, int]] = {}
        self._plans: dict[tuple[Any, ...], list[int]] = {}

    def __exit__(self, *error: Any) -> None:
        super().__exit__(*error)
        self._seen = {}

    def _add(self, tensor: Tensor, call: Call, sources: frozenset[str]) -> None:
        if len(self.calls) >= MOST_CALLS:
            raise Unreadable(f"the model makes over {MOST_CALLS:,} torch calls")
        self._seen[id(tensor)] = tensor, len(self.calls)
        self.calls.append(call)
        self.sources.append(sources)

    def leaf(self, name: str, value: Tensor) -> Tensor:
        self.leaves[name] = len(self.calls)
        self._add(value := value.clone(), Call(None, (), {}), frozenset([name]))
        return value

    def node(self, tensor: Any) -> int | None:
        return self._seen[id(tensor)][1] if id(tensor) in self._seen else None

    def _record(self, result: Tensor, function: Any, args: Any, kwargs: Any, **options: Any) -> None:
        inputs: dict[int, None] = {}

        def mark(leaf: Any) -> Any:
            if (node := self.node(leaf)) is None:
                return leaf
            inputs[node] = None
            return _Slot(node)

        args, kwargs = _map(mark, (args, kwargs))
        if inputs:
            sources = frozenset().union(*(self.sources[node] for node in inputs))
            self._add(result, Call(function, args, kwargs, tuple(inputs), **options), sources)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name == "__setitem__" or (name.endswith("_") and name[0] != "_" and args):
            before = args[0] if self.node(args[0]) is not None else args[0].clone()
            result = func(*args, **kwargs)
            self._record(args[0], func, (before, *args[1:]), kwargs, in_place=True)
            return result
        result = func(*args, **kwargs)
        if name.endswith("_like") or name.startswith("new_") or self.node(result) is not None:
            return result
        if name == "broadcast_tensors":
            for given, spread in zip(args, result, strict=True):
                if spread is not given:
                    self._record(spread, Tensor.expand, (given, spread.shape), {})
        elif isinstance(result, Tensor):
            if name in _SHAPED_AS_SECOND and len(args) > 1 and self.node(args[1]) is not None:
                args = (args[0], args[1].detach(), *args[2:])
            self._record(result, func, args, kwargs)
        elif isinstance(result, tuple | list):
            for part, each in enumerate(result):
                if isinstance(each, Tensor) and self.node(each) is None:
                    self._record(each, func, args, kwargs, part=part)
        return result

    def between(self, known: Collection[int], wanted: Iterable[int]) -> list[int]:
        """In order, the nodes that must be computed to get from some to others."""
        found, pending = set(), list(wanted)
        while pending:
            if (node := pending.pop()) not in found and node not in known:
                found.add(node)
                pending.extend(self.calls[node].inputs)
        return sorted(found)

    def at(self, sites: Mapping[str, Tensor]) -> dict[int, Tensor]:
        """The leaves' values, by node."""
        return {self.leaves[name]: value for name, value in sites.items()}

    def run(
        self, known: Mapping[int, Tensor], wanted: Sequence[int], spread: bool = True
    ) -> dict[int, Tensor]:
        """The known values, and all that lead from them to the wanted. Without ``spread``, nothing is expanded."""
        key, values = (tuple(known), tuple(wanted)), dict(known)
        if key not in self._plans:
            self._plans[key] = self.between(known, wanted)
        for node in self._plans[key]:
            call = self.calls[node]
            values[node] = call(values) if spread or call.name != "expand" else values[call.inputs[0]]
        return values
