"""Starting values, from a rough standardised solution that is then put on the model's scales."""

import numpy as np
import torch
from torch import Tensor

from pyro_sshmc.ordinal.layout import as_correlation
from pyro_sshmc.ordinal.moments import Moments
from pyro_sshmc.ordinal.roles import Roles
from pyro_sshmc.ordinal.structure import Structure
from pyro_sshmc.ordinal.syntax import Term


def starting_values(structure: Structure, moments: Moments, attempt: int) -> Tensor:
    """Parameters near the minimum. Attempts after the first (zero) vary what the data leave in doubt."""
    model, covariances = structure.model, structure.layout.covariance(moments.by_group(moments.statistics))
    # Groups share parameters, so all start from the same standardised solution, with the same signs.
    pooled = torch.einsum("g,gij->ij", covariances.new_tensor(moments.rows) / sum(moments.rows), covariances)
    random = np.random.default_rng(attempt) if attempt else None
    observed = as_correlation(pooled).cpu().numpy()
    correlation, paths = _standardised_solution(model.roles, model.terms, observed, random)
    spread = pooled.diagonal().sqrt().cpu().numpy()
    values = pooled.new_tensor(
        [_rescale(model.roles, terms, correlation, paths, spread) for terms in model.groups]
    )
    if random is not None and attempt % 3 == 0:
        values = values * values.new_tensor(_improper_signs(model.roles, model.terms, observed, random))
    return _fit_linear_part(structure, moments, structure.parameters(values))


def _improper_signs(
    roles: Roles, terms: list[Term], observed: np.ndarray, random: np.random.Generator
) -> list[int]:
    """Signs that give some factors a negative variance, which a search can only reach through infinite loadings.

    Three indicators whose correlations have a negative product call for one, and so may a group factor.
    """
    turned = set()
    for factor, names in roles.measured.items():
        items = [roles.responses.index(name) for name in names if name in roles.responses]
        block = observed[np.ix_(items, items)]
        doubtful = roles.general_factor(factor) or (block * block[:1] * block[:, :1] < 0).any()
        if doubtful and Term(factor, "~~", factor).key in {t.key for t in terms if t.value is None}:
            turned |= {factor} if random.random() < 0.5 else set()
    return [-1 if t.lhs in turned and (t.op == "=~" or t.is_variance) else 1 for t in terms]


def _rescale(
    roles: Roles, terms: list[Term], correlation: np.ndarray, paths: np.ndarray, spread: np.ndarray
) -> list[float]:
    """A value for each of one group's terms."""
    position = {name: k for k, name in enumerate(roles.variables)}
    unexplained = np.clip(1 - (paths @ correlation * paths).sum(1), 0.15, 1.0)
    scale = np.append(spread, np.ones(len(position) - len(spread)))
    for term in terms:
        if term.value is not None and term.value > 0 and term.lhs in roles.ordinal + roles.factors:
            if term.is_variance:
                scale[position[term.lhs]] = np.sqrt(term.value / unexplained[position[term.lhs]])
            elif term.op == "~*~":
                scale[position[term.lhs]] = 1 / term.value
    for factor in roles.measured:
        for term in [term for term in terms if term.op == "=~" and term.lhs == factor and term.value][:1]:
            f, marker = position[factor], position[term.rhs]
            scale[f] = paths[marker, f] * scale[marker] / term.value

    def value(term: Term) -> float:
        if term.start is not None:
            return term.start
        if term.op not in ("=~", "~", "~~"):
            return float(term.op == "~*~")
        i, j = (position[name] for name in term.key[1:])
        if term.op != "~~":
            return paths[i, j] * scale[i] / scale[j]
        if i == j:
            return unexplained[i] * scale[i] ** 2
        return 0.0 if paths[[i, j]].any() else correlation[i, j] * scale[i] * scale[j]

    return [value(term) for term in terms]


