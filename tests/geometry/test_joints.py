"""Which sites are joined, that their geometry is exact where it can be, and that the draws are right."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.autograd.functional import hessian, jacobian

from pyro_sshmc import SSHMC, ParallelMCMC
from pyro_sshmc.distributions import ICAR, SparsePrecisionNormal
from pyro_sshmc.geometry import joining
from tests.sampler.support import assert_matches_grid, reals, run

ROWS = 60
ZERO = reals(0.0)
FIRST, SECOND = torch.arange(ROWS) % 4, torch.arange(ROWS) // 10
Y = (0.7 * FIRST).sin().double() + 0.3 * (2.0 * SECOND).cos() + 0.5 * (torch.arange(ROWS) ** 2.0).sin()
BASIS = (-((torch.linspace(0, 7, ROWS)[:, None] - torch.arange(8)) ** 2) / 4).exp().double()
RING = torch.stack([torch.arange(ROWS), torch.arange(ROWS).roll(1)])


def scale(name):
    return pyro.sample(name, dist.LogNormal(ZERO - 1, 1.0))


def effects(name, loc, width, size):
    return pyro.sample(name, dist.Normal(loc, width).expand([size]).to_event(1))


def flat(name, size):
    return pyro.sample(name, dist.ImproperUniform(dist.constraints.real, (), (size,)))


def crossed(first=FIRST, second=SECOND):
    mu = pyro.sample("mu", dist.Normal(ZERO, 5.0))
    a, b = effects("a", mu, scale("tau"), 4), effects("b", 0.0, scale("kappa"), 6)
    return a[first] + b[second]


def nested():
    schools = effects("schools", 0.0, scale("tau"), 3)
    return schools[SECOND // 2] + effects("classes", 0.0, scale("kappa"), 6)[SECOND]


def spline():
    return pyro.sample("mu", dist.Normal(ZERO, 5.0)) + BASIS @ effects("weights", 0.0, scale("tau"), 8)


def summed():
    return pyro.sample("start", dist.Normal(ZERO, 5.0)) + effects("steps", 0.0, scale("tau"), ROWS).cumsum(0)


def as_a_factor():
    level, tau = flat("level", ROWS), scale("tau")
    pyro.factor("walk", -0.5 * (level.diff(n=2) / tau).square().sum() - (ROWS - 2) * tau.log())
    return level


def non_centred():
    return pyro.sample("mu", dist.Normal(ZERO, 5.0)) + scale("tau") * effects("z", ZERO, 1.0, 6)[SECOND]


def intrinsic():
    field = pyro.sample("field", ICAR(RING, scale("tau"), size=ROWS))
    return pyro.sample("mu", dist.Normal(ZERO, 5.0)) + field


def proper():
    strength = pyro.sample("strength", dist.Uniform(ZERO, 0.5))
    indices = torch.cat([RING[:1].expand(2, -1), RING, RING.flip(0)], 1)
    values = torch.cat([torch.ones_like(Y), -strength.expand(2 * ROWS)])
    return pyro.sample("field", SparsePrecisionNormal(0 * Y, (indices, values), scale("tau")))


JOINED = {
    crossed: {"mu", "a", "b"},
    nested: {"schools", "classes"},
    spline: {"mu", "weights"},
    summed: {"start", "steps"},
    as_a_factor: {"level"},
    non_centred: {"mu", "z"},
    intrinsic: {"mu", "field"},
    proper: {"field"},
}
every_form = pytest.mark.parametrize("predictor", JOINED, ids=lambda each: each.__name__)


def normal(predictor, noise=None):
    def model(y):
        pyro.sample("y", dist.Normal(predictor(), noise or scale("noise")).to_event(1), obs=y)

    return model


def poisson(predictor):
    return lambda y: pyro.sample("y", dist.Poisson(predictor().exp()).to_event(1), obs=(3 * y.exp()).round())


def dynamics_of(model, y=Y, **options):
    return SSHMC(model, **options).driver.engine((y,), {}, None).dynamics


def first_fit(rescaling):
    zeros = torch.zeros(rescaling.target.layout.size, dtype=torch.float64)
    return rescaling.diagonal_fit(zeros, zeros)


def assert_standard_normal_given_the_scales(rescaling):
    fit, layout = first_fit(rescaling), rescaling.target.layout
    joined = layout.mask(rescaling.joined)
    for position in torch.randn(2, layout.size, dtype=torch.float64):
        potential, _ = rescaling.evaluate(rescaling.placer(position.requires_grad_(), fit))
        (gradient,) = torch.autograd.grad(potential, position)
        torch.testing.assert_close(gradient[joined], position[joined], rtol=0, atol=1e-5)


@every_form
def test_with_normal_data_the_joined_coordinates_are_exactly_standard(predictor):
    rescaling = dynamics_of(normal(predictor)).rescaling
    assert rescaling.joined == JOINED[predictor]
    assert_standard_normal_given_the_scales(rescaling)


@settings(max_examples=6)
@given(st.integers(0, 2**16))
def test_so_they_are_in_any_crossed_design(seed):
    pyro.set_rng_seed(seed)
    first, second, x = torch.randint(4, (ROWS,)), torch.randint(6, (ROWS,)), torch.randn_like(Y)

    def predictor():
        return crossed(first, second) - x * effects("slopes", 1.0, scale("rho"), 4)[first.flip(0)] / 2

    rescaling = dynamics_of(normal(predictor)).rescaling
    assert rescaling.joined == {"mu", "a", "b", "slopes"}
    assert_standard_normal_given_the_scales(rescaling)


@every_form
def test_with_counts_the_map_has_autograds_jacobian_and_an_inverse(predictor):
    rescaling = dynamics_of(poisson(predictor)).rescaling
    assert rescaling.joined == JOINED[predictor]
    fit, position = first_fit(rescaling), torch.rand(rescaling.target.layout.size, dtype=torch.float64)
    fit.skew.uniform_(-0.7, 0.7)

    def evaluate(point):
        return rescaling.evaluate(rescaling.placer(point, fit))

    potential, draw = evaluate(position)
    log_jacobian = jacobian(lambda point: evaluate(point)[1], position).slogdet()[1]
    torch.testing.assert_close(-potential, rescaling.target.log_density(draw) + log_jacobian)
    torch.testing.assert_close(rescaling.survey(0 * draw, draw, draw, fit)[1].position, position)


@pytest.mark.parametrize("predictor", [crossed, summed, non_centred], ids=lambda each: each.__name__)
def test_the_published_algorithms_mass_is_the_hessian_over_the_joined_sites(predictor):
    rescaling = dynamics_of(normal(predictor), rescale=False).rescaling
    (joint,), layout = rescaling.joints, rescaling.target.layout
    point, own = torch.rand(layout.size, dtype=torch.float64), layout.mask(JOINED[predictor])
    exact = -hessian(rescaling.target.log_density, point)[own][:, own]
    root = joint.factor(layout.unpack(point), joint.first_tuning)
    rows = torch.stack([root.apply(axis) for axis in torch.eye(len(exact), dtype=torch.float64)])
    torch.testing.assert_close(rows @ exact @ rows.T, torch.eye(len(exact), dtype=torch.float64))


GRID = torch.linspace(-6, 3, 61, dtype=torch.float64)
NOISE = 0.4


@pytest.fixture(scope="module")
def crossed_marginal():
    """Over log tau and log kappa, with the effects integrated out."""
    design = torch.cat([torch.ones(ROWS, 1), torch.eye(4)[FIRST], torch.eye(6)[SECOND]], 1).double()
    widths = torch.cat([torch.full((len(GRID) ** 2, 1), 5.0), torch.cartesian_prod(GRID, GRID).exp()], 1)
    root = design * widths[:, None, [0] + 4 * [1] + 6 * [2]]
    marginal = dist.LowRankMultivariateNormal(0 * Y, root, torch.full_like(Y, NOISE**2)).log_prob(Y)
    prior = dist.Normal(-1.0, 1.0).log_prob(GRID)
    return marginal.reshape(len(GRID), -1) + prior[:, None] + prior


def assert_crossed_posterior(samples, marginal):
    assert_matches_grid(samples["tau"].log(), GRID, marginal.logsumexp(1))
    assert_matches_grid(samples["kappa"].log(), GRID, marginal.logsumexp(0))


@pytest.mark.parametrize(
    "options", [{}, {"rescale": False}, {"rescale": False, "integrator": "alternating"}], ids=str
)
def test_crossed_effects_match_quadrature(options, crossed_marginal):
    mcmc = run(normal(crossed, NOISE), Y.float(), draws=4000, **options)
    assert mcmc.kernel.compiled
    assert mcmc.kernel.site_plan.joined == (("mu", "a", "b"),)
    assert len(mcmc.kernel.diagnostics()["divergences"]) <= 8
    assert_crossed_posterior(mcmc.get_samples(), crossed_marginal)


@pytest.mark.parametrize(("compiled", "chains", "draws"), [(True, 4, 1000), (False, 48, 10)])
def test_so_they_do_in_vectorised_chains(compiled, chains, draws, crossed_marginal):
    kernel = SSHMC(normal(crossed, NOISE), jit_compile=compiled, max_tree_depth=3)
    mcmc = ParallelMCMC(kernel, draws, 20, chains, "vectorized", 0, disable_progbar=True, warn=False)
    mcmc.run(Y)
    assert_crossed_posterior(mcmc.get_samples(), crossed_marginal)


def test_the_plan_prints_as_a_table_that_says_what_is_joined_and_why():
    header, *rows = str(dynamics_of(normal(crossed)).plan).splitlines()
    assert header.split() == ["site", "block", "treatment", "geometry", "joined", "why"]
    joined = [row for row in rows if row[header.index("joined") :].startswith("group 1")]
    assert [row.split()[0] for row in joined] == ["mu", "a", "b"]
    assert all("trade off" in row and "moves with kappa, noise, tau" in row for row in joined)


def test_one_centred_effect_keeps_the_cheaper_geometry():
    def predictor():
        return effects("a", pyro.sample("mu", dist.Normal(ZERO, 5.0)), scale("tau"), 4)[FIRST]

    assert not dynamics_of(normal(predictor)).plan.joined
    assert dynamics_of(normal(predictor), rescale=False).plan.joined == (("mu", "a"),)


@pytest.mark.parametrize("by_logits", [True, False])
def test_the_effects_do_not_follow_a_negative_binomials_shape(by_logits):
    """The shape is in the logits, but leaves the mean count as it is."""

    def model(y):
        shape, mean = scale("shape"), crossed()
        odds = {"logits": mean - shape.log()} if by_logits else {"probs": mean.exp() / (mean.exp() + shape)}
        pyro.sample("y", dist.NegativeBinomial(shape, **odds).to_event(1), obs=y.exp().round())

    (joint,) = dynamics_of(model).rescaling.joints
    assert joint.inputs == {"tau", "kappa"}


def test_abilities_that_each_item_multiplies_are_not_joined():
    def predictor():
        difficulty, ability = effects("b", 0.0, scale("kappa"), 6), effects("a", 0.0, scale("tau"), 10)
        slopes = pyro.sample("slopes", dist.LogNormal(ZERO.expand(6), 0.5).to_event(1))
        return (slopes * (ability[:, None] - difficulty)).flatten()

    assert not dynamics_of(poisson(predictor)).plan.joined


def test_a_basis_is_joined_where_its_variances_would_underflow_far_from_their_prior():
    def predictor():
        length = pyro.sample("length", dist.LogNormal(ZERO - 4, 0.5))
        return BASIS @ effects("weights", 0.0, (-((5 * length * torch.arange(8)) ** 2)).exp(), 8)

    assert dynamics_of(normal(predictor)).plan.joined == (("weights",),)


@pytest.mark.parametrize("rescale", [True, False])
def test_a_marked_site_is_joined_only_if_it_is_a_location(rescale):
    hyper = ["mu", "tau", "kappa", "noise"]
    assert dynamics_of(normal(crossed), hyper=hyper, rescale=rescale).rescaling.joined == {"mu", "a", "b"}
    assert "b" not in dynamics_of(normal(crossed), hyper=[*hyper, "b"], rescale=rescale).rescaling.joined
    given_mass = {"hyper_mass": lambda values: {"tau": ZERO + 2}}
    assert (
        "mu" not in dynamics_of(normal(crossed), hyper=hyper, rescale=rescale, **given_mass).rescaling.joined
    )


def test_a_factor_past_the_limit_leaves_the_sites_to_their_own_geometry(monkeypatch):
    monkeypatch.setattr(joining, "MOST_MULTIPLICATIONS", 10)
    plan = dynamics_of(normal(crossed)).plan
    assert (plan.joined, plan["a"].treatment) == ((), "rescaled")
    assert "its factor would be too large" in plan["a"].reason


def test_so_does_a_singular_precision():
    plan = dynamics_of(normal(lambda: as_a_factor() + flat("shift", 1))).plan
    assert not plan.joined
    assert "singular" in plan["level"].reason


def test_a_precision_that_loses_definiteness_still_gives_a_valid_map():
    rescaling = dynamics_of(poisson(crossed)).rescaling
    fit = first_fit(rescaling)
    fit = fit._replace(joint=-fit.joint)
    position = torch.rand(rescaling.target.layout.size, dtype=torch.float64)
    assert rescaling.joints[0].least_pivot(rescaling.target.layout.unpack(position), fit.joint) == 0
    potential, draw = rescaling.evaluate(rescaling.placer(position, fit))
    log_jacobian = jacobian(lambda point: rescaling.draw(point, fit), position).slogdet()[1]
    torch.testing.assert_close(-potential, rescaling.target.log_density(draw) + log_jacobian)
