"""The semi-separable Hamiltonian H = U(θ, φ) + K_θ(r; φ) + K_φ(s; θ) of Zhang and Sutton (2014).

A *side* is one of the two blocks: 0 for the parameters θ, and 1 for the hyperparameters φ.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from pyro_sshmc.geometry.masses import BlockMass
from pyro_sshmc.geometry.rescaling import Fit
from pyro_sshmc.sampler.transitions.density import Density, Tensors
from pyro_sshmc.sampler.transitions.state import Sample, Tuning

PARAMS, HYPERS = SIDES = (0, 1)
Item = TypeVar("Item")
Pair = tuple[Tensor, Tensor]


class PhasePoint(NamedTuple):
    positions: Pair
    momenta: Pair
    potential: Tensor
    gradients: Pair
    draw: Tensor


class Kinetic(NamedTuple):
    energy: Tensor
    velocity: Tensor
    """The derivative by the block's own momentum."""
    reaction: Tensor
    """The derivative by the other block's position, for which this energy is the auxiliary potential."""


def replaced(pair: tuple[Item, Item], side: int, item: Item) -> tuple[Item, Item]:
    return (item, pair[1]) if side == PARAMS else (pair[0], item)


class Hamiltonian:
    def __init__(self, density: Density, masses: Sequence[BlockMass], tuning: Tuning) -> None:
        self._density, self._masses = density, masses
        self._layout = density.rescaling.target.layout
        self._fit, self.metrics = tuning.fit, tuning.metrics

    def is_constant(self, side: int) -> bool:
        return not self._masses[side].sites

    def split(self, vector: Tensor) -> Pair:
        pieces = self._layout.unpack(vector)
        params, hypers = (mass.layout.pack(pieces, vector.shape[:-1]) for mass in self._masses)
        return params, hypers

    def _pieces(self, pair: Pair) -> dict[str, Tensor]:
        return self._masses[PARAMS].layout.unpack(pair[PARAMS]) | self._masses[HYPERS].layout.unpack(
            pair[HYPERS]
        )

    def sample(self, point: PhasePoint) -> Sample:
        batch = tuple(point.potential.shape)
        position, gradient = (
            self._layout.pack(self._pieces(pair), batch) for pair in (point.positions, point.gradients)
        )
        return Sample(position, point.potential, gradient, point.draw)

    def launch(self, sample: Sample, noise: Tensor) -> PhasePoint:
        """Give a sample momenta from N(0, G)."""
        positions, momenta = self.split(sample.position), self.split(noise)
        for side, mass in enumerate(self._masses):
            if mass.sites:
                args = (momenta[side], positions[1 - side], self._fit)
                (momentum,) = self._density.over_chains(
                    lambda *row, m=mass: (m.momentum(*row),), args, args[:1]
                )
                momenta = replaced(momenta, side, momentum)
        return PhasePoint(
            positions, momenta, sample.potential.clone(), self.split(sample.gradient), sample.draw.clone()
        )

    def evaluate(self, point: PhasePoint, only: int | None = None) -> PhasePoint:
        """Bring the potential and its gradient up to date. With ``only``, the other side's gradient goes stale."""
        rescaling = self._density.rescaling
        side = PARAMS if only is None else only

        def potential(own: Tensor, other: Tensor, fit: Fit) -> Tensors:
            return rescaling.evaluate(
                rescaling.placer(self._pieces(replaced((other, other), side, own)), fit)
            )

        args: tuple = (point.positions[side], point.positions[1 - side], self._fit)
        count = 2 if only is None else 1
        (energy, draw), found = self._density.differentiate(
            potential, args[:count], args[count:], (point.draw,)
        )
        gradients = (found[0], found[1]) if only is None else replaced(point.gradients, side, found[0])
        return point._replace(potential=energy, gradients=gradients, draw=draw)

    def kinetic(self, point: PhasePoint, side: int, react: bool = True) -> Kinetic:
        """Without ``react``, the reaction is not computed, and is left at zero."""
        momentum, other, mass = point.momenta[side], point.positions[1 - side], self._masses[side]
        if self.is_constant(side):
            return Kinetic(0.5 * (momentum * momentum).sum(-1), momentum, torch.zeros_like(other))
        args: tuple = (momentum, other, self._fit)
        count = 1 + react
        (energy,), found = self._density.differentiate(
            lambda *row: (mass.kinetic_energy(*row),), args[:count], args[count:]
        )
        return Kinetic(energy, found[0], found[1] if react else torch.zeros_like(other))

    def reaction(self, point: PhasePoint, side: int) -> Tensor:
        """The gradient of a side's auxiliary potential."""
        return self.kinetic(point, 1 - side).reaction

    def energy(self, point: PhasePoint) -> Tensor:
        return sum((self.kinetic(point, side, react=False).energy for side in SIDES), point.potential)
