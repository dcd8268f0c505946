"""A survey's numeric columns, and the codes for no answer that can hide among their values."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from pyro_sshmc.messages import listing
from pyro_sshmc.tables import cells, columns

DUMMIES_ADVICE = "If they are labels, make a column of 0 and 1 for each with pd.get_dummies(drop_first=True)."
# Such as −1, −9 and −99, or 8, 9, 97, 888 and 9999.
_MISSING_CODE = re.compile(r"-[1-9]|-?(?:[89]|9+[6-9]|([678])\1+)")
_MOST_CODES = 4


def read_numbers(name: Hashable, column: pd.Series) -> np.ndarray:
    """The column in double precision, with NaN where it is missing."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    values = columns.as_numbers(column, name, DUMMIES_ADVICE)
    columns.refuse_infinite(values, name)
    return values


def check_numbers(name: Hashable, values: np.ndarray, where: str) -> None:
    """Refuse a column that does not vary."""
    given = values[~np.isnan(values)]
    if len(given) == 0:
        raise ValueError(f"Column {name!r} has no values{where}: every cell is missing. Leave it out.")
    if given.min() == given.max():
        raise ValueError(f"Column {name!r} is constant{where}: every value is {given[0]:g}. Leave it out.")


def number_notes(name: Hashable, given: pd.Series, kept: np.ndarray) -> list[str]:
    """Notes on values that may be codes, and on codes that may be values. ``kept`` lacks the declared codes."""
    values, counts = np.unique(kept[~np.isnan(kept)], return_counts=True)
    notes = []
    if isinstance(given.dtype, pd.CategoricalDtype) and len(values) > 2:
        notes.append(
            f"Column {name!r} is categorical with no order, but its levels were used as numbers. "
            f"{DUMMIES_ADVICE} Otherwise, convert it with .astype(float)."
        )
    removed = map(cells.number, given[np.isnan(kept)].dropna().unique())
    if inside := sorted(value for value in removed if value is not None and values[0] < value < values[-1]):
        notes.append(
            f"Column {name!r} has {listing(inside)} in the midst of its other values, and missing_codes made "
            "that missing. If it is a real value there, give missing_codes as a dict that names the columns."
        )
    if named := listing(f"{value:.15g}" for value in values[_far_codes(values, counts)]):
        notes.append(
            f"Column {name!r} has {named}, far from its other values, and that was used as a number. If it "
            f"means no answer, pass missing_codes={{{name!r}: [{named}]}}."
        )
    return notes


def _far_codes(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """A mask of the increasing values: those at either end that are spelled as codes are, and stand apart."""
    low, high = _codes_at_start(values), len(values) - _codes_at_start(values[::-1])
    far = np.zeros(len(values), dtype=bool)
    # The column's own last values can be spelled like codes too, so each end is tried at every length.
    for start, stop in np.ndindex(low + 1, len(values) - high + 1):
        rest = values[start : len(values) - stop]
        if len(rest) < 2:
            continue
        reach = np.ptp(rest)
        # Among amounts, a repeated negative value needs only to be a few steps below them.
        is_sign = start and values[start - 1] < 0 <= rest[0] and counts[:start].sum() > 1
        below = min(reach, 5 * np.median(np.diff(rest))) if is_sign else reach
        if (not start or rest[0] - values[start - 1] > below) and (
            not stop or values[-stop] - rest[-1] > reach
        ):
            far[:start] = far[len(values) - stop :] = True
    return far


def _codes_at_start(values: np.ndarray) -> int:
    spelled = [bool(_MISSING_CODE.fullmatch(f"{value:.15g}")) for value in values[:_MOST_CODES]]
    return [*spelled, False].index(False)
