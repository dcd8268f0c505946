"""Factor scores: the mode of each row's factors given its answers, with the estimates taken as known.

Given the covariates and the numeric answers, the factors are normal. Given those and the factors, each ordinal
answer is a probit. As in lavaan, the probits are taken to be independent.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from pyro_sshmc.distributions.bivariate_normal import REACH, log_interval_probability
from pyro_sshmc.messages import listing
from pyro_sshmc.ordinal.moments import CHUNK
from pyro_sshmc.ordinal.optimise import Objective, descend
from pyro_sshmc.ordinal.pairs import interval_scores
from pyro_sshmc.ordinal.sample import Sample
from pyro_sshmc.ordinal.structure import Matrices, Structure

_MAX_STEPS = 200


def factor_scores(structure: Structure, parameters: Tensor, sample: Sample, groups: Tensor) -> Tensor:
    """Rows × factors. A row with no answer, no group or a missing covariate has NaN."""
    layout, solved = structure.layout, structure.matrices(structure.values(parameters))
    answered = ~sample.answers.isnan()
    usable = (answered.any(1) & ~sample.covariates.isnan().any(1) & (groups >= 0)).nonzero()[:, 0]
    scores = sample.answers.new_full((len(groups), len(structure.model.roles.factors)), torch.nan)
    if len(usable) == 0:
        return scores
    patterns, kinds = torch.cat([groups[:, None], answered[:, layout.numeric]], 1)[usable].unique(
        dim=0, return_inverse=True
    )
    for k, pattern in enumerate(patterns):
        own = Matrices(*(part[pattern[0]] for part in solved))
        for rows in usable[kinds == k].split(max(1, CHUNK // (answered.shape[1] * scores.shape[1]))):
            scores[rows] = _modes(structure, own, sample.take(rows), layout.numeric[pattern[1:] > 0])
    return scores


def _modes(structure: Structure, solved: Matrices, sample: Sample, given: Tensor) -> Tensor:
    """The scores of rows that are in one group and have the same numeric answers ``given``."""
    layout, ordinal = structure.layout, structure.layout.ordinal
    count = len(layout.responses)
    factors = slice(count, count + len(structure.model.roles.factors))
    covariance, means = solved.covariance, solved.means + sample.covariates @ solved.effects.T
    units = covariance.diagonal()[factors].abs().sqrt().clamp(min=1e-150)
    gain = torch.linalg.solve(covariance[given][:, given], covariance[given])
    means = means + (sample.answers[:, given] - means[:, given]) @ gain
    covariance = covariance - covariance[:, given] @ gain
    # The factors are means + root · z with z standard normal. An indicator without error leaves a null direction.
    spectrum, directions = torch.linalg.eigh(covariance[factors, factors] / units / units[:, None])
    if spectrum[0] < -1e-8:
        raise ValueError(
            "There are no factor scores, because the estimates give the factors no valid distribution: a "
            "variance is negative, or a correlation is beyond one. See the fit's warnings, and mend the model."
        )
    spread = spectrum.where(spectrum > 1e-10, 0.0).sqrt()
    root = units[:, None] * directions * spread
    loadings = covariance[ordinal, factors] / units @ (directions * (1 / spread).where(spread > 0, 0.0))
    errors = covariance[ordinal, ordinal] - loadings.square().sum(1)
    if (exact := errors < 1e-8 * solved.covariance[ordinal, ordinal]).any():
        raise ValueError(
            "There are no factor scores, because the residual variance of "
            f"{listing(layout.responses[j] for j in ordinal[exact].tolist())} is zero or negative. Mend the model."
        )
    edges = pad(
        pad(layout.by_response(solved.thresholds, torch.inf), (1, 0), value=-torch.inf),
        (0, 1),
        value=torch.inf,
    )
    answers = sample.answers[:, ordinal]
    category = answers.nan_to_num().long()
    limits = torch.stack(
        [
            edges[ordinal, category].where(~answers.isnan(), -torch.inf),
            edges[ordinal, category + 1].where(~answers.isnan(), torch.inf),
        ]
    )
    z = _standard_modes((limits - means[:, ordinal]) / errors.sqrt(), loadings / errors.sqrt()[:, None])
    return means[:, factors] + z @ root.T


def _standard_modes(limits: Tensor, loadings: Tensor) -> Tensor:
    """The modes of standard normal z, given that loadings · z plus standard noise is within the limits."""

    def shifted(z: Tensor, rows: Tensor) -> Tensor:
        lower, upper = limits[:, rows] - z @ loadings.T
        return torch.stack(
            [lower.maximum(upper.clamp(max=0) - REACH), upper.minimum(lower.clamp(min=0) + REACH)]
        )

    def value(z: Tensor, rows: Tensor) -> Tensor:
        return z.square().sum(1) - 2 * log_interval_probability(*shifted(z, rows)).sum(1)

    def local(z: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        edges = shifted(z, rows)
        hazards = interval_scores(edges)[1]
        weights = hazards.sum(0) ** 2 + (edges * hazards).sum(0)
        curvature = (loadings.T * weights[:, None]) @ loadings + torch.ones_like(z).diag_embed()
        return -hazards.sum(0) @ loadings - z, curvature

    z, _, converged = descend(
        Objective(value, local), limits.new_zeros(limits.shape[1], loadings.shape[1]), _MAX_STEPS
    )
    return z.where(converged[:, None], torch.nan)
