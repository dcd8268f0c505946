"""Plots of the discrepancy and of the Stein function. They need the ``plot`` extra."""

from typing import TYPE_CHECKING

import torch

from pyro_sshmc.extras import require
from pyro_sshmc.stein.arrays import Array
from pyro_sshmc.stein.discrepancy import Norm, measure_prefixes
from pyro_sshmc.stein.kernels import DEFAULT_KERNEL, RadialKernel
from pyro_sshmc.stein.ranking import Samples, in_common_units
from pyro_sshmc.stein.sample import Scores, as_rows, is_target, read_sample
from pyro_sshmc.stein.scaling import Scaling
from pyro_sshmc.stein.scores import support_of
from pyro_sshmc.stein.witness import stein_function
from pyro_sshmc.tensors import as_tensor

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_ksd(
    samples: Samples,
    scores: Scores | None = None,
    *,
    kernel: RadialKernel = DEFAULT_KERNEL,
    scaling: Scaling = "auto",
    norm: Norm = 2,
    ax: "Axes | None" = None,
    progress: bool = True,
) -> "Axes":
    """Plot each sample's discrepancy against its size, on logarithmic axes.

    A sample that converges falls parallel to the dotted line, of slope −½; a biased one levels off.
    Arguments are as in `rank_samples`, and ``ax`` is the axes to draw on.

    Returns:
        The axes.
    """
    pyplot = require("matplotlib.pyplot", "plot")
    with torch.no_grad():
        scaled, kernel = in_common_units(samples, scores, kernel, scaling, progress)
        paths = {
            name: measure_prefixes(one, kernel, None, norm, progress).cpu() for name, one in scaled.items()
        }
    ax = ax or pyplot.subplots()[1]
    for name, path in paths.items():
        ax.loglog(range(1, len(path) + 1), path.numpy(), label=name)
    best = min(paths.values(), key=lambda path: float(path[-1]))
    end = float(best[-1])
    ax.loglog([1, len(best)], [end * len(best) ** 0.5, end], ":", color="gray", label="slope −½")
    ax.set(xlabel="number of points", ylabel="kernel Stein discrepancy")
    ax.legend()
    return ax


def plot_stein_function(
    points: Array,
    scores: Scores,
    *,
    kernel: RadialKernel = DEFAULT_KERNEL,
    weights: Array | None = None,
    grid: Array | None = None,
    ax: "Axes | None" = None,
    progress: bool = True,
) -> "Axes":
    """Plot the optimal Stein function g of a sample in one dimension, above a rug of its points.

    g is positive where mass should move right. If ``scores`` is a distribution or a log density, the
    test function h = b·g + g′ is drawn too: it is high where the sample has too much mass.

    Args:
        points: As in `ksd`, with one coordinate.
        scores: As in `ksd`.
        kernel: The base kernel.
        weights: As in `ksd`.
        grid: Where to evaluate the functions. By default, the sample's range and a quarter more each side.
        ax: The axes to draw on.
        progress: Show a bar if the work takes over two seconds.

    Returns:
        The axes.
    """
    pyplot = require("matplotlib.pyplot", "plot")
    with torch.no_grad():
        sample = read_sample(points, scores, weights, progress)
    values = sample.points.detach()
    if values.shape[1] != 1:
        raise ValueError(
            f"points has {values.shape[1]} coordinates, but the plot needs one. "
            "stein_function evaluates g in any dimension."
        )
    if grid is None:
        low, high = float(values.min()), float(values.max())
        margin = (high - low) / 4 or 1.0
        grid = torch.linspace(low - margin, high + margin, 301, dtype=values.dtype, device=values.device)
        if isinstance(scores, torch.distributions.Distribution):
            grid = grid[support_of(scores).check(grid[:, None]).reshape(-1)]
    places = as_rows("grid", as_tensor("grid", grid, values.device)).detach().double().requires_grad_()
    with torch.enable_grad():
        g = stein_function(
            values, sample.scores.detach(), places, kernel=kernel, weights=sample.weights, progress=progress
        )
        (derivative,) = torch.autograd.grad(g.sum(), places)
    curves = {"Stein function g": g}
    if is_target(scores):
        b = read_sample(places.detach().to(sample.dtype), scores, None, progress).scores
        curves["test function h"] = b * g + derivative
    ax = ax or pyplot.subplots()[1]
    for label, curve in curves.items():
        ax.plot(places.numpy(force=True), curve.numpy(force=True), label=label)
    rug = values[:, 0].numpy(force=True)
    ax.plot(rug, 0 * rug + 0.02, "k|", alpha=0.2, transform=ax.get_xaxis_transform())
    ax.axhline(0, color="gray", linewidth=0.5)
    ax.set(xlabel="x")
    ax.legend()
    return ax
