"""The posterior of a Pyro model as a log density over unconstrained sites."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.infer import config_enumerate
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.infer.mcmc.util import TraceEinsumEvaluator
from pyro.poutine.trace_struct import Trace
from torch import Tensor
from torch.distributions import Transform

from pyro_sshmc.model.handler import Finished, SiteHandler, sample_sites
from pyro_sshmc.model.inspection import NeverRuns, Structure, ask_strategy, inspect
from pyro_sshmc.model.precision import WIDER, Promotion
from pyro_sshmc.model.sites import Assign, Message, Prior, log_prob
from pyro_sshmc.model.stacking import FEWEST_STACKED, stack_sites
from pyro_sshmc.model.supports import Support, transform_for
from pyro_sshmc.model.target import NUMERICAL_ERRORS, Run, StructureError, Target
from pyro_sshmc.model.validity import UNTRANSFORMED_VALUE, count_breaches, log_prob_within_bounds
from pyro_sshmc.tensors import common_device, default_to, has_double, named_tensors, seeded, widest_dtype

SUMMED_OUT = "the sum over the discrete sites"
MOST_ADDED = 32
"""More terms than this are summed in one operation."""
RANDOM_TRIALS = 4


class Posterior(Target):
    """A model and its data, with discrete sites summed out.

    Each run takes a site's transform from the support that the site has in that run, so a support may depend
    on other latent sites.

    Args:
        model: A Pyro model.
        args: Its positional arguments.
        kwargs: Its keyword arguments.
        transforms: By site, a map from the support to unconstrained space, in place of torch's.
        max_plate_nesting: As in Pyro; read from the model by default.
        init_strategy: Gives the point at which to read the model, for one that does not run near the origin.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
        *,
        transforms: Mapping[str, Transform] | None = None,
        max_plate_nesting: int | None = None,
        init_strategy: Callable[..., Any] | None = None,
    ) -> None:
        self._model, self._args, self._kwargs = model, tuple(args), dict(kwargs or {})
        self._given = dict(transforms or {})
        arguments = dict([*named_tensors(self._args, "args"), *named_tensors(self._kwargs, "kwargs")])
        self._device = common_device(arguments)
        self._promotion = promotion = None
        dtype = widest_dtype(arguments.values())
        try:
            structure = self._inspect(init_strategy, dtype)
            dtype = structure.like.dtype
        except NeverRuns:
            # A covariance may be positive definite in double precision alone.
            dtype = dtype or torch.get_default_dtype()
            if dtype not in WIDER or not has_double(self._device or torch.get_default_device()):
                raise
            self._promotion = promotion = Promotion(single=dtype == torch.float32)
            structure = self._inspect(init_strategy, torch.float64)
        super().__init__(structure.sites, structure.like)
        self.dtype, self._promotion = dtype, promotion
        self._dtypes |= structure.dtypes
        self.structure = structure
        self._device = structure.like.device
        self.not_latent = {
            **dict.fromkeys(structure.observed, "observed or deterministic. Name latent sites only"),
            **dict.fromkeys(structure.discrete, "discrete, and is summed out. Name continuous sites only"),
        }
        self.walled = [
            name
            for name in self.sites
            if name not in self._given and UNTRANSFORMED_VALUE in structure.watched.get(name, ())
        ]
        self._nesting = structure.plate_nesting if max_plate_nesting is None else max_plate_nesting
        if structure.discrete:
            self._find_mixed_priors()

    def _inspect(self, init_strategy: Callable[..., Any] | None, dtype: torch.dtype | None) -> Structure:
        structure = inspect(self.call, self._given, init_strategy, dtype)
        if any(site.dtype != structure.like.dtype for site in structure.sites.values()):
            return inspect(self.call, self._given, init_strategy, structure.like.dtype)
        return structure

    @contextmanager
    def context(self) -> Iterator[None]:
        with default_to(self._device), super().context():
            yield

    def call(self) -> Any:
        """Call the model on its data."""
        with self.context():
            return self._model(*self._args, **self._kwargs)

    def initial_values(self, strategy: Callable[..., Any], seed: int) -> dict[str, Tensor]:
        """The continuous sites' constrained values from one of Pyro's ``init_to_*`` functions."""

        def choose(site: Message) -> Tensor:
            # A discrete site has no start. It needs a value only for the sites after it.
            if site["fn"].has_enumerate_support:
                return site["fn"].sample()
            value = ask_strategy(strategy, site)
            return value.to(self.sites[site["name"]].dtype) if site["name"] in self.sites else value

        # Through InitMessenger, a value also reaches a site that poutine.reparam replaces.
        with seeded(self.like.device, seed):
            sites = sample_sites(SiteHandler(lambda _: None).trace(InitMessenger(choose)(self.call)))
        return {name: sites[name]["value"] for name in self.sites}

    @torch.no_grad()
    def random_terms(self) -> list[str]:
        if not self.structure.draws_numbers:
            return []
        with suppress(*NUMERICAL_ERRORS), seeded(self.like.device, 0):
            pieces = self.layout.unpack(self.example())
            first, *others = (self.run(lambda prior: pieces[prior.name]).terms for _ in range(RANDOM_TRIALS))
            return [
                name
                for name, term in first.items()
                if not all(torch.allclose(term, other[name], equal_nan=True) for other in others)
            ]
        return []

    def _find_mixed_priors(self) -> None:
        """Mark the sites whose prior depends on an enumerated site, and so has no one location or scale."""

        def assign(prior: Prior) -> Tensor:
            site, distribution = self.sites[prior.name], prior.distribution
            assert distribution is not None
            if distribution.batch_shape + distribution.event_shape != site.shape:
                self.sites[prior.name] = site._replace(opaque="its prior depends on a discrete site")
            return self.like.new_zeros(self.layout.shapes[prior.name])

        with suppress(*NUMERICAL_ERRORS):
            self.visit(assign)

    def trace(self, assign: Assign, whole: bool = True) -> tuple[Trace, dict[str, Tensor], dict[str, Tensor]]:
        """Run the model: its trace, the constrained values, and the log-Jacobian of each transformed site."""
        values: dict[str, Tensor] = {}
        jacobians = {}

        def choose(site: Message) -> Tensor:
            name = site["name"]
            if name not in self.sites:
                raise _changing_structure(name)
            transform = transform_for(site, self._given)
            self._check_support(site)
            unconstrained = assign(Prior(name, site["fn"], transform, site["scale"], site["mask"]))
            value = transform(unconstrained)
            if value.shape != self.sites[name].shape:
                raise StructureError(
                    f"The support or shape of site {name!r} changes with a discrete or latent site. "
                    "Give it a fixed shape, and a support that does not depend on discrete sites."
                )
            values[name] = value.to(self.sites[name].dtype)
            if whole and value is not unconstrained:
                jacobians[name] = transform.log_abs_det_jacobian(unconstrained, value).sum()
            elif not whole and len(values) == len(self.sites):
                raise Finished
            return values[name]

        model: Callable[[], Any] = self.call
        if self.structure.discrete:
            model = poutine.enum(config_enumerate(model), first_available_dim=-1 - self._nesting)
        trace = SiteHandler(choose, self.structure.gapped).trace(model)
        if len(values) < len(self.sites):
            raise _changing_structure(next(name for name in self.sites if name not in values))
        return trace, values, jacobians

    def _check_support(self, message: Message) -> None:
        """One transform maps all draws of a site whose support is taken as fixed, so it must be."""
        name = message["name"]
        site = self.sites[name]
        if (
            site.moving_support
            or name in self._given
            or site.support.same_as(Support.of(message["fn"].support))
        ):
            return
        raise StructureError(
            f"The support of site {name!r} has changed since the run began, by a Python branch or from outside "
            "the model. Keep to one family there, and choose its bounds with torch.where on latent values."
        )

    def visit(self, assign: Assign) -> dict[str, Tensor]:
        return self.trace(assign, whole=False)[1]

    def entries(self, site: Message) -> Tensor:
        """A traced site's log density, entry by entry. Call it in the ``context``."""
        name, structure = site["name"], self.structure
        alone = not self._promotion and name in structure.narrowing and self.like.dtype == torch.float64
        dtype = self.like.dtype if self._promotion or alone else None
        with Promotion() if alone else nullcontext():
            if structure.discrete and (labels := structure.watched.get(name)):
                return log_prob_within_bounds(site, labels, dtype)
            return log_prob(site, dtype)

    def run(self, assign: Assign, own: Mapping[str, Tensor] | None = None) -> Run:
        return self._run(assign, {} if own is None else own, stacking=False)

    def total(self, assign: Assign, own: Mapping[str, Tensor] | None = None) -> Run:
        return self._run(
            assign,
            {} if own is None else own,
            stacking=len(self.sites) + len(self.not_latent) >= FEWEST_STACKED,
        )

    def _stacked(self, sites: Mapping[str, Message], own: Mapping[str, Tensor]) -> list[Message]:
        """Sites are stacked only if they are treated alike, since each stack goes by one site's name."""
        watched, narrowing = self.structure.watched, self.structure.narrowing
        return stack_sites(
            (site, (watched.get(name), name in narrowing, name in own)) for name, site in sites.items()
        )

    def _run(self, assign: Assign, own: Mapping[str, Tensor], stacking: bool) -> Run:
        trace, values, terms = self.trace(assign)
        sites = sample_sites(trace)
        breaches: list[Tensor] = []
        with pyro.validation_enabled(False), self.context():
            if self.structure.discrete:
                # Pyro's contraction needs one dtype, and keeps a log_prob that is already there.
                for name, site in sites.items():
                    entries = self.entries(site).to(self.like.dtype)
                    site["log_prob"] = site["unscaled_log_prob"] = (
                        torch.zeros_like(entries) if name in own else entries
                    )
                    if name in own:
                        breaches += self._breaches(site).values()
            else:
                for site in self._stacked(sites, own) if stacking else sites.values():
                    breaches += self._breaches(site).values()
                    if (name := site["name"]) not in own:
                        term = self.entries(site).sum()
                        terms[name] = terms[name] + term if name in terms else term
        if self.structure.discrete:
            with pyro.validation_enabled(False), default_to(self._device):
                terms[SUMMED_OUT] = TraceEinsumEvaluator(trace, True, self._nesting).log_prob(trace)
        terms |= own
        parts = list(terms.values())
        total = torch.stack(parts).sum() if len(parts) > MOST_ADDED else sum(parts, self.like.new_zeros(()))
        if breaches:
            breached = sum(breaches[1:], breaches[0]) > 0
            total = total + torch.where(breached, self.like.new_full((), -math.inf), 0.0)
        return Run(total.to(self.like.dtype), values, terms)

    def _breaches(self, site: Message) -> dict[str, Tensor]:
        labels = self.structure.watched.get(site["name"])
        return count_breaches(site, labels) if labels else {}

    def _fault_of(self, site: Message) -> str | None:
        with self.context():
            entries, breaches = self.entries(site), self._breaches(site)
        branches = tuple(range(entries.dim() - self._nesting)) if self.structure.discrete else ()
        total = (entries.amax(branches) if branches else entries).sum()
        if self.structure.discrete and total.isfinite():
            return None
        for label, count in breaches.items():
            if count > 0:
                return f"the {label} of site {site['name']!r} is out of bounds"
        return None if total.isfinite() else f"the log density of site {site['name']!r} is {total.item()}"

    def blame(self, assign: Assign) -> str:
        leaves: dict[str, Tensor] = {}

        def record(prior: Prior) -> Tensor:
            return leaves.setdefault(prior.name, assign(prior).detach().requires_grad_())

        try:
            with torch.enable_grad(), pyro.validation_enabled(False):
                for site in sample_sites(self.trace(record)[0]).values():
                    if fault := self._fault_of(site):
                        return fault
                total = self.run(lambda prior: leaves[prior.name]).log_density
                gradients = torch.autograd.grad(total, list(leaves.values()), materialize_grads=True)
        except NUMERICAL_ERRORS as error:
            return f"the model raised this after site {next(reversed(leaves), None)!r}: {error}"
        names = [
            name for name, gradient in zip(leaves, gradients, strict=True) if not gradient.isfinite().all()
        ]
        return f"the gradient is not finite for {', '.join(map(repr, names or leaves))}"


def _changing_structure(name: str) -> StructureError:
    return StructureError(
        f"Latent site {name!r} is sampled in some runs of the model and not in others. "
        "Sample it in every run, and select with torch.where."
    )
