"""Reversibility, symplecticity and order of the integrators, with both masses depending on the position."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_sshmc import SSHMC
from pyro_sshmc.compiler import flow
from pyro_sshmc.geometry.factors import Factor
from pyro_sshmc.sampler.transitions import nuts
from pyro_sshmc.sampler.transitions.hamiltonian import HYPERS, PARAMS, Hamiltonian
from pyro_sshmc.sampler.transitions.integrators import Alternating, block_force, block_leapfrog, fused
from pyro_sshmc.sampler.transitions.metric import set_directions
from tests.sampler.support import reals

SIZE = 5


def model(y):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    tau = pyro.sample("tau", dist.LogNormal(0.0, 0.5))
    theta = pyro.sample("theta", dist.Normal(mu, tau).expand([2]).to_event(1))
    extra = pyro.sample("extra", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Poisson((theta + extra).exp()).to_event(1), obs=y)


def hyper_mass(values):
    return {"tau": 2 + (values["theta"] ** 2).sum()}


def prepared(chains, **options):
    dynamics = SSHMC(model, **options).driver.engine((reals([1.0, 3.0]),), {}, None).dynamics
    tuning = dynamics.allocate(chains).tuning
    flow.assign(tuning.fit[:4], (reals(0.7), reals(0.3), reals(0.2), reals(0.0)))
    for metric in tuning.metrics:
        metric.scale.fill_(0.8)
    return dynamics, tuning


def blockwise(integrator, joint=False):
    def simulate(states, step, steps):
        options = {} if joint else {"hyper_mass": hyper_mass, "adapt_mass_matrix": False}
        dynamics, tuning = prepared(len(states), rescale=False, **options)
        assert dynamics.transition.moving_mass == (["mu", "theta", "extra"] if joint else ["theta", "tau"])
        system = Hamiltonian(dynamics.density, dynamics.transition.masses, tuning)
        position, momentum = states.split(SIZE, -1)
        start = system.launch(dynamics.density.evaluate(position, tuning.fit), momentum)
        start = start._replace(momenta=system.split(momentum * 0.8))
        end, _ = integrator(system, start, reals(step), steps)
        momentum = system.sample(end._replace(positions=end.momenta)).position / 0.8
        return torch.cat([system.sample(end).position, momentum], -1), system.energy(end) - system.energy(
            start
        )

    return simulate


def rescaled_leapfrog(states, step, steps):
    dynamics, tuning = prepared(len(states))
    metric = tuning.metrics[0]
    direction = torch.full((len(states), 1, SIZE), SIZE**-0.5, dtype=torch.float64)
    set_directions(metric, direction, direction.new_full((len(states), 1), 0.5))
    position, momentum = states.split(SIZE, -1)
    first = last = dynamics.density.evaluate(position, tuning.fit)
    start = edge = nuts.Edge(position, -metric.force(momentum), metric.force(first.gradient), None)
    for _ in range(steps):
        edge, last = nuts.leapfrog(dynamics.density, tuning, edge, reals(step))
    error = last.potential - first.potential + (edge.momentum**2 - start.momentum**2).sum(-1) / 2
    return torch.cat([edge.position, metric.whitened(edge.momentum)], -1), error


every_integrator = pytest.mark.parametrize(
    "simulate",
    [
        *map(blockwise, (fused, Alternating(1, 1), Alternating(3, 2))),
        *(blockwise(each, joint=True) for each in (fused, Alternating(1, 1))),
        rescaled_leapfrog,
    ],
    ids=["fused", "alternating", "substeps", "joint fused", "joint alternating", "rescaled"],
)
FLIP = reals([1.0] * SIZE + [-1.0] * SIZE)


def random_states(count):
    return 0.5 * torch.randn(count, 2 * SIZE, dtype=torch.float64)


@every_integrator
def test_reversible(simulate):
    start = random_states(8)
    end, _ = simulate(start, 0.15, 4)
    assert (end - start).norm(dim=-1).min() > 0.1
    torch.testing.assert_close(FLIP * simulate(FLIP * end, 0.15, 4)[0], start, rtol=0, atol=1e-10)


OMEGA = torch.kron(reals([[0.0, 1.0], [-1.0, 0.0]]), torch.eye(SIZE))


def jacobian_of(simulate, state, step, steps):
    nudges = 1e-5 * torch.eye(2 * SIZE, dtype=torch.float64)
    ahead, behind = simulate(state + torch.cat([nudges, -nudges]), step, steps)[0].chunk(2)
    return (ahead - behind).T / 2e-5


@every_integrator
def test_preserves_volume(simulate):
    assert jacobian_of(simulate, random_states(1), 0.2, 2).det() == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize("simulate", [blockwise(fused), rescaled_leapfrog], ids=["fused", "rescaled"])
def test_symplectic(simulate):
    jacobian = jacobian_of(simulate, random_states(1), 0.2, 2)
    torch.testing.assert_close(jacobian.T @ OMEGA @ jacobian, OMEGA, rtol=0, atol=1e-7)


@pytest.mark.parametrize(("side", "own"), [(PARAMS, [2, 3, 4]), (HYPERS, [0, 1])])
def test_each_stage_of_the_alternating_integrator_is_symplectic_in_its_block(side, own):
    def stage(system, point, step, steps):
        return block_leapfrog(system, point, side, block_force(system, point, side), step, steps), steps

    block = torch.tensor(own + [SIZE + k for k in own])
    jacobian = jacobian_of(blockwise(stage), random_states(1), 0.2, 3)[block][:, block]
    omega = OMEGA[block][:, block]
    torch.testing.assert_close(jacobian.T @ omega @ jacobian, omega, rtol=0, atol=1e-7)


@pytest.mark.parametrize("integrator", [Alternating(1, 1), Alternating(3, 2)])
def test_the_alternating_integrator_is_jointly_symplectic_to_second_order_only(integrator):
    """A stage moves one block by an amount that depends on the other, whose momentum takes no reaction then."""
    state = random_states(1)
    jacobians = [jacobian_of(blockwise(integrator), state, 0.2 / steps, steps) for steps in (3, 6)]
    coarse, fine = ((each.T @ OMEGA @ each - OMEGA).norm() for each in jacobians)
    assert (coarse / fine).log2() == pytest.approx(2, abs=0.05)


def order_of_error(simulate):
    start = random_states(8)
    coarse, fine = (simulate(start, 0.2 / steps, steps)[1].norm() for steps in (3, 6))
    return (coarse / fine).log2()


@every_integrator
def test_energy_error_is_of_second_order(simulate):
    assert order_of_error(simulate) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("integrator", [fused, Alternating(1, 1)])
def test_the_order_is_lost_without_the_auxiliary_potentials(integrator, monkeypatch):
    whole = Hamiltonian.kinetic
    monkeypatch.setattr(
        Hamiltonian, "kinetic", lambda self, point, side, react=True: whole(self, point, side, False)
    )
    assert abs(order_of_error(blockwise(integrator))) < 0.5


def energy_less_formula():
    dynamics, tuning = prepared(1, rescale=False, hyper_mass=hyper_mass, adapt_mass_matrix=False)
    system = Hamiltonian(dynamics.density, dynamics.transition.masses, tuning)
    position, noise = random_states(1).split(SIZE, -1)
    point = system.launch(dynamics.density.evaluate(position, tuning.fit), noise)
    theta_mass, tau_mass = (-2 * position[0, 1]).exp() + 0.7, 2 + (position[0, 2:4] ** 2).sum()
    kinetic = (noise**2).sum() / 2 + theta_mass.log() + tau_mass.log() / 2
    return abs(system.energy(point) - kinetic + dynamics.target.log_density(position[0]))


def test_energy_is_the_papers_with_both_log_determinants(monkeypatch):
    assert energy_less_formula() < 1e-12
    monkeypatch.setattr(Factor, "log_det", lambda self, like: 0.0)
    assert energy_less_formula() > 0.1
