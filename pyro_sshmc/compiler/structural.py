"""Translations of reductions, joins, indexing and scans.

A rule takes the recorder, the operation's eager result, and the arguments of the ATen operator of its name. It
returns the result's view, or ``None`` to leave the operation to torch.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from pyro_sshmc.compiler.builder import Builder, stride_order
from pyro_sshmc.compiler.ir import C_TYPES, MARGIN, CompilationError, View
from pyro_sshmc.compiler.storage import Storages

SHORTEST_SERIES = 32
"""Padding is a choice, and no copy, from this length. It must exceed that of a temporary on the stack."""


class Context(Protocol):
    builder: Builder
    storages: Storages


def cast(ctx: Context, x: Tensor, dtype: torch.dtype) -> View:
    view = ctx.storages.view(x)
    return view if view.dtype == dtype else ctx.builder.snapshot(view, dtype)


def _reduce(
    combine: str,
    ctx: Context,
    result: Tensor,
    x: Tensor,
    dim: Any = None,
    keepdim: bool = False,
    dtype: Any = None,
) -> View:
    dims = [dim] if isinstance(dim, int) else dim or range(x.dim())
    dims = [each % x.dim() for each in dims] if x.dim() else []
    total = ctx.builder.reduce(combine, cast(ctx, x, result.dtype), dims)
    return total if keepdim else total.pick([each for each in range(x.dim()) if each not in dims])


def _is_readable(view: View) -> bool:
    """Whether every entry of a view that overhangs its buffer can be loaded. A long temporary has a margin."""
    reach = sum((size - 1) * stride for size, stride in zip(view.shape, view.strides, strict=True))
    has_margin = view.buffer.kind == "temporary" and view.dtype.is_floating_point
    spare = MARGIN // view.dtype.itemsize if has_margin else 0
    return -spare <= view.offset and view.offset + reach < view.buffer.size + spare


def _padded(ctx: Context, result: Tensor, views: Sequence[View], dim: int) -> View | None:
    """A series between numbers, or a few constant stretches, as an elementwise choice that fuses with its users."""
    longest = max(views, key=lambda view: view.shape[dim])
    between_numbers = all(view is longest or view.buffer.kind == "literal" for view in views)
    if len(views) > 3 or longest.shape[dim] < SHORTEST_SERIES:
        return None
    if not between_numbers and any(view.strides[dim] for view in views):
        return None
    shape, end, inputs, choices = tuple(result.shape), 0, [], []
    for number, view in enumerate(views):
        inputs.append(View(view.buffer, shape, view.strides, view.offset - end * view.strides[dim]))
        end += view.shape[dim]
        choices.append(f"{{{number}}}" if end == shape[dim] else f"{{{len(views)}}} < {end} ? {{{number}}}")
    if not all(view.dtype == result.dtype and _is_readable(view) for view in inputs):
        return None
    return ctx.builder.map(
        " : ".join(choices), [*inputs, ctx.builder.places(shape, dim)], shape, result.dtype
    )


def _cat(ctx: Context, result: Tensor, tensors: Sequence[Tensor], dim: int = 0) -> View:
    views = [ctx.storages.view(tensor) for tensor in tensors if tensor.numel()]
    if len(views) == 1:
        return ctx.builder.snapshot(views[0], result.dtype)
    if padded := _padded(ctx, result, views, dim % result.dim()):
        return padded
    columns = all(view.shape[dim] == 1 for view in views)
    like = ctx.builder.like(views if columns and result.dim() == 2 else [], tuple(result.shape), result.dtype)
    start, pieces = 0, []
    for view in views:
        pieces.append((like.narrow(dim, start, view.shape[dim]), view))
        start += view.shape[dim]
    return ctx.builder.assemble(like, None, pieces)


def _triangle(comparison: str, ctx: Context, result: Tensor, x: Tensor, diagonal: int = 0) -> View:
    inputs = [ctx.storages.view(x), *(ctx.builder.places(tuple(x.shape), x.dim() - k) for k in (2, 1))]
    expression = f"{{2}} - {{1}} {comparison} {diagonal} ? {{0}} : 0"
    return ctx.builder.map(expression, inputs, tuple(x.shape), x.dtype, stride_order(result))


def _polygamma(ctx: Context, result: Tensor, order: int, x: Tensor) -> View | None:
    if order > 2 or not x.is_floating_point():
        return None
    return ctx.builder.map(f"m::polygamma<{order}>({{0}})", [ctx.storages.view(x)], tuple(x.shape), x.dtype)


class Addresses(NamedTuple):
    """The entries that indexing selects: each lies at its place in ``base``, plus its offset."""

    base: View
    offsets: View


def _offsets(ctx: Context, view: View, indices: dict[int, Tensor], from_the_end: bool = True) -> View:
    """The distance in memory that the indices, one tensor a dimension, select."""
    shape = tuple(torch.broadcast_tensors(*indices.values())[0].shape)
    if not any(map(ctx.storages.is_dynamic, indices.values())):
        total = sum(index.long() % view.shape[dim] * view.strides[dim] for dim, index in indices.items())
        assert isinstance(total, Tensor)
        return ctx.storages.view(total.int() if view.buffer.size < 2**31 else total)
    for dim, index in indices.items():
        if ctx.storages.is_dynamic(index):
            outside = f"({{0}} < {-view.shape[dim] * from_the_end}) | ({{0}} >= {view.shape[dim]})"
            ctx.builder.guard(outside, ctx.storages.view(index), "an index is out of range")
    terms = (f"m::wrap({{{k}}}, {view.shape[dim]}) * {view.strides[dim]}" for k, dim in enumerate(indices))
    return ctx.builder.map(" + ".join(terms), [*map(ctx.storages.view, indices.values())], shape, torch.int64)


def _indexed(ctx: Context, view: View, indices: Sequence[Tensor | None]) -> Addresses:
    """Advanced indexing, by NumPy's rules."""
    spread: list[Tensor | None] = []
    for index in indices:
        if index is not None and index.dtype in (torch.bool, torch.uint8):
            if not index.dim() or ctx.storages.is_dynamic(index):
                raise CompilationError("it indexes by a single truth value or by bytes; use torch.where")
            spread.extend(index.nonzero().unbind(1))
        else:
            spread.append(index)
    chosen = {dim: index for dim, index in enumerate(spread) if index is not None}
    offsets = _offsets(ctx, view, chosen)
    rest = [dim for dim in range(len(view.shape)) if dim not in chosen]
    adjacent = max(chosen) - min(chosen) + 1 == len(chosen)
    before, after = (rest[: min(chosen)], rest[min(chosen) :]) if adjacent else ([], rest)
    shape = (*(view.shape[dim] for dim in before), *offsets.shape, *(view.shape[dim] for dim in after))
    base = view.pick([*before, *[None] * len(offsets.shape), *after])._replace(shape=shape)
    return Addresses(base, offsets.pick([*range(len(offsets.shape)), *[None] * len(after)]).expand(shape))


