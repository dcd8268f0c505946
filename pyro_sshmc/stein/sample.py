"""A checked sample: points, scores and weights, in one layout and precision."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from pyro_sshmc.messages import warn
from pyro_sshmc.stein.arrays import Array, check_finite, check_rows
from pyro_sshmc.stein.labelled import as_points
from pyro_sshmc.stein.scores import LogDensity, target_scores
from pyro_sshmc.tensors import as_tensor

Scores = Array | Distribution | LogDensity
# An array with at most so many rows, and at least so many columns, is more often chains than points.
MOST_CHAINS, FEWEST_DRAWS = 16, 50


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


def read_points(points: Array) -> Tensor:
    """Points as a tensor, with the draws first if their dimensions have names."""
    return as_tensor("points", as_points(points))


def read_sample(points: Array, scores: Scores, weights: Array | None, progress: bool) -> Sample:
    """Check the arguments that every public function shares."""
    given, values = as_points(scores, like=points), read_points(points)
    gradients = _read_scores(values, given, progress)
    if _is_chains_by_draws(values, gradients, given, weights):
        values = values[..., None]
        gradients = _read_scores(values, given, progress)
    rows = as_rows("points", values)
    dtype = torch.promote_types(rows.dtype, gradients.dtype)
    return Sample(
        rows.double(), gradients.double(), _read_weights(weights, rows, _count_chains(values)), dtype
    )


def _read_scores(points: Tensor, scores: Scores, progress: bool) -> Tensor:
    rows, chains = as_rows("points", points), _count_chains(points)
    if is_target(scores):
        try:
            gradients = target_scores(scores, rows, chains, progress)  # type: ignore[arg-type]
        except ValueError as error:
            if _is_wide(points):
                raise ValueError(f"{error} If points is (chain, draw), pass points[..., None].") from error
            raise
        check_finite("scores", gradients, chains)
        return gradients
    scores = as_tensor("scores", scores, points.device)
    if rows.shape[1] == 1 and points.dim() > 1 and scores.shape == points.shape[:-1]:
        scores = scores[..., None]
    if scores.shape not in (points.shape, rows.shape, (1, *rows.shape)):
        raise ValueError(
            f"scores has shape {tuple(scores.shape)}, but points has shape {tuple(points.shape)}. "
            "Give one gradient of the log density for each point."
        )
    return as_rows("scores", scores)


def _is_wide(points: Tensor) -> bool:
    return points.dim() == 2 and points.shape[1] >= max(FEWEST_DRAWS, 5 * len(points))


def _is_chains_by_draws(points: Tensor, gradients: Tensor, scores: Scores, weights: Array | None) -> bool:
    """Whether a few long rows are chains of one scalar. Where they may be, this warns."""
    if not _is_wide(points) or (weights is not None and as_tensor("weights", weights).numel() == len(points)):
        return False
    if isinstance(scores, Distribution):
        if (scores.batch_shape + scores.event_shape).numel() > 1:
            return False
    elif not _is_one_function(points, gradients) and not (callable(scores) and not gradients[:, 1:].any()):
        return False
    count, length = points.shape
    as_chains = count <= MOST_CHAINS
    readings = [f"{count} chains of {length} draws of a scalar", f"{count} points in {length} dimensions"]
    warn(
        f"points has shape {(count, length)}, and was read as {readings[not as_chains]}, not as "
        f"{readings[as_chains]}. Pass points[..., None] for chains, or points[None] for points."
    )
    return as_chains


def _is_one_function(points: Tensor, gradients: Tensor) -> bool:
    """Whether the scores of all columns lie on one curve over the points, as those of one scalar do."""
    along = gradients.detach().flatten()[points.detach().flatten().argsort()].double()
    return bool(along.diff().abs().mean() <= 0.2 * (along - along.mean()).abs().mean())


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
