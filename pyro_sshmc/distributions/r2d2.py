"""The variances behind the R2D2 prior (Zhang, Naughton, Bondell and Reich 2022), as one distribution."""

from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor
from torch.distributions import Gamma


class R2D2Variances(TorchDistribution):
    """The variances τ²ψ, where τ²/(1 + τ²) is Beta(a, b) and the shares ψ are a symmetric Dirichlet.

    Data inform each variance apart from the others. As R² and shares, that makes a curved ridge; in the
    logarithms of the variances, which a sampler of this distribution moves in, it does not.

    Args:
        dim: The number of variances.
        a: The first shape of R²'s Beta prior, as a tensor without dimensions.
        b: The second.
        concentration: The Dirichlet's.
        validate_args: Whether to check arguments and values.
    """

    arg_constraints: ClassVar = dict.fromkeys(["a", "b", "concentration"], constraints.positive)
    support = constraints.independent(constraints.positive, 1)
    has_rsample = True

    def __init__(
        self, dim: int, a: Tensor, b: Tensor, concentration: Tensor, validate_args: bool | None = None
    ) -> None:
        self.a, self.b, self.concentration = torch.broadcast_tensors(a, b, concentration)
        super().__init__(self.a.shape, torch.Size([dim]), validate_args=validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "R2D2Variances":
        """The same distribution with a larger batch shape."""
        new = self._get_checked_instance(R2D2Variances, _instance)
        R2D2Variances.__init__(
            new, self.event_shape[0], self.a.expand(batch_shape), self.b, self.concentration, False
        )
        new._validate_args = self._validate_args
        return new

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        """Draw variances, with gradients by the arguments."""
        first, second = (Gamma(shape, 1.0).rsample(sample_shape) for shape in (self.a, self.b))
        parts = Gamma(self.concentration[..., None].expand(self._extended_shape()), 1.0).rsample(sample_shape)
        limits = torch.finfo(parts.dtype)
        variances = (first / second)[..., None] * (parts / parts.sum(-1, keepdim=True))
        return variances.clamp(limits.tiny, limits.max**0.5)

    def log_prob(self, value: Tensor) -> Tensor:
        """The densities of τ² and of the shares, less the logarithm of their Jacobian τ^(2(dim − 1))."""
        if self._validate_args:
            self._validate_sample(value)
        a, b, each, total = self.a, self.b, self.concentration, value.sum(-1)
        whole = self.event_shape[0] * each
        constant = (a + b).lgamma() - a.lgamma() - b.lgamma() + whole.lgamma()
        constant = constant - self.event_shape[0] * each.lgamma()
        return (
            constant + (each - 1) * value.log().sum(-1) + (a - whole) * total.log() - (a + b) * total.log1p()
        )
