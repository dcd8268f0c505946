"""The registry of priors whose location and scale can be read from their distribution."""

import copy
import math
from collections.abc import Callable
from typing import Any, TypeVar

import pyro.distributions as pyro_dist
import torch
from torch import Tensor
from torch import distributions as dist

from pyro_sshmc.distributions.fields import SparseGaussian
from pyro_sshmc.distributions.series import GaussianChain
from pyro_sshmc.geometry.shapes import DenseGeometry, DiagonalGeometry, Geometry, MarkovGeometry
from pyro_sshmc.model.sites import Prior, unwrap

Reader = TypeVar("Reader", bound=Callable[[Any], Geometry | None])
_READERS: dict[type, Callable[[Any], Geometry | None]] = {}
EULER = 0.5772156649015329


def register_prior(*families: type) -> Callable[[Reader], Reader]:
    """Teach ``SSHMC`` the shape of a family of priors, and of its subclasses.

    The decorated function takes a distribution, and returns a ``DiagonalGeometry``, ``MarkovGeometry`` or
    ``DenseGeometry`` in the coordinates of ``biject_to(distribution.support)``, or ``None`` for a constant
    mass. A poor approximation costs efficiency, never correctness.

    Args:
        *families: Distribution classes.
    """
    if not families or not all(isinstance(family, type) for family in families):
        raise TypeError("register_prior takes distribution classes, as in @register_prior(MyDistribution).")

    def register(reader: Reader) -> Reader:
        _READERS.update(dict.fromkeys(families, reader))
        return reader

    return register


def _family(distribution: Any) -> Any:
    return next((family for family in type(distribution).__mro__ if family in _READERS), None)


def _read(distribution: Any) -> Geometry | None:
    return _READERS[family](distribution) if (family := _family(distribution)) else None


def density_of_offset(prior: Prior, offset: Tensor) -> Tensor | None:
    """A site's own term from its distance to its geometry's centre, where the family only shifts with that centre.

    From the site's value it would be rounded, which traps a chain whose scale is below the rounding of its location.
    """
    distribution, mask = unwrap(prior.distribution, prior.mask)
    shifts = (_location_scale, _multivariate_normal, _multivariate_student, _series, _field)
    # A subclass from elsewhere may have another density.
    known = type(distribution).__module__.partition(".")[0] in ("torch", "pyro", "pyro_sshmc")
    if (
        not known
        or _READERS.get(_family(distribution)) not in shifts
        or mask is not None
        or isinstance(prior.scale, Tensor)
    ):
        return None
    centred = copy.copy(distribution.base_dist if isinstance(distribution, dist.LogNormal) else distribution)
    if "loc" not in vars(centred) or isinstance(centred, dist.TransformedDistribution):
        return None
    centred.loc, centred._validate_args = torch.zeros_like(centred.loc), False
    return prior.scale * centred.log_prob(offset).sum()


def read_geometry(prior: Prior, dtype: torch.dtype) -> Geometry | None:
    """The shape of a site's prior, with its scale and mask, or ``None`` if it is not known."""
    distribution, mask = unwrap(prior.distribution, prior.mask)
    geometry = None if mask is False else _read(distribution)
    if geometry is None:
        return None
    if not isinstance(geometry, Geometry):
        raise TypeError(
            f"The function registered for the prior of site {prior.name!r} returned {type(geometry).__name__}. "
            "Return a DiagonalGeometry, MarkovGeometry or DenseGeometry."
        )
    geometry = type(geometry)(*(part.to(dtype) for part in geometry))
    if not isinstance(prior.scale, Tensor) and prior.scale > 0 and prior.scale != 1:
        geometry = geometry._replace(scale=geometry.scale * prior.scale**-0.5)
    if isinstance(mask, Tensor) and isinstance(geometry, DiagonalGeometry):
        # Masked entries have a flat prior, which does not move with its parents.
        mask = mask.reshape(mask.shape + (1,) * len(distribution.event_shape))
        geometry = DiagonalGeometry(
            torch.where(mask, geometry.loc, 0.0), torch.where(mask, geometry.scale, 1.0)
        )
    return geometry


