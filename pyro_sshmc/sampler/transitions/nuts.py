"""Multinomial no-U-turn trajectories (Hoffman and Gelman 2014; Betancourt 2017) for a constant mass.

The tree is built without recursion, and all chains of a batch build theirs in step. A chain whose tree has ended
goes on computing, and its results are ignored.

A tree ends when it or any subtree has turned, and it is as long as the tuning asks. Both depend on the tree alone,
as a stopping rule must.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_sshmc.compiler import flow
from pyro_sshmc.model import Layout
from pyro_sshmc.sampler.transitions.density import Density
from pyro_sshmc.sampler.transitions.refinement import ROUGH, refine, select
from pyro_sshmc.sampler.transitions.state import DIVERGENCE, Memory, Sample, Statistics, Tuning, blank_sample
from pyro_sshmc.sampler.transitions.uniforms import Stream, uniform

ENDED, GROWING, REDOING = 0, 1, 2
"""What a subtree does next. Reading this is a step's one wait for the device."""


class Edge(NamedTuple):
    position: Tensor
    momentum: Tensor
    force: Tensor
    energy: Tensor


class Span(NamedTuple):
    """The momenta of a stretch of trajectory, in the order in which it was built."""

    first: Tensor
    last: Tensor
    total: Tensor


class Tally(NamedTuple):
    alive: Tensor
    straight: Tensor
    diverged: Tensor
    acceptance: Tensor
    leaves: Tensor
    extra: Tensor
    """Gradients spent on redoing steps."""
    stream: Stream


class Scratch(NamedTuple):
    stack: Span
    """Row k holds the latest finished subtree of 2ᵏ leaves."""
    candidate: Sample
    candidate_energy: Tensor
    energy: Tensor


def leapfrog(density: Density, tuning: Tuning, edge: Edge, step: Tensor) -> tuple[Edge, Sample]:
    metric = tuning.metrics[0]
    momentum = edge.momentum + 0.5 * step * edge.force
    sample = density.evaluate(edge.position + step * metric.displacement(momentum), tuning.fit)
    force = metric.force(sample.gradient)
    momentum = momentum + 0.5 * step * force
    return Edge(sample.position, momentum, force, sample.potential + 0.5 * _dot(momentum, momentum)), sample


def _dot(x: Tensor, y: Tensor) -> Tensor:
    return (x * y).sum(-1)


def _join(old: Span, new: Span) -> tuple[Span, Tensor]:
    """Two neighbouring spans as one, and whether it has yet to turn.

    Each half is also checked with the nearest point of the other, or a near-Gaussian orbit can go unnoticed.
    """
    whole = Span(old.first, new.last, old.total + new.total)
    spans = (
        whole,
        Span(old.first, new.first, old.total + new.first),
        Span(old.last, new.last, new.total + old.last),
    )
    first, *others = (
        (_dot(span.total, span.first) > 0) & (_dot(span.total, span.last) > 0) for span in spans
    )
    return whole, first & others[0] & others[1]


def _stacked(scratch: Scratch, level: flow.Count) -> Span:
    return Span(*(flow.row(table, level) for table in scratch.stack))


def _push_leaf(scratch: Scratch, leaf: flow.Count, momentum: Tensor, straight: Tensor) -> Tensor:
    """Merge a leaf with the subtrees that it completes, one for each trailing 1 of its number in binary."""

    def merge(state: tuple) -> tuple:
        bits, level, first, total, onward = state
        span, straight = _join(_stacked(scratch, level), Span(first, momentum, total))
        return bits // 2, level + 1, span.first, span.total, onward & straight

    start = (leaf, 0, momentum, momentum, straight)
    _, level, first, total, straight = flow.while_loop(lambda state: state[0] % 2 == 1, merge, start)
    for table, value in zip(scratch.stack, Span(first, momentum, total), strict=True):
        flow.set_row(table, level, value)
    return straight


