"""Simulation-based calibration of the stratified regression (Talts and others 2018).

Draw parameters from the prior, simulate data, fit, and rank each true value among its draws. If the fit is
right, the ranks are uniform. The intercepts and scales have improper priors; these are the invariant ones,
so any fixed true values serve.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

from pyro_sshmc.regression import R2, r2_lm

PRIOR = R2(0.3, what="mean")
SIZES = (8, 12, 20, 30, 50, 100)


def simulate(num_predictors, rng):
    """Predictors, outcome, strata, and the true value of each column of the draws."""
    common, spread = rng.beta(num_predictors / 2, PRIOR.eta(num_predictors)), abs(rng.normal())
    truth, parts = {"R2_common": common, "R2_spread": spread}, []
    for stratum, size in enumerate(SIZES):
        r2 = special.expit(rng.normal(special.logit(common), spread))
        x = rng.normal(size=(size, num_predictors)) + rng.normal(size=(size, 1)) + stratum
        intercept, sigma = stratum - 2.0, 2.0**stratum / 4
        root = np.linalg.cholesky(np.atleast_2d(np.cov(x.T)))
        direction = rng.normal(size=num_predictors)
        beta = np.linalg.solve(root.T, direction / np.linalg.norm(direction)) * sigma * np.sqrt(r2 / (1 - r2))
        parts.append((x, intercept + x @ beta + sigma * rng.normal(size=size), np.full(size, stratum)))
        values = {"R2": r2, "sigma": sigma, "Intercept": intercept, "x0": beta[0]}
        truth |= {f"{name}[{stratum}]": value for name, value in values.items()}
    return *(np.concatenate(field) for field in zip(*parts, strict=True)), pd.Series(truth)


def calibrate(replicates, num_predictors, seed=0, **options):
    """Each true value's quantile among the draws; errors of R² with and without pooling; divergences."""
    rng = np.random.default_rng(seed)
    ranks, errors, divergences = [], [], 0
    for _ in range(replicates):
        x, y, strata, truth = simulate(num_predictors, rng)
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            fit = r2_lm(x, y, PRIOR, strata=strata, seed=rng.integers(2**32), **options)
        divergences += fit.num_divergences
        ranks.append(((fit.draws[truth.index] < truth).sum() + rng.random()) / (len(fit.draws) + 1))
        for stratum in range(len(SIZES)):
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                alone = r2_lm(x[strata == stratum], y[strata == stratum], PRIOR, num_samples=1000, seed=0)
            estimates = {"pooled": fit.draws[f"R2[{stratum}]"].mean(), "separate": alone.draws["R2"].mean()}
            errors.append({name: value - truth[f"R2[{stratum}]"] for name, value in estimates.items()})
    return pd.DataFrame(ranks), pd.DataFrame(errors), divergences


def print_ranks(ranks):
    """For each column of true values' quantiles among their draws, what should be 0.5, 0.9 and not small."""
    table = {
        "50% coverage": ((ranks - 0.5).abs() < 0.25).mean(),
        "90% coverage": ((ranks - 0.5).abs() < 0.45).mean(),
        "p of uniform ranks": stats.kstest(ranks, "uniform").pvalue,
    }
    print(pd.DataFrame(table).round(3).to_string())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=300)
    parser.add_argument("--predictors", type=int, default=3)
    options = parser.parse_args()
    draws = 500
    ranks, errors, divergences = calibrate(
        options.replicates, options.predictors, num_samples=draws, num_chains=1
    )
    print_ranks(ranks)
    print(f"Divergences: {divergences} in {draws * options.replicates} draws")
    print("Root mean square error of the strata's R²:", errors.pow(2).mean().pow(0.5).round(4).to_dict())


if __name__ == "__main__":
    main()
