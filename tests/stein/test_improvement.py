"""Reweighting, thinning and ranking."""

import json

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy.optimize import nnls

from pyro_sshmc.stein import IMQ, ksd, rank_samples, stein_thin, stein_weights
from tests.stein.oracle import KERNELS, assert_close, randn, stein_matrix
from tests.stein.record_stein_thinning import CASES, RECORD, case


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
def test_weights_equal_scipys_least_squares(kernel, small_tiles):
    points = randn(40, 3) + 0.7
    factor = np.linalg.cholesky(stein_matrix(points, -points, kernel).sum(2).numpy())
    expected = nnls(factor.T, np.linalg.solve(factor, np.ones(40)))[0]
    np.testing.assert_allclose(stein_weights(points, -points, kernel), expected / expected.sum(), atol=1e-5)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("kernel", KERNELS[::2], ids=repr)
@pytest.mark.parametrize("kind", ["dense", "repeated", "outlier", "one point", "far away"])
def test_weights_are_optimal_on_hard_samples(kernel, kind):
    points = {
        "dense": randn(150, 1),
        "repeated": randn(10, 2).repeat(6, 1),
        "outlier": torch.cat([randn(50, 2), 1e6 * randn(2, 2)]),
        "one point": randn(1, 2),
        "far away": randn(50, 2) + 1e6,
    }[kind]
    weights, gram = stein_weights(points, -points, kernel), stein_matrix(points, -points, kernel).sum(2)
    assert (weights >= 0).all() and abs(weights.sum() - 1) < 1e-12
    # By convexity, no weights do better than this less twice the steepest descent toward a vertex.
    value = weights @ gram @ weights
    assert value - (gram @ weights).min() < 1e-4 * value


def test_weights_correct_a_bias():
    points = 1.5 * randn(300, 1) + 1
    weights = stein_weights(points, -points)
    # Better than one standard error of an exact sample, in mean and in variance.
    assert abs(weights @ points) < 300**-0.5 and abs(weights @ points**2 - 1) < (2 / 300) ** 0.5


def test_weights_refuse_a_large_sample_before_any_work():
    with pytest.raises(ValueError, match="5,001 rows, past stein_weights' limit of 5,000"):
        stein_weights(randn(5001, 2), lambda x: pytest.fail("the scores were computed"))


@pytest.mark.parametrize("name", CASES)
def test_thinning_equals_the_stein_thinning_package(name):
    (points, scores), recorded = case(*CASES[name]), json.loads(RECORD.read_text())[name]
    assert stein_thin(points, scores, 30, scaling=None).tolist() == recorded["thinned"]
    deviations = np.abs(points - points.mean(0)).mean(0)
    assert stein_thin(points, scores, 30, scaling=deviations).tolist() == recorded["thinned by default"]


@pytest.mark.parametrize("kernel", KERNELS[::2], ids=repr)
def test_each_thinning_step_is_the_best(kernel):
    points = randn(12, 2)
    chosen = stein_thin(points, -points, 15, kernel).tolist()
    for step, row in enumerate(chosen):
        trials = [points[[*chosen[:step], other]] for other in range(12)]
        assert row == np.argmin([ksd(x, -x, kernel) for x in trials])


def test_thinning_without_replacement_and_bad_counts():
    points = randn(8, 2)
    assert sorted(stein_thin(points, -points, 8, replace=False).tolist()) == list(range(8))
    for m in (0, -1, 2.5, 9):
        with pytest.raises(ValueError, match=r"^m"):
            stein_thin(points, -points, m, replace=False)


def test_ranking_orders_samples_in_any_form():
    exact, wide, shifted = randn(400, 2), 1.5 * randn(300, 2), randn(400, 2) + 2
    weights = randn(300).exp()
    samples = {"shifted": shifted.numpy(), "exact": (exact, -exact), "wide": (wide, -wide, weights)}
    ranking = rank_samples(samples, dist.Normal(0.0, 1.0))
    assert [(line.name, line.size) for line in ranking] == [("exact", 400), ("wide", 300), ("shifted", 400)]
    assert ranking[1].ksd == pytest.approx(float(ksd(wide, -wide, weights=weights)))


def test_ranking_shares_its_scaling_and_bandwidth():
    samples = {"narrow": 0.1 * randn(40, 2), "wide": 3 * randn(40, 2)}
    pool = torch.cat(list(samples.values()))
    kernel = IMQ(bandwidth=float(torch.pdist(pool / pool.std(0)).quantile(0.5)))
    target = dist.Normal(0.0, 1.0)
    for name, value, _ in rank_samples(
        samples, target, kernel=IMQ(bandwidth="median"), scaling="standardize"
    ):
        assert_close(ksd(samples[name], target, kernel, scaling=pool.std(0)), value)


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        ({}, "not empty"),
        ({"a": [1.0]}, r"samples\['a'\] must be the tuple"),
        ({"a": ([1.0], [np.nan])}, r"samples\['a'\]: scores is NaN or infinite in row 0"),
        ({"a": ([1.0], [1.0]), "b": ([[1.0, 2]], [[1.0, 2]])}, "'b' has 2 coordinates"),
    ],
)
def test_bad_rankings(samples, message):
    with pytest.raises(ValueError, match=message):
        rank_samples(samples)