class NoUTurn:
    """A transition for a target whose masses are all constant."""

    def __init__(self, density: Density, max_depth: int) -> None:
        self._density, self._max_depth = density, max_depth
        self.layouts: tuple[Layout, ...] = (density.rescaling.target.layout,)
        self.moving_mass: list[str] = []

    def scratch(self, like: Tensor, chains: int) -> Scratch:
        size = self.layouts[0].size
        stack = Span(*(like.new_zeros(self._max_depth, chains, size) for _ in Span._fields))
        return Scratch(
            stack, blank_sample(like, chains, size), like.new_zeros(chains), like.new_zeros(chains)
        )

    def _subtree(
        self,
        memory: Memory,
        edge: Edge,
        step: Tensor,
        leaves: flow.Count,
        start_energy: Tensor,
        tally: Tally,
        short: Tensor,
    ) -> tuple[Edge, Tensor, Tally]:
        """Extend an edge, and leave a point of the new stretch, chosen by its weight, as the candidate."""
        scratch: Scratch = memory.scratch
        tuning, adapting = memory.tuning, memory.tuning.step_size.adapting
        may_redo = flow.host(adapting) == 0

        def simulate(start: tuple, share: Tensor, pieces: flow.Count) -> tuple[tuple, Tensor, flow.Count]:
            """Stops where the density is not defined, since each such point may be one for eager code."""

            def piece(state: tuple) -> tuple:
                taken, (at, _) = state
                edge, sample = leapfrog(self._density, tuning, at, share[:, None] * step)
                return taken + 1, (edge._replace(energy=edge.energy + 0 * at.energy), sample)

            taken, end = flow.while_loop(
                lambda state: (state[0] < pieces) & (state[1][0].energy.abs() < math.inf).any(),
                piece,
                (0, start),
            )
            return end, end[0].energy - start[0].energy, taken

        def grow(state: tuple) -> tuple:
            leaf, status, before, log_weight, tally = state
            # A chain that has ended stays at a sound point. Beyond it, a guard could fail for the whole batch.
            edge, sample = leapfrog(self._density, tuning, before, step * tally.alive[:, None])
            rough = tally.alive & ~((edge.energy - before.energy).abs() <= ROUGH) & may_redo
            pieces = flow.choose(status == REDOING, 2, 0)
            (edge, sample), reversible, extra = refine(
                simulate, (before, sample), (edge, sample), rough, pieces, adapting, start_energy
            )
            # A turn that meets a rough step changes nothing, and the next one redoes the step.
            postponed = rough.any() & (status != REDOING)
            active = tally.alive & ~postponed
            error = edge.energy - start_energy
            sound = (error < DIVERGENCE) & (error > -math.inf)
            error = torch.where(sound, error, DIVERGENCE)
            total = torch.logaddexp(log_weight, -error)
            chance, stream = uniform(tally.stream, error.dtype)
            chosen = active & sound & (chance <= (-error - total).exp())
            flow.assign_where(chosen, (scratch.candidate, scratch.candidate_energy), (sample, edge.energy))
            straight = _push_leaf(scratch, leaf, edge.momentum, tally.straight)
            after = Tally(
                alive=active & sound & reversible & (straight | short),
                straight=straight,
                diverged=tally.diverged | (active & ~sound),
                acceptance=tally.acceptance + torch.where(active, (-error.clamp_min(0)).exp(), 0.0),
                leaves=tally.leaves + active,
                extra=tally.extra + rough + extra,
                stream=stream,
            )
            status = flow.host(torch.where(postponed, REDOING, after.alive.any().long()))
            edge = select(sound, edge, before) if len(sound) > 1 else edge
            kept = flow.choose(status == REDOING, (before, log_weight, tally), (edge, total, after))
            return flow.choose(status == REDOING, leaf, leaf + 1), status, *kept

        start = (0, GROWING, edge, torch.full_like(start_energy, -math.inf), tally)
        return flow.while_loop(lambda state: (state[0] < leaves) & (state[1] != ENDED), grow, start)[2:]

    def __call__(self, memory: Memory, noise: Tensor, stream: Stream) -> Statistics:
        current, tuning, scratch = memory.current, memory.tuning, memory.scratch
        step_size, max_depth = tuning.step_size.value, flow.host(tuning.max_depth)
        start_energy = current.potential + 0.5 * _dot(noise, noise)
        scratch.energy.copy_(start_energy)
        # A tree's size is a power of two. With this jitter its mean follows the length smoothly.
        jitter, stream = uniform(stream, noise.dtype)
        fewest = tuning.length / step_size / (1 + jitter)

        def double(state: tuple) -> tuple:
            depth, leaves, near, far, heading, total, log_weight, height, tally = state
            toss, stream = uniform(tally.stream, noise.dtype)
            about = toss < 0.5
            heading = torch.where(about, -heading, heading)
            near, far = select(about, (far, near), (near, far))
            old = Span(far.momentum, near.momentum, total)
            height = height + tally.alive
            step = (heading * step_size)[:, None]
            near, added, tally = self._subtree(
                memory, near, step, leaves, start_energy, tally._replace(stream=stream), fewest > leaves
            )
            # Preferring the new half to the old, as Stan does, moves the draw further.
            chance, stream = uniform(tally.stream, noise.dtype)
            chosen = tally.alive & (chance < (added - log_weight).exp())
            flow.assign_where(
                chosen, (current, scratch.energy), (scratch.candidate, scratch.candidate_energy)
            )
            whole, straight = _join(old, _stacked(scratch, depth))
            straight = straight & tally.straight
            alive = tally.alive & (straight | (fewest > 2 * leaves))
            tally = tally._replace(alive=alive, straight=straight, stream=stream)
            log_weight = torch.logaddexp(log_weight, added)
            return depth + 1, 2 * leaves, near, far, heading, whole.total, log_weight, height, tally

        edge = Edge(current.position.clone(), noise, tuning.metrics[0].force(current.gradient), start_energy)
        zeros = torch.zeros_like(start_energy)
        tally = Tally(zeros == 0, zeros == 0, zeros != 0, zeros, zeros, zeros, stream)
        start = (0, 1, edge, edge, zeros + 1, noise, zeros, zeros, tally)
        *_, height, tally = flow.while_loop(
            lambda state: (state[0] < max_depth) & state[-1].alive.any(), double, start
        )
        return Statistics(
            acceptance_rate=tally.acceptance / tally.leaves,
            diverging=tally.diverged,
            energy=scratch.energy,
            lp=-current.potential,
            n_steps=tally.leaves + tally.extra,
            step_size=step_size,
            tree_depth=height,
            reached_max_treedepth=tally.alive,
        )
