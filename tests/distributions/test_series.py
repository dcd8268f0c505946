import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pyro_sshmc.distributions import AR1, GaussianRandomWalk
from pyro_sshmc.distributions.recurrence import information_recurrence, linear_recurrence
from tests.support import assert_moments


@given(st.integers(1, 20), st.floats(-0.99, 0.99), st.floats(0.1, 5))
def test_densities_are_those_of_the_dense_normals(size, rho, scale):
    steps, loc = torch.arange(size, dtype=torch.float64), torch.tensor([1.0, -2.0], dtype=torch.float64)
    covariances = {
        AR1(loc, rho, scale, size): scale**2 / (1 - rho**2) * rho ** (steps[:, None] - steps).abs(),
        GaussianRandomWalk(scale, size, loc): scale**2 * (torch.minimum(steps[:, None], steps) + 1),
    }
    for series, covariance in covariances.items():
        dense = dist.MultivariateNormal(loc[:, None].expand(2, size), covariance)
        value = dense.sample([3])
        torch.testing.assert_close(series.expand([3, 2]).log_prob(value), dense.log_prob(value))
        torch.testing.assert_close((series.mean, series.variance), (dense.mean, dense.variance))


def test_draws_are_stationary_with_the_right_innovations_and_carry_gradients():
    rho = torch.tensor(0.8, dtype=torch.float64, requires_grad=True)
    draws = AR1(1.0, rho, 0.6, 7).rsample([20_000])
    assert draws.dtype == torch.float64
    assert_moments(draws, 1.0, 1.0)
    assert_moments(draws[:, 1:] - 0.8 * draws[:, :-1], 0.2, 0.6)
    assert torch.autograd.grad(draws.var(), rho)[0] > 0


@pytest.mark.parametrize("arguments", [(0.0, 1.2, 1.0, 5), (0.0, 0.5, -1.0, 5), (0.0, 0.5, 1.0, 0)])
def test_bad_parameters_are_refused(arguments):
    with pytest.raises(ValueError, match=r"rho|scale|num_steps"):
        AR1(*arguments)


def test_recurrences_match_loops_and_finite_differences():
    own, gain, noise = inputs = [torch.rand(2, 11, dtype=torch.float64, requires_grad=True) for _ in range(3)]
    linear, information = [own[:, -1]], [own[:, -1]]
    for t in reversed(range(1, 11)):
        linear.insert(0, gain[:, t] * linear[0] + own[:, t - 1])
        passed = information[0] / (1 + noise[:, t] * information[0])
        information.insert(0, own[:, t - 1] + gain[:, t] * passed)
    torch.testing.assert_close(linear_recurrence(gain, own, reverse=True), torch.stack(linear, 1))
    torch.testing.assert_close(torch.func.vmap(information_recurrence)(*inputs), torch.stack(information, 1))
    assert torch.autograd.gradcheck(information_recurrence, inputs)
    assert torch.autograd.gradcheck(linear_recurrence, (gain, own))
    assert torch.autograd.gradcheck(linear_recurrence, (gain, own, True))
