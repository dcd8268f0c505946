"""What every public function accepts and refuses, and where its results live."""

import math

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from torch.overrides import TorchFunctionMode

from pyro_sshmc import stein
from pyro_sshmc.stein import IMQ, Gaussian, ksd, progress
from tests.stein.oracle import assert_close, randn
from tests.support import needs_cuda

FUNCTIONS = {
    "ksd": ksd,
    "scaled": lambda x, b: ksd(x, b, stein.Matern32(bandwidth="median"), scaling="whiten"),
    "coordinates": stein.ksd_coordinates,
    "path": stein.ksd_path,
    "test": lambda x, b: stein.ksd_test(x, b).statistic,
    "chain test": lambda x, b: stein.ksd_test(x, b, block_length=3).statistic,
    "weights": stein.stein_weights,
    "thin": lambda x, b: stein.stein_thin(x, b, 4),
    "function": lambda x, b: stein.stein_function(x, b, np.ones((3, 2), np.float32)),
}
each_function = pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)


def standard_normal(x):
    return -0.5 * x.square().sum()


@each_function
def test_arrays_chains_and_float32(function):
    points = randn(120, 2).float()
    expected = function(points.double(), -points.double())
    single = function(points, -points)
    assert single.dtype == (torch.float32 if expected.is_floating_point() else torch.int64)
    assert_close(single, expected, 1e-6)
    array = points.double().numpy()[::-1].copy()[::-1]
    array.flags.writeable = False
    assert_close(function(array, -array), expected)
    chains = points.double().reshape(3, 40, 2)
    assert_close(function(chains, -chains), expected)
    assert_close(function(chains, standard_normal), expected)


@each_function
def test_nothing_uses_the_default_device_or_the_global_generator(function):
    points = randn(120, 2)
    expected, state = function(points, -points), torch.get_rng_state()
    with torch.device("meta"):
        actual = function(points, standard_normal)
    assert_close(actual, expected)
    assert torch.equal(torch.get_rng_state(), state)


@needs_cuda
@each_function
def test_cuda(function):
    points = randn(1200, 2)
    actual = function(points.cuda(), standard_normal)
    assert actual.is_cuda
    torch.testing.assert_close(actual.cpu(), function(points, -points), rtol=1e-5, atol=1e-5)


def test_float32_far_from_the_origin_vectors_and_integers():
    points, scores = (randn(50, 2) + 1e6).float(), randn(50, 2).float()
    assert_close(ksd(points, scores), ksd(points.double() - 1e6, scores.double()), 1e-6)
    assert_close(ksd([1, 2], [-1, -2]), ksd([[1.0], [2.0]], [[-1.0], [-2.0]]))
    assert_close(ksd([[3.0, 4.0]], [[-3.0, -4.0]]), math.sqrt(25 + 2))


def test_weights_may_have_the_chain_dimension():
    points, weights = randn(2, 5, 3), randn(2, 5).exp()
    assert_close(ksd(points, -points, weights=weights), ksd(points, -points, weights=weights.flatten()))


@each_function
@pytest.mark.filterwarnings("ignore:points holds only", "ignore:The kernel's length")
def test_bad_samples_are_named(function):
    good = randn(6, 2)
    for value in (math.nan, math.inf):
        bad = good.clone()
        bad[4, 1] = value
        with pytest.raises(ValueError, match="points is NaN or infinite in row 4"):
            function(bad, good)
        with pytest.raises(ValueError, match=r"scores is NaN or infinite in row 4 \(chain 1, draw 1\)"):
            function(good.reshape(2, 3, 2), bad.reshape(2, 3, 2))
    with pytest.raises(ValueError, match=r"scores has shape \(5, 2\), but points has shape \(6, 2\)"):
        function(good, good[:5])
    with pytest.raises(ValueError, match="scores is too large to square in row 0"):
        function(good, 1e200 * good)
    with pytest.raises(ValueError, match="points is empty"):
        function(good[:0], good[:0])
    with pytest.raises(ValueError, match="scores is on meta, but points is on cpu"):
        function(good, good.to("meta"))
    with pytest.raises(ValueError, match="call model_scores"):
        function({"x": good}, good)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": [1, 1, -1]}, "weights is negative in row 2"),
        ({"weights": [1, math.nan, 1]}, "weights is NaN or infinite in row 1"),
        ({"weights": [1, 1]}, r"weights has shape \(2,\)"),
        ({"weights": [0, 0, 0]}, "weights is zero"),
        ({"norm": 0.5}, "norm must be"),
        ({"kernel": IMQ}, "kernel must be an instance"),
        ({"scaling": "standardise"}, "scaling must be"),
        ({"scaling": "standardize"}, "column 1 of points is constant"),
        ({"scaling": [1, 0]}, "scaling is not positive in row 1"),
        ({"scaling": [1, 1, 1]}, "scaling has shape"),
        ({"scaling": [[1, 2], [2, 1]]}, "positive definite"),
        ({"scaling": [[1, 0.5], [0, 1]]}, "symmetric"),
    ],
)
def test_bad_options_are_named(options, message):
    points = np.array([[0.0, 1], [1, 1], [2, 1]])
    with pytest.raises(ValueError, match=message):
        ksd(points, -points, **options)


