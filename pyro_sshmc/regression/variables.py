"""The variables of a formula: columns and expressions of them, evaluated with R's arithmetic."""

import ast
import builtins
import copy
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, Literal

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from pyro_sshmc.messages import suggestion
from pyro_sshmc.regression import functions
from pyro_sshmc.regression.syntax import BRACES, QUOTED, call, typed
from pyro_sshmc.tables.cells import tidy
from pyro_sshmc.tables.frames import find_column

Role = Literal["value", "label", "code"]
"""How a column is used: by itself or in arithmetic; inside ``C`` or ``factor``; or inside ``as.numeric``."""
_ROLES: dict[str, Role] = {
    **dict.fromkeys(["C", "factor", "as.factor", "ordered", "as.ordered", "relevel"], "label"),
    **dict.fromkeys(["interaction", "as.character", "droplevels"], "label"),
    **dict.fromkeys(["as.numeric", "as.double", "as.integer"], "code"),
}
# In R, C(g, sum) is short for C(g, contr.sum).
_CONTRASTS = ("treatment", "sum", "helmert", "poly")
_ADVICE = {
    "offset": "An offset must be added as a term of its own, as in y ~ x + offset(z).",
    "lag": "lag() would skip rows that are dropped. Make the lagged column with Series.shift instead.",
    "is.na": "is.na() would see no missing values, since their rows are dropped first. Make the column "
    "beforehand, with Series.isna or Series.fillna.",
    "cbind": "cbind() only gives r2_glm's binomial family its successes and failures. Fit one outcome at a "
    "time, and join predictors with +.",
    "paste": "For the combinations of two factors, write interaction(g, h) in place of paste(g, h).",
    "s": "For a smooth term, write a spline such as ns(x, df=4) in place of s(x).",
    "Error": "Error() is not supported. For effects of groups, give r2_glm a term such as (1 | g).",
}


@dataclass(eq=False)
class Variable:
    """One factor of a term. ``states`` holds what its functions learn in fitting, such as a mean."""

    label: str
    tree: ast.Expression
    is_column: bool = False
    is_number: bool = False
    uses: dict[tuple[str, Role], None] = field(default_factory=dict)
    states: list[dict] = field(default_factory=list)

    def evaluate(self, column: Callable[[str, Role], pd.Series], context: Mapping[str, Any]) -> Any:
        """The values, given a source of columns."""
        if self.is_column:
            return column(self.label, "value")
        scope = {**_callables(context), "_column": column, "_states": self.states, "_r": functions}
        try:
            with np.errstate(all="ignore"):
                return eval(compile(self.tree, "<formula>", "eval"), scope)
        except Exception as error:
            reason = str(error).partition("\n")[0].rstrip(".")
            advice = (
                ""
                if type(error) is ValueError
                else " Check its arguments, or add it to the data as a column."
            )
            raise ValueError(f"Cannot evaluate {self.label!r} in the formula: {reason}.{advice}") from error


def columns_of(variables: Iterable[Variable], role: Role | None = None) -> dict[str, None]:
    """The columns that some variables use, in any role or in one."""
    return {name: None for variable in variables for name, used in variable.uses if role in (None, used)}


def _callables(context: Mapping[str, Any]) -> dict[str, Any]:
    return {**TRANSFORMS, **functions.CONSTANTS, **functions.FUNCTIONS, **context}


class Variables:
    """Reads expressions as variables of a table. The same expression gives the same variable."""

    def __init__(self, formula: str, table: pd.DataFrame, context: Mapping[str, Any]) -> None:
        self._formula, self._table, self._context = formula, table, context
        self._columns = {tidy(str(name)) for name in table.columns}
        self._known: dict[str, Variable] = {}

    def column(self, name: str) -> Variable:
        """The variable that is just this column."""
        if (key := f"`{name}") not in self._known:
            self.require(name)
            tree = ast.Expression(ast.Constant(None))
            self._known[key] = Variable(name, tree, is_column=True, uses={(name, "value"): None})
        return self._known[key]

    def read(self, node: ast.expr) -> Variable:
        """The variable of an expression."""
        match node:
            case ast.Call(ast.Name(name), [inner]) if name == BRACES:
                return self.read(inner)
            case ast.Call(ast.Name(name), [ast.Constant(str(column))]) if name == QUOTED:
                return self.column(column)
            case ast.Name(name):
                return self.column(name)
        if (key := ast.dump(node)) not in self._known:
            variable = Variable(typed(node, self._formula), ast.Expression(node))
            variable.is_number = isinstance(node, ast.Constant)
            body = _Translator(variable, self, self._context).visit(copy.deepcopy(node))
            for part in ast.walk(body):
                vars(part).update(lineno=1, end_lineno=1, col_offset=0, end_col_offset=0)
            variable.tree = ast.Expression(body)
            self._known[key] = variable
        return self._known[key]

    def has(self, name: str) -> bool:
        """Whether the table has this column."""
        return tidy(name) in self._columns

    def require(self, name: str) -> None:
        """Stop if the table lacks this column."""
        if not self.has(name):
            find_column(self._table, name)


