"""How reliably the unweighted sum of a factor's indicators measures it."""

import math

import torch
from torch import Tensor

from pyro_sshmc.distributions.bivariate_normal import REACH, bivariate_normal_cdf, log_normal_density
from pyro_sshmc.ordinal.layout import Layout
from pyro_sshmc.ordinal.structure import Structure

COLUMNS = ["omega", "omega_latent", "alpha", "ave"]


def reliabilities(structure: Structure, statistics: Tensor, parameters: Tensor) -> tuple[list[str], Tensor]:
    """The factors with observed indicators, and groups × factors × ``COLUMNS``.

    Args:
        structure: The model.
        statistics: A row for each group.
        parameters: The estimates.
    """
    layout, values = structure.layout, structure.values(parameters)
    solved, count = structure.matrices(values), len(layout.responses)
    # With covariates, the moments are those of the whole group, and each latent response is rescaled to match.
    marginal, given = solved.marginal, slice(len(structure.variables) - len(layout.covariates), None)
    slopes, centre = (
        layout.slopes(statistics),
        values[:, structure.is_mean & (structure.row >= given.start), None],
    )
    observed = layout.covariance(statistics) + slopes @ marginal[:, given, given] @ slopes.mT
    shrink = observed.diagonal(dim1=1, dim2=2).rsqrt().where(layout.is_ordinal, 1.0)
    observed = observed * shrink[:, None] * shrink[..., None]
    scale = marginal.diagonal(dim1=1, dim2=2)[:, :count].rsqrt().where(layout.is_ordinal, 1.0)
    means = solved.means + (solved.effects @ centre)[..., 0]
    thresholds = (solved.thresholds - means[:, layout.owner]) * scale[:, layout.owner]
    loads = structure.is_path & (structure.row < count) & ((values != 0) | structure.free).any(0)
    loads &= loads.new_tensor([term.op == "=~" for term in structure.model.terms])
    factors, found = [], []
    for factor in structure.model.roles.factors:
        f = structure.variables.index(factor)
        terms = (loads & (structure.column == f)).nonzero()[:, 0]
        if len(terms):
            items = structure.row[terms]
            loadings = values[:, terms] * scale[:, items]
            common = loadings[:, None] * loadings[..., None] * marginal[:, f, f, None, None]
            implied = marginal[:, items, items] * scale[:, items] ** 2
            factors.append(factor)
            parts = zip(common, observed[:, items][:, :, items], implied, thresholds, strict=True)
            found.append([_coefficients(layout, items, *part) for part in parts])
    return factors, values.new_tensor(found).reshape(len(factors), len(values), len(COLUMNS)).transpose(0, 1)


def _coefficients(
    layout: Layout, items: Tensor, common: Tensor, observed: Tensor, implied: Tensor, locations: Tensor
) -> list[float]:
    count, cuts = len(items), layout.by_response(locations, REACH)[items]
    ordinal = layout.is_ordinal[items]
    omega = _sum_variance(common, cuts, ordinal) / _sum_variance(observed, cuts, ordinal)
    alpha = count / (count - 1) * (1 - observed.trace() / observed.sum()) if count > 1 else math.nan
    return [float(x) for x in (omega, common.sum() / observed.sum(), alpha, common.trace() / implied.sum())]


def _sum_variance(covariance: Tensor, cuts: Tensor, ordinal: Tensor) -> Tensor:
    """The variance of the sum of the answers that a covariance of the responses gives (Green and Yang 2009).

    An ordinal answer counts the thresholds that its response passes. By Stein's lemma, its covariance with a
    numeric one is that of the responses times the sum of the densities at those thresholds.
    """
    gains = log_normal_density(cuts).exp().sum(1).where(ordinal, 1.0)
    both = ordinal & ordinal[:, None]
    first, second = both.nonzero(as_tuple=True)
    x, y = cuts[first, :, None], cuts[second, None, :]
    # Rounding can take a variance of one past the CDF's domain.
    joint = bivariate_normal_cdf(x, y, covariance[first, second, None, None].round(decimals=14))
    linear = (covariance * gains * gains[:, None])[~both].sum()
    return (joint - torch.special.ndtr(x) * torch.special.ndtr(y)).sum() + linear
