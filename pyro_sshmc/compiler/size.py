"""The size of a model, from one eager run: known before any time goes into recording it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

MOST_OPERATIONS = 100_000
"""Differentiable operations in one run of the model. Recording this many takes about a minute."""


@dataclass
class Size:
    """Counts of differentiable operations."""

    eager: int = 0
    repeated: int = 0
    """Those in the steps of a scan after the first."""

    @property
    def recorded(self) -> int:
        return self.eager - self.repeated


_size: ContextVar[Size | None] = ContextVar("size", default=None)


@contextmanager
def measuring() -> Iterator[Size]:
    try:
        from pyro_sshmc.compiler.tracing import operations_so_far

        before = operations_so_far()
    except (ImportError, AttributeError):  # Recording will fail too, and say why.
        yield Size()
        return
    token = _size.set(size := Size())
    try:
        yield size
    finally:
        _size.reset(token)
        size.eager = operations_so_far() - before


@contextmanager
def repeating() -> Iterator[None]:
    """Mark operations that a recording will not see."""
    if (outer := _size.get()) is None:
        yield
        return
    with measuring() as inner:
        yield
    outer.repeated += inner.eager
