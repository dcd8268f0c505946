"""Thresholds from the margins, then each correlation with the thresholds held (Olsson 1979).

The covariance is Muthén's (1984), B⁻¹ SᵀS B⁻ᵀ. A row of S B⁻ᵀ is one respondent's influence on the estimates,
and each of its entries depends on two answers at most, so the influences are stored as tables of categories.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from pyro_sshmc.distributions.bivariate_normal import REACH, log_normal_density
from pyro_sshmc.messages import listing
from pyro_sshmc.ordinal.items import Items, pair_indices, pair_matrix
from pyro_sshmc.ordinal.moments import CHUNK, covariance_root
from pyro_sshmc.ordinal.pairs import BOUND, cell_scores, perfect_direction, solve_correlations


class TwoStep(NamedTuple):
    """The estimates, thresholds first, with their variances and each kind of answer's influence on them."""

    items: Items
    statistics: Tensor
    variances: Tensor
    threshold_influence: Tensor  # items × (K + 1) × (K − 1); the last category is "missing"
    correlation_influence: Tensor  # pairs × (K + 1) × (K + 1)

    def covariance(self) -> Tensor:
        """The asymptotic covariance of the statistics."""
        total = self.statistics.new_zeros(len(self.statistics), len(self.statistics))
        for codes in self._batches():
            influence = self._influence(codes)
            total.addmm_(influence.T, influence)
        return total

    def root(self) -> Tensor:
        """F with FᵀF the covariance, and as many rows as there are respondents or statistics, if fewer."""
        if len(self.items.codes) > len(self.statistics):
            return covariance_root(self.covariance())
        return torch.cat([self._influence(codes) for codes in self._batches()])

    def _batches(self) -> tuple[Tensor, ...]:
        return self.items.codes.split(max(256, CHUNK // len(self.statistics)))

    def _influence(self, codes: Tensor) -> Tensor:
        first, second = pair_indices(codes.shape[1], codes.device)
        item, threshold = self.items.threshold_mask().nonzero(as_tuple=True)
        answers = codes.T.contiguous()
        cells = answers[first] * (self.items.width + 1) + answers[second]
        on_thresholds = self.threshold_influence[item, :, threshold].gather(1, answers[item])
        return torch.cat([on_thresholds, self.correlation_influence.flatten(1).gather(1, cells)]).T


def two_step(items: Items, notes: list[str]) -> TwoStep:
    """Estimate every threshold and correlation."""
    rows, count = items.codes.shape
    first, second = pair_indices(count, items.codes.device)
    margins, tables = _count(items)
    edges, threshold_influence = _thresholds(margins[:, :-1], items.threshold_mask())
    sizes = items.codes.new_tensor(items.sizes)
    binary = (sizes[first] == 2) & (sizes[second] == 2)
    corrected = binary & ((tables[:, :2, :2] == 0).sum((1, 2)) == 1)
    batches = torch.arange(len(first), device=first.device).split(max(1, CHUNK // (20 * items.width**2)))
    solved = [
        _correlations(tables[b], corrected[b], edges, threshold_influence, first[b], second[b])
        for b in batches
    ]
    correlations, correlation_influence = (torch.cat(parts) for parts in zip(*solved, strict=True))
    if corrected.any():
        notes.append(
            f"The 2 × 2 table of {items.pair_names(corrected)} has an empty cell, which was corrected by "
            "half an observation with the margins kept."
        )
    # lavaan divides by N − 1 where the influences imply N.
    scale = math.sqrt(rows / (rows - 1))
    threshold_influence, correlation_influence = scale * threshold_influence, scale * correlation_influence
    mask = items.threshold_mask()
    variances = [
        (margins[:, :, None] * threshold_influence**2).sum(1)[mask],
        (tables * correlation_influence**2).sum((1, 2)),
    ]
    statistics = torch.cat([edges[:, 1:-1][mask], correlations])
    return TwoStep(items, statistics, torch.cat(variances), threshold_influence, correlation_influence)


def check_correlations(items: Items, statistics: Tensor) -> list[str]:
    """Notes on correlations at their bound and on a matrix that is not positive definite."""
    count = len(items.names)
    correlations = statistics[-math.comb(count, 2) :]
    notes = []
    if (bounded := correlations.abs() >= BOUND).any():
        notes.append(
            f"The correlation of {items.pair_names(bounded)} is at its bound of ±{BOUND}, where standard "
            "errors are unreliable. Leave out a duplicate item, or merge rare categories."
        )
    return notes + check_definite(
        "polychoric correlation", pair_matrix(correlations, count, 1.0), items.names
    )


def check_definite(kind: str, matrix: Tensor, names: list) -> list[str]:
    """A note that names the variables behind a negative eigenvalue, if there is one."""
    values, vectors = torch.linalg.eigh(matrix)
    if len(values) == 0 or values[0] > -1e-10 * values[-1]:
        return []
    weights, order = vectors[:, 0].abs().sort(descending=True)
    involved = listing(names[k] for k in order[weights > weights[0] / 3].tolist())
    return [
        f"The {kind} matrix is not positive definite (smallest eigenvalue {values[0]:.3g}), chiefly because "
        f"of {involved}. Look for near-duplicates, rare categories or too few rows."
    ]


def _count(items: Items) -> tuple[Tensor, Tensor]:
    """Each item's margin and each pair's table, with "missing" as the last category."""
    count, slots = len(items.names), items.width + 1
    total = items.codes.new_zeros(count * slots, count * slots, dtype=torch.float64)
    for codes in items.codes.split(max(256, CHUNK // len(total))):
        indicators = one_hot(codes, slots).flatten(1).double()
        total.addmm_(indicators.T, indicators)
    first, second = pair_indices(count, total.device)
    return total.diagonal().reshape(count, slots), total.reshape(count, slots, count, slots)[first, :, second]


def _thresholds(margins: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """The categories' edges, and the influence of each answer on Φ⁻¹ of each cumulative share."""
    answered = margins.sum(1, keepdim=True)
    shares = margins.cumsum(1)[:, :-1] / answered
    thresholds = torch.special.ndtri(shares).where(mask, REACH)
    slope = (1 / (answered * log_normal_density(thresholds).exp())).where(mask, 0.0)
    at_or_below = margins.new_ones(margins.shape[1], margins.shape[1] - 1).triu()
    influence = (at_or_below - shares[:, None, :]) * slope[:, None, :]
    return pad(pad(thresholds, (1, 0), value=-REACH), (0, 1), value=REACH), pad(influence, (0, 0, 0, 1))


def _correlations(
    tables: Tensor,
    corrected: Tensor,
    edges: Tensor,
    threshold_influence: Tensor,
    first: Tensor,
    second: Tensor,
) -> tuple[Tensor, Tensor]:
    """Some pairs' correlations, and the influence of each pair of answers on them."""
    counts = tables[:, :-1, :-1]
    checker = counts.new_tensor([[0.5, -0.5], [-0.5, 0.5]])
    adjusted = counts.clone()
    adjusted[:, :2, :2] += (
        2 * checker * (corrected * ((counts[:, :2, :2] == 0) * checker).sum((1, 2)))[:, None, None]
    )
    correlation = solve_correlations(adjusted, edges[first], edges[second])
    scores, row_products, column_products = cell_scores(counts, edges[first], edges[second], correlation)
    through_rows = threshold_influence[first] @ row_products[:, :, None]
    through_columns = threshold_influence[second] @ column_products[:, :, None]
    influence = pad(scores, (0, 1, 0, 1)) - through_rows - through_columns.mT
    influence /= (counts * scores**2).sum((1, 2), keepdim=True)
    # A perfectly ordered table is likeliest at the bound, even if the search stopped on the plateau before.
    direction = perfect_direction(adjusted)
    return correlation.where(direction * correlation.sign() <= 0, BOUND * direction), influence
