"""A user's table, read as the category numbers of ordinal items, with any numeric columns and groups."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_sshmc.messages import listing
from pyro_sshmc.ordinal.groups import check_answers, check_sizes, read_groups
from pyro_sshmc.ordinal.messages import FILE_ADVICE, choose
from pyro_sshmc.tables import cells, columns
from pyro_sshmc.tables.categories import Column, read_column
from pyro_sshmc.tables.frames import find_column, is_margin, positions
from pyro_sshmc.tables.layout import refuse_stray_rows
from pyro_sshmc.tables.missing import MissingCodes, declared_codes, without_codes
from pyro_sshmc.tables.numbers import check_numbers, number_notes, read_numbers
from pyro_sshmc.tables.overlap import check_overlap
from pyro_sshmc.tables.scales import scale_notes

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
    alternative: str = "",
) -> Survey:
    """Check and code the named columns, and drop the rows that cannot be used.

    A row without its group or a covariate is dropped even if ``missing`` is ``"pairwise"``. A covariate
    that is also named in ``ordinal`` is read as an item. ``alternative`` is further advice for a column that
    cannot be one.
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
    items = {name: _read_item(name, chosen[name], max_categories, alternative) for name in ordinal}
    notes += scale_notes(items)
    numbers = {name: read_numbers(name, chosen[name]) for name in names[len(ordinal) :]}
    for name, values in numbers.items():
        check_numbers(name, values, "")
        notes += number_notes(name, find_column(table, name), values)
    groups, labels = (
        (np.zeros(len(table), dtype=np.int64), [None]) if group is None else read_groups(group, chosen[group])
    )

    present = {name: item.codes >= 0 for name, item in items.items()}
    present |= {name: ~np.isnan(values) for name, values in numbers.items()}
    answers = [name for name in names if name not in covariates] or names
    required = {name: present[name] for name in covariates} | dict.fromkeys(grouping, groups >= 0)
    rows = _usable_rows({name: present[name] for name in answers}, required, listwise, notes)
    if group is not None:
        notes += columns.doubtful_levels(labels, group)
        check_sizes(group, labels, groups, rows, present)
    if not rows.all():
        items = {name: item.take(rows) for name, item in items.items()}
        numbers = {name: values[rows] for name, values in numbers.items()}
        where = " in the complete rows" + (" (try missing='pairwise')" if listwise else "")
        for name, item in items.items():
            _check_categories(name, item, where)
        for name, values in numbers.items():
            check_numbers(name, values, where)
    readings = {name: np.where(item.codes < 0, np.nan, item.codes) for name, item in items.items()} | numbers
    for position, label in enumerate(labels):
        own, where = groups[rows] == position, "" if group is None else f" in group {label!r}"
        check_answers(items, numbers, own, where)
        notes += check_overlap({name: values[own] for name, values in readings.items()}, where)
    return _assemble(items, numbers, labels, groups[rows], rows, device)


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
    numbers = {name: read_numbers(name, chosen[name]) for name in fitted.numeric_names}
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


def _read_item(name: Hashable, column: pd.Series, limit: int, alternative: str) -> Column:
    try:
        item = read_column(name, column)
    except ValueError as error:
        raise ValueError(f"{error} {alternative}".rstrip()) from None
    if (count := len(item.categories)) > limit:
        raise ValueError(
            f"Column {name!r} has {count} categories, more than the limit of {limit}: it looks continuous, "
            "or like an identifier. Leave it out, group its values with pd.qcut, or raise max_categories. "
            f"{alternative}".rstrip()
        )
    _check_categories(name, item, "")
    return item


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


def _check_categories(name: Hashable, column: Column, where: str) -> None:
    count = len(column.categories)
    if count == 0:
        raise ValueError(f"Column {name!r} has no answers: every cell is missing. Leave it out.")
    if count == 1:
        raise ValueError(
            f"Column {name!r} is constant{where}: every answer is {column.categories[0]!r}, so it has no "
            "correlation with any item. Leave it out."
        )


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
