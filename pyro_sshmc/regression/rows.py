"""The rows of a regression, for fitting or prediction: aligned, finite, and without missing values."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_sshmc.messages import quoted, warn
from pyro_sshmc.regression.arrays import ArrayDesign, as_matrix, as_vector
from pyro_sshmc.regression.formula import FormulaDesign
from pyro_sshmc.regression.groups import GroupRows, GroupTerm
from pyro_sshmc.tables import columns
from pyro_sshmc.tables.frames import as_frame, find_column, to_pandas
from pyro_sshmc.tables.layout import refuse_matrix
from pyro_sshmc.tensors import common_device


class Rows(NamedTuple):
    """Complete rows on one device. `used` marks them among the rows that were given."""

    predictors: Tensor
    weights: Tensor
    offset: Tensor
    stratum: Tensor
    used: np.ndarray
    trials: Tensor
    groups: list[GroupRows]

    def by_stratum(self, num_strata: int) -> tuple[Tensor, ...]:
        """The positions of each stratum's rows."""
        return self.stratum.argsort(stable=True).split(self.stratum.bincount(minlength=num_strata).tolist())


class Reader:
    """Reads the data of a fit, then new data in the same way.

    `extras` holds the arguments weights, offset, strata and trials, each a column's name, values or None.
    `grammar` holds the options of `FormulaDesign`.
    """

    def __init__(
        self, source: Any, data: Any, extras: dict[str, Any], context: Mapping[str, Any], **grammar: bool
    ) -> None:
        source, data = to_pandas(source), to_pandas(data)
        self.levels: pd.Index | None = None
        self.groups: list[GroupTerm] = []
        self.labels: pd.CategoricalDtype | None = None
        self.has_trials = extras.get("trials") is not None
        self._given = {
            role: value if isinstance(value, str) else None
            for role, value in extras.items()
            if value is not None
        }
        self._design: FormulaDesign | ArrayDesign
        if isinstance(source, str):
            table = _as_table(data)
            refuse_matrix(table)
            reserved = [name for name in self._given.values() if name]
            self._read_table(FormulaDesign(source, table, reserved, context, **grammar), table, extras)
        else:
            self._read_arrays(source, data, extras)
        self.names = self._design.names
        _refuse_infinite(self.rows.predictors, self.names)
        _refuse_infinite(self.outcome[:, None], [self.outcome_name])
        _warn_of_totals(self.rows.predictors, self.outcome)
        # Results are tensors like this one, or arrays if no tensor was given.
        self.like = next((v.new_empty(0) for v in (source, data) if isinstance(v, Tensor)), None)

    def _read_table(self, design: FormulaDesign, table: pd.DataFrame, extras: dict[str, Any]) -> None:
        self._design, self.outcome_name, self.groups = design, design.outcome_name, design.groups
        if self.has_trials and "trials" in design.additions:
            raise ValueError("The trials are given both in the formula and as an argument. Give them once.")
        self.has_trials |= "trials" in design.additions
        selected = design.select(table, outcome=True)
        extra = _read_extras(extras, table, len(table))
        used = _rows_to_fit({name: selected[name].isna().to_numpy() for name in selected}, extra)
        selected = _keep(selected, used).reset_index(drop=True)
        predictors, outcome, self.precision = design.fit(selected)
        self.outcome, self.labels = torch.from_numpy(outcome), design.labels
        rows = self._assemble(torch.from_numpy(predictors), extra, used, fitting=True)
        rows = rows._replace(groups=[group.fit(selected) for group in self.groups])
        self.rows, self.index = self._complete(rows, design, selected, trials=True), table.index[used]

    def _complete(self, rows: Rows, design: FormulaDesign, table: pd.DataFrame, *, trials: bool) -> Rows:
        """Add the formula's own offset and trials."""
        for group, own in zip(self.groups, rows.groups, strict=False):
            _refuse_infinite(own.slopes, group.slopes.names)
        if "offset" in design.additions:
            rows = rows._replace(
                offset=rows.offset + rows.offset.new_tensor(design.addition("offset", table))
            )
        if trials and "trials" in design.additions:
            rows = rows._replace(trials=rows.trials.new_tensor(design.addition("trials", table)))
        return rows

    def _read_arrays(self, source: Any, data: Any, extras: dict[str, Any]) -> None:
        if isinstance(data, str):
            raise ValueError("Give the formula first and then its data, or else the arrays X and y.")
        device = common_device({"X": source, "y": data, **extras}) or torch.device("cpu")
        predictors = as_matrix(source)
        self._design, self.outcome_name = ArrayDesign(source, predictors.shape[1]), "y"
        outcome = as_vector(data, "y", len(predictors))
        _refuse_misaligned(data, source, "y")
        extra = _read_extras(extras, source, len(predictors))
        missing = {"y": outcome.isnan().cpu().numpy()} | _missing_cells(predictors, self._design.names)
        used = _rows_to_fit(missing, extra)
        self.precision = np.array(
            [torch.finfo(v.dtype).eps for v in [predictors] * predictors.shape[1] + [outcome]]
        )
        self.outcome = _keep(outcome, used).to(device, torch.float64)
        self.rows = self._assemble(_keep(predictors, used).to(device), extra, used, fitting=True)
        self.index = (source.index if isinstance(source, pd.DataFrame) else pd.RangeIndex(len(used)))[used]

    def read_new(self, data: Any, extras: dict[str, Any], *, groups: bool = True) -> Rows:
        """Rows to predict, with or without their groups. An extra that named a column in fitting names it again."""
        data = to_pandas(data)
        if extras.get("strata") is not None and self.levels is None:
            raise ValueError("strata was given, but the model was fitted without strata.")
        for role, name in self._given.items():
            if extras[role] is None:
                if not isinstance(data, pd.DataFrame | Mapping) or name not in data:
                    column = f", or add the column {name!r}" if name else ""
                    raise ValueError(
                        f"The model was fitted with {role}. Pass {role} for the new rows{column}."
                    )
                extras = extras | {role: name}
        device = common_device({"new_data": data, **extras}) or torch.device("cpu")
        design, trials = self._design, extras.get("trials") is None
        if isinstance(design, FormulaDesign):
            data = _as_table(data)
            selected = design.select(data, outcome=False, groups=groups, trials=trials)
            missing = {name: selected[name].isna().to_numpy() for name in selected}
        else:
            matrix = design.transform(data)
            missing = _missing_cells(matrix, self.names)
        extra = _read_extras(extras, data, len(data))
        if (extra["weights"] == 0).any():
            raise ValueError("A new row with zero weight has infinite variance. Give positive weights.")
        used = _complete_rows(missing, extra, "Predictions are NaN for")
        if isinstance(design, FormulaDesign):
            selected = _keep(selected, used).reset_index(drop=True)
            predictors = torch.from_numpy(design.transform(selected))
        else:
            predictors = _keep(matrix, used)
        _refuse_infinite(predictors, self.names)
        rows = self._assemble(predictors.to(device), extra, used, fitting=False)
        if not isinstance(design, FormulaDesign):
            return rows
        rows = rows._replace(groups=[group.transform(selected) for group in self.groups if groups])
        return self._complete(rows, design, selected, trials=trials)

    def _assemble(self, predictors: Tensor, extra: pd.DataFrame, used: np.ndarray, *, fitting: bool) -> Rows:
        extra = _keep(extra, used)
        stratum = np.zeros(len(extra), dtype=np.int64)
        if "strata" in extra:
            name = self._given["strata"] or "strata"
            if fitting:
                self.levels = pd.Index(pd.Categorical(extra["strata"]).remove_unused_categories().categories)
                warn(*columns.doubtful_levels(self.levels, name))
            assert self.levels is not None
            columns.refuse_unseen_levels(extra["strata"], self.levels, name)
            stratum = self.levels.get_indexer(extra["strata"].astype(object))
        vectors = extra["weights"].to_numpy(), extra["offset"].to_numpy(), stratum, extra["trials"].to_numpy()
        weights, offset, codes, trials = (torch.tensor(v, device=predictors.device) for v in vectors)
        return Rows(predictors, weights, offset, codes, used, trials, [])


