"""The part of lavaan's model syntax that describes one group of ordinal items."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from pyro_sshmc.tables.cells import tidy

_TOKEN = re.compile(
    r"""(?P<skip>[^\S\n]+|(?:\#|!)[^\n]*)
      | (?P<end>[\n;])
      | (?P<unsupported>~\*~|<~|:=|==|[<>|:%])
      | (?P<operator>=[ \t]*~|~~|~)
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?![\w.]))
      | (?P<name>(?:[\w.]|[^\x00-\x7f\s\u2000-\u2bff])+|`[^`\n]+`)
      | (?P<text>"[^"\n]*"|'[^'\n]*')
      | (?P<symbol>.)""",
    re.VERBOSE,
)
_UNSUPPORTED = {
    "~*~": "scale factors",
    "<~": "composites",
    ":=": "defined parameters",
    "==": "constraints; give two parameters one label to make them equal",
    "<": "inequality constraints",
    ">": "inequality constraints",
    "|": "thresholds, which are always free",
    ":": "groups, levels and interactions",
    "%": "blocks",
}


class ModelSyntaxError(ValueError):
    """The model cannot be read. The message names the line."""


class Term(NamedTuple):
    """One relation between two variables, with its modifiers."""

    lhs: str
    op: str
    rhs: str
    line: int = 0  # zero for a term that the defaults add
    value: float | None = None
    freed: bool = False
    label: str = ""
    start: float | None = None

    @property
    def name(self) -> str:
        """The term as lavaan names its parameter."""
        return f"{self.lhs}{self.op}{self.rhs}"

    @property
    def key(self) -> tuple[str, ...]:
        """What the term sets: a path to the first variable from the second, or a covariance."""
        if self.op == "~~":
            return ("covariance", *sorted((self.lhs, self.rhs)))
        return ("path", self.rhs, self.lhs) if self.op == "=~" else ("path", self.lhs, self.rhs)


class _Token(NamedTuple):
    kind: str
    text: str
    line: int


def error_at(line: int, problem: str) -> ModelSyntaxError:
    """An error about one line of the model."""
    return ModelSyntaxError(f"Model line {line}: {problem}")


def parse(model: str) -> list[Term]:
    """Read a model as its terms, in the order written."""
    if not isinstance(model, str):
        raise ModelSyntaxError(
            f"The model is a {type(model).__name__}. Give it first, as text such as 'f =~ x1 + x2 + x3'."
        )
    terms: dict[tuple[str, ...], Term] = {}
    for statement in _statements(model):
        for term in _terms(statement):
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
                line, f"the operator {text} is not supported ({_UNSUPPORTED[text]}). Use =~, ~~ and ~."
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
        if not statements or (ended and not _joins(statements[-1][-1]) and not _joins(token)):
            statements.append([])
        statements[-1].append(token)
        ended = False
    return statements


def _joins(token: _Token) -> bool:
    return token.kind == "operator" or token.text in ("+", "*")


def _terms(statement: list[_Token]) -> list[Term]:
    operators = [k for k, token in enumerate(statement) if token.kind == "operator"]
    if len(operators) != 1:
        line = statement[operators[0] if operators else 0].line
        advice = (
            "Is there a stray + at its end, or a missing ;?"
            if operators
            else "Does the line before lack a +?"
        )
        raise error_at(line, f"{_show(statement)!r} must have exactly one of =~, ~~ and ~. {advice}")
    operator = statement[operators[0]]
    sides = [_variable(part) for part in _split(statement[: operators[0]], "+", operator)]
    terms: dict[tuple[str, str], Term] = {}
    for lhs in sides:
        for part in _split(statement[operators[0] + 1 :], "+", operator):
            *modifiers, target = _split(part, "*", operator)
            if operator.text == "~" and _show(target) in ("0", "1"):
                raise error_at(
                    target[0].line, "intercepts (~ 1) are not supported: thresholds take their place."
                )
            term = Term(lhs, operator.text, _variable(target), target[0].line)
            if term.rhs == lhs and term.op != "~~":
                raise error_at(term.line, f"{lhs!r} is on both sides of {term.op}.")
            # lavaan's way to give a term two modifiers is to write it twice: NA*x1 + a*x1.
            if (lhs, term.rhs) in terms and not modifiers:
                raise _repeated(terms[lhs, term.rhs], term)
            term = terms.get((lhs, term.rhs), term)
            for modifier in modifiers:
                term = _modify(term, modifier)
            terms[lhs, term.rhs] = term
    return list(terms.values())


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


def _modify(term: Term, tokens: list[_Token]) -> Term:
    texts = [token.text for token in tokens]
    call = texts[0] if len(texts) > 3 and texts[1] == "(" and texts[-1] == ")" else None
    inner = tokens[2:-1] if call else tokens[1:-1] if texts[0] == "(" and texts[-1] == ")" else tokens
    kinds, number = [token.kind for token in inner], _number(inner)
    if texts == ["NA"] and term.value is None:
        return term._replace(freed=True)
    if call is None and number is not None and term.value is None and not term.freed:
        return term._replace(value=number)
    if call == "start" and number is not None and term.start is None:
        return term._replace(start=number)
    if call in (None, "label") and kinds in (["name"], ["text"]) and texts != ["NA"] and not term.label:
        return term._replace(label=inner[0].text.strip("`'\""))
    raise error_at(
        tokens[0].line,
        f"the modifier {_show(tokens)!r} of {term.rhs!r} is not supported, or contradicts another. A term "
        "may have a number or NA, one label, and start(number).",
    )


def _number(tokens: list[_Token]) -> float | None:
    if not tokens or tokens[-1].kind != "number" or [token.text for token in tokens[:-1]] not in ([], ["-"]):
        return None
    value = float("".join(token.text for token in tokens))
    return value if math.isfinite(value) else None


def _show(tokens: list[_Token]) -> str:
    return " ".join(token.text for token in tokens)
