"""What the sampler needs of a distribution over named sites."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_sshmc.model.layout import Layout
from pyro_sshmc.model.sites import Assign, LatentSite, unconstrained_shape, unknown_site

NUMERICAL_ERRORS = (ValueError, ArithmeticError, torch.linalg.LinAlgError)
"""What a model raises at a point where it is not defined, such as a failed Cholesky factorisation."""


class StructureError(RuntimeError):
    """The model's latent sites changed from one run to the next."""


class Run(NamedTuple):
    log_density: Tensor
    """In unconstrained coordinates, with the Jacobian."""
    values: dict[str, Tensor]
    """Constrained."""
    terms: dict[str, Tensor]
    """The parts of the log density, by site. Those that share discrete sites are one part."""


class Target(ABC):
    """A log density over the unconstrained values of continuous sites."""

    def __init__(self, sites: dict[str, LatentSite], like: Tensor) -> None:
        self.sites = sites
        self.like = like
        """An empty tensor with the working dtype and device."""
        shapes = {name: unconstrained_shape(site.transform, site.shape) for name, site in sites.items()}
        self.layout = Layout(shapes, like)
        self.not_latent: dict[str, str] = {}
        """For each other site, what it is instead and what to do about it."""

    @abstractmethod
    def run(self, assign: Assign, own: Mapping[str, Tensor] | None = None) -> Run:
        """Evaluate the density, asking ``assign`` for each site's value in the model's order.

        ``assign`` may leave in ``own`` a site's prior log density, with its Jacobian, to stand for the model's.
        """

    @abstractmethod
    def visit(self, assign: Assign) -> dict[str, Tensor]:
        """Like ``run``, but stop at the last latent site and return only the constrained values."""

    @abstractmethod
    def blame(self, assign: Assign) -> str:
        """Say in words why the density or its gradient is not finite at a point."""

    def log_density(self, vector: Tensor) -> Tensor:
        pieces = self.layout.unpack(vector)
        return self.run(lambda prior: pieces[prior.name]).log_density

    def constrain(self, vector: Tensor) -> dict[str, Tensor]:
        pieces = self.layout.unpack(vector)
        return self.visit(lambda prior: pieces[prior.name])

    def unconstrain(self, values: Mapping[str, Tensor]) -> Tensor:
        pieces: dict[str, Tensor] = {}
        self.visit(
            lambda prior: pieces.setdefault(prior.name, prior.transform.inv(values[prior.name].to(self.like)))
        )
        return self.layout.pack(pieces)

    def example(self) -> Tensor:
        """An unconstrained point at which the model runs."""
        return self.unconstrain({name: site.example for name, site in self.sites.items()}).detach()

    def check_names(self, argument: str, names: Iterable[str]) -> None:
        """Refuse a name that is not a continuous latent site's."""
        for name in names:
            if name in self.not_latent:
                raise ValueError(f"{argument} names {name!r}, which is {self.not_latent[name]}.")
            if name not in self.sites:
                raise unknown_site(argument, name, self.sites)