class _Translator(ast.NodeTransformer):
    """Resolves an expression's names, and makes its operators those of R."""

    def __init__(self, variable: Variable, source: Variables, context: Mapping[str, Any]) -> None:
        self.variable, self.source, self.context = variable, source, context
        self.values = {**vars(builtins), **TRANSFORMS, **functions.CONSTANTS, **context}
        self.callables = {**vars(builtins), **_callables(context)}
        self.role: Role = "value"

    @contextmanager
    def _as(self, role: Role) -> Iterator[None]:
        outer, self.role = self.role, role
        yield
        self.role = outer

    def _column(self, name: str) -> ast.expr:
        self.source.require(name)
        self.variable.uses[name, self.role] = None
        return call("_column", ast.Constant(name), ast.Constant(self.role))

    def visit_Name(self, node: ast.Name) -> ast.expr:
        """A column or a constant. In Sepal.Length.size, the longest name that is known takes the rest."""
        parts = node.id.split(".")
        for count in range(len(parts), 0, -1):
            head, rest = ".".join(parts[:count]), parts[count:]
            if self.source.has(head) and (not rest or hasattr(pd.Series, rest[0])):
                return _attributes(self._column(head), rest)
            if head in self.values and (self.role == "value" or not callable(self.values[head])):
                is_literal = head in ("True", "False", "None")
                return _attributes(ast.Constant(self.values[head]) if is_literal else _name(head), rest)
        return self._column(node.id)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        name = _dotted(node)
        return self.generic_visit(node) if name is None else self.visit_Name(_name(name))

    def visit_Lambda(self, node: ast.Lambda) -> ast.expr:
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = _dotted(node.func)
        match node.args:
            case [ast.Constant(str(column))] if name in (QUOTED, "Q"):
                return self._column(column)
            case [inner] if name == BRACES:
                return self.visit(inner)
        if name in _ADVICE and name not in self.context:
            raise ValueError(_ADVICE[name])
        if name == "C" and len(node.args) > 1 and (short := _dotted(node.args[1])) in _CONTRASTS:
            node.args[1] = node.args[1] if short in self.context else _name(f"contr.{short}")
        function = self._function(node, name)
        role = _ROLES.get(name or "") if name not in self.context else None
        for position, argument in enumerate(node.args):
            is_subject = position == 0 or name == "interaction"
            if (
                role == "code"
                and not isinstance(argument, ast.Name)
                and _dotted(getattr(argument, "func", None)) != QUOTED
            ):
                is_subject = False
            with self._as(role if role and is_subject else self.role):
                node.args[position] = self.visit(argument)
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        if getattr(function, "__is_stateful_transform__", False):
            state = ast.Subscript(_name("_states"), ast.Constant(len(self.variable.states)), ast.Load())
            node.keywords.append(ast.keyword("_state", state))
            self.variable.states.append({})
        return node

    def _function(self, node: ast.Call, name: str | None) -> Any:
        """Resolve what a call calls, and return it unless it is a method of the data."""
        if name in self.callables:
            node.func = _name(name)
            return self.callables[name]
        head, *rest = (name or "").split(".")
        owner = (name or "").rpartition(".")[0]
        prefixes = [".".join(owner.split(".")[:count]) for count in range(1, len(rest) + 1)]
        if name is None or any(map(self.source.has, prefixes)):
            if name is None:
                node.func = self.visit(node.func)
            else:
                node.func = _attributes(self.visit_Name(_name(owner)), rest[-1:])
            return None
        if head in self.values and rest:
            node.func = _attributes(_name(head), rest)
            return reduce(lambda found, part: getattr(found, part, None), rest, self.values[head])
        if rest and hasattr(pd.Series, rest[-1]) and head not in ("as", "is"):
            self.source.require(owner)
        known = [*functions.FUNCTIONS, *TRANSFORMS, *self.context]
        raise ValueError(
            f"Unknown function {name!r} in the formula.{suggestion(name, known)} Pass your own as "
            f"context={{{name!r}: function}}, call NumPy's as np.name(x), or add the values as a column."
        )

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        convert = "truths" if isinstance(node.op, ast.BitAnd | ast.BitOr) else "numbers"
        left, right = (_helper(convert, self.visit(side)) for side in (node.left, node.right))
        return ast.BinOp(left, node.op, right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        if isinstance(node.op, ast.Not | ast.Invert):
            return _helper("negation", self.visit(node.operand))
        return ast.UnaryOp(node.op, _helper("numbers", self.visit(node.operand)))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        kind = type(node.ops[0]).__name__
        if len(node.ops) > 1 or kind not in functions.COMPARISONS:
            return self.generic_visit(node)
        return _helper("compare", ast.Constant(kind), self.visit(node.left), self.visit(node.comparators[0]))

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        name, index = _dotted(node.value), node.slice
        if name and self.source.has(name) and isinstance(index, ast.Constant) and index.value != 0:
            raise ValueError(
                f"{name}[{index.value!r}] is another row in R than in Python. Write {name}.iloc[0] for the first."
            )
        return self.generic_visit(node)


def _name(name: str) -> ast.Name:
    return ast.Name(name, ast.Load())


def _helper(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(_attributes(_name("_r"), [name]), list(arguments), [])


def _attributes(node: ast.expr, names: list[str]) -> ast.expr:
    for name in names:
        node = ast.Attribute(node, name, ast.Load())
    return node


def _dotted(node: ast.expr | None) -> str | None:
    """The name, if that is all there is to a node."""
    if isinstance(node, ast.Attribute):
        owner = _dotted(node.value)
        return owner and f"{owner}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None
