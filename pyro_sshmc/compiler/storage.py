"""Which value of the intermediate form each traced tensor holds.

Tensors are known by their storage, so that every view operation of torch, and every write through one, is
understood from sizes and strides alone.
"""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from pyro_sshmc.compiler.builder import Builder, stride_order
from pyro_sshmc.compiler.ir import Buffer, CompilationError, Shape, View

FEWEST_SLABS = 16


class Held(NamedTuple):
    """A storage's contents. ``view`` may be laid out differently from the storage, or be a broadcast."""

    view: View
    strides: tuple[int, ...]
    """The storage's own stride along each dimension of ``view``, in descending order."""
    dynamic: bool
    """Whether the contents depend on a variable."""


class Patched(NamedTuple):
    """Contents of which some slabs, such as a matrix's rows or columns, have been replaced.

    A loop that writes one step at a time then copies nothing until the whole is needed.
    """

    base: Held
    form: tuple[Shape, Shape]
    """The shape and strides of a slab."""
    slabs: dict[int, View]
    """By their offset in the storage."""
    dynamic: bool = True


def _window(buffer: Buffer, tensor: Tensor) -> View:
    shape = tuple(tensor.shape)
    if not shape:
        return View(buffer, (), (), int(tensor.storage_offset()))
    strides = tuple(0 if n == 1 else stride for n, stride in zip(shape, tensor.stride(), strict=True))
    return View(buffer, shape, strides, int(tensor.storage_offset()))


def _capacity(tensor: Tensor) -> int:
    return tensor.untyped_storage().nbytes() // tensor.element_size()


def fills_storage(tensor: Tensor) -> bool:
    return tensor.numel() == _capacity(tensor) and (
        tensor.is_contiguous() or tensor.permute(stride_order(tensor)).is_contiguous()
    )


def _squeezed(view: View) -> View:
    return view.pick([dim for dim, size in enumerate(view.shape) if size != 1])


def _slab_form(tensor: Tensor) -> tuple[Shape, Shape] | None:
    """The form of a tensor that is one of many alike, which fill its storage and do not overlap."""
    count, capacity = tensor.numel(), _capacity(tensor)
    if not count or capacity < FEWEST_SLABS * count or capacity % count:
        return None
    slabs, run, outer = capacity // count, 1, 1
    dims = [(size, stride) for size, stride in zip(tensor.shape, tensor.stride(), strict=True) if size != 1]
    for size, stride in sorted(dims, key=lambda dim: dim[1]):
        if outer == 1 and stride == run:
            run *= size
        elif stride == run * slabs * outer:
            outer *= size
        else:
            return None
    if tensor.storage_offset() % run:
        return None
    return tuple(size for size, _ in dims), tuple(stride for _, stride in dims)


def _flat(buffer: Buffer, dynamic: bool) -> Held:
    return Held(View(buffer, (buffer.size,), (1,)), (1,), dynamic)


def _translate(held: Held, tensor: Tensor) -> View | None:
    """The tensor as a view of the held value, unless it runs across dimensions that are laid out apart."""
    view = held.view
    window = _window(view.buffer, tensor)
    if view.buffer.kind == "literal" or 0 in window.shape:
        return View(view.buffer, window.shape, (0,) * len(window.shape))
    if held.strides == view.strides and held.strides in ((), (1,)):
        return View(view.buffer, window.shape, window.strides, window.offset + view.offset)

    def digits(number: int) -> list[int]:
        result = []
        for stride in held.strides:
            digit, number = divmod(number, stride)
            result.append(digit)
        return result

    def distance(steps: list[int]) -> int:
        return sum(step * stride for step, stride in zip(steps, view.strides, strict=True))

    reach = digits(window.offset)
    offset, strides = view.offset + distance(reach), []
    for size, stride in zip(window.shape, window.strides, strict=True):
        steps = digits(stride)
        reach = [so_far + (size - 1) * step for so_far, step in zip(reach, steps, strict=True)]
        strides.append(distance(steps))
    if any(so_far >= size for so_far, size in zip(reach, view.shape, strict=True)):
        return None
    return View(view.buffer, window.shape, tuple(strides), offset)


