"""A model's terms, completed with the parameters that lavaan's ``cfa`` adds by default."""

import graphlib
import itertools
from collections.abc import Iterable
from typing import NamedTuple

from pyro_sshmc.messages import listing, suggestion
from pyro_sshmc.ordinal.messages import FILE_ADVICE
from pyro_sshmc.ordinal.syntax import Term, error_at


class Specification(NamedTuple):
    """The variables and every term. A term is fixed if it has a value, and free otherwise."""

    items: list[str]
    factors: list[str]
    terms: list[Term]
    delta: bool  # whether the items' residual variances are whatever makes their total variances one

    def loadings(self) -> dict[str, list[Term]]:
        """Each factor's loadings, with every factor after those that indicate it."""
        by_factor = {f: [t for t in self.terms if t.op == "=~" and t.lhs == f] for f in self.factors}
        graph = {factor: [t.rhs for t in terms if t.rhs in by_factor] for factor, terms in by_factor.items()}
        return {factor: by_factor[factor] for factor in graphlib.TopologicalSorter(graph).static_order()}

    def is_derived(self, term: Term) -> bool:
        """Whether a term is an item's residual variance that the other parameters determine."""
        return self.delta and term.op == "~~" and term.lhs == term.rhs and term.lhs not in self.factors


def specify(
    terms: list[Term], columns: list[str], std_lv: bool, delta: bool, notes: list[str]
) -> Specification:
    """Check the terms against the data's columns, and add the default ones."""
    factors = _unique(t.lhs for t in terms if t.op == "=~")
    indicators = _unique(t.rhs for t in terms if t.op == "=~")
    outcomes = _unique(t.lhs for t in terms if t.op == "~")
    predictors = _unique(t.rhs for t in terms if t.op == "~")
    others = [t.lhs for t in terms] + [t.rhs for t in terms]
    items = [name for name in _unique(indicators + outcomes + predictors + others) if name not in factors]
    _check_names(terms, columns, factors)

    exogenous = [name for name in factors + items if name not in indicators + outcomes]
    covariates = [name for name in exogenous if name in predictors and name in items]
    if covariates:
        notes.append(
            f"{listing(covariates)}: an item that only predicts enters through its latent normal response, "
            "like every other item. lavaan would take its codes as a numeric covariate and give other "
            "estimates."
        )
    final = [name for name in factors + items if name in outcomes and name not in predictors + indicators]
    groups = [[name for name in exogenous if name in factors], final, covariates]
    defaults = [Term(name, "~~", name) for name in items + factors]
    defaults += [Term(a, "~~", b) for group in groups for a, b in itertools.combinations(group, 2)]
    written = {term.key for term in terms}
    model = Specification(items, factors, terms + [t for t in defaults if t.key not in written], delta)
    try:
        markers = {loadings[0] for loadings in model.loadings().values()}
    except graphlib.CycleError as error:
        line = next(term.line for term in terms if term.lhs == error.args[1][0])
        raise error_at(
            line, f"the factors {listing(error.args[1][1:])} measure each other in a circle."
        ) from None
    completed = [_complete(model, term, term in markers, std_lv, notes) for term in model.terms]
    return model._replace(terms=_share_fixed_values(completed))


def _unique(names: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(names))


def _check_names(terms: list[Term], columns: list[str], factors: list[str]) -> None:
    known = {*columns, *factors}
    names = [(term.line, name) for term in terms for name in (term.lhs, term.rhs)]
    for line, name in names:
        if name not in known:
            misread = "" if any(other in columns for _, other in names) else f" {FILE_ADVICE}"
            raise error_at(
                line,
                f"{name!r} is neither a column of the data nor a "
                f"factor.{suggestion(name, columns + factors)} Columns: "
                f"{listing(map(repr, columns))}.{misread}",
            )


def _complete(model: Specification, term: Term, marker: bool, std_lv: bool, notes: list[str]) -> Term:
    """Fix a term that sets a scale, and write a covariance in the order of the variables."""
    if model.is_derived(term):
        if term.line and term.value is None:
            raise error_at(
                term.line,
                f"with {term.name} free the model is not identified: in the delta parameterisation the other "
                "parameters determine an item's residual variance. Remove it, or use "
                "parameterization='theta'.",
            )
        if term.line:
            notes.append(
                f"The value of {term.name} on line {term.line} is ignored, as in lavaan: only "
                "parameterization='theta' can fix an item's residual variance."
            )
        return term._replace(value=0.0, label="")
    variance = term.op == "~~" and term.lhs == term.rhs
    fixed_variance = std_lv if term.lhs in model.factors else not term.line
    sets_scale = fixed_variance if variance else marker and not std_lv
    if sets_scale and term.value is None and not term.freed:
        return term._replace(value=1.0 if term.start is None else term.start)
    if term.op == "~~":
        lhs, rhs = sorted((term.lhs, term.rhs), key=(model.factors + model.items).index)
        return term._replace(lhs=lhs, rhs=rhs)
    return term


def _share_fixed_values(terms: list[Term]) -> list[Term]:
    """A label that is on a fixed term fixes every term that has it."""
    fixed: dict[str, Term] = {}
    for term in terms:
        if term.label and term.value is not None and fixed.setdefault(term.label, term).value != term.value:
            raise error_at(
                term.line,
                f"the label {term.label!r} makes {term.name} equal to {fixed[term.label].name}, but they are "
                "fixed to different values.",
            )
    return [term._replace(value=fixed[term.label].value) if term.label in fixed else term for term in terms]
