"""What a model computes from each draw: deterministic sites and pointwise log-likelihoods."""

from collections.abc import Callable, Mapping
from functools import reduce

import pyro
import torch
from pyro import poutine
from pyro.distributions import Unit
from pyro.infer import config_enumerate
from torch import Tensor

from pyro_sshmc.model import Posterior
from pyro_sshmc.model.handler import SiteHandler, sample_sites
from pyro_sshmc.model.sites import Message, unwrap

ENTRIES_A_BATCH, MOST_DRAWS_A_BATCH = 2**21, 1024
Values = dict[str, Tensor]


def is_deterministic(site: Message) -> bool:
    return bool(site["infer"].get("_deterministic"))


def is_data(site: Message) -> bool:
    """An observed site, and not one of ``pyro.deterministic`` or ``pyro.factor``."""
    return site["is_observed"] and not is_deterministic(site) and not isinstance(unwrap(site["fn"])[0], Unit)


def replay(posterior: Posterior, values: Mapping[str, Tensor], *, fill: bool = True) -> dict[str, Message]:
    """The model's sites at constrained values, with one value of each discrete site."""

    def choose(site: Message) -> Tensor:
        name = site["name"]
        if name in posterior.sites:
            return values[name].to(posterior.sites[name].dtype)
        return site["fn"].enumerate_support()[-1]

    return sample_sites(SiteHandler(choose, posterior.structure.gapped if fill else ()).trace(posterior.call))


def _enumerated(posterior: Posterior, values: Mapping[str, Tensor]) -> dict[str, Message]:
    structure = posterior.structure
    model = poutine.enum(config_enumerate(posterior.call), first_available_dim=-1 - structure.plate_nesting)
    handler = SiteHandler(
        lambda site: values[site["name"]].to(posterior.sites[site["name"]].dtype), structure.gapped
    )
    return sample_sites(handler.trace(model))


def _summed_out(name: str, sites: Mapping[str, Message], terms: Values, nesting: int) -> Tensor | None:
    """The log density of each of a site's entries given all other data, with the discrete sites summed out.

    ``None`` where a discrete site ties entries together, as in a hidden Markov model.
    """

    def enumerated(term: Tensor) -> set[int]:
        return {dim for dim in range(-term.dim(), -nesting) if term.shape[dim] > 1}

    dims = enumerated(terms[name])
    if not dims:
        return terms[name]
    group: list[str] = []
    while (wider := [other for other, term in terms.items() if enumerated(term) & dims]) != group:
        group, dims = wider, dims.union(*(enumerated(terms[other]) for other in wider))
    plates = {frozenset(f.name for f in sites[other]["cond_indep_stack"] if f.vectorized) for other in group}
    if len(plates) > 1 or sum("_enumerate_dim" in sites[other]["infer"] for other in group) > len(dims):
        return None
    rest = reduce(torch.add, (terms[other] for other in group if other != name))
    joint = rest + terms[name]
    return joint.logsumexp(tuple(dims)) - rest.expand_as(joint).logsumexp(tuple(dims))


class Pointwise:
    """Results are keyed "value:name" for a deterministic site and "likelihood:name" for an observed one."""

    def __init__(self, posterior: Posterior, first: Values, likelihood: bool) -> None:
        self._posterior, self._likelihood = posterior, likelihood
        self._plain = replay(posterior, first)
        self.shapes = {key: value.shape for key, value in self._one(first).items()}

    def _one(self, values: Values) -> Values:
        posterior, structure, plain = self._posterior, self._posterior.structure, self._plain
        sites = (_enumerated if structure.discrete else replay)(posterior, values)
        results = {
            f"value:{name}": site["value"]
            for name, site in sites.items()
            # One that depends on a summed-out site has gained a dimension, and has no one value.
            if is_deterministic(site) and site["value"].shape == plain[name]["value"].shape
        }
        if not self._likelihood:
            return results
        with pyro.validation_enabled(False), posterior.context():
            wanted = (lambda site: not is_deterministic(site)) if structure.discrete else is_data
            terms = {name: posterior.entries(site) for name, site in sites.items() if wanted(site)}
        for name in (name for name in terms if is_data(sites[name])):
            if not structure.discrete:
                results[f"likelihood:{name}"] = terms[name]
            elif (term := _summed_out(name, sites, terms, structure.plate_nesting)) is not None:
                own = plain[name]
                batch = own["value"].shape[: own["value"].dim() - len(own["fn"].event_shape)]
                results[f"likelihood:{name}"] = term.reshape(
                    torch.broadcast_shapes(batch, own["fn"].batch_shape)
                )
        return results

    def over_draws(self, samples: Values) -> Values:
        entries = sum(site["value"].numel() for site in self._plain.values())
        return over_draws(self._rounded, samples, entries) if self.shapes else {}

    def _rounded(self, values: Values) -> Values:
        """In the user's dtype."""
        like, dtype = self._posterior.like, self._posterior.dtype
        return {
            key: each.to(dtype) if each.dtype == like.dtype else each
            for key, each in self._one(values).items()
        }


def over_draws(function: Callable[[Values], Values], samples: Values, entries: int) -> Values:
    """A function of each draw, on the host, with the leading dimensions (chains, draws) of the samples.

    ``entries`` is the size of the work for one draw, and decides how many are taken at once.
    """

    def in_turn(batch: Values) -> Values:
        rows = [function(dict(zip(batch, row, strict=True))) for row in zip(*batch.values(), strict=True)]
        return {key: torch.stack([row[key] for row in rows]) for key in rows[0]}

    leading = next(iter(samples.values())).shape[:2]
    flat = {name: values.flatten(0, 1) for name, values in samples.items()}
    step = max(1, min(MOST_DRAWS_A_BATCH, ENTRIES_A_BATCH // max(1, entries)))
    batched: Callable[[Values], Values] = torch.func.vmap(function)
    results: Values = {}
    for first in range(0, leading.numel(), step):
        batch = {name: values[first : first + step] for name, values in flat.items()}
        try:
            found = batched(batch)
        except Exception:  # If vmap is not the cause, the loop raises the error again.
            batched = in_turn
            found = batched(batch)
        for key, values in found.items():
            if key not in results:
                results[key] = values.new_empty((leading.numel(), *values.shape[1:]), device="cpu")
            results[key][first : first + step] = values
    return {key: values.unflatten(0, leading) for key, values in results.items()}
