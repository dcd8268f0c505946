"""Many minimisations side by side, by L-BFGS with a limit on each step's length.

It works in NumPy, whose calls on small arrays cost a fraction of torch's. SciPy would take one start at a time.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

MEMORY = 5
STRAGGLERS = 0.4
"""The share of the starts that need not arrive, unless one of them is the first or the lowest."""
CONVERGED = 0.03
"""The fall in the potential that the next step promises."""
Objective = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Minima(NamedTuple):
    points: np.ndarray
    values: np.ndarray
    converged: np.ndarray


def _dot(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.einsum("...k,...k->...", x, y)[..., None]


def _direction(gradient: np.ndarray, pairs: deque, scale: np.ndarray) -> np.ndarray:
    direction, shares = -gradient, []
    for step, change, weight in reversed(pairs):
        shares.append(weight * _dot(step, direction))
        direction -= shares[-1] * change
    direction *= scale
    for (step, change, weight), share in zip(pairs, reversed(shares), strict=True):
        direction += (share - weight * _dot(change, direction)) * step
    return direction


def _leaders_are_done(values: np.ndarray, done: np.ndarray) -> bool:
    return bool(done[0].all() and (np.where(done, values, np.inf).min(0) <= values.min(0) + 1).all())


@np.errstate(all="ignore")
def descend(objective: Objective, points: np.ndarray, iterations: int) -> Minima:
    """From points of shape (starts, problems, coordinates). Each iteration evaluates all of them once."""
    values, gradients = objective(points)
    defined = np.isfinite(values + gradients.sum(-1))[..., None]
    values, gradients = np.where(defined, values[..., None], np.inf), np.where(defined, gradients, 0)
    pairs: deque = deque(maxlen=MEMORY)
    scale, reach, done = np.ones_like(values), np.ones_like(values), ~defined
    for iteration in range(iterations):
        direction = _direction(gradients, pairs, scale)
        slope, length = _dot(direction, gradients), np.abs(direction).max(-1, keepdims=True)
        done = (-slope < CONVERGED) & (iteration >= MEMORY) | ~defined
        if (done.mean(0) >= 1 - STRAGGLERS * defined.mean(0)).all() and _leaders_are_done(values, done):
            break
        share = np.minimum(1, reach / np.maximum(length, 1e-300))
        step = share * direction
        found, steepness = objective(points + step)
        change = steepness - gradients
        curvature, squares = _dot(step, change), _dot(change, change)
        better = (found[..., None] <= values + 1e-4 * share * slope) & np.isfinite(squares)
        # A step that fails still shows the curvature, unless it has run far up a wall.
        curved = (curvature > 0) & np.isfinite(squares) & (better | (curvature < -10 * share * slope))
        pairs.append((step, np.where(curved, change, 0), np.where(curved, 1 / curvature, 0)))
        scale = np.where(curved, curvature / squares, np.where(better, 2 * scale, scale))
        reach = np.where(better, np.maximum(reach, 2 * share * length), share * length / 3)
        points, gradients = np.where(better, points + step, points), np.where(better, steepness, gradients)
        values = np.where(better, found[..., None], values)
    return Minima(points, values[..., 0], (done & defined)[..., 0])
