"""Estimates of the constant mass from a window of draws and their gradients.

Inputs have shape (draws, chains, coordinates). For a Gaussian, the covariance Σ solves Σ Cov(g) Σ = Cov(x)
exactly on any set of draws, so gradients make short windows enough (Seyboldt, Carlson and Carpenter's nutpie).
"""

import math

import torch
from torch import Tensor

from pyro_sshmc.tensors import in_double

CUTOFF = 1.3
"""A direction joins the mass when its scale is off by more than this factor."""
ENTANGLED, MOST_ENTANGLED = 1.3, 8
DRAWS_A_DIMENSION = 4
RIDGE = 1e-5
FEWEST_FOR_DIRECTIONS, FEWEST_TO_CONFIRM, MOST_FOR_DIRECTIONS = 30, 60, 180


def spread(x: Tensor) -> Tensor:
    return (x - x.mean(0)).square_().mean(0).sqrt()


def estimate_scale(positions: Tensor | None, gradients: Tensor, old: Tensor) -> Tensor:
    """Without positions, the mass is the variance of the gradient."""
    steepness = spread(gradients)
    if positions is None:
        scale = 1 / steepness
    else:
        # Where the density is flat or linear, the gradient says nothing and the draws must do.
        width = spread(positions)
        scale = torch.minimum((width / steepness).sqrt(), 10 * width).where(steepness > 0, width)
    return torch.where(scale.isfinite() & (scale > 0), scale, old)


def _covariance(x: Tensor, ridge: float) -> Tensor:
    return x.mT @ x / x.shape[-2] + ridge * torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)


def matrix_ratio(lower: Tensor, inner: Tensor, least: float) -> Tensor:
    """The positive definite B with B (L Lᵀ) B = C, from the factor L and ``inner`` = Lᵀ C L.

    ``least`` is a floor for the eigenvalues of ``inner``.
    """
    values, vectors = torch.linalg.eigh(inner)
    root = torch.linalg.solve_triangular(
        lower.mT, vectors * values.clamp_min(least)[..., None, :] ** 0.25, upper=True
    )
    return root @ root.mT


def _eigensystem(positions: Tensor | None, gradients: Tensor, ridge: float) -> tuple[Tensor, Tensor]:
    """Log standard deviations and their directions, as rows. Inputs have shape (chains, draws, coordinates)."""
    if positions is None:
        values, vectors = torch.linalg.eigh(_covariance(gradients, ridge))
        return -0.5 * values.log(), vectors.mT
    basis = None
    if 2 * gradients.shape[-2] < gradients.shape[-1]:
        basis = torch.linalg.qr(torch.cat([positions, gradients], -2).mT).Q
        positions, gradients = positions @ basis, gradients @ basis
    lower = torch.linalg.cholesky(_covariance(gradients, ridge))
    inner = lower.mT @ _covariance(positions, ridge) @ lower
    values, vectors = torch.linalg.eigh(matrix_ratio(lower, inner, ridge**2))
    return 0.5 * values.clamp_min(ridge**2).log(), (vectors if basis is None else basis @ vectors).mT


def standardised(x: Tensor) -> Tensor:
    """Centred, in double precision, and of shape (chains, draws, coordinates)."""
    return in_double((x - x.mean(0)).transpose(0, 1))


def entangled(positions: Tensor, gradients: Tensor) -> Tensor:
    """The coordinates most correlated with others. For a Gaussian, sd(x)·sd(g) is 1/√(1 − R²)."""
    excess = (
        (spread(positions) * spread(gradients)).nan_to_num(0.0).mean(0).sort(descending=True, stable=True)
    )
    return excess.indices[excess.values > ENTANGLED][:MOST_ENTANGLED]


def _confirmed(positions: Tensor, gradients: Tensor, rank: int) -> Tensor:
    """Directions found on two thirds of the window, and borne out by the last third; the others are zero."""
    every = -(-positions.shape[1] // MOST_FOR_DIRECTIONS)
    x, g = positions[:, ::every], gradients[:, ::every]
    split = 2 * x.shape[1] // 3
    proposed, directions = _eigensystem(x[:, :split], g[:, :split], RIDGE)
    held_out = (
        0.5 * ((x[:, split:] @ directions.mT).norm(dim=1) / (g[:, split:] @ directions.mT).norm(dim=1)).log()
    )
    evidence = torch.minimum(proposed.abs(), held_out.abs()).where(proposed * held_out > 0, 0.0)
    best = evidence.topk(min(rank, evidence.shape[-1]))
    return directions.take_along_dim(best.indices[..., None], 1) * (best.values > math.log(CUTOFF))[..., None]


def _within(positions: Tensor, gradients: Tensor, candidates: Tensor) -> tuple[Tensor, Tensor]:
    """``_eigensystem`` inside the span of some directions."""
    candidates = torch.nn.functional.normalize(candidates.nan_to_num(0.0, 0.0, 0.0), dim=-1)
    _, sizes, basis = torch.linalg.svd(candidates, full_matrices=False)
    basis = (basis * (sizes > 1e-3)[..., None])[:, : positions.shape[1] // DRAWS_A_DIMENSION]
    log_stretch, directions = _eigensystem(positions @ basis.mT, gradients @ basis.mT, RIDGE)
    return log_stretch, directions @ basis


def fits_whole(draws: int, size: int) -> bool:
    return draws >= DRAWS_A_DIMENSION * size


def estimate_directions(
    positions: Tensor | None, gradients: Tensor, hints: Tensor | None, rank: int, dense: bool
) -> tuple[Tensor, Tensor]:
    """Up to ``rank`` directions that the diagonal misjudges, and by what factor, the worst first.

    Inputs are ``standardised``, in the units of the diagonal. Few draws in many dimensions suggest directions
    that are noise, so there the estimate is confined to the ``hints`` and to what held-out draws confirm.
    """
    draws, size = gradients.shape[1:]
    if dense or fits_whole(draws, size):
        ridge = RIDGE if draws > 2 * size else size / draws**2
        log_stretch, directions = _eigensystem(positions, gradients, ridge)
    else:
        assert positions is not None
        candidates = (
            _confirmed(positions, gradients, rank) if draws >= FEWEST_TO_CONFIRM else positions[:, :0]
        )
        candidates = candidates if hints is None else torch.cat([in_double(hints), candidates], 1)
        if not candidates.shape[1]:
            return candidates, candidates.new_ones(len(candidates), 0)
        log_stretch, directions = _within(positions, gradients, candidates)
    if not dense:
        log_stretch = log_stretch.where(log_stretch.abs() > math.log(CUTOFF), 0.0)
    order = log_stretch.abs().argsort(dim=-1, descending=True, stable=True)[:, :rank]
    return directions.take_along_dim(order[..., None], 1), log_stretch.gather(1, order).exp()
