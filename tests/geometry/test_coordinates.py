"""The coordinates of skewed scales and of positive ordered vectors."""

import pyro
import pyro.distributions as dist
import torch
from hypothesis import given
from hypothesis import strategies as st

from pyro_sshmc.geometry.skew import Skew, estimate_skew
from tests.sampler.support import reals, run
from tests.support import assert_moments


@given(st.floats(-0.75, 0.75), st.floats(-5, 5), st.floats(-3, 3))
def test_a_skew_carries_points_and_gradients_both_ways(strength, centre, log_width):
    skew = Skew(*reals([strength, centre, log_width]))
    position = torch.linspace(-8, 8, 9, dtype=torch.float64, requires_grad=True)
    x, slope = skew.apply(position)
    torch.testing.assert_close(torch.autograd.grad(x.sum(), position, retain_graph=True)[0], slope)
    (gradient,) = torch.autograd.grad((x.sin() - slope.log()).sum(), position)
    torch.testing.assert_close(skew.values_of(position, gradient), (x, x.cos()))
    torch.testing.assert_close(skew.positions_of(x, x.cos()), (position, gradient))


def test_a_tail_is_shortened_on_its_own_side_and_a_gaussian_is_left_alone():
    normal = torch.randn(1000, dtype=torch.float64)
    logs = normal.abs().log()
    wall = (2 * logs).exp() - 1
    found = estimate_skew(torch.stack([logs, -logs, normal], 1), torch.stack([wall, -wall, normal], 1))
    assert found.strength.sign().tolist() == [1, -1, 0]


def test_ordered_exponentials_have_the_moments_of_order_statistics():
    def model():
        support = dist.constraints.positive_ordered_vector
        times = pyro.sample("times", dist.ImproperUniform(support, (), (3,)))
        pyro.factor("prior", -times.sum())
        pyro.sample("child", dist.Normal(0.0, times[0]))

    mcmc = run(model, draws=4000)
    assert mcmc.kernel.site_plan["times"].geometry == "increments"
    gaps = 1 / reals([3.0, 2.0, 1.0])
    assert_moments(mcmc.get_samples()["times"], gaps.cumsum(0), gaps.square().cumsum(0).sqrt())
