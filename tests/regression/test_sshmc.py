import arviz
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from pyro_sshmc.diagnostics.summary import mixing
from pyro_sshmc.examples import load_dataset
from pyro_sshmc.regression import R2, r2_lm
from pyro_sshmc.regression.prior import beta_shapes
from pyro_sshmc.regression.sphere import draw_directions, legendre_rule, log_mean_tilt
from tests.regression import support
from tests.regression.support import simulate


@given(st.sampled_from([1, 2, 3, 4, 10, 100]), st.floats(-2, 8))
def test_the_integral_over_directions_is_the_bessel_function(dim, exponent):
    kappa, order = torch.tensor(10**exponent, dtype=torch.float64, requires_grad=True), dim / 2 - 1
    value = log_mean_tilt(kappa, dim, legendre_rule())
    (gradient,) = torch.autograd.grad(value, kappa)
    k = kappa.item()
    bessel = special.ive(order, k)
    assert value.item() == pytest.approx(
        np.log(bessel) + special.gammaln(dim / 2) - order * np.log(k / 2), abs=1e-8
    )
    assert k * gradient.item() == pytest.approx(k * (special.ive(order + 1, k) / bessel - 1), abs=1e-6)


@pytest.mark.parametrize(("dim", "kappa"), [(2, 0.5), (3, 40.0), (12, 6.0)])
def test_directions_match_scipys(dim, kappa):
    axis, rng = np.ones(dim) / np.sqrt(dim), np.random.default_rng(0)
    ours = draw_directions(axis, np.full(10_000, kappa), rng)
    theirs = stats.vonmises_fisher(axis, kappa).rvs(10_000, random_state=rng)
    for projection in (axis, np.eye(dim)[0]):
        assert stats.ks_2samp(ours @ projection, theirs @ projection).pvalue > 1e-3


def test_effective_sample_size_is_that_of_an_autoregression():
    noise = np.random.default_rng(0).normal(size=(4, 5001, 20))
    chains = noise[:, 1:] + noise[:, :-1]
    ratio = mixing(torch.tensor(chains))["n_eff"].numpy() / (4 * 5000 / 2)
    assert abs(np.median(ratio) - 1) < 4 * ratio.std()
    assert (mixing(torch.tensor(chains + np.arange(4)[:, None, None]))["r_hat"] > 1.2).all()


def test_clouds_match_rstanarm():
    fit = r2_lm(support.CLOUDS, load_dataset("clouds"), R2(0.2), method="sshmc", num_samples=6000, seed=0)
    support.assert_matches_rstanarm(fit.draws)
    assert fit.num_divergences == 0
    exported = fit.to_arviz(pointwise=False)
    assert exported.sample_stats["diverging"].shape == (4, 1500)
    assert fit.summary().loc["R2", "ess"] == pytest.approx(
        float(arviz.ess(exported, method="mean")["R2"]), rel=0.2
    )


@pytest.mark.parametrize("k", [1, 10])
@pytest.mark.parametrize(
    ("rows", "r2", "prior"),
    [
        (15, 0.5, R2(0.3, "median")),
        (2000, 0.0, R2(0.5, "mean")),
        (200, 0.0, None),
        (15, 1 - 1e-6, R2(0.9, "mean")),
        (500, 1 - 1e-12, None),
    ],
)
def test_agrees_with_the_exact_method(rows, k, r2, prior):
    x, y = simulate(rows, k, r2, seed=rows + k)
    fit = r2_lm(x, y, prior, method="sshmc", num_samples=2000, num_chains=1, seed=0)
    assert fit.num_divergences == 0
    support.assert_same_law(fit.draws, r2_lm(x, y, prior, num_samples=40_000, seed=0).draws)


@pytest.mark.parametrize(
    ("intercept_prior", "k", "prior"),
    [
        ("normal_centered", 1, R2(0.3, "mean")),
        ("normal", 3, R2(0.3)),
        ("normal", 3, None),
        ("normal", 1, None),
    ],
)
def test_normal_intercept_priors_match_importance_sampling_of_the_papers_model(intercept_prior, k, prior):
    x, y = simulate(10, k, 0.3, seed=0)
    x, y = x + 1, y - y.mean() + 0.5
    options = {"weights": np.linspace(0.5, 4, 10), "intercept_prior": intercept_prior}
    fit = r2_lm(x, y, prior, seed=0, **options)
    assert (fit.method, fit.num_divergences) == ("sshmc", 0)
    support.assert_has_moments(fit, *support.importance_moments(x, y, beta_shapes(prior, k), **options))
    origin = np.zeros(k) if intercept_prior == "normal" else np.average(x, 0, options["weights"])
    sd = np.sqrt(np.cov(y, aweights=options["weights"], ddof=0) / 9)
    assert (
        stats.kstest(fit.predict(origin[None], prior=True, noise=False)[:, 0], stats.norm(0, sd).cdf).pvalue
        > 1e-3
    )


@pytest.mark.filterwarnings("ignore::pyro_sshmc.ConvergenceWarning")
def test_a_seed_repeats_and_leaves_global_state_alone():
    x, y = (torch.from_numpy(v) for v in simulate(20, 1, 0.5, seed=0))
    state, options = (
        torch.get_rng_state(),
        {"method": "sshmc", "num_samples": 101, "warmup_steps": 100, "seed": 1},
    )
    first = r2_lm(x, y, **options)
    with torch.device("meta"):
        assert first.draws.equals(r2_lm(x, y, **options).draws)
    assert len(first.draws) == 101
    assert torch.equal(state, torch.get_rng_state())


def test_a_poor_run_is_reported():
    with pytest.warns(UserWarning) as caught:
        r2_lm(*simulate(200, 1, 0, seed=0), method="sshmc", target_accept_prob=0.01, num_samples=200, seed=0)
    messages = " ".join(str(warning.message) for warning in caught)
    assert "diverged" in messages and "R-hat" in messages
