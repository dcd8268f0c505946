"""Nested tuples, lists and dicts, seen as their leaves."""

from collections.abc import Callable
from typing import Any

from torch import Tensor


def leaves(tree: Any) -> list[Any]:
    if isinstance(tree, dict):
        tree = list(tree.values())
    if isinstance(tree, list | tuple):
        return [leaf for branch in tree for leaf in leaves(branch)]
    return [tree]


def tensors_of(tree: Any) -> list[Tensor]:
    """The leaves that are tensors."""
    if isinstance(tree, Tensor):
        return [tree]
    found = []
    for branch in tree.values() if isinstance(tree, dict) else tree if isinstance(tree, list | tuple) else ():
        if isinstance(branch, Tensor):
            found.append(branch)
        elif isinstance(branch, list | tuple | dict):
            found += tensors_of(branch)
    return found


def map_leaves(function: Callable[[Any], Any], tree: Any) -> Any:
    if isinstance(tree, dict):
        return {key: map_leaves(function, branch) for key, branch in tree.items()}
    if isinstance(tree, list | tuple):
        branches = [map_leaves(function, branch) for branch in tree]
        return type(tree)(*branches) if hasattr(tree, "_fields") else type(tree)(branches)
    return function(tree)


def with_leaves(tree: Any, new: list[Any]) -> Any:
    supply = iter(new)
    return map_leaves(lambda _: next(supply), tree)


def with_tensors(tree: Any, new: Any) -> Any:
    supply = iter(new)
    return map_leaves(lambda leaf: next(supply) if isinstance(leaf, Tensor) else leaf, tree)


def named_leaves(tree: Any, path: str = "") -> dict[str, Any]:
    """The leaves by dotted paths of keys, field names and positions."""
    if not isinstance(tree, dict | list | tuple):
        return {path: tree}
    keys = tree if isinstance(tree, dict) else getattr(tree, "_fields", range(len(tree)))
    named: dict[str, Any] = {}
    for key, branch in zip(keys, tree.values() if isinstance(tree, dict) else tree, strict=True):
        named |= named_leaves(branch, f"{path}.{key}" if path else str(key))
    return named
