"""Trajectories of a set length, with one Metropolis decision for the whole of each."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from pyro_sshmc.compiler import flow
from pyro_sshmc.geometry.masses import BlockMass
from pyro_sshmc.sampler.transitions.density import Density
from pyro_sshmc.sampler.transitions.hamiltonian import SIDES, Hamiltonian, PhasePoint
from pyro_sshmc.sampler.transitions.refinement import refine
from pyro_sshmc.sampler.transitions.state import DIVERGENCE, Memory, Statistics
from pyro_sshmc.sampler.transitions.uniforms import Stream, uniform

Integrator = Callable[[Hamiltonian, PhasePoint, Tensor, flow.Count], tuple[PhasePoint, flow.Count]]


class Metropolis:
    """A transition for masses that depend on the position, or for a fixed number of steps.

    A U-turn rule would not serve: the parameters' fast oscillation ends it long before φ has moved. The length
    is drawn between a half and one and a half times its tuned mean, so that no period of the motion is hit.
    A trajectory with a large energy error is redone as a whole in finer steps.
    """

    def __init__(
        self,
        density: Density,
        masses: Sequence[BlockMass],
        integrator: Integrator,
        steps: int | None,
        jitter: float,
    ) -> None:
        self.density, self.masses, self._integrator = density, masses, integrator
        self._steps, self._jitter = steps, jitter
        self.layouts = tuple(mass.layout for mass in masses)
        self.moving_mass = [name for mass in masses for name in mass.sites]

    def scratch(self, like: Tensor, chains: int) -> tuple[Tensor, ...]:
        """Sums of each block's squared velocities, from which warm-up sets the length."""
        return tuple(like.new_zeros(chains, layout.size) for layout in self.layouts)

    def __call__(self, memory: Memory, noise: Tensor, stream: Stream) -> Statistics:
        tuning = memory.tuning
        system = Hamiltonian(self.density, self.masses, tuning)
        start = system.launch(memory.current, noise)
        for side in SIDES:
            memory.scratch[side].add_(system.kinetic(start, side, react=False).velocity ** 2)
        start_energy = system.energy(start)

        spread, stream = uniform(stream, noise.dtype)
        step = tuning.step_size.value
        steps: flow.Count = self._steps
        saturated = torch.zeros_like(step, dtype=torch.bool)
        if steps is None:
            wanted, limit = (
                (tuning.length / step).mean(),
                (math.log(2) * tuning.max_depth.to(step)).exp().round(),
            )
            steps = flow.host(torch.minimum((wanted * (0.5 + spread[0])).ceil().clamp_min(1), limit).long())
            saturated = saturated | (wanted > limit)
        else:
            step = step * (1 + self._jitter * (2 * spread - 1))

        def simulate(first: tuple, share: Tensor, pieces: flow.Count) -> tuple[tuple, Tensor, flow.Count]:
            point, gradients = self._integrator(system, first[0], (share * step)[:, None], pieces * steps)
            energy = system.energy(point)
            return (point, energy), energy - first[1], gradients

        first, everyone = (start, start_energy), torch.ones_like(saturated)
        (end, end_energy), reversible, gradients = refine(
            simulate, first, first, everyone, 1, tuning.step_size.adapting, start_energy
        )
        error = end_energy - start_energy
        sound = (error < DIVERGENCE) & (error > -math.inf)
        acceptance = torch.where(sound & reversible, (-error.clamp_min(0)).exp(), 0.0)
        accepted = uniform(stream, noise.dtype)[0] < acceptance
        flow.assign_where(accepted, memory.current, system.sample(end))
        return Statistics(
            acceptance_rate=acceptance,
            diverging=~sound,
            energy=torch.where(accepted, end_energy, start_energy),
            lp=-memory.current.potential,
            n_steps=gradients,
            step_size=step,
            tree_depth=torch.zeros_like(step),
            reached_max_treedepth=saturated,
        )
