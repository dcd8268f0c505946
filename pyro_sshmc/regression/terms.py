"""The algebra of a formula's right side, which gives a list of products of variables."""

import ast
from collections.abc import Callable, Collection, Iterable
from functools import reduce

from pyro_sshmc.messages import warn
from pyro_sshmc.regression.syntax import COLON, typed
from pyro_sshmc.regression.variables import Variable

Term = tuple[Variable, ...]


def label(term: Iterable[Variable]) -> str:
    """A term as one would write it."""
    return ":".join(variable.label for variable in term)


class Expansion:
    """The terms of a formula, without the intercept, with main effects first.

    Args:
        tree: The right side.
        formula: Its text, with the left side.
        variable: Reads an expression that is no operation on terms.
        rest: Gives the variables that ``.`` stands for.
    """

    def __init__(
        self,
        tree: ast.expr,
        formula: str,
        variable: Callable[[ast.expr], Variable],
        rest: Callable[[], list[Variable]],
    ) -> None:
        self._formula, self._variable, self._rest = formula, variable, rest
        self.has_intercept, self._has_dot = True, False
        terms = self._expand(tree, adding=True)
        self.terms = sorted(terms, key=lambda term: sum(not variable.is_number for variable in term))

    def _expand(self, node: ast.expr, adding: bool) -> list[Term]:
        match node:
            case ast.Constant(int(value) | float(value)) if value in (0, 1):
                self.has_intercept = bool(value) == adding
                return []
            case ast.Constant(value):
                advice = "around a name" if isinstance(value, str) else "if it is a column's name"
                raise ValueError(
                    f"{value!r} is no term of a formula. Write arithmetic inside I(), as in I(2 * x + 3), and "
                    f"backticks {advice}, as in `{value!s}`."
                )
            case ast.Name("."):
                self._has_dot = True
                return [(variable,) for variable in self._rest()]
            case ast.UnaryOp(ast.UAdd(), operand):
                return self._expand(operand, adding)
            case ast.UnaryOp(ast.USub(), operand):
                return self._without([], operand, adding)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return self._sum(node, adding)
            case ast.BinOp(left, ast.Mult(), right):
                first, second = self._operands(node, left, right, adding)
                return _union(first, second, _products(first, second))
            case ast.BinOp(left, ast.Div(), right):
                outer, inner = self._operands(node, left, right, adding)
                return _union(outer, _products(_together(outer), inner))
            case ast.Compare(left, [ast.In()], [right]):
                inner, outer = self._operands(node, left, right, adding)
                return _products(inner, _together(outer))
            case ast.Call(ast.Name(name), [left, right]) if name == COLON:
                return _products(self._multiplier(node, left, adding), self._multiplier(node, right, adding))
            case ast.BinOp(base, ast.Pow(), exponent):
                return self._power(node, self._expand(base, adding), exponent)
            case ast.BinOp(op=ast.BitOr()):
                raise ValueError(
                    f"{self._text(node)!r} is a group term inside another term. r2_glm takes one only in the "
                    f"formula's sum, as in y ~ x + (1 + x | g). For a logical or, write I({self._text(node)})."
                )
        return [(self._variable(node),)]

    def _text(self, node: ast.expr) -> str:
        return typed(node, self._formula)

    def _sum(self, node: ast.expr, adding: bool) -> list[Term]:
        terms: list[Term] = []
        for operator, operand in _summands(node):
            if isinstance(operator, ast.Sub):
                terms = self._without(_union(terms), operand, adding)
            else:
                terms += self._expand(operand, adding)
        return _union(terms)

    def _without(self, terms: list[Term], node: ast.expr, adding: bool) -> list[Term]:
        removed = set(map(frozenset, self._expand(node, not adding)))
        kept = [term for term in terms if frozenset(term) not in removed]
        if removed and len(kept) == len(terms) and not self._has_dot:
            warn(
                f"'- {self._text(node)}' changes nothing, since the minus of a formula removes a term, and "
                f"that one is not there. For a difference, write I(x - {self._text(node)})."
            )
        return kept

    def _operands(self, node: ast.expr, left: ast.expr, right: ast.expr, adding: bool) -> list[list[Term]]:
        if isinstance(left, ast.Constant) or isinstance(right, ast.Constant):
            raise ValueError(
                f"{self._text(node)!r} combines terms, and a number is none. For arithmetic, write "
                f"I({self._text(node)})."
            )
        return [self._expand(left, adding), self._expand(right, adding)]

    def _multiplier(self, node: ast.expr, side: ast.expr, adding: bool) -> list[Term]:
        if isinstance(side, ast.Constant) and not isinstance(side.value, str) and side.value not in (0, 1):
            return [(self._variable(side),)]
        if _has_number(side):
            raise ValueError(
                f"{self._text(node)!r} has a number in an interaction. Write its terms out, as g + x:g for "
                "(1 + x):g."
            )
        return self._expand(side, adding)

    def _power(self, node: ast.expr, terms: list[Term], exponent: ast.expr) -> list[Term]:
        order = exponent.value if isinstance(exponent, ast.Constant) else None
        advice = f"For a power, write I({self._text(node)})."
        if not isinstance(order, int | float) or order < 1 or order % 1:
            raise ValueError(f"The ^ of a formula gives interactions up to a whole order. {advice}")
        if len(terms) == 1 and order > 1:
            warn(f"{self._text(node)!r} is just {label(terms[0])!r}, since ^ gives interactions. {advice}")
        return reduce(_products, [terms] * max(1, min(int(order), len(terms))))


