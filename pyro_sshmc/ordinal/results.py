"""A fitted model, and what can be asked of it afterwards."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd
from torch import Tensor

from pyro_sshmc.ordinal.estimates import explained_shares, parameter_table, standardised_table
from pyro_sshmc.ordinal.inference import Estimator, Solution
from pyro_sshmc.ordinal.layout import as_correlation
from pyro_sshmc.ordinal.measures import fit_measures
from pyro_sshmc.ordinal.messages import choose
from pyro_sshmc.ordinal.modification import modification_table
from pyro_sshmc.ordinal.moments import Moments
from pyro_sshmc.ordinal.reliability import COLUMNS, reliabilities
from pyro_sshmc.ordinal.report import headline, heat_map, summarise
from pyro_sshmc.ordinal.sample import Source
from pyro_sshmc.ordinal.scores import factor_scores
from pyro_sshmc.ordinal.structure import Structure


class Workings(NamedTuple):
    """What later questions about a fit need."""

    structure: Structure
    moments: Moments
    solution: Solution
    estimator: Estimator
    source: Source

    def finish(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table of parameters as the user gets it. It is often shown without the fit that it came from."""
        table = table.drop(columns="group") if self.source.group is None else table
        return table if self.solution.converged else table.assign(converged=False)

    def stack(self, values: Tensor, rows: list[Any], columns: list[Any]) -> pd.DataFrame:
        """Groups × rows × columns as one table, whose index starts with the group if there are groups."""
        index = pd.MultiIndex.from_product([range(1, len(values) + 1), rows], names=["group", None])
        table = pd.DataFrame(values.flatten(0, 1).cpu().numpy(), index, columns)
        return table.droplevel("group") if self.source.group is None else table