def test_whitening_refuses_too_few_points():
    with pytest.raises(ValueError, match="singular"):
        ksd(randn(3, 4), randn(3, 4), scaling="whiten")


def test_bad_kernels():
    for beta in (-1, -2.0, 0, 0.5):
        with pytest.warns(UserWarning, match=r"outside \(-1, 0\)"):
            IMQ(beta=beta)
    for bandwidth in (0, -1.0, math.inf, "mean", None):
        with pytest.raises(ValueError, match="bandwidth"):
            Gaussian(bandwidth=bandwidth)
    with pytest.raises(ValueError, match="c must be"):
        IMQ(c=0)


@pytest.mark.parametrize(
    "target",
    [
        dist.Normal(0.0, 1.0),
        dist.Normal(torch.zeros(2), 1.0),
        dist.Normal(torch.zeros(2), 1.0).to_event(1),
        dist.MultivariateNormal(torch.zeros(2).double(), torch.eye(2).double()),
        dist.MixtureSameFamily(dist.Categorical(torch.ones(3)), dist.Normal(torch.zeros(3), 1.0)),
        standard_normal,
        lambda x: -0.5 * x.square().sum(-1),
        lambda x: -0.5 * (x[0] ** 2 + x[1] ** 2),
        lambda x: -0.5 * (x[:, 0] ** 2 + x[:, 1] ** 2),
        lambda x: standard_normal(x) + (1 if x[0] > 0 else 0),
    ],
)
@pytest.mark.parametrize("size", [2, 300])
@pytest.mark.filterwarnings("error::UserWarning")
def test_scores_from_a_distribution_or_a_function(target, size):
    points = randn(size, 2).requires_grad_()
    actual, expected = ksd(points, target), ksd(points, -points)
    assert_close(actual, expected)
    assert_close(*(torch.autograd.grad(value, points)[0] for value in (actual, expected)), 1e-7)
    with torch.inference_mode():
        assert_close(ksd(points.detach().clone(), target), expected.detach())


def test_gradient_in_the_targets_parameters():
    points = randn(10, 1)
    assert torch.autograd.gradcheck(lambda loc: ksd(points, dist.Normal(loc, 1.0)), randn(1).requires_grad_())


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (dist.Gamma(3.0, 1.0), "outside the target's support in row 1"),
        (dist.Poisson(1.0), "discrete"),
        (dist.Normal(torch.zeros(3), 1.0), r"scores is a distribution of shape \(3,\)"),
        (lambda x: x.log().sum(), "NaN or infinite in row 1"),
        (lambda x: x.abs().sqrt().sum(), "scores is NaN or infinite in row 2"),
        (lambda x: -x, r"returned shape \(1, 2\)"),
        (lambda x: x.detach().sum(), "without a gradient"),
    ],
)
def test_bad_targets(target, message):
    with pytest.raises(ValueError, match=message):
        ksd([[1.0, 1], [-1, 1], [0, 1]], target)


def test_a_bounded_distribution_warns():
    with pytest.warns(UserWarning, match="boundary"):
        ksd([1.0, 2.0], dist.Exponential(1.0))


@each_function
def test_only_long_runs_show_progress(function, monkeypatch, capsys):
    points = randn(120, 2)
    function(points, -points)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    function(points, -points)
    assert "Stein" in capsys.readouterr().err
    ksd(points, standard_normal, progress=False)
    assert capsys.readouterr().err == ""


class LargestTensor(TorchFunctionMode):
    size = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.size = max(self.size, result.numel() if isinstance(result, torch.Tensor) else 0)
        return result


@pytest.mark.parametrize("name", ["ksd", "coordinates", "path", "test", "chain test", "thin"])
def test_no_square_matrix_is_made_or_saved_for_the_gradient(name):
    points, saved = randn(3000, 2).requires_grad_(), []

    def save(tensor):
        saved.append(tensor.numel())
        return tensor

    with LargestTensor() as largest, torch.autograd.graph.saved_tensors_hooks(save, lambda tensor: tensor):
        FUNCTIONS[name](points, -points)
    # The test's signs are one byte for each point and replicate.
    assert 3000 <= largest.size <= 3000 * (1000 if "test" in name else 30)
    assert sum(saved) < 3000 * 100
