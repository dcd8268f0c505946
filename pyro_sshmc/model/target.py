"""What the sampler needs of a distribution over named sites."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.distributions import Transform
from torch.distributions.transforms import identity_transform

from pyro_sshmc.messages import warn
from pyro_sshmc.model.layout import Layout
from pyro_sshmc.model.precision import (
    COARSEST_ENERGY,
    WIDER,
    Promotion,
    Rounded,
    buffer_advice,
    large_density_advice,
)
from pyro_sshmc.model.sites import Assign, LatentSite, Prior, unconstrained_shape, unknown_site
from pyro_sshmc.tensors import has_double

NUMERICAL_ERRORS = (ValueError, ArithmeticError, torch.linalg.LinAlgError)
"""What a model raises at a point where it is not defined, such as a failed Cholesky factorisation."""
ROUNDING_TRIALS = 6


class StructureError(RuntimeError):
    """The model's latent sites changed from one run to the next."""


class NothingToSample(ValueError):
    """The model has no continuous latent site."""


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
        self.walled: list[str] = []
        """The sites whose true support ends inside the one that they declare."""
        self.dtype = like.dtype
        """The user's, in which draws are handed back."""
        self.as_written = self
        """The same target before it was ``widened``."""
        self._dtypes = frozenset(site.dtype for site in sites.values())
        """Those in which it computes with its latent values, as it is written."""
        self._promotion: Promotion | None = None

    @contextmanager
    def context(self) -> Iterator[None]:
        """The user's code must run in this."""
        with self._promotion or nullcontext():
            yield

    @property
    def narrowest(self) -> torch.dtype:
        """The least precise type in which it computes with latent values."""
        if self._promotion:
            return self._promotion.narrowest
        return max(self._dtypes, key=lambda dtype: torch.finfo(dtype).eps)

    @torch.no_grad()
    def precision_advice(self, size: float, draw: Mapping[str, Tensor] | None) -> str | None:
        """Words for the user, if rounding decides a run whose log density has this size, as at this draw."""
        advice = large_density_advice(size, self.narrowest)
        if advice or draw is None or self._promotion is None or self.narrowest not in WIDER:
            return advice
        twin, trials = copy.copy(self), []
        with suppress(*NUMERICAL_ERRORS):
            for seed in range(ROUNDING_TRIALS):
                twin._promotion = self._promotion.dithered(seed)
                terms = twin.run_at_draw(draw).terms
                trials.append(torch.stack([term.double() for term in terms.values()]))
            errors = torch.stack(trials).std(0).nan_to_num(0.0, 0.0)
            if errors.max() > COARSEST_ENERGY:
                return buffer_advice(list(terms)[int(errors.argmax())], float(errors.max()), self.narrowest)
        return None

    def widened(self) -> Self:
        """The same target in double precision, where the device and the model allow that.

        In single precision a long sum loses the differences that a sampler needs, and a narrow prior is lost
        in the rounding of its location.
        """
        if self._promotion or self._dtypes.isdisjoint(WIDER) or not has_double(self.like.device):
            return self
        wide = copy.copy(self)
        wide.like = self.like.double()
        wide.sites = {name: site._replace(example=site.example.double()) for name, site in self.sites.items()}
        wide.layout = Layout(self.layout.shapes, wide.like)
        wide._promotion = Promotion(single=self._dtypes == {self.dtype} == {torch.float32})
        if (fault := wide._fault()) and not self._fault():
            warn(
                f"SSHMC computes this model partly or wholly in single precision, because in double {fault}. "
                "Large sums and narrow priors may then lose the posterior. Write the model in float64."
            )
            return self
        return wide

    @torch.enable_grad()
    def _fault(self) -> str | None:
        """What goes wrong with the density or its gradient at the example, if anything does."""
        try:
            point = self.example().requires_grad_()
            total = self.log_density(point)
            if total.requires_grad:
                torch.autograd.grad(total, point, allow_unused=True)
        except Exception as error:
            return f"it raised {type(error).__name__}: {error}"
        return None if total.isfinite() else "its density is not finite"

    def to_support(self, name: str) -> Transform:
        """The map from a site's part of a draw to its constrained value, in the user's dtype."""
        site = self.sites[name]
        if site.moving_support:
            return identity_transform
        if self._promotion is None or site.transform == identity_transform:
            return site.transform
        return Rounded(site.transform, site.support, self.dtype)

    @abstractmethod
    def run(self, assign: Assign, own: Mapping[str, Tensor] | None = None) -> Run:
        """Evaluate the density, asking ``assign`` for each site's value in the model's order.

        ``assign`` may leave in ``own`` a site's prior log density, with its Jacobian, to stand for the model's.
        """

    def total(self, assign: Assign, own: Mapping[str, Tensor] | None = None) -> Run:
        """As ``run``, by whatever way is quickest: a term may then hold those of several sites."""
        return self.run(assign, own)

    @abstractmethod
    def visit(self, assign: Assign) -> dict[str, Tensor]:
        """Like ``run``, but stop at the last latent site and return only the constrained values."""

    @abstractmethod
    def blame(self, assign: Assign) -> str:
        """Say in words why the density or its gradient is not finite at a point."""

    def random_terms(self) -> list[str]:
        """The terms of the log density that differ from call to call."""
        return []

    def log_density(self, vector: Tensor) -> Tensor:
        pieces = self.layout.unpack(vector)
        return self.total(lambda prior: pieces[prior.name]).log_density

    def run_at_draw(self, pieces: Mapping[str, Tensor]) -> Run:
        """Evaluate the density over the values of a draw, which are constrained where the support moves."""
        corrections = []

        def assign(prior: Prior) -> Tensor:
            value = pieces[prior.name].to(self.like.dtype)
            if not self.sites[prior.name].moving_support:
                return value
            support: Any = getattr(prior.distribution, "support", None)
            unconstrained = prior.transform.inv(value)
            jacobian = prior.transform.log_abs_det_jacobian(unconstrained, value).sum()
            corrections.append(torch.where(support.check(value).all(), -jacobian, -math.inf))
            return unconstrained

        run = self.run(assign)
        return run._replace(log_density=sum(corrections, run.log_density))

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
