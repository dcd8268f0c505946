"""A model in single precision is computed in double."""

import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pyro_sshmc import SSHMC, ParallelMCMC, diagnose, tensors
from pyro_sshmc.model import Posterior, Potential, target
from tests.sampler.support import run
from tests.support import assert_moments


def counts_model(dtype):
    """It reads a module, a closure's matrix and numbers, casts a latent value, and fills a buffer."""
    torch.manual_seed(0)
    layer, x, counts = torch.nn.Linear(2, 1), torch.randn(2000, 2), torch.poisson(torch.full((2000,), 1e4))
    layer, x, counts = layer.to(dtype), x.to(dtype), counts.to(dtype)

    def model():
        level = pyro.sample("level", dist.Normal(torch.tensor(9.0, dtype=dtype), 1.0))
        slopes = pyro.sample("slopes", dist.MultivariateNormal(x.new_zeros(2), torch.eye(2, dtype=dtype)))
        log_rate = level.to(dtype) + (x @ slopes + layer(x * slopes)[:, 0]) / 1024
        pyro.sample("counts", dist.Poisson(log_rate.exp()).to_event(1), obs=counts)

    return model, layer


@pytest.fixture(scope="module")
def twins():
    single, layer = counts_model(torch.float32)
    return Posterior(single).widened(), Posterior(counts_model(torch.float64)[0]), layer


@given(st.lists(st.floats(-1, 1), min_size=3, max_size=3))
def test_float32_gives_the_density_that_float64_gives(twins, offsets):
    single, double, layer = twins
    point = (torch.tensor(offsets).double() / 100 + torch.tensor([9.21, 0, 0])).requires_grad_()
    found, exact = (posterior.log_density(point) for posterior in (single, double))
    torch.testing.assert_close(found, exact, rtol=0, atol=1e-6)
    torch.testing.assert_close(*(torch.autograd.grad(each, point) for each in (found, exact)))
    assert single.dtype == layer.weight.dtype == torch.get_default_dtype() == torch.float32
    assert double.widened() is double


def test_a_double_scalar_is_not_rounded_by_a_single_vector():
    x, y = torch.arange(4.0), 1e9 + torch.arange(4.0).double()
    posterior = Posterior(
        lambda y: pyro.factor("y", -(pyro.sample("a", dist.Cauchy(0.0, 1.0)) + x - y).abs()), (y,)
    )
    assert posterior.widened().run(lambda _: y[0] + 0.25).terms["y"] == -1


class Censored(dist.Normal):
    def log_prob(self, value):
        return torch.where(value <= 0.1, self.cdf(value).log(), super().log_prob(value))


def test_decisions_on_data_stay_as_they_are_written():
    """In double precision, ten times the float32 nearest 0.7 is below 7, and that nearest 0.1 is above 0.1."""

    def model(times, y):
        levels = pyro.sample("levels", dist.Normal(torch.zeros(8), 1.0).to_event(1))
        pyro.sample("y", Censored(levels[(10 * times).long()], 1.0), obs=y)

    posterior, point = Posterior(model, (torch.tensor([0.7]), torch.tensor([0.1]))), torch.arange(8.0) / 4
    torch.testing.assert_close(
        posterior.widened().log_density(point.double()).float(), posterior.log_density(point)
    )


def test_a_covariance_that_is_definite_only_in_double_precision():
    x = torch.linspace(0, 1, 30)

    def model(y):
        covariance = (-((x[:, None] - x) / pyro.sample("length", dist.Uniform(1.0, 2.0))).square() / 2).exp()
        pyro.sample("y", dist.MultivariateNormal(0 * y, covariance + 1e-7 * torch.eye(30) / 3), obs=y)

    posterior = Posterior(model, (x,))
    assert posterior.dtype == torch.float32 and posterior.log_density(posterior.example()).isfinite()


