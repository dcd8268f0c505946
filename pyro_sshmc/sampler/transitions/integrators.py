"""Reversible, volume-preserving integrators of the semi-separable Hamiltonian.

Each stops early once no chain has a finite potential, and returns the number of model gradients that it took.
"""

import math
from dataclasses import dataclass

from torch import Tensor

from pyro_sshmc.compiler import flow
from pyro_sshmc.sampler.transitions.hamiltonian import (
    HYPERS,
    PARAMS,
    SIDES,
    Hamiltonian,
    PhasePoint,
    replaced,
)


def kick(point: PhasePoint, side: int, force: Tensor, duration: Tensor) -> PhasePoint:
    return point._replace(momenta=replaced(point.momenta, side, point.momenta[side] + duration * force))


def move(system: Hamiltonian, point: PhasePoint, side: int, velocity: Tensor, duration: Tensor) -> PhasePoint:
    position = point.positions[side] + duration * system.metrics[side].displacement(velocity)
    return point._replace(positions=replaced(point.positions, side, position))


def follow_potential(system: Hamiltonian, point: PhasePoint, duration: Tensor) -> PhasePoint:
    for side in SIDES:
        point = kick(point, side, system.metrics[side].force(point.gradients[side]), duration)
    return point


def follow_kinetic(system: Hamiltonian, point: PhasePoint, side: int, duration: Tensor) -> PhasePoint:
    """The exact flow of a side's kinetic energy: it moves, and the other side's momentum takes the reaction."""
    kinetic = system.kinetic(point, side)
    point = move(system, point, side, kinetic.velocity, duration)
    if system.is_constant(side):
        return point
    return kick(point, 1 - side, system.metrics[1 - side].force(kinetic.reaction), duration)


def _unfinished(taken: flow.Count, steps: flow.Count, point: PhasePoint) -> Tensor:
    return (taken < steps) & (point.potential.abs() < math.inf).any()


def _poisoned(point: PhasePoint, before: PhasePoint) -> PhasePoint:
    """Keep a chain that left the support out of it, so that its fate does not depend on the other chains."""
    return point._replace(potential=point.potential + 0 * before.potential)


def fused(
    system: Hamiltonian, point: PhasePoint, step: Tensor, steps: flow.Count
) -> tuple[PhasePoint, flow.Count]:
    """U(ε/2) K_θ(ε/2) K_φ(ε) K_θ(ε/2) U(ε/2), at one model gradient a step."""

    # A turn runs from one move of φ to the next, so that the compiler finds G_θ(φ) once for both flows of K_θ.
    def advance(state: tuple[flow.Count, PhasePoint]) -> tuple[flow.Count, PhasePoint]:
        taken, point = state[0] + 1, follow_kinetic(system, state[1], HYPERS, step)
        point = system.evaluate(follow_kinetic(system, point, PARAMS, step / 2))
        onward = step / 2 * (taken < steps)
        point = follow_kinetic(system, follow_potential(system, point, step / 2 + onward), PARAMS, onward)
        return taken, _poisoned(point, state[1])

    point = follow_kinetic(system, follow_potential(system, point, step / 2), PARAMS, step / 2)
    taken, point = flow.while_loop(lambda state: _unfinished(state[0], steps, state[1]), advance, (0, point))
    return point, taken


def block_force(system: Hamiltonian, point: PhasePoint, side: int) -> Tensor:
    """The force on a side of the potential and of its auxiliary potential."""
    return system.metrics[side].force(point.gradients[side] + system.reaction(point, side))


def block_leapfrog(
    system: Hamiltonian, point: PhasePoint, side: int, force: Tensor, step: Tensor, steps: flow.Count
) -> PhasePoint:
    """Leapfrog on one side, with the other held.

    Only the side's own tensors pass through the loop, so the compiler lifts out of it all work that depends on
    the other side alone, such as a Gaussian process's factorisation.
    """

    def substep(own: tuple[Tensor, Tensor, Tensor], only: int | None) -> tuple[PhasePoint, Tensor]:
        position, momentum, force = own
        at = point._replace(
            positions=replaced(point.positions, side, position),
            momenta=replaced(point.momenta, side, momentum),
        )
        at = kick(at, side, force, step / 2)
        at = system.evaluate(
            move(system, at, side, system.kinetic(at, side, react=False).velocity, step), only
        )
        force = block_force(system, at, side)
        return kick(at, side, force, step / 2), force

    def inner(_: flow.Count, own: tuple[Tensor, Tensor, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        at, force = substep(own, side)
        return at.positions[side], at.momenta[side], force

    own = flow.repeat(steps - 1, inner, (point.positions[side], point.momenta[side], force))
    return _poisoned(substep(own, None)[0], point)


@dataclass(frozen=True)
class Alternating:
    """The paper's integrator: leapfrog on θ for ε/2, on φ for ε, and on θ for ε/2, each in its substeps."""

    param_substeps: int
    hyper_substeps: int

    def __call__(
        self, system: Hamiltonian, point: PhasePoint, step: Tensor, steps: flow.Count
    ) -> tuple[PhasePoint, flow.Count]:
        inner, outer = self.param_substeps, self.hyper_substeps

        def move_params(point: PhasePoint, substeps: flow.Count) -> tuple[PhasePoint, Tensor]:
            force = block_force(system, point, PARAMS)
            point = block_leapfrog(system, point, PARAMS, force, step / (2 * inner), substeps)
            return point, block_force(system, point, HYPERS)

        # A turn runs from one move of φ to the next, so that all the work at one φ is done together.
        def advance(state: tuple[flow.Count, PhasePoint, Tensor]) -> tuple[flow.Count, PhasePoint, Tensor]:
            taken, point, force = state
            point = block_leapfrog(system, point, HYPERS, force, step / outer, outer)
            return taken + 1, *move_params(point, flow.choose(taken + 1 < steps, 2 * inner, inner))

        start = (0, *move_params(point, inner))
        taken, point, _ = flow.while_loop(
            lambda state: _unfinished(state[0], steps, state[1]), advance, start
        )
        return point, taken * (2 * inner + outer) + flow.choose(taken < steps, inner, 0)
