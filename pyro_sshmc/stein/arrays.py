"""Checks of users' arrays, with errors that name a bad row."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

Array = Tensor | ArrayLike
# Past this, sums of squares would overflow.
LARGEST = 1e140


def check_rows(name: str, good: Tensor, fault: str, remedy: str, chains: int = 1) -> None:
    """Raise unless all of ``good`` is true. Its rows are draws, one chain after another."""
    if good.all():
        return
    bad = (~good.reshape(len(good), -1).all(1)).nonzero()[:, 0]
    row = int(bad[0])
    chain, draw = divmod(row, len(good) // chains)
    place = f"row {row}" + (f" (chain {chain}, draw {draw})" if chains > 1 else "")
    others = f" and {len(bad) - 1} more" if len(bad) > 1 else ""
    raise ValueError(f"{name} is {fault} in {place}{others}. {remedy}")


def check_finite(name: str, values: Tensor, chains: int = 1) -> None:
    """Raise if a row holds a NaN or an infinity."""
    check_rows(name, values.isfinite(), "NaN or infinite", "Mend or remove those draws.", chains)


def check_squares(points: Tensor, scores: Tensor) -> None:
    """Raise if a row holds a value whose square would overflow a sum."""
    for name, values in (("points", points), ("scores", scores)):
        check_rows(name, values.abs() < LARGEST, "too large to square", "Mend or remove those draws.")


def check_count(name: str, value: object) -> None:
    """Raise unless the value is a positive integer."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise ValueError(f"{name} must be a positive integer, not {value!r}.")


def evenly_spaced(size: int, count: int, device: torch.device) -> Tensor:
    """At most ``count`` distinct indices, spread from the first row to the last."""
    count = min(count, size)
    return torch.arange(count, device=device) * (size - 1) // max(count - 1, 1)