def _gathered(ctx: Context, view: View, dim: int, index: Tensor) -> Addresses:
    dim %= len(view.shape)
    base = view.narrow(dim, 0, 1)._replace(shape=tuple(index.shape))
    return Addresses(base, _offsets(ctx, view, {dim: index}, from_the_end=False))


def _load(ctx: Context, addresses: Addresses) -> View:
    base = addresses.base
    return ctx.builder.map("{0}", addresses, base.shape, base.dtype, gather=True)


def _store(ctx: Context, addresses: Addresses, values: View, accumulate: bool) -> None:
    extra = len(values.shape) - len(addresses.base.shape)
    values = values.pick(range(max(extra, 0), len(values.shape)))
    combine = "add" if accumulate else None
    ctx.builder.emit(addresses.base, "{0}", [values, addresses.offsets], combine=combine, scatter=True)


def _stored(
    ctx: Context, x: Tensor, locate: Callable[[View], Addresses], values: View, accumulate: bool
) -> View:
    """A copy of ``x`` with values stored at some addresses."""
    original = ctx.storages.view(x)
    base, offsets = locate(ctx.builder.temporary(x.shape, x.dtype))

    def make() -> View:
        out = ctx.builder.temporary(x.shape, x.dtype)
        ctx.builder.copy(out, original)
        _store(ctx, Addresses(base._replace(buffer=out.buffer), offsets), values, accumulate)
        return out

    return ctx.builder.define(("store", accumulate, base[1:]), [original, values, offsets], make)


def _index_put(
    ctx: Context, result: Tensor, x: Tensor, indices: Sequence[Any], values: Tensor, accumulate: bool = False
) -> View:
    return _stored(ctx, x, lambda out: _indexed(ctx, out, indices), ctx.storages.view(values), accumulate)