class Storages:
    def __init__(self, builder: Builder) -> None:
        self._builder = builder
        self._held: WeakKeyDictionary[torch.UntypedStorage, Held | Patched] = WeakKeyDictionary()

    def is_dynamic(self, tensor: Tensor) -> bool:
        held = self._held.get(tensor.untyped_storage())
        return held is not None and held.dynamic

    def is_literal(self, tensor: Tensor) -> bool:
        held = self._held.get(tensor.untyped_storage())
        return isinstance(held, Held) and held.view.buffer.kind == "literal"

    def is_variable(self, tensor: Tensor) -> bool:
        held = self._held.get(tensor.untyped_storage())
        return isinstance(held, Held) and held.view.buffer.kind == "variable"

    def is_patched(self, tensor: Tensor) -> bool:
        return isinstance(self._held.get(tensor.untyped_storage()), Patched)

    def strides(self, tensor: Tensor, shape: torch.Size) -> tuple[int, ...]:
        """Strides that are zero where the tensor, broadcast to a shape, is known to repeat."""
        held = self._held.get(tensor.untyped_storage())
        view = _translate(held, tensor) if isinstance(held, Held) else None
        return view.expand(shape).strides if view else tensor.expand(shape).stride()

    def declare(self, tensor: Tensor, buffer: Buffer) -> None:
        self._held[tensor.untyped_storage()] = _flat(buffer, True)

    def bind(self, tensor: Tensor, view: View, dynamic: bool = True) -> None:
        """Record that a tensor, which fills its storage, holds a value."""
        shape: list[int] = []
        strides: list[int] = []
        own: list[int] = []
        for dim in stride_order(tensor):
            size, stride = view.shape[dim], view.strides[dim]
            if size == 1:
                continue
            if shape and strides[-1] == stride * size:
                shape[-1], strides[-1], own[-1] = shape[-1] * size, stride, tensor.stride(dim)
            else:
                shape.append(size)
                strides.append(stride)
                own.append(tensor.stride(dim))
        merged = View(view.buffer, tuple(shape), tuple(strides), view.offset)
        self._held[tensor.untyped_storage()] = Held(merged, tuple(own), dynamic)

    def _contents(self, tensor: Tensor) -> Held | Patched:
        storage = tensor.untyped_storage()
        held = self._held.get(storage)
        if held is None:
            if not tensor.is_cpu:
                raise CompilationError(
                    f"it uses a tensor on {tensor.device}, and compiled code runs on the CPU"
                )
            flat = tensor.detach().as_strided((_capacity(tensor),), (1,), 0)
            held = self._held[storage] = _flat(self._builder.constant(flat), False)
        base = held if isinstance(held, Held) else held.base
        if base.view.buffer.dtype != tensor.dtype or tensor.is_conj() or tensor.is_neg():
            raise CompilationError("it reinterprets a tensor's memory")
        return held

    def _lookup(self, tensor: Tensor) -> Held:
        """The contents as one value."""
        held = self._contents(tensor)
        if isinstance(held, Held):
            return held
        buffer = self._builder.temporary((_capacity(tensor),), tensor.dtype).buffer
        like = View(buffer, held.base.view.shape, held.base.strides)
        pieces = [(View(buffer, *held.form, offset), held.slabs[offset]) for offset in sorted(held.slabs)]
        self.declare(tensor, self._builder.assemble(like, held.base.view, pieces).buffer)
        return self._lookup(tensor)

    def view(self, tensor: Tensor) -> View:
        held = self._contents(tensor)
        if isinstance(held, Patched):
            if _slab_form(tensor) == held.form:
                slab = held.slabs.get(int(tensor.storage_offset()))
                dims = iter(range(tensor.dim()))
                if slab is not None:
                    return slab.pick([None if size == 1 else next(dims) for size in tensor.shape])
                if view := _translate(held.base, tensor):
                    return view
            held = self._lookup(tensor)
        return _translate(held, tensor) or _window(self._rebuilt(held, tensor, None), tensor)

    def _patched(self, tensor: Tensor, form: tuple[Shape, Shape]) -> Patched:
        """The contents, with slabs of their own to change."""
        held = self._contents(tensor)
        if isinstance(held, Patched) and held.form == form:
            return held._replace(slabs=dict(held.slabs))
        return Patched(self._lookup(tensor), form, {})

    def _alike(self, first: Tensor, *others: Any) -> bool:
        """Whether tensors fill their storages in the same way, and none is a variable."""
        return all(
            isinstance(each, Tensor)
            and (each.shape, each.stride(), each.dtype) == (first.shape, first.stride(), first.dtype)
            and fills_storage(each)
            and not self.is_variable(each)
            for each in (first, *others)
        )

    def share(self, tensor: Tensor, source: Tensor) -> bool:
        """Record ``tensor.copy_(source)`` for a patched source, if that needs no copy."""
        if not self.is_patched(source) or not self._alike(tensor, source):
            return False
        held = self._contents(source)
        self.release(tensor)
        self._held[tensor.untyped_storage()] = held
        return True

    def add(self, result: Tensor, first: Tensor, second: Any) -> bool:
        """Record a sum slab by slab, if one of the terms is zero but for some slabs."""
        if not self._alike(result, first, second):
            return False
        options = [
            (held, other)
            for held, other in ((self._contents(second), first), (self._contents(first), second))
            if isinstance(held, Patched) and held.base.view.holds(0)
        ]
        if not options:
            return False
        few, other = min(options, key=lambda pair: len(pair[0].slabs))
        total = self._patched(other, few.form)
        for offset, slab in few.slabs.items():
            before = total.slabs.get(offset) or self.view(other.as_strided(*few.form, offset))
            total.slabs[offset] = (
                slab
                if before.holds(0)
                else self._builder.map("{0} + {1}", [before, slab], slab.shape, slab.dtype)
            )
        self._held[result.untyped_storage()] = total
        return True

    def _rebuilt(self, held: Held, tensor: Tensor, value: View | None) -> Buffer:
        """The storage's contents in the storage's own layout, with ``value`` written to the tensor's part."""
        buffer = self._builder.temporary((_capacity(tensor),), tensor.dtype).buffer
        like = View(buffer, held.view.shape, held.strides)
        pieces = [] if value is None else [(_window(buffer, tensor), value)]
        return self._builder.assemble(like, held.view, pieces).buffer

    def write(self, tensor: Tensor, value: View) -> None:
        """Record ``tensor.copy_(value)``. Call it before the tensor changes."""
        if self.is_variable(tensor):
            out = self.view(tensor)
            self._builder.copy(out, self._builder.snapshot(value) if value.buffer is out.buffer else value)
            return
        value = self._builder.snapshot(value, tensor.dtype).expand(tensor.shape)
        if fills_storage(tensor):
            self.release(tensor)
            self.bind(tensor, value)
        elif form := _slab_form(tensor):
            patched = self._patched(tensor, form)
            patched.slabs[int(tensor.storage_offset())] = _squeezed(value)
            self.release(tensor)
            self._held[tensor.untyped_storage()] = patched
        else:
            buffer = self._rebuilt(self._lookup(tensor), tensor, value)
            self.release(tensor)
            self.declare(tensor, buffer)

    def release(self, tensor: Tensor) -> None:
        """Forget a storage that is about to change, and keep what earlier operations read from it."""
        held = self._held.pop(tensor.untyped_storage(), None)
        if isinstance(held, Held) and held.view.buffer.kind == "constant":
            held.view.buffer.value = held.view.buffer.value.clone()
