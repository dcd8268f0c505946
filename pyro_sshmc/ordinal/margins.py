"""Each response's regression on the covariates: an ordered probit, or a normal linear model."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from pyro_sshmc.distributions.bivariate_normal import REACH, log_interval_probability
from pyro_sshmc.messages import listing
from pyro_sshmc.ordinal.influence import Estimates, by_row
from pyro_sshmc.ordinal.optimise import Objective, descend
from pyro_sshmc.ordinal.pairs import interval_scores, numeric_scores
from pyro_sshmc.ordinal.sample import Sample

_MAX_STEPS = 100
_SEPARATED = 100.0
"""A probit whose standardised coefficient has a standard error above this has no maximum worth the name."""


class Margin(NamedTuple):
    """One fitted response, whose parameters are its locations, its slopes and, if numeric, its variance.

    The parameters reach a row's likelihood through two channels: the edges of its category, or its
    standardised mean and its log variance.
    """

    answered: Tensor  # rows; one or zero
    side: Tensor  # the two edges × rows, or the standardised residual as 1 × rows
    residual: Tensor  # the expected standardised residual
    design: Tensor  # 2 × rows × parameters: the channels' derivatives
    influence: Tensor  # rows × parameters, for standardised covariates
    variance: Tensor
    on_log_variance: Tensor  # each row's influence


def fit_margins(sample: Sample) -> tuple[list[Margin], list[Estimates]]:
    """Every response's margin, and the statistics that it gives."""
    layout, places = sample.layout, sample.layout.positions()
    centre, covariance = sample.covariate_moments()
    spread = covariance.diagonal().sqrt()
    covariates = (sample.covariates - centre) / spread
    margins, found = [], []
    for j, (name, size) in enumerate(zip(layout.responses, layout.sizes, strict=True)):
        if size:
            parameters, margin, information = _probit(sample.answers[:, j], size, covariates)
            _check_separation(name, layout.covariates, information)
        else:
            parameters, margin = _linear(name, sample.answers[:, j], covariates)
        # The estimates and their influences return to the covariates' own units by one linear map.
        both, cut = torch.cat([parameters[None], margin.influence]), max(size - 1, 1)
        slopes = both[:, cut : cut + len(spread)] / spread
        locations = both[:, :cut] + (1 if size else -1) * (slopes @ centre)[:, None]
        both = torch.cat([locations, slopes, both[:, cut + len(spread) :]], 1)
        positions = [
            places.locations[layout.owner == j],
            places.slopes[j :: len(layout.responses)],
            places.variances[layout.numeric == j],
        ]
        margins.append(margin)
        found.append(by_row(torch.cat(positions), both[0], both[1:].T))
    return margins, found


def _influence(scores: Tensor, design: Tensor) -> Tensor:
    """The rows' scores over their outer product, which stands for the information (Muthén 1984)."""
    by_parameter = (scores[..., None] * design).sum(0)
    lengths = torch.linalg.vector_norm(by_parameter, dim=0)
    unit = by_parameter / lengths
    return torch.linalg.solve_ex(unit.T @ unit, unit, left=False).result / lengths


def _probit(answers: Tensor, size: int, covariates: Tensor) -> tuple[Tensor, Margin, Tensor]:
    """The estimates, the margin and the observed information."""
    answered, category = (~answers.isnan()).double(), answers.nan_to_num().long()
    indicators = one_hot(category, size).double()
    inner = torch.stack([category > 0, category < size - 1])
    design = torch.stack(
        [torch.cat([part, -covariates], 1) for part in (indicators[:, 1:], indicators[:, :-1])]
    )
    design = design * inner[..., None]
    ends = answers.new_tensor([[-REACH], [REACH]])

    def edges(points: Tensor) -> Tensor:
        return (design @ points[0]).where(inner, ends)

    def value(points: Tensor, _: Tensor) -> Tensor:
        increasing = (points[:, : size - 1].diff() > 0).all(1)
        return (-2 * answered @ log_interval_probability(*edges(points))).where(increasing, torch.inf)

    def local(points: Tensor, _: Tensor) -> tuple[Tensor, Tensor]:
        limits = edges(points)
        weighted = (answered * interval_scores(limits)[1])[..., None] * design
        scores = weighted.sum(0)
        bend = (limits[..., None] * weighted).flatten(0, 1).T @ design.flatten(0, 1)
        return scores.sum(0)[None], (scores.T @ scores + bend)[None]

    shares = (answered @ indicators).cumsum(0)[:-1] / answered.sum()
    start = pad(torch.special.ndtri(shares), (0, covariates.shape[1]))
    points = descend(Objective(value, local), start[None], _MAX_STEPS)[0]
    scores = answered * interval_scores(edges(points))[1]
    influence, one = _influence(scores, design), answered.new_ones(())
    margin = Margin(answered, edges(points), -scores.sum(0), design, influence, one, 0 * answered)
    return points[0], margin, local(points, points)[1][0]


def _check_separation(name: object, covariates: list[str], information: Tensor) -> None:
    values, vectors = torch.linalg.eigh(information)
    errors = (vectors**2 @ (1 / values.clamp(min=1e-12))).sqrt().tolist()
    slopes = errors[len(errors) - len(covariates) :]
    loose = [covariate for covariate, error in zip(covariates, slopes, strict=True) if not error < _SEPARATED]
    if loose:
        raise ValueError(
            f"The effect of {listing(map(repr, loose))} on {name!r} is infinite or undetermined: some answers "
            "are predicted perfectly. Merge the item's rare categories or the covariate's rare values, or "
            "leave one of the two out."
        )


def _linear(name: object, answers: Tensor, covariates: Tensor) -> tuple[Tensor, Margin]:
    answered = (~answers.isnan()).double()
    predictors = pad(covariates, (1, 0), value=1.0) * answered[:, None]
    centre = answers.nanmean()
    centred = (answers - centre).nan_to_num()
    coefficients = torch.linalg.solve(predictors.T @ predictors, predictors.T @ centred)
    residual = centred - predictors @ coefficients
    if residual @ residual < 1e-10 * centred @ centred:
        raise ValueError(f"The covariates determine {name!r} exactly. Leave it, or one of them, out.")
    variance = residual @ residual / answered.sum()
    z = residual / variance.sqrt()
    mean_channel = pad(predictors / variance.sqrt(), (0, 1))
    design = torch.stack([mean_channel, pad(answered[:, None] / variance, (predictors.shape[1], 0))])
    influence = _influence(numeric_scores(z, z), design)
    parameters = torch.cat([coefficients[:1] + centre, coefficients[1:], variance[None]])
    return parameters, Margin(answered, z[None], z, design, influence, variance, influence[:, -1] / variance)
