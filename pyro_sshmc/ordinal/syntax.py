"""The part of lavaan's model syntax that describes factor and structural models in one or more groups."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import torch

from pyro_sshmc.ordinal.expressions import Expression, evaluate, labels_in, read_expression
from pyro_sshmc.tables.cells import tidy

_TOKEN = re.compile(
    r"""(?P<skip>[^\S\n]+|(?:\#|!)[^\n]*)
      | (?P<end>[\n;])
      | (?P<operator>=[ \t]*~|~\*~|~~|~|:=|\|)
      | (?P<unsupported><~|==|[<>:%])
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?![\w.]))
      | (?P<name>(?:[\w.]|[^\x00-\x7f\s\u2000-\u2bff])+|`[^`\n]+`)
      | (?P<text>"[^"\n]*"|'[^'\n]*')
      | (?P<symbol>.)""",
    re.VERBOSE,
)
_UNSUPPORTED = {
    "<~": "composites",
    "==": "constraints; give two parameters one label to make them equal",
    "<": "inequality constraints",
    ">": "inequality constraints",
    ":": "for groups, give group= and modifiers such as c(a, b)*x; for an interaction, add the product as a column",
    "%": "blocks",
}
_OPERATORS = "=~, ~~, ~, |, ~*~ and :="


class ModelSyntaxError(ValueError):
    """The model cannot be read. The message names the line."""


class Term(NamedTuple):
    """One parameter of one group, with its modifiers. An intercept has the operator ``~1`` and no ``rhs``."""

    lhs: str
    op: str
    rhs: str
    line: int = 0  # zero for a term that the defaults add
    value: float | None = None
    freed: bool = False
    label: str = ""
    start: float | None = None
    equal: str = ""  # the name of the parameter that equal() ties this one to
    aliases: tuple[str, ...] = ()  # labels that it had before it was tied
    expression: Expression = ()  # of a defined parameter

    @property
    def name(self) -> str:
        """The term as lavaan names its parameter."""
        return f"{self.lhs}{self.op}{self.rhs}"

    @property
    def key(self) -> tuple[str, ...]:
        """What the term sets: such as a path to the first variable from the second."""
        if self.op not in ("=~", "~", "~~"):
            return (self.op, self.lhs, self.rhs if self.op == "|" else "")
        if self.op == "~~":
            return ("covariance", *sorted((self.lhs, self.rhs)))
        return ("path", self.rhs, self.lhs) if self.op == "=~" else ("path", self.lhs, self.rhs)

    @property
    def variables(self) -> tuple[str, ...]:
        """The variables that the term names."""
        return () if self.op == ":=" else (self.lhs,) if self.op in ("|", "~1") else (self.lhs, self.rhs)

    @property
    def is_variance(self) -> bool:
        """Whether the term is a (residual) variance."""
        return self.op == "~~" and self.lhs == self.rhs


class _Token(NamedTuple):
    kind: str
    text: str
    line: int


def error_at(line: int, problem: str) -> ModelSyntaxError:
    """An error about one line of the model."""
    return ModelSyntaxError(f"Model line {line}: {problem}")


def parse(model: str, group: int = 0, groups: int | None = None) -> list[Term]:
    """Read one group's terms, in the order written. Vectors must have the length ``groups``, if it is given."""
    if not isinstance(model, str):
        raise ModelSyntaxError(
            f"The model is a {type(model).__name__}. Give it first, as text such as 'f =~ x1 + x2 + x3'."
        )
    terms: dict[tuple[str, ...], Term] = {}
    for statement in _statements(model):
        for term in _terms(statement, group, groups):
            if term.key in terms:
                raise _repeated(terms[term.key], term)
            terms[term.key] = term
    if not terms:
        raise ModelSyntaxError("The model is empty. Write at least one line, such as 'f =~ x1 + x2 + x3'.")
    return list(terms.values())


def _repeated(earlier: Term, term: Term) -> ModelSyntaxError:
    return error_at(
        term.line, f"{term.name} repeats {earlier.name} on line {earlier.line}. Remove one of them."
    )


def _tokens(model: str) -> Iterator[_Token]:
    line = 1
    for match in _TOKEN.finditer("\n".join(tidy(row) for row in model.replace("˜", "~").splitlines())):
        kind, text = str(match.lastgroup), match.group()
        if kind == "unsupported":
            raise error_at(
                line, f"the operator {text} is not supported ({_UNSUPPORTED[text]}). Use {_OPERATORS}."
            )
        if kind != "skip":
            yield _Token(kind, "".join(text.split()) if kind == "operator" else text, line)
        line += text == "\n"


def _statements(model: str) -> list[list[_Token]]:
    """Split at line ends and semicolons, except next to a sign that needs both its sides."""
    statements: list[list[_Token]] = []
    ended = True
    for token in _tokens(model):
        if token.kind == "end":
            ended = True
            continue
        if not statements or (ended and not _joins(statements[-1][-1], "(") and not _joins(token, ")")):
            statements.append([])
        statements[-1].append(token)
        ended = False
    return statements


def _joins(token: _Token, bracket: str) -> bool:
    return token.kind == "operator" or token.text in ("+", "*", "-", "/", "^", ",", bracket)


def _terms(statement: list[_Token], group: int, groups: int | None) -> list[Term]:
    operators = [k for k, token in enumerate(statement) if token.kind == "operator"]
    if len(operators) != 1:
        line = statement[operators[0] if operators else 0].line
        advice = (
            "Is there a stray + at its end, or a missing ;?"
            if operators
            else "Does the line before lack a +?"
        )
        raise error_at(line, f"{_show(statement)!r} must have exactly one of {_OPERATORS}. {advice}")
    operator = statement[operators[0]]
    sides = [_variable(part) for part in _split(statement[: operators[0]], "+", operator)]
    if operator.text == ":=":
        return [
            _definition(_variable(statement[: operators[0]]), statement[operators[0] + 1 :], operator.line)
        ]
    terms: dict[tuple[str, str], Term] = {}
    for lhs in sides:
        for part in _split(statement[operators[0] + 1 :], "+", operator):
            *modifiers, target = _split(part, "*", operator)
            term = _bare_term(lhs, operator.text, target)
            # lavaan's way to give a term two modifiers is to write it twice: NA*x1 + a*x1.
            if (lhs, term.rhs) in terms and not modifiers:
                raise _repeated(terms[lhs, term.rhs], term)
            term = terms.get((lhs, term.rhs), term)
            for modifier in modifiers:
                term = _modify(term, modifier, group, groups)
            terms[lhs, term.rhs] = term
    return list(terms.values())


def _bare_term(lhs: str, op: str, target: list[_Token]) -> Term:
    line = target[0].line
    if op == "~" and _show(target) in ("0", "1"):
        return Term(lhs, "~1", "", line, value=0.0 if _show(target) == "0" else None)
    term = Term(lhs, op, _variable(target), line)
    if term.rhs == lhs and op in ("=~", "~"):
        raise error_at(line, f"{lhs!r} is on both sides of {op}.")
    if term.rhs != lhs and op == "~*~":
        raise error_at(line, f"a scale factor has one name on both sides, as in {lhs} ~*~ {lhs}.")
    return term


def _definition(name: str, tokens: list[_Token], line: int) -> Term:
    text = "".join(token.text for token in tokens)
    try:
        expression = read_expression([(token.kind, token.text) for token in tokens])
    except ValueError as error:
        raise error_at(
            line, f"{name} := {text} is not arithmetic on labels and numbers with + - * / ^: {error}."
        ) from None
    return Term(name, ":=", text, line, label=name, expression=expression)


def _split(tokens: list[_Token], sign: str, operator: _Token) -> list[list[_Token]]:
    parts: list[list[_Token]] = [[]]
    for token in tokens:
        if token.text == sign:
            parts.append([])
        else:
            parts[-1].append(token)
    if not all(parts):
        where = f"next to {sign} in {_show(tokens)!r}" if tokens else f"on one side of {operator.text}"
        raise error_at((tokens or [operator])[-1].line, f"something is missing {where}.")
    return parts


def _variable(tokens: list[_Token]) -> str:
    if len(tokens) != 1 or tokens[0].kind != "name":
        raise error_at(
            tokens[0].line,
            f"{_show(tokens)!r} is not a variable's name. Join names with +, and put a name with spaces or "
            "signs in `backticks`.",
        )
    return tokens[0].text.strip("`")


