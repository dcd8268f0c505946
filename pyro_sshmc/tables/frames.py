"""Whatever holds a user's columns, as one DataFrame whose columns are found by name."""

import re
import sys
from collections.abc import Hashable, Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_sshmc.messages import quoted, suggestion
from pyro_sshmc.tables.cells import fold, is_blank, tidy
from pyro_sshmc.tables.layout import TOP_ROWS, refuse_matrix
from pyro_sshmc.tensors import common_device


def to_pandas(values: Any) -> Any:
    """A table or a column of polars or Arrow as one of pandas. Anything else comes back as it is."""
    if isinstance(values, pd.DataFrame | pd.Series | np.ndarray | Tensor):
        return values
    if arrow := sys.modules.get("pyarrow"):
        if isinstance(values, arrow.RecordBatch | arrow.RecordBatchReader):
            values = arrow.table(values)
        elif isinstance(values, arrow.Array):
            values = arrow.chunked_array([values])
    wrapped = nw.from_native(values, pass_through=True, allow_series=True)
    if isinstance(wrapped, nw.LazyFrame):
        wrapped = wrapped.collect()
    if isinstance(wrapped, nw.DataFrame):
        return pd.DataFrame({name: _column_to_pandas(wrapped.get_column(name)) for name in wrapped.columns})
    return (
        _column_to_pandas(wrapped).rename(wrapped.name or None) if isinstance(wrapped, nw.Series) else values
    )


def _column_to_pandas(column: nw.Series) -> pd.Series:
    if column.implementation.is_pyarrow():
        return column.to_native().to_pandas(date_as_object=False)
    if not column.implementation.is_polars():
        return column.to_pandas()
    # polars' own conversion needs pyarrow.
    dtype = column.dtype
    if dtype.is_integer() or dtype.is_float() or dtype.is_temporal():
        return pd.Series(column.to_numpy())
    values = pd.Series(column.to_list(), dtype=object)
    if isinstance(dtype, nw.Enum):
        return values.astype(pd.CategoricalDtype(list(dtype.categories), ordered=True))
    return values.astype("category") if dtype == nw.Categorical else values.infer_objects()


def as_frame(data: Any) -> pd.DataFrame | None:
    """A table or a dict of columns as a DataFrame, or None for anything that has no named columns."""
    data = to_pandas(data)
    if isinstance(data, Mapping):
        columns = {name: _on_host(part) for name, part in data.items()}
        return pd.DataFrame(
            columns, index=[0] if columns and all(map(np.isscalar, columns.values())) else None
        )
    return data if isinstance(data, pd.DataFrame) else None


def as_table(data: Any) -> tuple[pd.DataFrame, torch.device]:
    """A table or an array of observations as a DataFrame with tidy names, and the device to compute on."""
    device = common_device(data if isinstance(data, Mapping) else {"data": data}) or torch.device("cpu")
    table = as_frame(data)
    if table is None:
        if not isinstance(data, Tensor | np.ndarray | list | tuple):
            raise ValueError(
                f"data is a {type(data).__name__}. Give a pandas, polars or Arrow table, a dict of columns, "
                "or an array or a tensor with a row for each respondent and a column for each item."
            )
        table = pd.DataFrame(_on_host(data))
        if isinstance(table.columns, pd.RangeIndex):
            table.columns = [f"x{k + 1}" for k in table.columns]
    refuse_matrix(table)
    names = [tidy(name) if isinstance(name, str) else name for name in table.columns]
    return table.set_axis(names, axis=1), device


def _on_host(values: Any) -> Any:
    if not isinstance(values, Tensor):
        # A converted column has no index of its own by which to be aligned.
        return values if (column := to_pandas(values)) is values else column.array
    values = values.detach().cpu()
    return (values.double() if values.is_floating_point() else values).numpy()


def positions(table: pd.DataFrame, name: Hashable) -> list[int]:
    """The columns of this name, or else those that read the same, as 2020 and "2020 " do."""
    labels = table.columns.tolist()
    exact = [position for position, label in enumerate(labels) if label == name]
    wanted = tidy(str(name))
    return exact or [position for position, label in enumerate(labels) if tidy(str(label)) == wanted]


def find_column(table: pd.DataFrame, name: Hashable) -> pd.Series:
    """The one column of this name."""
    found = positions(table, name)
    if len(found) > 1:
        raise ValueError(f"The data have {len(found)} columns named {name!r}. Rename or drop all but one.")
    if not found:
        hint = layout_hint(table, name) or suggestion(name, table.columns, fold)
        raise ValueError(f"Unknown column {name!r}.{hint} The data have: {quoted(table.columns, 20)}.")
    return table.iloc[:, found[0]]


def layout_hint(table: pd.DataFrame, name: Hashable) -> str:
    """A sentence on how the file was misread, if that explains why no column has this name."""
    wanted = fold(name)
    if any(isinstance(label, tuple) and wanted in map(fold, label) for label in table.columns):
        return " The header has several rows: keep the one with the names, with droplevel(..., axis=1)."
    # pandas makes an index of the columns for which a short first line has no names.
    top = table.head(TOP_ROWS).reset_index(allow_duplicates=True)
    for row, cells in enumerate(top.to_numpy(dtype=object), 1):
        if any(isinstance(cell, str) and wanted in map(fold, re.split(r"[;,|\t]", cell)) for cell in cells):
            return (
                f" That name stands in row {row} of the data, so the file seems to have lines above its "
                "header: set skiprows in pandas.read_csv."
            )
    for label in map(str, table.columns):
        if (wanted in fold(label) and re.search(r"[;,|\t]", label)) or (
            table.shape[1] == 1 and wanted in map(fold, label.split())
        ):
            return " The file seems to have been read with the wrong separator: set sep in pandas.read_csv."
    return ""


def is_nameless(column: pd.Series) -> bool:
    """Whether a column has the name that pandas or polars gives to an empty cell of the header."""
    return bool(re.fullmatch(r"|Unnamed: \d+|_duplicated_\d+", str(column.name).strip()))


def is_margin(column: pd.Series) -> bool:
    """Whether a column is a spreadsheet's empty margin, with neither a name nor a value."""
    return is_nameless(column) and all(map(is_blank, column.dropna()))
