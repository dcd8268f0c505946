"""Coordinates that take the skew out of a few hyperparameters: x = p − κ s (√(1 + u²) − 1), with u = (p − m)/s.

The logarithm of a scale that may be zero has a long tail on one side and a wall on the other. The wall sets the
step size, and the tail the trajectory's length. The map's slope is 1 + κ on the left and 1 − κ on the right.
"""

from typing import NamedTuple

import torch
from torch import Tensor

STRENGTHS = (-0.75, -0.6, -0.45, -0.3, 0.3, 0.45, 0.6, 0.75)
LEAST_GAIN = 1.05


class Skew(NamedTuple):
    """A number for each coordinate. Zeros give the identity."""

    strength: Tensor
    centre: Tensor
    log_width: Tensor

    def apply(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """x, and its slope."""
        width = self.log_width.exp()
        u = (position - self.centre) / width
        root = (1 + u * u).sqrt()
        return position - self.strength * width * (root - 1), 1 - self.strength * u / root

    def invert(self, x: Tensor) -> Tensor:
        width, room = self.log_width.exp(), 1 - self.strength**2
        w = (x - self.centre) / width - self.strength
        u = (w + self.strength * (w * w + room).sqrt()) / room
        return x + self.strength * width * ((1 + u * u).sqrt() - 1)

    def _bend(self, position: Tensor) -> Tensor:
        """The second derivative."""
        width = self.log_width.exp()
        return -self.strength / width * (1 + ((position - self.centre) / width) ** 2) ** -1.5

    def values_of(self, position: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """x, and the gradient there of the potential that lacks this map's Jacobian."""
        x, slope = self.apply(position)
        return x, (gradient + self._bend(position) / slope) / slope

    def positions_of(self, x: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse of ``values_of``."""
        position = self.invert(x)
        slope = self.apply(position)[1]
        return position, gradient * slope - self._bend(position) / slope


def estimate_skew(x: Tensor, gradient: Tensor) -> Skew:
    """From draws along the first dimension. It lowers sd(position)·sd(gradient), which is least for a Gaussian."""
    centre, log_width = x.median(0).values, (0.5 * x.std(0)).log().nan_to_num(0.0, 0.0, 0.0)
    strengths = x.new_tensor([0.0, *STRENGTHS])
    trials = Skew(strengths.reshape(-1, *[1] * x.dim()), centre, log_width).positions_of(x, gradient)
    spreads = (trials[0].std(1) * trials[1].std(1)).nan_to_num(torch.inf)
    spreads[0] /= LEAST_GAIN
    return Skew(strengths[spreads.argmin(0)], centre, log_width)
