"""The difference test for nested models."""

import copy
import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_sshmc.messages import listing, warn
from pyro_sshmc.ordinal.inference import scale_and_shift, tail
from pyro_sshmc.ordinal.messages import OrdinalWarning
from pyro_sshmc.ordinal.moments import squared_norm
from pyro_sshmc.ordinal.optimise import minimise
from pyro_sshmc.ordinal.results import FactorFit, Workings


class DifferenceTest(NamedTuple):
    """The result of `difference_test`.

    Attributes:
        chisq: The difference statistic, adjusted as the fits' own statistics are.
        df: The number of restrictions.
        pvalue: Small if the restrictions worsen the fit.
        method: lavaan's name for the adjustment.
    """

    chisq: float
    df: int
    pvalue: float
    method: str


def difference_test(first: FactorFit, second: FactorFit) -> DifferenceTest:
    """Test the restrictions that turn one model into another, as lavaan's ``lavTestLRT`` does.

    WLSMV and ULSMV use Satorra's (2000) test, scaled and shifted. WLSM and ULSM use Satorra and Bentler's
    (2001). The other estimators use the plain difference, which is chi-square only for WLS.

    Args:
        first: A fit.
        second: A fit of a model with more or fewer restrictions, to the same data by the same estimator.

    Raises:
        ValueError: If a fit did not converge, or the two differ in their data or estimator.
    """
    for name, fit in (("first", first), ("second", second)):
        if not fit.converged:
            raise ValueError(f"The {name} fit did not converge, so it cannot be compared. See its summary().")
    general, restricted = (
        fit._workings for fit in sorted((first, second), key=lambda fit: fit.measures["df"])
    )
    if general.estimator != restricted.estimator:
        raise ValueError(
            f"The fits use {general.estimator.name} and {restricted.estimator.name}. Use one estimator for "
            "both."
        )
    order = _alignment(general, restricted)
    df = int(restricted.solution.test["df"] - general.solution.test["df"])
    if df == 0:
        raise ValueError(
            "The models have the same degrees of freedom, so neither is a restriction of the other."
        )
    chisq, method = restricted.solution.test["chisq"] - general.solution.test["chisq"], "standard"
    notes = _check_nested(general, restricted.solution.implied[order])
    if general.estimator.adjustment == "mean":
        factor, method = (restricted.solution.trace - general.solution.trace) / df, "satorra.bentler.2001"
        chisq = chisq / factor if factor > 0 else math.nan
        if factor <= 0:
            notes.append(
                "The difference's scaling factor is negative, so there is no test. Use WLSMV or ULSMV."
            )
    elif general.estimator.adjustment:
        traces = _difference_traces(general, restricted.solution.slopes[:, order])
        chisq, method = scale_and_shift(chisq, df, *traces)[0], "satorra.2000"
    elif general.estimator.weighting != "WLS":
        notes.append(
            f"The plain difference of {general.estimator.name} statistics is not chi-square, so its p-value "
            "is unreliable. Use WLSMV or ULSMV."
        )
    warn(*notes, category=OrdinalWarning)
    return DifferenceTest(chisq, df, tail(chisq, df), method)


def _alignment(general: Workings, restricted: Workings) -> list[int]:
    """Where each of the general model's statistics is among the restricted model's."""
    one, other = general.structure.layout, restricted.structure.layout
    if unshared := set(one.responses + one.covariates) ^ set(other.responses + other.covariates):
        raise ValueError(
            f"Only one of the models has {listing(sorted(map(str, unshared)))}. Nested models need the same "
            "columns: keep a column in both, and fix its loading or its effect to zero in one."
        )
    positions = {(op, frozenset((lhs, rhs))): k for k, (lhs, op, rhs) in enumerate(other.keys)}
    within = [positions.get((op, frozenset((lhs, rhs))), -1) for lhs, op, rhs in one.keys]
    if general.moments.rows == restricted.moments.rows and sorted(within) == list(range(len(other))):
        order = [group * len(one) + k for group in range(len(general.moments.rows)) for k in within]
        if torch.allclose(general.moments.statistics, restricted.moments.statistics[order], atol=1e-6):
            return order
    raise ValueError(
        "The fits are to different data. Fit both to one table, with the same missing=, ordered= and group=."
    )


def _check_nested(general: Workings, implied: Tensor) -> list[str]:
    """A model can reproduce whatever a model nested in it implies (Bentler and Satorra 2010)."""
    target = copy.copy(general.moments)
    target.statistics = implied
    if minimise(general.structure.problem, target, general.solution.parameters, 500).discrepancy < 1e-3:
        return []
    advice = (
        " Equal thresholds free the items' scales in the later groups, so test that step against the configural "
        "model."
    )
    return [
        "The models do not seem to be nested: the one with more parameters could not reproduce the "
        "correlations that the other implies. The test is valid only for nested models."
        + advice
        * (len(general.moments.rows) > 1)
    ]


def _difference_traces(general: Workings, restricted_slopes: Tensor) -> tuple[float, float]:
    """tr(UΓ) and tr((UΓ)²), where U projects on the directions that only the general model can move in."""
    slopes, moments = general.solution.slopes, general.moments
    span = torch.linalg.qr(slopes.T).Q
    basis, triangle = torch.linalg.qr(moments.whiten(span.T).T)
    shared = triangle @ span.T @ restricted_slopes.T
    extra = torch.linalg.qr(shared, mode="complete").Q[:, len(restricted_slopes) :]
    projected = torch.cat(moments.project(basis @ extra))
    return squared_norm(projected), squared_norm(projected.T @ projected)
