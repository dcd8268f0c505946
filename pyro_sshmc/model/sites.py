"""Records of latent sites, and the reading of Pyro's site messages."""

from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import torch
from pyro.distributions import MaskedDistribution
from pyro.distributions.torch_distribution import ExpandedDistribution
from pyro.distributions.util import scale_and_mask
from torch import Tensor
from torch.distributions import ComposeTransform, Distribution, Independent, IndependentTransform, Transform
from torch.distributions.constraints import Constraint

from pyro_sshmc.messages import suggestion
from pyro_sshmc.model.supports import Support

Message = dict[str, Any]
Mask = Tensor | bool | None


class LatentSite(NamedTuple):
    """What stays the same about a continuous latent site from one run of the model to the next."""

    example: Tensor
    """A constrained value. The model runs at the examples of all sites."""
    transform: Transform
    """From unconstrained space to the support, as it was at the inspected point."""
    parents: frozenset[str] = frozenset()
    """The latent sites on which the prior depends."""
    moving_support: bool = False
    """Whether the support depends on a latent site."""
    marked_hyper: bool = False
    opaque: str | None = None
    """Why the prior's shape cannot be read from its distribution, if it cannot."""
    support: Support = Support()
    """As it was at the inspected point."""

    @property
    def shape(self) -> torch.Size:
        return self.example.shape

    @property
    def dtype(self) -> torch.dtype:
        return self.example.dtype


class Prior(NamedTuple):
    """A latent site as one run of the model meets it, given the values of the sites before it."""

    name: str
    distribution: Distribution | None
    transform: Transform
    scale: Tensor | float = 1.0
    mask: Mask = None

    def log_density(self, unconstrained: Tensor) -> Tensor:
        """The site's own term of the log density, with the Jacobian."""
        assert self.distribution is not None
        value = self.transform(unconstrained)
        log_prob = scale_and_mask(self.distribution.log_prob(value), self.scale, self.mask)
        return log_prob.sum() + self.transform.log_abs_det_jacobian(unconstrained, value).sum()


Assign = Callable[[Prior], Tensor]
"""Chooses a site's unconstrained value."""


def log_prob(site: Message, dtype: torch.dtype | None = None) -> Tensor:
    """A traced site's log density, entry by entry, with its scale and mask. Data get at least ``dtype``."""
    value = site["value"]
    if dtype is not None and isinstance(value, Tensor) and value.is_floating_point() and value.dtype != dtype:
        value = value.to(torch.promote_types(value.dtype, dtype))
    unscaled = site["fn"].log_prob(value, *site["args"], **site["kwargs"])
    return scale_and_mask(unscaled, site["scale"], site["mask"])


def unwrap(distribution: Any, mask: Mask = None) -> tuple[Any, Mask]:
    """The distribution inside ``to_event``, ``expand`` and ``mask``, and all masks as one for its batch shape."""
    while isinstance(distribution, Independent | MaskedDistribution | ExpandedDistribution):
        if isinstance(distribution, Independent) and isinstance(mask, Tensor):
            mask = mask.reshape(mask.shape + (1,) * distribution.reinterpreted_batch_ndims)
        elif isinstance(distribution, MaskedDistribution):
            inner = distribution._mask
            if mask is False or inner is False:
                mask = False
            elif inner is not True:
                mask = mask & inner if isinstance(mask, Tensor) else inner
        distribution = distribution.base_dist
    return distribution, None if mask is True else mask


def tensors_in(owner: Any, depth: int = 6) -> Iterator[Tensor]:
    """The tensors that a distribution, transform or constraint holds."""
    if isinstance(owner, Tensor):
        yield owner
    elif depth and isinstance(owner, list | tuple):
        for item in owner:
            yield from tensors_in(item, depth - 1)
    elif depth and isinstance(owner, Distribution | Transform | Constraint):
        for item in vars(owner).values():
            yield from tensors_in(item, depth - 1)


def _is_elementwise(transform: Transform) -> bool:
    if isinstance(transform, IndependentTransform):
        return _is_elementwise(transform.base_transform)
    if isinstance(transform, ComposeTransform):
        return all(map(_is_elementwise, transform.parts))
    return transform.domain.event_dim == transform.codomain.event_dim == 0


def unconstrained_shape(transform: Transform, shape: torch.Size) -> torch.Size:
    # An affine map's inverse_shape imports SymPy, which takes longer than sampling a small model does.
    return shape if _is_elementwise(transform) else torch.Size(transform.inverse_shape(shape))


def unknown_site(argument: str, name: str, latent: Collection[str]) -> ValueError:
    return ValueError(
        f"{argument} names {name!r}, which is not a latent site of the model.{suggestion(name, latent)} "
        f"Latent sites: {', '.join(latent)}."
    )
