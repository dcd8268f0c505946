"""ATen operations as NumPy's, for a tape on the CPU: on small arrays a call costs a third as much, or less.

A form is only a guess. It is used if it gives the operator's values, types and strides on the recorded example.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

DTYPES = (torch.float64, torch.float32, torch.int64, torch.int32, torch.bool)
NAMES = {
    **{
        name: getattr(np, name)
        for name in [
            "exp",
            "log",
            "log1p",
            "expm1",
            "sqrt",
            "tanh",
            "sin",
            "cos",
            "isnan",
            "maximum",
            "minimum",
        ]
    },
    **{
        name: getattr(np, name)
        for name in ["where", "bincount", "concatenate", "array", "asarray", "ndarray"]
    },
    "total": np.add.reduce,
    "from_numpy": torch.from_numpy,
}
_SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "eq": "==", "ne": "!=", "lt": "<", "le": "<="}
_SIGNS |= {"gt": ">", "ge": ">=", "bitwise_and": "&", "bitwise_or": "|", "pow": "**"}
_FORMS = {
    **{(name, 2): f"{{0}} {sign} {{1}}" for name, sign in _SIGNS.items()},
    **{
        (name, 1): f"{name}({{0}})"
        for name in ["exp", "log", "log1p", "expm1", "sqrt", "tanh", "sin", "cos", "isnan"]
    },
    **{(name, 2): f"{name}({{0}}, {{1}})" for name in ("maximum", "minimum")},
    ("clamp_min", 2): "maximum({0}, {1})",
    ("clamp_max", 2): "minimum({0}, {1})",
    ("rsub", 2): "{1} - {0}",
    ("neg", 1): "-{0}",
    ("bitwise_not", 1): "~{0}",
    ("abs", 1): "abs({0})",
    ("reciprocal", 1): "1 / {0}",
    ("rsqrt", 1): "1 / sqrt({0})",
    ("where", 3): "where({0}, {1}, {2})",
    ("clone", 1): "{0}.copy()",
    ("sum", 1): "total({0}, None)",
    ("sum", 2): "total({0}, (*{1},) or None)",
    ("sum", 3): "total({0}, (*{1},) or None, keepdims={2})",
    ("all", 2): "{0}.all({1})",
    ("cat", 1): "concatenate({0})",
    ("cat", 2): "concatenate({0}, {1})",
    ("stack", 1): "array({0})",
    ("mv", 2): "{0} @ {1}",
    ("dot", 2): "{0} @ {1}",
}
_BY_CONSTANT_INDICES = {
    ("index_select", 3): "{0}.take({2}, {1})",
    ("index", 2): "{0}[(*{1},)]",
    ("index_add", 4): "{0} + bincount({2}, {3}, len({0}))",
    ("index_add_", 4): "{0}.__iadd__(bincount({2}, {3}, len({0})))",
    ("index_copy_", 4): "{0}.put({2}, {3})",
}
"""NumPy would count a negative index from the end, where torch raises."""


def as_array(tensor: Tensor, written: bool) -> Any:
    """The same memory; or a NumPy scalar, which is faster still, for one number that never changes."""
    array = tensor.detach().numpy()
    return array if written or array.ndim else array[()]


def form(name: str, args: Sequence[Any], constant_indices: bool) -> str | None:
    """Python for an operation, with ``{0}``, ``{1}``, … for its arguments, of which these are examples."""
    key = name, len(args)
    if name == "as_strided":
        root, shape, strides, offset = args
        if not shape:
            return f"{{0}}.flat[{offset}]" if root.is_contiguous() else None
        size = root.element_size()
        memory = "{0}" if root.dim() else "asarray({0})"
        return f"ndarray({shape}, {{0}}.dtype, {memory}, {offset * size}, {tuple(n * size for n in strides)})"
    if name == "select_backward" and len(args[1]) == 1:
        return f"bincount(({args[3] % args[1][0]},), ({{0}},), {args[1][0]})"
    if name == "pow" and isinstance(args[1], int | float) and args[1] == 2:
        return "{0} * {0}"
    if name == "index_put" and args[3:] and args[3] and len(args[1]) == 1 and constant_indices:
        return "{0} + bincount({1}[0], {2}, len({0}))" if args[0].dim() == 1 else None
    if key in _BY_CONSTANT_INDICES:
        flat = name in ("index", "index_select") or args[0].dim() == 1
        return _BY_CONSTANT_INDICES[key] if constant_indices and flat else None
    return _FORMS.get(key)


def matches(found: Any, expected: Tensor) -> bool:
    wanted, found = expected.detach().numpy(), np.asarray(found)
    steps = ([step for step, n in zip(x.strides, x.shape, strict=True) if n > 1] for x in (found, wanted))
    alike = (found.shape, found.dtype, next(steps)) == (wanted.shape, wanted.dtype, next(steps))
    return alike and np.allclose(found, wanted, 1e-5, 1e-9, equal_nan=True)
