"""A model's terms in each group, completed with the parameters that lavaan's ``cfa`` adds by default."""

import graphlib
import itertools
from typing import NamedTuple

from pyro_sshmc.messages import listing, suggestion
from pyro_sshmc.ordinal.equalities import Invariance, tie
from pyro_sshmc.ordinal.expressions import labels_in
from pyro_sshmc.ordinal.layout import Layout
from pyro_sshmc.ordinal.roles import Roles
from pyro_sshmc.ordinal.sample import Sample
from pyro_sshmc.ordinal.syntax import Term, error_at, parse


class Options(NamedTuple):
    """What decides the defaults."""

    std_lv: bool
    delta: (
        bool  # whether an ordinal response's scale factor is a parameter, and its residual variance follows
    )
    orthogonal: bool
    invariance: Invariance


class Specification(NamedTuple):
    """Every term. A term is fixed if it has a value, and free otherwise.

    All groups have the same terms in the same order, and differ in the modifiers.
    """

    roles: Roles
    groups: list[list[Term]]
    definitions: list[Term]
    delta: bool

    @property
    def terms(self) -> list[Term]:
        """The first group's terms."""
        return self.groups[0]

    def is_derived(self, term: Term) -> bool:
        """Whether a term is an item's residual variance or scale factor that the other parameters determine."""
        return (term.is_variance if self.delta else term.op == "~*~") and term.lhs in self.roles.ordinal

    def labelled(self) -> dict[str, int]:
        """Each label's first term, counted through the groups."""
        terms = reversed(list(enumerate(itertools.chain(*self.groups))))
        return {label: k for k, term in terms for label in (term.label, *term.aliases) if label}

    def ordered_definitions(self) -> list[Term]:
        """The defined parameters, each after those that it uses."""
        named = {term.lhs: term for term in self.definitions}
        graph = {name: [n for n in labels_in(term.expression) if n in named] for name, term in named.items()}
        try:
            return [named[name] for name in graphlib.TopologicalSorter(graph).static_order()]
        except graphlib.CycleError as error:
            circle = error.args[1][1:]
            raise error_at(named[circle[0]].line, f"{listing(circle)}: defined in a circle.") from None

    def advise(self, loose: list[str]) -> str:
        """What to fix, if undetermined parameters have one of the usual causes."""
        for factor, indicators in self.roles.measured.items():
            if len(indicators) == 1 and {f"{factor}~~{factor}", f"{factor}=~{indicators[0]}"} & set(loose):
                return (
                    f"{factor!r} has a single indicator, whose variance cannot be split between factor and "
                    f"error. Fix both the loading and the variance ({factor} =~ 1*{indicators[0]}; {factor} ~~ "
                    f"1*{factor}; in the delta parameterisation that variance is the item's reliability), or "
                    "use the item itself in the factor's place."
                )
        means = {name.rpartition("~1")[0] for name in loose if "~1" in name}
        for factor, indicators in self.roles.measured.items():
            if lower := [name for name in indicators if name in means and name in self.roles.factors]:
                return (
                    f"The mean of {factor!r} cannot be told from the intercepts of {listing(lower)}. To compare "
                    f"groups on {factor!r}, fix those ({' + '.join(lower)} ~ 0*1); otherwise fix it ({factor} ~ 0*1)."
                )
        return ""


def specify(
    model: str, roles: Roles, samples: list[Sample], options: Options, notes: list[str]
) -> Specification:
    """Read each group's terms, add the default ones, and tie those that are equal."""
    ordinal = [name for name in roles.ordinal if name in roles.responses]
    bare = Specification(roles._replace(ordinal=ordinal), [], [], options.delta)
    groups, found = [], list[str]()
    for group, sample in enumerate(samples):
        written = parse(model, group, len(samples))
        terms = [_checked(bare, term, sample.layout, found) for term in written if term.op != ":="]
        keys = {term.key for term in terms}
        terms += [term for term in _defaults(bare.roles, sample, options) if term.key not in keys]
        groups.append([_complete(bare, term, options, group > 0) for term in terms])
    if options.delta and "residuals" in options.invariance.kinds:
        found.append(
            "group_equal='residuals' does not constrain ordinal items in the delta parameterisation, as in "
            "lavaan, because their residual variances are not parameters. Use parameterization='theta'."
        )
    notes += dict.fromkeys(found)
    definitions = [term for term in written if term.op == ":="]
    specification = bare._replace(groups=tie(groups, roles, options.invariance), definitions=definitions)
    _check_definitions(specification)
    return specification