def _summands(node: ast.expr) -> list[tuple[ast.operator, ast.expr]]:
    # A loop, since a sum of a thousand predictors is too deep for recursion.
    steps: list[tuple[ast.operator, ast.expr]] = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        steps.append((node.op, node.right))
        node = node.left
    return [(ast.Add(), node), *reversed(steps)]


def split_sum(node: ast.expr, calls: Collection[str]) -> tuple[ast.expr, list[ast.BinOp], list[ast.expr]]:
    """A right side's ordinary terms, the group terms that it adds, and the arguments of some added calls."""
    rest: ast.expr = ast.Constant(1)
    groups, arguments = [], []
    for operator, operand in _summands(node):
        match operator, operand:
            case ast.Add(), ast.BinOp(op=ast.BitOr()) as group:
                groups.append(group)
            case ast.Add(), ast.Call(ast.Name(name), [argument], []) if name in calls:
                arguments.append(argument)
            case _:
                rest = ast.BinOp(rest, operator, operand)
    return rest, groups, arguments


def _has_number(node: ast.expr) -> bool:
    return any(isinstance(operand, ast.Constant) for _, operand in _summands(node))


def _union(*lists: Iterable[Term]) -> list[Term]:
    first: dict[frozenset[Variable], Term] = {}
    for terms in lists:
        for term in terms:
            first.setdefault(frozenset(term), term)
    return list(first.values())


def _products(first: list[Term], second: list[Term]) -> list[Term]:
    return _union(tuple(dict.fromkeys(left + right)) for left in first for right in second)


def _together(terms: list[Term]) -> list[Term]:
    return [tuple(dict.fromkeys(variable for term in terms for variable in term))]


def lacks_margin(variable: Variable, terms: list[Term], has_intercept: bool) -> bool:
    """Whether a variable is in an interaction whose other variables are no term by themselves."""
    present = {*map(frozenset, terms), *([frozenset[Variable]()] if has_intercept else [])}
    margins = (
        frozenset(v for v in term if v != variable and not v.is_number) for term in terms if variable in term
    )
    return not present.issuperset(margins)


def refuse_false_margins(terms: list[Term], factors: set[Variable]) -> None:
    """Stop where R would take x:z for the x that x:g needs, and so hold one level's slope at zero."""
    sets = list(map(frozenset, terms))
    for position, term in enumerate(terms):
        for factor in factors.intersection(term):
            margin = sets[position] - {factor}
            extras = [other - margin for other in sets[:position] if margin and margin <= other]
            if extras and not any(extra <= factors for extra in extras):
                missing = label(variable for variable in term if variable != factor)
                raise ValueError(
                    f"Without {missing!r}, R would drop a level of {factor.label!r} from {label(term)!r}, and "
                    f"fit a model that depends on the order of the levels. Add '+ {missing}' to the formula."
                )
