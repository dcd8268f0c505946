"""A starting point with a finite density and gradient."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from pyro_sshmc.geometry.rescaling import Fit
from pyro_sshmc.model import Posterior
from pyro_sshmc.model.target import NUMERICAL_ERRORS
from pyro_sshmc.sampler.transitions.density import Density
from pyro_sshmc.sampler.transitions.state import Sample
from pyro_sshmc.sampler.transitions.system import System

Strategy = Callable[..., Any] | None
"""One of Pyro's ``init_to_*`` functions, or ``None`` for the default."""
ATTEMPTS = 100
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


def _from_strategy(system: System, strategy: Strategy, generator: torch.Generator) -> Tensor:
    target = system.target
    assert isinstance(target, Posterior)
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
            radius = 2.0 if attempt < ATTEMPTS // 4 else 2.0 ** (3 - attempt % 10)
            position = torch.empty_like(zeros).uniform_(-radius, radius, generator=generator)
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