def put_in_place(
    ctx: Context, x: Tensor, indices: Sequence[Any], values: Tensor, accumulate: bool = False
) -> None:
    """``index_put_`` on a variable, without a copy of the entries that stay."""
    source = ctx.storages.view(values)
    out = ctx.storages.view(x)
    source = ctx.builder.snapshot(source) if source.buffer is out.buffer else source
    _store(ctx, _indexed(ctx, out, indices), source, accumulate)


def _scatter(
    accumulate: bool,
    ctx: Context,
    result: Tensor,
    x: Tensor,
    dim: int,
    index: Tensor,
    source: Any,
    **options: Any,
) -> View | None:
    if options or not x.dim() or not index.dim():
        return None
    if isinstance(source, Tensor):
        values = ctx.storages.view(source)._replace(shape=tuple(index.shape))
    else:
        values = ctx.builder.literal(source, x.dtype)
    return _stored(ctx, x, lambda out: _gathered(ctx, out, dim, index), values, accumulate)


def routine_name(name: str, like: Tensor, *parameters: object) -> str:
    return f"m::{name}<{', '.join([C_TYPES[like.dtype], *(str(each).lower() for each in parameters)])}>"


def _scan(name: str, ctx: Context, result: Tensor, x: Tensor, dim: int, dtype: Any = None) -> View | None:
    if not x.dim():
        return None
    dim %= x.dim()
    routine = routine_name(
        name, result, math.prod(x.shape[:dim]), x.shape[dim], math.prod(x.shape[dim + 1 :])
    )
    return ctx.builder.native(routine, [cast(ctx, x, result.dtype)], [result])[0]


def _recurrence(name: str, ctx: Context, result: Tensor, *args: Any) -> View:
    views = [ctx.storages.view(arg) for arg in args if isinstance(arg, Tensor)]
    flags = [arg for arg in args if not isinstance(arg, Tensor)]
    routine = routine_name(name, result, math.prod(result.shape[:-1]), result.shape[-1], *flags)
    return ctx.builder.native(routine, views, [result])[0]


def _sort(
    ctx: Context, result: Any, x: Tensor, dim: int = -1, descending: bool = False, stable: bool | None = None
) -> tuple[View, ...] | None:
    if not x.dim():
        return None
    dim %= x.dim()
    sizes = math.prod(x.shape[:dim]), x.shape[dim], math.prod(x.shape[dim + 1 :])
    return ctx.builder.native(routine_name("sort", x, *sizes, descending), [ctx.storages.view(x)], result)


def _search(
    ctx: Context,
    result: Tensor,
    edges: Tensor,
    x: Any,
    right: bool = False,
    side: str | None = None,
    sorter: Tensor | None = None,
    out_int32: bool = False,
) -> View | None:
    if sorter is not None or out_int32 or not isinstance(x, Tensor) or x.dtype != edges.dtype:
        return None
    rows = math.prod(edges.shape[:-1])
    routine = routine_name("search", x, rows, edges.shape[-1], x.numel() // rows, right or side == "right")
    return ctx.builder.native(routine, [ctx.storages.view(edges), ctx.storages.view(x)], [result])[0]


RULES: dict[str, Callable[..., Any]] = {
    "sum": partial(_reduce, "add"),
    "prod": partial(_reduce, "multiply"),
    "amax": partial(_reduce, "maximum"),
    "amin": partial(_reduce, "minimum"),
    "cat": _cat,
    "tril": partial(_triangle, "<="),
    "triu": partial(_triangle, ">="),
    "polygamma": _polygamma,
    "index": lambda ctx, _, x, indices: _load(ctx, _indexed(ctx, ctx.storages.view(x), indices)),
    "gather": lambda ctx, _, x, dim, index, sparse_grad=False: (
        _load(ctx, _gathered(ctx, ctx.storages.view(x), dim, index)) if x.dim() and index.dim() else None
    ),
    "index_put": _index_put,
    "scatter": partial(_scatter, False),
    "scatter_add": partial(_scatter, True),
    "cumsum": partial(_scan, "cumsum"),
    "cumprod": partial(_scan, "cumprod"),
    "logcumsumexp": partial(_scan, "logcumsumexp"),
    "sort": _sort,
    "searchsorted": _search,
    "bucketize": lambda ctx, result, x, edges, **options: _search(ctx, result, edges, x, **options),
    "linear_recurrence": partial(_recurrence, "linear_recurrence"),
    "cumprod_adjoint": partial(_recurrence, "linear_recurrence"),
    "information_recurrence": partial(_recurrence, "information_recurrence"),
}