def _fit_linear_part(structure: Structure, moments: Moments, parameters: Tensor) -> Tensor:
    """Given the rest, the statistics are linear in the thresholds, the intercepts and the covariates' effects."""
    roles = structure.model.roles
    linear = structure.free.new_tensor(
        [
            [t.start is None and (t.op in ("|", "~1") or t.rhs in roles.covariates) for t in terms]
            for terms in structure.model.groups
        ]
    )
    chosen = structure.slot[linear & structure.free].unique()
    slopes = moments.whiten(structure.slopes(parameters)[chosen])
    lengths = torch.linalg.vector_norm(slopes, dim=1, keepdim=True).clamp(min=1e-150)
    slopes, residual = slopes / lengths, moments.whiten(moments.statistics - structure.implied(parameters))
    # The ridge settles the directions that a model which is not identified leaves open.
    curvature = slopes @ slopes.T + torch.full_like(lengths[:, 0], 1e-9).diag()
    step = torch.linalg.solve_ex(curvature, slopes @ residual).result / lengths[:, 0]
    return parameters.index_add(0, chosen, step)


def _standardised_solution(
    roles: Roles, terms: list[Term], observed: np.ndarray, random: np.random.Generator | None
) -> tuple[np.ndarray, np.ndarray]:
    """The correlations of all variables and the paths between them, from one factor at a time."""
    position = {name: k for k, name in enumerate(roles.variables)}
    correlation, paths = np.eye(len(position)), np.zeros((len(position), len(position)))
    correlation[: len(observed), : len(observed)] = observed
    for factor, names in roles.measured.items():
        f, own = position[factor], [term for term in terms if term.op == "=~" and term.lhs == factor]
        indicators = [position[term.rhs] for term in own if term.value != 0] or [position[names[0]]]
        block = correlation[np.ix_(indicators, indicators)]
        if random is not None and (general := roles.general_factor(factor)):
            # A group factor has only what the general one leaves.
            wider = [position[name] for name in roles.measured[general] if name in roles.responses]
            shared = np.zeros(len(position))
            shared[wider] = _principal_axis(correlation[np.ix_(wider, wider)])
            block = block - np.outer(shared[indicators], shared[indicators]) * (1 - np.eye(len(block)))
        loadings = _principal_axis(block)
        if random is not None:
            doubtful = np.abs(loadings) < random.uniform(0.2, 0.6)
            loadings *= random.uniform(0.5, 1.0, len(loadings))
            loadings[doubtful] *= random.choice([-1, 1], doubtful.sum())
        estimate = np.clip(loadings @ correlation[indicators] / (loadings @ loadings), -0.9, 0.9)
        estimate[indicators], estimate[f] = loadings, 1.0
        correlation[f] = correlation[:, f] = estimate
        paths[indicators, f] = loadings
    paths /= np.sqrt(np.maximum(1, (paths != 0).sum(1, keepdims=True)))
    regressions = [term for term in terms if term.op == "~" and term.rhs not in roles.covariates]
    for outcome in {term.lhs for term in regressions}:
        y, xs = position[outcome], [position[term.rhs] for term in regressions if term.lhs == outcome]
        ridged = correlation[np.ix_(xs, xs)] + 0.3 * np.eye(len(xs))
        paths[y, xs] = np.linalg.lstsq(ridged, correlation[xs, y])[0] * (0.3 if paths[y].any() else 1.0)
    return correlation, paths


def _principal_axis(correlation: np.ndarray) -> np.ndarray:
    """One factor's loadings, the first positive and none near zero or one."""
    if len(correlation) == 1:
        return np.array([0.9])
    reduced = correlation - np.eye(len(correlation))
    values, vectors = np.linalg.eigh(reduced + np.diag(np.abs(reduced).max(1)))
    axis = vectors[:, -1] * np.copysign(np.sqrt(max(values[-1], 0.0)), vectors[0, -1])
    return np.copysign(np.clip(np.abs(axis), 0.05, 0.95), axis)
