"""Maximum likelihood for the thresholds and correlations of a few items together."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from pyro_sshmc.distributions.bivariate_normal import REACH
from pyro_sshmc.messages import listing
from pyro_sshmc.ordinal.items import Items, pair_matrix
from pyro_sshmc.ordinal.messages import NOT_CONVERGED
from pyro_sshmc.ordinal.multivariate import log_box_probability, normal_cdf
from pyro_sshmc.ordinal.pairs import BOUND
from pyro_sshmc.ordinal.two_step import TwoStep

MAX_ITEMS, MAX_CELLS = 4, 15_000
_MAX_STEPS = 100


class JointMaximum(NamedTuple):
    """The estimates, thresholds first, with the inverse of the observed information."""

    statistics: Tensor
    acov: Tensor
    log_likelihood: float
    converged: bool

    def covariance(self) -> Tensor:
        """The asymptotic covariance of the statistics."""
        return self.acov


def check_size(items: Items) -> None:
    """Refuse a table whose likelihood would take too long."""
    cells = math.prod(items.sizes)
    if len(items.names) > MAX_ITEMS or cells > MAX_CELLS:
        raise ValueError(
            f"There are too many items or categories for the joint likelihood: {listing(items.names)}. The "
            f"limit is {MAX_ITEMS} items and a table of {MAX_CELLS:,} cells. Use method='two-step'."
        )


class _Likelihood:
    """The log likelihood of the distinct patterns of answers. A missing answer spans the whole line."""

    def __init__(self, items: Items) -> None:
        patterns, counts = items.codes.unique(dim=0, return_counts=True)
        self.counts, self.sizes = counts.double(), items.sizes
        sizes, absent = patterns.new_tensor(self.sizes), patterns == items.width
        self.lower, self.upper = patterns.where(~absent, 0), (patterns + 1).where(~absent, sizes)
        self.cut = sum(self.sizes) - len(self.sizes)

    def matrix(self, statistics: Tensor) -> Tensor:
        return pair_matrix(statistics[self.cut :], len(self.sizes), 1.0)

    def edges(self, statistics: Tensor) -> list[Tensor]:
        thresholds = statistics[: self.cut].split([size - 1 for size in self.sizes])
        return [pad(pad(part, (1, 0), value=-REACH), (0, 1), value=REACH) for part in thresholds]

    def admits(self, statistics: Tensor) -> bool:
        ordered = all((edges.diff() > 0).all() for edges in self.edges(statistics))
        return ordered and bool(torch.linalg.eigvalsh(self.matrix(statistics))[0] > 1e-4)

    def __call__(self, statistics: Tensor) -> Tensor:
        edges, correlation = self.edges(statistics), self.matrix(statistics)
        grid = torch.cartesian_prod(*(part[1:] for part in edges))
        cumulative = pad(normal_cdf(grid, correlation).reshape(self.sizes), (1, 0) * len(edges))
        corners = torch.cartesian_prod(*[self.lower.new_tensor([0, 1])] * len(edges))
        indices = self.lower[:, None].where(corners == 1, self.upper[:, None])
        cells = cumulative[indices.unbind(-1)] @ (1 - 2 * (corners.sum(1) % 2)).double()
        # Differences of the CDF leave too few digits of a rare pattern's probability.
        rare = cells < 1e-9
        total = self.counts[~rare] @ cells[~rare].log()
        if rare.any():
            lower, upper = (
                torch.stack([part[k] for part, k in zip(edges, side[rare].T, strict=True)], 1)
                for side in (self.lower, self.upper)
            )
            total = total + self.counts[rare] @ log_box_probability(lower, upper, correlation)
        return total


def joint_likelihood(start: TwoStep, notes: list[str]) -> JointMaximum:
    """Climb from the two-step estimates by BFGS, whose first metric is their covariance."""
    likelihood = _Likelihood(start.items)
    cut, statistics = likelihood.cut, start.statistics.clone()
    statistics[cut:] = statistics[cut:].clamp(-0.95, 0.95)
    while not likelihood.admits(statistics):
        statistics[cut:] *= 0.9
    rows = len(start.items.codes)
    metric = start.covariance()
    if (start.statistics[cut:].abs() >= BOUND).any() or not metric.isfinite().all():
        metric = torch.zeros_like(metric)
    metric = metric + torch.full_like(statistics, 0.01 / rows).diag()
    with torch.enable_grad():
        statistics, value, gradient = _climb(likelihood, statistics, metric)
        information = -torch.autograd.functional.hessian(likelihood, statistics)
    free = _free(likelihood, statistics, gradient)
    lower, failed = torch.linalg.cholesky_ex(information[free][:, free])
    acov, converged = torch.full_like(information, math.nan), False
    if not failed:
        inverse = torch.cholesky_inverse(lower)
        acov[free[:, None] & free] = inverse.flatten()
        converged = bool(gradient[free] @ inverse @ gradient[free] < 1e-6)
    if not converged:
        notes.append(
            f"{NOT_CONVERGED} The joint likelihood of {listing(start.items.names)} may be highest where "
            "their correlation matrix is singular. Use method='two-step'."
        )
    return JointMaximum(statistics, acov, value, converged)


def _free(likelihood: _Likelihood, statistics: Tensor, gradient: Tensor) -> Tensor:
    """Everything but the correlations that press against their bound."""
    free = (statistics.abs() < BOUND) | (statistics * gradient < 0)
    free[: likelihood.cut] = True
    return free


def _climb(likelihood: _Likelihood, statistics: Tensor, metric: Tensor) -> tuple[Tensor, float, Tensor]:
    def evaluate(point: Tensor) -> tuple[float, Tensor]:
        point = point.clone().requires_grad_()
        value = likelihood(point)
        return value.item(), torch.autograd.grad(value, point)[0]

    value, gradient = evaluate(statistics)
    for _ in range(_MAX_STEPS):
        free = _free(likelihood, statistics, gradient)
        direction = free * (metric @ (free * gradient))
        if gradient @ direction < 1e-10:
            break
        for halvings in range(20):
            trial = statistics + direction / 2**halvings
            trial[likelihood.cut :].clamp_(-BOUND, BOUND)
            if likelihood.admits(trial) and (result := evaluate(trial))[0] > value:
                break
        else:
            break
        step, change = trial - statistics, free * (gradient - result[1])
        if (curvature := step @ change) > 0:
            turn = torch.ones_like(step).diag() - step.outer(change) / curvature
            metric = turn @ metric @ turn.T + step.outer(step) / curvature
        statistics, (value, gradient) = trial, result
    return statistics, value, gradient
