"""Levenberg–Marquardt minimisation of a weighted sum of squares, and the check that it has one minimum."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_sshmc.messages import listing
from pyro_sshmc.ordinal.moments import Moments, squared_norm


class Problem(NamedTuple):
    """A map from parameters to implied statistics. ``slopes`` has a row for each parameter."""

    implied: Callable[[Tensor], Tensor]
    slopes: Callable[[Tensor], Tensor]
    names: list[str]
    epsilon: float = torch.finfo(torch.float64).eps  # the precision of the two functions


class Minimum(NamedTuple):
    """Where the search ended."""

    parameters: Tensor
    discrepancy: float
    converged: bool


def check_identified(problem: Problem, moments: Moments, start: Tensor) -> None:
    """Refuse a model whose parameters can move without changing the implied statistics."""
    generator = torch.Generator(start.device).manual_seed(0)
    # Slopes can vanish by accident at the start, but not at a random point near it as well.
    nearby = start + (0.05 + 0.1 * start.abs()) * torch.empty_like(start).uniform_(generator=generator)
    loose = undetermined(problem, moments.whiten(problem.slopes(start)))
    if loose and (slopes := problem.slopes(nearby)).isfinite().all():
        loose = undetermined(problem, moments.whiten(slopes))
    if loose:
        excess = len(start) - len(moments.statistics)
        count = (
            f" It has {len(start)} parameters for {len(moments.statistics)} statistics." if excess > 0 else ""
        )
        raise ValueError(
            f"The model is not identified: the data cannot determine {listing(loose)}.{count} "
            "Fix or remove a parameter, or add indicators."
        )


def undetermined(problem: Problem, slopes: Tensor) -> list[str]:
    """The parameters that take part in a direction in which the implied statistics stand still."""
    lengths = torch.linalg.vector_norm(slopes, dim=1, keepdim=True)
    slopes, lengths = (part.where(lengths.isfinite(), 0.0) for part in (slopes, lengths))
    unit = slopes / lengths.clamp(min=1e-9 * lengths.max().item() + 1e-150)
    values, vectors = torch.linalg.eigh(unit @ unit.T)
    null = vectors[:, values < max(1e-12, (100 * problem.epsilon) ** 2)]
    return [problem.names[k] for k in (null.square().sum(1) > 1e-4).nonzero()[:, 0].tolist()]


def minimise(problem: Problem, moments: Moments, start: Tensor, max_iterations: int) -> Minimum:
    """Search from ``start`` until a full Gauss–Newton step would gain nothing."""

    def residual_at(parameters: Tensor) -> Tensor:
        return moments.whiten(moments.statistics - problem.implied(parameters))

    parameters, residual = start, residual_at(start)
    discrepancy, damping = squared_norm(residual), 1e-3
    # A perfect fit has no discrepancy to compare gains with. The median ignores an enormous variance.
    noise = torch.linalg.vector_norm(moments.whitened_root, dim=0).median().item() ** 2
    for iteration in range(max_iterations + 1):
        slopes = moments.whiten(problem.slopes(parameters))
        lengths = torch.linalg.vector_norm(slopes, dim=1).clamp(min=1e-150)
        curvature, gradient = slopes @ slopes.T / lengths / lengths[:, None], slopes @ residual / lengths
        gain = (gradient @ _damped_step(curvature, gradient, 1e-13)).item() / max(discrepancy, noise)
        if gain < 1e-14 or iteration == max_iterations:
            return Minimum(parameters, discrepancy, gain < 1e-10)
        while True:
            step = _damped_step(curvature, gradient, damping)
            trial = residual_at(parameters + step / lengths)
            fall = discrepancy - squared_norm(trial)
            if fall > 0:
                break
            damping *= 8
            if damping > 1e8:
                # No step helps. That is a minimum if the promised gain is lost in rounding.
                return Minimum(parameters, discrepancy, gain < math.sqrt(problem.epsilon))
        agreement = fall / (step @ (gradient + damping * step)).item()
        damping = max(1e-12, damping * max(0.1, 1 - (2 * min(agreement, 1.0) - 1) ** 3))
        parameters, residual, discrepancy = parameters + step / lengths, trial, squared_norm(trial)
    raise ValueError(f"max_iterations is {max_iterations}. It must not be negative.")


def _damped_step(curvature: Tensor, gradient: Tensor, damping: float) -> Tensor:
    lower, failed = torch.linalg.cholesky_ex(curvature + torch.full_like(gradient, damping).diag())
    return gradient * math.nan if failed else torch.cholesky_solve(gradient[:, None], lower)[:, 0]