def _unwrap(tokens: list[_Token]) -> tuple[str, list[_Token]]:
    """The function that is called, if any, and what is inside its brackets."""
    if len(tokens) > 2 and tokens[-1].text == ")":
        if tokens[0].text == "(":
            return "", tokens[1:-1]
        if tokens[1].text == "(":
            return tokens[0].text, tokens[2:-1]
    return "", tokens


def _modify(term: Term, tokens: list[_Token], group: int, groups: int | None) -> Term:
    call, inner = _unwrap(tokens) if _number(tokens) is None else ("", tokens)
    vector = call == "c"
    if vector:
        call = ""
    elif _unwrap(inner)[0] == "c":
        vector, inner = True, _unwrap(inner)[1]
    if vector and inner:
        entries = _split(inner, ",", tokens[0])
        if groups is not None and len(entries) != groups:
            found = f"there are {groups} groups" if groups > 1 else "there is one group (see group=)"
            raise error_at(
                tokens[0].line,
                f"the modifier {''.join(token.text for token in tokens)} of {term.name} has the length "
                f"{len(entries)}, but {found}. Give one entry for each group.",
            )
        inner = entries[group]
        # Among labels, NA only leaves a group without one.
        if _show(inner) == "NA" and any(_number(e) is None and _show(e) != "NA" for e in entries):
            return term
    number, absent = _number(inner), _show(inner) == "NA"
    word = len(inner) == 1 and inner[0].kind in ("name", "text") and not absent
    if not call and absent and term.value is None:
        return term._replace(freed=True)
    if not call and number is not None and term.value is None and not term.freed:
        return term._replace(value=number)
    if call == "start" and (number is not None or absent) and term.start is None:
        return term._replace(start=number)
    if call in ("", "label") and word and not term.label:
        return term._replace(label=inner[0].text.strip("`'\""))
    if call == "equal" and word and not term.equal:
        return term._replace(equal=inner[0].text.strip("`'\""))
    raise error_at(
        tokens[0].line,
        f"the modifier {_show(tokens)!r} of {term.name} is not supported, or contradicts another. A term "
        'may have a number or NA, one label, start(number) and equal("name"), each also as c(...) for groups.',
    )


def _number(tokens: list[_Token]) -> float | None:
    """The value of arithmetic on numbers alone, such as -1, (1/3) or sqrt(2)."""
    try:
        expression = read_expression([(token.kind, token.text) for token in tokens])
    except ValueError:
        return None
    if labels_in(expression):
        return None
    value = evaluate(expression, {}, torch.zeros((), dtype=torch.float64, device="cpu")).item()
    return value if math.isfinite(value) else None


def _show(tokens: list[_Token]) -> str:
    return " ".join(token.text for token in tokens)
