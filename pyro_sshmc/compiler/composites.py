"""Statistics, distances, layers and general matrices, rewritten as those of ``decompositions`` are."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from pyro_sshmc.compiler.ir import CompilationError
from pyro_sshmc.compiler.linalg import LARGEST_NATIVE_MATRIX

MOST_PRODUCTS = 2**17
"""Past this many terms, torch's own kernel for distances or a convolution is worth a call back."""
MOST_DENSIFIED = 2**20


def _var_mean(
    x: Tensor, dim: Any = None, correction: Any = None, keepdim: bool = False
) -> tuple[Tensor, Tensor]:
    mean = x.mean(dim, keepdim=True)
    squares = (x - mean).square().sum(dim, keepdim)
    count = x.numel() // max(mean.numel(), 1) - (1 if correction is None else correction)
    return squares / max(count, 0), mean.reshape(squares.shape)


def _std_mean(*args: Any, **options: Any) -> tuple[Tensor, Tensor]:
    variance, mean = _var_mean(*args, **options)
    return variance.sqrt(), mean


def _roll(x: Tensor, shifts: Sequence[int], dims: Sequence[int] = ()) -> Tensor:
    if not dims:
        return _roll(x.flatten(), shifts, [0]).reshape(x.shape)
    for shift, dim in zip(shifts, dims, strict=True):
        moved = shift % max(x.shape[dim], 1)
        x = torch.cat(x.split([x.shape[dim] - moved, moved], dim)[::-1], dim)
    return x


def _differences(x: Tensor, y: Tensor, p: float) -> list[Tensor] | None:
    """Between every two rows, a matrix for each coordinate."""
    if p not in (1, 2) or not 0 < x.shape[-1] <= 24 or x.numel() * y.shape[-2] > MOST_PRODUCTS * x.shape[-1]:
        return None
    return [x[..., :, None, k] - y[..., None, :, k] for k in range(x.shape[-1])]


def _distances(x: Tensor, y: Tensor, p: float = 2, mode: Any = None) -> Any:
    if (gaps := _differences(x, y, p)) is None:
        return NotImplemented
    first, *rest = (gap * gap if p == 2 else gap.abs() for gap in gaps)
    return sum(rest, first).sqrt() if p == 2 else sum(rest, first)


def _distances_backward(gradient: Tensor, x: Tensor, y: Tensor, p: float, distances: Tensor) -> Any:
    if (gaps := _differences(x, y, p)) is None:
        return NotImplemented
    weight = torch.where(distances == 0, 0.0, gradient / distances) if p == 2 else gradient
    return torch.stack([(weight * (gap if p == 2 else gap.sign())).sum(-1) for gap in gaps], -1)


def _topk(x: Tensor, k: int, dim: int = -1, largest: bool = True, sorted: bool = True) -> Any:
    if not x.dim() or not sorted:
        return NotImplemented
    return tuple(each.narrow(dim, 0, k).clone() for each in x.sort(dim, largest))


