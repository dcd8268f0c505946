"""No decision depends on the units of a coordinate, on the layout of an array, or on its container."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

from pyro_sshmc import stein
from pyro_sshmc.stein.sample import read_sample
from pyro_sshmc.stein.units import automatic_factor
from tests.stein.oracle import assert_close, randn


def skewed(rng, dimension, mixed):
    """Draws and scores of logarithms of gamma variables, which a random matrix may mix."""
    mixing = rng.normal(size=(dimension, dimension)) if mixed else np.eye(dimension)
    inverse = np.linalg.inv(mixing)
    return (
        lambda size: np.log(rng.gamma(1.5, size=(size, dimension))) @ mixing.T,
        lambda x: (1.5 - np.exp(x @ inverse.T)) @ inverse,
    )


@pytest.mark.filterwarnings("ignore:points holds only")
@pytest.mark.parametrize("seed", range(12))
def test_rescaling_any_coordinate_changes_no_decision(seed):
    rng = np.random.default_rng(seed)
    dimension = rng.integers(1, 6)
    draw, score = skewed(rng, dimension, mixed=seed % 2)
    samples = {
        "exact": draw(90),
        "wide": 1.3 * draw(70),
        "stuck": draw(1).repeat(50, 0),
        "sticky": draw(30).repeat(3, 0),
    }
    kernel = [stein.IMQ(), stein.IMQ(bandwidth="median"), stein.Gaussian()][seed % 3]

    def decisions(units, origin):
        scored = {name: (x * units + origin, score(x) / units) for name, x in samples.items()}
        return (
            stein.rank_samples(scored, kernel=kernel),
            [stein.ksd_test(*pair, kernel, num_bootstrap=99).p_value for pair in scored.values()],
            stein.stein_thin(*scored["wide"], 20, kernel).tolist(),
            stein.stein_weights(*scored["wide"], kernel),
        )

    units = 10 ** rng.uniform(-8, 8, dimension) * rng.choice([-1, 1], dimension)
    (ranking, *choices, weights), expected = decisions(units, 5 * units), decisions(1.0, 0.0)
    assert [line.name for line in ranking] == [line.name for line in expected[0]]
    assert [line.ksd for line in ranking] == pytest.approx([line.ksd for line in expected[0]])
    assert tuple(choices) == expected[1:3]
    np.testing.assert_allclose(weights, expected[3], atol=1e-5)


@pytest.mark.parametrize("mixed", [False, True])
def test_false_alarms_stay_at_their_level_in_any_units(mixed):
    rng = np.random.default_rng(0)
    draw, score = skewed(rng, 4, mixed)
    alarms = 0
    for seed in range(300):
        x, units = draw(64), 10 ** rng.uniform(-4, 4, 4)
        alarms += stein.ksd_test(x * units, score(x) / units, num_bootstrap=99, seed=seed).p_value <= 0.05
    low, high = stats.binom.interval(0.999, 300, 0.05)
    assert low <= alarms <= high


@pytest.mark.parametrize("correlation", [0.0, 0.9999])
def test_the_defaults_are_right_on_a_narrow_or_correlated_target(correlation):
    deviations = torch.tensor([0.01, 1e-4, 300.0]).double()
    covariance = deviations.outer(deviations) * (correlation + (1 - correlation) * torch.eye(3).double())
    target = dist.MultivariateNormal(torch.zeros(3).double(), covariance)
    unit = randn(600, 3)
    exact = unit @ target.scale_tril.T
    for wrong in (1e-3 * exact, 5 * exact + 7 * deviations):
        factor = automatic_factor([read_sample(wrong, target, None, False)])
        assert_close(factor, target.scale_tril if correlation else deviations, 1e-6)
    samples = {"stuck": 0 * exact, "narrow": exact / 2, "wide": 2 * exact, "exact": exact}
    assert stein.rank_samples(samples, target)[0].name == "exact"
    assert stein.ksd_test(2 * exact, target).p_value < 0.01
    assert stein.stein_thin(exact, target, 50).equal(stein.stein_thin(unit, -unit, 50, scaling=None))
    weights = stein.stein_weights(1.5 * exact[:100], target)
    assert_close(weights, stein.stein_weights(1.5 * unit[:100], -1.5 * unit[:100], scaling=None), 1e-4)


def test_a_stated_length_is_in_the_points_own_units():
    points, kernel = 0.01 * randn(50, 2), stein.IMQ(bandwidth=0.02)
    ranked = stein.rank_samples({"a": (points, -1e4 * points)}, kernel=kernel)
    assert_close(stein.ksd(points, -1e4 * points, kernel), ranked[0].ksd)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("function", [stein.ksd, stein.ksd_coordinates, stein.ksd_path])
@pytest.mark.parametrize("scale", [0.01, 100.0])
def test_the_paper_s_discrepancy_warns_of_a_misleading_scale(function, scale):
    unit, units = randn(50, 3), torch.tensor([1.0, scale, 3.0]).double()
    points, scores = unit * units, -unit / units
    with pytest.warns(UserWarning, match=rf"column 1 is far from that \(as far as {scale:g}\)"):
        value = function(points, scores)
    assert_close(value, function(points, scores, scaling=[1, 1, 1]))
    assert_close(function(points, scores, scaling="auto"), function(unit, -unit))
    function(scale * unit, -scale * unit)


@pytest.mark.parametrize(
    "target", [lambda x: -x, lambda x: dist.Normal(0.0, 1.0), lambda x: lambda point: -(point[0] ** 2) / 2]
)
def test_chains_of_a_scalar_are_not_a_few_long_points(target):
    chains = randn(4, 60) + 1
    with pytest.warns(UserWarning, match="read as 4 chains of 60 draws"):
        value = stein.ksd(chains, target(chains))
    assert_close(value, stein.ksd(chains.flatten(), -chains.flatten()))


@pytest.mark.filterwarnings("error")
def test_a_few_long_points_stay_points_if_anything_shows_it():
    points = randn(4, 60)
    expected = stein.ksd(points[None], -points[None])
    assert_close(stein.ksd(points, dist.Normal(torch.zeros(60), 1.0)), expected)
    assert_close(stein.ksd(points, -points, weights=torch.ones(4)), expected)
    assert_close(stein.ksd(points + 0.1 * torch.arange(60), -points), expected)


@pytest.mark.filterwarnings("error")
def test_arviz_results_are_read_by_name_in_their_precision():
    arviz, xarray = pytest.importorskip("arviz"), pytest.importorskip("xarray")

    def model():
        pyro.sample("mu", dist.Normal(0.0, 1.0))
        pyro.sample("z", dist.Normal(torch.zeros(3), 1.0).to_event(1))

    draws = randn(2, 60, 4)
    mu, z = draws[..., 0].numpy(), draws[..., 1:].numpy()
    posterior = xarray.Dataset({"mu": (("chain", "draw"), mu), "z": (("chain", "draw", "k"), z)})
    forms = [posterior, posterior.transpose("k", "draw", "chain"), posterior.stack(sample=("chain", "draw"))]
    if hasattr(xarray, "DataTree"):
        tree = xarray.DataTree.from_dict({"posterior": posterior, "prior": 2 * posterior})
        forms += [tree, tree["posterior"]]
    if arviz.__version__.startswith("0."):
        forms.append(arviz.InferenceData(posterior=posterior))
    for form in forms:
        points, scores = stein.model_scores(model, form)
        assert points.equal(draws.flatten(0, 1)) and scores.dtype == torch.float64
        assert_close(
            stein.ksd(form, -posterior[["z", "mu"]] if form is posterior else scores),
            stein.ksd(draws, -draws),
        )
    assert_close(stein.ksd(posterior.mu.T, -mu), stein.ksd(mu.ravel(), -mu.ravel()))
