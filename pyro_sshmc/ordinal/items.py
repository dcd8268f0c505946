"""A user's table, read as the category numbers of ordinal items, with any numeric columns and groups."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_sshmc.messages import listing
from pyro_sshmc.ordinal.messages import FILE_ADVICE, choose
from pyro_sshmc.tables import cells, columns
from pyro_sshmc.tables.categories import Column, read_column
from pyro_sshmc.tables.frames import find_column, is_margin, positions
from pyro_sshmc.tables.layout import refuse_stray_rows
from pyro_sshmc.tables.missing import MissingCodes, declared_codes, without_codes
from pyro_sshmc.tables.overlap import check_overlap
from pyro_sshmc.tables.scales import scale_notes

MAX_CATEGORIES = 20
_LABELS_ADVICE = "If they are labels, make a column of 0 and 1 for each with pd.get_dummies(drop_first=True)."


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
        return max(self.sizes, default=0)


class Survey(NamedTuple):
    """The usable rows of a table. ``used`` marks them among the rows that were given."""

    items: Items
    numeric_names: list[Hashable]
    numbers: Tensor  # rows × numeric columns, NaN where missing
    group_labels: list[Any]  # in order of appearance, or [None]
    groups: Tensor  # each row's position in group_labels
    used: np.ndarray


def read_items(
    table: pd.DataFrame,
    device: torch.device,
    missing: str,
    max_categories: int,
    notes: list[str],
    missing_codes: MissingCodes = None,
) -> Items:
    """Read every column of a table as an item."""
    return read_survey(
        table,
        device,
        notes,
        ordinal=[name for name, values in table.items() if not is_margin(values)],
        missing=missing,
        missing_codes=missing_codes,
        max_categories=max_categories,
    ).items


def read_survey(
    table: pd.DataFrame,
    device: torch.device,
    notes: list[str],
    *,
    ordinal: Sequence[Hashable],
    numeric: Sequence[Hashable] = (),
    covariates: Sequence[Hashable] = (),
    group: Hashable | None = None,
    missing: str = "listwise",
    missing_codes: MissingCodes = None,
    max_categories: int = MAX_CATEGORIES,
) -> Survey:
    """Check and code the named columns, and drop the rows that cannot be used.

    A row without its group or a covariate is dropped even if ``missing`` is ``"pairwise"``. A covariate
    that is also named in ``ordinal`` is read as an item.
    """
    listwise = choose("missing", missing, ["listwise", "pairwise"]) == "listwise"
    names = list(dict.fromkeys([*ordinal, *numeric, *covariates]))
    grouping = [] if group is None else [group]
    if len(names) < 2:
        raise ValueError(
            f"At least two items are needed. Columns: {listing(map(repr, names)) or 'none'}. {FILE_ADVICE}"
        )
    if group in names:
        raise ValueError(f"Column {group!r} defines the groups, so it is constant in each. Leave it out.")
    chosen = _select(table, names + grouping, missing_codes)
    items = {name: read_column(name, chosen[name]) for name in ordinal}
    for name, item in items.items():
        _check_categories(name, item, max_categories, "")
    notes += scale_notes(items)
    numbers = {name: _read_numbers(name, chosen[name]) for name in names[len(ordinal) :]}
    for name, values in numbers.items():
        _check_numbers(name, values, "")
        notes += _codes_among_numbers(name, find_column(table, name), values)
    labels = _read_groups(chosen.get(group), len(table))

    present = {name: item.codes >= 0 for name, item in items.items()}
    present |= {name: ~np.isnan(values) for name, values in numbers.items()}
    answers = [name for name in names if name not in covariates] or names
    required = {name: present[name] for name in covariates} | dict.fromkeys(
        grouping, labels.notna().to_numpy()
    )
    rows = _usable_rows({name: present[name] for name in answers}, required, listwise, notes)
    if not rows.all():
        items = {name: item.take(rows) for name, item in items.items()}
        numbers = {name: values[rows] for name, values in numbers.items()}
        where = " in the complete rows" + (" (try missing='pairwise')" if listwise else "")
        for name, item in items.items():
            _check_categories(name, item, max_categories, where)
        for name, values in numbers.items():
            _check_numbers(name, values, where)
    groups, found = pd.factorize(labels[rows])
    group_labels = [None] if group is None else found.tolist()
    notes += columns.doubtful_levels(group_labels, group)
    for label, count in zip(group_labels, np.bincount(groups), strict=True):
        if group is not None and count <= len(names):
            raise ValueError(
                f"Group {label!r} of column {group!r} has too few rows: {count}, for {len(names)} columns. "
                f"Merge it with another group, or drop it with data[data[{group!r}] != {label!r}]."
            )
    for position, label in enumerate(group_labels):
        where = "" if group is None else f" in group {label!r}"
        _check_group(items, numbers, groups == position, where, notes)
    return _assemble(items, numbers, group_labels, groups, rows, device)


def read_new_rows(
    table: pd.DataFrame,
    device: torch.device,
    fitted: Survey,
    missing_codes: MissingCodes = None,
    group: Hashable | None = None,
) -> Survey:
    """Code every row by the categories and groups of an earlier table. A missing group is −1."""
    names = [*fitted.items.names, *fitted.numeric_names, *([] if group is None else [group])]
    if isinstance(missing_codes, Mapping):
        missing_codes = {name: codes for name, codes in missing_codes.items() if positions(table, name)}
    chosen = _select(table, names, missing_codes)
    items = {
        name: Column(_recode(name, chosen[name], categories), categories)
        for name, categories in zip(fitted.items.names, fitted.items.categories, strict=True)
    }
    numbers = {name: _read_numbers(name, chosen[name]) for name in fitted.numeric_names}
    groups = np.zeros(len(table), dtype=np.int64)
    if group is not None:
        groups = _recode(group, chosen[group], fitted.group_labels)
    return _assemble(items, numbers, fitted.group_labels, groups, np.ones(len(table), dtype=bool), device)


def _select(table: pd.DataFrame, names: list[Hashable], missing_codes: MissingCodes) -> dict[Any, pd.Series]:
    """The named columns, without the codes that were declared missing."""
    found = {name: positions(table, name) for name in names}
    if repeated := [name for name in found if len(found[name]) > 1]:
        raise ValueError(
            f"The data have more than one column named {listing(map(repr, repeated))}. Rename or drop the "
            "repeats."
        )
    chosen = {name: find_column(table, name) for name in found}
    refuse_stray_rows(table, [places[0] for places in found.values()])
    codes = declared_codes(table, missing_codes)
    return {
        name: without_codes(columns.tidy(column, name), codes.get(column.name, set()))
        for name, column in chosen.items()
    }


def _read_numbers(name: Hashable, column: pd.Series) -> np.ndarray:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    values = columns.as_numbers(column, name, _LABELS_ADVICE)
    columns.refuse_infinite(values, name)
    return values


def _read_groups(column: pd.Series | None, size: int) -> pd.Series:
    if column is None:
        return pd.Series(np.zeros(size))
    # Among numbers a mark can only mean missing. Among labels, "NA" may be North America.
    if not columns.is_numeric(column) and columns.spelled_numbers(column) is not None:
        return column.mask(column.isin(list(filter(cells.is_mark, column.unique()))))
    return column


def _recode(name: Hashable, column: pd.Series, known: list[Any]) -> np.ndarray:
    codes, distinct = pd.factorize(column)
    places = {level: place for place, level in enumerate(known)}
    found = [
        cell if cell in places or cells.number(cell) is None else cells.number(cell) for cell in distinct
    ]
    columns.refuse_unseen_levels([cell for cell in found if not cells.is_mark(cell)], known, name)
    return np.array([places.get(cell, -1) for cell in found] + [-1])[codes]


def _assemble(
    items: dict[Hashable, Column],
    numbers: dict[Hashable, np.ndarray],
    group_labels: list[Any],
    groups: np.ndarray,
    used: np.ndarray,
    device: torch.device,
) -> Survey:
    def matrix(parts: list[np.ndarray], dtype: torch.dtype) -> Tensor:
        stacked = np.stack(parts, axis=1) if parts else np.empty((len(groups), 0))
        return torch.as_tensor(stacked, dtype=dtype, device=device)

    categories = [item.categories for item in items.values()]
    codes = matrix([item.codes for item in items.values()], torch.int64)
    return Survey(
        Items(list(items), categories, codes.masked_fill_(codes < 0, max(map(len, categories), default=0))),
        list(numbers),
        matrix(list(numbers.values()), torch.float64),
        group_labels,
        torch.as_tensor(groups, dtype=torch.int64, device=device),
        used,
    )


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


def _check_numbers(name: Hashable, values: np.ndarray, where: str) -> None:
    given = values[~np.isnan(values)]
    if len(given) == 0:
        raise ValueError(f"Column {name!r} has no values{where}: every cell is missing. Leave it out.")
    if given.min() == given.max():
        raise ValueError(f"Column {name!r} is constant{where}: every value is {given[0]:g}. Leave it out.")


def _codes_among_numbers(name: Hashable, given: pd.Series, kept: np.ndarray) -> list[str]:
    """A note if a code that was declared for the items is also a plausible value of a numeric column."""
    removed = map(cells.number, given[np.isnan(kept)].dropna().unique())
    low, high = np.nanmin(kept), np.nanmax(kept)
    if not (inside := sorted(value for value in removed if value is not None and low < value < high)):
        return []
    return [
        f"Column {name!r} has {listing(inside)} in the midst of its other values, and missing_codes made that "
        "missing. If it is a real value there, give missing_codes as a dict that names the columns."
    ]


def _check_group(
    items: dict[Hashable, Column],
    numbers: dict[Hashable, np.ndarray],
    rows: np.ndarray,
    where: str,
    notes: list[str],
) -> None:
    values = {name: np.where(item.codes < 0, np.nan, item.codes)[rows] for name, item in items.items()}
    values |= {name: column[rows] for name, column in numbers.items()}
    if where:
        for name, item in items.items():
            used = item.take(rows).categories
            if unused := [category for category in item.categories if category not in used]:
                gap = item.categories.index(unused[0])
                near = min(used, key=lambda other: abs(item.categories.index(other) - gap), default=None)
                raise ValueError(
                    f"Column {name!r} never has the answer {listing(map(repr, unused))}{where}, so its "
                    "thresholds there cannot be estimated. Merge that category with its neighbour in all "
                    f"groups, as in data[{name!r}] = data[{name!r}].mask(data[{name!r}] == {unused[0]!r}, {near!r})."
                )
        for name in numbers:
            _check_numbers(name, values[name], where)
    notes += check_overlap(values, where)


def _usable_rows(
    answers: dict[Hashable, np.ndarray],
    required: dict[Hashable, np.ndarray],
    listwise: bool,
    notes: list[str],
) -> np.ndarray:
    answered = np.stack(list(answers.values()), axis=1)
    eligible = np.logical_and.reduce([np.ones(len(answered), dtype=bool), *required.values()])
    rows = eligible & (answered.all(1) if listwise else answered.any(1))
    if not rows.any():
        check_overlap({name: np.where(mask, 0.0, np.nan) for name, mask in (answers | required).items()}, "")
        raise ValueError(
            f"No row answers all of {listing(answers | required)}. Use missing='pairwise', or leave out the "
            "sparsest items."
        )
    if rows.all():
        return rows
    blank = ~answered.any(1)
    causes = [f"{blank.sum()} with no answer to any item"] if blank.any() else []
    if (lacking := ~eligible & ~blank).any():
        causes.append(f"{lacking.sum()} without {_count_gaps(required, lacking)}")
    if (partial := ~rows & eligible & ~blank).any():
        causes.append(
            f"{partial.sum()} with answers missing for {_count_gaps(answers, partial)}, which "
            "missing='pairwise' would keep"
        )
    notes.append(f"Dropped {(~rows).sum()} of {len(rows)} rows: {'; '.join(causes)}.")
    return rows


def _count_gaps(present: dict[Hashable, np.ndarray], rows: np.ndarray) -> str:
    gaps = {name: (~mask[rows]).sum() for name, mask in present.items()}
    return listing(f"{name} ({gaps[name]})" for name in sorted(gaps, key=lambda n: -gaps[n]) if gaps[name])
