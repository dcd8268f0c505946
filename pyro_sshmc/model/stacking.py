"""Like sites of a Python loop as one site, so that their density is a few operations and not a few for each."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_sshmc.model.sites import Message

FEWEST_STACKED = 8
_FAMILIES = frozenset(
    {
        *(
            dist.Normal,
            dist.LogNormal,
            dist.HalfNormal,
            dist.Cauchy,
            dist.HalfCauchy,
            dist.StudentT,
            dist.Laplace,
        ),
        *(
            dist.Exponential,
            dist.Gamma,
            dist.InverseGamma,
            dist.Beta,
            dist.Uniform,
            dist.Weibull,
            dist.Gumbel,
        ),
        *(dist.Poisson, dist.Bernoulli, dist.Binomial, dist.NegativeBinomial, dist.Geometric),
    }
)
"""Each works entry by entry, and is built from the parameters that it declares."""


def _parameters(distribution: Any) -> dict[str, Tensor]:
    either = ("probs", "logits")
    given = next(
        (name for name in vars(distribution) if name in either), None
    )  # The other comes later, if at all.
    names = (name for name in distribution.arg_constraints if name == given or name not in either)
    return {name: getattr(distribution, name) for name in names}


def likeness(distribution: Any) -> Hashable | None:
    """What distributions must share to be stacked, or ``None`` for one that cannot be."""
    if type(distribution) not in _FAMILIES or distribution._validate_args:
        return None
    parameters = _parameters(distribution).items()
    return type(distribution), *((name, each.shape, each.dtype, each.device) for name, each in parameters)


def stack(tensors: Sequence[Tensor], dims: int) -> Tensor:
    """Along a new dimension, to the left of that many. One tensor that they all are is left as it is."""
    if all(each is tensors[0] for each in tensors):
        return tensors[0]
    stacked = torch.stack(list(tensors))
    return stacked.reshape(len(tensors), *[1] * (dims - tensors[0].dim()), *tensors[0].shape)


def stack_distributions(distributions: Sequence[Any], dims: int) -> Any:
    """Of one ``likeness``. The result may leave the new dimension to be broadcast."""
    parameters = [_parameters(each) for each in distributions]
    stacked = {name: stack([each[name] for each in parameters], dims) for name in parameters[0]}
    return type(distributions[0])(**stacked, validate_args=False)


def _kind(site: Message, label: Hashable) -> Hashable | None:
    value = site["value"]
    plain = (
        site["mask"] is None
        and not isinstance(site["scale"], Tensor)
        and not (site["args"] or site["kwargs"])
    )
    if not plain or not isinstance(value, Tensor) or (family := likeness(site["fn"])) is None:
        return None
    return family, label, site["scale"], site["is_observed"], value.shape, value.dtype, value.device


def stack_sites(sites: Iterable[tuple[Message, Hashable]]) -> list[Message]:
    """Sites with the same total density. Each stands, under the first one's name, for some that share a label."""
    groups: dict[Hashable, list[Message]] = {}
    for site, label in sites:
        groups.setdefault(_kind(site, label) or site["name"], []).append(site)
    stacked = []
    for group in groups.values():
        if len(group) < FEWEST_STACKED:
            stacked += group
            continue
        first = group[0]
        dims = max(first["value"].dim(), len(first["fn"].batch_shape))
        value = stack([site["value"] for site in group], dims)
        value = value.expand(len(group), *[1] * (dims - first["value"].dim()), *first["value"].shape)
        stacked.append(
            {**first, "fn": stack_distributions([site["fn"] for site in group], dims), "value": value}
        )
    return stacked
