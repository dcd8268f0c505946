"""Maximum likelihood for the thresholds and correlations of a few items together."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import optimize
from torch import Tensor
from torch.nn.functional import pad

from pyro_sshmc.distributions.bivariate_normal import REACH
from pyro_sshmc.messages import listing
from pyro_sshmc.ordinal.layout import Layout
from pyro_sshmc.ordinal.messages import NOT_CONVERGED
from pyro_sshmc.ordinal.multivariate import log_box_probability, normal_cdf
from pyro_sshmc.ordinal.pairs import BOUND
from pyro_sshmc.ordinal.sample import Sample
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


def check_size(layout: Layout) -> None:
    """Refuse a table whose likelihood would take too long."""
    cells = math.prod(layout.sizes)
    if len(layout.sizes) > MAX_ITEMS or cells > MAX_CELLS:
        raise ValueError(
            f"There are too many items or categories for the joint likelihood: {listing(layout.responses)}. "
            f"The limit is {MAX_ITEMS} items and a table of {MAX_CELLS:,} cells. Use method='two-step'."
        )


class _Likelihood:
    """The log likelihood of the distinct patterns of answers. A missing answer spans the whole line."""

    def __init__(self, sample: Sample) -> None:
        patterns, counts = sample.answers.nan_to_num(-1).long().unique(dim=0, return_counts=True)
        self.counts, self.layout, self.sizes = counts.double(), sample.layout, sample.layout.sizes
        self.lower = patterns.clamp(min=0)
        self.upper = (patterns + 1).where(patterns >= 0, patterns.new_tensor(self.sizes))

    def edges(self, statistics: Tensor) -> list[Tensor]:
        thresholds = self.layout.split(statistics).locations.split([size - 1 for size in self.sizes])
        return [pad(pad(part, (1, 0), value=-REACH), (0, 1), value=REACH) for part in thresholds]

    def admits(self, statistics: Tensor) -> bool:
        ordered = all((edges.diff() > 0).all() for edges in self.edges(statistics))
        return ordered and bool(torch.linalg.eigvalsh(self.layout.covariance(statistics))[0] > 1e-4)

    def __call__(self, statistics: Tensor) -> Tensor:
        edges, correlation = self.edges(statistics), self.layout.covariance(statistics)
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


def joint_likelihood(sample: Sample, start: TwoStep, notes: list[str]) -> JointMaximum:
    """Climb from the two-step estimates, in coordinates that their covariance whitens."""
    likelihood, layout = _Likelihood(sample), sample.layout
    statistics, metric = start.statistics.clone(), start.covariance()
    correlations = layout.split(statistics).pairs
    if (correlations.abs() >= BOUND).any() or not metric.isfinite().all():
        metric = torch.zeros_like(metric)
    correlations.clamp_(-0.95, 0.95)
    while not likelihood.admits(statistics):
        correlations *= 0.9
    metric = metric + torch.full_like(statistics, 0.01 / len(sample.answers)).diag()
    with torch.enable_grad():
        statistics = _climb(likelihood, statistics, torch.linalg.cholesky(metric))
        value, gradient = _evaluate(likelihood, statistics)
        information = -torch.autograd.functional.hessian(likelihood, statistics)
    # A correlation that presses against its bound is held there.
    free = (statistics.abs() < BOUND) | (statistics * gradient < 0)
    layout.split(free).locations.fill_(True)
    lower, failed = torch.linalg.cholesky_ex(information[free][:, free])
    acov, converged = torch.full_like(information, math.nan), False
    if not failed:
        inverse = torch.cholesky_inverse(lower)
        acov[free[:, None] & free] = inverse.flatten()
        converged = bool(gradient[free] @ inverse @ gradient[free] < 1e-6)
    if not converged:
        notes.append(
            f"{NOT_CONVERGED} The joint likelihood of {listing(layout.responses)} may be highest where "
            "their correlation matrix is singular. Use method='two-step'."
        )
    return JointMaximum(statistics, acov, value, converged)


def _evaluate(likelihood: _Likelihood, statistics: Tensor) -> tuple[float, Tensor]:
    point = statistics.clone().requires_grad_()
    value = likelihood(point)
    return value.item(), torch.autograd.grad(value, point)[0]


def _climb(likelihood: _Likelihood, start: Tensor, axes: Tensor) -> Tensor:
    """Sequential quadratic programming along the columns of ``axes``, within the correlations' bounds."""
    best, highest = start, _evaluate(likelihood, start)[0]
    first, pairs = highest, likelihood.layout.positions().pairs

    def loss(step: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, highest
        point = start + axes @ start.new_tensor(step)
        point[pairs] = point[pairs].where(point[pairs].abs() < BOUND - 1e-9, BOUND * point[pairs].sign())
        if not likelihood.admits(point):
            # Anything well above the start's loss makes the line search turn back.
            return 1 + abs(first), np.zeros_like(step)
        value, gradient = _evaluate(likelihood, point)
        if value > highest:
            best, highest = point, value
        return first - value, -(gradient @ axes).cpu().numpy()

    centre, rows = start[pairs].cpu().numpy(), axes[pairs].cpu().numpy()
    bounds = optimize.LinearConstraint(rows, -BOUND - centre, BOUND - centre)
    options = {"maxiter": _MAX_STEPS, "ftol": 1e-11}
    optimize.minimize(
        loss, np.zeros(len(start)), jac=True, method="SLSQP", constraints=bounds, options=options
    )
    return best
