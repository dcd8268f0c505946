"""Which tensors a model computes from its latent values, whether or not they have a derivative."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_WRITING = frozenset({"__setitem__", "__set__", "__iand__", "__ior__", "__ixor__", "__ipow__"})
_SECOND_IS_A_PATTERN = frozenset({"to", "type_as", "expand_as", "view_as", "reshape_as"})
_PAIRWISE = frozenset({"broadcast_tensors", "meshgrid", "atleast_1d", "atleast_2d"})
_SHAPED_BY_VALUES = frozenset(
    {"nonzero", "argwhere", "masked_select", "unique", "unique_consecutive", "arange", "bincount"}
)
_READS_NO_VALUE = frozenset(
    {
        *("__get__", "__len__", "__hash__", "__repr__", "size", "dim", "ndimension", "numel"),
        *("nelement", "stride", "storage_offset", "element_size", "is_contiguous", "is_floating_point"),
        *("is_complex", "is_inference", "get_device", "type", "result_type", "register_hook"),
    }
)


def operands(value: Any) -> Iterator[Tensor]:
    """The tensors in the arguments or the result of a torch function."""
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from operands(item)
    elif isinstance(value, slice):
        yield from operands((value.start, value.stop, value.step))


def written_by(name: str, args: Any, kwargs: dict[str, Any]) -> Any:
    """What a torch function changes in place, or ``None``."""
    in_place = name in _WRITING or (name.endswith("_") and not name.endswith("__"))
    return args[0] if in_place and args else kwargs.get("out")


def _shaped_by(name: str, args: Any, kwargs: dict[str, Any]) -> Iterator[Tensor]:
    """The arguments of a torch function whose values decide the shape of its result."""
    given = [*args, *kwargs.values()]
    if name in _SHAPED_BY_VALUES or (name == "where" and len(given) == 1):
        yield from operands(given)
    elif name == "repeat_interleave":
        yield from operands(given[1:] or given)
    elif name == "__getitem__":
        for index in args[1] if isinstance(args[1], tuple) else args[1:]:
            yield from (
                each for each in operands(index) if isinstance(index, slice) or each.dtype == torch.bool
            )


def _memory(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr() if tensor.layout == torch.strided else id(tensor)


class DataFlow(TorchFunctionMode):
    """Follows latent values through one run of a model."""

    def __init__(self) -> None:
        super().__init__()
        # Both hold on to their tensors, so that no key comes to mean another.
        self._derived: dict[int, Tensor] = {}
        self._written: dict[int, Tensor] = {}
        self._following = True
        self.escaped = False
        """Whether a latent value has reached Python, after which anything may depend on it."""
        self.dtypes: set[torch.dtype] = set()
        """Those in which the model computes what has a derivative."""

    def mark(self, tensor: Tensor) -> Tensor:
        self._derived[id(tensor)] = tensor
        if tensor.requires_grad:
            self.dtypes.add(tensor.dtype)
        return tensor

    def reaches(self, tensors: Iterable[Tensor]) -> bool:
        """Whether any of them is computed from a latent value."""
        return any(
            id(each) in self._derived or (bool(self._written) and _memory(each) in self._written)
            for each in tensors
        )

    @contextmanager
    def paused(self) -> Iterator[None]:
        self._following = False
        try:
            yield
        finally:
            self._following = True

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        name = getattr(func, "__name__", "")
        # A distribution's validation only raises.
        if not self._following or name == "_is_all_true":
            return result
        read = args
        if name in _SECOND_IS_A_PATTERN:
            read = args[:1]
        elif name.endswith("_like") or name.startswith("new_"):
            read = args[1:]
        if not self.reaches(operands([read, *kwargs.values()])):
            return result
        outputs = list(operands(result))
        if name in _PAIRWISE:
            outputs = [
                out for given, out in zip(operands(args), outputs, strict=True) if self.reaches([given])
            ]
        elif (target := written_by(name, args, kwargs)) is not None:
            self._written |= {_memory(each): self.mark(each) for each in operands(target) if each.numel()}
        elif not outputs:
            self.escaped |= result is not None and name not in _READS_NO_VALUE
        else:
            self.escaped |= self.reaches(_shaped_by(name, args, kwargs))
        for output in outputs:
            self.mark(output)
        return result
