"""A batch of chains, from their start through warm-up to their draws."""

import time
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_sshmc.compiler import flow
from pyro_sshmc.compiler.trees import named_leaves
from pyro_sshmc.sampler.compilation import MODEL_LOCK, Engine, Runner
from pyro_sshmc.sampler.transitions import step_size
from pyro_sshmc.sampler.transitions.metropolis import Metropolis
from pyro_sshmc.sampler.transitions.nuts import NoUTurn
from pyro_sshmc.sampler.transitions.state import Sample, Statistics, on_host
from pyro_sshmc.sampler.transitions.uniforms import draw_seeds
from pyro_sshmc.sampler.warmup import modes, schedule, trouble, tuning
from pyro_sshmc.sampler.warmup.prober import Prober
from pyro_sshmc.sampler.warmup.start import find_start, is_arbitrary
from pyro_sshmc.sampler.warmup.window import Window, thinning

WORTH_COMPILING = 1000
"""Eager gradients that take about as long as a compilation."""
GRADIENTS_A_DRAW = 10
SECONDS_A_CALL = 0.1
"""Native code cannot be interrupted or show progress. The length of a call never changes the draws."""
WATCH = 50
"""Transitions between looks at the step size."""
PILOT = 12
SETTLES = 100
"""A shorter warm-up is still on its way in when its last window begins."""
SHORTEST_WARM_WINDOW = 100
"""Fewer draws would replace an inherited tuning with a worse one."""


class Draws(NamedTuple):
    """Both have leading dimensions (draws, chains)."""

    values: Tensor
    """Flat, in the layout of the target; see ``geometry.rescaling`` for what they hold."""
    statistics: Statistics


