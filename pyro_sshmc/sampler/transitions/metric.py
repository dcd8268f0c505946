"""The constant mass: a diagonal with a low-rank correction.

Its inverse is A Aᵀ, with A = diag(scale)·(I + Σ (stretch − 1) v vᵀ) over orthonormal directions v. Momenta are
kept multiplied by Aᵀ, where they are standard normal, so the integrators and the U-turn rule see a unit mass.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_sshmc.compiler import flow

BUNDLE = 4
"""Directions are applied this many at a time, and only the bundles in use cost anything."""


class Metric(NamedTuple):
    scale: Tensor
    directions: Tensor
    """Of shape (bundles, chains, BUNDLE, size)."""
    stretch: Tensor
    """Of shape (bundles, chains, BUNDLE)."""
    bundles: Tensor
    """How many are in use: one integer, on the host."""

    def _stretched(self, x: Tensor, inverse: bool = False) -> Tensor:
        def add(index: flow.Count, total: Tensor) -> Tensor:
            directions, stretch = flow.row(self.directions, index), flow.row(self.stretch, index)
            weights = (directions * x[..., None, :]).sum(-1) * ((1 / stretch if inverse else stretch) - 1)
            for k in range(BUNDLE):  # Read from the table again, or compiled code would keep a copy.
                total = total + weights[..., k, None] * flow.row(self.directions[:, :, k], index)
            return total

        return flow.repeat(self.bundles, add, x) if self.directions.numel() else x

    def displacement(self, velocity: Tensor) -> Tensor:
        """A v."""
        return self.scale * self._stretched(velocity)

    def force(self, gradient: Tensor) -> Tensor:
        """−Aᵀ g."""
        return self._stretched(-self.scale * gradient)

    def whitened(self, position: Tensor) -> Tensor:
        """A⁻¹ x."""
        return self._stretched(position / self.scale, inverse=True)


def unit_metric(like: Tensor, chains: int, size: int, rank: int) -> Metric:
    bundles = -(-rank // BUNDLE)
    directions, stretch = (
        like.new_zeros(bundles, chains, BUNDLE, size),
        like.new_ones(bundles, chains, BUNDLE),
    )
    return Metric(
        like.new_ones(chains, size), directions, stretch, torch.zeros((), dtype=torch.int64, device="cpu")
    )


def set_directions(metric: Metric, directions: Tensor, stretch: Tensor) -> None:
    """Store directions of shape (chains, rank, size), of which those that stretch by one come last."""
    bundles, chains, _, size = metric.directions.shape
    spare = bundles * BUNDLE - stretch.shape[1]
    directions = torch.nn.functional.pad(directions, (0, 0, 0, spare))
    stretch = torch.nn.functional.pad(stretch, (0, spare), value=1.0)
    metric.directions.copy_(directions.reshape(chains, bundles, BUNDLE, size).transpose(0, 1))
    metric.stretch.copy_(stretch.reshape(chains, bundles, BUNDLE).transpose(0, 1))
    metric.bundles.fill_(-(-int((stretch != 1).sum(1).max()) // BUNDLE))
