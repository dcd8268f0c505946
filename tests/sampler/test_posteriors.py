"""Posteriors of every mode and family, against closed forms, quadrature and another program."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from benchmarks.calibration import calibrate
from benchmarks.references import POSTERIORS, quantity
from pyro_sshmc import examples
from pyro_sshmc.distributions import AR1, GaussianRandomWalk
from tests.sampler.support import (
    LOG_TAU,
    Y,
    assert_matches_grid,
    assert_shrinkage_posterior,
    reals,
    run,
    shrinkage,
)
from tests.support import assert_moments


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in POSTERIORS),
        ("funnel", {"rescale": False}),
        ("funnel", {"rescale": False, "integrator": "alternating"}),
    ],
)
def test_examples_match_their_references(name, options):
    example = getattr(examples, name)()
    mcmc = run(example.model, *example.args, draws=4000, warmup=1000, **options)
    assert mcmc.kernel.compiled
    assert sorted(mcmc.kernel.hyper_sites) == sorted(example.hyper)
    assert len(mcmc.kernel.diagnostics()["divergences"]) <= 8
    for label, reference in POSTERIORS[name].items():
        assert_moments(quantity(label, mcmc.get_samples()), reference.mean, reference.sd)


def dense_mass(values):
    return {"theta": torch.eye(6) * (1 + values["tau"] ** -2) + 0.1}


def scale_mass(values):
    return {"tau": 6 + (values["theta"] ** 2).sum().log1p()}


@pytest.mark.parametrize(
    "options",
    [
        {"num_steps": 4},
        {"full_mass": True},
        {"adapt_mass_matrix": False, "adapt_step_size": False, "step_size": 0.3},
        {"integrator": "alternating"},
        {"rescale": False, "hyper": [], "target_accept_prob": 0.95},
        {"param_mass": dense_mass, "hyper_mass": scale_mass},
        {"hyper_mass": scale_mass},
        {
            "rescale": False,
            "hyper_mass": scale_mass,
            "integrator": "alternating",
            "param_substeps": 3,
            "hyper_substeps": 2,
        },
    ],
    ids=lambda options: "-".join(options),
)
def test_every_mode_matches_quadrature(options):
    assert_shrinkage_posterior(run(shrinkage, Y, draws=10_000, **options).get_samples())


STEPS = torch.arange(6, dtype=torch.float64)
LAGS = (STEPS[:, None] - STEPS).abs()
SMOOTH = (-(LAGS**2) / 8).exp() + 0.01 * torch.eye(6)
PAIR = reals([[1.0, 0.7], [0.7, 1.0]])
GAUSSIAN_PRIORS = {
    "ar1": (lambda tau: AR1(0.0, 0.8, tau, 6), 0.8**LAGS / 0.36),
    "walk": (lambda tau: GaussianRandomWalk(tau, 6), torch.minimum(STEPS[:, None], STEPS) + 1),
    "covariance": (lambda tau: dist.MultivariateNormal(0 * Y, tau**2 * SMOOTH), SMOOTH),
    "precision": (
        lambda tau: dist.MultivariateNormal(0 * Y, precision_matrix=SMOOTH.inverse() / tau**2),
        SMOOTH,
    ),
    "groups": (
        lambda tau: (
            dist.MultivariateNormal(0 * Y[:2], scale_tril=tau * torch.linalg.cholesky(PAIR))
            .expand([3])
            .to_event(1)
        ),
        torch.block_diag(PAIR, PAIR, PAIR),
    ),
}
both_modes = pytest.mark.parametrize("rescale", [True, False])


@both_modes
@pytest.mark.parametrize("family", GAUSSIAN_PRIORS)
def test_correlated_priors_match_quadrature(family, rescale):
    prior, covariance = GAUSSIAN_PRIORS[family]

    def model(y):
        x = pyro.sample("x", prior(pyro.sample("tau", dist.LogNormal(0.0, 0.7))))
        pyro.sample("y", dist.Normal(x.flatten(), 1.0).to_event(1), obs=y)

    mcmc = run(model, Y, draws=6000, rescale=rescale)
    assert mcmc.kernel.site_plan["x"].treatment == ("rescaled" if rescale else "automatic mass")
    marginal = dist.MultivariateNormal(0 * Y, (2 * LOG_TAU).exp()[:, None, None] * covariance + torch.eye(6))
    log_density = marginal.log_prob(Y) + dist.Normal(0.0, 0.7).log_prob(LOG_TAU)
    assert_matches_grid(mcmc.get_samples()["tau"].log(), LOG_TAU, log_density)


COUNTS = reals([[0, 3, 2], [4, 1, 0], [1, 1, 3], [5, 0, 0]])
CONJUGATE = {
    "gamma": (lambda a: dist.Gamma(a, a), dist.Poisson, lambda a: dist.GammaPoisson(a, a), COUNTS[:, 0]),
    "inverse gamma": (
        lambda a: dist.InverseGamma(a, a),
        lambda x: dist.Normal(0.0, x.sqrt()),
        lambda a: dist.StudentT(2 * a),
        Y[:4],
    ),
    "beta": (
        lambda a: dist.Beta(a, a),
        lambda x: dist.Binomial(5, x),
        lambda a: dist.BetaBinomial(a, a, 5),
        COUNTS[:, 0],
    ),
    "dirichlet": (
        lambda a: dist.Dirichlet(a * torch.ones(3)),
        lambda x: dist.Multinomial(5, x),
        lambda a: dist.DirichletMultinomial(a[..., None] * torch.ones(3), 5),
        COUNTS,
    ),
}


@both_modes
@pytest.mark.parametrize("family", CONJUGATE)
def test_constrained_effects_match_quadrature(family, rescale):
    prior, likelihood, marginal, data = CONJUGATE[family]

    def model(y):
        size = pyro.sample("size", dist.LogNormal(1.0, 0.6))
        with pyro.plate("groups", len(y)):
            pyro.sample("y", likelihood(pyro.sample("x", prior(size))), obs=y)

    log_density = marginal(LOG_TAU.exp()[:, None]).log_prob(data).sum(-1) + dist.Normal(1.0, 0.6).log_prob(
        LOG_TAU
    )
    draws = run(model, data, draws=6000, rescale=rescale).get_samples()["size"]
    assert_matches_grid(draws.log(), LOG_TAU, log_density)


def test_three_levels_with_an_empty_group_and_a_group_of_one():
    region, county = torch.tensor([0, 0, 1, 1]), torch.tensor([0, 0, 0, 1, 3, 3])

    def model(y):
        tau = pyro.sample("tau", dist.LogNormal(0.0, 0.7))
        upper = pyro.sample("upper", dist.Normal(0.0, tau).expand([3]).to_event(1))
        lower = pyro.sample("lower", dist.Normal(upper[region], tau).to_event(1))
        pyro.sample("y", dist.Normal(lower[county], 1.0).to_event(1), obs=y)

    shared = 1.0 * (county[:, None] == county) + (region[county][:, None] == region[county])
    marginal = dist.MultivariateNormal(0 * Y, (2 * LOG_TAU).exp()[:, None, None] * shared + torch.eye(6))
    mcmc = run(model, Y, draws=6000)
    assert mcmc.kernel.hyper_sites == ["tau", "upper"]
    log_density = marginal.log_prob(Y) + dist.Normal(0.0, 0.7).log_prob(LOG_TAU)
    assert_matches_grid(mcmc.get_samples()["tau"].log(), LOG_TAU, log_density)


def test_the_low_rank_mass_finds_an_intercepts_trade_off_with_many_effects():
    y = torch.randn(400, dtype=torch.float64)

    def model(y):
        mu = pyro.sample("mu", dist.Normal(0.0, 10.0))
        effects = pyro.sample("effects", dist.Normal(0.0, 1.0).expand([400]).to_event(1))
        pyro.sample("y", dist.Normal(mu + effects, 0.1).to_event(1), obs=y)

    mcmc = run(model, y, warmup=1000)
    precision = 400 / 1.01 + 0.01
    assert_moments(mcmc.get_samples()["mu"], y.sum() / 1.01 / precision, precision**-0.5)
    # A whitened normal of this size takes 15 steps a draw; a diagonal mass leaves a condition number of 400.
    assert mcmc.kernel.diagnostics()["gradient evaluations"] < 20 * 2000


def test_effects_follow_a_fixed_effect_whose_covariate_is_far_from_zero():
    group, year = torch.arange(60) % 12, 1990 + 3 * torch.randn(60, dtype=torch.float64)
    y = torch.normal(0.1 * (year - 1990) + 0.4 * torch.randn(12)[group], 1.0)

    def model(year, y):
        mu, tau = pyro.sample("mu", dist.Normal(0.0, 1000.0)), pyro.sample("tau", dist.LogNormal(-1.0, 0.7))
        effects = pyro.sample("effects", dist.Normal(mu, tau).expand([12]).to_event(1))
        trend = pyro.sample("trend", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(effects[group] + trend * year, 1.0).to_event(1), obs=y)

    mcmc = run(model, year, y, warmup=1000)
    covariance = (
        1e6
        + year[:, None] * year
        + torch.eye(60)
        + (2 * LOG_TAU).exp()[:, None, None] * (group[:, None] == group)
    )
    log_density = dist.MultivariateNormal(0 * y, covariance).log_prob(y) + dist.Normal(-1.0, 0.7).log_prob(
        LOG_TAU
    )
    assert_matches_grid(mcmc.get_samples()["tau"].log(), LOG_TAU, log_density)
    assert len(mcmc.kernel.diagnostics()["divergences"]) <= 4
    assert mcmc.kernel.diagnostics()["gradient evaluations"] < 16 * 2000


def test_effects_follow_a_noise_scale_that_the_data_barely_fix():
    def model(y):
        noise = pyro.sample("noise", dist.LogNormal(-1.0, 1.0))
        effects = pyro.sample(
            "effects", dist.Normal(0.0, pyro.sample("tau", dist.LogNormal(0.0, 0.7))).expand([6]).to_event(1)
        )
        pyro.sample("y", dist.Normal(effects, noise).to_event(1), obs=y)

    mcmc = run(model, Y, draws=4000, warmup=1000)
    total = ((2 * LOG_TAU).exp()[:, None] + (2 * LOG_TAU).exp()).sqrt()
    joint = dist.Normal(0.0, total[..., None]).log_prob(Y).sum(-1) + dist.Normal(0.0, 0.7).log_prob(LOG_TAU)
    log_density = joint.logsumexp(1) + dist.Normal(-1.0, 1.0).log_prob(LOG_TAU)
    assert_matches_grid(mcmc.get_samples()["noise"].log(), LOG_TAU, log_density)
    assert len(mcmc.kernel.diagnostics()["divergences"]) <= 8


@both_modes
def test_simulation_based_calibration(rescale):
    """The step is made long, so that rough steps are redone."""
    assert min(calibrate(rescale, 0.5, replications=60, seed=0).values()) > 0.001
