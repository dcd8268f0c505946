"""Design matrices from a formula and a table. formulaic codes the factors and multiplies out the terms."""

import ast
import re
import warnings
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues, ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.materializers import PandasMaterializer
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS
from formulaic.utils.null_handling import find_nulls
from pandas.api import types

from pyro_sshmc.messages import quoted, warn
from pyro_sshmc.regression import functions, syntax
from pyro_sshmc.regression.terms import Expansion, lacks_margin, refuse_false_margins
from pyro_sshmc.regression.variables import Role, Variable, Variables
from pyro_sshmc.tables import columns
from pyro_sshmc.tables.frames import find_column, is_margin, is_nameless, positions
from pyro_sshmc.tables.layout import refuse_stray_rows

# formulaic knows each variable by a key that no label or level can be mistaken for.
_KEY = "\0{}\0"
_KEYS = re.compile(r"\0(\d+)\0(\[T\.True\])?")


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
        left, right = syntax.parse(formula)
        source = Variables(formula, table, context)
        self._outcome = source.read(_as_outcome(left, formula))
        self.outcome_name = self._outcome.label
        taken = [*reserved, *_columns([self._outcome])]
        expansion = Expansion(right, formula, source.read, partial(_other_columns, source, table, taken))
        if not expansion.has_intercept:
            raise ValueError(
                "R² measures variation around the mean, so the model needs its intercept. "
                "Remove '- 1' or '0 +' from the formula."
            )
        self._terms = expansion.terms
        found = dict.fromkeys(variable for term in self._terms for variable in term)
        self._variables = [variable for variable in found if not variable.is_number]
        if any(variable.label == "Intercept" for variable in [self._outcome, *self._variables]):
            raise ValueError("A column in the formula cannot be named 'Intercept'. Rename or remove it.")
        self._numeric: set[str] = set()
        self._booleans: set[Variable] = set()

    def select(self, table: pd.DataFrame, *, outcome: bool) -> pd.DataFrame:
        """The columns that the formula uses, with everything that is missing marked as such."""
        variables = [self._outcome, *self._variables] if outcome else self._variables
        table = table.reset_index(drop=True)
        given = {name: find_column(table, name) for name in _columns(variables)}
        if not all(map(columns.is_numeric, given.values())):
            refuse_stray_rows(table, (positions(table, name)[0] for name in given))
        selected = {name: columns.tidy(column, name) for name, column in given.items()}
        for name in _columns(variables, "value"):
            if columns.is_numeric(selected[name]):
                continue
            is_outcome = self._outcome.is_column and name == self.outcome_name
            if name in self._numeric or is_outcome or columns.is_text_only_for_marks(given[name]):
                selected[name] = pd.Series(columns.as_numbers(selected[name], name))
        return pd.DataFrame(selected, index=table.index, copy=False)

    def fit(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Predictors, outcome, and the relative precision of each, from selected and complete rows."""
        table = table.reset_index(drop=True)
        self._numeric = {name for name in table if columns.is_numeric(table[name])}
        for name in _columns([self._outcome, *self._variables], "value"):
            if table[name].dtype.kind == "O":
                advice = f"If they are labels, write C({_spelled(name)}) in the formula."
                warn(*columns.check_labels(table[name], name, advice))
        outcome = self._outcome_values(table)
        values = {variable: self._values(variable, table) for variable in self._variables}
        factors = {variable for variable in values if _is_factor(values[variable])}
        for variable in (variable for variable in values if variable in factors):
            # Refuse an identifier before its square matrix of indicators is built.
            if pd.Series(_unwrapped(values[variable])).nunique() == len(table):
                name = next(iter(_columns([variable]))) if len(variable.uses) == 1 else variable.label
                raise ValueError(
                    f"Too few rows: {name!r} has {len(table)} levels, one for each row. Remove it."
                )
        booleans = {variable for variable in values if _is_boolean(values[variable])}
        refuse_false_margins(self._terms, factors | booleans)
        # A Boolean is a factor, which is the same as its 0 and 1 unless a term needs both of its levels.
        self._booleans = {variable for variable in booleans if lacks_margin(variable, self._terms)}
        predictors, self._spec = self._matrix(self._unfitted_spec(), values, len(table))
        self.names = [_KEYS.sub(self._label, name) for name in self._spec.column_names[1:]]
        for variable, levels in self._levels().items():
            if len(levels) < 2:
                raise ValueError(
                    f"Predictor {variable.label!r} is constant: its only level is {quoted(levels)}. Remove it."
                )
            warn(*columns.doubtful_levels(levels, variable.label))
        widths = [len(part.columns) for part in self._spec.structure or []][1:]
        precision = [_precision(term, table) for term in [*self._terms, (self._outcome,)]]
        return predictors, outcome, np.repeat(precision, [*widths, 1])

    def transform(self, table: pd.DataFrame) -> np.ndarray:
        """The predictors of new rows, which are selected and complete."""
        table = table.reset_index(drop=True)
        values = {variable: self._values(variable, table) for variable in self._variables}
        for variable, levels in self._levels().items():
            columns.refuse_unseen_levels(_unwrapped(values[variable]), levels, variable.label)
            if not _is_factor(values[variable]) and variable not in self._booleans:
                values[variable] = values[variable].astype(object)
        return self._matrix(self._spec, values, len(table))[0]

    def _outcome_values(self, table: pd.DataFrame) -> np.ndarray:
        values = self._values(self._outcome, table)
        if _is_factor(values) or np.size(_unwrapped(values)) != len(table):
            raise ValueError(f"The outcome {self.outcome_name!r} must be one numeric column.")
        return np.array(_unwrapped(values), dtype=np.float64).reshape(-1)

    def _values(self, variable: Variable, table: pd.DataFrame) -> Any:
        """A variable in a form that formulaic understands."""
        values, label = variable.evaluate(partial(_plain, table), self._context), variable.label
        inner = _unwrapped(values)
        if not isinstance(inner, dict) and np.shape(inner)[:1] != (len(table),):
            raise ValueError(
                f"{label!r} does not give one value for each row. Arithmetic and comparisons, such as %in%, go "
                "inside I(), and the larger or smaller of two values is pmax or pmin."
            )
        if not isinstance(values, FactorValues | dict) and np.ndim(values) == 1:
            column = values if isinstance(values, pd.Series) else pd.Series(values)
            values = _as_column(column.set_axis(table.index), label)
        if find_nulls(values):
            raise ValueError(
                f"{label!r} is not defined in some rows, as when the logarithm of a negative "
                f"number is taken. Correct or drop those rows."
            )
        return values

    def _unfitted_spec(self) -> ModelSpec:
        keys = {variable: _KEY.format(index) for index, variable in enumerate(self._variables)}

        def factor(variable: Variable) -> Factor:
            if variable.is_number:
                return Factor(variable.label, eval_method="literal")
            return Factor(keys[variable], eval_method="lookup")

        terms = [
            Term([Factor("1", eval_method="literal")]),
            *(Term(map(factor, term)) for term in self._terms),
        ]
        return ModelSpec(formula=SimpleFormula(terms, _ordering="none"), na_action="ignore", output="pandas")

    def _matrix(
        self, spec: ModelSpec, values: dict[Variable, Any], size: int
    ) -> tuple[np.ndarray, ModelSpec]:
        for variable in self._booleans:
            values[variable] = values[variable].astype(bool).astype(pd.CategoricalDtype([False, True]))
        context = {_KEY.format(index): values.pop(variable) for index, variable in enumerate(self._variables)}
        materializer = PandasMaterializer(pd.DataFrame(index=pd.RangeIndex(size)), context=context)
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                matrix = materializer.get_model_matrix(spec)
        except DataMismatchWarning as mismatch:
            raise ValueError(f"A factor has values outside its stated levels. {mismatch}") from None
        except (FormulaicError, TypeError, AttributeError, LookupError) as error:
            reason = _KEYS.sub(self._label, str(error).partition("\n")[0])
            raise ValueError(f"Cannot evaluate the formula {self.formula!r}: {reason}") from error
        spec, frame = matrix.model_spec, dict(matrix.__wrapped__.items())
        del materializer, matrix, context
        names = list(frame)[1:]
        result = np.empty((size, len(names)), order="F")
        for index, name in reversed(list(enumerate(names))):
            # Releasing each column as it is copied, the newest first, keeps one matrix in memory.
            result[:, index] = columns.as_numbers(frame.pop(name), _KEYS.sub(self._label, name))
        return result, spec

    def _label(self, key: re.Match[str]) -> str:
        variable = self._variables[int(key[1])]
        return variable.label + ("" if variable in self._booleans else key[2] or "")

    def _levels(self) -> dict[Variable, list]:
        states = {key: state for key, (_, state) in self._spec.encoder_state.items()}
        found = ((v, states.get(_KEY.format(index), {})) for index, v in enumerate(self._variables))
        return {variable: state["categories"] for variable, state in found if "categories" in state}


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


def _columns(variables: Iterable[Variable], role: Role | None = None) -> dict[str, None]:
    """The columns that some variables use, in any role or in one."""
    return {name: None for variable in variables for name, used in variable.uses if role in (None, used)}


def _spelled(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def _plain(table: pd.DataFrame, name: str, role: Role) -> pd.Series:
    """A complete column in one of NumPy's dtypes, or as a categorical."""
    column = table[name]
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column if role == "code" else column.cat.remove_unused_categories()
    if types.is_bool_dtype(column):
        return column.astype(bool)
    if columns.is_numeric(column):
        # Products of integers overflow silently, but labels should read 4 and not 4.0.
        column = column.astype(np.int64 if role == "label" and types.is_integer_dtype(column) else np.float64)
        columns.refuse_infinite(column, name)
    return column.astype(object) if types.is_string_dtype(column) else column


def _as_column(values: pd.Series, label: str) -> Any:
    if isinstance(values.dtype, pd.CategoricalDtype):
        used = values.cat.remove_unused_categories()
        return (
            TRANSFORMS["C"](used, TRANSFORMS["contr"].poly)
            if values.attrs.get(functions.POLYNOMIAL)
            else used
        )
    if values.dtype.kind in "mMc":
        raise ValueError(
            f"Column {label!r} has the type {values.dtype}. Convert it to numbers, such as days "
            f"since a start, or write C({label}) for a factor."
        )
    return values if columns.is_numeric(values) else values.astype(object)


def _unwrapped(values: Any) -> Any:
    return values.__wrapped__ if isinstance(values, FactorValues) else values


def _is_factor(values: Any) -> bool:
    if isinstance(values, FactorValues):
        return values.__formulaic_metadata__.kind is Factor.Kind.CATEGORICAL
    return isinstance(values, pd.Series) and values.dtype.kind == "O"


def _is_boolean(values: Any) -> bool:
    return not isinstance(values, FactorValues) and functions.is_boolean(values) and values.ndim == 1


def _precision(term: Iterable[Variable], table: pd.DataFrame) -> float:
    """The machine epsilon of the data behind a term."""
    is_single = any(str(table[name].dtype).lower() == "float32" for name in _columns(term))
    return float(np.finfo(np.float32 if is_single else np.float64).eps)
