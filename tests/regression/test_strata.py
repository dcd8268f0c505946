import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from benchmarks.regression_calibration import PRIOR, SIZES, calibrate, simulate
from pyro_sshmc.regression import r2_lm
from tests.regression.support import chain_error

X, Y, CODES, _ = simulate(3, np.random.default_rng(5))
DATA = pd.DataFrame(X).add_prefix("x").assign(y=Y, site=np.array(list("fedcba"))[CODES])
DATA = DATA.sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def fit():
    return r2_lm("y ~ .", DATA, PRIOR, strata="site", seed=0)


def test_matches_separate_exact_fits_reweighted_by_the_hierarchy(fit):
    # Under the uniform prior, the posterior density of a stratum's R² is its likelihood.
    rng = np.random.default_rng(0)
    edges = np.linspace(-12, 8, 201)
    common, spread = rng.beta(1.5, 3.5, 20_000), np.abs(rng.normal(size=20_000))
    cell_prior = np.diff(special.ndtr((edges - special.logit(common)[:, None]) / spread[:, None]))
    middles = special.expit((edges[1:] + edges[:-1]) / 2)
    weight, values = np.ones(len(common)), {"R2_common": common, "R2_spread": spread}
    for site, rows in DATA.groupby("site"):
        alone = r2_lm("y ~ x0 + x1 + x2", rows, num_samples=200_000, seed=0).draws["R2"]
        likelihood = np.histogram(special.logit(alone), edges)[0] / np.diff(special.expit(edges))
        evidence = cell_prior @ likelihood
        weight *= evidence
        values[f"R2[{site}]"] = cell_prior @ (likelihood * middles) / evidence.clip(min=1e-300)
    values, weight = pd.DataFrame(values), weight / weight.sum()
    mean = weight @ values
    error = np.hypot(np.sqrt(weight**2 @ (values - mean) ** 2), chain_error(fit.draws[values.columns]))
    assert (np.abs(fit.draws[values.columns].mean() - mean) < 4 * error).all()


def test_calibration_recovers_what_it_simulates():
    ranks, errors, _ = calibrate(20, 3, num_samples=200, num_chains=1, warmup_steps=200)
    assert stats.kstest(ranks, "uniform").pvalue.min() > 0.01 / ranks.shape[1]
    assert errors["pooled"].pow(2).mean() < errors["separate"].pow(2).mean()


def test_predictions_use_each_rows_stratum(fit):
    new = DATA[DATA.site == "c"][:2]
    own = fit.draws.filter(like="[c]").to_numpy()
    np.testing.assert_allclose(fit.predict(new, noise=False), own[:, :1] + own[:, 1:4] @ new.iloc[:, :3].T)
    sigma = fit.draws[[f"sigma[{site}]" for site in DATA.site]].to_numpy()
    np.testing.assert_allclose(
        fit.log_likelihood(), stats.norm.logpdf(DATA.y, fit.predict(noise=False), sigma)
    )
    with pytest.raises(ValueError, match="'site' has levels not seen in fitting: 'z'"):
        fit.predict(new.assign(site="z"))


def test_prior_draws_follow_the_hierarchy(fit):
    prior = fit.prior_draws
    scores = (special.logit(prior["R2[a]"]) - special.logit(prior["R2_common"])) / prior["R2_spread"]
    assert stats.kstest(scores, "norm").pvalue > 1e-3


def test_export_and_plots_keep_the_strata(fit):
    exported = fit.to_arviz().posterior["R2"]
    assert float(exported.sel(stratum="b").mean()) == pytest.approx(fit.draws["R2[b]"].mean())
    assert len(fit.plot_coefficients().get_yticklabels()) == 3 * len(SIZES)
    assert fit.plot_r2().get_xlabel() == "common R²"
    plt.close("all")
