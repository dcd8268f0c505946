"""The negative binomial by its log mean, accurate up to its Poisson limit."""

from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

LARGE_SHAPE = 1e3
"""From here on, Stirling's series to its first term is as accurate as a difference of lgamma, and stays so."""


class LogMeanNegativeBinomial(TorchDistribution):
    """Counts with the mean μ = exp(log_mean) and the variance μ + μ²/shape.

    Torch's and Pyro's subtract terms that grow with the shape, and a chain that meets their rounding stays there.
    """

    arg_constraints: ClassVar = {"log_mean": constraints.real, "shape_parameter": constraints.positive}
    support = constraints.nonnegative_integer

    def __init__(self, log_mean: Tensor, shape: Tensor, validate_args: bool | None = None) -> None:
        self.log_mean, self.shape_parameter = log_mean, shape
        super().__init__(torch.broadcast_shapes(log_mean.shape, shape.shape), validate_args=validate_args)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Draw counts, as a Poisson with a gamma-distributed rate."""
        shape = self.shape_parameter.expand(self._extended_shape(sample_shape))
        return torch.poisson(torch.distributions.Gamma(shape, shape).sample() * self.log_mean.exp().detach())

    def log_prob(self, value: Tensor) -> Tensor:
        """The log probability of counts."""
        if self._validate_args:
            self._validate_sample(value)
        shape = self.shape_parameter
        small, large = shape.clamp(max=LARGE_SHAPE), shape.clamp(min=LARGE_SHAPE)
        # log Γ(value + shape) − log Γ(shape) − value · log(shape), which tends to zero.
        direct = (value + small).lgamma() - small.lgamma() - value * small.log()
        series = (
            (value + large - 0.5) * (value / large).log1p() - value - value / (12 * large * (value + large))
        )
        mean = self.log_mean.exp()
        ratio = (mean / shape).clamp(min=torch.finfo(mean.dtype).tiny ** 0.5)
        # The last term is shape · log1p(ratio). Written so, the shape would pass for a scale of a zero's curvature.
        kernel = value * (self.log_mean - ratio.log1p()) - mean * (ratio.log1p() / ratio)
        return torch.where(shape < LARGE_SHAPE, direct, series) - (value + 1).lgamma() + kernel