def _as_table(data: Any) -> pd.DataFrame:
    if (table := as_frame(data)) is None:
        raise ValueError(
            "A formula needs its data as a DataFrame of pandas or polars, an Arrow table or a dict of "
            f"columns, not as {type(data).__name__}."
        )
    return table


def _keep(rows: Any, used: np.ndarray) -> Any:
    """Rows of a table or a tensor, without a copy if all are used."""
    if used.all():
        return rows
    return rows[torch.from_numpy(used).to(rows.device)] if isinstance(rows, Tensor) else rows[used]


def _refuse_misaligned(values: Any, table: Any, name: str) -> None:
    """Rows are matched by position, which would be wrong for the same labels in another order."""
    labelled = all(isinstance(v, pd.Series | pd.DataFrame) for v in (values, table))
    if labelled and not values.index.equals(table.index) and values.index.isin(table.index).all():
        raise ValueError(
            f"The index of {name} is in another order than that of the data. Align it with .loc, "
            f"or pass .to_numpy() to match rows by position."
        )


def _read_extras(extras: dict[str, Any], table: Any, num_rows: int) -> pd.DataFrame:
    extra = pd.DataFrame({"weights": 1.0, "offset": 0.0, "trials": 1.0}, index=range(num_rows))
    for role, values in extras.items():
        if values is None:
            continue
        name, values = role, to_pandas(values)
        if isinstance(values, str):
            if not isinstance(table, pd.DataFrame):
                raise ValueError(
                    f"{role} names the column {values!r}, but the data are no DataFrame. Pass values."
                )
            name, values = values, find_column(table, values)
        if role != "strata":
            extra[role] = as_vector(values, name, num_rows).double().cpu().numpy()
            columns.refuse_infinite(extra[role], name)
        elif np.shape(values) == (num_rows,):
            labels = pd.Series(values.cpu().numpy() if isinstance(values, Tensor) else values)
            extra[role] = columns.tidy(labels.reset_index(drop=True), name)
        else:
            raise ValueError(f"strata must be a column's name, or one label for each of the {num_rows} rows.")
        _refuse_misaligned(values, table, role)
    if (extra["weights"] < 0).any():
        raise ValueError(f"weights must not be negative, but the smallest is {extra['weights'].min()}.")
    return extra


