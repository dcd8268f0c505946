"""Notices that a model has changed between two draws, as when ``hook_fn`` anneals a number that it reads."""

import functools
import types
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_sshmc.model.target import NUMERICAL_ERRORS, Target

MOST_PLACES, MOST_ITEMS, LARGEST_READ = 200, 32, 64
"""Places that are looked at after each draw, items of one container among them, and entries of a tensor."""
_LIBRARIES = frozenset({"builtins", "math", "numpy", "pandas", "pyro", "pyro_sshmc", "scipy", "torch"})

Place = Callable[[], Any]


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _content(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None


def _places_in(owner: Any, names: list[str]) -> list[Place]:
    """``names`` gathers the globals and attributes that the user's code mentions."""

    def entries(mapping: Mapping[Any, Any], keys: Any) -> list[Place]:
        return [functools.partial(mapping.get, key) for key in keys]

    if isinstance(owner, types.FunctionType):
        cells: list[Place] = [functools.partial(_content, cell) for cell in owner.__closure__ or ()]
        if _is_library(owner.__globals__.get("__name__")):
            return cells
        names.extend(own := dict.fromkeys(_names(owner.__code__)))
        return [
            *cells,
            *entries(owner.__globals__, own.keys() & owner.__globals__.keys()),
            lambda: owner.__defaults__,
        ]
    if isinstance(owner, types.MethodType):
        return [lambda: owner.__func__, lambda: owner.__self__]
    if isinstance(owner, functools.partial):
        return [lambda: owner.func, lambda: owner.args, lambda: owner.keywords]
    if isinstance(owner, dict):
        return [owner.__len__, *entries(owner, list(owner)[:MOST_ITEMS])]
    if isinstance(owner, list | tuple):
        items = range(min(len(owner), MOST_ITEMS))
        return [
            owner.__len__,
            *(functools.partial(lambda k: owner[k] if k < len(owner) else None, k) for k in items),
        ]
    if isinstance(owner, types.ModuleType | type):
        library = _is_library(owner.__name__ if isinstance(owner, types.ModuleType) else owner.__module__)
        return [] if library else entries(vars(owner), vars(owner).keys() & {*names, "__call__", "forward"})
    if isinstance(owner, Tensor) or not isinstance(attributes := getattr(owner, "__dict__", None), dict):
        return []
    keys = [key for key in attributes if not key.endswith(("hooks", "kwargs", "called"))][:MOST_ITEMS]
    return [lambda: type(owner), *entries(attributes, keys)]


def _state(value: Any) -> Any:
    """What differs once the value has been replaced or written to."""
    if isinstance(value, Tensor):
        small = value.numel() <= LARGEST_READ and value.device.type == "cpu" and value.layout == torch.strided
        # A write through .data or NumPy leaves the version as it was.
        return id(value), value.is_inference() or value._version, small and repr(value.tolist())
    if isinstance(value, np.ndarray):
        return id(value), value.size <= LARGEST_READ and value.tobytes()
    return (value,) if isinstance(value, Number | str) else id(value)


class Watch:
    """Two ways to tell: a quick look at what the model can reach, and a run of the model.

    Args:
        target: The model's density.
        roots: The model, and whatever else it reads.
        draw: Where it is compared with itself, to begin with.
    """

    def __init__(self, target: Target, roots: list[Any], draw: Tensor) -> None:
        self._target, self._roots = target, roots
        self._known = [(draw, self._terms(draw))]
        self._find_places()

    def _find_places(self) -> None:
        self._places: list[Place] = []
        pending, visited, names = deque(self._roots), {}, list[str]()
        while pending and len(self._places) < MOST_PLACES:
            owner = pending.popleft()
            if id(owner) not in visited:
                visited[id(owner)] = owner
                self._places += (found := _places_in(owner, names))
                pending.extend(place() for place in found)
        self.settle()

    def _look(self) -> list[Any]:
        return [_state(place()) for place in self._places]

    def settle(self) -> None:
        """Accept things as they are, after the model has run: it may keep notes of its own."""
        self._held = [place() for place in self._places]  # So that no new object takes an old one's id.
        self._seen = self._look()

    def disturbed(self) -> bool:
        """Whether anything that the model is seen to reach has changed. That need not change its density."""
        return self._look() != self._seen

    @torch.no_grad()
    def _terms(self, draw: Tensor) -> Tensor:
        try:
            run = self._target.run_at_draw(self._target.layout.unpack(draw))
        except NUMERICAL_ERRORS:
            return self._target.like
        return torch.stack([term.to(run.log_density) for term in (run.log_density, *run.terms.values())])

    def changed(self, draw: Tensor) -> bool:
        """Whether any term of the density has changed, at the first draw or at that of the last call."""
        changed, tolerance = False, 100 * torch.finfo(self._target.like.dtype).eps
        for number, (point, before) in enumerate(self._known):
            now = self._terms(point)
            changed |= now.shape != before.shape or not torch.allclose(
                now, before, tolerance, 0, equal_nan=True
            )
            self._known[number] = (point, now)
        self._known[1:] = [(draw, self._terms(draw))]
        self._find_places()
        return changed
