"""Levenberg–Marquardt minimisation of many small problems at once, or of one weighted sum of squares."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_sshmc.messages import listing
from pyro_sshmc.ordinal.moments import Moments

_EPSILON = torch.finfo(torch.float64).eps


class Objective(NamedTuple):
    """Sums of squares, or minus twice log likelihoods. Both functions take points and their problems' indices.

    ``local`` gives minus half the gradient, and a positive semi-definite stand-in for half the Hessian.
    """

    value: Callable[[Tensor, Tensor], Tensor]
    local: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
    noise: float = 1.0  # gains are compared with the value, or with this if it is larger
    epsilon: float = _EPSILON


class Problem(NamedTuple):
    """A map from parameters to implied statistics. ``slopes`` has a row for each parameter."""

    implied: Callable[[Tensor], Tensor]
    slopes: Callable[[Tensor], Tensor]
    names: list[str]
    epsilon: float = _EPSILON  # the precision of the two functions
    units: Tensor | float = 1.0  # the size that the data's units give each parameter


class Minimum(NamedTuple):
    """Where the search ended."""

    parameters: Tensor
    discrepancy: float
    converged: bool
    note: str = ""  # why there is no minimum, or what is doubtful about this one


def descend(objective: Objective, start: Tensor, max_iterations: int) -> tuple[Tensor, Tensor, Tensor]:
    """Search from each row of ``start`` until a full step would gain nothing.

    Returns:
        The points, their values, and whether each is a minimum.
    """
    if max_iterations < 0:
        raise ValueError(f"max_iterations is {max_iterations}. It must not be negative.")
    points, active = start.clone(), torch.arange(len(start), device=start.device)
    values = objective.value(points, active)
    damping, converged = torch.full_like(values, 1e-3), torch.zeros_like(values, dtype=torch.bool)
    for iteration in range(max_iterations + 1):
        gradient, curvature = objective.local(points[active], active)
        lengths = curvature.diagonal(dim1=1, dim2=2).sqrt().clamp(min=1e-150)
        gradient, curvature = gradient / lengths, curvature / lengths[:, None] / lengths[:, :, None]
        full = _damped_step(curvature, gradient, torch.full_like(gradient[:, 0], 1e-13))
        gain = (gradient * full).sum(1) / values[active].abs().clamp(min=objective.noise)
        converged[active], going = gain < 1e-10, ~(gain < 1e-14)
        if iteration == max_iterations:
            break
        trying = going.nonzero()[:, 0]
        while len(trying):
            which = active[trying]
            step = _damped_step(curvature[trying], gradient[trying], damping[which])
            trial = points[which] + step / lengths[trying]
            found = objective.value(trial, which)
            fall = values[which] - found
            better = fall > 0
            agreement = fall / (step * (gradient[trying] + damping[which, None] * step)).sum(1)
            change = (1 - (2 * agreement.clamp(max=1.0) - 1) ** 3).clamp(min=0.1).where(better, 8.0)
            damping[which] = (damping[which] * change).clamp(min=1e-12)
            points[which[better]], values[which[better]] = trial[better], found[better]
            # Where no step helps, that is a minimum if the promised gain is lost in rounding.
            stuck = ~better & (damping[which] > 1e8)
            converged[which[stuck]] = gain[trying[stuck]] < math.sqrt(objective.epsilon)
            going[trying[stuck]] = False
            trying = trying[~better & ~stuck]
        active = active[going]
        if len(active) == 0:
            break
    return points, values, converged


def _damped_step(curvature: Tensor, gradient: Tensor, damping: Tensor) -> Tensor:
    lower, failed = torch.linalg.cholesky_ex(curvature + damping[:, None].expand_as(gradient).diag_embed())
    return torch.cholesky_solve(gradient[..., None], lower)[..., 0].where(failed[:, None] == 0, math.nan)


def minimise(problem: Problem, moments: Moments, start: Tensor, max_iterations: int) -> Minimum:
    """Minimise the weighted sum of squared residuals from one start."""
    lifted = problem._replace(
        implied=lambda points: problem.implied(points[0])[None],
        slopes=lambda points: problem.slopes(points[0])[None],
    )
    return minimise_each(lifted, moments, start[None], max_iterations)[0]


def minimise_each(problem: Problem, moments: Moments, starts: Tensor, max_iterations: int) -> list[Minimum]:
    """The same from each row of ``starts``, by Gauss and Newton's curvature. The problem must take rows too."""

    latest: list[Tensor] = []

    def residuals(points: Tensor) -> Tensor:
        # The slopes are nearly always wanted at the points that were tried last.
        if not (latest and torch.equal(latest[0], points)):
            errors = moments.statistics - problem.implied(points)
            latest[:] = points.clone(), moments.emphasis * moments.whiten(errors)
        return latest[1]

    def local(points: Tensor, _: Tensor) -> tuple[Tensor, Tensor]:
        slopes = moments.whiten(problem.slopes(points)).mul_(moments.emphasis)
        return (slopes @ residuals(points)[..., None])[..., 0], slopes @ slopes.mT

    objective = Objective(
        lambda points, _: residuals(points).square().sum(1), local, moments.noise, problem.epsilon
    )
    points, values, converged = descend(objective, starts, max_iterations)
    return list(map(Minimum, points, values.tolist(), converged.tolist()))


def check_identified(
    problem: Problem, moments: Moments, start: Tensor, advise: Callable[[list[str]], str] = lambda _: ""
) -> None:
    """Refuse a model whose parameters can move without changing the implied statistics."""
    generator = torch.Generator(start.device).manual_seed(0)
    # Slopes can vanish by accident at the start, but not at a random point near it as well.
    nearby = start + (0.05 * problem.units + 0.1 * start.abs()) * torch.empty_like(start).uniform_(
        generator=generator
    )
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
            f"{advise(loose) or 'Fix or remove a parameter, or add indicators.'}"
        )


def undetermined(problem: Problem, slopes: Tensor) -> list[str]:
    """The parameters that take part in a direction in which the implied statistics stand still."""
    slopes = (slopes.T * problem.units).T
    lengths = torch.linalg.vector_norm(slopes, dim=1, keepdim=True)
    slopes, lengths = (part.where(lengths.isfinite(), 0.0) for part in (slopes, lengths))
    unit = slopes / lengths.clamp(min=1e-9 * lengths.max().item() + 1e-150)
    values, vectors = torch.linalg.eigh(unit @ unit.T)
    null = vectors[:, values < max(1e-12, (100 * problem.epsilon) ** 2)]
    return [problem.names[k] for k in (null.square().sum(1) > 1e-4).nonzero()[:, 0].tolist()]
