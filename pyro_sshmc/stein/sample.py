"""A checked sample: points, scores and weights, in one layout and precision."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from pyro_sshmc.stein.arrays import Array, check_finite, check_rows
from pyro_sshmc.stein.scores import LogDensity, target_scores
from pyro_sshmc.tensors import as_tensor

Scores = Array | Distribution | LogDensity


class Sample(NamedTuple):
    """The sums cancel heavily, so they are all done in float64; results go back to ``dtype``."""

    points: Tensor  # (n, d)
    scores: Tensor  # (n, d)
    weights: Tensor  # (n,), summing to one
    dtype: torch.dtype


def as_rows(name: str, values: Tensor) -> Tensor:
    """Reshape (n,), (n, d) or (chains, n, d) to one finite row a draw."""
    if not 1 <= values.dim() <= 3:
        raise ValueError(f"{name} must have shape (n,), (n, d) or (chains, n, d), not {tuple(values.shape)}.")
    if values.numel() == 0:
        raise ValueError(f"{name} is empty, with shape {tuple(values.shape)}. Give at least one point.")
    rows = values[:, None] if values.dim() == 1 else values.flatten(0, -2)
    check_finite(name, rows, _count_chains(values))
    return rows


def is_target(scores: Scores) -> bool:
    """Whether ``scores`` can be evaluated anywhere, as a distribution or a log density can."""
    return isinstance(scores, Distribution) or callable(scores)


def read_sample(points: Array, scores: Scores, weights: Array | None, progress: bool) -> Sample:
    """Check the arguments that every public function shares."""
    points = as_tensor("points", points)
    rows, chains = as_rows("points", points), _count_chains(points)
    if is_target(scores):
        gradients = target_scores(scores, rows, chains, progress)  # type: ignore[arg-type]
        check_finite("scores", gradients, chains)
    else:
        scores = as_tensor("scores", scores, points.device)
        one_coordinate = points.dim() < 3 and rows.shape[1] == 1 and scores.shape == rows.shape[:1]
        if scores.shape not in (points.shape, rows.shape) and not one_coordinate:
            raise ValueError(
                f"scores has shape {tuple(scores.shape)}, but points has shape {tuple(points.shape)}. "
                "Give one gradient of the log density for each point."
            )
        gradients = as_rows("scores", scores)
    dtype = torch.promote_types(rows.dtype, gradients.dtype)
    return Sample(rows.double(), gradients.double(), _read_weights(weights, rows, chains), dtype)


def _count_chains(values: Tensor) -> int:
    return len(values) if values.dim() == 3 else 1


def _read_weights(weights: Array | None, rows: Tensor, chains: int) -> Tensor:
    size = len(rows)
    if weights is None:
        return rows.new_full((size,), 1 / size, dtype=torch.float64)
    weights = as_tensor("weights", weights, rows.device)
    if weights.shape not in ((size,), (chains, size // chains)):
        raise ValueError(
            f"weights has shape {tuple(weights.shape)}, but there are {size} points. Give one weight each."
        )
    weights = weights.reshape(size).double()
    check_finite("weights", weights, chains)
    check_rows("weights", weights >= 0, "negative", "Log weights must be exponentiated first.", chains)
    if not weights.any():
        raise ValueError("weights is zero in every row. At least one must be positive.")
    weights = weights / weights.detach().max()
    return weights / weights.sum()
