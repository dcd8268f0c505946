"""The likelihood of each kind of pair as a function of its correlation, and its maximum for many pairs at once.

Every tensor ends in pairs × units. A unit is a whole contingency table, or a row of the data.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from pyro_sshmc.distributions.bivariate_normal import (
    conditional_spread,
    log_bivariate_density,
    log_interval_probability,
    log_normal_density,
    log_rectangle_probability,
)
from pyro_sshmc.ordinal.multivariate import STRONG, plane_integral

BOUND = 0.999
_MAX_STEPS = 200


class Pairs(NamedTuple):
    """The data of some pairs. An ordinal side is its categories' edges, from the lowest, and a numeric side
    is its standardised residual, in a first dimension of one.

    The two first dimensions of ``counts`` are the sides' categories. A row of the data is a table of one cell.
    """

    counts: Tensor
    first: Tensor
    second: Tensor

    def take(self, chosen: Tensor) -> "Pairs":
        """Some of the pairs."""
        return Pairs(*(part[..., chosen, :] for part in self))


class Likelihood(Protocol):
    """The log likelihood ℓ of a cell, for correlations that are pairs × 1."""

    def derivatives(self, pairs: Pairs, correlation: Tensor) -> tuple[Tensor, Tensor]:
        """Each cell's ℓ′ and ℓ″ in the correlation."""

    def scores(self, pairs: Pairs, correlation: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each cell's ℓ′, and for each side the sums over a unit of ℓ′ times the side's own scores.

        Those are the scores for an ordinal side's edges, or for a numeric side's standardised mean and log
        variance.
        """


def solve_correlations(likelihood: Likelihood, pairs: Pairs, start: Tensor) -> Tensor:
    """Newton's method on each pair's score, falling back on bisection. Solved pairs drop out."""
    correlation = start.clamp(-0.8, 0.8)
    low, high = torch.full_like(correlation, -1.0), torch.full_like(correlation, 1.0)
    active = torch.arange(len(correlation), device=correlation.device)
    for _ in range(_MAX_STEPS):
        some, current = pairs.take(active), correlation[active]
        slope, curvature = (
            over_cells(some.counts * part) for part in likelihood.derivatives(some, current[:, None])
        )
        below, above = current.where(slope > 0, low[active]), current.where(slope < 0, high[active])
        newton = current - slope / curvature
        trusted = (curvature < 0) & (below <= newton) & (newton <= above)
        proposal = newton.where(trusted, (below + above) / 2).clamp(-BOUND, BOUND)
        # A likelihood that levels off on its way to ±1 has no maximum to find.
        proposal = current.where(slope.abs() < 1e-9 * over_cells(some.counts), proposal)
        correlation[active], low[active], high[active] = proposal, below, above
        active = active[~((proposal - current).abs() < 1e-6 * (1 - current.abs()))]
        if len(active) == 0:
            return correlation
    raise RuntimeError(f"{len(active)} correlations did not converge in {_MAX_STEPS} steps.")


def over_cells(values: Tensor) -> Tensor:
    """Each pair's sum."""
    return values.sum((0, 1, 3))


class Polychoric:
    """Two ordinal sides (Olsson 1979)."""

    def derivatives(self, pairs: Pairs, correlation: Tensor) -> tuple[Tensor, Tensor]:
        first, second = _relative_derivatives(_log_cells(pairs, correlation), pairs, correlation)
        return first, second - first * first

    def scores(self, pairs: Pairs, correlation: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        log_cells = _log_cells(pairs, correlation)
        scores, _ = _relative_derivatives(log_cells, pairs, correlation)
        weights = pairs.counts * scores
        turned = (weights.transpose(0, 1), log_cells.transpose(0, 1))
        return (
            scores,
            _edge_products(weights, log_cells, pairs.first, pairs.second, correlation),
            _edge_products(*turned, pairs.second, pairs.first, correlation),
        )


class Polyserial:
    """An ordinal first side and a numeric second one (Olsson, Drasgow and Dorans 1982)."""

    def derivatives(self, pairs: Pairs, correlation: Tensor) -> tuple[Tensor, Tensor]:
        spread, limits, speeds, hazards = self._parts(pairs, correlation)
        bends = pairs.first / spread**3 + 3 * correlation * speeds / spread**2 - limits * speeds**2
        first = (hazards * speeds).sum(0)
        return first[None, None], ((hazards * bends).sum(0) - first * first)[None, None]

    def scores(self, pairs: Pairs, correlation: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        spread, _, speeds, hazards = self._parts(pairs, correlation)
        scores, z = (hazards * speeds).sum(0), pairs.second[0]
        weights = pairs.counts[0, 0] * scores
        numeric = numeric_scores(z, z + correlation * hazards.sum(0) / spread)
        return scores[None, None], weights * hazards / spread, weights * numeric

    def _parts(self, pairs: Pairs, correlation: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """√(1 − ρ²), the edges given the numeric side, their derivatives in ρ, and ℓ's derivatives in them."""
        spread = conditional_spread(correlation)
        limits = (pairs.first - correlation * pairs.second) / spread
        speeds = (correlation * pairs.first - pairs.second) / spread**3
        return spread, limits, speeds, interval_scores(limits)[1]


class Pearson:
    """Two numeric sides."""

    def derivatives(self, pairs: Pairs, correlation: Tensor) -> tuple[Tensor, Tensor]:
        x, y, rho = pairs.first[None], pairs.second[None], correlation
        first = _growth(x, y, rho)
        change = 1 - rho * rho - x * x - y * y + 2 * rho * x * y - 2 * rho * rho
        return first, (change / (1 - rho * rho) + 4 * rho * first) / (1 - rho * rho)

    def scores(self, pairs: Pairs, correlation: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        x, y, rho = pairs.first[0], pairs.second[0], correlation
        scores = _growth(x, y, rho)
        first, second = (
            pairs.counts[0, 0] * scores * numeric_scores(own, (own - rho * other) / (1 - rho * rho))
            for own, other in ((x, y), (y, x))
        )
        return scores[None, None], first, second


def interval_scores(limits: Tensor) -> tuple[Tensor, Tensor]:
    """The log normal probability between ``limits[0]`` and ``limits[1]``, and its derivatives in the two."""
    log_probability = log_interval_probability(*limits)
    lower, upper = (log_normal_density(limits) - log_probability).clamp(min=-200.0).exp()
    return log_probability, torch.stack([-lower, upper])


def numeric_scores(residual: Tensor, fall: Tensor) -> Tensor:
    """The scores for a standardised mean and a log variance, given how fast ℓ falls with the residual."""
    return torch.stack([fall, (residual * fall - 1) / 2])


def _growth(x: Tensor, y: Tensor, rho: Tensor) -> Tensor:
    """The derivative in ρ of the log bivariate density."""
    return (rho + (x - rho * y) * (y - rho * x) / (1 - rho * rho)) / (1 - rho * rho)


def _edge_products(weights: Tensor, log_cells: Tensor, edges: Tensor, others: Tensor, rho: Tensor) -> Tensor:
    limits = (others - rho * edges[:, None]) / conditional_spread(rho)
    # Raising an edge moves this much probability into the cell below it from the cell above it.
    log_flow = log_normal_density(edges[:, None]) + log_interval_probability(limits[:, :-1], limits[:, 1:])
    gain, loss = (
        (weights * (flow - log_cells).clamp(min=-200.0).exp()).sum(1)
        for flow in (log_flow[1:], log_flow[:-1])
    )
    return pad(gain, (0, 0, 0, 0, 1, 0)) - pad(loss, (0, 0, 0, 0, 0, 1))


def _log_cells(pairs: Pairs, correlation: Tensor) -> Tensor:
    """Log probabilities of the occupied cells, and zero elsewhere.

    Only strong correlations and rare cells need more than differences of Plackett's integral.
    """
    counts, x, y = pairs
    cumulative = plane_integral(x[:, None], y[None], correlation)
    cells = cumulative.diff(dim=0).diff(dim=1).where(counts > 0, 1.0)
    hard = (counts > 0) & ((cells < 1e-6) | (correlation.abs() >= STRONG))
    log_cells = cells.log()
    if hard.any():
        row, column, *unit = hard.nonzero(as_tuple=True)
        log_cells[hard] = log_rectangle_probability(
            x[row, *unit], x[row + 1, *unit], y[column, *unit], y[column + 1, *unit], correlation[unit[0], 0]
        )
    return log_cells


def _relative_derivatives(log_cells: Tensor, pairs: Pairs, rho: Tensor) -> tuple[Tensor, Tensor]:
    """π′/π and π″/π in ρ. The first derivative of the CDF at a corner is the density there."""
    x, y = pairs.first[:, None], pairs.second[None]
    log_density, growth = log_bivariate_density(x, y, rho), _growth(x, y, rho)
    first, second = torch.zeros_like(log_cells), torch.zeros_like(log_cells)
    lower, upper = slice(None, -1), slice(1, None)
    for rows, columns, sign in ((upper, upper, 1), (lower, lower, 1), (lower, upper, -1), (upper, lower, -1)):
        # The floor keeps clear of subnormal numbers, which are slow.
        term = sign * (log_density[rows, columns] - log_cells).clamp(min=-200.0).exp()
        first += term
        second += term * growth[rows, columns]
    return first, second
