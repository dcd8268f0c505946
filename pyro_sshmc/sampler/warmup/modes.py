"""Keeps a chain from ending warm-up in a local mode that holds next to none of the posterior.

Modes are compared by their mass, never by their height: the neck of a funnel is as high as one likes.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_sshmc.compiler import flow
from pyro_sshmc.sampler.transitions.state import Memory, Sample
from pyro_sshmc.sampler.transitions.system import System
from pyro_sshmc.sampler.warmup.descent import Minima, descend
from pyro_sshmc.sampler.warmup.estimation import spread
from pyro_sshmc.sampler.warmup.prober import Prober
from pyro_sshmc.sampler.warmup.start import dispersed
from pyro_sshmc.tensors import in_double

NEGLIGIBLE = math.log(1000)
"""The log ratio of masses past which a chain is moved. Below it, chains are left to disagree."""
ITERATIONS, MOST_STARTS, FEWEST_STARTS, MOST_COORDINATES = 80, 32, 3, 1500
"""A search descends from as many starts as fit in that many coordinates."""
SMALL_MODEL = 40
"""A larger model's descents get half the iterations. Few of them would arrive in all."""
GRADIENTS_A_TRANSITION = 2.5
"""What a round of descents may cost, for each transition of warm-up."""
DISTINCT, MOST_RIVALS = 0.5, 3
MOST_ROUNDS, CONFIRMED = 4, 5
LARGEST_HESSIAN, PROBES, NUDGE = 200, 32, 1e-4
SHIFT, LEAST_SHIFT, SHORTEST_LEVEL = 5.0, 3.0, 3
"""Two levels of the potential differ by so many of their standard deviations, and then by so much more."""


class _Mass(NamedTuple):
    """Of the mode around a peak, as logarithms."""

    laplace: float
    least: float
    """The evidence lower bound of the same Gaussian, which holds however wrong that is."""
    position: Tensor
    """A typical one."""


class _Search:
    """What one chain of a batch sees."""

    def __init__(self, memory: Memory, prober: Prober, chain: int, generator: torch.Generator) -> None:
        self._memory, self._prober, self._chain, self._generator = memory, prober, chain, generator

    def _evaluate(self, points: Tensor) -> Sample:
        positions = self._memory.current.position.repeat(len(points), 1, 1)
        positions[:, self._chain] = points.to(positions)
        return Sample(*(in_double(table[:, self._chain]).cpu() for table in self._prober.evaluate(positions)))

    def _noise(self, size: int) -> Tensor:
        return in_double(
            torch.randn(PROBES, size, generator=self._generator, device=self._generator.device)
        ).cpu()

    def weigh(self, peak: Tensor, scale: Tensor) -> _Mass | None:
        """``scale`` is a guess of each coordinate's. A large model's Gaussian is diagonal."""
        size = len(peak)
        moves = torch.eye(size).to(peak) if size <= LARGEST_HESSIAN else self._noise(size).sign()
        near = self._evaluate(torch.cat([peak[None], peak + NUDGE * scale * moves]))
        changes = (near.gradient[1:] - near.gradient[0]) * scale / NUDGE
        if not changes.isfinite().all():
            return None
        noise = self._noise(size)
        noise = torch.cat([noise, -noise]) / noise.square().mean().sqrt()
        if size <= LARGEST_HESSIAN:
            curvature, directions = torch.linalg.eigh((changes + changes.T) / 2)
            offsets = (noise * curvature.abs().rsqrt()) @ directions.T
        else:
            curvature = changes.square().mean(0).sqrt()
            offsets = noise * curvature.rsqrt()
        log_volume = float(scale.log().sum() - 0.5 * (curvature.abs() / (2 * math.pi)).log().sum())
        draws = self._evaluate(peak + scale * offsets)
        # Draws outside the support are left out, and the Gaussian loses their share.
        inside = (draws.potential + draws.gradient.sum(-1)).isfinite()
        if not (inside.any() and math.isfinite(log_volume)):
            return None
        potentials = draws.potential[inside]
        least = log_volume + size / 2 - float(potentials.mean() - inside.to(potentials).mean().log())
        typical = draws.position[inside][potentials.median(0).indices]
        return _Mass(log_volume - float(near.potential[0]), least, typical)

    def better_position(self, minima: Minima, window: Sample) -> Tensor | None:
        """The first of the minima is the chain's own."""
        heights, size = minima.values - minima.values[0], minima.points.shape[-1]
        # A lower peak may be wider. Unless it is a peak, it is only a descent that has not yet arrived.
        promising = (heights < -DISTINCT) | (minima.converged & (heights > DISTINCT) & (heights < 3 * size))
        rivals: list[int] = []
        for start in np.flatnonzero(promising).tolist():
            if all(abs(heights[start] - heights[other]) > DISTINCT for other in rivals):
                rivals.append(start)
        rivals = sorted(sorted(rivals, key=heights.__getitem__)[:MOST_RIVALS])
        if not rivals:
            return None
        width = 1 / in_double(spread(window.gradient[:, self._chain])).cpu()
        scale = width.nan_to_num(1.0, 1.0).clamp(1e-8, 1e8)
        own, *others = (self.weigh(torch.from_numpy(minima.points[k]), scale) for k in (0, *rivals))
        seen = (
            scale.log().sum()
            + size / 2 * math.log(2 * math.pi * math.e)
            - window.potential[:, self._chain].mean().cpu()
        )
        held = max(float(seen), own.laplace if own and minima.converged[0] else -math.inf)
        heavier = [mass for mass in others if mass and mass.least > held + NEGLIGIBLE]
        # The first that will do, not the best, so that comparable modes each get their chains.
        best = max((mass.least for mass in heavier), default=0.0)
        return next((mass.position for mass in heavier if mass.least > best - NEGLIGIBLE), None)


