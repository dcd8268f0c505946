"""A target given as a potential function, as Pyro's NUTS takes it."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor
from torch.distributions.transforms import identity_transform

from pyro_sshmc.model.sites import Assign, LatentSite, Prior
from pyro_sshmc.model.target import NothingToSample, Run, Target
from pyro_sshmc.tensors import common_device, widest_dtype


class Potential(Target):
    """A negative log density of a dict of unconstrained tensors, shaped as ``prototype`` is."""

    def __init__(
        self, function: Callable[[dict[str, Tensor]], Tensor], prototype: Mapping[str, Tensor]
    ) -> None:
        if not prototype:
            raise NothingToSample("initial_params is empty. Give a value for each site of potential_fn.")
        sites = {
            name: LatentSite(value.detach(), identity_transform, opaque="potential_fn has no priors")
            for name, value in prototype.items()
        }
        device = common_device({f"initial_params[{name!r}]": value for name, value in prototype.items()})
        super().__init__(sites, torch.empty(0, dtype=widest_dtype(prototype.values()), device=device))
        self._function = function

    def visit(self, assign: Assign) -> dict[str, Tensor]:
        return {
            name: assign(Prior(name, None, site.transform)).to(site.dtype)
            for name, site in self.sites.items()
        }

    def run(self, assign: Assign, own: Mapping[str, Tensor] | None = None) -> Run:
        values = self.visit(assign)
        with self.context():
            total = -self._function(dict(values)).sum().to(self.like.dtype)
        return Run(total, values, {"potential_fn": total})

    def blame(self, assign: Assign) -> str:
        return f"potential_fn or its gradient is not finite at the values of {', '.join(self.sites)}"
