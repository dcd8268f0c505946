"""Learning what the data say about each site, from a window of draws of shape (draws, chains, coordinates)."""

import math
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from pyro_sshmc.compiler import flow
from pyro_sshmc.geometry.rescaling import Fit, Rescaling
from pyro_sshmc.geometry.skew import Skew, estimate_skew
from pyro_sshmc.model.target import NUMERICAL_ERRORS
from pyro_sshmc.sampler.transitions.state import Memory, Sample
from pyro_sshmc.sampler.transitions.system import System
from pyro_sshmc.sampler.warmup.estimation import FEWEST_FOR_DIRECTIONS, matrix_ratio, spread
from pyro_sshmc.sampler.warmup.prober import PROBE_LENGTH, Prober, probed
from pyro_sshmc.tensors import in_double

FEWEST_JOINT_DRAWS, MOST_JOINT_DRAWS = 8, 32
FEWEST_FOR_SKEW = 60
LINEAR_ENOUGH = 0.5
"""A site's fit counts in full from this mean correlation of a coordinate with its own gradient."""
PURE_SCALING = 0.98
"""An anchor weights a site's data if a common factor explains this share of how it changes their slopes."""


def _block_curvature(values: Tensor, slopes: Tensor) -> Tensor:
    """For each group, the B that solves B Cov(θ) B = Cov(g); NaN if the draws do not span the group's space."""
    x, g = (in_double((each - each.mean(0)).movedim(0, -2)) for each in (values, slopes))
    lower, failed = torch.linalg.cholesky_ex(x.mT @ x)
    projected = (g @ lower).nan_to_num(0.0, 0.0, 0.0)
    curvature = matrix_ratio(lower, projected.mT @ projected, 0.0)
    return curvature.masked_fill(failed[..., None, None] != 0, math.nan).to(values)


def _follow_anchors(rescaling: Rescaling, window: Sample, prober: Prober) -> Fit:
    """A fit that has only its coupling and tempering, from nudging each anchor while all else is held."""
    layout, zeros = rescaling.target.layout, torch.zeros_like(window.draw[0])
    fit = rescaling.diagonal_fit(zeros, zeros)
    if len(window.draw) < FEWEST_FOR_DIRECTIONS or not rescaling.anchors.size:
        return fit
    base = probed(window)
    before = prober.survey(base).gradient
    for row, coordinate in enumerate(layout.mask(rescaling.anchors.names).nonzero()[:, 0].tolist()):
        anchor, draws = window.draw[..., coordinate], base.draw.clone()
        nudge = PROBE_LENGTH * spread(anchor)
        draws[..., coordinate] += nudge
        change = prober.survey(prober.locate(draws)).gradient - before
        tables = (table.split(layout.sizes, -1) for table in (before, change, fit.coupling[:, row]))
        for column, (old, extra, coupling) in enumerate(zip(*tables, strict=True)):
            if layout.names[column] not in rescaling.fitted:
                continue
            overlap = (old * extra).sum((0, 2))
            factor = overlap / old.square().sum((0, 2))
            scales = factor * overlap > PURE_SCALING * extra.square().sum((0, 2))
            rate = (factor.log1p() / nudge).where(scales, 0.0).nan_to_num(0.0, 0.0, 0.0)
            fit.tempering[:, row, column] = rate
            fit.tempering[:, -1, column] -= rate * anchor.mean(0)
            coupling.copy_((extra.mean(0) * (~scales / nudge)[:, None]).nan_to_num(0.0, 0.0, 0.0))
    return fit


def _has_local_scales(rescaling: Rescaling, name: str) -> bool:
    """Then the fit decides how each coordinate leaves zero, far from the draws that it was fitted to."""
    shapes, parents = rescaling.target.layout.shapes, rescaling.target.sites[name].parents
    local = any(shapes[parent].numel() >= shapes[name].numel() > 1 for parent in parents)
    return local and name in rescaling.rescaled and name not in rescaling.blocked


