"""Fit indices under lavaan's names."""

import math

import torch
from scipy import special, stats
from torch import Tensor

from pyro_sshmc.ordinal.inference import Estimator, Solution, infer
from pyro_sshmc.ordinal.items import pair_matrix
from pyro_sshmc.ordinal.moments import CHUNK, Moments, squared_norm
from pyro_sshmc.ordinal.optimise import Problem, minimise

_LEVEL, _CLOSE, _NOT_CLOSE = 0.9, 0.05, 0.08


def fit_measures(
    solution: Solution, moments: Moments, estimator: Estimator, rows: int, count: int
) -> dict[str, float]:
    """Every index for a model of ``count`` items."""
    cut = len(moments.statistics) - math.comb(count, 2)
    test, baseline = solution.test, _independence(moments, estimator, cut).test
    chisq, df, null_df = test["chisq"], test["df"], baseline["df"]
    measures = {"npar": len(solution.parameters), "fmin": chisq / (2 * rows), **test}
    measures |= {f"baseline.{name}": value for name, value in baseline.items()}
    measures |= _incremental(chisq, df, baseline["chisq"], null_df) | _rmsea(chisq, df, rows - 1)
    measures |= {"rmsea.ci.level": _LEVEL, "rmsea.close.h0": _CLOSE, "rmsea.notclose.h0": _NOT_CLOSE}
    if estimator.adjustment:
        scaled = _incremental(test["chisq.scaled"], df, baseline["chisq.scaled"], null_df)
        if estimator.adjustment == "mean":
            scaled |= _rmsea(chisq, solution.trace if df else 0, rows - 1)
        else:
            scaled |= _rmsea(test["chisq.scaled"], df, rows - 1)
        measures |= {f"{name}.scaled": value for name, value in scaled.items()}
        robust = _likelihood_indices(solution, moments, rows, count)
        measures |= {f"{name}.robust": value for name, value in robust.items()}
    return measures | _residual_indices(solution, moments, cut, count) | _absolute(chisq, df, moments, rows)


def _independence(moments: Moments, estimator: Estimator, cut: int) -> Solution:
    """The baseline model: free thresholds and no correlation."""
    selection = torch.eye(cut, len(moments.statistics), dtype=torch.float64, device=moments.statistics.device)
    problem = Problem(lambda thresholds: thresholds @ selection, lambda _: selection, moments.names[:cut])
    return infer(problem, moments, minimise(problem, moments, moments.statistics[:cut], 50), estimator)


