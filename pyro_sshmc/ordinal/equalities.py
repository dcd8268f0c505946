"""Which parameters are one: by a label, by ``equal()``, or by ``group_equal``."""

from collections.abc import Iterable
from typing import NamedTuple

from pyro_sshmc.messages import suggestion
from pyro_sshmc.ordinal.messages import choose
from pyro_sshmc.ordinal.roles import Roles
from pyro_sshmc.ordinal.syntax import Term, error_at

_KINDS = (
    "loadings",
    "thresholds",
    "intercepts",
    "residuals",
    "residual.covariances",
    "means",
    "lv.variances",
    "lv.covariances",
    "regressions",
)


class Invariance(NamedTuple):
    """The kinds of parameter that all groups share, and the names of the exceptions."""

    kinds: frozenset[str]
    exceptions: tuple[str, ...]


def read_invariance(equal: str | Iterable[str] | None, partial: str | Iterable[str] | None) -> Invariance:
    """Check ``group_equal``. As in lavaan, thresholds and intercepts are held equal together."""
    kinds, exceptions = (
        [given] if isinstance(given, str) else list(given or ()) for given in (equal, partial)
    )
    chosen = {choose("group_equal", str(kind).replace("_", "."), _KINDS) for kind in kinds}
    if chosen & {"thresholds", "intercepts"}:
        chosen |= {"thresholds", "intercepts"}
    return Invariance(frozenset(chosen), tuple(map(_squeeze, exceptions)))


def group_suffix(group: int) -> str:
    """What lavaan adds to the name of a parameter, given its group from zero."""
    return f".g{group + 1}" if group else ""


def _squeeze(name: object) -> str:
    return "".join(str(name).replace("`", "").split())


def _spellings(term: Term) -> set[str]:
    turned = f"{term.rhs}~~{term.lhs}" if term.op == "~~" else term.name
    return {_squeeze(term.name), _squeeze(turned)}


def _kind(term: Term, roles: Roles) -> str:
    latent = term.lhs in roles.factors
    if term.lhs in roles.covariates:
        return ""
    if term.is_variance:
        return "lv.variances" if latent else "residuals"
    if term.op == "~~":
        return "lv.covariances" if latent else "residual.covariances"
    kinds = {
        "=~": "loadings",
        "~": "regressions",
        "|": "thresholds",
        "~1": "means" if latent else "intercepts",
    }
    return kinds.get(term.op, "")


def tie(groups: list[list[Term]], roles: Roles, invariance: Invariance) -> list[list[Term]]:
    """Give one label to the terms that are equal, and fix them all if one is fixed."""
    groups = [list(terms) for terms in groups]
    _across_groups(groups, roles, invariance)
    _follow_equal(groups)
    fixed: dict[str, Term] = {}
    for term in (term for terms in groups for term in terms):
        if term.label and term.value is not None and fixed.setdefault(term.label, term).value != term.value:
            raise error_at(
                term.line,
                f"the label {term.label!r} makes {term.name} equal to {fixed[term.label].name}, but they are "
                "fixed to different values.",
            )
    return [[t._replace(value=fixed[t.label].value) if t.label in fixed else t for t in g] for g in groups]


def _across_groups(groups: list[list[Term]], roles: Roles, invariance: Invariance) -> None:
    names = [name for term in groups[0] for name in _spellings(term)]
    for name in invariance.exceptions:
        if name not in names:
            raise ValueError(
                f"group_partial names {name!r}, which is not a parameter of the model.{suggestion(name, names)}"
            )
    for k, copies in enumerate(zip(*groups, strict=True)):
        first = copies[0]
        if _kind(first, roles) not in invariance.kinds or _spellings(first) & set(invariance.exceptions):
            continue
        # A label that is written overrides group_equal, and so do values that are all fixed.
        if any(term.value is None for term in copies):
            for terms, term in zip(groups, copies, strict=True):
                terms[k] = term._replace(label=term.label or first.label or f".p{k + 1}.")


def _follow_equal(groups: list[list[Term]]) -> None:
    places = [(g, k) for g, terms in enumerate(groups) for k in range(len(terms))]
    pointing = [(g, k) for g, k in places if groups[g][k].equal]
    known = {name + group_suffix(g): (g, k) for g, k in places for name in _spellings(groups[g][k])}
    known |= {groups[g][k].label: (g, k) for g, k in places if groups[g][k].label}
    for g, k in pointing:
        term, name = groups[g][k], _squeeze(groups[g][k].equal)
        if name not in known:
            raise error_at(
                term.line,
                f"equal() names {term.equal!r}, which is not a parameter of the model.{suggestion(name, known)}",
            )
        target = groups[known[name][0]][known[name][1]]
        merged = {term.label, target.label} - {""}
        for h, j in places:
            if (h, j) in ((g, k), known[name]) or groups[h][j].label in merged:
                groups[h][j] = groups[h][j]._replace(
                    label=term.label or target.label or name,
                    aliases=(*groups[h][j].aliases, groups[h][j].label),
                )