class Chains:
    """The draws depend on the seed alone, however the run is cut into calls or resumed.

    Args:
        engine: Shared by all batches of a process.
        warmup_steps: Transitions during which the tuning adapts.
        seed: Integers that identify this batch's random numbers.
        starts: For each chain, a flat draw to start from, or ``None``.
    """

    def __init__(
        self, engine: Engine, warmup_steps: int, seed: Sequence[int], starts: Sequence[Tensor | None]
    ) -> None:
        self._engine, self._dynamics, self._seed = engine, engine.dynamics, tuple(seed)
        self._settings = settings = self._dynamics.settings
        self.warmup_steps = warmup_steps
        self._ends = schedule.window_ends(warmup_steps)
        self._generator = torch.Generator(self._dynamics.target.like.device)
        self.memory = memory = self._dynamics.allocate(len(starts))
        with MODEL_LOCK:
            found = [
                find_start(self._dynamics, self._reseed(0, k), draw, settings.init_strategy)
                for k, draw in enumerate(starts)
            ]
        self._start = Sample(*map(torch.cat, zip(*found, strict=True)))
        flow.assign(memory.current, self._start)
        if settings.adapt_mass_matrix and self._ends:
            tuning.guess_scales(self._dynamics, memory)
        memory.tuning.step_size.adapting.fill_(settings.adapt_step_size)
        self.iteration = 0
        self._gradients = 0
        self._warned = self._inherited = self._repeating = False
        free = all(start is None for start in starts) and is_arbitrary(settings.init_strategy)
        self._looks_around = schedule.look_around_at(warmup_steps) if free else None
        self._window = Window(Sample(*(table[:0].clone() for table in memory.rows.samples)))
        self._recent: list[Tensor] = []
        self._run = Runner(engine, memory)
        self._may_compile = settings.jit_compile is not False
        self._noise_block, self._rows_a_call = -1, 1

    @property
    def compiled(self) -> bool:
        return self._run.compiled

    @cached_property
    def _lasting(self) -> dict[str, Tensor]:
        """The memory that one transition leaves for the next, by name."""
        memory = self.memory
        speeds = memory.scratch if isinstance(self._dynamics.transition, Metropolis) else ()
        return named_leaves({"current": memory.current, "tuning": memory.tuning, "speeds": speeds})

    def state(self) -> dict[str, Tensor]:
        """All that ``restore`` needs, safe from later changes. Its size is bounded, however long the run."""
        recent = torch.cat([*self._recent, self.memory.rows.statistics[:0]])
        return {
            **{name: tensor.clone() for name, tensor in self._lasting.items()},
            **named_leaves({"window": self._window.samples, "recent": recent}),
            "counts": on_host([self.iteration, self._gradients, int(self._warned)]),
        }

    def restore(self, state: Mapping[str, Tensor]) -> None:
        """Go on from a state of chains with the same model, settings and seed. It may be on any device."""
        like = self._dynamics.target.like
        for name, tensor in self._lasting.items():
            tensor.copy_(state[name])
        self._window = Window(Sample(*(state[f"window.{field}"].to(like) for field in Sample._fields)))
        self._recent = [state["recent"].to(like)]
        self.iteration, self._gradients, warned = state["counts"].tolist()
        self._warned = bool(warned)

    def inherit(self, tuning: Mapping[str, Tensor]) -> None:
        """Before the first transition, take another run's tuning, by the names of ``state``."""
        for name, tensor in tuning.items():
            self._lasting[name].copy_(tensor)
        self._gradients = WORTH_COMPILING  # A short warm-up is then no sign of a short run.
        self.move_to(self._start.draw)
        adapting = self._settings.adapt_step_size and self.warmup_steps >= PILOT
        step_size.restart(self.memory.tuning.step_size, adapting)
        self._ends, self._inherited = [end for end in self._ends if end >= SHORTEST_WARM_WINDOW], True

    def _reseed(self, *key: int) -> torch.Generator:
        state = np.random.SeedSequence(self._seed, spawn_key=key).generate_state(1, np.uint64)
        return self._generator.manual_seed(int(state[0]))

    def prepare(self) -> None:
        """Compile, if the counts so far say that it pays."""
        expected = max(self._gradients, GRADIENTS_A_DRAW * self.warmup_steps)
        if self._may_compile and (self._settings.jit_compile is True or expected >= WORTH_COMPILING):
            self._may_compile = False
            self._run.speed_up(self._start)

    def finish(self) -> None:
        """After the last draw: check compiled code at the most extreme draws, and warn if it was wrong."""
        self._run.holds(self._prober, warming_up=False)

    def _call(self, name: str, first: int, stop: int) -> None:
        self.memory.span[0], self.memory.span[1] = first, stop
        self._run(name)

    @property
    def _prober(self) -> Prober:
        return Prober(self.memory.rows, self._call)

    def move_to(self, draws: Tensor) -> None:
        """Go on from other points than those that the chains have reached."""
        flow.assign(self.memory.current, [table[0] for table in self._prober.locate(draws[None])])
        self._rows_a_call = 1

    def _transitions(self, first: int, count: int, stream: int = 1) -> slice:
        """Make transitions, numbered from ``first``, as far as one block of noise reaches. Return their rows."""
        rows = self.memory.rows
        block, row = divmod(first, len(rows.noise))
        if stream != 1 or block != self._noise_block:
            generator = self._reseed(stream, block)
            rows.noise.normal_(generator=generator)
            rows.seeds.copy_(draw_seeds(rows.seeds.shape[:-1], generator))
            self._noise_block = block if stream == 1 else -1
        used = slice(row, min(row + count, len(rows.noise)))
        self._call("advance", used.start, used.stop)
        return used

    def _pilot(self) -> None:
        """With next to no warm-up, find a workable step size on transitions that are thrown away."""
        self.memory.tuning.max_depth.fill_(1)
        for number in range(PILOT):
            self._transitions(number, 1, stream=2)
        step_size.restart(self.memory.tuning.step_size, adapting=self.warmup_steps > 0)
        flow.assign(self.memory.current, self._start)

    def advance(self, most: int) -> Draws:
        """Make at least one and at most ``most`` transitions. A call never runs across the end of warm-up."""
        self.prepare()
        memory, settings, now = self.memory, self._settings, self.iteration
        if now == 0 and settings.adapt_step_size and self.warmup_steps < PILOT and not self._inherited:
            self._pilot()
        began = max((end for end in self._ends if end <= now), default=0)
        ending = min((end for end in self._ends if end > now), default=None)
        memory.tuning.max_depth.fill_(
            schedule.depth_limit(began, self.warmup_steps, settings.max_tree_depth)
            if ending and not self._inherited
            else settings.max_tree_depth
        )
        stops = [now + most, now + self._rows_a_call]
        if now < self.warmup_steps:
            stops += [ending or self.warmup_steps, now - now % WATCH + WATCH]

        clock = time.perf_counter()
        used = self._transitions(now, min(stops) - now)
        count = used.stop - used.start
        if self.compiled:
            affordable = int(count * SECONDS_A_CALL / max(time.perf_counter() - clock, 1e-9))
            self._rows_a_call = max(1, min(4 * self._rows_a_call, affordable))
        table = memory.rows.statistics[used].clone()
        draws = Draws(memory.rows.samples.draw[used].clone(), Statistics(*table.unbind(-1)))
        self.iteration += count
        if not ending:
            self._run.note(used)
        if self._may_compile:
            self._gradients += int(draws.statistics.n_steps.sum())
        if now < self.warmup_steps:
            recent = self._watch(table)
            if ending:
                self._learn(used, began, ending)
            if self.iteration == self.warmup_steps:
                self._end_warmup(recent)
        return draws

    def _end_warmup(self, recent: Tensor) -> None:
        """A chain that has changed its mode since its last window began has the tuning of another place."""
        if self._settings.adapt_step_size:
            step_size.restart(self.memory.tuning.step_size, adapting=False)
        window, statistics = self._window.take(), Statistics(*recent.unbind(-1))
        potentials = torch.cat([window.potential, -statistics.lp])
        settled = self._repeating or self.warmup_steps < SETTLES or not modes.level_shifts(potentials)
        if not (self._run.holds(self._prober, warming_up=True) and settled):
            self._warm_up_again()
        elif self._settings.adapt_mass_matrix and isinstance(self._dynamics.transition, NoUTurn):
            tuning.lengthen_trees(self.memory, window, statistics)

    def _warm_up_again(self) -> None:
        self._repeating = True
        self.iteration, self._rows_a_call = 0, 1
        self.move_to(self.memory.current.draw.clone())
        if self._settings.adapt_step_size:
            step_size.restart(self.memory.tuning.step_size)
        while self.iteration < self.warmup_steps:
            self.advance(self.warmup_steps - self.iteration)
        self._repeating = False

    def _watch(self, table: Tensor) -> Tensor:
        """Return the statistics since the last look."""
        self._recent.append(table)
        if self.iteration % WATCH == 0 or self.iteration == self.warmup_steps:
            table, self._recent = torch.cat(self._recent), []
            recent = Statistics(*table.unbind(-1))
            # The first windows may need tiny steps to come in from a distant start.
            settled = self.iteration >= min(2 * WATCH, self.warmup_steps)
            if settled and self._settings.adapt_step_size and not self._warned:
                self._warned = trouble.warn_if_crawling(self._dynamics, self.memory, recent, self._prober)
        return table

    def _learn(self, used: slice, began: int, ending: int) -> None:
        every = thinning(ending - began, self._dynamics.target.layout.size)
        first = self.iteration - (used.stop - used.start)
        kept = slice(used.start + (ending - 1 - first) % every, used.stop, every)
        still_to_come = -(-(ending - self.iteration) // every)
        self._window.add(Sample(*(table[kept] for table in self.memory.rows.samples)), still_to_come)
        if self.iteration == ending:
            window, masses = self._window.take(), self._settings.adapt_mass_matrix
            window = tuning.retune(self._dynamics, self.memory, window, ending - began, self._prober, masses)
            if ending == self._looks_around:
                search = (self._prober, self._reseed(3), self.warmup_steps)
                modes.look_around(self._dynamics, self.memory, window, *search)
            if ending == self._ends[-1]:
                self._window = Window(window)
            if self._settings.adapt_step_size:
                step_size.restart(self.memory.tuning.step_size)
