"""What a window of warm-up changes: the fit, the constant mass and the trajectory's length."""

import math
from contextlib import suppress

import torch
from torch import Tensor

from pyro_sshmc.mixing import effective_size
from pyro_sshmc.model import Layout
from pyro_sshmc.sampler.transitions.hamiltonian import HYPERS
from pyro_sshmc.sampler.transitions.metric import BUNDLE, Metric, set_directions
from pyro_sshmc.sampler.transitions.metropolis import Metropolis
from pyro_sshmc.sampler.transitions.state import Memory, Sample, Statistics
from pyro_sshmc.sampler.transitions.system import System
from pyro_sshmc.sampler.warmup import estimation
from pyro_sshmc.sampler.warmup.fitting import refit, unskew
from pyro_sshmc.sampler.warmup.prober import PROBE_LENGTH, Prober, probed
from pyro_sshmc.tensors import in_double

CROSSING = 1.7
"""Radians of its slowest oscillation that a trajectory covers on average: a little over the quarter turn after
which a draw is independent of the last."""
FEW_SLOW, MANY_FAST = 4, 100
SLOW, LENGTHENING = 5.0, 2.0
"""Past this autocorrelation time, trees become so many times longer."""


def _columns(system: System, block: Layout, vectors: Tensor) -> Tensor:
    whole = system.target.layout
    return vectors if block.names == whole.names else block.pack(whole.unpack(vectors), vectors.shape[:-1])


def guess_scales(system: System, memory: Memory) -> None:
    """Before there are draws, a steep slope is the only sign of a narrow posterior, unless a site is joined."""
    for block, metric in zip(system.transition.layouts, memory.tuning.metrics, strict=True):
        guess = _columns(system, block, memory.current.gradient).abs().clamp_min(1).rsqrt()
        metric.scale.copy_(
            guess.masked_fill(block.mask([*system.transition.moving_mass, *system.rescaling.joined]), 1.0)
        )


def _responses(
    system: System, block: Layout, scale: Tensor, window: Sample, coordinates: Tensor, prober: Prober
) -> Tensor:
    """Directions that hold the coordinates' correlations: their axes, and their columns of the mean Hessian.

    Differences of gradients give those columns far more exactly than draws could. Each is split by site, since
    an intercept trades off against each of its crossed effects separately.
    """
    whole, chains = system.target.layout, len(scale)
    base = probed(window)
    axes = scale.new_zeros(len(coordinates), chains, block.size)
    axes.scatter_(2, coordinates[:, None, None].expand(-1, chains, 1), 1.0)
    blank = whole.unpack(scale.new_zeros(len(axes), chains, whole.size))
    moves = whole.pack(blank | block.unpack(PROBE_LENGTH * axes * scale), axes.shape[:2])
    columns = []
    for move in moves:
        change = prober.evaluate(base.position + move).gradient - base.gradient
        columns.append(scale * _columns(system, block, change).nanmean(0) / PROBE_LENGTH)
    hessian = torch.stack(columns) * (1 - axes.sum(0))
    pieces = torch.cat([hessian * block.mask([name]) for name in block.names])
    strength = pieces.norm(dim=-1).nan_to_num(0.0).mean(1).topk(min(len(pieces), 3 * len(axes)))
    return torch.cat([axes, pieces[strength.indices[strength.values > 0]]]).transpose(0, 1)


def _tune_metric(system: System, side: int, metric: Metric, window: Sample, prober: Prober) -> None:
    transition = system.transition
    block = transition.layouts[side]
    constant = ~block.mask(transition.moving_mass)
    positions, gradients = (_columns(system, block, table) for table in (window.position, window.gradient))
    # Unless the parameters are carried along, a hyperparameter feels its conditional, not its marginal.
    conditional = side == HYPERS and bool(transition.moving_mass)
    scale = estimation.estimate_scale(None if conditional else positions, gradients, metric.scale)
    metric.scale.copy_(scale.where(constant, 1.0))

    dense = bool(system.dense_sites)
    coupled = block.mask(system.dense_sites) if dense else constant
    metric.bundles.zero_()
    if coupled.sum() < 2 or len(gradients) < estimation.FEWEST_FOR_DIRECTIONS or (conditional and not dense):
        return
    hints = None
    if not dense and not estimation.fits_whole(len(gradients), int(coupled.sum())):
        coordinates = estimation.entangled(positions, gradients * coupled)
        if len(coordinates):
            hints = _responses(system, block, metric.scale, window, coordinates, prober)[..., coupled]
    x = estimation.standardised(positions[..., coupled].div_(scale[..., coupled]))
    g = estimation.standardised(gradients[..., coupled].mul_(scale[..., coupled]))
    with suppress(torch.linalg.LinAlgError):
        rank = len(metric.stretch) * BUNDLE
        found, stretch = estimation.estimate_directions(None if conditional else x, g, hints, rank, dense)
        if found.isfinite().all() and stretch.isfinite().all():
            directions = found.new_zeros(*stretch.shape, block.size)
            directions[..., coupled.to(found.device)] = found
            set_directions(metric, directions, stretch)


def _tune_length(system: System, memory: Memory, window: Sample, transitions: int) -> None:
    """The time in which the slowest coordinate, at its typical speed, crosses its posterior."""
    times = []
    for block, metric, squares in zip(
        system.transition.layouts, memory.tuning.metrics, memory.scratch, strict=True
    ):
        spread = metric.whitened(_columns(system, block, window.position)).std(0) if block.size else squares
        times.append(spread / (squares / transitions).sqrt())
        squares.zero_()
    length = CROSSING * torch.cat(times, -1).nan_to_num(0.0, 0.0).amax(-1)
    memory.tuning.length.copy_(torch.where(length > 0, length, memory.tuning.length))


def lengthen_trees(memory: Memory, window: Sample, recent: Statistics) -> None:
    """Many fast coordinates make a tree turn before a few slow ones have moved, as in a horseshoe."""
    if len(window.position) < estimation.FEWEST_TO_CONFIRM or window.position.shape[-1] < MANY_FAST:
        return
    x = window.position - window.position.mean(0)
    lagged = ((x[1:] * x[:-1]).sum(0) / x.square().sum(0)).nan_to_num(0.0)
    slowest = lagged.topk(min(FEW_SLOW, x.shape[-1]))
    series = x.take_along_dim(slowest.indices[None], -1).flatten(1).T[:, None]
    times = len(x) / x.new_tensor(effective_size(in_double(series).cpu().numpy())).view_as(slowest.values)
    by_chance = math.sqrt(2 * math.log(1 + x.shape[-1]) / len(x))
    slow = ((times > SLOW) & (slowest.values > 2 * by_chance)).any(-1)
    memory.tuning.length.copy_(slow * LENGTHENING * (recent.n_steps * recent.step_size).mean(0))


def retune(
    system: System, memory: Memory, window: Sample, transitions: int, prober: Prober, masses: bool
) -> Sample:
    """Learn from a window of samples, of which the last is the current one, and return it in the new coordinates.

    Without ``masses``, only the length is learned.
    """
    if masses:
        if system.rescaling.fitted or any(joint.learns for joint in system.rescaling.joints):
            window = refit(system, memory, window, prober)
        window = unskew(system, memory, window)
        for side, metric in enumerate(memory.tuning.metrics):
            _tune_metric(system, side, metric, window, prober)
    if isinstance(system.transition, Metropolis):
        _tune_length(system, memory, window, transitions)
    return window
