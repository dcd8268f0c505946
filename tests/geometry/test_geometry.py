import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd.functional import jacobian
from torch.distributions import biject_to

from pyro_sshmc import SSHMC, register_prior
from pyro_sshmc.distributions import AR1, GaussianRandomWalk
from pyro_sshmc.geometry import DenseGeometry, DiagonalGeometry, priors, shapes
from pyro_sshmc.model import Prior
from tests.sampler.support import reals
from tests.support import assert_moments

ONE = reals(1.0)


def geometry_of(distribution, **options):
    return priors.read_geometry(
        Prior("x", distribution, biject_to(distribution.support), **options), torch.float64
    )


def plan_of(model, *args, **options):
    kernel = SSHMC(model, **options)
    kernel.setup(0, *args)
    return kernel.site_plan


@pytest.mark.parametrize(
    "distribution",
    [
        dist.LogNormal(ONE, 2.0),
        dist.HalfNormal(3 * ONE),
        dist.HalfCauchy(3 * ONE),
        dist.Exponential(3 * ONE),
        dist.Weibull(3 * ONE, 2.0),
        dist.Gamma(0.7 * ONE, 3.0),
        dist.InverseGamma(2 * ONE, 3.0),
        dist.Beta(2 * ONE, 5.0),
        dist.Dirichlet(reals([2.0, 1.0, 4.0, 3.0])),
        dist.Normal(ONE, 2.0).expand([2, 1]).mask(torch.tensor(True)).to_event(1).expand([2]),
        dist.TransformedDistribution(
            dist.Normal(ONE, 2.0),
            [dist.transforms.AffineTransform(1.0, -0.5), dist.transforms.ExpTransform()],
        ),
    ],
    ids=lambda each: type(each).__name__,
)
def test_registered_moments_are_those_of_unconstrained_draws(distribution):
    draws = biject_to(distribution.support).inv(distribution.sample([20_000]))
    assert_moments(draws, *geometry_of(distribution))


def test_a_tempered_prior_is_wider():
    assert geometry_of(dist.Normal(ONE, 3.0), scale=0.25).scale == 6


def matrix_of(function, size):
    return torch.stack([function(column) for column in torch.eye(size, dtype=torch.float64)], 1)


@given(st.integers(1, 9), st.sampled_from(["ar1", "walk", "dense", "blocks"]), st.integers(0, 1000))
def test_conditioning_gives_the_gaussian_posterior(size, kind, seed):
    torch.manual_seed(seed)
    curvature, pull, loc = torch.rand(3, size, dtype=torch.float64) * 4
    curvature[0] = 0
    steps = torch.arange(size, dtype=torch.float64)
    if kind == "walk":
        covariance = 0.25 * (torch.minimum(steps[:, None], steps) + 1)
        prior, loc = GaussianRandomWalk(ONE / 2, size), 0 * loc
    else:
        covariance = 0.25 / 0.51 * (-0.7) ** (steps[:, None] - steps).abs()
        prior = dist.MultivariateNormal(loc, covariance)
        if kind == "ar1":
            prior, loc = AR1(2 * ONE, -0.7, 0.5, size), 2 + 0 * loc
    data = curvature.diag() + (0.3 if kind == "blocks" else 0)
    centre, factor, shift = geometry_of(prior)._condition(data if kind == "blocks" else curvature, pull)
    root, precision = matrix_of(factor.apply, size), covariance.inverse() + data
    torch.testing.assert_close(root @ root.T, precision.inverse())
    torch.testing.assert_close(
        centre + root @ shift, precision.inverse() @ (covariance.inverse() @ loc + pull)
    )
    assert_consistent(factor, size)


def assert_consistent(factor, size):
    root = matrix_of(factor.apply, size)
    torch.testing.assert_close(matrix_of(lambda x: factor.apply(x, True), size), root.T)
    torch.testing.assert_close(matrix_of(factor.solve, size), root.inverse())
    torch.testing.assert_close(matrix_of(lambda x: factor.solve(x, True), size), root.inverse().T)
    torch.testing.assert_close(factor.log_det(root[0]), root.logdet())


def test_the_sequential_geometry_is_exact_for_no_data_and_for_overwhelming_data(monkeypatch):
    monkeypatch.setattr(shapes, "LARGEST_EXACT_BLOCK", 2)
    lower, ones = torch.rand(4, 4, dtype=torch.float64).tril() + torch.eye(4), ONE.expand(4)
    geometry = DenseGeometry(ones, lower)
    torch.testing.assert_close(matrix_of(geometry._condition(0 * ones, ones).factor.apply, 4), lower)
    loc, factor, shift = geometry._condition(1e12 * ones, 3e12 * ones)
    torch.testing.assert_close(loc + factor.apply(shift), 3 * ones)
    torch.testing.assert_close(1e6 * matrix_of(factor.apply, 4), ones.diag())
    assert_consistent(geometry._condition(ones, ones).factor, 4)


