"""Thresholds and polychoric correlations from contingency tables, which suffice when there is no covariate."""

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad
from torch.special import ndtr

from pyro_sshmc.distributions.bivariate_normal import REACH, log_normal_density
from pyro_sshmc.ordinal.influence import Estimates
from pyro_sshmc.ordinal.layout import Layout
from pyro_sshmc.ordinal.moments import CHUNK
from pyro_sshmc.ordinal.pairs import BOUND, Pairs, Polychoric, solve_correlations


def from_tables(layout: Layout, codes: Tensor, chosen: Tensor, notes: list[str]) -> list[Estimates]:
    """The thresholds, and the correlations of the chosen pairs. The code after the categories is "missing"."""
    width, places = max(layout.sizes), layout.positions()
    first, second = layout.first[chosen], layout.second[chosen]
    margins, tables = _count(codes, width + 1, first, second)
    sizes = codes.new_tensor(layout.sizes)
    real = torch.arange(width - 1, device=codes.device) < sizes[:, None] - 1
    edges, influence = _thresholds(margins[:, :-1], real)
    item, rank = real.nonzero(as_tuple=True)
    own = influence[item, :, rank]
    positions = places.locations[layout.is_ordinal[layout.owner]]
    found = [Estimates(positions, edges[item, rank + 1], own, (margins[item] * own**2).sum(1), (item,))]

    binary = (sizes[first] == 2) & (sizes[second] == 2)
    corrected = binary & ((tables[:, :2, :2] == 0).sum((1, 2)) == 1)
    if corrected.any():
        notes.append(
            f"The 2 × 2 table of {layout.pair_names(chosen[corrected])} has an empty cell, which was "
            "corrected by half an observation with the margins kept."
        )
    size = max(1, CHUNK // (20 * width**2))
    for b in (slice(start, start + size) for start in range(0, len(chosen), size)):
        values, cells = _correlations(tables[b], corrected[b], edges, influence, first[b], second[b])
        variances = (tables[b] * cells**2).sum((1, 2))
        sides = (first[b], second[b])
        found.append(Estimates(places.pairs[chosen[b]], values, cells.flatten(1), variances, sides))
    return found


def _count(codes: Tensor, slots: int, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Each item's margin and each pair's table."""
    count = codes.shape[1]
    total = codes.new_zeros(count * slots, count * slots, dtype=torch.float64)
    for batch in codes.split(max(256, CHUNK // len(total))):
        indicators = one_hot(batch, slots).flatten(1).double()
        total.addmm_(indicators.T, indicators)
    return total.diagonal().reshape(count, slots), total.reshape(count, slots, count, slots)[first, :, second]


def _thresholds(margins: Tensor, real: Tensor) -> tuple[Tensor, Tensor]:
    """The categories' edges, and the influence of each answer on Φ⁻¹ of each cumulative share."""
    answered = margins.sum(1, keepdim=True).clamp(min=1)
    shares = margins.cumsum(1)[:, :-1] / answered
    thresholds = torch.special.ndtri(shares).where(real, REACH)
    slope = (1 / (answered * log_normal_density(thresholds).exp())).where(real, 0.0)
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

    def as_pairs(table: Tensor) -> Pairs:
        return Pairs(
            *(p.movedim(0, -1)[..., None].contiguous() for p in (table, edges[first], edges[second]))
        )

    start = _starting_correlations(adjusted, edges[first], edges[second])
    correlation = solve_correlations(Polychoric(), as_pairs(adjusted), start)
    scores, row_products, column_products = (
        part[..., 0].movedim(-1, 0) for part in Polychoric().scores(as_pairs(counts), correlation[:, None])
    )
    through_rows = threshold_influence[first] @ row_products[:, 1:-1, None]
    through_columns = threshold_influence[second] @ column_products[:, 1:-1, None]
    influence = pad(scores, (0, 1, 0, 1)) - through_rows - through_columns.mT
    influence /= (counts * scores**2).sum((1, 2), keepdim=True)
    # A perfectly ordered table is likeliest at the bound, even if the search stopped on the plateau before.
    direction = _perfect_direction(adjusted)
    return correlation.where(direction * correlation.sign() <= 0, BOUND * direction), influence


def _starting_correlations(counts: Tensor, row_edges: Tensor, column_edges: Tensor) -> Tensor:
    """One scoring step from ρ = 0, where a cell's score is the product of its two latent means."""
    means, information = [], counts.sum((1, 2))
    for edges in (row_edges, column_edges):
        shares = ndtr(edges).diff().clamp(min=1e-300)
        means.append(-log_normal_density(edges).exp().diff() / shares)
        information = information * (shares * means[-1] ** 2).sum(1)
    return (counts * means[0][:, :, None] * means[1][:, None, :]).sum((1, 2)) / information


def _perfect_direction(counts: Tensor) -> Tensor:
    """+1 for a table in which no two respondents are ranked in opposite orders, −1 for its mirror, else 0."""

    def concordant(table: Tensor) -> Tensor:
        return (table[:, 1:, 1:] * table.cumsum(1).cumsum(2)[:, :-1, :-1]).sum((1, 2)) > 0

    return concordant(counts).to(counts.dtype) - concordant(counts.flip(2)).to(counts.dtype)
