"""Simulation-based calibration of r2_glm (Talts and others 2018).

Draw parameters from the prior as the manual states it, with none of the package's code, simulate data, fit, and
rank each true value among its draws. If the fit is right, the ranks are uniform. The priors that by default
depend on the outcome are given.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.regression_calibration import print_ranks
from pyro_sshmc.regression import R2D2, r2_glm

SIZES = np.resize([2, 4, 6, 12], 24)
OPTIONS = {
    "gaussian": {"prior": R2D2(), "intercept_prior": (10.0, 3.0), "residual_scale": 2.0},
    "poisson": {"prior": R2D2(0.4, 6.0), "intercept_prior": (1.0, 0.5), "residual_scale": 0.7},
}
FORMULAS = {"gaussian": "y ~ x + z + (1 + x | g)", "poisson": "y ~ x + z + offset(log(t)) + (1 | g)"}


def design():
    """The same for every replicate, so that the model is compiled once."""
    rng, group = np.random.default_rng(0), np.repeat(np.arange(len(SIZES)), SIZES)
    x = rng.normal(2, 1.5, len(group))
    return pd.DataFrame({"x": x, "z": rng.normal(x, 3), "t": rng.uniform(1, 3, len(group)), "g": group})


def simulate(family, rng):
    """A table, and the true value of each column of the draws and of the log-likelihood."""
    table, options, normal = design(), OPTIONS[family], family == "gaussian"
    prior, predictors = options["prior"], table[["x", "z"]]
    r2 = rng.beta(prior.mean * prior.precision, (1 - prior.mean) * prior.precision)
    sigma = rng.exponential(options["residual_scale"]) if normal else options["residual_scale"]
    scales = sigma * np.sqrt(r2 / (1 - r2) * rng.dirichlet([prior.concentration] * (3 + normal)))
    beta = rng.normal(0, scales[:2]) / predictors.std()
    truth = {
        "Intercept": rng.normal(*options["intercept_prior"]) - beta @ predictors.mean(),
        **beta,
        "R2": r2,
    }
    linear = truth["Intercept"] + predictors @ beta
    if normal:
        # LKJ(2) in two dimensions. The prior is for the intercept at the mean of x, and the draws have it at 0.
        correlation = 2 * rng.beta(2, 2) - 1
        root = scales[2:, None] * np.array([[1, 0], [correlation, np.sqrt(1 - correlation**2)]])
        root = np.array([[1, -table.x.mean() / table.x.std()], [0, 1 / table.x.std()]]) @ root
        effects, deviations = rng.normal(size=(len(SIZES), 2)) @ root.T, np.linalg.norm(root, axis=1)
        truth |= {"sigma": sigma, "sd(1|g)": deviations[0], "sd(x|g)": deviations[1]}
        truth["cor(1,x|g)"] = root[0] @ root[1] / deviations.prod()
        truth |= {f"x|g[{level}]": value for level, value in enumerate(effects[:, 1])}
        law = stats.norm(linear + effects[table.g, 0] + effects[table.g, 1] * table.x, sigma)
    else:
        effects, truth["sd(1|g)"] = rng.normal(0, scales[2], (len(SIZES), 1)), scales[2]
        law = stats.poisson(table.t * np.exp(linear + effects[table.g, 0]))
    truth |= {f"1|g[{level}]": value for level, value in enumerate(effects[:, 0])}
    y = law.rvs(random_state=rng)
    truth["log-likelihood"] = (law.logpdf if normal else law.logpmf)(y).sum()
    return table.assign(y=y), pd.Series(truth)


def replicate(family, rng, **options):
    """A simulated table, its true values, and its fit."""
    table, truth = simulate(family, rng)
    options = {"seed": rng.integers(2**32), "disable_progbar": True, **OPTIONS[family], **options}
    return table, truth, r2_glm(FORMULAS[family], table, family, **options)


def ranks_of(truth, fit, rng):
    """Each true value's quantile among the draws."""
    draws = fit.draws.assign(**{"log-likelihood": fit.log_likelihood().sum(1)})
    return ((draws[truth.index] < truth).sum() + rng.random()) / (len(draws) + 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("family", nargs="?", choices=list(OPTIONS), help="by default, both")
    parser.add_argument("--replicates", type=int, default=200)
    options, draws = parser.parse_args(), 500
    for family in [options.family] if options.family else OPTIONS:
        rng, ranks, divergences = np.random.default_rng(0), [], 0
        for _ in range(options.replicates):
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                _, truth, fit = replicate(family, rng, num_samples=draws, num_chains=1)
            ranks.append(ranks_of(truth, fit, rng))
            divergences += fit.num_divergences
        print(f"{FORMULAS[family]}, {family}: {divergences} of {draws * options.replicates} draws diverged")
        # The smallest group and the largest stand for the rest.
        print_ranks(pd.DataFrame(ranks).filter(regex=r"[^\]]$|\[[03]\]"))


if __name__ == "__main__":
    main()
