"""Confirmatory factor analysis and structural models of ordinal items."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from pyro_sshmc.messages import warn
from pyro_sshmc.ordinal.correlations import correlation_table
from pyro_sshmc.ordinal.estimates import check_admissible, parameter_table
from pyro_sshmc.ordinal.inference import Estimator, Solution, find_estimator, infer
from pyro_sshmc.ordinal.items import MAX_CATEGORIES, Items, read_survey
from pyro_sshmc.ordinal.measures import fit_measures
from pyro_sshmc.ordinal.messages import OrdinalWarning, choose
from pyro_sshmc.ordinal.moments import Moments
from pyro_sshmc.ordinal.optimise import Minimum, check_identified, minimise
from pyro_sshmc.ordinal.report import headline, heat_map, summarise
from pyro_sshmc.ordinal.specification import specify
from pyro_sshmc.ordinal.start import starting_values
from pyro_sshmc.ordinal.structure import Structure
from pyro_sshmc.ordinal.syntax import parse
from pyro_sshmc.ordinal.two_step import check_correlations, two_step
from pyro_sshmc.tables.frames import as_table
from pyro_sshmc.tables.missing import MissingCodes

_ATTEMPTS = 5


class Workings(NamedTuple):
    """What the comparison of two fits needs."""

    structure: Structure
    moments: Moments
    solution: Solution
    estimator: Estimator


@dataclass(frozen=True, repr=False, eq=False)
class FactorFit:
    """The result of `cfa`.

    Attributes:
        parameters: A row for each parameter, with the columns lhs, op, rhs, est, se, z, pvalue, ci_lower,
            ci_upper (a 95% interval), std_all and label.
        measures: The test and the fit indices under lavaan's names, such as ``"chisq.scaled"``,
            ``"cfi.scaled"``, ``"rmsea.ci.upper.scaled"`` and ``"srmr"``.
        corr: The items' polychoric correlations.
        implied: The correlations that the model implies.
        residuals: ``corr`` less ``implied``.
        vcov: The covariance of the free parameters.
        n: The number of rows used.
        converged: Whether a minimum was found. If not, ``parameters`` and ``measures`` also hold
            ``converged``, set to False.
        warnings: The text of each warning that was raised.
    """

    parameters: pd.DataFrame
    measures: dict[str, float]
    corr: pd.DataFrame
    implied: pd.DataFrame
    residuals: pd.DataFrame
    vcov: pd.DataFrame
    n: int
    converged: bool
    warnings: tuple[str, ...]
    _workings: Workings

    def summary(self) -> str:
        """The fit indices, the parameters and any warnings, as text."""
        parameterisation = "delta" if self._workings.structure.model.delta else "theta"
        title = (
            f"{self._workings.estimator.name}, {parameterisation} parameterisation: {len(self.corr)} items, "
            f"{self.n} rows, {self.measures['npar']} free parameters"
        )
        return summarise(title, self.measures, self.parameters, self.warnings, self.converged)

    def plot(self, kind: str = "residuals", *, ax: Any = None) -> Any:
        """Draw correlations as a heat map, and return the axes.

        Args:
            kind: ``"residuals"``, ``"implied"`` or ``"corr"``.
            ax: Matplotlib axes to draw on. New ones by default.
        """
        titles = {"residuals": "Residual", "implied": "Implied", "corr": "Polychoric"}
        kind = choose("kind", kind, titles)
        limit = max(0.1, self.residuals.abs().max(axis=None)) if kind == "residuals" else 1.0
        return heat_map(getattr(self, kind), f"{titles[kind]} correlations", limit, self.converged, ax)

    def __repr__(self) -> str:
        test = headline(self.measures, self.converged)
        return f"FactorFit({self._workings.estimator.name}, n={self.n}, {test})"


def cfa(
    model: str,
    data: Any,
    *,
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
        model: The model in lavaan's syntax, with ``=~``, ``~~`` and ``~``.
        data: As in `polychoric`. Only the columns that the model names are read.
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
        ValueError: If a column is not an ordinal item, the model is not identified, or the rows are too few
            for full WLS.
    """
    method = find_estimator(estimator)
    delta = choose("parameterization", parameterization, ["delta", "theta"]) == "delta"
    robust = choose("se", se, ["robust", "standard"]) == "robust"
    notes: list[str] = []
    terms = parse(model)
    table, device = as_table(data)
    table = table.set_axis([str(name) for name in table.columns], axis=1)
    specification = specify(terms, list(table.columns), std_lv, delta, notes)
    items = read_survey(
        table,
        device,
        notes,
        ordinal=specification.items,
        missing=missing,
        missing_codes=missing_codes,
        max_categories=max_categories,
    ).items
    moments = _moments(items, method, notes)
    structure = Structure(specification, items)
    solution = infer(structure.problem, moments, _search(structure, moments, max_iterations), method, robust)
    notes += solution.notes + check_admissible(structure, solution)
    if not (solution.converged or delta):
        notes.append(
            "Under parameterization='theta', an item whose residual variance would be zero or less sends its "
            "loading to infinity. parameterization='delta' shows whether there is one."
        )
    warn(*notes, category=OrdinalWarning)
    # The table and the measures are often shown without the fit that they came from.
    failure = {} if solution.converged else {"converged": False}
    return FactorFit(
        parameters=parameter_table(structure, solution).assign(**failure),
        measures={**failure, **fit_measures(solution, moments, method, *items.codes.shape)},
        corr=correlation_table(items.names, moments.statistics, 1.0),
        implied=correlation_table(items.names, solution.implied, 1.0),
        residuals=correlation_table(items.names, moments.statistics - solution.implied, 0.0),
        vcov=pd.DataFrame(solution.vcov.cpu().numpy(), structure.names, structure.names),
        n=len(items.codes),
        converged=solution.converged,
        warnings=tuple(notes),
        _workings=Workings(structure, moments, solution, method),
    )


def _moments(items: Items, method: Estimator, notes: list[str]) -> Moments:
    names, rows = items.statistic_names(), len(items.codes)
    if method.weighting == "WLS" and rows <= len(names):
        raise ValueError(
            f"There are too few rows for full WLS: {len(items.names)} items have {len(names)} thresholds and "
            f"correlations, whose covariance cannot be inverted with {rows} rows. Use estimator='WLSMV'."
        )
    estimates = two_step(items, notes)
    notes += check_correlations(items, estimates.statistics)
    return Moments(estimates.statistics, estimates.root(), method.weighting, rows - 1, names)


def _search(structure: Structure, moments: Moments, max_iterations: int) -> Minimum:
    """Minimise from the best guess, and from other starting values for as long as the best search fails."""
    start = starting_values(structure, moments.statistics, 0)
    if not structure.implied(start).isfinite().all():
        raise ValueError(
            "The fixed and starting values imply no correlations: an item has no positive variance, or paths "
            "cancel in a loop. Change those values."
        )
    check_identified(structure.problem, moments, start)
    best = minimise(structure.problem, moments, start, max_iterations)
    for attempt in range(1, _ATTEMPTS):
        if best.converged:
            break
        other = minimise(
            structure.problem,
            moments,
            starting_values(structure, moments.statistics, attempt),
            max_iterations,
        )
        if other.discrepancy < best.discrepancy:
            best = other
    return best._replace(parameters=structure.orient(best.parameters))
