"""A starting point with a finite density and gradient."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from pyro.infer.autoguide import initialization
from torch import Tensor

from pyro_sshmc.compiler import flow
from pyro_sshmc.geometry.rescaling import Fit
from pyro_sshmc.model import Posterior
from pyro_sshmc.model.target import NUMERICAL_ERRORS
from pyro_sshmc.sampler.transitions.density import Density
from pyro_sshmc.sampler.transitions.state import Memory, Sample
from pyro_sshmc.sampler.transitions.system import System
from pyro_sshmc.sampler.warmup.prober import Prober

Strategy = Callable[..., Any] | None
"""One of Pyro's ``init_to_*`` functions, or ``None`` for the default."""
ATTEMPTS, RADIUS = 100, 2.0
REDRAWS, NARROWING = 8, 0.85
HIGH_POTENTIAL, WALL = 1e4, 16
"""Halving a point's distance divides a quadratic by four. By ``WALL`` or more, the potential is far steeper."""


def pack_params(system: System, params: Mapping[str, Tensor]) -> Tensor:
    """Pyro's dict of unconstrained values as one draw."""
    target = system.target
    target.check_names("initial_params", params)
    for name, shape in target.layout.shapes.items():
        if name not in params or params[name].shape != shape:
            found = f"shape {tuple(params[name].shape)}" if name in params else "no value"
            raise ValueError(
                f"initial_params has {found} for site {name!r}. Give its unconstrained value, of shape {tuple(shape)}."
            )
    return target.layout.pack({name: value.detach().to(target.like) for name, value in params.items()})


def is_arbitrary(strategy: Strategy) -> bool:
    """Whether a strategy leaves open which mode a chain should be in."""
    arbitrary = [
        getattr(initialization, f"init_to_{name}")
        for name in ("uniform", "sample", "median", "mean", "feasible")
    ]
    return strategy is None or getattr(strategy, "func", strategy) in arbitrary


def _from_strategy(system: System, strategy: Strategy, generator: torch.Generator) -> Tensor:
    target = system.target
    assert isinstance(target, Posterior) and strategy is not None
    device = target.like.device
    values = target.initial_values(
        strategy, int(torch.randint(2**62, (), generator=generator, device=device))
    )
    moving = {name: values[name] for name, site in target.sites.items() if site.moving_support}
    return target.layout.pack(target.layout.unpack(target.unconstrain(values)) | moving).detach()


def _off_the_wall(density: Density, sample: Sample, fit: Fit) -> Sample:
    """Come down from a potential that grows exponentially, as under a log link: that takes hundreds of draws."""
    while sample.potential > HIGH_POTENTIAL:
        nearer = density.evaluate(sample.position / 2, fit)
        if not (_is_finite(nearer) and WALL * nearer.potential < sample.potential):
            break
        sample = nearer
    return sample


def _is_finite(sample: Sample) -> bool:
    return all(part.isfinite().all() for part in sample)


def _unpinned(system: System, draws: Tensor, positions: Tensor) -> Tensor:
    """A joint geometry is centred on one mode. Sites that may have more take the random numbers as values."""
    unsure = [name for joint in system.rescaling.joints if not joint.concave for name in joint.layout.names]
    return torch.where(system.target.layout.mask(unsure), positions, draws)


def dispersed(
    system: System, memory: Memory, prober: Prober, generator: torch.Generator, count: int
) -> Tensor:
    """Positions, under the present fit, of points such as ``find_start`` would choose, and some further out."""
    fit, zeros = memory.tuning.fit, torch.zeros_like(memory.current.position)
    present = [part.clone() for part in fit]
    flow.assign(fit, system.rescaling.diagonal_fit(zeros, zeros))
    try:
        radii = RADIUS * (1 + torch.arange(count, device=zeros.device).to(zeros) % 2)[:, None, None]
        draws, missing = zeros.expand(count, -1, -1), zeros.new_ones(count, len(zeros), 1) > 0
        for attempt in range(REDRAWS):
            positions = (
                radii * NARROWING**attempt * torch.empty_like(draws).uniform_(-1, 1, generator=generator)
            )
            found = prober.evaluate(positions)
            draws = torch.where(missing, _unpinned(system, found.draw, positions), draws)
            missing = (
                missing & ~(found.potential[..., None] + found.gradient.sum(-1, keepdim=True)).isfinite()
            )
            if not missing.any():
                break
    finally:
        flow.assign(fit, present)
    return prober.locate(draws).position


def find_start(system: System, generator: torch.Generator, draw: Tensor | None, strategy: Strategy) -> Sample:
    """One chain's start, under a fit of zeros: the given draw, or the first random point that will do.

    By default the point is uniform within two prior scales of the prior's centre for a rescaled site, and within
    two units of the origin for the others. Later attempts look both nearer and further.
    """
    target, density = system.target, system.density
    zeros = target.like.new_zeros(1, target.layout.size)
    fit = system.rescaling.diagonal_fit(zeros, zeros)
    own_fit = Fit(*(part[0] for part in fit))
    position, by_default = zeros, draw is None and strategy is None
    for attempt in range(1 if draw is not None else ATTEMPTS):
        if by_default:
            radius = RADIUS if attempt < ATTEMPTS // 4 else 2.0 ** (3 - attempt % 10)
            position = torch.empty_like(zeros).uniform_(-radius, radius, generator=generator)
            if not all(joint.concave for joint in system.rescaling.joints):
                chosen = _unpinned(system, density.evaluate(position, fit).draw, position)
                position = density.survey(chosen, zeros, fit).position
        else:
            try:
                chosen = _from_strategy(system, strategy, generator) if draw is None else draw
            except NUMERICAL_ERRORS:
                continue
            position = density.survey(chosen[None], zeros, fit).position
        sample = density.evaluate(position, fit)
        if _is_finite(sample):
            sample = _off_the_wall(density, sample, fit) if by_default else sample
            values = target.visit(system.rescaling.placer(sample.position[0], own_fit))
            for mass in system.given.values():
                mass.check(values)
            return sample
    if draw is None:
        reason = target.blame(system.rescaling.placer(position[0], own_fit))
        raise ValueError(
            f"Found no finite starting point in {ATTEMPTS} attempts: at the last, {reason}. Check that site's data "
            "and parameters, or give a start with init_strategy=init_to_value(values=...) or initial_params."
        )
    pieces = target.layout.unpack(draw)
    moving = {name for name, site in target.sites.items() if site.moving_support}
    reason = target.blame(
        lambda prior: (prior.transform.inv if prior.name in moving else torch.clone)(pieces[prior.name])
    )
    raise ValueError(f"initial_params is not a finite starting point: {reason}. Give other values, or none.")
