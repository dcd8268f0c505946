"""A whole formula on a table: its outcome, predictors, offsets and group terms."""

import ast
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pyro_sshmc.messages import quoted, warn
from pyro_sshmc.regression import syntax
from pyro_sshmc.regression.groups import GroupTerm, read_grouping
from pyro_sshmc.regression.matrices import TermMatrix, evaluate, is_factor, precision, unwrapped
from pyro_sshmc.regression.terms import Expansion, split_sum
from pyro_sshmc.regression.variables import Variable, Variables, columns_of
from pyro_sshmc.tables import columns
from pyro_sshmc.tables.frames import find_column, is_margin, is_nameless, positions
from pyro_sshmc.tables.layout import refuse_stray_rows


class FormulaDesign:
    """A formula, and what fitting learned of its factors' levels and its transforms' state.

    Args:
        formula: ``outcome ~ terms``.
        table: The data to be fitted.
        reserved: Columns with another role, which ``.`` does not stand for.
        context: Functions and constants that the formula may use.
        general: Whether the formula may have group terms and trials.
        labelled: Whether the outcome may hold labels.

    Attributes:
        additions: The variables that add up to the ``"offset"`` and to the ``"trials"``, if there are any.
        labels: Those of an outcome that holds labels. Its values are positions among them.
    """

    names: list[str]

    def __init__(
        self,
        formula: str,
        table: pd.DataFrame,
        reserved: list[str],
        context: Mapping[str, Any],
        *,
        general: bool = False,
        labelled: bool = False,
    ) -> None:
        self.formula, self._context, self._labelled = formula, dict(context), labelled
        left, right = syntax.parse(formula)
        right, groups, offsets = split_sum(right, calls=() if "offset" in context else ("offset",))
        if groups and not general:
            text = syntax.typed(groups[0], formula)
            raise ValueError(
                f"{text!r} is a group term, which r2_lm does not have. Fit it with r2_glm. For a regression "
                f"in each group, use the argument strata. For a logical or, write I({text})."
            )
        source = Variables(formula, table, context)
        left, trials = _split_trials(left, formula) if general else (left, [])
        self._outcome = source.read(_as_outcome(left, formula))
        self.outcome_name = self._outcome.label
        additions = {"offset": offsets, "trials": trials}
        self.additions = {role: list(map(source.read, nodes)) for role, nodes in additions.items() if nodes}
        self.groups = [
            GroupTerm(TermMatrix(slopes, formula, self._context), factors, correlated, self._context)
            for node in groups
            for slopes, factors, correlated in read_grouping(node, formula, source)
        ]
        self._factors = [variable for group in self.groups for variable in group.factors]
        self._numbers = [variable for variables in self.additions.values() for variable in variables]
        taken = [*reserved, *columns_of([self._outcome, *self._numbers, *self._factors])]
        expansion = Expansion(right, formula, source.read, partial(_other_columns, source, table, taken))
        if not expansion.has_intercept:
            raise ValueError(
                "R² measures variation around the mean, so the model needs its intercept. "
                "Remove '- 1' or '0 +' from the formula."
            )
        self._predictors = TermMatrix(expansion, formula, self._context)
        self._slopes = [variable for group in self.groups for variable in group.slopes.variables]
        if any(variable.label == "Intercept" for variable in [self._outcome, *self._predictors.variables]):
            raise ValueError("A column in the formula cannot be named 'Intercept'. Rename or remove it.")
        numbers = self._numbers if labelled else [self._outcome, *self._numbers]
        self._numeric = {variable.label for variable in numbers if variable.is_column}
        self.labels: pd.CategoricalDtype | None = None

    def select(
        self, table: pd.DataFrame, *, outcome: bool, groups: bool = True, trials: bool = True
    ) -> pd.DataFrame:
        """The columns that some parts of the formula use, with everything that is missing marked as such."""
        variables = [self._outcome] if outcome else []
        variables += [*self._predictors.variables, *self.additions.get("offset", [])]
        variables += self.additions.get("trials", []) if trials else []
        variables += self._slopes if groups else []
        table = table.reset_index(drop=True)
        given = {name: find_column(table, name) for name in columns_of(variables + groups * self._factors)}
        if not all(map(columns.is_numeric, given.values())):
            refuse_stray_rows(table, (positions(table, name)[0] for name in given))
        selected = {name: columns.tidy(column, name) for name, column in given.items()}
        for name in columns_of(variables, "value"):
            if columns.is_numeric(selected[name]):
                continue
            if name in self._numeric or columns.is_text_only_for_marks(given[name]):
                selected[name] = pd.Series(columns.as_numbers(selected[name], name))
        return pd.DataFrame(selected, index=table.index, copy=False)

    def fit(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Predictors, outcome, and the relative precision of each, from selected and complete rows."""
        table = table.reset_index(drop=True)
        variables = [*self._predictors.variables, *self._slopes, *self._numbers]
        self._numeric = {name for name in columns_of(variables) if columns.is_numeric(table[name])}
        for name in columns_of(variables if self._labelled else [self._outcome, *variables], "value"):
            if table[name].dtype.kind == "O":
                advice = f"If they are labels, write C({_spelled(name)}) in the formula."
                warn(*columns.check_labels(table[name], name, advice))
        outcome = self._outcome_values(table)
        predictors = self._predictors.fit(table)
        self.names = self._predictors.names
        return predictors, outcome, np.append(self._predictors.precision, precision([self._outcome], table))

    def transform(self, table: pd.DataFrame) -> np.ndarray:
        """The predictors of new rows, which are selected and complete."""
        return self._predictors.transform(table.reset_index(drop=True))

    def addition(self, role: str, table: pd.DataFrame) -> np.ndarray:
        """The offset or the trials that the formula gives to selected and complete rows."""
        table, total = table.reset_index(drop=True), np.zeros(len(table))
        for variable in self.additions[role] if len(table) else []:
            if variable.is_number:
                total += float(variable.evaluate(lambda name, role: table[name], self._context))
            else:
                total += _as_numbers(evaluate(variable, table, self._context), f"{role} {variable.label!r}")
            columns.refuse_infinite(total, variable.label)
        return total

    def _outcome_values(self, table: pd.DataFrame) -> np.ndarray:
        values = evaluate(self._outcome, table, self._context)
        if not (self._labelled and is_factor(values)):
            return _as_numbers(values, f"outcome {self.outcome_name!r}")
        column = pd.Series(unwrapped(values))
        if column.dtype == object and (spelled := columns.spelled_numbers(column)) is not None:
            return spelled.to_numpy()
        labelled = pd.Categorical(column)
        self.labels = labelled.dtype
        return labelled.codes.astype(np.float64)


def _as_numbers(values: Any, what: str) -> np.ndarray:
    inner = unwrapped(values)
    if is_factor(values) or isinstance(inner, dict) or np.size(inner) != len(inner):
        raise ValueError(f"The {what} must be one numeric column.")
    return np.array(inner, dtype=np.float64).reshape(-1)


def _split_trials(node: ast.expr, formula: str) -> tuple[ast.expr, list[ast.expr]]:
    """The successes, and what adds up to the trials, in lme4's spelling or brms's."""
    match node:
        case ast.Call(ast.Name("cbind"), [successes, ast.BinOp(trials, ast.Sub(), other)], []) if ast.dump(
            other
        ) == ast.dump(successes):
            return successes, [trials]
        case ast.Call(ast.Name("cbind"), [successes, failures], []):
            return successes, [successes, failures]
        case ast.BinOp(successes, ast.BitOr(), ast.Call(ast.Name("trials"), [trials], [])):
            return successes, [trials]
        case ast.BinOp(op=ast.BitOr(), right=ast.Call(ast.Name(), [_, *_])):
            raise ValueError(
                f"Cannot read the outcome {syntax.typed(node, formula)!r}: only trials(n) may follow its bar. "
                "For a logical or, write it inside I()."
            )
    return node, []


def _as_outcome(node: ast.expr, formula: str) -> ast.expr:
    """The left side, which is arithmetic, except that ``a + b`` is two outcomes to some and a sum to others."""
    match node:
        case ast.BinOp(ast.Name(), ast.Add(), ast.Name()):
            text = syntax.typed(node, formula)
            raise ValueError(
                f"The outcome {text!r} must be one numeric column. For the sum, write I({text})."
            )
        case ast.Call(ast.Name(syntax.COLON), [left, right]):
            return ast.copy_location(ast.BinOp(left, ast.Mult(), right), node)
    return node


def _other_columns(source: Variables, table: pd.DataFrame, taken: list[str]) -> list[Variable]:
    excluded = {position for name in taken for position in positions(table, name)}
    rest = [column for position, (_, column) in enumerate(table.items()) if position not in excluded]
    rest = [column for column in rest if not is_margin(column)]
    if nameless := [column.name for column in rest if is_nameless(column)]:
        warn(
            f"'.' includes {quoted(nameless)}, which had no name in the file. If that numbers the rows, read "
            "the file with index_col=0, or drop the column."
        )
    return [source.column(str(column.name)) for column in rest]


def _spelled(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"
