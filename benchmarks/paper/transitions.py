"""Transitions of a fixed number of steps, on the sampler's own compiled machinery.

The numbers of steps are kept in the chain's memory, so one compilation serves a whole pilot grid.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_sshmc import SSHMC
from pyro_sshmc.compiler import flow
from pyro_sshmc.sampler.compilation import Engine
from pyro_sshmc.sampler.dynamics import STEP_JITTER, Dynamics, read_target
from pyro_sshmc.sampler.transitions import step_size
from pyro_sshmc.sampler.transitions.hamiltonian import HYPERS, PARAMS, Hamiltonian, PhasePoint
from pyro_sshmc.sampler.transitions.integrators import block_force, block_leapfrog
from pyro_sshmc.sampler.transitions.metropolis import Metropolis
from pyro_sshmc.sampler.transitions.state import DIVERGENCE, Memory, Statistics, on_host
from pyro_sshmc.sampler.transitions.uniforms import Stream, uniform

TARGET_ACCEPTANCE, FIRST_HYPER_STEP = 0.8, 1e-3


class Scratch(NamedTuple):
    steps: Tensor
    """Of a trajectory; and, within Gibbs, of the hyperparameters' own trajectory."""
    own: Any


class Joint:
    """The kernel's own transition: one trajectory for both blocks, and one Metropolis decision."""

    def __init__(self, inner: Metropolis) -> None:
        self.inner, self.layouts, self.moving_mass = inner, inner.layouts, inner.moving_mass
        self.integrator = inner._integrator

    def system(self, memory: Memory) -> Hamiltonian:
        return Hamiltonian(self.inner.density, self.inner.masses, memory.tuning)

    def scratch(self, like: Tensor, chains: int) -> Scratch:
        return Scratch(on_host([2, 2]), self.inner.scratch(like, chains))

    def __call__(self, memory: Memory, noise: Tensor, stream: Stream) -> Statistics:
        steps = flow.host(memory.scratch.steps[0])
        transition = Metropolis(self.inner.density, self.inner.masses, self.integrator, steps, STEP_JITTER)
        # The paper redoes no rough trajectory, and nor does the kernel while it adapts.
        step = memory.tuning.step_size._replace(adapting=torch.ones_like(memory.tuning.step_size.adapting))
        own = memory._replace(scratch=memory.scratch.own, tuning=memory.tuning._replace(step_size=step))
        return transition(own, noise, stream)


class Uncoupled(Hamiltonian):
    """Without the auxiliary potentials."""

    def reaction(self, point: PhasePoint, side: int) -> Tensor:
        return torch.zeros_like(point.positions[side])


class Gibbs(Joint):
    """HMC within Gibbs with the same masses. Each block has its own trajectory, step size and decision."""

    def system(self, memory: Memory) -> Hamiltonian:
        return Uncoupled(self.inner.density, self.inner.masses, memory.tuning)

    def scratch(self, like: Tensor, chains: int) -> Scratch:
        return Scratch(on_host([2, 2]), step_size.start(like.new_full((chains,), FIRST_HYPER_STEP), False))

    def _update(
        self, memory: Memory, side: int, step: Tensor, noise: Tensor, stream: Stream
    ) -> tuple[Tensor, Tensor, Stream]:
        """Move one block. Return the probability of acceptance, and whether the trajectory diverged."""
        system, steps = self.system(memory), flow.host(memory.scratch.steps[side])
        # Only this block's part of the noise is used, so the two blocks' momenta are independent.
        start = system.launch(memory.current, noise)
        spread, stream = uniform(stream, noise.dtype)
        step = step * (1 + STEP_JITTER * (2 * spread - 1))
        end = block_leapfrog(system, start, side, block_force(system, start, side), step[:, None], steps)
        before, after = (at.potential + system.kinetic(at, side, react=False).energy for at in (start, end))
        error = after - before
        sound = (error < DIVERGENCE) & (error > -math.inf)
        acceptance = torch.where(sound, (-error.clamp_min(0)).exp(), 0.0)
        chance, stream = uniform(stream, noise.dtype)
        flow.assign_where(chance < acceptance, memory.current, system.sample(end))
        return acceptance, ~sound, stream

    def __call__(self, memory: Memory, noise: Tensor, stream: Stream) -> Statistics:
        params, hypers = memory.tuning.step_size, memory.scratch.own
        # The chain restarts the parameters' step size after each window. The other one follows it.
        average, zero = hypers.log_average.clone(), torch.zeros_like(hypers.updates)
        flow.assign_where(
            params.updates == 0,
            (hypers.value, hypers.centre, hypers.shortfall, hypers.updates),
            (average.exp(), average, zero, zero),
        )
        acceptance, diverging, stream = self._update(memory, PARAMS, params.value, noise, stream)
        hyper_acceptance, hyper_diverging, _ = self._update(memory, HYPERS, hypers.value, noise, stream)
        flow.when(params.adapting, lambda: step_size.update(hypers, hyper_acceptance, TARGET_ACCEPTANCE))
        return Statistics(
            acceptance_rate=acceptance,
            diverging=diverging | hyper_diverging,
            energy=memory.current.potential.clone(),
            lp=-memory.current.potential,
            n_steps=zero + memory.scratch.steps[PARAMS] + memory.scratch.steps[HYPERS],
            step_size=params.value.clone(),
            tree_depth=zero,
            reached_max_treedepth=zero,
        )


def make_engine(model: Any, args: Sequence[Any], transition: type[Joint] | None, **options: Any) -> Engine:
    """The engine of ``SSHMC(model, **options)``, with its transition replaced if one is given."""
    options = {"jit_compile": True, "target_accept_prob": TARGET_ACCEPTANCE, **options}
    settings = SSHMC(model, num_steps=2 if transition else None, **options).driver.settings
    dynamics = Dynamics(read_target(settings, args, {}, None), settings)
    if transition:
        dynamics.transition = transition(dynamics.transition)
    return Engine(dynamics)