@dataclass(frozen=True, repr=False, eq=False)
class FactorFit:
    """The result of `cfa`.

    With ``group=``, the tables of parameters have a column ``group``, which counts from 1 in the order of
    ``groups`` and is 0 for a defined parameter. The other tables have that number first in their index, so
    ``fit.residuals.loc[2]`` is the second group's matrix. With covariates, the matrices are conditional on them.

    Attributes:
        parameters: A row for each parameter, with the columns lhs, op, rhs, est, se, z, pvalue, ci_lower,
            ci_upper (a 95% interval), std_all and label.
        measures: The test and the fit indices under lavaan's names, such as ``"chisq.scaled"``,
            ``"cfi.scaled"``, ``"rmsea.ci.upper.scaled"`` and ``"srmr"``.
        corr: The polychoric, polyserial and Pearson correlations.
        cov: The same with each numeric column in its own units. It is ``corr`` if all are ordinal.
        implied: What the model implies for ``cov``.
        residuals: ``cov`` less ``implied``.
        vcov: The covariance of the free parameters.
        n: The number of rows used.
        groups: Each group's label and its number of rows, in order of appearance. Empty without ``group=``.
        converged: Whether a minimum was found. If not, ``parameters`` and ``measures`` also hold
            ``converged``, set to False.
        warnings: The text of each warning that was raised.
    """

    parameters: pd.DataFrame
    measures: dict[str, float]
    corr: pd.DataFrame
    cov: pd.DataFrame
    implied: pd.DataFrame
    residuals: pd.DataFrame
    vcov: pd.DataFrame
    n: int
    groups: dict[Any, int]
    converged: bool
    warnings: tuple[str, ...]
    _workings: Workings

    @cached_property
    def standardized(self) -> pd.DataFrame:
        """The rows of ``parameters`` for variables of variance one, with standard errors by the delta method.

        The columns are lhs, op, rhs, est, se, z, pvalue, ci_lower and ci_upper.
        """
        return self._workings.finish(standardised_table(self._workings.structure, self._workings.solution))

    @cached_property
    def r_squared(self) -> pd.Series:
        """The share of each indicator's and each outcome's variance that the model explains."""
        names, shares = explained_shares(self._workings.structure, self._workings.solution)
        return self._workings.stack(shares[..., None], names, ["r_squared"])["r_squared"]

    def modification_indices(self) -> pd.DataFrame:
        """What freeing each fixed or absent parameter would do, as lavaan's ``modindices`` estimates it.

        Returns:
            A row for each parameter that could be freed, with lhs, op, rhs, mi (the fall in the unscaled
            chi-square), epc (the parameter's change) and sepc_all (that change, standardised).
        """
        structure, moments, solution, *_ = self._converged("modification indices")
        return self._workings.finish(modification_table(structure, moments, solution))

    def reliability(self) -> pd.DataFrame:
        """How reliably the plain sum of each factor's observed indicators measures that factor.

        Returns:
            A row for each factor, with omega (of the summed answers; Green and Yang 2009), omega_latent (of
            the summed latent responses), alpha (ordinal) and ave (the average variance extracted).
        """
        structure, moments, solution, *_ = self._converged("reliabilities")
        factors, values = reliabilities(structure, moments.by_group(moments.statistics), solution.parameters)
        return self._workings.stack(values, factors, COLUMNS)

    def scores(self, data: Any = None) -> pd.DataFrame:
        """Each row's likeliest factors given its answers and covariates: the empirical Bayes modes.

        Args:
            data: New rows, with the model's columns and the grouping one. Missing answers are skipped. A row
                with no answer, no group or a missing covariate gets NaN. By default, the rows that were fitted.

        Returns:
            A column for each factor, under the table's index.

        Raises:
            ValueError: If a category or a group was not seen in fitting, or the estimates are no distribution.
        """
        structure, _, solution, _, source = self._converged("factor scores")
        if not structure.model.roles.factors:
            raise ValueError("The model has no factor to score. A factor is defined with =~.")
        rows = source if data is None else source.read(data)
        sample = rows.sample(structure.layout.responses, structure.layout.covariates)
        scores = factor_scores(structure, solution.parameters, sample, rows.survey.groups)
        return pd.DataFrame(scores.cpu().numpy(), rows.index, structure.model.roles.factors)

    def summary(self) -> str:
        """The fit indices, the parameters and any warnings, as text."""
        structure = self._workings.structure
        covariates = len(structure.layout.covariates)
        title = (
            f"{self._workings.estimator.name}, {'delta' if structure.model.delta else 'theta'} parameterisation: "
            f"{len(structure.layout.responses)} items, {f'{covariates} covariates, ' * bool(covariates)}"
            f"{self.n} rows, {self.measures['npar']} free parameters"
        )
        groups = [
            f"Group {k}: {label}, {rows} rows" for k, (label, rows) in enumerate(self.groups.items(), 1)
        ]
        return summarise(title, self.measures, self.parameters, groups, self.warnings, self.converged)

    def plot(self, kind: str = "residuals", *, ax: Any = None, group: int = 1) -> Any:
        """Draw correlations as a heat map, and return the axes.

        Args:
            kind: ``"residuals"``, ``"implied"`` or ``"corr"``. A numeric column is divided by its observed
                standard deviation.
            ax: Matplotlib axes to draw on. New ones by default.
            group: The group's number.
        """
        titles = {"residuals": "Residual", "implied": "Implied", "corr": "Polychoric"}
        kind = choose("kind", kind, titles)
        number = int(choose("group", group, [str(k + 1) for k in range(len(self.groups) or 1)]))
        matrix, cov = (
            table.loc[number] if self.groups else table for table in (getattr(self, kind), self.cov)
        )
        if kind != "corr":
            spread = cov.to_numpy().diagonal() ** 0.5
            matrix = matrix / spread / spread[:, None]
        limit = max(0.1, matrix.abs().max(axis=None)) if kind == "residuals" else 1.0
        where = f", {list(self.groups)[number - 1]}" if self.groups else ""
        return heat_map(matrix, f"{titles[kind]} correlations{where}", limit, self.converged, ax)

    def _converged(self, wanted: str) -> Workings:
        if not self.converged:
            raise ValueError(f"The fit did not converge, so it has no {wanted}. See its summary().")
        return self._workings

    def __repr__(self) -> str:
        test = headline(self.measures, self.converged)
        return f"FactorFit({self._workings.estimator.name}, n={self.n}, {test})"


def present(workings: Workings, notes: list[str]) -> FactorFit:
    """Lay a solution out as tables."""
    structure, moments, solution, estimator, source = workings
    layout, failure = structure.layout, {} if solution.converged else {"converged": False}
    observed, implied = (
        layout.covariance(moments.by_group(s)) for s in (moments.statistics, solution.implied)
    )
    corr, cov, fitted, residuals = (
        workings.stack(matrices, layout.responses, layout.responses)
        for matrices in (as_correlation(observed), observed, implied, observed - implied)
    )
    return FactorFit(
        parameters=workings.finish(parameter_table(structure, solution)),
        measures={**failure, **fit_measures(solution, moments, estimator, layout)},
        corr=corr,
        cov=cov,
        implied=fitted,
        residuals=residuals,
        vcov=pd.DataFrame(solution.vcov.cpu().numpy(), structure.names, structure.names),
        n=sum(moments.rows),
        groups={}
        if source.group is None
        else dict(zip(source.survey.group_labels, moments.rows, strict=True)),
        converged=solution.converged,
        warnings=tuple(notes),
        _workings=workings,
    )
