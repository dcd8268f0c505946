"""Operations of torch rewritten in simpler ones, so that their constant parts fold and the rest fuses.

Each takes the arguments of the ATen operator of its name, and returns ``NotImplemented`` to leave it as it is.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

DECOMPOSITIONS: dict[str, Callable[..., Any]] = {}
MOST_LINES, MOST_TERMS, SHORTEST_LINE = 24, 8, 64


def _rewrites(*names: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    def register(function: Callable[..., Any]) -> Callable[..., Any]:
        DECOMPOSITIONS.update(dict.fromkeys(names, function))
        return function

    return register


def _tail(x: Tensor) -> Tensor:
    """exp(−|x|), which the sigmoid and its logarithm share."""
    return (-x.abs()).exp()


def _log_sigmoid(x: Tensor) -> Tensor:
    return x.clamp_max(0) - _tail(x).log1p()


def _sigmoid(x: Tensor) -> Tensor:
    return torch.where(x < 0, _tail(x), 1.0) / (1 + _tail(x))


@_rewrites("logsumexp")
def _logsumexp(x: Tensor, dim: list[int], keepdim: bool = False) -> Any:
    if not x.numel() or not x.dim():
        return NotImplemented
    top = x.amax(dim, keepdim=True)
    top = torch.where(top.abs() == math.inf, 0.0, top)
    total = (x - top).exp().sum(dim, keepdim=True).log() + top
    return total if keepdim else total.squeeze(tuple(dim))


@_rewrites("logaddexp")
def _logaddexp(x: Tensor, y: Tensor) -> Tensor:
    return torch.maximum(x, y) + _tail(torch.where(x == y, 0.0, x - y)).log1p()


@_rewrites("pow")
def _pow(x: Any, power: Any) -> Any:
    if isinstance(power, Tensor) or not x.is_floating_point():
        return NotImplemented
    if power == 0:
        return torch.ones_like(x)
    if abs(power) not in (0.5, 1, 1.5, 2, 3, 4):
        return NotImplemented
    result = x.sqrt() if power % 1 else torch.ones_like(x)
    for _ in range(int(abs(power))):
        result = result * x
    return result if power > 0 else result.reciprocal()


@_rewrites("div")
def _div(x: Any, y: Any, rounding_mode: str | None = None) -> Any:
    if rounding_mode is not None:
        return torch.floor_divide(x, y) if rounding_mode == "floor" else NotImplemented
    # Division is slow, and a scale's reciprocal is usually shared by many entries or by several operations.
    if isinstance(y, Tensor) and y.is_floating_point() and y.dtype == torch.result_type(x, y):
        return x * y.reciprocal()
    return NotImplemented


@_rewrites("clamp")
def _clamp(x: Tensor, min: Any = None, max: Any = None) -> Tensor:
    x = x if min is None else x.clamp_min(min)
    return x if max is None else x.clamp_max(max)


@_rewrites("nan_to_num")
def _nan_to_num(x: Tensor, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Any:
    if not x.is_floating_point():
        return NotImplemented
    largest = torch.finfo(x.dtype).max
    y = torch.where(x == math.inf, largest if posinf is None else posinf, x)
    y = torch.where(x == -math.inf, -largest if neginf is None else neginf, y)
    return torch.where(x.isnan(), nan or 0.0, y)


@_rewrites("xlogy")
def _xlogy(x: Any, y: Any) -> Any:
    if not (isinstance(x, Tensor) and isinstance(y, Tensor)):
        return NotImplemented
    return torch.where((x == 0) & ~y.isnan(), 0.0, x * y.log())


@_rewrites("special_xlog1py")
def _xlog1py(x: Any, y: Any) -> Any:
    if not (isinstance(x, Tensor) and isinstance(y, Tensor)):
        return NotImplemented
    return torch.where((x == 0) & ~y.isnan(), 0.0, x * y.log1p())


def _hypot(x: Tensor, y: Tensor) -> Tensor:
    large, small = torch.maximum(x.abs(), y.abs()), torch.minimum(x.abs(), y.abs())
    return large * (1 + torch.where(large == small, 1.0, small / large) ** 2).sqrt()


@_rewrites("binary_cross_entropy_with_logits")
def _cross_entropy(
    x: Tensor, y: Tensor, weight: Any = None, pos_weight: Any = None, reduction: int = 1
) -> Any:
    if weight is not None or pos_weight is not None or reduction != 0:
        return NotImplemented
    return ((1 - y) * x - _log_sigmoid(x)).to(y.dtype)


def _extreme(best: Callable[..., Tensor]) -> Callable[..., Any]:
    def rewrite(x: Tensor, dim: int | None = None, keepdim: bool = False) -> Any:
        if dim is None or not x.dim():
            return best(x) if dim is None else NotImplemented
        values, size = best(x, dim, True), x.shape[dim]
        places = torch.arange(size, device=x.device).reshape(-1, *[1] * (x.dim() - 1 - dim % x.dim()))
        indices = torch.where((x == values) | x.isnan(), places, size).amin(dim, True)
        return (values, indices) if keepdim else (values.squeeze(dim), indices.squeeze(dim))

    return rewrite


@_rewrites("mean")
def _mean(x: Tensor, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Any:
    total = x.sum(dim, keepdim, dtype=dtype)
    return total * (total.numel() / x.numel()) if x.numel() else NotImplemented


@_rewrites("linalg_vector_norm")
def _norm(x: Tensor, ord: float = 2, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Any:
    if ord == math.inf and x.numel() and dtype is None:
        return x.abs().amax(dim or (), keepdim)
    if not 0 < ord < math.inf:
        return NotImplemented
    return (x * x if ord == 2 else x.abs() ** ord).sum(dim, keepdim, dtype=dtype) ** (1 / ord)


@_rewrites("mv")
def _matrix_vector(x: Tensor, y: Tensor) -> Tensor:
    """A thin matrix is taken a long line at a time, so that its product joins the loop over the observations.

    The lines of a matrix of data are copied once, as the code is recorded.
    """
    rows, columns = x.shape
    if 0 < columns <= MOST_LINES and rows >= SHORTEST_LINE:
        first, *rest = (x[:, k].contiguous() * y[k] for k in range(columns))
        return sum(rest, first)
    if 0 < rows <= MOST_LINES and columns >= SHORTEST_LINE:
        return torch.stack([(line.contiguous() * y).sum() for line in x])
    return (x * y).sum(-1)


@_rewrites("mm", "bmm")
def _product(x: Tensor, y: Tensor) -> Any:
    rows, inner, columns = *x.shape[-2:], y.shape[-1]
    if min(rows, inner, columns) > 4 and rows * inner * columns > 32**3:
        return NotImplemented  # BLAS wins.
    if x.shape[:-2].numel() == 1 and min(rows, columns) == 1 and inner:
        matrix, vector = (x, y) if columns == 1 else (y.mT, x)
        return torch.mv(matrix.flatten(0, -2), vector.flatten()).reshape(*x.shape[:-1], columns)
    if 0 < inner <= MOST_TERMS and x.shape[:-1].numel() * columns >= SHORTEST_LINE:
        # Written out, a short sum stays in a register, and joins the loops around it.
        first, *rest = (x[..., k, None].contiguous() * y[..., k, None, :] for k in range(inner))
        return sum(rest, first)
    if inner >= SHORTEST_LINE and columns <= MOST_TERMS:
        x = x.contiguous()  # The long sum becomes the inner loop.
    if columns == 1:
        return (x * y.mT).sum(-1, keepdim=True)
    return (x.unsqueeze(-1) * y.unsqueeze(-3)).sum(-2)


@_rewrites("diagonal_backward")
def _on_diagonal(gradient: Tensor, sizes: Sequence[int], offset: int, dim1: int, dim2: int) -> Tensor:
    if offset == 0 and {dim1 % len(sizes), dim2 % len(sizes)} == {len(sizes) - 2, len(sizes) - 1}:
        return gradient.unsqueeze(-1 if sizes[-2] <= sizes[-1] else -2).expand(sizes).tril().triu()
    result = gradient.new_zeros(sizes)
    result.diagonal(offset, dim1, dim2).copy_(gradient)
    return result


@_rewrites("diag_embed")
def _diag_embed(x: Tensor, offset: int = 0, dim1: int = -2, dim2: int = -1) -> Any:
    if (offset, dim1, dim2) != (0, -2, -1):
        return NotImplemented
    return _on_diagonal(x, (*x.shape, x.shape[-1]), 0, -2, -1)


def _between(x: Tensor, dim: int, before: int, after: int, value: float = 0) -> Tensor:
    left, right = (x.new_full((*x.shape[:dim], n, *x.shape[dim:][1:]), value) for n in (before, after))
    return torch.cat([left, x, right], dim)


@_rewrites("select_backward")
def _unselect(gradient: Tensor, sizes: Sequence[int], dim: int, index: int) -> Tensor:
    index %= sizes[dim]
    return _between(gradient.unsqueeze(dim), dim, index, sizes[dim] - index - 1)


@_rewrites("slice_backward")
def _unslice(gradient: Tensor, sizes: Sequence[int], dim: int, start: int, end: int, step: int) -> Tensor:
    if step == 1:
        before = slice(start, end).indices(sizes[dim])[0]
        return _between(gradient, dim, before, sizes[dim] - before - gradient.shape[dim])
    result = gradient.new_zeros(sizes)
    aten.slice(result, dim, start, end, step).copy_(gradient)
    return result


@_rewrites("constant_pad_nd")
def _pad(x: Tensor, pad: Sequence[int], value: float = 0) -> Tensor:
    for axis, (before, after) in enumerate(zip(pad[::2], pad[1::2], strict=True)):
        dim = x.dim() - 1 - axis
        kept = x.narrow(dim, max(-before, 0), x.shape[dim] + min(before, 0) + min(after, 0))
        x = _between(kept, dim, max(before, 0), max(after, 0), value)
    return x


@_rewrites("repeat")
def _repeat(x: Tensor, repeats: Sequence[int]) -> Tensor:
    pairs = list(zip(repeats, (1,) * (len(repeats) - x.dim()) + x.shape, strict=True))
    spread = x.reshape([n for _, size in pairs for n in (1, size)]).expand(
        [n for pair in pairs for n in pair]
    )
    return spread.clone(memory_format=torch.contiguous_format).reshape(
        [count * size for count, size in pairs]
    )


@_rewrites("index_put")
def _put_by_mask(x: Tensor, indices: Sequence[Any], value: Tensor, accumulate: bool = False) -> Any:
    """``x[mask] = number``, which torch's own distributions use."""
    mask = indices[0]
    if len(indices) > 1 or mask is None or mask.dtype != torch.bool or value.numel() != 1 or accumulate:
        return NotImplemented
    return torch.where(mask.reshape(mask.shape + (1,) * (x.dim() - mask.dim())), value.reshape(()), x).to(
        x.dtype
    )


