"""Confirmatory factor analysis and structural models of ordinal items."""

from collections.abc import Iterable
from typing import Any

import torch

from pyro_sshmc.messages import warn
from pyro_sshmc.ordinal.equalities import group_suffix, read_invariance
from pyro_sshmc.ordinal.estimates import check_admissible
from pyro_sshmc.ordinal.inference import Estimator, find_estimator, infer
from pyro_sshmc.ordinal.items import MAX_CATEGORIES, read_survey
from pyro_sshmc.ordinal.messages import OrdinalWarning, choose
from pyro_sshmc.ordinal.moments import Moments
from pyro_sshmc.ordinal.results import FactorFit, Workings, present
from pyro_sshmc.ordinal.roles import Ordered, find_roles
from pyro_sshmc.ordinal.sample import Sample, Source, check_sample
from pyro_sshmc.ordinal.search import search
from pyro_sshmc.ordinal.specification import Options, specify
from pyro_sshmc.ordinal.structure import Structure
from pyro_sshmc.ordinal.syntax import parse
from pyro_sshmc.ordinal.two_step import TwoStep, check_correlations
from pyro_sshmc.tables.frames import as_table
from pyro_sshmc.tables.missing import MissingCodes

_NOT_AN_ITEM = (
    "If it is a numeric indicator or a covariate, list only the ordinal columns in ordered=, and code a "
    "covariate's labels with pd.get_dummies(drop_first=True)."
)


def cfa(
    model: str,
    data: Any,
    *,
    ordered: Ordered = None,
    group: str | None = None,
    group_equal: str | Iterable[str] = (),
    group_partial: str | Iterable[str] = (),
    orthogonal: bool = False,
    std_lv: bool = False,
    estimator: str = "WLSMV",
    parameterization: str = "delta",
    missing: str = "listwise",
    missing_codes: MissingCodes = None,
    se: str = "robust",
    max_categories: int = MAX_CATEGORIES,
    max_iterations: int = 500,
) -> FactorFit:
    """Fit a factor or structural model to ordinal items by least squares, with lavaan's defaults.

    Args:
        model: The model in lavaan's syntax, with ``=~``, ``~~``, ``~``, ``~ 1``, ``|``, ``~*~`` and ``:=``.
        data: As in `polychoric`. Only the columns that the model names are read.
        ordered: The names of the ordinal columns, which ordered categoricals always are; the others are
            numeric. True means every column that is not only a predictor. In both cases a column that only
            predicts is a covariate, which is conditioned on. By default every column is an ordinal item.
        group: The column whose values are the groups. The model is fitted to all of them together.
        group_equal: What the groups share: ``"loadings"``, ``"thresholds"`` or ``"intercepts"`` (each
            brings the other), ``"residuals"``, ``"residual.covariances"``, ``"means"``, ``"lv.variances"``,
            ``"lv.covariances"`` and ``"regressions"``.
        group_partial: The exceptions to ``group_equal``, such as ``["f =~ x2", "x3 | t1"]``.
        orthogonal: Fix to zero the factors' covariances that the model does not write.
        std_lv: Scale each factor by a (residual) variance of one, instead of a first loading of one.
        estimator: ``"DWLS"``, ``"ULS"`` or ``"WLS"``. ``"WLSM"`` and ``"ULSM"`` are the first two with a
            test adjusted in its mean; ``"WLSMV"`` and ``"ULSMV"`` also adjust its variance.
        parameterization: ``"delta"`` gives each latent response a total variance of one, and ``"theta"`` a
            residual variance of one.
        missing: ``"listwise"`` or ``"pairwise"`` deletion.
        se: ``"robust"`` for sandwich standard errors. ``"standard"`` takes the weight for the inverse of the
            statistics' covariance, which is true only of WLS.
        missing_codes: Codes or labels that mean no answer, such as ``[8, 9, "Refused"]``: one list for every
            column, or a dict from columns' names to lists.
        max_categories: A column with more categories is taken for a continuous one and refused.
        max_iterations: The most steps to take from one set of starting values.

    Raises:
        ModelSyntaxError: If the model cannot be read or has an unknown name.
        ValueError: If a column or a group cannot be used, the model is not identified, or the rows are too
            few for full WLS.
    """
    method = find_estimator(estimator)
    delta = choose("parameterization", parameterization, ["delta", "theta"]) == "delta"
    robust = choose("se", se, ["robust", "standard"]) == "robust"
    options = Options(std_lv, delta, orthogonal, read_invariance(group_equal, group_partial))
    if group is None and (options.invariance.kinds or options.invariance.exceptions):
        raise ValueError("group_equal and group_partial need groups. Name the grouping column with group=.")
    if not isinstance(group, str | int | None):
        raise ValueError(f"group is a {type(group).__name__}. Give the name of one column of the data.")
    notes: list[str] = []
    terms = parse(model)
    table, device = as_table(data)
    table = table.set_axis([str(name) for name in table.columns], axis=1)
    roles = find_roles(terms, table, ordered, notes)
    survey = read_survey(
        table,
        device,
        notes,
        ordinal=roles.ordinal,
        numeric=[name for name in roles.responses if name not in roles.ordinal],
        covariates=roles.covariates,
        group=group,
        missing=missing,
        missing_codes=missing_codes,
        max_categories=max_categories,
        alternative=_NOT_AN_ITEM,
    )
    source = Source(survey, table.index[survey.used], group, missing_codes)
    everyone = source.sample(roles.responses, roles.covariates)
    samples = [everyone.take(survey.groups == g) for g in range(len(survey.group_labels))]
    places = ["" if group is None else f"In group {label!r}: " for label in survey.group_labels]
    structure = Structure(specify(model, roles, samples, options, notes), everyone.layout, everyone.spreads())
    moments = _moments(samples, places, method, notes)
    solution = infer(structure.problem, moments, search(structure, moments, max_iterations), method, robust)
    notes += solution.notes
    for place, found in zip(places, check_admissible(structure, solution), strict=True):
        notes += [place + note for note in found]
    if not (solution.converged or delta):
        notes.append(
            "Under parameterization='theta', an item whose residual variance would be zero or less sends its "
            "loading to infinity. parameterization='delta' shows whether there is one."
        )
    warn(*notes, category=OrdinalWarning)
    return present(Workings(structure, moments, solution, method, source), notes)


def _moments(samples: list[Sample], places: list[str], method: Estimator, notes: list[str]) -> Moments:
    """Every group's statistics. Its errors and its notes begin with its entry in ``places``."""
    layout, rows = samples[0].layout, [len(sample.answers) for sample in samples]
    statistics, roots = [], []
    for sample, place, count in zip(samples, places, rows, strict=True):
        if method.weighting == "WLS" and count <= len(layout):
            raise ValueError(
                f"{place}There are too few rows for full WLS: {len(layout.responses)} items have {len(layout)} "
                f"thresholds and other statistics, whose covariance cannot be inverted with {count} rows. Use "
                "estimator='WLSMV'."
            )
        found: list[str] = []
        try:
            check_sample(sample)
            estimates = TwoStep(sample, found, sum(rows) / (sum(rows) - len(rows)))
        except ValueError as error:
            raise ValueError(f"{place}{error}") from None
        notes += [place + note for note in found + check_correlations(layout, estimates.statistics)]
        statistics.append(estimates.statistics)
        roots.append(estimates.root())
    names = [name + group_suffix(g) for g in range(len(samples)) for name in layout.names]
    return Moments(torch.stack(statistics), roots, method.weighting, rows, names)
