"""Gaussian approximations of a conditional prior, and their combination with the data's curvature.

With prior location m and precision P, and the rest of the log density's gradient fitted as c − bθ, a site is
approximately N(h, G⁻¹), where G = P + diag(b) and h = m + G⁻¹(c − bm).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_sshmc.distributions.recurrence import delayed, information_recurrence
from pyro_sshmc.geometry.factors import Factor, Inverse, Product, Recursion, Scale, Triangular

LARGEST_FITTED_BLOCK = 8
"""Up to this size the data's curvature is a matrix for each group, not a diagonal."""
LARGEST_EXACT_BLOCK = 256
MOST_DENSE_ENTRIES = 2**22
"""Over all groups of a site."""


class Conditional(NamedTuple):
    """θ = loc + S (shift + z), with z near standard normal."""

    loc: Tensor
    factor: Factor
    shift: Tensor


def broadcasts_to(shape: torch.Size, full: torch.Size) -> bool:
    return len(shape) <= len(full) and all(n in (1, m) for n, m in zip(shape[::-1], full[::-1], strict=False))


def _shrunk(scale: Tensor, curvature: Tensor) -> Tensor:
    return scale * (1 + curvature * scale**2).rsqrt()


def _exact(loc: Tensor, factor: Factor, curvature: Tensor, pull: Tensor) -> Conditional:
    return Conditional(loc, factor, factor.apply(pull - curvature * loc, transpose=True))


class DiagonalGeometry(NamedTuple):
    """A prior with independent entries.

    Attributes:
        loc: Its centre, in unconstrained space. It broadcasts to the site's unconstrained shape.
        scale: Its standard deviation there, or any stand-in that scales as the prior does.
    """

    loc: Tensor
    scale: Tensor

    def _label(self, shape: torch.Size) -> str:
        return "diagonal"

    def _squared_distance(self, offset: Tensor) -> Tensor:
        return (offset**2 / self.scale**2).sum()

    def _condition(self, curvature: Tensor, pull: Tensor) -> Conditional:
        return _exact(self.loc, Scale(_shrunk(self.scale, curvature)), curvature, pull)


class MarkovGeometry(NamedTuple):
    """A series along the last dimension: ``x[t] − loc[t] = gain[t]·(x[t − 1] − loc[t − 1]) + scale[t]·ε[t]``.

    Attributes:
        loc: Its mean, in unconstrained space.
        scale: The standard deviation of each step's innovation.
        gain: The weight of the step before. The first step's is not used.
    """

    loc: Tensor
    scale: Tensor
    gain: Tensor

    def _label(self, shape: torch.Size) -> str:
        return "Markov"

    def _squared_distance(self, offset: Tensor) -> Tensor:
        return ((offset - self.gain * delayed(offset)) ** 2 / self.scale**2).sum()

    def _condition(self, curvature: Tensor, pull: Tensor) -> Conditional:
        gain, variance = self.gain.expand(curvature.shape), self.scale.expand(curvature.shape) ** 2
        ahead = information_recurrence(curvature, gain**2, variance)
        shrink = 1 / (1 + variance * ahead)
        return _exact(
            self.loc, Product(Recursion(gain * shrink), Scale((variance * shrink).sqrt())), curvature, pull
        )


class DenseGeometry(NamedTuple):
    """A prior that is correlated along the last dimension.

    Attributes:
        loc: Its centre, in unconstrained space.
        scale: The lower Cholesky factor of its covariance there.
    """

    loc: Tensor
    scale: Tensor

    def _label(self, shape: torch.Size) -> str:
        size = shape[-1]
        if shape.numel() * size > max(MOST_DENSE_ENTRIES, size * size):
            return "dense, prior only"
        return "dense" if size <= LARGEST_EXACT_BLOCK else "dense, sequential"

    def _squared_distance(self, offset: Tensor) -> Tensor:
        identity = torch.eye(offset.shape[-1], dtype=offset.dtype, device=offset.device)
        inverse = torch.linalg.solve_triangular(self.scale, identity, upper=False)
        return (offset * ((inverse.mT @ inverse) @ offset[..., None])[..., 0]).sum()

    def _condition(self, curvature: Tensor, pull: Tensor) -> Conditional:
        lower, label = self.scale, self._label(pull.shape)
        if label == "dense":
            # G⁻¹ = L (I + LᵀBL)⁻¹ Lᵀ, which needs no inverse of a covariance that may be nearly singular.
            identity = torch.eye(lower.shape[-1], dtype=lower.dtype, device=lower.device)
            if curvature.dim() > pull.dim():
                lower = lower.expand(curvature.shape)  # Or a product would fold the groups into its rows.
                curved, residual = curvature @ lower, pull - (curvature * self.loc[..., None, :]).sum(-1)
            else:
                curved, residual = curvature[..., None] * lower, pull - curvature * self.loc
            inner = Triangular(torch.linalg.cholesky(identity + lower.mT @ curved))
            factor = Product(Triangular(self.scale), Inverse(inner, transposed=True))
            return Conditional(self.loc, factor, factor.apply(residual, transpose=True))
        if label == "dense, prior only":
            return Conditional(self.loc, Triangular(lower), torch.zeros_like(pull))
        # Each entry, given those before it, is combined with its own data alone: O(n²), and exact at b = 0 and ∞.
        diagonal = lower.diagonal(dim1=-2, dim2=-1)
        scale = _shrunk(diagonal, curvature)
        weight = curvature * scale**2
        feedback = weight[..., None] * lower + torch.diag_embed((1 - weight) * diagonal)
        factor = Product(Triangular(lower), Inverse(Triangular(feedback)), Scale(scale))
        return Conditional(self.loc, factor, scale * (pull - curvature * self.loc))


Geometry = DiagonalGeometry | MarkovGeometry | DenseGeometry
