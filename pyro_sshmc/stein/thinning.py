"""Greedy selection of the points that best represent the target."""

import torch
from torch import Tensor

from pyro_sshmc.stein.arrays import Array, check_count
from pyro_sshmc.stein.kernels import DEFAULT_KERNEL, RadialKernel
from pyro_sshmc.stein.matrix import SteinMatrix
from pyro_sshmc.stein.progress import progress_bar
from pyro_sshmc.stein.sample import Scores, read_sample
from pyro_sshmc.stein.scaling import Scaling


def stein_thin(
    points: Array,
    scores: Scores,
    m: int,
    kernel: RadialKernel = DEFAULT_KERNEL,
    *,
    replace: bool = True,
    scaling: Scaling = "auto",
    progress: bool = True,
) -> Tensor:
    """Choose m points, each the one that leaves the least discrepancy so far (Riabiz et al. 2022).

    Time grows as nmd and memory as nd.

    Args:
        points: As in `ksd`.
        scores: As in `ksd`.
        m: How many points to choose.
        kernel: The base kernel.
        replace: Whether a row may be chosen again, which is how thinning gives it more weight.
        scaling: As in `ksd`. With the default, the result does not depend on the coordinates' units.
        progress: Show a bar if the work takes over two seconds.

    Returns:
        m row indices in the order chosen. With a chain dimension, they index ``points.flatten(0, 1)``.
    """
    check_count("m", m)
    with torch.no_grad():
        matrix = SteinMatrix(read_sample(points, scores, None, progress), kernel, scaling)
        if not replace and m > matrix.size:
            raise ValueError(f"m={m} is more than the {matrix.size} points. Lower it, or pass replace=True.")
        cost = matrix.diagonal().sum(1)
        chosen = []
        with progress_bar("Stein thinning", m, progress) as bar:
            for _ in range(m):
                best = int(cost.argmin())
                chosen.append(best)
                cost.add_(matrix.tile(matrix.rows.take(slice(best, best + 1)), matrix.rows)[0], alpha=2)
                if not replace:
                    cost[best] = torch.inf
                bar.update()
    return torch.tensor(chosen, device=cost.device)
