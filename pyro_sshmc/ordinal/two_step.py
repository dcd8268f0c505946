"""Each response's own statistics, then each correlation with those held (Olsson 1979; Muthén 1984).

The covariance is B⁻¹ SᵀS B⁻ᵀ, with S the rows' scores and B the lower blocks of SᵀS. A row of S B⁻ᵀ is one
respondent's influence on the estimates.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from pyro_sshmc.messages import listing
from pyro_sshmc.ordinal.crosstabs import from_tables
from pyro_sshmc.ordinal.influence import Estimates, by_row
from pyro_sshmc.ordinal.layout import Layout, as_correlation
from pyro_sshmc.ordinal.margins import Margin, fit_margins
from pyro_sshmc.ordinal.moments import CHUNK, covariance_root
from pyro_sshmc.ordinal.pairs import (
    BOUND,
    Likelihood,
    Pairs,
    Pearson,
    Polychoric,
    Polyserial,
    solve_correlations,
)
from pyro_sshmc.ordinal.sample import Sample

_CELLS = 2**14
"""Rows times pairs in a batch. With more, the likelihood's temporaries fall out of the processor's cache."""


class TwoStep:
    """One group's statistics and their variances.

    Args:
        sample: The group's rows.
        notes: Gains the warnings.
        inflation: Multiplies the covariance. lavaan divides by N − G where the influences imply N.
    """

    def __init__(self, sample: Sample, notes: list[str], inflation: float) -> None:
        layout, self._inflation = sample.layout, inflation
        self._slots = max(layout.sizes) + 1
        self._codes = sample.answers.where(layout.is_ordinal, torch.nan).nan_to_num(self._slots - 1).long()
        kinds = layout.is_ordinal[layout.first].long() + layout.is_ordinal[layout.second]
        numeric, mixed, ordinal = ((kinds == count).nonzero()[:, 0] for count in range(3))
        self._parts = [] if layout.covariates else from_tables(layout, self._codes, ordinal, notes)
        if not layout.only_items:
            margins, found = fit_margins(sample)
            self._parts += found if layout.covariates else [found[j] for j in layout.numeric.tolist()]
            self._parts += _from_rows(Pearson(), layout, margins, numeric)
            self._parts += _from_rows(Polyserial(), layout, margins, mixed)
            self._parts += _from_rows(Polychoric(), layout, margins, ordinal) if layout.covariates else []
        self._order = torch.cat([part.positions for part in self._parts]).argsort()
        self.statistics = torch.cat([part.values for part in self._parts])[self._order]
        self.variances = inflation * torch.cat([part.variances for part in self._parts])[self._order]

    def covariance(self) -> Tensor:
        """The asymptotic covariance of the statistics."""
        total = self.statistics.new_zeros(len(self.statistics), len(self.statistics))
        for influence in self._influences():
            total.addmm_(influence, influence.T, alpha=self._inflation)
        return total

    def root(self) -> Tensor:
        """F with FᵀF the covariance, and as many rows as there are respondents or statistics, if fewer."""
        if len(self._codes) > len(self.statistics):
            return covariance_root(self.covariance())
        return torch.cat([influence.T for influence in self._influences()]).mul_(self._inflation**0.5)

    def _influences(self) -> Iterator[Tensor]:
        size = max(256, CHUNK // len(self.statistics))
        for rows in (slice(start, start + size) for start in range(0, len(self._codes), size)):
            codes = self._codes[rows].T.contiguous()
            yield torch.cat([part.of_rows(rows, codes, self._slots) for part in self._parts])[self._order]


def _from_rows(
    likelihood: Likelihood, layout: Layout, margins: list[Margin], chosen: Tensor
) -> list[Estimates]:
    """The covariances of some pairs of one kind, from each row's likelihood."""
    found, size = [], max(1, _CELLS // len(margins[0].answered))
    first, second = layout.first[chosen], layout.second[chosen]
    turn = layout.is_ordinal[second] & ~layout.is_ordinal[first]
    indices = (second.where(turn, first).tolist(), first.where(turn, second).tolist())
    positions = layout.positions().pairs[chosen]
    for batch in (slice(start, start + size) for start in range(0, len(chosen), size)):
        left, right = ([margins[j] for j in side[batch]] for side in indices)
        found.append(by_row(positions[batch], *_covariances(likelihood, left, right)))
    return found


def _covariances(likelihood: Likelihood, left: list[Margin], right: list[Margin]) -> tuple[Tensor, Tensor]:
    both = list(zip(left, right, strict=True))
    counts = torch.stack([a.answered * b.answered for a, b in both])
    pairs = Pairs(counts[None, None], *(torch.stack([m.side for m in side], 1) for side in (left, right)))
    x, y = (counts * torch.stack([margin.residual for margin in side]) for side in (left, right))
    # One scoring step from zero, where a row's score is the product of its two residuals.
    start = (x * y).sum(1) * counts.sum(1) / (x.square().sum(1) * y.square().sum(1))
    correlation = solve_correlations(likelihood, pairs, start.nan_to_num())
    scores, *products = likelihood.scores(pairs, correlation[:, None])
    influence = counts * scores[0, 0]
    information = influence.square().sum(1, keepdim=True)
    for side, product in zip((left, right), products, strict=True):
        for k, margin in enumerate(side):
            influence[k] -= margin.influence @ (product[:, k].flatten() @ margin.design.flatten(0, 1))
    spread = torch.stack([a.variance * b.variance for a, b in both]).sqrt()
    stretch = torch.stack([a.on_log_variance + b.on_log_variance for a, b in both]) / 2
    return spread * correlation, spread[:, None] * (influence / information + correlation[:, None] * stretch)


def check_correlations(layout: Layout, statistics: Tensor) -> list[str]:
    """Notes on correlations at their bound and on a matrix that is not positive definite."""
    matrix = as_correlation(layout.covariance(statistics))
    notes = []
    if (bounded := matrix[layout.first, layout.second].abs() >= BOUND - 1e-12).any():
        notes.append(
            f"The correlation of {layout.pair_names(bounded)} is at its bound of ±{BOUND}, where standard "
            "errors are unreliable. Leave out a duplicate item, or merge rare categories."
        )
    kind = "polychoric correlation" if all(layout.sizes) else "correlation"
    return notes + check_definite(kind, matrix, layout.responses)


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
