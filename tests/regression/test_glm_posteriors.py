"""The posteriors of r2_glm, against lme4, exact integrals and simulation."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from benchmarks.regression_glm_calibration import OPTIONS, SIZES, ranks_of, replicate
from pyro_sshmc.examples import load_dataset
from pyro_sshmc.regression import r2_glm
from tests.regression.support import chain_error

LME4 = json.loads((Path(__file__).parent / "lme4.json").read_text())["fits"]
SHORT = {"num_samples": 1000, "num_chains": 1, "warmup_steps": 300}
short_chains = pytest.mark.filterwarnings("ignore::pyro_sshmc.ConvergenceWarning")


def assert_same_means(draws, proposals, log_weight):
    """One chain against importance sampling, which must be precise enough to tell."""
    weight = special.softmax(log_weight)
    expected = weight @ proposals
    error = np.hypot(np.sqrt(weight**2 @ (proposals - expected) ** 2), chain_error(draws, 1))
    assert (error < 0.15 * draws.std()).all()
    assert (np.abs(draws.mean() - expected) < 4 * error).all()


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("case", LME4, ids=lambda case: case["family"])
def test_the_defaults_agree_with_lme4_and_have_a_clean_verdict(case):
    fit = r2_glm(case["formula"], load_dataset(case["data"]), case["family"], seed=0)
    assert fit.verdict.ok
    means = fit.draws.iloc[:, : len(case["se"])].mean()
    assert (np.abs(means - case["estimate"]) < case["se"]).all()


@short_chains
@pytest.mark.parametrize("family", OPTIONS)
def test_calibration(family):
    """The benchmark, in brief. Given the rest, the groups are independent, so each replicate has many ranks."""
    rng, by_group, others = np.random.default_rng(0), [], []
    for _ in range(2):
        table, truth, fit = replicate(family, rng, **SHORT)
        others += [*ranks_of(truth, fit, rng).filter(regex=r"[^\]]$")]
        for level in range(len(SIZES)):
            weights = pd.Series(
                {"Intercept": 1, f"1|g[{level}]": 1, **table[table.g == level][["x", "z"]].mean()}
            )
            if family == "gaussian":
                weights[f"x|g[{level}]"] = weights["x"]
            by_group.append((fit.draws[weights.index] @ weights < truth[weights.index] @ weights).mean())
    assert stats.kstest(by_group, "uniform").pvalue > 0.005
    assert np.abs(np.array(others) - 0.5).max() < 0.499


@short_chains
def test_varying_slopes_match_the_prior_weighted_by_the_exact_marginal_likelihood():
    table, _, fit = replicate("gaussian", np.random.default_rng(0), **SHORT | {"num_samples": 4000})
    rng, size, options = np.random.default_rng(1), 40_000, OPTIONS["gaussian"]
    # σ is proposed near the residuals' spread within groups, and all else comes from the prior.
    x, z = ((table[name] - table[name].mean()) / table[name].std() for name in "xz")
    levels = np.eye(len(SIZES))[table.g]
    columns = np.column_stack([np.ones(len(x)), x, z, levels, levels * x.to_numpy()[:, None]])
    _, _, rank, _ = solved = np.linalg.lstsq(columns, table.y, rcond=None)
    spread = np.linalg.norm(table.y - columns @ solved[0]) / np.sqrt(len(x) - rank)
    proposal = stats.lognorm(0.12, scale=spread)
    sigma, r2 = proposal.rvs(size, random_state=rng), rng.uniform(size=size)
    scales = sigma[:, None] * np.sqrt((r2 / (1 - r2))[:, None] * rng.dirichlet([0.5] * 4, size))
    correlation = 2 * rng.beta(2, 2, size) - 1
    roots = np.zeros((size, 2, 2))
    roots[:, 0, 0], roots[:, 1, 0] = scales[:, 2], scales[:, 3] * correlation
    roots[:, 1, 1] = scales[:, 3] * np.sqrt(1 - correlation**2)
    # Each group's effects are integrated out by Woodbury's identity, and then the coefficients.
    mean, scale = options["intercept_prior"]
    whole = np.column_stack([columns[:, :3], table.y - mean])
    gram, log_det = whole.T @ whole / sigma[:, None, None] ** 2, 2 * len(x) * np.log(sigma)
    for rows in levels.T.astype(bool):
        cross = whole[rows, :2].T @ whole[rows]
        scaled = roots.swapaxes(1, 2) @ cross / sigma[:, None, None] ** 2
        inner = np.eye(2) + scaled[..., :2] @ roots
        gram -= scaled.swapaxes(1, 2) @ np.linalg.solve(inner, scaled)
        log_det += np.log(np.linalg.det(inner))
    variances = np.column_stack([np.full(size, scale), scales[:, :2]]) ** 2
    precision = gram[:, :3, :3] + np.eye(3) / variances[:, None]
    beta = np.linalg.solve(precision, gram[:, :3, 3:])[..., 0]
    log_det += np.linalg.slogdet(precision)[1] + np.log(variances).sum(1)
    log_weight = -(log_det + gram[:, 3, 3] - (beta * gram[:, :3, 3]).sum(1)) / 2
    log_weight += stats.expon(scale=options["residual_scale"]).logpdf(sigma) - proposal.logpdf(sigma)
    slopes = beta[:, 1:] / table[["x", "z"]].std().to_numpy()
    exact = pd.DataFrame({"R2": r2, "sigma": sigma, "sd(x|g)": scales[:, 3] / table.x.std()})
    exact = exact.assign(Intercept=mean + beta[:, 0] - slopes @ table[["x", "z"]].mean(), x=slopes[:, 0])
    assert_same_means(fit.draws[exact.columns], exact, log_weight)


@short_chains
def test_counts_match_the_prior_weighted_by_quadrature_over_the_groups():
    table, _, fit = replicate("poisson", np.random.default_rng(0), **SHORT | {"num_samples": 4000})
    rng, size, options = np.random.default_rng(1), 30_000, OPTIONS["poisson"]
    # The draws shape the proposal of the coefficients, and the weights take that out again.
    fixed, predictors = fit.draws[["Intercept", "x", "z"]], table[["x", "z"]]
    proposal = stats.multivariate_t(fixed.mean(), fixed.cov(), df=5)
    beta, r2 = proposal.rvs(size, random_state=rng), rng.beta(2.4, 3.6, size)
    scales = options["residual_scale"] * np.sqrt((r2 / (1 - r2))[:, None] * rng.dirichlet([0.5] * 3, size))
    linear, levels = beta[:, :1] + beta[:, 1:] @ predictors.to_numpy().T, np.eye(len(SIZES))[table.g]
    count, rate = table.y.to_numpy() @ levels, np.exp(linear) * table.t.to_numpy() @ levels
    precision, mode = scales[:, 2:] ** -2, np.log((count + 0.5) / rate)
    for _ in range(10):
        curvature = rate * np.exp(mode) + precision
        mode += (count - rate * np.exp(mode) - precision * mode) / curvature
    terms = []
    for node, weight in zip(*special.roots_hermitenorm(9), strict=True):
        effect = mode + node / np.sqrt(curvature)
        terms.append(
            np.log(weight) + count * effect - rate * np.exp(effect) + (node**2 - precision * effect**2) / 2
        )
    log_weight = (special.logsumexp(terms, 0) + np.log(precision / curvature) / 2).sum(1)
    log_weight += linear @ table.y.to_numpy() - proposal.logpdf(beta)
    log_weight += stats.norm.logpdf(linear.mean(1), *options["intercept_prior"])
    log_weight += stats.norm.logpdf(beta[:, 1:] * predictors.std().to_numpy(), 0, scales[:, :2]).sum(1)
    exact = pd.DataFrame(beta, columns=fixed.columns).assign(**{"R2": r2, "sd(1|g)": scales[:, 2]})
    draws = fit.draws[exact.columns]
    assert_same_means(draws, exact, log_weight)
    assert_same_means((draws - draws.mean()).abs(), (exact - draws.mean()).abs(), log_weight)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_it_finds_the_few_that_matter_among_more_predictors_than_rows():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(80, 200)) * rng.lognormal(size=200)
    effects = pd.Series({3: 2.0, 50: -1.5, 120: 1.5, 199: 1.0})
    y = x[:, effects.index] / x[:, effects.index].std(0) @ effects + rng.normal(size=80)
    fit = r2_glm(x, y, seed=0, **SHORT | {"num_samples": 300})
    assert set(fit.shares.mean().nlargest(4).index) == {f"x{k}" for k in effects.index}
    summary = fit.summary().filter(like="x", axis=0)
    assert set(summary.query("lower * upper > 0").index) == {f"x{k}" for k in effects.index}
