"""Design matrices from a formula and a table, by formulaic, with the checks that it leaves out."""

import ast
import builtins
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.materializers import PandasMaterializer
from formulaic.transforms import TRANSFORMS
from pandas.api import types

from pyro_sshmc.messages import quoted, warn
from pyro_sshmc.tables import columns
from pyro_sshmc.tables.frames import find_column

_ADVICE = {
    "offset": "Pass an offset as the argument offset, not in the formula.",
    "lag": "lag() would skip rows that are dropped. Make the lagged column with Series.shift instead.",
    "factor": "Write C(x) in place of R's factor(x).",
}


class _Side:
    """The names that one side of a formula uses."""

    def __init__(self, terms: SimpleFormula, table: pd.DataFrame, context: Mapping[str, Any]) -> None:
        self.bare: set[str] = set()  # a factor of a term on its own
        self.computed: set[str] = set()  # inside any other expression
        self.declared: set[str] = set()  # the whole x of C(x)
        self.labels: set[str] = set()  # inside the x of C(x)
        for factor in (factor for term in terms for factor in term.factors):
            if factor.eval_method.value == "lookup":
                self.bare.add(factor.expr)
            elif factor.eval_method.value == "python":
                self._read(factor.expr, context)
        constants = (set(TRANSFORMS) | set(context) | set(dir(builtins))) - set(table.columns)
        self.names = sorted(self.bare | self.labels | (self.computed - constants))

    def _read(self, expression: str, context: Mapping[str, Any]) -> None:
        tree = ast.parse(re.sub(r"`([^`]*)`", lambda match: f"Q({match[1]!r})", expression), mode="eval")

        def visit(node: ast.AST, found: set[str]) -> None:
            match node:
                case ast.Name(id=name) | ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(str(name))]):
                    found.add(name)
                case ast.Call(func=ast.Name(id=function), args=arguments, keywords=keywords):
                    if function in _ADVICE and function not in context:
                        raise ValueError(_ADVICE[function])
                    if function == "C" and arguments and isinstance(arguments[0], ast.Name):
                        self.declared.add(arguments[0].id)
                    for position, argument in enumerate([*arguments, *keywords]):
                        visit(argument, self.labels if (function, position) == ("C", 0) else found)
                case _:
                    for child in ast.iter_child_nodes(node):
                        visit(child, found)

        visit(tree.body, self.computed)


@contextmanager
def _as_value_error(formula: str) -> Iterator[None]:
    try:
        yield
    except (FormulaicError, SyntaxError, TypeError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"Cannot evaluate the formula {formula!r}: {reason}") from error


