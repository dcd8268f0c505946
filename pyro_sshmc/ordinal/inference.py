"""Standard errors and test statistics at a least-squares minimum.

With Z the whitened root of the covariance and Q an orthonormal basis of the whitened slopes, UΓ has the
eigenvalues of Z(I − QQᵀ)Zᵀ. Its traces therefore need no matrix with a row and a column for every statistic.
"""

import math
from typing import NamedTuple

import torch
from scipy.special import chdtrc
from torch import Tensor

from pyro_sshmc.messages import listing
from pyro_sshmc.ordinal.messages import NOT_CONVERGED, choose
from pyro_sshmc.ordinal.moments import Moments, squared_norm
from pyro_sshmc.ordinal.optimise import Minimum, Problem, undetermined


class Estimator(NamedTuple):
    """A weight, and the moments of the chi-square distribution that the test statistic is adjusted to."""

    name: str
    weighting: str
    adjustment: str | None


_ESTIMATORS = {
    "WLSMV": ("DWLS", "mean and variance"),
    "WLSM": ("DWLS", "mean"),
    "DWLS": ("DWLS", None),
    "ULSMV": ("ULS", "mean and variance"),
    "ULSM": ("ULS", "mean"),
    "ULS": ("ULS", None),
    "WLS": ("WLS", None),
}


def find_estimator(name: str) -> Estimator:
    """The estimator with one of lavaan's names."""
    name = choose("estimator", name, _ESTIMATORS)
    return Estimator(name, *_ESTIMATORS[name])


class Solution(NamedTuple):
    """A minimum with what follows from it."""

    parameters: Tensor
    implied: Tensor
    slopes: Tensor  # parameters × statistics
    influence: Tensor  # a root of the parameters' sandwich covariance
    vcov: Tensor
    test: dict[str, float]
    trace: float  # tr(UΓ)
    notes: list[str]
    converged: bool


def infer(
    problem: Problem, moments: Moments, minimum: Minimum, estimator: Estimator, robust: bool = True
) -> Solution:
    """Compute the covariance of the estimates and the test of fit."""
    slopes = problem.slopes(minimum.parameters)
    whitened = moments.whiten(slopes)
    basis, triangle = torch.linalg.qr(whitened.T)
    loose = undetermined(problem, whitened)
    if loose:
        basis, triangle = basis * math.nan, triangle * math.nan
    blocks = moments.project(basis)
    projected = torch.cat(blocks)
    influence = torch.linalg.solve_triangular(triangle, projected.T, upper=True).T
    vcov = influence.T @ influence if robust else torch.cholesky_inverse(triangle, upper=True)
    df = slopes.shape[1] - slopes.shape[0]
    converged = minimum.converged and not loose
    chisq = 0.0 if df == 0 and converged and minimum.discrepancy < 1e-8 else minimum.discrepancy
    trace = moments.trace - squared_norm(projected)
    test = {"chisq": chisq, "df": df, "pvalue": math.nan if estimator.weighting == "ULS" else tail(chisq, df)}
    if estimator.adjustment:
        scaled, factor = chisq, math.nan
        if df > 0 and estimator.adjustment == "mean":
            scaled, factor = chisq * df / trace, trace / df
        elif df > 0:
            cross = sum(
                squared_norm(z.T @ block) for z, block in zip(moments.whitened_roots, blocks, strict=True)
            )
            square = moments.trace_of_square - 2 * cross + squared_norm(projected.T @ projected)
            scaled, factor = scale_and_shift(chisq, df, trace, square)
        test |= {"chisq.scaled": scaled, "df.scaled": df, "pvalue.scaled": tail(scaled, df)}
        test["chisq.scaling.factor"] = factor
    cause = (
        f"At the last estimates the data do not determine {listing(loose)}: simplify the model there."
        if loose
        else "Simplify the model, give other starting values or raise max_iterations."
    )
    notes = [minimum.note] * bool(minimum.note) if converged else [f"{NOT_CONVERGED} {minimum.note or cause}"]
    implied = problem.implied(minimum.parameters)
    return Solution(minimum.parameters, implied, slopes, influence, vcov, test, trace, notes, converged)


def scale_and_shift(chisq: float, df: int, trace: float, trace_of_square: float) -> tuple[float, float]:
    """The statistic with a chi-square's mean and variance (Asparouhov and Muthén 2010), and its divisor."""
    factor = math.sqrt(trace_of_square / df) if trace_of_square > 0 else math.nan
    return (chisq - trace) / factor + df, factor


def tail(chisq: float, df: float) -> float:
    """The p-value of a chi-square statistic, or NaN if there is nothing to test."""
    return float(chdtrc(df, max(chisq, 0.0))) if df > 0 else math.nan
