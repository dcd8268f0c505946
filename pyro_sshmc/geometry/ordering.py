"""Coordinates for a vector that is positive and ordered: the logarithms of its increments.

Torch's are the logarithms of the increments of its logarithm. Every entry then moves with the first one's logarithm,
which bends the posterior into a narrow ridge wherever the first entry may be near zero.
"""

import torch
from torch import Tensor

from pyro_sshmc.model import Target


def ordered_sites(target: Target) -> list[str]:
    """Those that torch's map takes to such vectors."""

    def is_ordered(name: str) -> bool:
        site = target.sites[name]
        if (
            site.moving_support
            or target.layout.shapes[name] != site.shape
            or site.shape[-1:] in ((), (0,), (1,))
        ):
            return False
        values = site.transform(target.like.new_full(site.shape, -8.0))
        steps = torch.arange(site.shape[-1], device=values.device).to(values)
        return torch.allclose(values.log(), -8 + steps * steps.new_tensor(-8).exp(), rtol=0, atol=1e-5)

    return list(filter(is_ordered, target.sites))


def from_increments(position: Tensor) -> tuple[Tensor, Tensor]:
    """Torch's unconstrained value, and the log-Jacobian."""
    increments = position.exp()
    ratios = increments[..., 1:] / increments.cumsum(-1)[..., :-1]
    steps = ratios.log1p()
    return torch.cat([position[..., :1], steps.log()], -1), (ratios.log() - steps - steps.log()).sum()


def to_increments(unconstrained: Tensor) -> Tensor:
    first, steps = unconstrained[..., :1], unconstrained[..., 1:].exp()
    logs = torch.cat([first, steps], -1).cumsum(-1)
    return torch.cat([first, logs[..., :-1] + steps.expm1().log()], -1)
