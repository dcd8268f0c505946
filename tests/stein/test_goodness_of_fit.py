import numpy as np
import pytest
import torch
from scipy import stats

from benchmarks.stein.experiments import autoregressions
from pyro_sshmc.stein import IMQ, ksd, ksd_test
from tests.stein.oracle import assert_close, randn, stein_matrix


def rejections(samples, **options):
    # The default scale of a standard normal target is 1, so it need not be found.
    tests = (
        ksd_test(x, -x, scaling=None, num_bootstrap=99, seed=seed, **options)
        for seed, x in enumerate(samples)
    )
    return sum(test.p_value <= 0.05 for test in tests)


@pytest.mark.filterwarnings("ignore:points holds only")
@pytest.mark.parametrize(
    ("correlation", "size", "dimension"), [(0, 100, 2), (0.15, 200, 40), (0.8, 400, 2), (-0.7, 200, 3)]
)
def test_size(correlation, size, dimension):
    chains = autoregressions(np.random.default_rng(0), correlation, (300, size, dimension))
    low, high = stats.binom.interval(0.999, 300, 0.05)
    # On a chain the test errs on the safe side.
    assert (1 if correlation else low) <= rejections(chains) <= high


def test_chains_need_the_correlated_version_which_keeps_power():
    chains = autoregressions(np.random.default_rng(0), 0.8, (20, 600, 2))
    assert rejections(chains, correlated=False) >= 15
    assert rejections(chains + 0.8, correlated=True) >= 19


@pytest.mark.parametrize("dimension", [2, 10, 25])
def test_imq_keeps_its_power(dimension):
    rng = np.random.default_rng(0)
    samples = rng.normal(size=(40, 500, dimension))
    samples[..., 0] += rng.uniform(size=(40, 500))
    assert rejections(samples) >= 0.95 * 40


def test_replicates_have_the_exact_law_of_the_signed_sum(small_tiles):
    points = randn(8, 2)
    result = ksd_test(points, -points, correlated=False, num_bootstrap=4000)
    signs = torch.cartesian_prod(*[torch.tensor([-1.0, 1.0]).double()] * 8)
    exact = torch.einsum("si,ijk,sj->s", signs, stein_matrix(points, -points, IMQ()), signs) / 8
    assert (result.replicates[:, None] - exact).abs().min(1).values.max() < 1e-12
    assert_close(result.statistic, 8 * ksd(points, -points) ** 2)
    chance = float((exact >= result.statistic - 1e-12).double().mean())
    assert abs(result.p_value - chance) < 4 * (0.25 / 4000) ** 0.5


@pytest.mark.parametrize("length", [2, 7, 10, 30])
def test_blocks_do_not_depend_on_the_tiles(length, request):
    points = randn(100, 2)
    whole = ksd_test(points, -points, block_length=length)
    request.getfixturevalue("small_tiles")
    tiled = ksd_test(points, -points, block_length=length)
    assert_close(tiled.replicates, whole.replicates)
    assert_close(tiled.statistic, 100 * ksd(points, -points) ** 2)
    assert tiled.block_length == length


def test_one_point_is_no_evidence_and_a_stuck_chain_warns():
    assert ksd_test([[5.0]], [[-5.0]]).p_value == 1
    stuck = torch.full((300, 2), 3.0)
    with pytest.warns(UserWarning, match="effective draws"):
        assert ksd_test(stuck, -stuck).p_value < 0.05


def test_the_seed_sets_the_signs():
    points = randn(30, 2)
    first, again, other = (ksd_test(points, -points, seed=seed).replicates for seed in (1, 1, 2))
    assert torch.equal(first, again) and not torch.equal(first, other)


@pytest.mark.parametrize(
    "options",
    [
        {"num_bootstrap": 0},
        {"block_length": 1.5},
        {"block_length": 9},
        {"block_length": 2, "correlated": False},
    ],
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ksd_test(randn(10, 2), randn(10, 2), **options)
