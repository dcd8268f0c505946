"""Probabilities of the cells into which thresholds cut a normal distribution of a few dimensions."""

import math

import torch
from torch import Tensor
from torch.special import ndtr

from pyro_sshmc.distributions.bivariate_normal import (
    bivariate_normal_cdf,
    conditional_spread,
    log_bivariate_density,
    log_normal_density,
    log_rectangle_probability,
    unit_quadrature,
)

_NODES = 24
# Up to each size of correlation, the nodes that leave an absolute error of about 1e-15 (Genz 2004).
_PLANE_NODES = {0.3: 6, 0.75: 12, 0.925: 20}
STRONG = max(_PLANE_NODES)


def plane_integral(x: Tensor, y: Tensor, correlation: Tensor) -> Tensor:
    """Plackett's integral for two variables, taken over arcsin ρ: P(X ≤ x, Y ≤ y) for |ρ| below ``STRONG``.

    Its error is absolute where that of ``bivariate_normal_cdf`` is relative, and it costs far less.
    """
    largest = correlation.detach().abs().max()
    count = next((count for limit, count in _PLANE_NODES.items() if largest < limit), _PLANE_NODES[STRONG])
    nodes, weights = unit_quadrature(count, correlation)
    angle, product, square = correlation.asin(), x * y, (x * x + y * y) / 2
    total = torch.zeros_like(angle)
    for node, weight in zip(nodes, weights, strict=True):
        sine = (angle * node).sin()
        # The floor keeps clear of subnormal numbers, which are slow.
        exponent = ((product * sine - square) / (1 - sine * sine)).clamp(min=-100.0)
        total = torch.addcmul(total, exponent.exp(), weight)
    return ndtr(x) * ndtr(y) + total * (angle / (2 * math.pi))


def normal_cdf(limits: Tensor, correlation: Tensor) -> Tensor:
    """P(X ≤ limits), with the variables in the last dimensions, to a small absolute error.

    A derivative of the CDF is a density times a CDF of fewer dimensions. Taken half way between a point and
    its detached copy, these give exact first and second derivatives without differentiating the quadrature.
    """
    count = limits.shape[-1]
    if count == 1:
        return ndtr(limits[..., 0])
    if count == 2:
        cdf = plane_integral if correlation[..., 0, 1].abs().max() < STRONG else bivariate_normal_cdf
        return cdf(limits[..., 0], limits[..., 1], correlation[..., 0, 1])
    total = _integrate(limits.detach(), correlation.detach())
    if not (limits.requires_grad or correlation.requires_grad):
        return total
    limit_shift, correlation_shift = limits - limits.detach(), correlation - correlation.detach()
    middle = (limits - limit_shift / 2, correlation - correlation_shift / 2)
    for i in range(count):
        total = total + limit_shift[..., i] * _derivative(*middle, [i])
        for j in range(i):
            total = total + correlation_shift[..., i, j] * _derivative(*middle, [i, j])
    return total


def _integrate(limits: Tensor, correlation: Tensor) -> Tensor:
    """Let the first variable's correlations grow from zero to their values (Plackett 1954)."""
    count = limits.shape[-1]
    nodes, weights = unit_quadrature(_NODES, limits)
    # The nodes crowd towards the end of the path, where the matrix is nearest to singular.
    share, weights = 1 - nodes**3, 3 * nodes**2 * weights
    stretch = share.new_ones(_NODES, count, count)
    stretch[:, 0, 1:] = stretch[:, 1:, 0] = share[:, None]
    path = (limits[..., None, :], correlation[..., None, :, :] * stretch)
    independent = ndtr(limits[..., 0]) * normal_cdf(limits[..., 1:], correlation[..., 1:, 1:])
    return independent + sum(
        correlation[..., 0, j] * (_derivative(*path, [0, j]) @ weights) for j in range(1, count)
    )


def _derivative(limits: Tensor, correlation: Tensor, held: list[int]) -> Tensor:
    """The CDF's derivative in one variable's limit, or in the correlation of two."""
    order = held + [k for k in range(limits.shape[-1]) if k not in held]
    limits, correlation = limits[..., order], correlation[..., order, :][..., order]
    if len(held) == 1:
        log_density = log_normal_density(limits[..., 0])
    else:
        log_density = log_bivariate_density(limits[..., 0], limits[..., 1], correlation[..., 0, 1])
    for _ in held:
        limits, correlation = (
            _standardise(limits[..., 1:], correlation, limits[..., 0]),
            _partial(correlation),
        )
    return log_density.exp() * normal_cdf(limits, correlation)


def log_box_probability(lower: Tensor, upper: Tensor, correlation: Tensor) -> Tensor:
    """log P(lower < X ≤ upper) for finite limits: slower than the CDF, but sound in the tails."""
    if lower.shape[-1] == 2:
        return log_rectangle_probability(
            lower[..., 0], upper[..., 0], lower[..., 1], upper[..., 1], correlation[0, 1]
        )
    nodes, weights = unit_quadrature(2 * _NODES, lower)
    begin = torch.maximum(lower[..., :1], upper[..., :1].clamp(max=0) - 7)
    length = torch.minimum(upper[..., :1], lower[..., :1].clamp(min=0) + 7) - begin
    first = begin + length * nodes
    lower, upper = (_standardise(side[..., None, 1:], correlation, first) for side in (lower, upper))
    log_rest = log_box_probability(lower, upper, _partial(correlation))
    return (log_rest + log_normal_density(first) + (length * weights).log()).logsumexp(-1)


def _standardise(limits: Tensor, correlation: Tensor, first: Tensor) -> Tensor:
    """The other variables' limits in standard units, given the first variable."""
    with_first = correlation[..., 0, 1:]
    return (limits - with_first * first[..., None]) / conditional_spread(with_first)


def _partial(correlation: Tensor) -> Tensor:
    """The other variables' correlations, given the first variable."""
    column, row = correlation[..., 1:, :1], correlation[..., :1, 1:]
    return (correlation[..., 1:, 1:] - column * row) / (conditional_spread(column) * conditional_spread(row))
