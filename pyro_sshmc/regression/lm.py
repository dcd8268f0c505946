"""The entry point: from data to a fitted regression."""

import math
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from pyro_sshmc.diagnostics import ConvergenceWarning
from pyro_sshmc.messages import quoted, warn
from pyro_sshmc.regression.decomposition import Statistics, decompose
from pyro_sshmc.regression.exact import draw_exact
from pyro_sshmc.regression.fit import R2Fit
from pyro_sshmc.regression.parameters import COMMON, SCALARS, Posterior, Priors, report
from pyro_sshmc.regression.prior import R2, beta_shapes, overruling
from pyro_sshmc.regression.results import make_rng, refuse_bad_counts, refuse_clashes
from pyro_sshmc.regression.rows import Reader
from pyro_sshmc.regression.sampling import run_chains


def r2_lm(
    formula: Any,
    data: Any,
    prior: R2 | None = None,
    *,
    weights: Any = None,
    offset: Any = None,
    strata: Any = None,
    strata_scale: float = 1.0,
    intercept_prior: Literal["flat", "normal", "normal_centered"] = "flat",
    method: Literal["auto", "exact", "sshmc"] = "auto",
    num_samples: int = 4000,
    seed: int | None = None,
    num_chains: int = 4,
    warmup_steps: int = 500,
    target_accept_prob: float = 0.95,
    context: Mapping[str, Any] | None = None,
) -> R2Fit:
    """Fit a linear regression with a prior on R², as `r2_lm(formula, data)` or `r2_lm(X, y)`.

    A formula is evaluated as Python code, so it must be trusted. The values in the data never are.
    Rows with missing values are dropped with a warning.

    Args:
        formula: A formula as in R, such as `"y ~ x * factor(group) + log(z)"`. Or the predictors X, as a
            tensor, an array or a numeric table without a column of ones.
        data: The formula's table, of pandas, polars or Arrow; or the outcome y.
        prior: The prior on R², or `None` for the uniform one.
        weights: A column's name or values. A row's residual variance is σ² over its weight, and rows of
            zero weight are left out.
        offset: A column's name or values, added to the linear predictor.
        strata: A column's name or labels. Each stratum gets its own regression, with
            logit R² ~ Normal(logit R2_common, R2_spread), and `prior` is the prior of R2_common.
        strata_scale: The scale of the half-normal prior of R2_spread.
        intercept_prior: `"flat"`; `"normal"` for the paper's Normal(0, σ_y/√N), where σ_y is the outcome's
            standard deviation under the model; or `"normal_centered"` for that prior on the mean outcome at
            the predictors' means, which does not depend on their origins.
        method: `"exact"` gives independent draws, and needs a flat intercept prior and no strata.
            `"sshmc"` samples a Pyro model. `"auto"` is exact wherever that applies.
        num_samples: The number of draws, over all chains.
        seed: Makes the draws repeatable. By default it is drawn from torch's global generator.
        num_chains: The number of chains. Exact draws are dealt into as many for diagnostics.
        warmup_steps: The warm-up of each chain of `"sshmc"`.
        target_accept_prob: The acceptance rate to which `"sshmc"` tunes its step size.
        context: Functions and constants that the formula uses, by name.

    Raises:
        ValueError: With the cause, if the data or the options do not define a posterior.
    """
    method = _choose_method(method, intercept_prior, strata is not None)
    refuse_bad_counts(num_samples=num_samples, num_chains=num_chains, warmup_steps=warmup_steps)
    if not 0 < strata_scale < math.inf:
        raise ValueError(f"strata_scale must be positive and finite, but is {strata_scale!r}.")

    reader = Reader(formula, data, {"weights": weights, "offset": offset, "strata": strata}, context or {})
    refuse_clashes(["Intercept", *reader.names, *SCALARS, *COMMON])
    statistics = _decompose_strata(reader)
    priors = Priors(
        shapes=beta_shapes(prior, len(reader.names)),
        intercept=intercept_prior,
        strata_scale=None if strata is None else float(strata_scale),
    )

    rng = make_rng(seed)
    num_chains = min(num_chains, num_samples)
    if method == "exact":
        posterior = Posterior([draw_exact(statistics[0], priors.shapes, num_samples, rng)], None, None)
    else:
        posterior = run_chains(
            statistics,
            priors,
            rng,
            num_samples=num_samples,
            num_chains=num_chains,
            warmup_steps=warmup_steps,
            target_accept_prob=target_accept_prob,
        )
    fit = R2Fit(reader, statistics, priors, posterior, num_chains, rng)
    if method == "sshmc" and not fit.verdict.ok:
        warn(str(fit.verdict), category=ConvergenceWarning)
    if prior is not None and strata is None:
        # A normal prior of the intercept moves R² too, and that is not this prior's doing.
        flat = (
            posterior.strata[0]
            if intercept_prior == "flat"
            else draw_exact(statistics[0], priors.shapes, 1000, rng)
        )
        r2 = report(flat, statistics[0], rng)[:, SCALARS.index("R2") - len(SCALARS)]
        warn(*overruling(prior, statistics[0], float(np.median(r2))))
    return fit


def _choose_method(method: str, intercept_prior: str, stratified: bool) -> Literal["exact", "sshmc"]:
    if method not in ("auto", "exact", "sshmc"):
        raise ValueError(f"method must be 'auto', 'exact' or 'sshmc', but is {method!r}.")
    if intercept_prior not in ("flat", "normal", "normal_centered"):
        raise ValueError(
            f"intercept_prior must be 'flat', 'normal' or 'normal_centered', but is {intercept_prior!r}."
        )
    if stratified and intercept_prior == "normal":
        raise ValueError("With strata, intercept_prior must be 'flat' or 'normal_centered'.")
    obstacle = "strata" if stratified else None if intercept_prior == "flat" else "a normal intercept prior"
    if method == "exact" and obstacle:
        raise ValueError(f"There is no exact method with {obstacle}. Use method='sshmc' or leave it out.")
    return "sshmc" if obstacle or method == "sshmc" else "exact"


def _decompose_strata(reader: Reader) -> list[Statistics]:
    rows, names = reader.rows, [*reader.names, reader.outcome_name]
    fields = rows.predictors, reader.outcome, rows.weights, rows.offset
    if reader.levels is None:
        return [decompose(*fields, names, reader.precision)]
    if len(reader.levels) < 2:
        raise ValueError(f"strata has the one level {quoted(reader.levels)}. Fit without strata.")
    statistics, failures = [], {}
    for level, members in zip(reader.levels, rows.by_stratum(len(reader.levels)), strict=True):
        predictors, outcome, weights, offset = (field[members] for field in fields)
        try:
            statistics.append(decompose(predictors, outcome, weights, offset, names, reader.precision))
        except ValueError as error:
            failures[level] = error
    if failures:
        level, reason = next(iter(failures.items()))
        raise ValueError(
            f"In stratum {str(level)!r}: {reason} Each stratum needs a regression of its own; "
            f"{len(failures)} of {len(reader.levels)} have none: {quoted(failures)}. Merge or drop them."
        )
    return statistics
