"""One QR decomposition reduces the rows to everything that the posterior depends on."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import qr_delete, solve_triangular
from torch import Tensor

from pyro_sshmc.messages import quoted

# A block of rows of this many cells stays in the processor's cache while it is decomposed.
_BLOCK_CELLS = 2**18
# A column depends on others if they leave less than this share of its length, or only rounding noise.
# The share is small enough for an interaction with a variable that is 1e9 from its origin.
_DEPENDENT = 1e-12


class Statistics(NamedTuple):
    """The sufficient statistics of one regression, whose centred and weighted predictors are QR."""

    num_rows: int
    total_weight: float
    predictor_means: np.ndarray
    outcome_mean: float  # of the outcome less the offset
    offset_mean: float
    triangle: np.ndarray  # R
    scale: float  # the length of the centred outcome y, √SST
    correlations: np.ndarray  # Qᵀy / scale, whose squared length is the least-squares R²
    unexplained: float  # one minus that R², to full precision


def centred_qr(blocks: list[Tensor], weights: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Weighted means of the columns of side-by-side blocks, and R of the centred and weighted columns."""
    # Any row is near enough to the means to spare their digits. The column of ones does the centring.
    origin = torch.cat([block[weights.argmax()].double() for block in blocks])
    width = len(origin) + 1
    triangle = origin.new_empty(0, width)
    step = max(_BLOCK_CELLS // width, 8 * width)
    for root, *pieces in zip(
        weights.sqrt().split(step), *(block.split(step) for block in blocks), strict=True
    ):
        root = root[:, None]
        rows = torch.cat([root, (torch.cat(pieces, 1) - origin).mul_(root)], 1)
        triangle = torch.linalg.qr(torch.cat([triangle, rows]), mode="r").R
    result = triangle.cpu().numpy()
    result = result * np.where(result.diagonal() < 0, -1, 1)[:, None]
    return origin.cpu().numpy() + result[0, 1:] / result[0, 0], result[1:, 1:]


def _dependencies(triangle: np.ndarray, noise: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each column that earlier ones explain up to rounding, and those columns: none for a constant."""
    lengths = np.hypot.reduce(triangle, axis=0)
    floor = noise + _DEPENDENT * lengths
    remaining = np.arange(len(triangle))
    rank = 0
    while rank < len(remaining):
        index, earlier = remaining[rank], remaining[:rank]
        multiples = (
            np.abs(solve_triangular(triangle[:rank, :rank], triangle[:rank, rank])) if rank else floor[:0]
        )
        tolerance = floor[index] + multiples @ floor[earlier]
        if abs(triangle[rank, rank]) > tolerance:
            rank += 1
            continue
        if lengths[index] <= floor[index]:
            yield index, earlier[:0]
        else:
            parts = multiples * lengths[earlier]
            yield index, earlier[parts >= min(tolerance, parts.max())]
        remaining = np.delete(remaining, rank)
        _, triangle = qr_delete(np.eye(len(triangle)), triangle, rank, which="col")


def rounding_noise(
    means: np.ndarray, triangle: np.ndarray, total_weight: float, precision: np.ndarray | float
) -> np.ndarray:
    """How much of each column's length can be due to the rounding of its values."""
    return 2 * precision * np.hypot(np.hypot.reduce(triangle, axis=0), means * np.sqrt(total_weight))


def degenerate_predictors(triangle: np.ndarray, noise: np.ndarray, names: list[str]) -> str:
    """Name the columns that are constant or collinear, if there are any."""
    problems = [
        f"{names[index]!r} is collinear with {quoted(names[other] for other in others)}"
        if len(others)
        else f"{names[index]!r} is constant"
        for index, others in _dependencies(triangle, noise)
    ]
    return "; ".join(problems[:8]) + (f"; and {len(problems) - 8} more" if len(problems) > 8 else "")


def refuse_degenerate_predictors(triangle: np.ndarray, noise: np.ndarray, names: list[str]) -> None:
    """Stop at columns that are constant or collinear."""
    if problems := degenerate_predictors(triangle, noise, names):
        raise ValueError(
            f"Predictor {problems}. Remove what is redundant: the intercept is "
            f"always included, and each combination of levels in an interaction needs rows."
        )


def refuse_perfect_fit(triangle: np.ndarray, noise: np.ndarray, names: list[str]) -> None:
    """Stop if the last column, the outcome, is constant or follows from the others."""
    for index, others in _dependencies(triangle, noise):
        if index < len(names) - 1:
            continue
        if len(others) == 0:
            raise ValueError(
                f"The outcome {names[-1]!r} is constant, less any offset: there is nothing to explain."
            )
        raise ValueError(
            f"Perfect fit: the outcome {names[-1]!r} is a linear function of "
            f"{quoted(names[other] for other in others)}, so sigma has no posterior. Remove what copies it."
        )


def refuse_bad_shape(num_rows: int, num_predictors: int, spare_rows: int) -> None:
    """Stop at a design matrix that is too short or empty."""
    if num_predictors == 0:
        raise ValueError("The model has no predictors, and so no R². Add at least one.")
    if num_rows < num_predictors + spare_rows:
        raise ValueError(
            f"Too few rows: {num_predictors} predictors need at least {num_predictors + spare_rows}, "
            f"but there are {num_rows}. Remove predictors, add rows, or use the R2D2 prior, as r2_glm does."
        )


def decompose(
    predictors: Tensor,
    outcome: Tensor,
    weights: Tensor,
    offset: Tensor,
    names: list[str],
    precision: np.ndarray,
) -> Statistics:
    """Reduce complete rows. `names` and `precision` cover the predictors and then the outcome."""
    refuse_bad_shape(len(predictors), predictors.shape[1], spare_rows=2)
    means, triangle = centred_qr([predictors, (outcome - offset)[:, None]], weights)
    total_weight = float(weights.sum())
    noise = rounding_noise(means, triangle, total_weight, precision)
    noise[-1] += 2 * precision[-1] * float(offset.abs().max()) * np.sqrt(total_weight)
    refuse_degenerate_predictors(triangle[:-1, :-1], noise[:-1], names)
    refuse_perfect_fit(triangle, noise, names)
    scale = np.hypot.reduce(triangle[:, -1])
    return Statistics(
        num_rows=len(predictors),
        total_weight=total_weight,
        predictor_means=means[:-1],
        outcome_mean=means[-1],
        offset_mean=float(weights @ offset) / total_weight,
        triangle=triangle[:-1, :-1],
        scale=scale,
        correlations=triangle[:-1, -1] / scale,
        unexplained=(triangle[-1, -1] / scale) ** 2,
    )
