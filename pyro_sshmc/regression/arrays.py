"""Design matrices and vectors given as tensors, arrays or numeric tables."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_sshmc.tables import columns
from pyro_sshmc.tables.frames import find_column
from pyro_sshmc.tables.layout import refuse_stray_rows
from pyro_sshmc.tensors import as_tensor


def read_numbers(values: Any, name: str) -> Tensor:
    """Real numbers as a floating-point tensor that shares no memory with them."""
    if isinstance(values, Tensor):
        return as_tensor(name, values).detach().clone()
    if isinstance(values, np.ma.MaskedArray):
        values = np.where(values.mask, np.nan, values.data)
    if not isinstance(values, pd.DataFrame | pd.Series):
        values = np.asarray(values)
        if values.dtype.kind in "biuf":
            return as_tensor(name, values.astype(np.float32 if values.dtype == np.float32 else np.float64))
        if values.ndim not in (1, 2):
            raise ValueError(f"{name} must be an array of numbers, but has the type {values.dtype}.")
        values = pd.Series(values) if values.ndim == 1 else pd.DataFrame(values).add_prefix("x")
    table = values.to_frame(name) if isinstance(values, pd.Series) else values
    refuse_stray_rows(table, range(table.shape[1]))
    matrix = np.empty(
        table.shape, np.float32 if (table.dtypes == np.float32).all() else np.float64, order="F"
    )
    for index, (label, column) in enumerate(table.items()):
        matrix[:, index] = columns.as_numbers(column, str(label))
    return torch.from_numpy(matrix.reshape(values.shape))


def as_matrix(values: Any) -> Tensor:
    """A design matrix; a vector is one predictor."""
    matrix = read_numbers(values, "X")
    if matrix.ndim not in (1, 2):
        raise ValueError(f"X must have the shape (rows, predictors), but has {tuple(matrix.shape)}.")
    return matrix[:, None] if matrix.ndim == 1 else matrix


def as_vector(values: Any, name: str, num_rows: int) -> Tensor:
    """One number for each row; a single number stands for all."""
    vector = read_numbers(values, name)
    if vector.shape not in ((), (num_rows,), (num_rows, 1)):
        raise ValueError(
            f"{name} must have one value for each of the {num_rows} rows, but has the shape "
            f"{tuple(vector.shape)}."
        )
    return vector.reshape(-1).expand(num_rows)


class ArrayDesign:
    """The names of a design matrix's columns: a table's own, or x0, x1 and so on."""

    def __init__(self, values: Any, num_columns: int) -> None:
        if isinstance(values, pd.Series) and values.name is not None:
            values = values.to_frame()
        self._labels = list(values.columns) if isinstance(values, pd.DataFrame) else None
        self.names = [str(label) for label in self._labels or (f"x{i}" for i in range(num_columns))]

    def transform(self, values: Any) -> Tensor:
        """The matrix of new rows. Tables are matched by name, if a table was fitted."""
        if self._labels is not None and isinstance(values, pd.DataFrame):
            values = pd.concat([find_column(values, label) for label in self._labels], axis=1)
        matrix = as_matrix(values)
        if matrix.shape[1] != len(self.names):
            raise ValueError(
                f"The new data must have the shape (rows, {len(self.names)}), but have {np.shape(values)}."
            )
        return matrix
