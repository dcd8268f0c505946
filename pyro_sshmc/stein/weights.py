"""Weights that minimise the discrepancy of given points."""

import warnings

import torch
from torch import Tensor

from pyro_sshmc.stein.arrays import Array
from pyro_sshmc.stein.kernels import DEFAULT_KERNEL, RadialKernel
from pyro_sshmc.stein.matrix import SteinMatrix
from pyro_sshmc.stein.progress import progress_bar
from pyro_sshmc.stein.sample import Scores, as_rows, read_points, read_sample
from pyro_sshmc.stein.scaling import Scaling

MAX_POINTS = 5000
MAX_ITERATIONS = 100
TOLERANCE = 1e-10
# Added to the unit diagonal: repeated or dense points make the matrix singular to rounding.
RIDGE = 1e-10


def stein_weights(
    points: Array,
    scores: Scores,
    kernel: RadialKernel = DEFAULT_KERNEL,
    *,
    scaling: Scaling = "auto",
    progress: bool = True,
) -> Tensor:
    """The weights that give these points the least discrepancy (Liu and Lee 2017).

    They correct a biased sample as far as its points allow. Arguments are as in `ksd`, but with the
    default scaling the weights do not depend on the coordinates' units. This holds n × n matrices and
    takes time n³, so **the limit is 5,000 points**.

    Returns:
        n non-negative weights that sum to one, chain after chain. They carry no gradient.

    Raises:
        ValueError: At once, for more than 5,000 points.
    """
    _check_size(len(as_rows("points", read_points(points))))
    with torch.no_grad():
        sample = read_sample(points, scores, None, progress)
        # Chains of a scalar are known for such only once the scores are read.
        _check_size(size := len(sample.points))
        matrix = SteinMatrix(sample, kernel, scaling)
        gram = sample.points.new_empty(size, size)
        for rows, columns in matrix.tiles("Stein matrix", progress):
            tile = matrix.tile(matrix.rows.take(rows), matrix.rows.take(columns))
            gram[rows, columns], gram[columns, rows] = tile, tile.T
        unit = gram.diagonal().rsqrt()
        gram.mul_(unit).mul_(unit[:, None]).diagonal().add_(RIDGE)
        # Up to a factor, the least qᵀKq on the simplex is the least ½vᵀKv − Σv over v ≥ 0.
        weights = unit * _nonnegative_minimum(gram, unit / unit.max(), progress)
        return (weights / weights.sum()).to(sample.dtype)


def _check_size(size: int) -> None:
    if size > MAX_POINTS:
        raise ValueError(
            f"points has {size:,} rows, past stein_weights' limit of {MAX_POINTS:,}: it needs memory n² and "
            "time n³. Choose fewer points first, with stein_thin or by taking every k-th."
        )


def _nonnegative_minimum(gram: Tensor, linear: Tensor, progress: bool) -> Tensor:
    """Minimise ½vᵀKv − cᵀv over v ≥ 0 by Mehrotra's predictor-corrector interior-point method.

    It takes a few dozen Cholesky factors however ill-conditioned K is, where an active-set method
    takes a step for every point.
    """
    primal, slack = torch.ones_like(linear), torch.ones_like(linear)
    diagonal = gram.diagonal().clone()
    # Each step removes a known share of the residual, which rounding would hide in the residual itself.
    infeasibility = float(len(linear))
    with progress_bar("Stein weights", None, progress) as bar:
        for _ in range(MAX_ITERATIONS):
            gap = primal @ slack
            if infeasibility < TOLERANCE and gap < TOLERANCE * (linear @ primal):
                return primal
            descent = linear - gram @ primal
            gram.diagonal().add_(slack / primal)
            factor, failed = torch.linalg.cholesky_ex(gram)
            gram.diagonal().copy_(diagonal)
            if failed:
                raise ValueError("kernel is not positive definite on these points. Use IMQ() or Gaussian().")
            move, slack_move, step = _newton_step(factor, descent, primal, slack, torch.zeros_like(slack))
            shrinkage = (primal + step * move) @ (slack + step * slack_move) / gap
            aim = shrinkage**3 * gap / len(linear) - step * move * slack_move
            move, slack_move, step = _newton_step(factor, descent, primal, slack, aim)
            del factor
            primal, slack = primal + step * move, slack + step * slack_move
            infeasibility *= 1 - step
            bar.update()
    warnings.warn("stein_weights did not converge: the weights are valid, but not the best.", stacklevel=3)
    return primal


def _newton_step(
    factor: Tensor, descent: Tensor, primal: Tensor, slack: Tensor, aim: Tensor
) -> tuple[Tensor, Tensor, float]:
    """The moves toward primal·slack = aim, and the longest step along them that keeps both positive."""
    half = torch.linalg.solve_triangular(factor, (descent + aim / primal)[:, None], upper=False)
    move = torch.linalg.solve_triangular(factor.T, half, upper=True)[:, 0]
    slack_move = (aim - slack * move) / primal - slack
    steepest = float(torch.maximum(-move / primal, -slack_move / slack).max())
    return move, slack_move, 0.995 / max(steepest, 0.995)
