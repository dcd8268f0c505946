"""Elementwise operations of torch as C++ expressions."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_sshmc.compiler.builder import Builder, stride_order
from pyro_sshmc.compiler.ir import C_TYPES, View

_FUNCTIONS = (
    "exp log log1p expm1 sqrt sin cos tan tanh sinh cosh asin acos atan asinh acosh atanh erf erfc lgamma "
    "digamma erfinv floor ceil trunc"
)
ARITHMETIC = {
    **{name: f"m::{name}({{0}})" for name in _FUNCTIONS.split()},
    "special_erfcx": "m::erfcx({0})",
    "special_log_ndtr": "m::log_ndtr({0})",
    "special_ndtri": "m::ndtri({0})",
    "fmod": "m::fmod({0}, {1})",
    "round": "m::nearbyint({0})",
    "abs": "m::absolute({0})",
    "sign": "m::sign({0})",
    "sgn": "m::sign({0})",
    "neg": "-{0}",
    "reciprocal": "1 / {0}",
    "rsqrt": "1 / m::sqrt({0})",
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "pow": "m::pow({0}, {1})",
    "atan2": "m::atan2({0}, {1})",
    "remainder": "m::modulo({0}, {1})",
    "floor_divide": "m::floor_divide({0}, {1})",
    "maximum": "m::maximum({0}, {1})",
    "minimum": "m::minimum({0}, {1})",
    "clamp_min": "{0} < {1} ? {1} : {0}",
    "clamp_max": "{0} > {1} ? {1} : {0}",
    "bitwise_and": "{0} & {1}",
    "bitwise_or": "{0} | {1}",
    "bitwise_xor": "{0} ^ {1}",
    "bitwise_not": "m::invert({0})",
    "logical_and": "{0} & {1}",
    "logical_or": "{0} | {1}",
    "logical_xor": "{0} ^ {1}",
    "logical_not": "!{0}",
    "where": "{0} ? {1} : {2}",
    "clone": "{0}",
    "_to_copy": "{0}",
}
COMPARISONS = {
    "eq": "{0} == {1}",
    "ne": "{0} != {1}",
    "lt": "{0} < {1}",
    "le": "{0} <= {1}",
    "gt": "{0} > {1}",
    "ge": "{0} >= {1}",
    "isnan": "{0} != {0}",
}
_HARMLESS_OPTIONS = {"dtype", "layout", "device", "pin_memory", "non_blocking", "memory_format"}
_NEUTRAL = {"add": 0, "sub": 0, "mul": 1, "div": 1}


def is_elementwise(name: str, kwargs: dict[str, Any], result: Tensor) -> bool:
    known = name in ARITHMETIC or name in COMPARISONS
    whole_power = name in ("pow", "fmod") and not result.is_floating_point()
    return known and kwargs.keys() <= _HARMLESS_OPTIONS and not whole_power


def lower(
    builder: Builder, name: str, args: Sequence[Any], views: Sequence[View | None], result: Tensor
) -> View:
    """Translate one operation. ``views`` has ``None`` for each argument that is a Python number."""
    shape, dtype = tuple(result.shape), result.dtype
    common = torch.result_type(args[0], args[-1]) if name in COMPARISONS else dtype
    types = [torch.bool if name == "where" and index == 0 else common for index in range(len(args))]
    operands = [
        view or builder.literal(arg, kind) for arg, view, kind in zip(args, views, types, strict=True)
    ]
    if name in ("add", "mul") and operands[0].holds(_NEUTRAL[name]):
        operands.reverse()
    if name in ("clone", "_to_copy") or (name in _NEUTRAL and operands[1].holds(_NEUTRAL[name])):
        return builder.snapshot(operands[0].expand(shape), dtype)
    casts = [
        f"{{{index}}}" if view.dtype == kind else f"{C_TYPES[kind]}({{{index}}})"
        for index, (view, kind) in enumerate(zip(operands, types, strict=True))
    ]
    expression = (ARITHMETIC.get(name) or COMPARISONS[name]).format(*casts)
    return builder.map(expression, operands, shape, dtype, stride_order(result))
