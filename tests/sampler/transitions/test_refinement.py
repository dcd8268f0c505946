"""A step that is redone in finer steps has an inverse, keeps volume, and leaves the posterior as it is."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_sshmc import SSHMC
from pyro_sshmc.compiler import flow
from pyro_sshmc.sampler.transitions.refinement import refine
from pyro_sshmc.sampler.transitions.uniforms import draw_seeds
from tests.sampler.support import reals, run
from tests.support import assert_moments

STEP = 1.1
FLIP = reals([1.0, -1.0])


def energy(state):
    """A long tail on the left, and a wall on the right."""
    return (2 * state[:, 0]).exp() / 2 - state[:, 0] + state[:, 1] ** 2 / 2


def simulate(start, share, pieces):
    def leapfrog(_, state):
        position, momentum = state.unbind(-1)
        momentum = momentum + share * STEP / 2 * (1 - (2 * position).exp())
        position = position + share * STEP * momentum
        return torch.stack([position, momentum + share * STEP / 2 * (1 - (2 * position).exp())], -1)

    end = flow.repeat(pieces, leapfrog, start)
    return end, energy(end) - energy(start), pieces


def step(start, adapting=False):
    everyone = torch.ones(len(start), dtype=torch.bool)
    return refine(simulate, start, start, everyone, 1, torch.tensor(int(adapting)), start[:, 0])


def exact_draws(count):
    normal = torch.randn(count, 2, dtype=torch.float64)
    return torch.stack([normal[:, 0].abs().log(), normal[:, 1]], -1)


def test_a_step_that_counts_as_reversible_leads_back():
    start = exact_draws(2000)
    there = step(start)
    back = step(FLIP * there.end)
    returns = (FLIP * back.end - start).norm(dim=-1) < 1e-8
    assert (there.reversible & (there.gradients > 1)).sum() > 20
    assert (~there.reversible).sum() > 5
    assert returns.equal(there.reversible)
    assert back.reversible[returns].all()


def test_it_preserves_volume():
    start = exact_draws(500)
    start = start[step(start).gradients > 1]
    columns = [step(start + nudge).end - step(start - nudge).end for nudge in 1e-7 * torch.eye(2).double()]
    determinants = (torch.stack(columns, -1) / 2e-7).det()
    torch.testing.assert_close(determinants, torch.ones_like(determinants), rtol=0, atol=1e-5)


def test_a_smooth_step_and_any_step_of_warm_up_cost_one_gradient():
    start = exact_draws(500)
    smooth = simulate(start, 1.0, 1)[1].abs() < 5
    assert (step(start).gradients == 1).equal(smooth)
    assert (step(start, adapting=True).gradients == 1).all()


def walled():
    pyro.sample("scale", dist.HalfNormal(reals(1.0)))


@pytest.mark.parametrize(
    ("options", "length"),
    [({}, 0), ({}, 7), ({"num_steps": 2}, 0)],
    ids=["tree", "longer tree", "one decision"],
)
def test_a_transition_from_exact_draws_gives_exact_draws(options, length):
    """Independent chains take a step that is far too long, so that many are redone."""
    chains = 20_000
    kernel = SSHMC(walled, step_size=1.6, max_tree_depth=3, **options)
    dynamics = kernel.driver.engine((), {}, None).dynamics
    memory = dynamics.allocate(chains)
    memory.tuning.length.fill_(length)
    start = exact_draws(chains)[:, :1]
    flow.assign(memory.current, dynamics.density.evaluate(start, memory.tuning.fit))
    memory.rows.noise.normal_()
    memory.rows.seeds.copy_(draw_seeds(memory.rows.seeds.shape[:-1], torch.default_generator))
    dynamics.advance(memory, 0)
    end = memory.current.draw
    assert (end != start).double().mean() > 0.3
    # The difference of paired draws has mean zero, and far less noise than either.
    for change in (end - start, end.exp() - start.exp(), (2 * end).exp() - (2 * start).exp()):
        assert change.mean().abs() < 4 * change.std() / chains**0.5


def test_a_step_that_is_too_long_for_a_wall_does_not_diverge():
    mcmc = run(walled, draws=10_000, step_size=1.2, adapt_step_size=False, adapt_mass_matrix=False)
    assert mcmc.kernel.compiled
    assert not mcmc.kernel.diagnostics()["divergences"]
    exact = dist.HalfNormal(1.0)
    assert_moments(mcmc.get_samples()["scale"], exact.mean, exact.stddev)
