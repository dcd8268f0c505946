"""Polychoric and tetrachoric correlations."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from pyro_sshmc.messages import warn
from pyro_sshmc.ordinal.items import MAX_CATEGORIES, read_items
from pyro_sshmc.ordinal.joint import check_size, joint_likelihood
from pyro_sshmc.ordinal.layout import Layout
from pyro_sshmc.ordinal.messages import NOT_CONVERGED, OrdinalWarning, choose
from pyro_sshmc.ordinal.report import heat_map
from pyro_sshmc.ordinal.sample import sample_of_items
from pyro_sshmc.ordinal.two_step import TwoStep, check_correlations
from pyro_sshmc.tables.frames import as_table
from pyro_sshmc.tables.missing import MissingCodes


@dataclass(frozen=True, repr=False, eq=False)
class PolychoricResult:
    """The result of `polychoric`.

    Attributes:
        corr: The correlation matrix.
        se: The correlations' standard errors, with zero on the diagonal.
        thresholds: A row for each item and the columns t1, t2, …, with NaN past an item's last threshold.
        threshold_se: The thresholds' standard errors.
        statistics: The thresholds (``"x1|t1"``) and then the correlations (``"x1~~x2"``), in one Series.
        categories: Each item's observed categories, from the lowest.
        n: The number of rows used.
        log_likelihood: The maximum of the joint likelihood, or None for the two-step method.
        converged: Whether the estimates were found.
        warnings: The text of each warning that was raised.
    """

    corr: pd.DataFrame
    se: pd.DataFrame
    thresholds: pd.DataFrame
    threshold_se: pd.DataFrame
    statistics: pd.Series
    categories: dict[Hashable, list[Any]]
    n: int
    log_likelihood: float | None
    converged: bool
    warnings: tuple[str, ...]
    _covariance: Callable[[], Tensor] = field(repr=False)

    @cached_property
    def acov(self) -> pd.DataFrame:
        """The asymptotic covariance of `statistics`. It can be large, so it is computed on first use."""
        names = self.statistics.index
        return pd.DataFrame(self._covariance().cpu().numpy(), names, names, copy=False)

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the correlations as a heat map, on new axes or on ``ax``, and return the axes."""
        return heat_map(self.corr, "Polychoric correlations", 1.0, self.converged, ax)

    def __repr__(self) -> str:
        status = "" if self.converged else f"{NOT_CONVERGED}\n"
        return (
            f"{status}Polychoric correlations of {len(self.corr)} items, n = {self.n}\n{self.corr.round(3)}"
        )


def polychoric(
    data: Any,
    *,
    missing: str = "listwise",
    missing_codes: MissingCodes = None,
    method: str = "two-step",
    max_categories: int = MAX_CATEGORIES,
) -> PolychoricResult:
    """Estimate the correlations of the normal responses behind ordinal items.

    For two binary items this is the tetrachoric correlation. Items may differ in their number of categories.

    Args:
        data: A DataFrame or a dict of columns, every one an item; or an array or a tensor, whose columns
            are named x1, x2, …. Numbers are ordered by value, and text needs an ordered categorical.
        missing: ``"listwise"`` uses complete rows. ``"pairwise"`` uses every answer: each pair's complete
            rows in the two-step method, and the likelihood of the answers given in the joint one.
        method: ``"two-step"`` takes the thresholds from the margins, as lavaan does. ``"joint"`` maximises
            the likelihood of two to four items over thresholds and correlations together.
        missing_codes: Codes or labels that mean no answer, such as ``[8, 9, "Refused"]``: one list for every
            column, or a dict from columns' names to lists.
        max_categories: A column with more categories is taken for a continuous one and refused.

    Raises:
        ValueError: If a column cannot be read as an ordinal item, or a pair is never observed together.
    """
    joint = choose("method", method, ["two-step", "joint"]) == "joint"
    notes: list[str] = []
    items = read_items(*as_table(data), missing, max_categories, notes, missing_codes)
    sample, rows = sample_of_items(items), len(items.codes)
    layout, inflation = sample.layout, rows / (rows - 1)
    log_likelihood, converged = None, True
    covariance: Callable[[], Tensor]
    if joint:
        check_size(layout)
        # The joint likelihood corrects no cell, so the notes on its starting values do not apply.
        maximum = joint_likelihood(sample, TwoStep(sample, [], inflation), notes)
        statistics, variances, covariance = maximum.statistics, maximum.acov.diagonal(), maximum.covariance
        log_likelihood, converged = maximum.log_likelihood, maximum.converged
    else:
        estimates = TwoStep(sample, notes, inflation)
        statistics, variances, covariance = estimates.statistics, estimates.variances, estimates.covariance
    notes += check_correlations(layout, statistics)
    warn(*notes, category=OrdinalWarning)
    return PolychoricResult(
        corr=_correlation_table(layout, statistics, 1.0),
        se=_correlation_table(layout, variances.sqrt(), 0.0),
        thresholds=_threshold_table(layout, statistics),
        threshold_se=_threshold_table(layout, variances.sqrt()),
        statistics=pd.Series(statistics.cpu().numpy(), layout.names),
        categories=dict(zip(items.names, items.categories, strict=True)),
        n=rows,
        log_likelihood=log_likelihood,
        converged=converged,
        warnings=tuple(notes),
        _covariance=covariance,
    )


def _correlation_table(layout: Layout, statistics: Tensor, diagonal: float) -> pd.DataFrame:
    matrix = layout.covariance(statistics, diagonal)
    return pd.DataFrame(matrix.cpu().numpy(), layout.responses, layout.responses)


def _threshold_table(layout: Layout, statistics: Tensor) -> pd.DataFrame:
    table = layout.by_response(layout.split(statistics).locations, np.nan)
    return pd.DataFrame(table.cpu().numpy(), layout.responses, [f"t{k + 1}" for k in range(table.shape[1])])
