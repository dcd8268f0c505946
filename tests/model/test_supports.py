"""Supports that move, however the model computes them, and bounds beside discrete sites."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro.infer.autoguide import init_to_mean, init_to_median, init_to_value

from pyro_sshmc import SSHMC, diagnose
from pyro_sshmc.model import Posterior
from pyro_sshmc.model.target import StructureError
from tests.sampler.support import assert_matches_grid, reals, run
from tests.support import assert_moments

TABLE = reals([1.0, 10.0])


def written_in_place(a):
    bounds = torch.ones(2, dtype=a.dtype)
    view = bounds[1]
    bounds[1:] += 9 * (a > 30)
    return view


STEPS = {
    "where": lambda a: torch.where(a > 30, reals(10.0), reals(1.0)),
    "max": lambda a: max(reals(1.0), a - 30),
    "detach": lambda a: (a.detach() - 30).clamp(min=1),
    "index": lambda a: TABLE[(a > 30).long()],
    "branch": lambda a: 10.0 if a > 30 else 1.0,
    "item": lambda a: max(1.0, a.item() - 30),
    "numpy": lambda a: float((a.detach().numpy() - 30).clip(1)),
    "legacy constructor": lambda a: torch.Tensor([(a - 30).clamp(min=1)])[0].double(),
    "a count": lambda a: 1.0 + 9 * len(a[None][a[None] > 30]),
    "in place": written_in_place,
    "a slice": lambda a: 1.0 + len(torch.ones(9)[: 9 * (a > 30).long()]),
    "a range": lambda a: 1.0 + len(torch.arange(9 * (a > 30).long())),
    "places": lambda a: 1.0 + 9 * len(torch.where(a[None] > 30)[0]),
    "text": lambda a: max(1.0, float(f"{a:.3f}") - 30),
}


def bounded_by(bound):
    def model():
        a = pyro.sample("a", dist.Normal(reals(40.0), 1.0))
        pyro.sample("x", dist.Uniform(reals(0.0), bound(a)))
        pyro.sample("scale", dist.HalfNormal(1.0))

    return model


@pytest.mark.filterwarnings("ignore:Converting a tensor")
@pytest.mark.parametrize("bound", STEPS.values(), ids=STEPS)
def test_a_support_moves_with_no_derivative(bound):
    """At a = 40 each bound is 10, and near the origin it is 1."""
    start = {"a": reals(40.0), "x": reals(5.0), "scale": reals(0.0)}
    still = {"draws": 1, "warmup": 0, "step_size": 1e-9, "adapt_step_size": False, "max_tree_depth": 1}
    mcmc = run(bounded_by(bound), mcmc_options={"initial_params": start}, **still)
    assert [site.moving_support for site in mcmc.kernel.driver.target.sites.values()] == [False, True, False]
    assert mcmc.get_samples()["x"].item() == pytest.approx(5.0)


def test_a_fixed_start_hides_no_dependence():
    fixed = init_to_value(values={"a": 2.0, "x": 0.5, "scale": 1.0})
    assert Posterior(bounded_by(torch.Tensor.detach), init_strategy=fixed).sites["x"].moving_support


@pytest.mark.parametrize(
    "bound",
    [
        torch.ones_like,
        lambda a: a.new_tensor(2.0) + a.dim(),
        lambda a: torch.ones(()).to(a),
        lambda a: torch.broadcast_tensors(a, reals(2.0))[1],
        lambda a: dist.Normal(a, 1.0, validate_args=True).scale,
    ],
)
def test_a_shape_or_a_check_is_no_dependence(bound):
    assert not Posterior(bounded_by(bound)).sites["x"].moving_support


def test_a_family_that_changes_its_support_is_named():
    def model():
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
        pyro.sample("x", dist.HalfNormal(1.0) if a > 5 else dist.Normal(0.0, 1.0))

    with pytest.raises(StructureError, match="support of site 'x' has changed"):
        Posterior(model).log_density(torch.tensor([6.0, 0.0]))


Y = reals([0.5, 1.5, 6.0, 9.5])


def shifted(base, shift):
    return dist.TransformedDistribution(base, dist.transforms.AffineTransform(shift, 1.0))


@pytest.mark.filterwarnings("ignore:.*diverged")
def test_a_transformed_distribution_keeps_the_bounds_of_its_base():
    """Torch declares the whole line for y and x, and their densities grow past the bound.

    Each has a model of its own, since a chain between two walls mixes too slowly for its errors to be estimated.
    """

    def observed():
        start = pyro.sample("start", dist.Normal(reals(0.0), 1.0))
        pyro.sample("y", shifted(dist.Exponential(reals(0.25)).expand([4]).to_event(1), start), obs=Y)
        logarithm = dist.transforms.ExpTransform().inv
        pyro.sample("exact", dist.TransformedDistribution(dist.Gamma(reals(9.0), 1.0), logarithm))

    def latent():
        pyro.sample("x", shifted(shifted(dist.Exponential(reals(1.0)), 2.0), -1.0))

    mcmc, grid = run(observed, draws=8000), torch.linspace(-6, 0.5, 2000, dtype=torch.float64)
    assert mcmc.kernel.compiled
    assert_matches_grid(mcmc.get_samples()["start"], grid, grid - grid**2 / 2)
    assert "'exact' declares" not in diagnose(mcmc).problems["divergences"]
    mcmc = run(latent, draws=8000)
    assert_moments(mcmc.get_samples()["x"], 2.0, 1.0)
    assert "TransformedDistribution of 'x' declares" in diagnose(mcmc).problems["divergences"]


COMPONENTS = {
    "an upper bound": (
        lambda z, u: (dist.Uniform(reals(0.0), torch.where(z == 1, reals(10.0), u.exp())), Y),
        lambda u: 0.1 + (u.exp() > Y) / u.exp(),
    ),
    "a shift, past which the density is NaN": (
        lambda z, u: (dist.LogNormal(0.1 * u, 1.0), Y - (1 - z) * u.exp()),
        lambda u: sum(
            (y > 0) * dist.LogNormal(0.1 * u, 1.0).log_prob(y.clamp(min=1e-9)).exp() for y in (Y, Y - u.exp())
        ),
    ),
    "a constant floor, below which it stays finite": (
        lambda z, u: (dist.Pareto(reals([2.0, 0.1])[z.long()], u.exp()), Y),
        lambda u: sum((floor <= Y) * u.exp() * (floor / Y) ** u.exp() / Y for floor in (2.0, 0.1)),
    ),
    "a shift by a transform, past which the density stays finite": (
        lambda z, u: (shifted(dist.Exponential(reals(1.0)), (1 - z) * u.exp()), Y),
        lambda u: (-Y).exp() + (u.exp() < Y) * (u.exp() - Y).exp(),
    ),
    "a rate of zero, where the derivative is infinite": (
        lambda z, u: (dist.Poisson(z * u.exp()), Y.floor()),
        lambda u: (Y < 1) + dist.Poisson(u.exp()).log_prob(Y.floor()).exp(),
    ),
    "a parameter": (
        lambda z, u: (dist.Weibull(torch.where(z == 1, 5.0, u), 1.5), Y),
        lambda u: (
            dist.Weibull(reals(5.0), 1.5).log_prob(Y).exp()
            + (dist.Weibull(u, 1.5).log_prob(Y).exp() if u > 0 else 0)
        ),
    ),
}


@pytest.mark.parametrize(("component", "density"), COMPONENTS.values(), ids=COMPONENTS)
def test_a_breach_rules_out_its_own_branch_alone(component, density):
    def model():
        u = pyro.sample("u", dist.Normal(reals(0.0), 1.0))
        with pyro.plate("rows", len(Y)):
            family, value = component(pyro.sample("z", dist.Bernoulli(reals(0.5))), u)
            pyro.sample("y", family, obs=value)

    posterior = Posterior(model)

    @given(st.sampled_from([-1.0, -0.3, 0.2, 0.9, 2.0]))
    def check(number):
        u = reals([number]).requires_grad_()
        exact = (density(u[0]) / 2).log().sum() + dist.Normal(reals(0.0), 1.0).log_prob(u[0])
        found = posterior.log_density(u)
        torch.testing.assert_close(*((each, *torch.autograd.grad(each, u)) for each in (found, exact)))

    check()


def mixture():
    locs = pyro.sample("locs", dist.Normal(reals([0.0, 5.0]), 0.1).to_event(1))
    with pyro.plate("rows", len(Y)):
        centre = locs[pyro.sample("z", dist.Categorical(reals([0.5, 0.5])))]
        pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(centre, 1.0)), 1.0), obs=Y)


@pytest.mark.parametrize(
    "strategy",
    [init_to_value(values={"locs": torch.tensor([0.0, 5.0]), "x": 1.0}), init_to_mean, init_to_median],
)
def test_a_strategy_passes_over_discrete_sites_and_seeds_no_gpu(strategy, monkeypatch):
    monkeypatch.setattr(torch.cuda, "manual_seed_all", lambda seed: pytest.fail("GPUs were reseeded"))
    kernel = SSHMC(mixture, init_strategy=strategy)
    kernel.setup(0)
    assert (kernel.initial_params["locs"] - reals([0.0, 5.0])).abs().max() < 0.3


@pytest.mark.parametrize("infer", [{"enumerate": "sequential"}, {"enumerate": "parallel", "num_samples": 3}])
def test_other_kinds_of_enumeration_are_named(infer):
    def model():
        pyro.sample("z", dist.Bernoulli(pyro.sample("p", dist.Beta(1.0, 1.0))), infer=infer)

    with pytest.raises(
        NotImplementedError, match=r"'z' asks for (sequential enumeration|enumeration by num_)"
    ):
        SSHMC(model).setup(0)
