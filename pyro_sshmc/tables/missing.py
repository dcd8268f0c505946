"""Codes that the user declares to mean no answer."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyro_sshmc.tables import cells
from pyro_sshmc.tables.frames import find_column

Codes = float | str | Iterable[float | str]
MissingCodes = Codes | Mapping[Any, Codes] | None


def declared_codes(table: pd.DataFrame, missing_codes: MissingCodes) -> dict[Hashable, set[float | str]]:
    """The codes of each column that has any, by the table's own names."""
    if missing_codes is None:
        return {}
    if isinstance(missing_codes, Mapping):
        try:
            return {find_column(table, name).name: _keys(codes) for name, codes in missing_codes.items()}
        except ValueError as error:
            raise ValueError(f"In missing_codes: {error}") from None
    return dict.fromkeys(table.columns, _keys(missing_codes))


def without_codes(column: pd.Series, codes: set[float | str]) -> pd.Series:
    """The column with these codes as missing values. Numbers match by value, and labels in any case."""
    if not codes:
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_categories(
            [level for level in column.cat.categories if _key(level) in codes]
        )
    if column.dtype.kind in "iuf":
        found = [code for code in codes if not isinstance(code, str)]
        return column.mask(
            column.isin(np.array(found, column.dtype) if column.dtype == np.float32 else found)
        )
    return column.mask(column.map(lambda cell: _key(cell) in codes).astype(bool))


def _keys(codes: Any) -> set[float | str]:
    codes = codes.tolist() if hasattr(codes, "tolist") else codes
    codes = list(codes) if isinstance(codes, Iterable) and not isinstance(codes, str) else [codes]
    for code in codes:
        if not isinstance(code, str | float) and cells.number(code) is None:
            raise ValueError(
                f"missing_codes holds {code!r}. Give numbers or labels, as in [8, 9, 'Refused'], or a dict "
                "from columns' names to such lists."
            )
    return set(map(_key, codes))


def _key(cell: object) -> float | str:
    value = cells.number(cell)
    return cells.fold(cell).replace("’", "'") if value is None else value
