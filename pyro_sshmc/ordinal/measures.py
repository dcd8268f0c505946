"""Fit indices under lavaan's names."""

import math
import operator

import torch
from scipy import special, stats
from torch import Tensor

from pyro_sshmc.ordinal.inference import Estimator, Solution, infer
from pyro_sshmc.ordinal.layout import Layout, as_correlation
from pyro_sshmc.ordinal.moments import CHUNK, Moments, squared_norm
from pyro_sshmc.ordinal.optimise import Problem, minimise

_LEVEL, _CLOSE, _NOT_CLOSE = 0.9, 0.05, 0.08


def fit_measures(
    solution: Solution, moments: Moments, estimator: Estimator, layout: Layout
) -> dict[str, float]:
    """Every index."""
    test, baseline = solution.test, _independence(moments, estimator, layout).test
    chisq, df, null_df = test["chisq"], test["df"], baseline["df"]
    rows, groups = sum(moments.rows), len(moments.rows)
    size = rows / groups - 1  # with groups, the RMSEA is that of a group of the mean size (Steiger 1998)
    measures = {"npar": len(solution.parameters), "fmin": chisq / (2 * rows), **test}
    measures |= {f"baseline.{name}": value for name, value in baseline.items()}
    measures |= _incremental(chisq, df, baseline["chisq"], null_df) | _rmsea(chisq, df, size)
    measures |= {"rmsea.ci.level": _LEVEL, "rmsea.close.h0": _CLOSE, "rmsea.notclose.h0": _NOT_CLOSE}
    if estimator.adjustment:
        scaled = _incremental(test["chisq.scaled"], df, baseline["chisq.scaled"], null_df)
        if estimator.adjustment == "mean":
            scaled |= _rmsea(chisq, solution.trace if df else 0, size)
        else:
            scaled |= _rmsea(test["chisq.scaled"], df, size)
        measures |= {f"{name}.scaled": value for name, value in scaled.items()}
        robust = _likelihood_indices(solution, moments, layout)
        measures |= {f"{name}.robust": value for name, value in robust.items()}
    return measures | _residual_indices(solution, moments, layout) | _absolute(solution, moments)


def _independence(moments: Moments, estimator: Estimator, layout: Layout) -> Solution:
    """The baseline model, in which the responses do not covary and all else is free in each group."""
    free = torch.ones_like(moments.statistics, dtype=torch.bool)
    layout.split(moments.by_group(free)).pairs.fill_(False)
    places = free.nonzero()
    selection = moments.statistics.new_zeros(len(places), len(free)).scatter_(1, places, 1.0)
    names = [moments.names[k] for k in places[:, 0].tolist()]
    problem = Problem(lambda parameters: parameters @ selection, lambda _: selection, names)
    return infer(problem, moments, minimise(problem, moments, moments.statistics[free], 50), estimator)