def _along(x: Tensor, dim: int, index: Tensor) -> list[Tensor | None]:
    """A negative index is out of range here, and does not count from the end."""
    return [*[None] * (dim % x.dim()), torch.where(index < 0, x.shape[dim], index).reshape(-1)]


@_rewrites("flip")
def _flip(x: Tensor, dims: Sequence[int]) -> Tensor:
    """By indices, because g++ 12 gives wrong sums over some loops that run backwards."""
    for dim in dims if x.numel() > 1 else ():
        x = x.index_select(dim, torch.arange(x.shape[dim] - 1, -1, -1, device=x.device))
    return x.clone()


@_rewrites("mvlgamma")
def _mvlgamma(x: Tensor, p: int) -> Tensor:
    halves = torch.arange(p, dtype=x.dtype, device=x.device) / 2
    return (x[..., None] - halves).lgamma().sum(-1) + p * (p - 1) / 4 * math.log(math.pi)


def _log_softmax(x: Tensor, dim: int, _: bool) -> Tensor:
    return x - torch.logsumexp(x, dim, keepdim=True)


aten = torch.ops.aten
DECOMPOSITIONS.update(
    {
        "add": lambda x, y, alpha=1: NotImplemented if alpha == 1 else x + alpha * y,
        "sub": lambda x, y, alpha=1: NotImplemented if alpha == 1 else x - alpha * y,
        "rsub": lambda x, y, alpha=1: -alpha * x + y,
        "addcmul": lambda x, y, z, value=1: x + value * y * z,
        "addcdiv": lambda x, y, z, value=1: x + value * y / z,
        "lerp": lambda x, y, weight: x + weight * (y - x),
        "log2": lambda x: x.log() / math.log(2),
        "log10": lambda x: x.log() / math.log(10),
        "exp2": lambda x: (x * math.log(2)).exp(),
        "hypot": _hypot,
        "logit": lambda x, eps=None: x.log() - (-x).log1p() if eps is None else x.clamp(eps, 1 - eps).logit(),
        "logit_backward": lambda g, x, eps=None: (
            g / (x * (1 - x))
            if eps is None
            else torch.where((x < eps) | (x > 1 - eps), 0.0, g / (x * (1 - x)))
        ),
        "baddbmm": lambda z, x, y, beta=1, alpha=1: beta * z + alpha * (x @ y) if beta else NotImplemented,
        "take": lambda x, index: aten.index(x.flatten(), [index]),
        "put": lambda x, index, source, accumulate=False: aten.index_put(
            x.flatten(), [index.flatten()], source.flatten(), accumulate
        ).reshape(x.shape),
        "index_copy": lambda x, dim, index, source: aten.index_put(x, _along(x, dim, index), source),
        "index_fill": lambda x, dim, index, value: aten.index_put(
            x, [*[None] * (dim % x.dim()), index.reshape(-1)], x.new_zeros(()) + value
        ),
        "relu": lambda x: x.clamp_min(0),
        "isinf": lambda x: x.abs() == math.inf,
        "isneginf": lambda x: x == -math.inf,
        "isposinf": lambda x: x == math.inf,
        "masked_fill": lambda x, mask, value: torch.where(mask, value, x).to(x.dtype),
        "fill": lambda x, value: torch.zeros_like(x) + value,
        "zero": torch.zeros_like,
        "copy": lambda x, source, non_blocking=False: source.to(x.dtype).expand(x.shape).clone(),
        "sigmoid": _sigmoid,
        "sigmoid_backward": lambda gradient, y: gradient * y * (1 - y),
        "tanh_backward": lambda gradient, y: gradient * (1 - y * y),
        "threshold_backward": lambda gradient, x, threshold: torch.where(x <= threshold, 0.0, gradient),
        "softplus": lambda x, beta=1, threshold=20: torch.where(
            x * beta > threshold, x, -_log_sigmoid(-beta * x) / beta
        ),
        "softplus_backward": lambda gradient, x, beta, threshold: torch.where(
            x * beta > threshold, gradient, gradient * _sigmoid(beta * x)
        ),
        "log_sigmoid_forward": lambda x: (_log_sigmoid(x), _tail(x)),
        "log_sigmoid_backward": lambda gradient, x, _: gradient * _sigmoid(-x),
        "_log_softmax": _log_softmax,
        "_softmax": lambda *args: _log_softmax(*args).exp(),
        "_log_softmax_backward_data": lambda g, y, dim, _: g - y.exp() * g.sum(dim, keepdim=True),
        "_softmax_backward_data": lambda g, y, dim, _: y * (g - (g * y).sum(dim, keepdim=True)),
        "max": _extreme(torch.amax),
        "min": _extreme(torch.amin),
        "any": lambda x, dim=None, keepdim=False: torch.where(x != 0, 1, 0).sum(dim, keepdim) > 0,
        "all": lambda x, dim=None, keepdim=False: torch.where(x != 0, 0, 1).sum(dim, keepdim) == 0,
        "dot": lambda x, y: (x * y).sum(),
        "addmm": lambda z, x, y, beta=1, alpha=1: beta * z + alpha * (x @ y) if beta else NotImplemented,
        "addmv": lambda z, x, y, beta=1, alpha=1: beta * z + alpha * (x @ y) if beta else NotImplemented,
        "trace": lambda x: x.diagonal().sum(),
        "stack": lambda tensors, dim=0: torch.cat([x.unsqueeze(dim) for x in tensors], dim),
        "index_select": lambda x, dim, index: (
            aten.index(x, _along(x, dim, index)) if x.dim() else NotImplemented
        ),
        "index_add": lambda x, dim, index, source, alpha=1: aten.index_put(
            x, _along(x, dim, index), alpha * source, True
        ),
        "embedding": lambda weight, index, *_: weight.index_select(0, index.flatten()).reshape(
            *index.shape, weight.shape[1]
        ),
        "_index_put_impl": lambda x, indices, values, accumulate=False, unsafe=False: aten.index_put(
            x, indices, values, accumulate
        ),
    }
)
