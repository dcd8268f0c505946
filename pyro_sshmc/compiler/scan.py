"""A loop over time that is recorded once, however long it is."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, TypeVar

import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from pyro_sshmc.compiler import flow
from pyro_sshmc.compiler.size import MOST_OPERATIONS, measuring, repeating
from pyro_sshmc.compiler.trees import map_leaves, named_leaves, tensors_of, with_leaves, with_tensors

Carry = TypeVar("Carry")


class _NoSites(Messenger):
    def _pyro_sample(self, site: Any) -> None:
        raise RuntimeError(
            f"The step of pyro_sshmc.scan samples at site {site['name']!r}, and a step may not sample. Sample "
            "the whole series before the scan and pass it in xs; or return means or log densities as y, and "
            "observe them after it."
        )


def _length(xs: Any) -> int:
    lengths = {}
    for name, x in named_leaves(xs, "xs").items():
        if not isinstance(x, Tensor) or not x.dim():
            raise TypeError(
                f"pyro_sshmc.scan needs tensors with time first, and {name} is {_kind(x)}. "
                "For a loop with no inputs, pass torch.arange(steps)."
            )
        lengths[name] = len(x)
    if len(set(lengths.values())) != 1 or 0 in lengths.values():
        raise TypeError(
            f"pyro_sshmc.scan needs xs of one length, which is not zero. Their lengths are {lengths}."
        )
    return lengths[name]


def _kind(leaf: Any) -> str:
    if isinstance(leaf, Tensor):
        return f"a tensor of shape {tuple(leaf.shape)} and dtype {leaf.dtype}"
    return "None" if leaf is None else f"a {type(leaf).__name__}"


def _like(before: Any, after: Any, name: str) -> Any:
    """``after``, nested as ``before`` is. Its leaves must have the same shapes and dtypes."""
    plain = isinstance(before, Tensor) and isinstance(after, Tensor)
    if plain and before.shape == after.shape and before.dtype == after.dtype:
        return after
    old, new = named_leaves(before, name), named_leaves(after, name)
    if old.keys() != new.keys():
        raise TypeError(f"The {name} of pyro_sshmc.scan changes its structure, from {[*old]} to {[*new]}.")
    for path, leaf in old.items():
        other = new[path]
        if isinstance(leaf, Tensor) and isinstance(other, Tensor):
            alike = leaf.shape == other.shape and leaf.dtype == other.dtype
        else:
            alike = leaf is other is None
        if not alike:
            raise TypeError(
                f"In pyro_sshmc.scan, {path} changes from {_kind(leaf)} to {_kind(other)}. It must keep its "
                "shape and dtype from step to step: give it at the start those that the step returns."
            )
    return with_leaves(before, [new[path] for path in old])


def _as_tensors(tree: Any, xs: Any) -> Any:
    """Python's numbers become tensors, with the precision that they have in Python."""

    def convert(leaf: Any) -> Any:
        if not isinstance(leaf, int | float):
            return leaf
        like = tensors_of(xs)[0]
        return torch.tensor(
            leaf, dtype=torch.float64 if isinstance(leaf, float) else None, device=like.device
        )

    return map_leaves(convert, tree)


def _widened(carry: Any) -> Any:
    """The sampler computes a single-precision model in double, so there a constant start must be double too."""
    single = [x for x in tensors_of(carry) if x.dtype == torch.float32]
    # By torch's own rules, a scalar never widens a vector.
    if not single or (single[0].new_ones(1) * single[0].new_ones(()).double()).dtype == torch.float32:
        return carry
    return with_tensors(carry, (x.double() if x.dtype == torch.float32 else x for x in tensors_of(carry)))


def _stacked(join: Callable[[list[Tensor]], Tensor], ys: list[Any]) -> Any:
    columns = zip(*map(tensors_of, ys), strict=True)
    return with_tensors(ys[0], [join(list(column)) for column in columns])


def scan(step: Callable[[Carry, Any], tuple[Carry, Any]], carry: Carry, xs: Any) -> tuple[Carry, Any]:
    """Run ``carry, y = step(carry, x)`` for each ``x`` of ``xs``, and stack the ``y``.

    Eagerly this is a plain loop. `SSHMC` records the step once, so a long series compiles as fast as a short one.

    Args:
        step: A function with no side effect. It may use latent values from around it, and may not sample.
        carry: A tensor, or a tuple, list or dict of them. Each keeps its shape and dtype. A Python number takes
            those that the first step gives it.
        xs: A tensor with time first, or a tuple, list or dict of them.

    Returns:
        The last carry, and the ``y`` with time first, nested as ``step`` returns them. A ``y`` may be ``None``.

    Raises:
        TypeError: If the carry or ``y`` changes its shape, dtype or structure, or ``xs`` has no one length.
        RuntimeError: If the step samples.
    """
    length, carry = _length(xs), _widened(carry)

    def call(before: Any, x: Any) -> tuple[Any, Any]:
        result = step(before, x)
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise TypeError(f"The step of pyro_sshmc.scan must return (carry, y), and not {_kind(result)}.")
        plain = isinstance(result[0], Tensor) and isinstance(result[1], Tensor | None)
        return (result[0], result[1]) if plain else _as_tensors(tuple(result), xs)

    def checked(before: Any, x: Any) -> tuple[Any, Any]:
        after, y = call(before, x)
        return _like(before, after, "carry"), y

    with _NoSites():
        if not any(isinstance(leaf, int | float) for leaf in named_leaves(carry).values()):
            return _loop(checked, carry, xs, length)
        after, first = call(carry, map_leaves(lambda x: x[0], xs))
        new = named_leaves(after)
        known = [new.get(k) if isinstance(x, int | float) else x for k, x in named_leaves(carry).items()]
        carry, ys = _like(with_leaves(carry, known), after, "carry"), [_stacked(torch.stack, [first])]
        if length > 1:
            carry, rest = _loop(checked, carry, map_leaves(lambda x: x[1:], xs), length - 1)
            ys.append(rest)
        return carry, _stacked(torch.cat, ys)


def _loop(step: Callable[[Any, Any], tuple[Any, Any]], carry: Any, xs: Any, length: int) -> tuple[Any, Any]:
    if recorder := flow.recorder.get():
        from pyro_sshmc.compiler.adjoint import record_scan

        if (found := record_scan(step, carry, xs, length)) is not None:
            return found
    rows = zip(*(x.unbind() for x in tensors_of(xs)), strict=True)
    with measuring() if recorder else nullcontext() as size:
        carry, first = step(carry, with_tensors(xs, next(rows)))
    if size and size.eager * length > MOST_OPERATIONS:
        raise recorder.refuse(
            f"its scan must be recorded step by step, which makes more than {MOST_OPERATIONS:,} operations; in "
            "the step, choose with torch.where, and read no value in Python"
        )
    ys = [first]
    with repeating():
        for row in rows:
            carry, y = step(carry, with_tensors(xs, row))
            ys.append(_like(first, y, "y"))
    return carry, _stacked(torch.stack, ys)
