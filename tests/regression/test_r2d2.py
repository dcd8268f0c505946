import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro.infer import Predictive
from scipy import stats

from pyro_sshmc.distributions.negative_binomial import LogMeanNegativeBinomial
from pyro_sshmc.distributions.r2d2 import R2D2Variances
from pyro_sshmc.regression import R2, R2D2, R2D2Coefficients, r2_lm
from tests.regression.support import simulate


def double(*values):
    return torch.tensor(values, dtype=torch.float64)


@given(st.integers(2, 6), *[st.floats(0.3, 8)] * 4)
def test_the_density_is_that_of_r2_and_the_shares_times_the_jacobian(dim, sigma, a, b, concentration):
    def r2_and_shares(variances):
        total = variances.sum(0, keepdim=True)
        return torch.cat([total / (sigma**2 + total), variances[:-1] / total])

    variances = double(*np.random.default_rng(dim).lognormal(size=dim))
    r2, *shares = r2_and_shares(variances).tolist()
    expected = stats.beta(a, b).logpdf(r2) + stats.dirichlet([concentration] * dim).logpdf(shares)
    expected += float(torch.autograd.functional.jacobian(r2_and_shares, variances).slogdet()[1])
    ours = R2D2Variances(dim, *double(sigma, a, b, concentration)).log_prob(variances)
    assert float(ours) == pytest.approx(expected)


@given(st.integers(0, 300), st.floats(-8, 6), st.floats(-2, 20))
def test_the_negative_binomial_is_accurate_for_any_shape(count, log_mean, exponent):
    mean, shape = math.exp(log_mean), 10**exponent
    exact = math.fsum(math.log1p(k / shape) for k in range(count)) - math.lgamma(count + 1)
    exact += count * log_mean - (count + shape) * math.log1p(mean / shape)
    ours = LogMeanNegativeBinomial(*double(log_mean, shape)).log_prob(double(count))
    assert float(ours) == pytest.approx(exact, abs=1e-9)


def test_the_negative_binomial_draws_have_its_moments():
    counts = LogMeanNegativeBinomial(*double(math.log(4), 2)).sample((20_000,)).numpy()
    for values, expected in ((counts, 4), ((counts - 4) ** 2, 12)):
        assert abs(values.mean() - expected) < 4 * stats.sem(values)


def test_coefficients_in_a_model_of_one_s_own_have_the_stated_prior():
    x = torch.from_numpy(simulate(5, 8, 0.5, seed=0)[0])
    coefficients = R2D2Coefficients(x, R2D2(0.2, 5, 0.7))

    def model():
        return coefficients.sample("beta", pyro.sample("sigma", dist.LogNormal(x.new_zeros(()), 1.0)))

    sites = {
        name: values.squeeze()
        for name, values in Predictive(model, num_samples=3000, parallel=True)().items()
    }
    variances = sites["beta_variances"]
    total = variances.sum(1)
    torch.testing.assert_close(sites["beta_R2"], total / (total + sites["sigma"] ** 2))
    for values, law in [
        (sites["beta_R2"], stats.beta(1, 4)),
        (variances[:, 2] / total, stats.beta(0.7, 4.9)),
        ((sites["beta"] * x.std(0) / variances.sqrt()).flatten(), stats.norm()),
    ]:
        assert stats.kstest(values, law.cdf).pvalue > 1e-3
    latent = {name: sites[name] for name in ("sigma", "beta", "beta_variances")}
    again = Predictive(model, latent, parallel=True)()["beta_R2"]
    torch.testing.assert_close(again.squeeze(), sites["beta_R2"])
    with torch.device("meta"), pyro.plate("outcomes", 3, device="cpu"):
        beta = R2D2Coefficients(x.float()).sample("beta", 1.0)
    assert (beta.shape, beta.dtype, beta.device) == ((3, 8), torch.float32, x.device)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: R2D2(mean=1), "mean of R2D2.*between 0 and 1"),
        (lambda: R2D2(mean=math.nan), "mean of R2D2"),
        (lambda: R2D2(precision=0), "precision of R2D2"),
        (lambda: R2D2(concentration="0.5"), "concentration of R2D2"),
        (lambda: R2D2().sample_scales("a", 0, torch.ones(())), "num_terms"),
        (lambda: R2D2().sample_scales("a", 2, 1.0), "floating-point tensor"),
        (lambda: R2D2Coefficients(np.full((5, 1), 0.1)), "'x0' is constant"),
        (lambda: R2D2Coefficients([[1.0], [math.nan]]), "missing or infinite"),
        (lambda: r2_lm(*simulate(9, 2, 0.5, seed=0), R2D2()), "goes to r2_glm"),
    ],
)
def test_bad_input_is_refused(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()


@pytest.mark.parametrize(("r2", "location"), [(0.05, 0.5), (0.9, 0.2)])
def test_r2_lm_warns_when_its_narrow_prior_overrules_the_data(r2, location):
    with pytest.warns(UserWarning, match=r"overrules the data.*100 predictors.*±0\.0.*R2D2"):
        r2_lm(*simulate(250, 100, r2, seed=0), R2(location, "mean"), seed=0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("rows", "k", "r2", "location"), [(250, 100, 0.5, 0.5), (5000, 3, 0.9, 0.1), (20, 3, 0.1, 0.5)]
)
def test_r2_lm_is_quiet_when_its_prior_agrees_or_gives_way(rows, k, r2, location):
    r2_lm(*simulate(rows, k, r2, seed=0), R2(location, "mean"), seed=0)
