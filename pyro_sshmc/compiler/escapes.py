"""Catches values that leave torch's data flow, which a recording would freeze."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils.hooks import RemovableHandle

from pyro_sshmc.compiler.tracing import READS_A_VALUE, Observer, paused, unwrapped
from pyro_sshmc.compiler.trees import leaves, tensors_of

_WITHOUT_ENTRIES = (Tensor, torch.Size, torch.dtype, torch.device, torch.layout, type(None), RemovableHandle)
_ABOUT_THE_TENSOR = {
    *("__get__", "__len__", "__hash__", "__iter__", "__dir__", "type", "get_device", "has_names"),
    *("size", "dim", "ndimension", "numel", "nelement", "stride", "storage_offset", "element_size"),
    *("dim_order", "dense_dim", "sparse_dim"),
}
_INDEXING = ("__getitem__", "__setitem__")
_ENTRY_BY_ENTRY = ("apply_", "map_", "map2_")
"""They hand each entry to a Python function."""


class _Escapes(TorchFunctionMode):
    """Whatever takes a latent tensor must give back tensors, a fact about the tensor, or a guarded decision."""

    def __init__(self, observer: Observer, substitutes: Mapping[Any, Callable[..., Any]]) -> None:
        super().__init__()
        self._observer, self._substitutes = observer, substitutes

    def _any_dynamic(self, tree: Any) -> bool:
        return any(self._observer.is_dynamic(unwrapped(tensor)) for tensor in tensors_of(tree))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        observer, name, kwargs = self._observer, getattr(func, "__name__", ""), kwargs or {}
        if name in _ABOUT_THE_TENSOR:
            return func(*args, **kwargs)
        if name in _ENTRY_BY_ENTRY and self._any_dynamic(args):
            raise observer.refuse(READS_A_VALUE)
        if func in self._substitutes:
            result = self._substitutes[func](*args, **kwargs)
            if result is not NotImplemented:
                return result
        if name == "__getitem__":
            args = self._select(*args)
        decisions, copies = observer.decisions, observer.copies
        result = func(*args, **kwargs)
        if observer.copies != copies and self._copied(name, args, kwargs, result):
            raise observer.refuse(
                "it copies latent values from a list, as torch.tensor does; use torch.stack"
            )
        if isinstance(result, _WITHOUT_ENTRIES) or name.startswith(("is_", "_is_")):
            return result
        untracked = not all(isinstance(leaf, _WITHOUT_ENTRIES) for leaf in leaves(result))
        if untracked and observer.decisions == decisions and self._any_dynamic((args, kwargs)):
            raise observer.refuse(READS_A_VALUE)
        return result

    def _copied(self, name: str, args: Any, kwargs: dict[str, Any], result: Any) -> bool:
        """Whether a call that made a tensor from Python's numbers took them from latent tensors."""
        given = [*args, *kwargs.values()]
        if name in _INDEXING:
            given = [*args[1], *args[2:]] if isinstance(args[1], tuple) else given
        elif not isinstance(result, Tensor) or self._any_dynamic(result):
            return False
        return any(self._lists_dynamic(each) for each in given if not isinstance(each, Tensor))

    def _lists_dynamic(self, entry: Any) -> bool:
        """Torch takes any sequence for a list, such as a deque of lagged values."""
        if isinstance(entry, Tensor):
            return self._any_dynamic(entry)
        nested = isinstance(entry, Sequence) and not isinstance(entry, str)
        return nested and any(map(self._lists_dynamic, entry))

    def _select(self, x: Tensor, index: Any) -> tuple[Tensor, Any]:
        """Apply each index that is one latent integer as a tensor. Torch would read it in Python."""
        entries = list(index) if isinstance(index, tuple) else [index]

        def is_single(entry: Any) -> bool:
            return isinstance(entry, Tensor) and not entry.dim() and entry.dtype in (torch.int64, torch.int32)

        def width(entry: Any) -> int:
            if entry is None or entry is Ellipsis or isinstance(entry, bool):
                return 0
            with paused():
                array = entry if isinstance(entry, Tensor | slice | int) else torch.as_tensor(entry)
            return array.dim() if isinstance(array, Tensor) and array.dtype == torch.bool else 1

        chosen = [k for k, entry in enumerate(entries) if is_single(entry) and self._any_dynamic(entry)]
        for k in reversed(chosen):
            from_the_end = any(entry is Ellipsis for entry in entries[:k])
            dim = x.dim() - sum(map(width, entries[k:])) if from_the_end else sum(map(width, entries[:k]))
            x = x[(*[slice(None)] * dim, entries.pop(k).reshape(1))].squeeze(dim)
        return (x, tuple(entries)) if chosen else (x, index)


@contextmanager
def watching(observer: Observer, substitutes: Mapping[Any, Callable[..., Any]]) -> Iterator[None]:
    """Run code under an observer, and raise the first reason that was found not to trust what it saw.

    Args:
        observer: Sees each operation.
        substitutes: For some of torch's functions, one to call instead, which may return ``NotImplemented``.
    """
    try:
        with _Escapes(observer, substitutes), observer:
            yield
    except Exception as error:
        if observer.refusal is None or observer.refusal is error:
            raise
    if observer.refusal:
        raise observer.refusal
