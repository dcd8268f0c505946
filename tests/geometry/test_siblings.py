import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.autograd.functional import jacobian

from pyro_sshmc import SSHMC
from tests.sampler.support import reals


@pytest.mark.parametrize(
    "prior",
    [
        lambda j, mu, tau: dist.Normal(mu + 1, tau),
        lambda j, mu, tau: dist.LogNormal(mu.expand(2), tau),
        lambda j, mu, tau: dist.Gamma(tau, mu.exp()),
        lambda j, mu, tau: dist.StudentT(4.0, mu + j * (mu - 3).relu(), tau),
    ],
    ids=["a new tensor each", "vectors", "no shift", "alike only near the origin"],
)
def test_the_sites_of_a_loop_move_together_with_the_right_density(prior):
    def model(y):
        mu, tau = pyro.sample("mu", dist.Normal(0.0, 1.0)), pyro.sample("tau", dist.LogNormal(0.0, 1.0))
        noise = pyro.sample("noise", dist.LogNormal(0.0, 1.0))
        for j in range(8):
            effect = pyro.sample(f"effect_{j}", prior(j, mu, tau))
            pyro.sample(f"y_{j}", dist.Cauchy(effect, noise), obs=y[j])

    kernel = SSHMC(model, rescale=[f"effect_{j}" for j in range(8)])
    rescaling = kernel.driver.engine((reals(range(8)),), {}, None).dynamics.rescaling
    assert [len(names) for names in rescaling.siblings.groups.values()] == [8]
    target = rescaling.target
    position, curvature, pull = torch.rand(3, target.layout.size, dtype=torch.float64)
    position[0] = 3.5
    fit = rescaling.diagonal_fit(curvature, pull)._replace(coupling=pull.flip(0)[None])
    fit.tempering.uniform_()

    def evaluate(point):
        return rescaling.evaluate(rescaling.placer(point, fit))

    potential, draw = evaluate(position)
    pieces = target.layout.unpack(draw)
    log_jacobian = jacobian(lambda point: evaluate(point)[1], position).logdet()
    torch.testing.assert_close(
        -potential, target.run(lambda each: pieces[each.name]).log_density + log_jacobian
    )
    torch.testing.assert_close(rescaling.survey(0 * draw, draw, draw, fit)[1].position, position)