def test_what_cannot_be_widened_is_warned_of():
    def potential(params):
        if params["x"].dtype != torch.float32:
            raise TypeError("expected float32")
        return params["x"] ** 2

    with pytest.warns(UserWarning, match="single precision.*expected float32"):
        assert Potential(potential, {"x": torch.zeros(())}).widened().like.dtype == torch.float32


def test_a_device_with_no_float64_is_given_none(monkeypatch):
    assert not tensors.has_double(torch.device("mps"))
    monkeypatch.setattr(target, "has_double", lambda device: False)
    assert Posterior(counts_model(torch.float32)[0]).widened().like.dtype == torch.float32


def test_rounded_draws_stay_in_an_open_support_and_keep_a_wide_intervals_digits():
    def model():
        pyro.sample("scale", dist.HalfNormal(1.0))
        pyro.sample("wide", dist.Uniform(-1e6, 1e6))

    posterior = Posterior(model).widened()
    assert posterior.to_support("scale")(torch.tensor(-200.0)) > 0
    found = posterior.to_support("wide")(torch.tensor([2e-9, 30.0]))
    assert found.dtype == torch.float32 and found[0] == pytest.approx(1e-3, rel=1e-4) and found[1] < 1e6


def rate_and_level(counts, centre):
    pyro.sample("counts", dist.Poisson(pyro.sample("rate", dist.Gamma(2.0, 1e-4))), obs=counts)
    pyro.sample("level", dist.Normal(centre, 0.01))


def test_a_long_sum_keeps_its_posterior_and_coarse_draws_are_named():
    counts = torch.poisson(torch.full((1000,), 1e4))
    mcmc = ParallelMCMC(SSHMC(rate_and_level), 1000, 300, 2, "sequential", 0, warn=False)
    mcmc.run(counts, torch.tensor(1.0))
    rate, shape = mcmc.get_samples()["rate"], 2 + counts.double().sum()
    assert rate.dtype == torch.float32 and diagnose(mcmc).ok
    assert_moments(rate, shape / 1000.0001, shape.sqrt() / 1000.0001)
    with pytest.warns(UserWarning, match="Precision is the limit.*'level'.*float32"):
        mcmc = run(
            rate_and_level,
            counts,
            torch.tensor(1e6),
            draws=300,
            mcmc_options={"initial_params": {"rate": torch.tensor(9.2), "level": torch.tensor(1e6)}},
        )
    assert mcmc.get_samples()["rate"].dtype == torch.float32
    assert "of level is" in diagnose(mcmc).problems["precision"]


def test_a_large_sum_in_a_single_precision_buffer_is_named():
    def model(counts):
        rate, total = pyro.sample("rate", dist.LogNormal(9.0, 1.0)), torch.zeros(())
        total += (counts * rate.log() - rate).sum()
        pyro.factor("counts", total)

    with pytest.warns(UserWarning, match="Precision is the limit.*float32"):
        mcmc = run(model, torch.full((1000,), 1e4), draws=1, warmup=1, max_tree_depth=1)
    assert "buffers" in diagnose(mcmc).problems["precision"]


@pytest.mark.parametrize(("noise", "limited"), [(0.002, True), (2.0, False)])
def test_a_buffer_that_is_coarse_beside_the_noise_is_named(noise, limited):
    """Near 10⁵, float32 numbers are 0.008 apart."""

    def model(y):
        mean = torch.zeros(3)
        mean[:] = 1e5 + pyro.sample("offset", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(mean, noise).to_event(1), obs=y)

    start = {"initial_params": {"offset": torch.tensor(0.004)}}
    with warnings.catch_warnings(record=True, action="always") as heard:
        mcmc = run(model, torch.full((3,), 1e5), draws=1, warmup=1, max_tree_depth=1, mcmc_options=start)
    assert any("float32 buffers" in str(each.message) for each in heard) == limited
    assert ("log density of 'y'" in str(diagnose(mcmc))) == limited