def _checked(model: Specification, term: Term, layout: Layout, notes: list[str]) -> Term:
    """A written term, unless it cannot mean anything for its variable."""
    if term.op in ("|", "~*~") and term.lhs not in model.roles.ordinal:
        raise error_at(term.line, f"{term.lhs!r} is not an ordinal item, so it has no {term.name}.")
    if term.op == "|" and (term.lhs, "|", term.rhs) not in layout.keys:
        known = [rhs for lhs, op, rhs in layout.keys if (lhs, op) == (term.lhs, "|")]
        raise error_at(term.line, f"{term.lhs!r} has no threshold {term.rhs!r}. It has {listing(known)}.")
    if term.op == "~*~" and term.value is not None and term.value <= 0:
        raise error_at(term.line, f"{term.name} is fixed to {term.value:g}. A scale factor is positive.")
    if not model.is_derived(term):
        return term
    own, other = ("delta", "theta") if model.delta else ("theta", "delta")
    what = "residual variance" if model.delta else "scale factor"
    if term.value is None:
        raise error_at(
            term.line,
            f"with {term.name} free the model is not identified: in the {own} parameterisation the other "
            f"parameters determine an item's {what}. Remove it, or use parameterization='{other}'.",
        )
    notes.append(
        f"The value of {term.name} on line {term.line} is ignored, as in lavaan: only "
        f"parameterization='{other}' can fix an item's {what}."
    )
    return term


def _defaults(roles: Roles, sample: Sample, options: Options) -> list[Term]:
    """Every term that a model has without being told, in lavaan's order."""
    variables, dependent = roles.factors + roles.responses, roles.indicators + roles.outcomes
    exogenous = [name for name in variables if name not in dependent]
    final = [n for n in variables if n in roles.outcomes and n not in roles.predictors + roles.indicators]
    covarying = [
        [name for name in exogenous if name in roles.factors],
        final,
        roles.covarying,
    ]
    terms = [Term(str(lhs), op, str(rhs)) for lhs, op, rhs in sample.layout.keys if op == "|"]
    terms += [Term(name, "~~", name) for name in roles.responses + roles.factors]
    for a, b in (pair for names in covarying for pair in itertools.combinations(names, 2)):
        terms.append(Term(a, "~~", b, value=0.0 if options.orthogonal and b in roles.factors else None))
    means, covariance = (part.tolist() for part in sample.covariate_moments())
    for (i, a), (j, b) in itertools.combinations_with_replacement(enumerate(roles.covariates), 2):
        terms.append(Term(a, "~~", b, value=covariance[i][j]))
    terms += [Term(name, "~*~", name) for name in roles.ordinal]
    terms += [Term(name, "~1", "") for name in roles.responses]
    terms += [Term(name, "~1", "", value=mean) for name, mean in zip(roles.covariates, means, strict=True)]
    return terms + [Term(name, "~1", "") for name in roles.factors]


def _complete(model: Specification, term: Term, options: Options, later: bool) -> Term:
    """Fix a term that sets a scale or an origin, and write a covariance in the order of the variables."""
    if model.is_derived(term):
        return term._replace(value=0.0, label="", equal="")
    if term.op == "~~":
        roles = model.roles
        lhs, rhs = sorted(
            (term.lhs, term.rhs), key=(roles.factors + roles.responses + roles.covariates).index
        )
        term = term._replace(lhs=lhs, rhs=rhs)
    if term.value is not None or term.freed:
        return term
    value = _default_value(model.roles, term, options, options.invariance.kinds if later else frozenset())
    return term._replace(value=value if value is None or term.start is None else term.start)


def _default_value(roles: Roles, term: Term, options: Options, shared: frozenset[str]) -> float | None:
    """A group after the first needs no scale or origin of its own where the ``shared`` kinds bring one."""
    name, located = term.lhs, "thresholds" in shared
    if term.op == "=~":
        return 1.0 if term.rhs == roles.measured[name][0] and not options.std_lv else None
    if term.is_variance and name in roles.factors:
        return 1.0 if options.std_lv and (term.line or "loadings" not in shared) else None
    if term.line:
        return None
    if name in roles.ordinal and (term.is_variance or term.op == "~*~"):
        return None if located else 1.0
    if term.is_variance:
        measures = [names for names in roles.measured.values() if name in names]
        return 0.0 if measures == [[name]] else None
    if term.op == "~1":
        return 0.0 if name in roles.ordinal or (name in roles.factors and not located) else None
    return None


def _check_definitions(model: Specification) -> None:
    labels = model.labelled()
    known = [*labels, *(term.lhs for term in model.definitions)]
    for term in model.definitions:
        if term.lhs in labels:
            raise error_at(term.line, f"{term.lhs!r} is already a parameter's label. Choose another name.")
        for name in labels_in(term.expression):
            if name not in known:
                raise error_at(
                    term.line,
                    f"{term.lhs} := {term.rhs} uses {name!r}, which is not a label.{suggestion(name, known)} "
                    f"Label a parameter as in 'y ~ {name}*x'. Labels: {listing(sorted(known))}.",
                )
    model.ordered_definitions()
