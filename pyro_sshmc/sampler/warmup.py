"""Windowed warm-up: when the tuning changes, and to what."""

from contextlib import suppress

import torch
from torch import Tensor

from pyro_sshmc.model import Layout
from pyro_sshmc.sampler import estimation
from pyro_sshmc.sampler.dynamics import Dynamics
from pyro_sshmc.sampler.fitting import refit
from pyro_sshmc.sampler.hamiltonian import HYPERS
from pyro_sshmc.sampler.metric import BUNDLE, Metric, set_directions
from pyro_sshmc.sampler.metropolis import Metropolis
from pyro_sshmc.sampler.prober import PROBE_LENGTH, Prober, probed
from pyro_sshmc.sampler.state import Memory, Sample

FIRST_WINDOW, GROWTH = 10, 1.5
CROSSING = 1.7
"""Radians of its slowest oscillation that a trajectory covers on average: a little over the quarter turn after
which a draw is independent of the last."""


def window_ends(warmup_steps: int) -> list[int]:
    """Short windows first, to leave a poor start quickly. The last tenth tunes the step size alone."""
    last = warmup_steps - max(FIRST_WINDOW, warmup_steps // 10)
    ends, size = [0], float(FIRST_WINDOW)
    while ends[-1] + size * (1 + GROWTH) <= last:
        ends.append(ends[-1] + round(size))
        size *= GROWTH
    return [*ends[1:], last] if last >= FIRST_WINDOW else []


def depth_limit(iteration: int, warmup_steps: int, max_depth: int) -> int:
    """Long trajectories under an untuned mass buy less than the next window's mass does."""
    return min(
        max_depth, 5 if iteration < warmup_steps // 20 else 7 if iteration < warmup_steps // 5 else max_depth
    )


def _columns(dynamics: Dynamics, block: Layout, vectors: Tensor) -> Tensor:
    whole = dynamics.target.layout
    return vectors if block.names == whole.names else block.pack(whole.unpack(vectors), vectors.shape[:-1])


def guess_scales(dynamics: Dynamics, memory: Memory) -> None:
    """Before there are draws, a steep slope is the only sign of a narrow posterior."""
    for block, metric in zip(dynamics.transition.layouts, memory.tuning.metrics, strict=True):
        guess = _columns(dynamics, block, memory.current.gradient).abs().clamp_min(1).rsqrt()
        metric.scale.copy_(guess.masked_fill(block.mask(dynamics.transition.moving_mass), 1.0))


def _responses(
    dynamics: Dynamics, block: Layout, scale: Tensor, window: Sample, coordinates: Tensor, prober: Prober
) -> Tensor:
    """Directions that hold the coordinates' correlations: their axes, and their columns of the mean Hessian.

    Differences of gradients give those columns far more exactly than draws could. Each is split by site, since
    an intercept trades off against each of its crossed effects separately.
    """
    whole, chains = dynamics.target.layout, len(scale)
    base = probed(window)
    axes = scale.new_zeros(len(coordinates), chains, block.size)
    axes.scatter_(2, coordinates[:, None, None].expand(-1, chains, 1), 1.0)
    blank = whole.unpack(scale.new_zeros(len(axes), chains, whole.size))
    moves = whole.pack(blank | block.unpack(PROBE_LENGTH * axes * scale), axes.shape[:2])
    columns = []
    for move in moves:
        change = prober.evaluate(base.position + move).gradient - base.gradient
        columns.append(scale * _columns(dynamics, block, change).nanmean(0) / PROBE_LENGTH)
    hessian = torch.stack(columns) * (1 - axes.sum(0))
    pieces = torch.cat([hessian * block.mask([name]) for name in block.names])
    strength = pieces.norm(dim=-1).nan_to_num(0.0).mean(1).topk(min(len(pieces), 3 * len(axes)))
    return torch.cat([axes, pieces[strength.indices[strength.values > 0]]]).transpose(0, 1)


def _tune_metric(dynamics: Dynamics, side: int, metric: Metric, window: Sample, prober: Prober) -> None:
    transition = dynamics.transition
    block = transition.layouts[side]
    constant = ~block.mask(transition.moving_mass)
    positions, gradients = (_columns(dynamics, block, table) for table in (window.position, window.gradient))
    # Unless the parameters are carried along, a hyperparameter feels its conditional, not its marginal.
    conditional = side == HYPERS and bool(transition.moving_mass)
    scale = estimation.estimate_scale(None if conditional else positions, gradients, metric.scale)
    metric.scale.copy_(scale.where(constant, 1.0))

    dense = bool(dynamics.dense_sites)
    coupled = block.mask(dynamics.dense_sites) if dense else constant
    metric.bundles.zero_()
    if coupled.sum() < 2 or len(gradients) < estimation.FEWEST_FOR_DIRECTIONS or (conditional and not dense):
        return
    hints = None
    if not dense and not estimation.fits_whole(len(gradients), int(coupled.sum())):
        coordinates = estimation.entangled(positions, gradients * coupled)
        if len(coordinates):
            hints = _responses(dynamics, block, metric.scale, window, coordinates, prober)[..., coupled]
    x = estimation.standardised(positions[..., coupled].div_(scale[..., coupled]))
    g = estimation.standardised(gradients[..., coupled].mul_(scale[..., coupled]))
    with suppress(torch.linalg.LinAlgError):
        rank = len(metric.stretch) * BUNDLE
        found, stretch = estimation.estimate_directions(None if conditional else x, g, hints, rank, dense)
        if found.isfinite().all() and stretch.isfinite().all():
            directions = found.new_zeros(*stretch.shape, block.size)
            directions[..., coupled] = found
            set_directions(metric, directions, stretch)


def _tune_length(dynamics: Dynamics, memory: Memory, window: Sample, transitions: int) -> None:
    """The time in which the slowest coordinate, at its typical speed, crosses its posterior."""
    times = []
    for block, metric, squares in zip(
        dynamics.transition.layouts, memory.tuning.metrics, memory.scratch, strict=True
    ):
        spread = metric.whitened(_columns(dynamics, block, window.position)).std(0) if block.size else squares
        times.append(spread / (squares / transitions).sqrt())
        squares.zero_()
    length = CROSSING * torch.cat(times, -1).nan_to_num(0.0, 0.0).amax(-1)
    memory.tuning.length.copy_(torch.where(length > 0, length, memory.tuning.length))


def retune(dynamics: Dynamics, memory: Memory, window: Sample, transitions: int, prober: Prober) -> None:
    """Learn from a window of samples, of which the last is the current one."""
    if dynamics.settings.adapt_mass_matrix:
        if dynamics.rescaling.fitted:
            window = refit(dynamics, memory, window, prober)
        for side, metric in enumerate(memory.tuning.metrics):
            _tune_metric(dynamics, side, metric, window, prober)
    if isinstance(dynamics.transition, Metropolis):
        _tune_length(dynamics, memory, window, transitions)
