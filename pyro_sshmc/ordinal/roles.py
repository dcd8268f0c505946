"""Which of a model's names are factors, responses and covariates, and which columns are ordinal."""

import graphlib
from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd

from pyro_sshmc.messages import listing, suggestion
from pyro_sshmc.ordinal.messages import FILE_ADVICE
from pyro_sshmc.ordinal.syntax import Term, error_at
from pyro_sshmc.tables.frames import layout_hint

Ordered = bool | str | Iterable[str] | None


class Roles(NamedTuple):
    """The variables, each kind in lavaan's order."""

    responses: list[str]
    factors: list[str]
    covariates: list[str]
    ordinal: list[str]
    indicators: list[str]  # these three hold factors too
    outcomes: list[str]
    predictors: list[str]
    covarying: list[str]  # the responses that only predict, if they covary without being told to
    measured: dict[str, list[str]]  # each factor's indicators, with every factor after those that indicate it

    @property
    def variables(self) -> list[str]:
        """Responses, factors and covariates."""
        return self.responses + self.factors + self.covariates

    def general_factor(self, factor: str) -> str | None:
        """A factor whose observed indicators include all of this one's, as in a bifactor model."""
        own = set(self.measured[factor])
        wider = (name for name, others in self.measured.items() if own < set(others) & set(self.responses))
        return next(wider, None)


def find_roles(terms: list[Term], table: pd.DataFrame, ordered: Ordered, notes: list[str]) -> Roles:
    """Check the terms against the table's columns, and sort the variables."""
    factors = _unique(t.lhs for t in terms if t.op == "=~")
    indicators = _unique(t.rhs for t in terms if t.op == "=~")
    outcomes = _unique(t.lhs for t in terms if t.op == "~")
    predictors = _unique(t.rhs for t in terms if t.op == "~")
    others = [name for side in (slice(1), slice(1, 2)) for t in terms for name in t.variables[side]]
    observed = [name for name in _unique(indicators + outcomes + predictors + others) if name not in factors]
    _check_names(terms, table, factors)
    # As in lavaan, a predictor is modelled, not conditioned on, once the model says anything else of it.
    modelled = {name for t in terms for name in (t.variables[:1] if t.op == "~" else t.variables)}
    covariates = [name for name in observed if name not in modelled]
    if ordered is None:
        if covariates:
            notes.append(
                f"{listing(covariates)}: an item that only predicts enters through its latent normal "
                "response, like every other item. lavaan would take its codes as a numeric covariate and "
                "give other estimates, as ordered=True does here."
            )
        ordinal, covariates = observed, []
        covarying = [name for name in observed if name in predictors and name not in indicators + outcomes]
    else:
        ordinal, covarying = _ordinal_columns(ordered, table, observed, covariates, notes), []
    responses = [name for name in observed if name not in covariates]
    measured = _measured(terms, factors)
    if len(responses) < 2 and not covariates:
        raise ValueError(
            f"At least two items are needed, and the model has only {listing(responses) or 'none'}. A single "
            "indicator cannot be split into a factor and an error: add indicators."
        )
    return Roles(
        responses, factors, covariates, ordinal, indicators, outcomes, predictors, covarying, measured
    )


def _unique(names: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(names))


def _check_names(terms: list[Term], table: pd.DataFrame, factors: list[str]) -> None:
    columns = list(table.columns)
    names = [(term.line, name) for term in terms for name in term.variables]
    for line, name in names:
        if name not in columns and name not in factors:
            misread = "" if any(other in columns for _, other in names) else f" {FILE_ADVICE}"
            raise error_at(
                line,
                f"{name!r} is neither a column of the data nor a "
                f"factor.{suggestion(name, columns + factors)} Columns: "
                f"{listing(map(repr, columns))}.{layout_hint(table, name) or misread}",
            )


def _ordinal_columns(
    ordered: Ordered, table: pd.DataFrame, observed: list[str], covariates: list[str], notes: list[str]
) -> list[str]:
    if isinstance(ordered, bool):
        named = [name for name in observed if ordered and name not in covariates]
    elif isinstance(ordered, Iterable):
        named = [ordered] if isinstance(ordered, str) else [str(name) for name in ordered]
    else:
        raise ValueError(f"ordered is {ordered!r}. Give True, or a list of the ordinal columns' names.")
    for name in named:
        if name not in table.columns:
            raise ValueError(
                f"ordered names {name!r}, which is not a column of the data.{suggestion(name, table.columns)}"
            )
    ranked = [name for name, dtype in table.dtypes.items() if getattr(dtype, "ordered", False)]
    ordinal = [name for name in observed if name in named + ranked]
    if set(ordinal) <= set(covariates):
        raise ValueError(
            f"None of {listing(name for name in observed if name not in covariates)} is ordinal, and cfa "
            "needs one such item. Name the ordinal columns in ordered=, or give ordered=True."
        )
    if numeric := [name for name in covariates if name in ordinal]:
        notes.append(
            f"{listing(numeric)}: an ordinal column that only predicts is a numeric covariate, as in lavaan, "
            "and a categorical's levels count 1, 2, …. To use its latent response, write a threshold of it, "
            f"such as '{numeric[0]} | t1'."
        )
    return [name for name in ordinal if name in ranked or name not in covariates]


def _measured(terms: list[Term], factors: list[str]) -> dict[str, list[str]]:
    by_factor = {f: [t.rhs for t in terms if t.op == "=~" and t.lhs == f] for f in factors}
    graph = {factor: [name for name in names if name in by_factor] for factor, names in by_factor.items()}
    try:
        return {factor: by_factor[factor] for factor in graphlib.TopologicalSorter(graph).static_order()}
    except graphlib.CycleError as error:
        line = next(term.line for term in terms if term.lhs == error.args[1][0])
        raise error_at(
            line, f"the factors {listing(error.args[1][1:])} measure each other in a circle."
        ) from None
