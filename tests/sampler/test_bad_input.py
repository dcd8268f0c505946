import math

import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_sshmc import SSHMC
from tests.sampler.support import Y, assert_matches_grid, reals, run, shrinkage
from tests.support import assert_moments


def with_discrete(y):
    pyro.sample("coin", dist.Bernoulli(0.5))
    shrinkage(y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hyper": ["tua"]}, "hyper names 'tua'.*Did you mean 'tau'"),
        ({"hyper": ["y"]}, "'y', which is observed"),
        ({"hyper": ["coin"]}, "'coin', which is discrete"),
        ({"rescale": ["thet"]}, "rescale names 'thet'.*Did you mean 'theta'"),
        ({"full_mass": [("tau", "thet")]}, "full_mass names 'thet'"),
        ({"param_mass": lambda v: {"theta": torch.ones(5)}}, r"site 'theta' has shape \(5,\). Give a scalar"),
        ({"param_mass": lambda v: {"theta": -v["tau"]}}, "'theta' is not positive definite"),
        (
            {"param_mass": lambda v: {"theta": torch.ones(6, 6) - torch.eye(6)}},
            "'theta' is not positive definite",
        ),
        ({"param_mass": lambda v: {"theta": torch.eye(6) + torch.ones(6, 6).triu(1)}}, "must be symmetric"),
        ({"param_mass": lambda v: {"theta": v["theta"] ** 2}}, "reads 'theta', which is in its own block"),
        ({"hyper_mass": lambda v: {"tau": v.get("tau", 1.0)}}, "reads 'tau', which is in its own block"),
        ({"param_mass": lambda v: {"tau": 1.0}}, "'tau', which is in the other block"),
        ({"param_mass": lambda v: 1.0}, "must return a dict"),
        ({"integrator": "leapfrog"}, "'fused' or 'alternating'"),
        ({"param_substeps": 2}, "integrator='alternating'"),
        ({"num_steps": 0}, "num_steps must be a positive integer"),
        ({"jit_compile": "yes"}, "jit_compile must be"),
        ({"potential_fn": sum}, "not both"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        SSHMC(with_discrete, **options).setup(10, Y)


def subsampled(y):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", len(y), subsample_size=2) as rows:
        pyro.sample("y", dist.Normal(mu, 1.0), obs=y[rows])


def impossible(y):
    pyro.sample("y", dist.Uniform(0.0, pyro.sample("width", dist.Beta(1.0, 1.0))), obs=y.max())


def never_definite(y):
    scale = pyro.sample("scale", dist.HalfNormal(1.0))
    pyro.sample("y", dist.MultivariateNormal(0 * y, -scale * torch.eye(len(y))), obs=y)


def unbounded_discrete(y):
    pyro.sample("count", dist.Poisson(pyro.sample("rate", dist.Exponential(1.0))))


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (shrinkage, reals([1.0, math.nan]), r"site 'y' have 1 NaN, the first at index \(1,\).*obs_mask"),
        (subsampled, Y, "Plate 'rows'.*Remove subsample_size"),
        (impossible, Y, "no finite starting point.*site 'y'.*init_to_value"),
        (never_definite, Y, "(?s)no finite starting point.*site 'scale'.*init_to_value"),
        (unbounded_discrete, Y, "'count' is discrete and cannot be enumerated"),
    ],
)
def test_bad_models_and_data(model, data, message):
    with pytest.raises((ValueError, NotImplementedError), match=message):
        SSHMC(model).setup(10, data)


def test_data_outside_the_support_warn():
    def model(y):
        pyro.sample("y", dist.Exponential(pyro.sample("rate", dist.Gamma(2.0, 1.0))), obs=y)

    with pytest.warns(UserWarning, match="site 'y' lie outside the support"):
        SSHMC(model).setup(10, reals(-0.1))


both_paths = pytest.mark.parametrize(("jit_compile", "draws"), [(True, 1500), (False, 150)])


@both_paths
@pytest.mark.filterwarnings("ignore:.*draws diverged")
def test_a_cholesky_failure_is_a_divergence(jit_compile, draws):
    def model(y):
        rho = pyro.sample("rho", dist.Normal(0.0, 1.0))
        # Unlike a normal density, the factor's entry stays moderate up to the wall, so no finer step avoids it.
        pyro.factor("y", y[0] * torch.linalg.cholesky(rho + (1 - rho) * torch.eye(2))[1, 0])

    mcmc = run(model, Y[:2], jit_compile=jit_compile, draws=draws, warmup=100)
    assert mcmc.kernel.compiled == jit_compile
    assert mcmc.kernel.diagnostics()["divergences"]
    grid = torch.linspace(-0.9995, 0.9995, 2000, dtype=torch.float64)
    assert_matches_grid(mcmc.get_samples()["rho"], grid, Y[0] * grid - grid**2 / 2)


@both_paths
def test_an_invalid_parameter_is_a_divergence_even_where_the_density_stays_finite(jit_compile, draws):
    def model(y):
        pyro.sample("y", dist.Poisson(pyro.sample("rate", dist.Normal(1.0, 1.0))), obs=y)

    with pytest.warns(UserWarning, match="draws diverged"):
        mcmc = run(model, reals(0.0), jit_compile=jit_compile, draws=draws, warmup=100)
    assert_moments(mcmc.get_samples()["rate"], (2 / math.pi) ** 0.5, (1 - 2 / math.pi) ** 0.5)


def test_a_collapsing_step_size_warns_and_names_the_site():
    def model():
        pyro.sample("calm", dist.Normal(reals(0.0), 1.0))
        rough = pyro.sample("rough", dist.Normal(reals(0.0), 1.0).expand([3]).to_event(1))
        pyro.sample("other", dist.Normal(reals(0.0), 1.0))
        pyro.factor("ring", -1e10 * ((rough**2).sum() - 1) ** 2)

    with pytest.warns(UserWarning, match="step size has collapsed.*site 'rough'"):
        run(model, draws=5, warmup=400)