def _suspect_columns(matrix: Tensor) -> list[int]:
    """Columns that may hold NaN or infinity, found without a mask as large as the matrix."""
    return (~matrix.sum(0).isfinite()).nonzero()[:, 0].tolist()


def _missing_cells(matrix: Tensor, names: list[str]) -> dict[str, np.ndarray]:
    return {names[index]: matrix[:, index].isnan().cpu().numpy() for index in _suspect_columns(matrix)}


def _refuse_infinite(matrix: Tensor, names: list[str]) -> None:
    if bad := [names[index] for index in _suspect_columns(matrix) if not matrix[:, index].isfinite().all()]:
        raise ValueError(f"There are infinite values in {quoted(bad)}. Correct or drop those rows.")


def _warn_of_totals(predictors: Tensor, outcome: Tensor) -> None:
    def ends_in_total(values: Tensor) -> bool:
        total = values[:-1].sum(0)
        return bool(
            ((total - values[-1]).abs() < 1e-6 * total.abs()).logical_and(total != values[:-1].amax(0)).any()
        )

    if len(outcome) > 5 and ends_in_total(outcome) and ends_in_total(predictors):
        warn("The last row is the sum of the others, and is fitted like them. If it holds totals, drop it.")


def _complete_rows(missing: dict[str, np.ndarray], extra: pd.DataFrame, action: str) -> np.ndarray:
    masks = [*missing.items(), *((role, extra[role].isna().to_numpy()) for role in extra)]
    incomplete = np.zeros(len(extra), dtype=bool)
    for _, mask in masks:
        incomplete |= mask
    if incomplete.any():
        counts = ", ".join(f"{mask.sum()} in {name!r}" for name, mask in masks if mask.any())
        warn(f"{action} {incomplete.sum()} of {len(extra)} rows with missing values ({counts}).")
    return ~incomplete


def _rows_to_fit(missing: dict[str, np.ndarray], extra: pd.DataFrame) -> np.ndarray:
    used = _complete_rows(missing, extra, "Dropped") & (extra["weights"] > 0).to_numpy()
    if used.sum() < 3:
        raise ValueError(
            f"Too few rows: {used.sum()} of {len(used)} are complete and have a positive weight, "
            f"and a regression needs two more rows than predictors."
        )
    return used