def _ratio(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator else math.nan


def _incremental(chisq: float, df: float, null: float, null_df: float) -> dict[str, float]:
    excess, null_excess = chisq - df, null - null_df
    worst = max(excess, null_excess, 0.0)
    tli = 1 - _ratio(excess * null_df, null_excess * df) if df else 1.0
    nfi = 1 - _ratio(chisq, null)
    # With covariates a model can have more restrictions than the baseline, which the normed indices forbid.
    normed = df <= null_df
    return {
        "cfi": 1 - max(excess, 0.0) / worst if worst else 1.0,
        "tli": tli,
        "nnfi": tli,
        "rfi": (1 - _ratio(chisq * null_df, null * df) if df else 1.0) if normed else math.nan,
        "nfi": nfi if normed else math.nan,
        "pnfi": _ratio(nfi * df, null_df),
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


def _likelihood_indices(solution: Solution, moments: Moments, layout: Layout) -> dict[str, float]:
    """Estimates of the indices that maximum likelihood would give on the latent responses (Savalei 2021).

    They are defined for correlations alone, so they are NaN if the model restricts any other statistic.
    """
    rows, groups, df = sum(moments.rows), len(moments.rows), solution.test["df"]
    pairs, sizes = groups * len(layout.first), moments.statistics.new_tensor(moments.rows)
    observed, implied = (
        layout.covariance(moments.by_group(s)) for s in (moments.statistics, solution.implied)
    )
    chisq = null = factor = null_factor = math.nan
    defined = layout.only_items and _saturates_thresholds(solution, moments, layout)
    if defined and not any(torch.linalg.cholesky_ex(matrix).info.any() for matrix in (observed, implied)):
        precision = implied.inverse()
        null = -(sizes @ observed.logdet()).item()
        chisq = (
            null
            + (sizes @ ((observed * precision).sum((1, 2)) + implied.logdet() - len(layout.sizes))).item()
        )
        shares = (sizes * (1 - groups / rows)).tolist()
        expected = [_expected_discrepancy(solution, moments, layout, g, precision[g]) for g in range(groups)]
        factor = sum(map(operator.mul, shares, expected)) / df if df else 1.0
        variances = [squared_norm(layout.split(root).pairs) for root in moments.roots]
        # lavaan gives every group's variances the weight of the whole sample.
        null_factor = (rows - groups) * sum(variances) / pairs
    # These indices compare the noncentralities, so each statistic first loses the excess of its mean over df.
    indices = _incremental(chisq - (factor - 1) * df, df, null - (null_factor - 1) * pairs, pairs)
    kept = {name: indices[name] for name in ("cfi", "tli", "nnfi", "rni")}
    kept |= _rmsea(_ratio(chisq, factor), df, _ratio(rows / groups - 1, factor))
    return kept if defined else dict.fromkeys(kept, math.nan)


def _saturates_thresholds(solution: Solution, moments: Moments, layout: Layout) -> bool:
    """Whether the parameters can move every threshold by itself."""
    slopes = layout.split(moments.by_group(solution.slopes)).pairs.flatten(1)
    thresholds = len(moments.rows) * len(layout.owner)
    return int((slopes == 0).all(1).sum()) >= thresholds


def _expected_discrepancy(
    solution: Solution, moments: Moments, layout: Layout, group: int, precision: Tensor
) -> float:
    """The mean of ½ tr((Σ⁻¹E)²) over the sampling distribution of a group's residual correlations E."""
    batch, total = max(1, CHUNK // precision.numel()), 0.0
    slopes = moments.by_group(solution.slopes)[:, group]
    influences = solution.influence.split([len(root) for root in moments.roots])
    for source, (roots, influence) in enumerate(zip(moments.roots, influences, strict=True)):
        for root, moved in zip(roots.split(batch), influence.split(batch), strict=True):
            products = layout.covariance((source == group) * root - moved @ slopes, 0.0) @ precision
            total += (products * products.mT).sum().item() / 2
    return total


def _residual_indices(solution: Solution, moments: Moments, layout: Layout) -> dict[str, float]:
    """Root mean squares of each group's residuals, averaged by the groups' sizes.

    As in lavaan, the residuals of intercepts, slopes and variances are left out, and a covariate adds a cell.
    """
    observed, implied = moments.by_group(moments.statistics), moments.by_group(solution.implied)
    first, second = (layout.covariance(statistics) for statistics in (observed, implied))
    spread = first.diagonal(dim1=1, dim2=2).sqrt()
    thresholds = layout.split(observed - implied).locations[:, layout.is_ordinal[layout.owner]]
    cells, pairs = math.comb(len(layout.sizes) + 1, 2) + len(layout.covariates), len(layout.first)
    shares = observed.new_tensor(moments.rows) / sum(moments.rows)

    def mean(matrix: Tensor, count: int, locations: Tensor = thresholds[:, :0]) -> float:
        squares = matrix.tril(-1).square().sum((1, 2)) + locations.square().sum(1)
        return (shares @ (squares / max(count + locations.shape[1], 1)).sqrt()).item()

    raw, scaled = first - second, (first - second) / spread[:, None] / spread[..., None]
    correlations = as_correlation(first) - as_correlation(second)
    return {
        "rmr": mean(raw, cells, thresholds),
        "rmr_nomean": mean(raw, cells),
        "srmr": mean(scaled, cells),
        "srmr_bentler": mean(scaled, cells, thresholds),
        "srmr_bentler_nomean": mean(scaled, cells),
        "crmr": mean(correlations, pairs, thresholds),
        "crmr_nomean": mean(correlations, pairs),
        # lavaan lists these two, and leaves them empty whenever an item is ordinal.
        "srmr_mplus": math.nan,
        "srmr_mplus_nomean": math.nan,
    }


def _absolute(solution: Solution, moments: Moments) -> dict[str, float]:
    chisq, df = solution.test["chisq"], solution.test["df"]
    size, rows = len(moments.statistics), sum(moments.rows) - len(moments.rows)
    both = moments.whiten(torch.stack([moments.statistics - solution.implied, moments.statistics]))
    misfit, total = moments.by_group(both).square().sum(2)
    gfi = 1 - (both.new_tensor(moments.rows) @ (misfit / total)).item() / sum(moments.rows)
    return {
        "cn_05": _ratio(float(special.chdtri(df, 0.05)) * rows, chisq) + 1,
        "cn_01": _ratio(float(special.chdtri(df, 0.01)) * rows, chisq) + 1,
        "gfi": gfi,
        "agfi": 1 - size / df * (1 - gfi) if df else 1.0,
        "pgfi": gfi * df / size,
        "mfi": math.exp(-(chisq - df) / (2 * rows)),
        "wrmr": math.sqrt(chisq * len(moments.rows) / size),
    }
