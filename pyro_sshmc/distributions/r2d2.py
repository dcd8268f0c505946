"""The variances behind the R2D2 prior (Zhang, Naughton, Bondell and Reich 2022), as one distribution."""

from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor
from torch.distributions import Gamma


class R2D2Variances(TorchDistribution):
    """The variances σ²τ²ψ, where R² = τ²/(1 + τ²) is Beta(a, b) and the shares ψ are a symmetric Dirichlet.

    Data inform each variance apart from the others. In σ, R² and the shares, that makes a curved ridge. In the
    logarithms of the variances, which a sampler of this distribution moves in, it does not.

    Args:
        dim: The number of variances.
        sigma: The residual standard deviation, of any batch shape.
        a: The first shape of R²'s Beta prior, as a tensor without dimensions.
        b: The second, likewise.
        concentration: The Dirichlet's, likewise.
        validate_args: Whether to check arguments and values.
    """

    arg_constraints: ClassVar = dict.fromkeys(["sigma", "a", "b", "concentration"], constraints.positive)
    support = constraints.independent(constraints.positive, 1)
    has_rsample = True

    def __init__(
        self,
        dim: int,
        sigma: Tensor,
        a: Tensor,
        b: Tensor,
        concentration: Tensor,
        validate_args: bool | None = None,
    ) -> None:
        self.sigma, self.a, self.b, self.concentration = sigma, a, b, concentration
        super().__init__(sigma.shape, torch.Size([dim]), validate_args=validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "R2D2Variances":
        """The same distribution with a larger batch shape."""
        new = self._get_checked_instance(R2D2Variances, _instance)
        arguments = self.sigma.expand(batch_shape), self.a, self.b, self.concentration
        R2D2Variances.__init__(new, self.event_shape[0], *arguments, validate_args=False)
        new._validate_args = self._validate_args
        return new

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        """Draw variances, with gradients by the arguments."""
        shape = self._extended_shape(sample_shape)
        first, second = (Gamma(each, 1.0).rsample(shape[:-1]) for each in (self.a, self.b))
        parts, limits = Gamma(self.concentration, 1.0).rsample(shape), torch.finfo(self.sigma.dtype)
        total = (self.sigma.square() * first / second).clamp(max=limits.max**0.5)
        return (total[..., None] * (parts / parts.sum(-1, keepdim=True))).clamp(min=limits.tiny)

    def log_prob(self, value: Tensor) -> Tensor:
        """The densities of the sum and of the shares, over their Jacobian, which is the sum to the dim − 1."""
        if self._validate_args:
            self._validate_sample(value)
        a, b, each, dim, total = self.a, self.b, self.concentration, self.event_shape[0], value.sum(-1)
        constant = (a + b).lgamma() - a.lgamma() - b.lgamma() + (dim * each).lgamma() - dim * each.lgamma()
        odds = total / self.sigma.square()
        shares = (each - 1) * value.log().sum(-1) - dim * each * total.log()
        return constant + shares + a * odds.log() - (a + b) * odds.log1p()
