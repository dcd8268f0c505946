"""Whatever holds a user's columns, as one DataFrame."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_sshmc.tables.categories import tidy
from pyro_sshmc.tensors import common_device


def as_table(data: Any) -> tuple[pd.DataFrame, torch.device]:
    """The data as a table with tidy names, and the device to compute on."""
    device = common_device(data if isinstance(data, Mapping) else {"data": data}) or torch.device("cpu")
    if isinstance(data, Mapping):
        table = pd.DataFrame({name: _on_host(part) for name, part in data.items()})
    elif isinstance(data, pd.DataFrame):
        table = data
    elif isinstance(data, Tensor | np.ndarray | list | tuple):
        table = pd.DataFrame(_on_host(data))
        if isinstance(table.columns, pd.RangeIndex):
            table.columns = [f"x{k + 1}" for k in table.columns]
    else:
        raise ValueError(
            f"data is a {type(data).__name__}. Give a pandas DataFrame, a dict of columns, or an array or a "
            "tensor with a row for each respondent and a column for each item."
        )
    names = [tidy(name) if isinstance(name, str) else name for name in table.columns]
    return table.set_axis(names, axis=1), device


def _on_host(values: Any) -> Any:
    if not isinstance(values, Tensor):
        return values
    values = values.detach().cpu()
    return (values.double() if values.is_floating_point() else values).numpy()
