"""Modification indices: the score test of each parameter that the model fixes or leaves out (Sörbom 1989)."""

import itertools

import pandas as pd
import torch

from pyro_sshmc.ordinal.estimates import units
from pyro_sshmc.ordinal.inference import Solution
from pyro_sshmc.ordinal.moments import CHUNK, Moments
from pyro_sshmc.ordinal.roles import Roles
from pyro_sshmc.ordinal.structure import Structure
from pyro_sshmc.ordinal.syntax import Term

_IDENTIFIED = 1e-9
"""The least share of a term's squared effect on the statistics that the free parameters cannot imitate."""


def modification_table(structure: Structure, moments: Moments, solution: Solution) -> pd.DataFrame:
    """A row for each term that could be freed in one group."""
    model, layout = structure.model, structure.layout
    present = {term.key for term in model.terms}
    added = [term for term in _candidates(model.roles) if term.key not in present]
    wider = Structure(
        model._replace(groups=[terms + added for terms in model.groups]), layout, structure.spreads
    )
    terms, solved = wider.model.terms, wider.matrices(wider.values(solution.parameters))
    eligible = [not model.is_derived(term) and term.lhs not in layout.covariates for term in terms]
    chosen = (wider.free.new_tensor(eligible) & ~wider.free.all(0)).nonzero()[:, 0]

    span = torch.linalg.qr(moments.whiten(solution.slopes).T).Q
    weighted = moments.emphasis**2 * moments.whiten(moments.statistics - solution.implied)
    # What the search left of the gradient would swamp the score of a term that is barely identified.
    basis, residuals = span.chunk(len(model.groups)), moments.by_group(weighted - span @ (weighted @ span))
    # lavaan takes the score from N − G rows, and the information from N.
    shrink = 1 - len(moments.rows) / sum(moments.rows)
    divisors, rows = units(wider, solved), []
    for batch in chosen.split(max(1, CHUNK // len(moments.statistics))):
        for group, tangents in enumerate(wider.tangents(solved, batch)):
            whitened = moments.whiten_group(tangents, group)
            own = whitened.square().sum(1)
            information, score = own - (whitened @ basis[group]).square().sum(1), whitened @ residuals[group]
            change = shrink * score / information
            standard = (change / divisors[group, batch]).where(~wider.is_scale[batch], change.sign())
            kept = ~wider.free[group, batch] & (information > _IDENTIFIED * own)
            numbers = torch.stack([score * change, change, standard], 1)[kept].tolist()
            for k, found in zip(batch[kept].tolist(), numbers, strict=True):
                rows.append((k >= len(model.terms), group + 1, k, *terms[k][:3], *found))
    return pd.DataFrame(
        [(*row[3:6], row[1], *row[6:]) for row in sorted(rows)],
        columns=["lhs", "op", "rhs", "group", "mi", "epc", "sepc_all"],
    )


def _candidates(roles: Roles) -> list[Term]:
    """Loadings, covariances, and paths among the variables that are already in a regression."""
    indicators = [name for name in roles.indicators if name in roles.responses]
    others = [name for name in roles.responses if name not in indicators]
    regressed = list(dict.fromkeys(roles.outcomes + roles.predictors))
    measurable = indicators + [name for name in others if name not in regressed]
    triples = [(factor, "=~", name) for factor in roles.factors for name in measurable]
    for names in (indicators, others, roles.factors):
        triples += [(a, "~~", b) for a, b in itertools.combinations(names, 2)]
    paths = itertools.permutations(regressed, 2)
    triples += [(a, "~", b) for a, b in paths if a not in roles.covariates and (b, "=~", a) not in triples]
    return [Term(*triple, value=0.0) for triple in triples]
