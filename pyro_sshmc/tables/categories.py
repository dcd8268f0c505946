"""One column of a table, read as ordered categories."""

import numbers
import re
import unicodedata
from collections.abc import Hashable
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyro_sshmc.messages import listing

_BLANKS = {"", ".", "na", "n/a", "#n/a", "<na>", "nan", "null", "#null!"}
_TRUTHS = {"false": 0, "true": 1}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?\d+,00?")
# The codes with which surveys mark refusals and the like: negative numbers, 7 to 9, 66, 97, 999 and so on.
_MISSING_CODE = re.compile(r"-[0-9]+|9*[7-9]|([6-8])\1+")


class Column(NamedTuple):
    """Each row's position in ``categories``, which increase, or −1 where the answer is missing."""

    codes: np.ndarray
    categories: list[Any]

    def take(self, rows: np.ndarray) -> "Column":
        """Keep some rows, and only the categories that they use."""
        codes = self.codes[rows]
        used = np.bincount(codes + 1, minlength=len(self.categories) + 1)[1:] > 0
        renumbered = np.append(used.cumsum() - 1, -1)
        return Column(renumbered[codes], [self.categories[k] for k in np.flatnonzero(used)])


def tidy(text: str) -> str:
    """Text without a byte-order mark or surrounding space, and with accents composed."""
    return unicodedata.normalize("NFC", text).replace("\ufeff", "").replace("\u200b", "").strip()


def read_column(name: Hashable, values: pd.Series, notes: list[str]) -> Column:
    """Order a column by its stated categories, or else by the numbers that it holds."""
    if isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered:
        return _read_ordered(name, values, notes)
    try:
        codes, distinct = pd.factorize(values)
    except TypeError as error:
        raise ValueError(f"Column {name!r} holds lists or the like. Give one answer a cell.") from error
    cells = distinct.tolist()
    parsed = [None if _is_blank(cell) else _number(cell) for cell in cells]
    strange = [
        cell for cell, number in zip(cells, parsed, strict=True) if number is None and not _is_blank(cell)
    ]
    if strange:
        raise ValueError(_explain_strange(name, strange, len(set(parsed) - {None}) > 0))
    categories = sorted({number for number in parsed if number is not None})
    positions: dict[float | None, int] = {number: position for position, number in enumerate(categories)}
    column = Column(np.array([positions.get(number, -1) for number in parsed] + [-1])[codes], categories)
    notes += _suspect_codes(name, column)
    return column


def _read_ordered(name: Hashable, values: pd.Series, notes: list[str]) -> Column:
    levels = values.cat.categories.tolist()
    # In a stated order, a label such as "N/A" is the user's own category. Only empty text is missing.
    blank = [position for position, level in enumerate(levels) if isinstance(level, str) and not tidy(level)]
    codes = values.cat.codes.to_numpy(dtype=np.int64)
    column = Column(np.where(np.isin(codes, blank), -1, codes), levels).take(np.arange(len(codes)))
    unanswered = [level for level in column.categories if _is_blank(level)]
    if unanswered:
        notes.append(
            f"Column {name!r} ranks {listing(map(repr, unanswered))} among its answers. If that means "
            "missing, remove it with .cat.remove_categories."
        )
    numeric = [number for number in map(_number, column.categories) if number is not None]
    if len(numeric) == len(column.categories):
        if numeric == sorted(numeric):
            notes += _suspect_codes(name, Column(column.codes, numeric))
        elif numeric != sorted(numeric, reverse=True):
            notes.append(
                f"Column {name!r} states the order {listing(column.categories)}, which is used although it "
                "is not the order of the numbers. If it was sorted as text, convert it with .astype(float)."
            )
    return column


def _is_blank(cell: object) -> bool:
    return isinstance(cell, str) and tidy(cell).casefold() in _BLANKS


def _number(cell: Any) -> float | None:
    """The finite number in a cell, if there is one."""
    if isinstance(cell, str):
        text = tidy(cell).casefold().replace("−", "-")
        if not _NUMBER.fullmatch(text):
            return _TRUTHS.get(text)
        cell = float(text.replace(",", "."))
    if isinstance(cell, numbers.Integral | np.bool_):
        return int(cell)
    if isinstance(cell, numbers.Real | Decimal) and np.isfinite(number := float(cell)):
        return int(number) if number.is_integer() else number
    return None


def _explain_strange(name: Hashable, cells: list[Any], has_numbers: bool) -> str:
    found = listing(map(repr, cells), 6)
    if not all(isinstance(cell, str) for cell in cells):
        return f"Column {name!r} holds {found}, where finite numbers are needed. Recode it or leave it out."
    stray = "If that text means missing, replace it with NaN. Otherwise state" if has_numbers else "State"
    return (
        f"Column {name!r} holds text with no stated order: {found}. {stray} the order with "
        f"pd.Categorical(data[{name!r}], categories=[lowest, ..., highest], ordered=True), or leave the "
        "column out."
    )


def _suspect_codes(name: Hashable, column: Column) -> list[str]:
    """Notes on codes that do not belong to the scale of the others."""
    if len(column.categories) < 3:
        return []
    values = np.array(column.categories, dtype=float)
    gaps = np.diff(values)
    groups = np.split(values, np.flatnonzero(gaps >= 3 * np.quantile(gaps, 0.25, method="lower")) + 1)
    scale = max(groups, key=len)
    far = [
        f"{code:g}"
        for group in groups
        if group is not scale
        and (
            all(_MISSING_CODE.fullmatch(f"{code:g}") for code in group)
            or (len(group) == 1 and len(groups) == 2 and abs(group[0] - scale.mean()) > 5 * np.ptp(scale))
        )
        for code in group
    ]
    if far:
        return [
            f"Column {name!r} has the code {listing(far)}, far from its other codes, and it was kept as a "
            "category. If it means missing, replace it with NaN."
        ]
    whole, fractions = values[values % 1 == 0], values[values % 1 != 0]
    if len(fractions) == 1 and len(whole) > 2 and (np.diff(whole) == 1).all():
        return [
            f"Column {name!r} has the code {fractions[0]:g} among whole numbers, and it was kept as a "
            "category. If it is an imputed mean, replace it with NaN."
        ]
    return []