@register_prior(
    dist.Normal,
    dist.LogNormal,
    dist.StudentT,
    dist.Cauchy,
    dist.Laplace,
    dist.Gumbel,
    pyro_dist.Logistic,
    pyro_dist.SkewLogistic,
    pyro_dist.SoftLaplace,
    pyro_dist.AsymmetricLaplace,
)
def _location_scale(prior: Any) -> Geometry:
    return DiagonalGeometry(prior.loc, prior.scale)


def _log_shift(log_scale: Tensor, mean: float, deviation: float) -> Geometry:
    """A scale family, whose scale only shifts the logarithm. The numbers are the moments of that at scale one."""
    return DiagonalGeometry(log_scale + mean, torch.full_like(log_scale, deviation))


@register_prior(dist.HalfNormal)
def _half_normal(prior: Any) -> Geometry:
    return _log_shift(prior.scale.log(), -(EULER + math.log(2)) / 2, math.pi / math.sqrt(8))


@register_prior(dist.HalfCauchy)
def _half_cauchy(prior: Any) -> Geometry:
    return _log_shift(prior.scale.log(), 0.0, math.pi / 2)


@register_prior(dist.Exponential)
def _exponential(prior: Any) -> Geometry:
    return _log_shift(-prior.rate.log(), -EULER, math.pi / math.sqrt(6))


@register_prior(dist.Weibull)
def _weibull(prior: Any) -> Geometry:
    shape = prior.concentration
    return DiagonalGeometry(prior.scale.log() - EULER / shape, math.pi / math.sqrt(6) / shape)


@register_prior(dist.Gamma)
def _gamma(prior: Any) -> Geometry:
    shape = prior.concentration
    return DiagonalGeometry(shape.digamma() - prior.rate.log(), shape.polygamma(1).sqrt())


@register_prior(dist.InverseGamma, pyro_dist.InverseGamma)
def _inverse_gamma(prior: Any) -> Geometry:
    geometry = _gamma(prior)
    return DiagonalGeometry(-geometry.loc, geometry.scale)


def _logit_beta(first: Tensor, second: Tensor) -> DiagonalGeometry:
    return DiagonalGeometry(
        first.digamma() - second.digamma(), (first.polygamma(1) + second.polygamma(1)).sqrt()
    )


@register_prior(dist.Beta)
def _beta(prior: Any) -> Geometry:
    return _logit_beta(prior.concentration1, prior.concentration0)


@register_prior(dist.Dirichlet)
def _dirichlet(prior: Any) -> Geometry:
    """The fractions that stick-breaking takes are independent Betas, and torch offsets each one's logit."""
    weights = prior.concentration
    geometry = _logit_beta(weights[..., :-1], weights[..., 1:].flip(-1).cumsum(-1).flip(-1))
    remaining = torch.arange(weights.shape[-1] - 1, 0, -1, dtype=weights.dtype, device=weights.device)
    return geometry._replace(loc=geometry.loc + remaining.log())


@register_prior(dist.MultivariateNormal)
def _multivariate_normal(prior: Any) -> Geometry:
    # scale_tril is expanded over the plates, and products with it would copy it for each group.
    return DenseGeometry(prior.loc, prior._unbroadcasted_scale_tril)


@register_prior(pyro_dist.MultivariateStudentT)
def _multivariate_student(prior: Any) -> Geometry:
    return DenseGeometry(prior.loc, prior.scale_tril)


@register_prior(GaussianChain)
def _series(prior: Any) -> Geometry:
    level, gain, noise = prior.transitions()
    return MarkovGeometry(level, noise, gain)


@register_prior(SparseGaussian)
def _field(prior: Any) -> Geometry:
    """For a field that is not joined. A joint geometry reads the whole precision from the density."""
    return DiagonalGeometry(prior.loc, prior.conditional_scale())


@register_prior(dist.TransformedDistribution)
def _transformed(prior: Any) -> Geometry | None:
    """A real prior that is shifted or scaled, and then perhaps mapped as ``biject_to`` would map it."""
    base, _ = unwrap(prior.base_dist)
    steps = list(prior.transforms)
    if steps and isinstance(steps[-1], dist.ExpTransform | dist.SigmoidTransform):
        steps.pop()
    geometry = _read(base) if base.support is dist.constraints.real else None
    for step in steps:
        if not isinstance(geometry, DiagonalGeometry) or not isinstance(step, dist.AffineTransform):
            return None
        geometry = DiagonalGeometry(step(geometry.loc), (step.scale * geometry.scale).abs())
    return geometry