class FormulaDesign:
    """A formula, and what fitting learned of its factors' levels and its transforms' state.

    Args:
        formula: ``outcome ~ terms``.
        table: The data to be fitted.
        reserved: Columns with another role, which ``.`` does not stand for.
        context: Functions and constants that the formula may use.
    """

    names: list[str]
    _spec: ModelSpec

    def __init__(
        self, formula: str, table: pd.DataFrame, reserved: list[str], context: Mapping[str, Any]
    ) -> None:
        self.formula, self._context = formula, dict(context)
        available = [name for name in table.columns if isinstance(name, str) and name not in reserved]
        with _as_value_error(formula):
            parsed = Formula(formula, _context={"__formulaic_variables_available__": available})
            self._left, self._right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
            if not isinstance(self._left, SimpleFormula) or not isinstance(self._right, SimpleFormula):
                raise ValueError(
                    f"The formula must read 'outcome ~ predictors', but is {formula!r}. "
                    f"For a regression in each group, use the argument strata."
                )
            self._outcome = _Side(self._left, table, context)
            self._predictors = _Side(self._right, table, context)
        if not any(term == "1" for term in self._right):
            raise ValueError(
                "R² measures variation around the mean, so the model needs its intercept. "
                "Remove '- 1' or '0 +' from the formula."
            )
        if "Intercept" in self._predictors.bare | self._outcome.bare:
            raise ValueError("A column in the formula cannot be named 'Intercept'. Rename or remove it.")
        self.outcome_name = str(self._left)
        self._numeric: set[str] = set()

    def select(self, table: pd.DataFrame, *, outcome: bool) -> pd.DataFrame:
        """The columns that the formula uses, with everything that is missing marked as such."""
        names = dict.fromkeys((self._outcome.names if outcome else []) + self._predictors.names)
        table = table.reset_index(drop=True)
        selected = {name: columns.tidy(find_column(table, name), name) for name in names}
        return pd.DataFrame(selected, index=table.index, copy=False)

    def fit(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Predictors, outcome, and the relative precision of each, from selected and complete rows."""
        for name in self._outcome.bare:
            columns.as_numbers(table[name], name)
        self._numeric = {name for name in table if columns.is_numeric(table[name])}
        for name, column in table.items():
            as_value = name in self._predictors.bare | self._predictors.computed | self._outcome.computed
            if as_value and column.dtype.kind == "O":
                warn(*columns.check_labels(column, name, f"If they are labels, write C({name})."))
        for name in sorted(self._predictors.bare - self._numeric):
            if table[name].dtype.kind in "mMc":
                raise ValueError(
                    f"Column {name!r} has the type {table[name].dtype}. Convert it to numbers, such as days "
                    f"since a start, or write C({name}) for a factor."
                )
        for name in sorted(self._predictors.bare - self._numeric | self._predictors.declared):
            # Refuse an identifier before its square matrix of indicators is built.
            if table[name].nunique() == len(table):
                raise ValueError(
                    f"Too few rows: {name!r} has {len(table)} levels, one for each row. Remove it."
                )
        plain = self._plain(table)
        outcome, outcome_spec = self._evaluate(ModelSpec.from_spec(self._left), plain)
        if outcome.shape[1] != 1:
            raise ValueError(f"The outcome {self.outcome_name!r} must be one numeric column.")
        predictors, self._spec = self._evaluate(ModelSpec.from_spec(self._right), plain)
        self.names = [name for name in self._spec.column_names if name != "Intercept"]
        for name, levels in _levels(self._spec).items():
            if len(levels) < 2:
                raise ValueError(
                    f"Predictor {name!r} is constant: its only level is {quoted(levels)}. Remove it."
                )
            warn(*columns.doubtful_levels(levels, name))
        precision = np.concatenate([_precision(self._spec, table)[1:], _precision(outcome_spec, table)])
        return predictors, outcome[:, 0], precision

    def transform(self, table: pd.DataFrame) -> np.ndarray:
        """The predictors of new rows, which are selected and complete."""
        for name in sorted(self._numeric & (self._predictors.bare | self._predictors.computed)):
            columns.as_numbers(table[name], name)
        for name, levels in _levels(self._spec).items():
            if name in table:
                columns.refuse_unseen_levels(table[name], levels, name)
        return self._evaluate(self._spec, self._plain(table))[0]

    def _plain(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table in the dtypes that formulaic understands."""
        plain = {}
        for name, column in table.items():
            if isinstance(column.dtype, pd.CategoricalDtype):
                column = column.cat.remove_unused_categories()
            elif types.is_bool_dtype(column):
                column = column.astype(bool)
            elif columns.is_numeric(column):
                # Products of integers overflow silently, but labels should read 4 and not 4.0.
                is_label = name in self._predictors.labels and types.is_integer_dtype(column)
                column = column.astype(np.int64 if is_label else np.float64)
                if np.isinf(column).any():
                    raise ValueError(f"Column {name!r} has infinite values. Correct or drop those rows.")
            elif types.is_string_dtype(column):
                column = column.astype(object)
            plain[name] = column
        return pd.DataFrame(plain, index=table.index, copy=False)

    def _evaluate(self, spec: ModelSpec, table: pd.DataFrame) -> tuple[np.ndarray, ModelSpec]:
        materializer = PandasMaterializer(table, context=self._context)
        try:
            with _as_value_error(self.formula), warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                matrix = materializer.get_model_matrix(spec.update(na_action="raise", output="pandas"))
        except DataMismatchWarning as mismatch:
            for name, levels in _levels(spec).items():
                columns.refuse_unseen_levels(materializer.factor_cache[name].values.__wrapped__, levels, name)
            raise ValueError(f"A factor has values outside its stated levels. {mismatch}") from None
        except ValueError as error:
            if undefined := re.search(r"`(.*?)` contains null values", str(error).split(": ", 1)[-1]):
                raise ValueError(
                    f"{undefined[1]!r} is not defined in some rows, as when the logarithm of a negative "
                    f"number is taken. Correct or drop those rows."
                ) from None
            raise
        spec, frame = matrix.model_spec, dict(matrix.__wrapped__.items())
        del materializer, matrix
        names = [name for name in frame if name != "Intercept"]
        values = np.empty((len(table), len(names)), order="F")
        for index, name in reversed(list(enumerate(names))):
            # Releasing each column as it is copied, the newest first, keeps one matrix in memory.
            values[:, index] = columns.as_numbers(frame.pop(name), name)
        return values, spec


def _levels(spec: ModelSpec) -> dict[str, list]:
    return {
        name: state["categories"] for name, (_, state) in spec.encoder_state.items() if "categories" in state
    }


def _precision(spec: ModelSpec, table: pd.DataFrame) -> np.ndarray:
    """The machine epsilon of the data behind each column of a model matrix."""
    precision = np.full(len(spec.column_names), np.finfo(np.float64).eps)
    for name, dtype in table.dtypes.items():
        if str(dtype).lower() == "float32":
            precision[spec.variable_indices.get(name, [])] = np.finfo(np.float32).eps
    return precision
