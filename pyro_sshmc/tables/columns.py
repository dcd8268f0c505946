"""Columns of a table as pandas hands them over: finding them, and telling numbers from labels."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import pandas as pd
from pandas.api import types

from pyro_sshmc.messages import quoted, suggestion, warn

_DIGITS = r"[.,]?\d[\d.,'’_]*(?:e[-+]?\d+)?"
# A number in any spelling, once spaces are gone and currency signs are "$". A letter in front makes a
# label, as in "Q1", unless decimals follow, as in "EUR 1,50".
_NUMBER = re.compile(
    rf"""[='"(<>≤≥~]*[-+]?(?:[a-z]{{0,2}}\$)?[-+]?(?:{_DIGITS}|inf|∞)[%‰$]?[-+*]?['")]*"""
    r"|[a-z]{3}-?\d+[.,][\d.,]+|\d+/\d+"
)
_QUANTITY = re.compile(rf"[-+]?{_DIGITS}(?P<unit>[^\W\d]{{1,7}}|°[cf]?|[^\W\d]+/[^\W\d]+)\.?")
_DATE_OR_TIME = re.compile(r"\d{1,4}[-/.](?:\d{1,2}|[a-z]{3})[-/.]\d{1,4}(?:t?[\d:.+apmz-]*)|\d+:\d\d[:.\d]*")
_MISSING_MARKS = {"na", "n/a", "n.a.", "#n/a", "nan", "null", "-", "--", "—", ".", "?"}


def _fold(text: object) -> str:
    """Text without its case, its spaces and its invisible characters."""
    letters = unicodedata.normalize("NFKC", str(text)).casefold()
    return "".join(c for c in letters if not c.isspace() and unicodedata.category(c) != "Cf")


def find_column(table: pd.DataFrame, name: str) -> pd.Series:
    """The one column of this name."""
    count = list(table.columns).count(name)
    if count > 1:
        raise ValueError(f"The data have {count} columns named {name!r}. Rename or drop all but one.")
    if count == 1:
        return table[name]
    if any(_fold(name) in _fold(column) and re.search(r"[;,|\t]", str(column)) for column in table.columns):
        hint = " The file seems to have been read with the wrong separator: set sep in pandas.read_csv."
    else:
        hint = suggestion(name, table.columns, _fold)
    raise ValueError(f"Unknown column {name!r}.{hint} The data have: {quoted(table.columns, 20)}.")


def tidy(column: pd.Series) -> pd.Series:
    """The column with blank text as missing, and with numbers held as Python objects made numeric."""
    if types.is_numeric_dtype(column) or types.is_datetime64_any_dtype(column):
        return column
    blank = [value for value in column.unique() if isinstance(value, str) and not _fold(value)]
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


def as_numbers(column: pd.Series, name: str) -> np.ndarray:
    """A column that must be numeric, in double precision with NaN where it is missing."""
    column = tidy(column)
    if not is_numeric(column):
        raise _not_numbers(column, name, f"must hold numbers, but has the type {column.dtype}")
    return column.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)


def _not_numbers(column: pd.Series, name: str, problem: str, alternative: str = "") -> ValueError:
    values = pd.Series(column.dropna().unique()).astype(str)
    unreadable = values[pd.to_numeric(values, errors="coerce").isna()]
    examples = quoted((values if unreadable.empty else unreadable)[:3])
    return ValueError(
        f"Column {name!r} {problem}, with values such as {examples}. "
        f"Convert it with pandas.to_numeric or pandas.to_datetime, or read the file again with decimal, "
        f"thousands or na_values set in pandas.read_csv.{alternative}"
    )


def refuse_numbers_as_text(column: pd.Series, name: str) -> None:
    """Stop a column of text from becoming a factor if half of its cells or values spell numbers.

    A categorical column was declared a factor, so it gets only a warning.
    """
    counts = column.value_counts().head(1000)
    spellings = [
        "".join("$" if unicodedata.category(c) == "Sc" else c for c in re.sub("[−–]", "-", _fold(value)))
        for value in counts.index
    ]
    numeric = np.array([bool(_NUMBER.fullmatch(s) or _DATE_OR_TIME.fullmatch(s)) for s in spellings])
    # One suffix throughout is a unit, as in "5 mg"; several make labels, as in "1st" and "2nd".
    quantities = [_QUANTITY.fullmatch(s) for s in spellings]
    if len({match["unit"].removesuffix("s") for match in quantities if match}) == 1:
        numeric |= np.array([match is not None for match in quantities])
    if max(numeric.mean(), np.average(numeric, weights=counts)) < 0.5:
        return
    advice = f"If they are labels, write C({name if name.isidentifier() else f'`{name}`'}) in the formula."
    if not isinstance(column.dtype, pd.CategoricalDtype):
        raise _not_numbers(column, name, "holds numbers or dates that arrived as text", f" {advice}")
    if any(isinstance(value, str) and not value.isdigit() for value in counts.index[numeric]):
        warn(
            f"Column {name!r} is categorical, and so a factor, but its levels look like numbers that arrived "
            f"as text: {quoted(counts.index, 3)}. {advice} Otherwise, convert it with pandas.to_numeric."
        )


def warn_of_doubtful_levels(levels: Iterable[object], name: str) -> None:
    """Point out levels that are probably one level typed in several ways, or missing values."""
    spellings = defaultdict(list)
    for level in levels:
        spellings[_fold(level)].append(level)
    if alike := [quoted(group) for group in spellings.values() if len(group) > 1]:
        warn(
            f"Levels of {name!r} differ only in case or spaces, and are treated as different: "
            f"{'; '.join(alike[:5])}. To merge them, use .str.strip().str.lower() on the column."
        )
    if marks := [level for key, group in spellings.items() if key in _MISSING_MARKS for level in group]:
        warn(
            f"Levels of {name!r} look like missing values, but are treated as levels: {quoted(marks)}. "
            f"To drop their rows, set na_values in pandas.read_csv."
        )


def refuse_unseen_levels(values: Iterable[object], levels: Iterable[object], name: str) -> None:
    """Stop at values that are none of a factor's levels."""
    known = dict.fromkeys(levels)
    if unseen := [value for value in pd.Series(values).dropna().unique() if value not in known]:
        raise ValueError(
            f"{name!r} has levels not seen in fitting: {quoted(unseen)}. "
            f"The fitted levels are {quoted(known, 20)}. Recode or drop those rows."
        )
