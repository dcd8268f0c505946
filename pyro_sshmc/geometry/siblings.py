"""Sites of a Python loop that have one prior, and so move as one site with a leading dimension for them.

They all take the geometry of the first that the model meets. Any geometry gives a valid sampler, so it costs only
efficiency if their priors, equal where they were compared, differ elsewhere.
"""

from collections.abc import Collection, Hashable, Mapping, Sequence

import torch
from torch import Tensor

from pyro_sshmc.geometry.priors import density_of_offset, read_geometry
from pyro_sshmc.geometry.shapes import DiagonalGeometry
from pyro_sshmc.model import Prior, Target
from pyro_sshmc.model.stacking import FEWEST_STACKED, likeness, stack, stack_distributions


@torch.no_grad()
def _find_groups(target: Target, candidates: Collection[str]) -> list[list[str]]:
    example, groups = target.layout.unpack(target.example()), dict[Hashable, list[str]]()

    def assign(prior: Prior) -> Tensor:
        name, site = prior.name, target.sites[prior.name]
        plain = prior.mask is None and not isinstance(prior.scale, Tensor) and not site.moving_support
        if name in candidates and plain and (family := likeness(prior.distribution)):
            geometry = read_geometry(prior, target.like.dtype)
            if isinstance(geometry, DiagonalGeometry):
                values = (tuple(part.flatten().tolist()) for part in geometry)
                groups.setdefault((family, site.shape, site.parents, prior.scale, *values), []).append(name)
        return example[name]

    target.visit(assign)
    return [names for names in groups.values() if len(names) >= FEWEST_STACKED]


class Siblings:
    """A dict of *gathered* values holds a whole group's under the name of its first site."""

    def __init__(self, target: Target, candidates: Collection[str]) -> None:
        found = _find_groups(target, candidates) if len(candidates) >= FEWEST_STACKED else []
        self.groups = {names[0]: names for names in found}
        self.first = {name: names[0] for names in found for name in names}
        """By site, the name that its group goes by."""

    def gather(self, values: Mapping[str, Tensor], dim: int = 0) -> dict[str, Tensor]:
        stacks = {
            first: torch.stack([values[name] for name in names], dim) for first, names in self.groups.items()
        }
        return {**values, **stacks}

    def spread(self, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        spread = dict(values)
        for first, names in self.groups.items():
            spread.update(zip(names, values[first].unbind(), strict=True))
        return spread


def density_of_offsets(priors: Sequence[Prior], loc: Tensor, offsets: Tensor) -> Tensor | None:
    """As ``density_of_offset``, for a whole group, from its distances to the first site's centre."""
    first, distributions = priors[0], [prior.distribution for prior in priors]
    kinds = {
        (likeness(prior.distribution), prior.mask is None, isinstance(prior.scale, Tensor) or prior.scale)
        for prior in priors
    }
    if len(kinds) > 1 or not likeness(first.distribution) or not hasattr(first.distribution, "loc"):
        return None
    locs = stack([getattr(each, "loc") for each in distributions], offsets.dim() - 1)  # noqa: B009
    whole = first._replace(distribution=stack_distributions(distributions, offsets.dim() - 1))
    return density_of_offset(whole, offsets + (loc - locs))
