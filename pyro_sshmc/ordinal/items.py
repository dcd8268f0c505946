"""A user's table, read as the category numbers of ordinal items."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_sshmc.messages import listing
from pyro_sshmc.ordinal.messages import FILE_ADVICE, choose
from pyro_sshmc.tables.categories import Column, read_column

MAX_CATEGORIES = 20


class Items(NamedTuple):
    """Answers as a rows × items tensor of categories from 0. A missing answer has the code ``width``."""

    names: list[Hashable]
    categories: list[list[Any]]
    codes: Tensor

    @property
    def sizes(self) -> list[int]:
        """Each item's number of categories."""
        return [len(categories) for categories in self.categories]

    @property
    def width(self) -> int:
        """The largest number of categories."""
        return max(self.sizes)

    def pair_names(self, chosen: Tensor) -> str:
        """List the pairs that a mask over all pairs picks."""
        first, second = pair_indices(len(self.names), chosen.device)[:, chosen].tolist()
        return listing(f"({self.names[i]}, {self.names[j]})" for i, j in zip(first, second, strict=True))

    def statistic_names(self) -> list[str]:
        """Labels for the thresholds, item by item, and then for the correlations."""
        sizes = zip(self.names, self.sizes, strict=True)
        thresholds = [f"{name}|t{k}" for name, size in sizes for k in range(1, size)]
        return thresholds + [f"{a}~~{b}" for i, a in enumerate(self.names) for b in self.names[i + 1 :]]

    def threshold_mask(self) -> Tensor:
        """Which entries of an items × (width − 1) array are thresholds, the rest being padding."""
        last = self.codes.new_tensor(self.sizes)[:, None] - 1
        return torch.arange(self.width - 1, device=self.codes.device) < last


def pair_indices(count: int, device: torch.device) -> Tensor:
    """The first and the second item of each pair, in the order (0, 1), (0, 2), …, (1, 2), …."""
    return torch.triu_indices(count, count, 1, device=device)


def pair_matrix(values: Tensor, count: int, diagonal: float) -> Tensor:
    """Symmetric matrices from the values of the pairs, which run along the last dimension."""
    first, second = pair_indices(count, values.device)
    matrix = values.new_full((*values.shape[:-1], count, count), diagonal)
    matrix[..., first, second] = values
    matrix[..., second, first] = values
    return matrix


def read_items(
    table: pd.DataFrame, device: torch.device, missing: str, max_categories: int, notes: list[str]
) -> Items:
    """Check and code every column of a table, and drop the rows that cannot be used."""
    missing = choose("missing", missing, ["listwise", "pairwise"])
    if table.columns.has_duplicates:
        repeated = listing(map(repr, table.columns[table.columns.duplicated()].unique()))
        raise ValueError(f"The data have more than one column named {repeated}. Rename or drop the repeats.")
    if table.shape[1] < 2:
        raise ValueError(
            f"At least two items are needed. Columns: {listing(map(repr, table.columns)) or 'none'}. "
            f"{FILE_ADVICE}"
        )
    columns = {}
    for name, values in table.items():
        column = read_column(name, values, notes)
        # A spreadsheet's empty margin has neither a name nor an answer.
        if column.categories or not str(name).startswith("Unnamed: "):
            _check_categories(name, column, max_categories, "")
            columns[name] = column
    if len(columns) < 2:
        raise ValueError(f"At least two items are needed, and only these have answers: {listing(columns)}.")
    answered = np.stack([column.codes >= 0 for column in columns.values()], axis=1)
    _check_overlap(list(columns), answered)
    rows = answered.sum(1) >= (len(columns) if missing == "listwise" else 1)
    if not rows.any():
        raise ValueError(
            f"No row answers all of {listing(columns)}. Use missing='pairwise', or leave out the sparsest "
            "items."
        )
    if not rows.all():
        notes.append(_explain_dropped(list(columns), answered, rows))
        columns = {name: column.take(rows) for name, column in columns.items()}
        for name, column in columns.items():
            _check_categories(name, column, max_categories, " in the complete rows (try missing='pairwise')")
    categories = [column.categories for column in columns.values()]
    codes = np.stack([column.codes for column in columns.values()], axis=1)
    codes[codes < 0] = max(map(len, categories))
    return Items(list(columns), categories, torch.as_tensor(codes, device=device))


def _check_categories(name: Hashable, column: Column, limit: int, where: str) -> None:
    count = len(column.categories)
    if count == 0:
        raise ValueError(f"Column {name!r} has no answers: every cell is missing. Leave it out.")
    if count == 1:
        raise ValueError(
            f"Column {name!r} is constant{where}: every answer is {column.categories[0]!r}, so it has no "
            "correlation with any item. Leave it out."
        )
    if count > limit:
        raise ValueError(
            f"Column {name!r} has {count} categories, more than the limit of {limit}: it looks continuous, "
            "or like an identifier. Leave it out, group its values with pd.qcut, or raise max_categories."
        )


def _check_overlap(names: list[Hashable], answered: np.ndarray) -> None:
    if answered.all(1).any():
        return
    indicators = answered.astype(float)
    apart = np.argwhere(np.triu(indicators.T @ indicators == 0))
    if len(apart):
        pairs = listing(f"({names[i]}, {names[j]})" for i, j in apart)
        raise ValueError(
            f"These items are never observed together, so their correlation cannot be estimated: {pairs}. "
            "Leave out one item of each pair."
        )


def _explain_dropped(names: list[Hashable], answered: np.ndarray, kept: np.ndarray) -> str:
    partial = ~kept & answered.any(1)
    blank = (~answered.any(1)).sum()
    causes = [f"{blank} with no answer to any item"] if blank else []
    if partial.any():
        gaps = (~answered[partial]).sum(0)
        worst = listing(f"{names[j]} ({gaps[j]})" for j in np.argsort(-gaps, kind="stable") if gaps[j])
        causes.append(
            f"{partial.sum()} with answers missing for {worst}, which missing='pairwise' would keep"
        )
    return f"Dropped {(~kept).sum()} of {len(kept)} rows: {'; '.join(causes)}."
