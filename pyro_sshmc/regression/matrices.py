"""The matrix of a list of terms. formulaic codes the factors and multiplies out the terms."""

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
from pyro_sshmc.regression import functions
from pyro_sshmc.regression.terms import Expansion, lacks_margin, refuse_false_margins
from pyro_sshmc.regression.variables import Role, Variable, columns_of
from pyro_sshmc.tables import columns

# formulaic knows each variable by a key that no label or level can be mistaken for.
_KEY = "\0{}\0"
_KEYS = re.compile(r"\0(\d+)\0(\[T\.True\])?")


class TermMatrix:
    """Terms, and what fitting learned of their factors' levels. The matrix has no column for an intercept.

    Tables must hold complete rows, under a default index.
    """

    names: list[str]
    precision: np.ndarray
    """The machine epsilon of the data behind each column."""
    _spec: ModelSpec

    def __init__(self, expansion: Expansion, formula: str, context: Mapping[str, Any]) -> None:
        self._terms, self.has_intercept = expansion.terms, expansion.has_intercept
        self._formula, self._context = formula, context
        found = dict.fromkeys(variable for term in self._terms for variable in term)
        self.variables = [variable for variable in found if not variable.is_number]
        self._booleans: set[Variable] = set()

    def fit(self, table: pd.DataFrame) -> np.ndarray:
        """The matrix of the rows to be fitted."""
        values = {variable: evaluate(variable, table, self._context) for variable in self.variables}
        factors = {variable for variable in values if is_factor(values[variable])}
        for variable in (variable for variable in values if variable in factors):
            # Refuse an identifier before its square matrix of indicators is built.
            if pd.Series(unwrapped(values[variable])).nunique() == len(table):
                name = next(iter(columns_of([variable]))) if len(variable.uses) == 1 else variable.label
                raise ValueError(
                    f"Too few rows: {name!r} has {len(table)} levels, one for each row. Remove it."
                )
        booleans = {variable for variable in values if _is_boolean(values[variable])}
        refuse_false_margins(self._terms, factors | booleans)
        # A Boolean is a factor, which is the same as its 0 and 1 unless a term needs both of its levels.
        self._booleans = {each for each in booleans if lacks_margin(each, self._terms, self.has_intercept)}
        matrix, self._spec = self._matrix(self._unfitted_spec(), values, len(table))
        self.names = [_KEYS.sub(self._label, name) for name in self._spec.column_names[self.has_intercept :]]
        for variable, levels in self._levels().items():
            if len(levels) < 2:
                raise ValueError(
                    f"Predictor {variable.label!r} is constant: its only level is {quoted(levels)}. Remove it."
                )
            warn(*columns.doubtful_levels(levels, variable.label))
        widths = [len(part.columns) for part in self._spec.structure or []][self.has_intercept :]
        self.precision = np.repeat([precision(term, table) for term in self._terms], widths)
        return matrix

    def transform(self, table: pd.DataFrame) -> np.ndarray:
        """The matrix of new rows."""
        if not len(table):
            return np.empty((0, len(self.names)))
        values = {variable: evaluate(variable, table, self._context) for variable in self.variables}
        for variable, levels in self._levels().items():
            columns.refuse_unseen_levels(unwrapped(values[variable]), levels, variable.label)
            if not is_factor(values[variable]) and variable not in self._booleans:
                values[variable] = values[variable].astype(object)
        return self._matrix(self._spec, values, len(table))[0]

    def _unfitted_spec(self) -> ModelSpec:
        keys = {variable: _KEY.format(index) for index, variable in enumerate(self.variables)}

        def factor(variable: Variable) -> Factor:
            if variable.is_number:
                return Factor(variable.label, eval_method="literal")
            return Factor(keys[variable], eval_method="lookup")

        terms = [Term([Factor("1", eval_method="literal")])] if self.has_intercept else []
        terms += [Term(map(factor, term)) for term in self._terms]
        return ModelSpec(formula=SimpleFormula(terms, _ordering="none"), na_action="ignore", output="pandas")

    def _matrix(
        self, spec: ModelSpec, values: dict[Variable, Any], size: int
    ) -> tuple[np.ndarray, ModelSpec]:
        for variable in self._booleans:
            values[variable] = values[variable].astype(bool).astype(pd.CategoricalDtype([False, True]))
        context = {_KEY.format(index): values.pop(variable) for index, variable in enumerate(self.variables)}
        materializer = PandasMaterializer(pd.DataFrame(index=pd.RangeIndex(size)), context=context)
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                matrix = materializer.get_model_matrix(spec)
        except DataMismatchWarning as mismatch:
            raise ValueError(f"A factor has values outside its stated levels. {mismatch}") from None
        except (FormulaicError, TypeError, AttributeError, LookupError) as error:
            reason = _KEYS.sub(self._label, str(error).partition("\n")[0])
            raise ValueError(f"Cannot evaluate the formula {self._formula!r}: {reason}") from error
        spec, frame = matrix.model_spec, dict(matrix.__wrapped__.items())
        del materializer, matrix, context
        names = list(frame)[self.has_intercept :]
        result = np.empty((size, len(names)), order="F")
        for index, name in reversed(list(enumerate(names))):
            # Releasing each column as it is copied, the newest first, keeps one matrix in memory.
            result[:, index] = columns.as_numbers(frame.pop(name), _KEYS.sub(self._label, name))
        return result, spec

    def _label(self, key: re.Match[str]) -> str:
        variable = self.variables[int(key[1])]
        return variable.label + ("" if variable in self._booleans else key[2] or "")

    def _levels(self) -> dict[Variable, list]:
        states = {key: state for key, (_, state) in self._spec.encoder_state.items()}
        found = ((v, states.get(_KEY.format(index), {})) for index, v in enumerate(self.variables))
        return {variable: state["categories"] for variable, state in found if "categories" in state}


def evaluate(variable: Variable, table: pd.DataFrame, context: Mapping[str, Any]) -> Any:
    """A variable in a form that formulaic understands."""
    values, label = variable.evaluate(partial(plain, table), context), variable.label
    inner = unwrapped(values)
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


def plain(table: pd.DataFrame, name: str, role: Role) -> pd.Series:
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


def unwrapped(values: Any) -> Any:
    return values.__wrapped__ if isinstance(values, FactorValues) else values


def is_factor(values: Any) -> bool:
    if isinstance(values, FactorValues):
        return values.__formulaic_metadata__.kind is Factor.Kind.CATEGORICAL
    return isinstance(values, pd.Series) and values.dtype.kind == "O"


def _is_boolean(values: Any) -> bool:
    return not isinstance(values, FactorValues) and functions.is_boolean(values) and values.ndim == 1


def precision(term: Iterable[Variable], table: pd.DataFrame) -> float:
    """The machine epsilon of the data behind a term."""
    is_single = any(str(table[name].dtype).lower() == "float32" for name in columns_of(term))
    return float(np.finfo(np.float32 if is_single else np.float64).eps)