def _ratio(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator else math.nan


def _incremental(chisq: float, df: float, null: float, null_df: float) -> dict[str, float]:
    excess, null_excess = chisq - df, null - null_df
    worst = max(excess, null_excess, 0.0)
    tli = 1 - _ratio(excess * null_df, null_excess * df) if df else 1.0
    nfi = 1 - _ratio(chisq, null)
    return {
        "cfi": 1 - max(excess, 0.0) / worst if worst else 1.0,
        "tli": tli,
        "nnfi": tli,
        "rfi": 1 - _ratio(chisq * null_df, null * df) if df else 1.0,
        "nfi": nfi,
        "pnfi": nfi * df / null_df,
        "ifi": _ratio(null - chisq, null - df),
        "rni": 1 - _ratio(excess, null_excess),
    }


def _rmsea(chisq: float, df: float, size: float) -> dict[str, float]:
    """The root mean square error of approximation, its interval, and the tests of close and of poor fit."""
    names = ("rmsea", "rmsea.ci.lower", "rmsea.ci.upper", "rmsea.pvalue", "rmsea.notclose.pvalue")
    if df == 0:
        return dict(zip(names, (0.0, 0.0, 0.0, math.nan, math.nan), strict=True))
    if not math.isfinite(chisq + df + size):
        return dict.fromkeys(names, math.nan)
    chisq = max(chisq, 0.0)

    def limit(probability: float) -> float:
        if special.chdtr(df, chisq) <= probability:
            return 0.0
        return float(special.chndtrinc(chisq, df, probability))

    shifts = (max(chisq - df, 0.0), limit((1 + _LEVEL) / 2), limit((1 - _LEVEL) / 2))
    close, not_close = (float(stats.ncx2.cdf(chisq, df, size * df * h**2)) for h in (_CLOSE, _NOT_CLOSE))
    values = (*(math.sqrt(shift / (size * df)) for shift in shifts), 1 - close, not_close)
    return dict(zip(names, values, strict=True))


def _likelihood_indices(solution: Solution, moments: Moments, rows: int, count: int) -> dict[str, float]:
    """Estimates of the indices that maximum likelihood would give on the latent responses (Savalei 2021)."""
    pairs, df = math.comb(count, 2), solution.test["df"]
    observed, implied = (pair_matrix(s[-pairs:], count, 1.0) for s in (moments.statistics, solution.implied))
    chisq = null = factor = math.nan
    if not any(torch.linalg.cholesky_ex(matrix).info for matrix in (observed, implied)):
        precision = implied.inverse()
        null = -rows * observed.logdet().item()
        chisq = null + rows * ((observed * precision).sum() + implied.logdet() - count).item()
        factor = (rows - 1) * _expected_discrepancy(solution, moments, precision) / df if df else 1.0
    null_factor = (rows - 1) * squared_norm(moments.root[:, -pairs:]) / pairs
    # These indices compare the noncentralities, so each statistic first loses the excess of its mean over df.
    indices = _incremental(chisq - (factor - 1) * df, df, null - (null_factor - 1) * pairs, pairs)
    kept = {name: indices[name] for name in ("cfi", "tli", "nnfi", "rni")}
    return kept | _rmsea(_ratio(chisq, factor), df, _ratio(rows - 1, factor))


def _expected_discrepancy(solution: Solution, moments: Moments, precision: Tensor) -> float:
    """The mean of ½ tr((Σ⁻¹E)²) over the sampling distribution of the residual correlations E."""
    count = len(precision)
    pairs, batch = math.comb(count, 2), max(1, CHUNK // count**2)
    total = 0.0
    for root, influence in zip(moments.root.split(batch), solution.influence.split(batch), strict=True):
        products = (
            pair_matrix(root[:, -pairs:] - influence @ solution.slopes[:, -pairs:], count, 0.0) @ precision
        )
        total += (products * products.mT).sum().item() / 2
    return total


def _residual_indices(solution: Solution, moments: Moments, cut: int, count: int) -> dict[str, float]:
    residuals = moments.statistics - solution.implied
    everything, correlations = squared_norm(residuals), squared_norm(residuals[cut:])
    rmr = math.sqrt(everything / (len(residuals) + count))
    srmr = math.sqrt(correlations / math.comb(count + 1, 2))
    return {
        "rmr": rmr,
        "rmr_nomean": srmr,
        "srmr": srmr,
        "srmr_bentler": rmr,
        "srmr_bentler_nomean": srmr,
        "crmr": math.sqrt(everything / len(residuals)),
        "crmr_nomean": math.sqrt(correlations / math.comb(count, 2)),
    }


def _absolute(chisq: float, df: float, moments: Moments, rows: int) -> dict[str, float]:
    size = len(moments.statistics)
    gfi = 1 - _ratio(chisq, squared_norm(moments.whiten(moments.statistics)))
    return {
        "cn_05": _ratio(float(special.chdtri(df, 0.05)) * (rows - 1), chisq) + 1,
        "cn_01": _ratio(float(special.chdtri(df, 0.01)) * (rows - 1), chisq) + 1,
        "gfi": gfi,
        "agfi": 1 - size / df * (1 - gfi) if df else 1.0,
        "pgfi": gfi * df / size,
        "mfi": math.exp(-(chisq - df) / (2 * (rows - 1))),
        "wrmr": math.sqrt(chisq / size),
    }
