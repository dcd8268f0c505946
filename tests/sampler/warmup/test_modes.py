"""A chain leaves a mode that holds next to nothing, and stays in one that matters."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest

from pyro_sshmc import SSHMC, ParallelMCMC, diagnose
from pyro_sshmc.sampler.warmup.descent import descend
from pyro_sshmc.sampler.warmup.modes import level_shifts
from tests.sampler.support import reals
from tests.support import assert_moments


def two_modes(log_weights, widths):
    """At -1.5 and 1.5, with a barrier between them that no trajectory crosses."""
    x = pyro.sample("x", dist.Normal(reals(0.0), 100.0).expand([2]).to_event(1))
    modes = dist.Normal(reals([[-1.5], [1.5]]), widths[:, None]).log_prob(x).sum(-1)
    pyro.factor("modes", (log_weights + modes).logsumexp(0))


def chains_of(log_weights, widths, chains=8, method="sequential", **options):
    mcmc = ParallelMCMC(
        SSHMC(two_modes), 300, 400, chains, method, 0, disable_progbar=True, warn=False, **options
    )
    mcmc.run(reals(log_weights), reals(widths))
    return mcmc


@pytest.mark.parametrize("method", ["sequential", "vectorized"])
def test_every_chain_leaves_a_negligible_mode(method):
    assert_moments(chains_of([-30.0, 0.0], [0.1, 0.1], method=method).get_samples()["x"], 1.5, 0.1)


def test_modes_are_compared_by_mass_and_not_by_height():
    assert 2 * math.log(0.1 / 1e-5) > 12
    assert_moments(chains_of([-12.0, 0.0], [1e-5, 0.1]).get_samples()["x"], 1.5, 0.1)


def test_comparable_modes_show_as_disagreement():
    mcmc = chains_of([-1.0, 0.0], [0.1, 0.1], chains=12)
    assert set(mcmc.get_samples()["x"][:, 0].sign().tolist()) == {-1, 1}
    assert diagnose(mcmc).r_hat > 1.1


def test_a_start_that_the_user_gave_is_kept():
    mcmc = chains_of([-30.0, 0.0], [0.1, 0.1], chains=1, initial_params={"x": reals([-1.5, -1.5])})
    assert (mcmc.get_samples()["x"] < 0).all()


def test_descents_reach_the_minimum_of_an_ill_scaled_bowl():
    widths = np.geomspace(0.1, 3, 6)

    def bowl(x):
        return 0.5 * ((x / widths) ** 2).sum(-1), x / widths**2

    found = descend(bowl, np.random.default_rng(0).uniform(-4, 4, (10, 2, 6)), 80)
    assert found.converged[0].all()
    assert (found.values[found.converged] < 1).all()


@pytest.mark.parametrize("size", [1, 10, 1000])
def test_a_shift_of_level_is_told_from_the_potentials_own_noise(size):
    potentials = dist.Chi2(float(size)).sample([400, 20]) / 2
    assert not level_shifts(potentials)
    potentials[350:, 7] -= 10 + 10 * math.sqrt(size)
    assert level_shifts(potentials)