def deep(y):
    tau = pyro.sample("tau", dist.HalfNormal(1.0))
    local = pyro.sample("local", dist.HalfCauchy(tau).expand([2]).to_event(1))
    lower = local[:, None] * pyro.sample("correlation", dist.LKJCholesky(2, ONE))
    with pyro.plate("groups", 2):
        pairs = pyro.sample("pairs", dist.MultivariateNormal(0 * local, scale_tril=lower))
    series = pyro.sample("series", AR1(pairs.sum(), tau.tanh(), tau, 3))
    shares = pyro.sample("shares", dist.Dirichlet(series.exp()))
    pyro.sample(
        "y", dist.Normal(shares + pyro.sample("offset", dist.Normal(0.0, 1.0)), 1.0).to_event(1), obs=y
    )


def test_the_rescalings_jacobian_is_autograds():
    rescaling = SSHMC(deep).driver.engine((reals([0.1, 0.5, 0.4]),), {}, None).dynamics.rescaling
    assert rescaling.rescaled == {"local", "pairs", "series", "shares"}
    target = rescaling.target
    position, curvature, pull = torch.rand(3, target.layout.size, dtype=torch.float64)
    fit = rescaling.diagonal_fit(curvature, pull)._replace(coupling=pull.flip(0)[None])
    fit.tempering.uniform_()
    assert rescaling.anchors.names == ["offset"]

    def evaluate(point):
        return rescaling.evaluate(rescaling.placer(point, fit))

    potential, draw = evaluate(position)
    log_jacobian = jacobian(lambda point: evaluate(point)[1], position).logdet()
    torch.testing.assert_close(-potential, target.log_density(draw) + log_jacobian)
    torch.testing.assert_close(rescaling.survey(0 * draw, draw, draw, fit)[1].position, position)


def test_a_precision_that_depends_on_its_own_block_stays_out_of_the_mass():
    plan = plan_of(deep, reals([0.1, 0.5, 0.4]), hyper=["tau"], rescale=False)
    assert plan["series"][:3] == ("param", "automatic mass", "Markov")
    assert plan["pairs"].treatment == "constant mass"
    assert "correlation, local, in its own block" in plan["pairs"].reason


class Triangle(dist.TorchDistribution):
    arg_constraints = {}  # noqa: RUF012
    support = dist.constraints.real

    def __init__(self, width):
        self.width = width
        super().__init__(width.shape)

    def log_prob(self, value):
        return dist.Laplace(0.0, self.width).log_prob(value)


def custom():
    pyro.sample("x", Triangle(pyro.sample("width", dist.HalfNormal(ONE))))


def test_a_prior_gets_a_constant_mass_until_it_is_registered(monkeypatch):
    monkeypatch.setattr(priors, "_READERS", dict(priors._READERS))
    assert plan_of(custom)["x"] == ("param", "constant mass", None, "Triangle is not registered")
    with pytest.warns(UserWarning, match="'x' cannot be rescaled"):
        plan_of(custom, rescale=["x"])
    register_prior(Triangle)(lambda prior: DiagonalGeometry(0 * prior.width, prior.width))
    assert plan_of(custom)["x"] == ("param", "rescaled", "diagonal", "its prior depends on width")
    register_prior(Triangle)(lambda prior: DiagonalGeometry(torch.zeros(3), prior.width))
    with pytest.raises(ValueError, match="site 'x' does not broadcast"):
        plan_of(custom)


def field(groups, size):
    scale = pyro.sample("scale", dist.HalfNormal(ONE))
    with pyro.plate("groups", groups):
        pyro.sample("field", dist.MultivariateNormal(torch.zeros(size), scale_tril=scale * torch.eye(size)))


@pytest.mark.parametrize(
    ("groups", "size", "geometry"), [(1, 257, "dense, sequential"), (500, 100, "dense, prior only")]
)
def test_a_large_dense_block_falls_back_with_a_warning(groups, size, geometry):
    with pytest.warns(UserWarning, match="Site 'field'.*past the limit"):
        assert plan_of(field, groups, size)["field"].geometry == geometry
    with warnings.catch_warnings(action="error"):
        assert plan_of(field, 2, 256)["field"].geometry == "dense"


def test_a_large_dense_mass_that_was_asked_for_is_refused():
    with pytest.raises(ValueError, match=r"full_mass covers 2101 coordinates .*field"):
        plan_of(field, 700, 3, full_mass=True)
    with pytest.raises(ValueError, match="site 'field' has 4200 rows"):
        plan_of(field, 1400, 3, param_mass=lambda _: {"field": ONE.expand(4200, 4200)})
