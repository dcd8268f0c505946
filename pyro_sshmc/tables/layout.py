"""Tables whose rows are not all observations: extra headers, units, footnotes, or a matrix of correlations."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from pandas.api import types

from pyro_sshmc.messages import quoted
from pyro_sshmc.tables import cells
from pyro_sshmc.tables.labels import means_no_answer

TOP_ROWS = 10
"""How far from either end of a table its headers and footnotes are looked for."""
_SAMPLE_ROWS, _SAMPLE_COLUMNS = 60, 40
# A matrix may have a column of names and a caption, and rows for the means, deviations and counts.
_MARGIN = 4


def refuse_stray_rows(table: pd.DataFrame, used: Iterable[int]) -> None:
    """Stop at rows of text above, among or below the observations, in the columns at these positions."""
    used = list(dict.fromkeys(used))
    textual = [position for position in used if not types.is_numeric_dtype(table.dtypes.iloc[position])]
    if not textual or len(table) < 3:
        return
    _refuse_repeated_header(table.iloc[:, used])
    # Columns that are not used, such as a survey's durations, still show which rows are no observations.
    others = [position for position in range(min(table.shape[1], _SAMPLE_COLUMNS)) if position not in used]
    chosen = (textual + [position for position in used if position not in textual])[:_SAMPLE_COLUMNS]
    top = table.iloc[:_SAMPLE_ROWS, chosen + others].to_numpy(dtype=object)
    count, found = _leading_text(top, len(chosen))
    if count:
        rows = "row holds" if count == 1 else f"{count} rows hold"
        raise ValueError(
            f"The table's first {rows} text such as {quoted(found, 4)} in place of observations, as a row "
            "of units or an extra header does. Read the file again without it: "
            f"pandas.read_csv(..., skiprows={list(range(1, count + 1))}), or "
            f"polars.read_csv(..., skip_rows_after_header={count}). If the columns' names stand there, "
            f"skip the lines above them: skiprows={count}."
        )
    bottom = table.iloc[: -_SAMPLE_ROWS - 1 : -1, chosen + others].to_numpy(dtype=object)
    count, found = _leading_text(bottom, len(chosen))
    if count:
        rows = "row holds" if count == 1 else f"{count} rows hold"
        raise ValueError(
            f"The table's last {rows} text such as {quoted(found, 4)} in place of observations, as a footnote "
            f"does. Read the file again without it: pandas.read_csv(..., nrows={len(table) - count})."
        )


def _leading_text(block: np.ndarray, used: int) -> tuple[int, list[str]]:
    """How many rows at the top have text where the rest have numbers, and that text in the used columns."""
    is_text = np.vectorize(lambda cell: isinstance(cell, str), otypes=[bool])(block)
    numeric, text = ~is_text & ~pd.isna(block), np.zeros_like(is_text)
    codes, distinct = pd.factorize(block[is_text])
    numeric[is_text] = np.array(list(map(_is_numeric, distinct)), dtype=bool)[codes]
    text[is_text] = ~numeric[is_text] & ~np.array(list(map(cells.is_mark, distinct)), dtype=bool)[codes]
    depth = min(TOP_ROWS, len(block) // 2)
    of_numbers = numeric[depth:].sum(0) > 4 * text[depth:].sum(0)
    count = 0
    for row in range(depth):
        stray = [cell for cell in block[row, text[row] & of_numbers] if not _is_refusal(cell)]
        is_qualtrics = any(str(cell).startswith('{"ImportId"') for cell in block[row])
        if is_qualtrics or len(stray) > numeric[row, of_numbers].sum():
            count = row + 1
        elif numeric[row, of_numbers].sum() > len(stray):
            break
    found = text[:count, :used]
    # A row that lacks a number is dropped as incomplete, and then its labels do no harm.
    if of_numbers[:used].any():
        found = found & of_numbers[:used]
    return (count, list(dict.fromkeys(block[:count, :used][found]))) if found.any() else (0, [])


def _is_refusal(cell: object) -> bool:
    """A dash is no refusal here, since it is also the unit of a pure number."""
    return means_no_answer(cell) and bool(cells.words(cell))


def _is_numeric(cell: object) -> bool:
    return cells.number(cell) is not None or cells.looks_numeric(cell)


def _refuse_repeated_header(table: pd.DataFrame) -> None:
    if table.shape[1] < 2 or any(map(types.is_numeric_dtype, table.dtypes)):
        return
    repeats = np.logical_and.reduce(
        [column.astype(object).isin([name]).to_numpy() for name, column in table.items()]
    )
    if repeats.any() and not any(map(_is_numeric, table.columns)):
        raise ValueError(
            f"Row {repeats.argmax() + 1} of the data repeats the header, as when files are joined. Remove "
            "such lines from the file, or read each file by itself and join them with pandas.concat."
        )


def refuse_matrix(table: pd.DataFrame) -> None:
    """Stop at a matrix of correlations or covariances, whole or as one triangle."""
    if abs(len(table) - table.shape[1]) > _MARGIN:
        return
    values = np.full(table.shape, np.nan)
    for position, (_, column) in enumerate(table.items()):
        is_real = column.dtype.kind in "iuf"
        values[:, position] = column.astype(float) if is_real else [cells.number(cell) for cell in column]
    filled = ~np.isnan(values).all(0)
    names, values = [str(name) for name in table.columns[filled]], values[:, filled]
    if not 2 <= len(names) <= len(values):
        return
    # The rows' names are the index, or a column of text if the matrix came from a file.
    for labels in (table.index, *(table.iloc[:, position] for position in np.flatnonzero(~filled))):
        rows = {str(label): row for row, label in enumerate(labels)}
        if named := not isinstance(labels, pd.RangeIndex) and all(name in rows for name in names):
            values = values[[rows[name] for name in names]]
            break
    if len(values) != len(names):
        return
    diagonal, upper = values.diagonal(), np.triu_indices(len(names), 1)
    above, below = np.nan_to_num(values[upper]), np.nan_to_num(values.T[upper])
    if not (diagonal > 0).all() or not (
        np.allclose(above, below, 1e-3) or not above.any() or not below.any()
    ):
        return
    entries = np.maximum(np.abs(above), np.abs(below))
    bounded = (entries <= 1.001 * np.sqrt(np.outer(diagonal, diagonal)[upper])).all()
    if bounded and (named or (len(names) > 2 and (entries % 1 != 0).any())):
        kind = "correlation" if np.allclose(diagonal, 1) else "covariance"
        raise ValueError(
            f"The data are a {len(names)} × {len(names)} {kind} matrix, not observations. Give the table "
            "that it was computed from, with a row for each observation."
        )
