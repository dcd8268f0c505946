"""One column of a table, read as numbers or as labels."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from pyro_sshmc.messages import quoted
from pyro_sshmc.tables import cells, dates
from pyro_sshmc.tables.frames import to_pandas
from pyro_sshmc.tables.labels import means_no_answer


def tidy(column: pd.Series, name: Hashable) -> pd.Series:
    """The column in a common dtype, with blank text as missing, and with Python's numbers made numeric."""
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    elif isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind not in "iub":
        column = to_pandas(column.array.__arrow_array__()).set_axis(column.index)
    if types.is_numeric_dtype(column) or column.dtype.kind in "mM":
        return column
    try:
        blank = [value for value in column.unique() if cells.is_blank(value)]
    except TypeError as error:
        raise ValueError(f"Column {name!r} holds lists or the like. Give one answer a cell.") from error
    column = column.mask(column.isin(blank)) if blank else column
    if column.dtype != object:
        return column
    kind = types.infer_dtype(column.dropna())
    if kind in ("floating", "mixed-integer-float", "decimal", "empty"):
        return column.map(float, na_action="ignore").astype("Float64")
    return column.convert_dtypes() if kind in ("integer", "boolean") else column


def is_numeric(column: pd.Series) -> bool:
    """Whether the column holds real numbers or Booleans."""
    return types.is_numeric_dtype(column) and not types.is_complex_dtype(column)


def spelled_numbers(column: pd.Series) -> pd.Series | None:
    """The numbers in a tidy column of text that holds nothing but plain numbers and marks of missing ones."""
    codes, distinct = pd.factorize(column)
    values = []
    for cell in distinct:
        if (value := cells.number(cell)) is None and not cells.is_mark(cell):
            return None
        values.append(value)
    return pd.Series(np.array([*values, None], dtype=float)[codes], column.index)


def is_text_only_for_marks(column: pd.Series) -> bool:
    """Whether a column of numbers arrived as text because its reader did not know a mark such as "NA"."""
    if column.dtype.kind not in "OU" or isinstance(column.dtype, pd.CategoricalDtype):
        return False
    values = column.dropna().unique()
    if not all(
        cells.is_mark(cell) or (cells.number(cell) is not None and cells.looks_numeric(cell))
        for cell in values
    ):
        return False
    return any(map(cells.is_mark, values)) and not all(map(cells.is_mark, values))


def as_numbers(column: pd.Series, name: Hashable, alternative: str = "") -> np.ndarray:
    """A column that must be numeric, in double precision with NaN where it is missing."""
    column = tidy(column, name)
    if not is_numeric(column):
        is_text = column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype)
        if not is_text or (spelled := spelled_numbers(column)) is None:
            raise _not_numbers(
                column, name, f"must hold numbers, but has the type {column.dtype}", alternative
            )
        column = spelled
    return column.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)


def _not_numbers(column: pd.Series, name: Hashable, problem: str, alternative: str) -> ValueError:
    values = column.dropna().unique()
    unreadable = (value for value in values if cells.number(value) is None and not cells.is_mark(value))
    examples = [value for _, value in zip(range(3), unreadable, strict=False)] or values[:3]
    return ValueError(
        f"Column {name!r} {problem}, with values such as {quoted(examples)}. "
        f"Convert it with pandas.to_numeric or pandas.to_datetime, or read the file again with decimal, "
        f"thousands or na_values set in pandas.read_csv. {alternative}".rstrip()
    )


def check_labels(column: pd.Series, name: Hashable, advice: str) -> list[str]:
    """Stop a column of text from becoming a factor if half of its cells or values spell numbers or dates.

    A categorical column was declared a factor, and months or quarters often are one, so these get a note.
    ``advice`` says how to declare labels.
    """
    counts = column.value_counts().head(1000)
    counts = counts[(counts > 0).to_numpy() & ~np.array(list(map(cells.is_mark, counts.index)), dtype=bool)]
    values = counts.index.tolist()

    def prevails(mask: Any) -> bool:
        return bool(values) and max(np.mean(mask), np.average(mask, weights=counts)) >= 0.5

    numeric = np.array([cells.looks_numeric(value) or dates.is_date(value) for value in values], dtype=bool)
    periods = list(map(dates.is_period, values))
    # One suffix throughout is a unit, as in "5 mg"; several make labels, as in "1st" and "2nd".
    units = list(map(cells.unit, values))
    if len(set(units) - {None}) == 1:
        numeric |= np.array([unit is not None for unit in units])
    if prevails(numeric):
        if not isinstance(column.dtype, pd.CategoricalDtype):
            raise _not_numbers(column, name, "holds numbers or dates that arrived as text", advice)
        if any(isinstance(value, str) and not value.isdigit() for value in counts.index[numeric]):
            return [
                f"Column {name!r} is categorical, and so a factor, but its levels look like numbers or dates "
                f"that arrived as text: {quoted(values, 3)}. {advice} Otherwise, convert it with "
                "pandas.to_numeric or pandas.to_datetime."
            ]
    elif prevails(periods) and not isinstance(column.dtype, pd.CategoricalDtype):
        return [
            f"Column {name!r} holds dates such as {quoted(values, 3)}, and became a factor with a level for "
            f"each. {advice} For a trend, convert it to numbers, such as days since a start."
        ]
    return []


def doubtful_levels(levels: Iterable[object], name: Hashable) -> list[str]:
    """Notes on levels that are probably one level typed in several ways, or missing values."""
    spellings = defaultdict(list)
    for level in levels:
        key = cells.fold(level)
        spellings[key if cells.is_mark(key) else key.rstrip(".,;") or key].append(level)
    notes = []
    if alike := [quoted(group) for group in spellings.values() if len(group) > 1]:
        notes.append(
            f"Levels of {name!r} differ only in case or spaces, or by a final stop, and are treated as different: "
            f"{'; '.join(alike[:5])}. To merge them, use .str.strip(' .,;').str.lower() on the column."
        )
    # Words such as "Unknown" make a fair level of a factor, which has no order for them to break.
    marks = [group[0] for key, group in spellings.items() if cells.is_mark(key) or not cells.words(key)]
    if marks := list(filter(means_no_answer, marks)):
        notes.append(
            f"Levels of {name!r} look like missing values, but are treated as levels: {quoted(marks)}. "
            f"To drop their rows, set na_values in pandas.read_csv."
        )
    return notes


def refuse_unseen_levels(values: Iterable[object], levels: Iterable[object], name: Hashable) -> None:
    """Stop at values that are none of a factor's levels."""
    known = dict.fromkeys(levels)
    if unseen := [value for value in pd.Series(values).dropna().unique() if value not in known]:
        raise ValueError(
            f"{name!r} has levels not seen in fitting: {quoted(unseen)}. "
            f"The fitted levels are {quoted(known, 20)}. Recode or drop those rows."
        )


def refuse_infinite(values: Any, name: Hashable) -> None:
    """Stop at an infinity among numbers."""
    if np.isinf(values).any():
        raise ValueError(f"Column {name!r} has infinite values. Correct or drop those rows.")