def _median(x: Tensor, dim: int | None = None, keepdim: bool = False) -> Any:
    if not x.numel() or not x.dim():
        return NotImplemented
    if dim is None:
        return _median(x.flatten(), 0)[0]
    size, ordered = x.shape[dim], x.sort(dim)
    # NaN is sorted last, and is the median of whatever holds it.
    spoilt = ordered.values.narrow(dim, size - 1, 1).isnan()
    pair = (
        torch.where(spoilt, each.narrow(dim, size - 1, 1), each.narrow(dim, (size - 1) // 2, 1))
        for each in ordered
    )
    return tuple(each if keepdim else each.squeeze(dim) for each in pair)


def _place_of(best: Callable[..., Any]) -> Callable[..., Any]:
    def rewrite(x: Tensor, dim: int | None = None, keepdim: bool = False) -> Any:
        if not x.dim():
            return NotImplemented
        if dim is None:
            return best(x.flatten(), 0).indices.reshape([1] * x.dim() * keepdim)
        return best(x, dim, keepdim).indices

    return rewrite


def _masked_select(x: Tensor, mask: Tensor) -> Tensor:
    x, mask = torch.broadcast_tensors(x, mask)
    return x.flatten()[mask.flatten()]


def _masked_scatter(x: Tensor, mask: Tensor, source: Tensor) -> Tensor:
    places = mask.expand(x.shape).flatten().nonzero()[:, 0]
    return x.flatten().index_put((places,), source.flatten()[: len(places)]).reshape(x.shape)


def _masked_scatter_backward(gradient: Tensor, mask: Tensor, sizes: Sequence[int]) -> Tensor:
    used = _masked_select(gradient, mask)
    return functional.pad(used, (0, math.prod(sizes) - len(used))).reshape(sizes)


def _fold(gradient: Tensor, sizes: Sequence[int], dim: int, size: int, step: int) -> Any:
    if not sizes:
        return NotImplemented
    dim %= len(sizes)
    places = torch.arange(sizes[dim], device=gradient.device).unfold(0, size, step).flatten()
    return gradient.new_zeros(sizes).index_add(
        dim, places, gradient.movedim(-1, dim + 1).flatten(dim, dim + 1)
    )


def _elu(x: Tensor, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Tensor:
    return scale * torch.where(x > 0, x, alpha * (input_scale * x).expm1())


def _elu_backward(
    g: Tensor, alpha: float, scale: float, input_scale: float, is_result: bool, x: Tensor
) -> Tensor:
    below = x + alpha * scale if is_result else alpha * scale * (input_scale * x).exp()
    return g * torch.where(x > 0, scale, input_scale * below)


def _gelu_gate(x: Tensor, approximate: str) -> tuple[Tensor, Tensor]:
    """The factor of x, and its derivative."""
    if approximate == "none":
        return (1 + (x * math.sqrt(0.5)).erf()) / 2, (-x * x / 2).exp() / math.sqrt(2 * math.pi)
    slope, cubic = math.sqrt(2 / math.pi), 0.044715
    tanh = (slope * (x + cubic * x**3)).tanh()
    return (1 + tanh) / 2, (1 - tanh * tanh) * slope * (1 + 3 * cubic * x * x) / 2


def _gelu_backward(g: Tensor, x: Tensor, approximate: str = "none") -> Tensor:
    gate, slope = _gelu_gate(x, approximate)
    return g * (gate + x * slope)


def _mish_backward(g: Tensor, x: Tensor) -> Tensor:
    gate = functional.softplus(x).tanh()
    return g * (gate + x * x.sigmoid() * (1 - gate * gate))


def _shrink_backward(g: Tensor, x: Tensor, width: float) -> Tensor:
    return torch.where(x.abs() <= width, 0.0, g)


def _layer_norm(x: Tensor, shape: Sequence[int], weight: Any, bias: Any, eps: float) -> tuple[Tensor, ...]:
    variance, mean = _var_mean(x, list(range(-len(shape), 0)), 0, True)
    inverse = (variance + eps).rsqrt()
    y = (x - mean) * inverse * (1 if weight is None else weight) + (0 if bias is None else bias)
    return y, mean, inverse


def _layer_norm_backward(
    g: Tensor,
    x: Tensor,
    shape: Sequence[int],
    mean: Tensor,
    inverse: Tensor,
    weight: Any,
    bias: Any,
    wanted: Any,
) -> tuple[Tensor | None, ...]:
    dims, standard = list(range(-len(shape), 0)), (x - mean) * inverse
    inner = g * (1 if weight is None else weight)
    by_x = inverse * (inner - inner.mean(dims, True) - standard * (inner * standard).mean(dims, True))
    found = by_x, (g * standard).reshape(-1, *shape).sum(0), g.reshape(-1, *shape).sum(0)
    return tuple(each if needed else None for each, needed in zip(found, wanted, strict=True))


def _patches(
    x: Tensor, weight: Tensor, geometry: Sequence[Any]
) -> tuple[Tensor, Tensor, Sequence[int]] | None:
    """A convolution's input, flat and ending in a zero; where each output reads it; and the output's shape."""
    *steps, transposed, _, groups = geometry
    rank = weight.dim() - 2
    strides, paddings, dilations = (list(each) * (rank // len(each)) for each in steps)
    if transposed or groups != 1 or x.numel() // x.shape[1] * weight.numel() > MOST_PRODUCTS:
        return None
    count = x.shape[2:].numel()
    places = torch.arange(count, device=x.device).reshape(x.shape[2:])
    places = functional.pad(places, [each for each in reversed(paddings) for _ in range(2)], value=count)
    for dim, (size, stride, dilation) in enumerate(zip(weight.shape[2:], strides, dilations, strict=True)):
        places = places.unfold(dim, (size - 1) * dilation + 1, stride)[..., ::dilation]
    return functional.pad(x.flatten(2), (0, 1)), places.flatten(rank).flatten(0, -2).t(), places.shape[:rank]


def _convolution(x: Tensor, weight: Tensor, bias: Tensor | None, *geometry: Any) -> Any:
    if (found := _patches(x, weight, geometry)) is None:
        return NotImplemented
    flat, places, shape = found
    y = (flat[..., places][:, None] * weight.flatten(2)[..., None]).sum((2, 3))
    return (y if bias is None else y + bias[:, None]).unflatten(-1, shape)


def _convolution_backward(g: Tensor, x: Tensor, weight: Tensor, _: Any, *rest: Any) -> Any:
    if (found := _patches(x, weight, rest[:-1])) is None:
        return NotImplemented
    flat, places, _ = found
    g, wanted = g.flatten(2)[:, :, None, None], rest[-1]
    spread = (g * weight.flatten(2)[..., None]).sum(1).flatten(2)
    by_x = torch.zeros_like(flat).index_add(2, places.flatten(), spread)[..., :-1].reshape(x.shape)
    by_weight = (g * flat[..., places][:, None]).sum((0, 4)).reshape(weight.shape)
    slopes = by_x.clone(), by_weight, g.sum((0, 2, 3, 4))
    return tuple(each if needed else None for each, needed in zip(slopes, wanted, strict=True))


def _small(rewrite: Callable[..., Any], matrix: int = 0) -> Callable[..., Any]:
    """For matrices that are too small to be worth LAPACK."""

    def choose(*args: Any, **options: Any) -> Any:
        small = args[matrix].numel() and args[matrix].shape[-1] <= LARGEST_NATIVE_MATRIX
        return rewrite(*args, **options) if small else NotImplemented

    return choose


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device).expand(like.shape)


def _solve(a: Tensor, b: Tensor, left: bool = True, check_errors: bool = False) -> Any:
    if check_errors:
        return NotImplemented
    lu, pivots, info = torch.linalg.lu_factor_ex(a)
    vector = b.dim() == 1 or b.shape == a.shape[:-1]
    x = torch.linalg.lu_solve(lu, pivots, b[..., None] if vector else b, left=left)
    return x[..., 0] if vector else x, lu, pivots, info


def _inverse(a: Tensor, check_errors: bool = False) -> Any:
    return NotImplemented if check_errors else _solve(a, _identity(a))[::3]


def _slogdet(a: Tensor) -> tuple[Tensor, ...]:
    # Torch's backward pass takes the factors of a contiguous matrix to be those of its transpose.
    lu, pivots, _ = torch.linalg.lu_factor_ex(a.mT if a.is_contiguous() else a)
    diagonal = lu.diagonal(0, -2, -1)
    unmoved = pivots == torch.arange(1, a.shape[-1] + 1, device=a.device)
    return torch.where(unmoved, diagonal, -diagonal).sign().prod(-1), diagonal.abs().log().sum(-1), lu, pivots


def _cholesky_solve(b: Tensor, factor: Tensor, upper: bool = False) -> Tensor:
    lower = factor.mT if upper else factor
    half = torch.linalg.solve_triangular(lower, b, upper=False)
    return torch.linalg.solve_triangular(lower.mT, half, upper=True)


def _sparse_product(x: Tensor, y: Tensor) -> Tensor:
    if x.layout == torch.strided:
        return _sparse_product(y.t(), x.t()).t()
    entries = x.to_sparse_coo().coalesce()
    rows, columns = entries.indices()
    terms = entries.values().reshape(-1, *[1] * (y.dim() - 1)) * y[columns]
    return y.new_zeros(len(x), *y.shape[1:]).index_add(0, rows, terms)


def with_sparse_data(func: Any, name: str, *args: Any, **options: Any) -> Any:
    """An operation on a constant sparse tensor and a dense one that varies."""
    if name in ("mm", "mv"):
        return _sparse_product(*args)
    if name in ("addmm", "addmv", "_sparse_addmm") and args[0].layout == torch.strided:
        product = options.get("alpha", 1) * _sparse_product(*args[1:])
        return product + beta * args[0] if (beta := options.get("beta", 1)) else product
    sparse = [isinstance(each, Tensor) and each.layout != torch.strided for each in args]
    large = any(each.numel() > MOST_DENSIFIED for each, found in zip(args, sparse, strict=True) if found)
    if large or name not in ("add", "sub", "mul", "div", "bmm"):
        raise CompilationError(f"it applies {name} to a sparse tensor, of which only products compile")
    return func(
        *(each.to_dense() if found else each for each, found in zip(args, sparse, strict=True)), **options
    )


COMPOSITES: dict[str, Callable[..., Any]] = {
    "var": lambda *args, **options: _var_mean(*args, **options)[0],
    "std": lambda *args, **options: _std_mean(*args, **options)[0],
    "var_mean": _var_mean,
    "std_mean": _std_mean,
    "median": _median,
    "topk": _topk,
    "argmax": _place_of(torch.max),
    "argmin": _place_of(torch.min),
    "roll": _roll,
    "masked_select": _masked_select,
    "masked_scatter": _masked_scatter,
    "masked_scatter_backward": _masked_scatter_backward,
    "unfold_backward": _fold,
    "_cdist_forward": _distances,
    "_euclidean_dist": _distances,
    "_cdist_backward": _distances_backward,
    "elu": _elu,
    "celu": lambda x, alpha=1: _elu(x, alpha, 1, 1 / alpha),
    "elu_backward": _elu_backward,
    "leaky_relu": lambda x, slope=0.01: torch.where(x > 0, x, slope * x),
    "leaky_relu_backward": lambda g, x, slope, _: torch.where(x > 0, g, slope * g),
    "_prelu_kernel": lambda x, slope: torch.where(x > 0, x, slope * x),
    "_prelu_kernel_backward": lambda g, x, slope: (torch.where(x > 0, g, slope * g), g * x.clamp_max(0)),
    "gelu": lambda x, approximate="none": x * _gelu_gate(x, approximate)[0],
    "gelu_backward": _gelu_backward,
    "silu": lambda x: x * x.sigmoid(),
    "silu_backward": lambda g, x: g * x.sigmoid() * (1 + x * (1 - x.sigmoid())),
    "mish": lambda x: x * functional.softplus(x).tanh(),
    "mish_backward": _mish_backward,
    "hardtanh": lambda x, low=-1, high=1: x.clamp(low, high),
    "hardtanh_backward": lambda g, x, low, high: torch.where((x <= low) | (x >= high), 0.0, g),
    "hardsigmoid": lambda x: (x + 3).clamp(0, 6) / 6,
    "hardsigmoid_backward": lambda g, x: torch.where(x.abs() < 3, g / 6, 0.0),
    "hardswish": lambda x: x * (x + 3).clamp(0, 6) / 6,
    "hardswish_backward": lambda g, x: torch.where(x <= -3, 0.0, torch.where(x < 3, g * (x / 3 + 0.5), g)),
    "softshrink": lambda x, width=0.5: x - x.clamp(-width, width),
    "softshrink_backward": _shrink_backward,
    "hardshrink": lambda x, width=0.5: _shrink_backward(x, x, width),
    "hardshrink_backward": _shrink_backward,
    "threshold": lambda x, threshold, value: torch.where(x <= threshold, value, x),
    "native_layer_norm": _layer_norm,
    "native_layer_norm_backward": _layer_norm_backward,
    "convolution": _convolution,
    "convolution_backward": _convolution_backward,
    "_linalg_solve_ex": _small(_solve),
    "linalg_inv_ex": _small(_inverse),
    "_linalg_slogdet": _small(_slogdet),
    "cholesky_solve": _small(_cholesky_solve, 1),
    "cholesky_inverse": _small(lambda factor, upper=False: _cholesky_solve(_identity(factor), factor, upper)),
}