@np.errstate(invalid="ignore")
def _is_rugged(minima: Minima) -> bool:
    """Whether there are several peaks, and so few starts reached the highest that a higher may have been missed."""
    lower = minima.values > minima.values.min(0) + NEGLIGIBLE
    return bool(((lower & minima.converged).any(0) & ((~lower).sum(0) < CONFIRMED)).any())


def look_around(
    system: System,
    memory: Memory,
    window: Sample,
    prober: Prober,
    generator: torch.Generator,
    transitions: int,
) -> None:
    """Descend from many starts, and move each chain that finds a mode with far more mass than its own."""
    current = memory.current
    affordable = int(GRADIENTS_A_TRANSITION * transitions / ITERATIONS)
    if affordable < FEWEST_STARTS:
        return
    count = min(affordable, MOST_STARTS, max(FEWEST_STARTS, MOST_COORDINATES // current.position.shape[-1]))
    scale = in_double(spread(window.position)).cpu()
    unit = (scale / scale.median(-1, keepdim=True).values).nan_to_num(1.0, 1.0).clamp(0.1, 1e6).sqrt().numpy()
    # The chain's own widths help where units differ, and mislead where its mode is a poor one. So half ignore them.
    unit = np.where(np.arange(count)[:, None, None] % 4 < 2, unit, 1.0)

    def objective(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = prober.evaluate(torch.from_numpy(points * unit).to(current.position))
        return found.potential.cpu().numpy(), found.gradient.cpu().numpy() * unit

    rounds: list[Minima] = []
    iterations = ITERATIONS if current.position.shape[-1] <= SMALL_MODEL else ITERATIONS // 2
    for _ in range(MOST_ROUNDS):
        starts = dispersed(system, memory, prober, generator, count)
        if not rounds:
            starts[0] = current.position
        found = descend(objective, in_double(starts).cpu().numpy() / unit, iterations)
        rounds.append(found._replace(points=found.points * unit))
        minima = Minima(*map(np.concatenate, zip(*rounds, strict=True)))
        if not _is_rugged(minima):
            break
    for chain in range(len(current.position)):
        own = Minima(*(table[:, chain] for table in minima))
        if (position := _Search(memory, prober, chain, generator).better_position(own, window)) is not None:
            positions = current.position.clone()
            positions[chain] = position.to(positions)
            flow.assign(
                [part[chain] for part in current],
                [part[0, chain] for part in prober.evaluate(positions[None])],
            )


def level_shifts(potentials: Tensor) -> bool:
    """Whether some chain's potentials, of shape (draws, chains), fall into two levels, one after the other."""
    for series in potentials.T.cpu().numpy():
        counts = np.arange(SHORTEST_LEVEL, len(series) - SHORTEST_LEVEL + 1)
        if not len(counts):
            return False
        explained = (series - series.mean()).cumsum()[counts - 1] ** 2 / (counts * (len(series) - counts))
        parts = np.split(series, [counts[explained.argmax()]])
        before, after = map(np.median, parts)
        deviation = 1.48 * max(np.median(np.abs(part - np.median(part))) for part in parts)
        if abs(before - after) > SHIFT * deviation + LEAST_SHIFT:
            return True
    return False
