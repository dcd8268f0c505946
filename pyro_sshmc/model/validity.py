"""Bounds on parameters and observations, checked as tensors so that a breach has no density.

Pyro's MCMC turns validation off, and some densities stay finite past their bounds: a Poisson count of zero
rewards a negative rate, and a Bernoulli clamps a probability above one.
"""

import copy
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import (
    ComposeTransform,
    Distribution,
    Transform,
    TransformedDistribution,
    constraints,
)
from torch.distributions.transforms import identity_transform
from torch.distributions.utils import lazy_property

from pyro_sshmc.model.dataflow import DataFlow
from pyro_sshmc.model.sites import Message, log_prob, tensors_in, unwrap
from pyro_sshmc.model.supports import Support

OBSERVED_VALUE, UNTRANSFORMED_VALUE = "observed value", "untransformed value"


class Bounded(NamedTuple):
    label: str
    value: Tensor
    support: Support
    event_dim: int
    to_value: Transform | None = None
    """From this tensor to the site's value, unless it is a parameter."""


def _untransformed(distribution: Distribution, value: Any) -> Iterator[Bounded]:
    """Torch gives a transformed distribution its last transform's whole range: a shifted exponential gets the line."""
    steps: list[Transform] = []
    while (
        isinstance(distribution, TransformedDistribution)
        and type(distribution).support is TransformedDistribution.support
    ):
        steps[:0] = distribution.transforms
        base, distribution = distribution.base_dist, unwrap(distribution.base_dist)[0]
    if steps and isinstance(value, Tensor) and (forward := ComposeTransform(steps)).bijective:
        bounds = Support.of(base.support)
        domain = Support.of(steps[0].domain)
        exact = len(steps) == 1 and bounds.standard and domain.standard and bounds.same_as(domain)
        if not exact and (bounds.lower is not None or bounds.upper is not None):
            before = forward.inv(value)
            event_dim = max(forward.domain.event_dim, len(base.event_shape))
            yield Bounded(UNTRANSFORMED_VALUE, before, bounds, event_dim, forward)


def _bounded(site: Message) -> Iterator[Bounded]:
    distribution, _ = unwrap(site["fn"])
    try:
        declared = dict(distribution.arg_constraints)
        support = distribution.support
    except (NotImplementedError, AttributeError):
        return
    # Reading a lazy parameter would compute it, from one that is checked already.
    candidates = [
        (label, getattr(distribution, label, None), constraint)
        for label, constraint in declared.items()
        if label in vars(distribution)
        or not isinstance(getattr(type(distribution), label, None), lazy_property)
    ]
    if site["is_observed"]:
        candidates.append((OBSERVED_VALUE, site["value"], support))
    for label, value, constraint in candidates:
        if constraint is None or constraints.is_dependent(constraint) or not isinstance(value, Tensor):
            continue
        bounds = Support.of(constraint)
        # Some families declare a constraint on the entries of a parameter that is a vector.
        own = (
            len(distribution.event_shape)
            if label == OBSERVED_VALUE
            else value.dim() - len(distribution.batch_shape)
        )
        if bounds.lower is not None or bounds.upper is not None:
            to_value = identity_transform if label == OBSERVED_VALUE else None
            yield Bounded(label, value, bounds, max(constraint.event_dim, own), to_value)
    yield from _untransformed(distribution, site["value"])


def _outside(item: Bounded) -> Tensor:
    value, (_, lower, upper, _) = item.value, item.support
    # A probability that is one plus a rounding error is no breach.
    slack = 8 * torch.finfo(value.dtype).eps if value.is_floating_point() else 0
    if lower is None:
        return value > upper + slack
    return value < lower - slack if upper is None else (value < lower - slack) | (value > upper + slack)


def _counts(site: Message, item: Bounded, outside: Tensor) -> Tensor:
    """A one for each entry that is out of bounds and not masked."""
    _, mask = unwrap(site["fn"], site["mask"])
    if isinstance(mask, Tensor):
        outside = outside & mask.reshape(mask.shape + (1,) * item.event_dim)
    return torch.where(outside, item.value.new_ones(()), item.value.new_zeros(()))


def watched(site: Message, flow: DataFlow) -> frozenset[str]:
    """The labels of a site's bounded tensors whose check depends on a latent value, discrete or not."""

    def moves(item: Bounded) -> bool:
        tensors = list(tensors_in([item.value, item.support.lower, item.support.upper]))
        plain_data = item.label == OBSERVED_VALUE and item.support.standard
        return (
            flow.reaches(tensors)
            or any(each.requires_grad for each in tensors)
            or (flow.escaped and not plain_data)
        )

    if unwrap(site["fn"], site["mask"])[1] is False:
        return frozenset()
    return frozenset(item.label for item in _bounded(site) if moves(item))


def count_breaches(site: Message, labels: frozenset[str]) -> dict[str, Tensor]:
    """For each label, the number of entries that are out of bounds."""
    return {
        item.label: _counts(site, item, _outside(item)).sum()
        for item in _bounded(site)
        if item.label in labels
    }


def _inside(item: Bounded, outside: Tensor) -> Tensor:
    """The tensor, with some value that is in bounds in place of each that is not.

    An entry that lies on a bound, as a rate does that a discrete site has set to zero, loses its derivative,
    which is often infinite there.
    """
    value, (_, lower, upper, _) = item.value, item.support
    for bound in (lower, upper):
        if bound is not None and value.is_floating_point():
            value = torch.where(value == bound, value.detach(), value)
    if lower is None or upper is None:
        safe = upper - 1 if lower is None else lower + 1
    else:
        safe = lower
        if value.is_floating_point() and not issubclass(
            item.support.kind or object, constraints.integer_interval
        ):
            safe = (lower + upper) / 2
    return torch.where(outside, safe.detach().to(value.dtype) if isinstance(safe, Tensor) else safe, value)


def _with(owner: Any, old: Tensor, new: Tensor, depth: int = 6) -> Any:
    """A distribution in which one tensor has taken another's place."""
    if owner is old:
        return new
    if depth and type(owner) in (list, tuple):
        return type(owner)(_with(item, old, new, depth - 1) for item in owner)
    if (
        depth
        and isinstance(owner, Distribution | Transform)
        and any(each is old for each in tensors_in(owner))
    ):
        owner = copy.copy(owner)
        vars(owner).update({key: _with(item, old, new, depth - 1) for key, item in vars(owner).items()})
    return owner


def log_prob_within_bounds(site: Message, labels: frozenset[str], dtype: torch.dtype | None) -> Tensor:
    """The log density entry by entry, and −∞ at each breach.

    Beside a discrete site, a breach rules out only its own branch. That branch is computed from values in
    bounds, since a NaN in it would spoil the gradient of the others.
    """
    safe, breaches = dict(site), []
    regrouped = len(site["fn"].event_shape) - len(unwrap(site["fn"])[0].event_shape)
    for item in (item for item in _bounded(site) if item.label in labels):
        outside = _outside(item)
        if item.to_value is not None:
            safe["value"] = item.to_value(_inside(item, outside))
        elif outside.shape == item.value.shape:
            safe["fn"] = _with(safe["fn"], item.value, _inside(item, outside))
        counts = _counts(site, item, outside)
        dims = tuple(range(-min(item.event_dim + regrouped, counts.dim()), 0))
        breaches.append(counts.sum(dims) if dims else counts)
    entries = log_prob(safe, dtype)
    return torch.where(sum(breaches[1:], breaches[0]) > 0, -math.inf, entries) if breaches else entries
