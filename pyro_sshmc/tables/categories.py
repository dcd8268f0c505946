"""One column of a table, read as ordered categories."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyro_sshmc.messages import listing
from pyro_sshmc.tables import cells, columns, dates
from pyro_sshmc.tables.labels import means_no_answer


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


def read_column(name: Hashable, values: pd.Series) -> Column:
    """Order a column by its stated categories, or else by the numbers that it holds."""
    values = columns.tidy(values, name)
    if isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered:
        # In a stated order, a label such as "N/A" is the user's own category.
        codes = values.cat.codes.to_numpy(dtype=np.int64)
        return Column(codes, values.cat.categories.tolist()).take(np.arange(len(codes)))
    codes, distinct = pd.factorize(values)
    found = distinct.tolist()
    parsed = list(map(cells.number, found))
    strange = [cell for cell, value in zip(found, parsed, strict=True) if value is None]
    if strange := [cell for cell in strange if not cells.is_mark(cell)]:
        raise ValueError(_explain_strange(name, strange, len(set(parsed) - {None}) > 0))
    categories = sorted({value for value in parsed if value is not None})
    positions: dict[float | None, int] = {value: position for position, value in enumerate(categories)}
    return Column(np.array([positions.get(value, -1) for value in parsed] + [-1])[codes], categories)


def _explain_strange(name: Hashable, strange: list[Any], has_numbers: bool) -> str:
    found = listing(map(repr, strange), 6)
    if not all(isinstance(cell, str) for cell in strange):
        return f"Column {name!r} holds {found}, where finite numbers are needed. Recode it or leave it out."
    if all(map(dates.is_date, strange[:20])):
        return f"Column {name!r} holds dates such as {found}, not answers. Leave it out."
    if has_numbers:
        stray = f"If that text means missing, pass missing_codes={strange[:6]}. Otherwise state"
    elif unanswered := list(filter(means_no_answer, strange[:50])):
        stray = f"Leave out {listing(map(repr, unanswered))} as you state"
    else:
        stray = "State"
    return (
        f"Column {name!r} holds text with no stated order: {found}. {stray} the order with "
        f"pd.Categorical(data[{name!r}], categories=[lowest, ..., highest], ordered=True) or a polars "
        "Enum, or leave the column out."
    )