def _complete(rescaling: Rescaling, fit: Fit, values: Tensor, slopes: Tensor) -> Fit:
    """Add the curvature and the pull. They are not finite where a chain has not moved. This uses up the slopes."""
    layout, chains = rescaling.target.layout, values.shape[1:2]
    if rescaling.anchors.size:
        anchors = rescaling.anchors.pack(layout.unpack(values), values.shape[:2])
        weights = fit.log_weights(anchors).exp().split(1, -1)
        for own, weight in zip(slopes.split(layout.sizes, -1), weights, strict=True):
            own /= weight
        slopes -= torch.einsum("nck,ckd->ncd", anchors, fit.coupling)
    widths, steepness = spread(values), spread(slopes)
    curvature = steepness / widths
    pull = slopes.mean(0) + curvature * values.mean(0)
    # A gradient that other coordinates move more than its own does, as in a horseshoe, says little about the data.
    correlation = (-slopes * (values - values.mean(0))).mean(0) / (widths * steepness)
    trust = correlation.nan_to_num(1.0).clamp(0, 1)
    for name, own in zip(layout.names, trust.split(layout.sizes, -1), strict=True):
        if _has_local_scales(rescaling, name):
            own.copy_(own.square().where(own.mean(-1, keepdim=True) < LINEAR_ENOUGH, 1.0))
        else:
            own.fill_(1.0)
    curvatures, pulls = layout.unpack(trust * curvature), layout.unpack(trust * pull)
    for name in rescaling.blocked:
        x, g = layout.unpack(values)[name], layout.unpack(slopes)[name]
        curvatures[name] = _block_curvature(x, g)
        pulls[name] = g.mean(0) + (curvatures[name] @ x.mean(0)[..., None])[..., 0]
    return fit._replace(
        curvature=rescaling.curvature_layout.pack(curvatures, chains),
        pull=layout.pack(pulls, chains),
        coupling=trust[:, None] * fit.coupling,
    )


def _tune_joints(rescaling: Rescaling, fit: Fit, values: Tensor) -> Tensor:
    """Each chain's joint geometries, from a few of the window's draws: the model runs eagerly on them."""
    count = min(max(FEWEST_JOINT_DRAWS, len(values) // FEWEST_JOINT_DRAWS), MOST_JOINT_DRAWS)
    tunings = fit.joint.clone()
    for chain, draws in enumerate(values[:: max(1, len(values) // count)][-count:].unbind(1)):
        sites, first = rescaling.target.layout.unpack(draws), 0
        for joint in rescaling.joints:
            if joint.learns:
                with suppress(*NUMERICAL_ERRORS), np.errstate(all="ignore"), torch.no_grad():
                    tuning = joint.tune(sites)
                    if joint.least_pivot({name: each[-1] for name, each in sites.items()}, tuning):
                        tunings[chain, first : first + joint.size] = tuning
            first += joint.size
    return tunings


def refit(system: System, memory: Memory, window: Sample, prober: Prober) -> Sample:
    """Change the fit, and return the window in the new coordinates, from which the mass must be estimated."""
    rescaling, fit = system.rescaling, memory.tuning.fit
    old = Fit(*(part.clone() for part in fit))
    _, values, slopes = prober.survey(window)
    new = (
        _complete(rescaling, _follow_anchors(rescaling, window, prober), values, slopes)
        if rescaling.fitted
        else old
    )
    new = new._replace(joint=_tune_joints(rescaling, fit, values), skew=old.skew)
    flow.assign(fit, [part.where(part.isfinite(), kept) for part, kept in zip(new, old, strict=True)])
    if not rescaling.moved:
        return window
    moved = prober.locate(window.draw)
    sound = (moved.potential.isfinite() & moved.gradient.isfinite().all(-1)).all(0)
    flow.assign_where(~sound, fit, old)
    for table, kept in zip(moved, window, strict=True):
        torch.where(sound.reshape(-1, *[1] * (table.dim() - 2)), table, kept, out=table)
    flow.assign(memory.current, [table[-1] for table in moved])
    return moved


def unskew(system: System, memory: Memory, window: Sample) -> Sample:
    """Change the fit's skew, and return the window in the new coordinates."""
    rescaling, stored = system.rescaling, memory.tuning.fit.skew
    if not rescaling.skewed.size or len(window.draw) < FEWEST_FOR_SKEW:
        return window
    columns, old = rescaling.target.layout.mask(rescaling.skewed.names), Skew(*stored.unbind(-2))
    before = window.position[..., columns]
    values = old.values_of(before, window.gradient[..., columns])
    new = estimate_skew(*values)
    after, gradient = new.positions_of(*values)
    window = Sample(
        window.position.masked_scatter(columns, after),
        window.potential + (old.apply(before)[1] / new.apply(after)[1]).log().sum(-1),
        window.gradient.masked_scatter(columns, gradient),
        window.draw,
    )
    stored.copy_(torch.stack(new, -2))
    flow.assign(memory.current, [table[-1] for table in window])
    return window
