import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoDelta, AutoNormal
from scipy import stats

from pyro_sshmc.regression import R2, R2Coefficients, r2_lm
from pyro_sshmc.sampler import SSHMC
from tests.regression.support import simulate
from tests.support import assert_moments, needs_cuda

X, Y = (torch.from_numpy(values) for values in simulate(40, 3, 0.5, seed=0))


def regression(prior):
    """The model of r2_lm, with priors so wide that they are flat where it matters."""
    coefficients, wide = R2Coefficients(X, prior), X.new_tensor(100.0)

    def model(x, y=None):
        intercept = pyro.sample("intercept", dist.Normal(0.0, wide))
        sigma = pyro.sample("log_sigma", dist.Normal(0.0, wide / 10)).exp()
        beta = coefficients.sample("beta", sigma)
        with pyro.plate("rows", len(x)):
            pyro.sample("y", dist.Normal(intercept + (beta * (x - coefficients.means)).sum(-1), sigma), obs=y)

    return model


def exact(prior):
    return r2_lm(X, Y, prior, num_samples=100_000, seed=0).draws[["x0", "x1", "x2", "R2"]]


def derived(model, samples):
    sites = Predictive(model, samples, parallel=True)(X)
    return torch.cat([sites["beta"].reshape(-1, 3), sites["beta_R2"].reshape(-1, 1)], 1).numpy()


@pytest.mark.parametrize(
    ("kernel", "prior", "draws"), [(SSHMC, R2(0.2), 2000), (SSHMC, None, 2000), (NUTS, R2(0.2), 200)]
)
def test_samplers_match_the_exact_posterior(kernel, prior, draws):
    model, expected = regression(prior), exact(prior)
    mcmc = MCMC(kernel(model), draws, draws // 2, disable_progbar=True)
    mcmc.run(X, Y)
    assert_moments(derived(model, mcmc.get_samples()), expected.mean(), expected.std())


@pytest.mark.parametrize("guide_class", [AutoNormal, AutoDelta])
def test_svi_finds_the_posterior(guide_class):
    model, expected = regression(R2(0.2)), exact(R2(0.2))
    guide = guide_class(model, init_loc_fn=pyro.infer.autoguide.init_to_mean)
    svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.99}), Trace_ELBO())
    for _ in range(300):
        svi.step(X, Y)
    centre = derived(model, {name: value[None] for name, value in guide.median().items()})[0]
    # A guide is an approximation, and a mode is no mean: both belong well inside the posterior.
    assert (np.abs(centre - expected.mean()) < 0.5 * expected.std()).all()


@pytest.mark.parametrize("k", [1, 2, 7])
@pytest.mark.parametrize("prior", [None, R2(0.2, "mean")])
def test_prior_coefficients_explain_the_stated_share(k, prior):
    x = torch.from_numpy(simulate(30, k, 0.5, seed=1)[0])
    with pyro.poutine.trace() as tracer, pyro.plate("draws", 5000):
        sigma = pyro.sample("sigma", dist.LogNormal(x.new_zeros(()), 1.0))
        beta = R2Coefficients(x, prior).sample("beta", sigma)
    explained = (beta @ x.T).var(1)
    r2 = explained / (explained + sigma**2)
    torch.testing.assert_close(tracer.trace.nodes["beta_R2"]["value"], r2)
    assert (
        stats.kstest(r2, (stats.uniform() if prior is None else stats.beta(k / 2, 2 * k)).cdf).pvalue > 1e-3
    )


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=needs_cuda)])
def test_results_follow_the_predictors(device):
    x = X.to(device, torch.float32)
    with torch.device("meta"):
        beta = R2Coefficients(x, R2(0.2)).sample("beta", 1.0)
    assert (beta.device, beta.dtype) == (x.device, x.dtype)
    with pytest.raises(ValueError, match="sigma is on meta"):
        R2Coefficients(x).sample("beta", torch.ones(2, device="meta"))


@pytest.mark.parametrize(
    ("x", "cause"),
    [
        (pd.DataFrame({"a": X[:, 0], "b": 2 * X[:, 0]}), "'b' is collinear with 'a'"),
        (torch.ones(9, 1), "'x0' is constant"),
        (X[:3], "Too few rows"),
        (X.log(), "missing or infinite"),
    ],
)
def test_bad_matrices_are_refused(x, cause):
    with pytest.raises(ValueError, match=cause):
        R2Coefficients(x)
