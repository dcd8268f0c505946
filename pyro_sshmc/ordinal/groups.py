"""A table's groups, and whether each has the rows and the answers that its statistics need."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyro_sshmc.messages import listing
from pyro_sshmc.tables import cells, columns
from pyro_sshmc.tables.categories import Column
from pyro_sshmc.tables.numbers import check_numbers


def read_groups(name: Hashable, column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Each row's group, or −1, and the labels in order of appearance.

    As in lavaan, rows that are dropped later count too, so a missing answer never changes the reference group.
    """
    # Among numbers a mark can only mean missing. Among labels, "NA" may be North America.
    if not columns.is_numeric(column) and columns.spelled_numbers(column) is not None:
        column = column.mask(column.isin(list(filter(cells.is_mark, column.unique()))))
    groups, labels = pd.factorize(column)
    if len(labels) == 0:
        raise ValueError(
            f"Column {name!r} defines the groups, but every cell is missing. Name another in group=."
        )
    return groups, labels.tolist()


def check_sizes(
    name: Hashable,
    labels: list[Any],
    groups: np.ndarray,
    used: np.ndarray,
    present: Mapping[Hashable, np.ndarray],
) -> None:
    """Refuse a group that keeps no more rows than there are columns. ``present`` marks each column's values."""
    for position, label in enumerate(labels):
        own = groups == position
        if (count := used[own].sum()) <= len(present):
            empty = listing(repr(column) for column, mask in present.items() if not mask[own].any())
            cause = f" None of its {own.sum()} rows has {empty}." if empty else ""
            raise ValueError(
                f"Group {label!r} of column {name!r} has too few rows: {count}"
                f"{' complete ones' if count < own.sum() else ''}, for {len(present)} columns.{cause} Merge it "
                f"with another group, or drop it with data[data[{name!r}] != {label!r}]."
            )


def check_answers(
    items: Mapping[Hashable, Column], numbers: Mapping[Hashable, np.ndarray], rows: np.ndarray, where: str
) -> None:
    """Refuse a group, given as a mask of rows, that lacks a category or in which a column does not vary."""
    for name, item in items.items():
        used = item.take(rows).categories
        if not (unused := [category for category in item.categories if category not in used]):
            continue
        if len(used) > 1:
            gap = item.categories.index(unused[0])
            near = min(used, key=lambda other: abs(item.categories.index(other) - gap))
            remedy = (
                "Merge that category with its neighbour in all groups, as in "
                f"data[{name!r}] = data[{name!r}].mask(data[{name!r}] == {unused[0]!r}, {near!r})."
            )
        else:
            remedy = "It does not vary there, so merging categories cannot help: leave the item out."
        raise ValueError(
            f"Column {name!r} never has the answer {listing(map(repr, unused))}{where}, so its thresholds "
            f"there cannot be estimated. {remedy} If that group's {rows.sum()} rows are too few, merge it with "
            "another group or drop it."
        )
    for name, values in numbers.items():
        check_numbers(name, values[rows], where)
