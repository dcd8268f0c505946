"""The unit of work: a batch of chains that advances for a while, and hands over the draws to keep."""

import builtins
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_sshmc.compiler import flow
from pyro_sshmc.diagnostics.finished import ENERGY_JUMP
from pyro_sshmc.model.target import NUMERICAL_ERRORS
from pyro_sshmc.runs.checkpoints.progress import Progress
from pyro_sshmc.sampler.chains import Chains, Draws
from pyro_sshmc.sampler.compilation import MODEL_LOCK, Engine
from pyro_sshmc.sampler.transitions.state import Statistics
from pyro_sshmc.sampler.tuned import Tuned, joined

LARGEST_PIECE = 2**21
"""Entries after which a batch hands over its draws, whatever the time."""


class Job(NamedTuple):
    """All that decides the draws, besides the model and the kernel's settings."""

    seed: int
    warmup_steps: int
    draws: int
    """To keep, for each chain."""
    thinning: int
    starts: list[Tensor | None]
    sites: list[str]
    """Those that are kept."""
    vectorized: bool
    threads: int
    """Torch's, for each batch. Linear algebra rounds differently with their number."""
    save_warmup: bool = False
    hooked: bool = False
    """Whether a hook is to see every transition."""
    inherited: Sequence[Tuned] = ()
    """For each chain, what it takes over from a warm start."""
    keeps_tuning: bool = True
    """Whether it takes the tuning, or only the draw."""

    @property
    def batches(self) -> list[range]:
        chains = range(len(self.starts))
        return [chains] if self.vectorized else [chains[k : k + 1] for k in chains]

    @property
    def transitions(self) -> int:
        return self.warmup_steps + self.draws * self.thinning

    @property
    def statistics(self) -> list[str]:
        return [*Statistics._fields, *([ENERGY_JUMP] if self.thinning > 1 else [])]


class Piece(NamedTuple):
    batch: int
    rows: Tensor
    """Shape (draws, chains, columns): the kept sites, then the statistics. They end at ``progress.kept``."""
    progress: Progress
    compiled: bool
    passing: Sequence[tuple[int, Tensor]] = ()
    """Transitions for a hook or a record of warm-up: the number of the first, and rows with all the sites."""


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    if count != before:
        torch.set_num_threads(count)
    try:
        yield
    finally:
        if count != before:
            torch.set_num_threads(before)


def name_chains(chains: Sequence[int]) -> str:
    return f"chain {chains[0]}" if len(chains) == 1 else f"chains {', '.join(map(str, chains))}"


def chain_error(chains: Sequence[int], error: Exception) -> Exception:
    """The error with its chain's number, as the nearest built-in type, which any process can rebuild."""
    message = f"{type(error).__name__} in {name_chains(chains)}: {error}"
    for kind in type(error).__mro__:
        if kind is Exception:
            break
        if getattr(builtins, kind.__name__, None) is kind and not issubclass(
            kind, UnicodeDecodeError | UnicodeEncodeError | ExceptionGroup | StopIteration | KeyError
        ):
            return kind(message)
    return RuntimeError(message)


def thin_statistics(table: Tensor, thinning: int) -> Tensor:
    """One row for each run of ``thinning`` transitions. A divergence in a dropped draw still shows."""
    if thinning == 1:
        return table
    # With the runs last and contiguous, a sum rounds the same however many there are.
    runs = Statistics(*table.unflatten(0, (-1, thinning)).permute(3, 0, 2, 1).contiguous())
    thinned = Statistics(*(column[..., -1] for column in runs))._replace(
        acceptance_rate=runs.acceptance_rate.mean(-1),
        diverging=runs.diverging.amax(-1),
        n_steps=runs.n_steps.sum(-1),
        reached_max_treedepth=runs.reached_max_treedepth.amax(-1),
    )
    return torch.stack([*thinned, runs.energy.diff().square().mean(-1)], -1)


class Batch:
    """Its draws are the same however its work is cut up, and wherever each part runs."""

    def __init__(self, engine: Engine, job: Job, number: int, progress: Progress) -> None:
        self._engine, self._job, self.number = engine, job, number
        self.members = job.batches[number]
        layout = engine.dynamics.target.layout
        self._columns = None if job.sites == layout.names else layout.mask(job.sites).nonzero()[:, 0]
        self._chains: Chains | None = None
        self.go_to(progress)

    def go_to(self, progress: Progress) -> None:
        """Take up the work from there at the next call."""
        self._resume: Progress | None = progress
        self._kept = progress.kept

    @property
    def finished(self) -> bool:
        return self._kept >= self._job.draws

    @contextmanager
    def _working(self) -> Iterator[Chains]:
        try:
            with torch_threads(self._job.threads):
                if self._resume is not None:
                    self._restore(self._resume)
                    self._resume = None
                assert self._chains is not None
                yield self._chains
        except Exception as error:
            raise chain_error(self.members, error) from error

    def _new_chains(self) -> Chains:
        job = self._job
        starts = [job.starts[chain] for chain in self.members]
        # A seed sequence reads its integers as 32-bit words, so only a fixed length keeps all keys distinct.
        seed = [*divmod(job.seed, 2**32), self.number]
        if not job.inherited:
            return Chains(self._engine, job.warmup_steps, seed, starts)
        inherited = [job.inherited[chain] for chain in self.members]
        for k, tuned in enumerate(inherited):
            if starts[k] is None and self._is_possible(draw := tuned.draw(self._engine.dynamics)):
                starts[k] = draw
        chains = Chains(self._engine, job.warmup_steps, seed, starts)
        if job.keeps_tuning:
            chains.inherit(joined(inherited))
        return chains

    def _is_possible(self, draw: Tensor) -> bool:
        """New data may rule out the draw at which an earlier run ended."""
        target = self._engine.dynamics.target
        try:
            with MODEL_LOCK, torch.no_grad():
                return bool(target.run_at_draw(target.layout.unpack(draw)).log_density.isfinite())
        except NUMERICAL_ERRORS:
            return False

    def _restore(self, progress: Progress) -> None:
        if self._chains is None or progress.state is None:
            self._chains = self._new_chains()
        like = self._engine.dynamics.target.like
        self._pending = like.new_zeros(0, len(self.members), len(Statistics._fields))
        """The statistics of the transitions since the last kept draw."""
        if progress.state is None:
            return
        state = dict(progress.state)
        pending = state.pop("pending").to(like)
        if not progress.from_disk:
            self._chains.restore(state)
        elif pending.shape[1:] != self._pending.shape[1:] or not self._accepts(self._chains, state):
            warnings.warn(
                "The checkpoint's sampler state is from a release that tunes differently. Its draws are "
                "kept, and the chains warm up again before they add more.",
                stacklevel=2,
            )
            self._chains = self._new_chains()
            return
        self._pending = pending

    def _accepts(self, chains: Chains, state: dict[str, Tensor]) -> bool:
        """Restore a state, and tell whether it means what it meant to the release that wrote it."""
        own = chains.state()
        # A release may lack some parts of the fit. They stay as they start, and the comparison below judges that.
        state = {name: tensor for name, tensor in own.items() if name.startswith("tuning.fit.")} | state
        if own.keys() != state.keys() or any(
            (
                state[name].shape != tensor.shape
                if tensor.numel()
                else state[name].shape[1:] != tensor.shape[1:]
            )
            for name, tensor in own.items()
        ):
            return False
        chains.restore(state)
        stored = chains.memory.current
        with MODEL_LOCK:
            found = self._engine.dynamics.density.evaluate(stored.position, chains.memory.tuning.fit)
        sites = self._engine.dynamics.target.as_written.sites.values()
        tolerance = max(torch.finfo(site.dtype).eps for site in sites) ** (1 / 3)
        agree = all(
            torch.allclose(first, second, tolerance, tolerance)
            for first, second in ((found.draw, stored.draw), (found.potential, stored.potential))
        )
        if state["current.potential"].dtype != stored.potential.dtype:
            flow.assign(stored, found)  # A transition compares energies, which must be of one precision.
        return agree

    def prepare(self) -> bool:
        """Find the start, and compile if that pays. Return whether the code is compiled."""
        with self._working() as chains:
            chains.prepare()
            return chains.compiled

    def _keep(self, draws: Draws) -> Tensor:
        thinning = self._job.thinning
        values = draws.values[thinning - 1 - len(self._pending) :: thinning]
        table = torch.cat([self._pending, torch.stack(list(draws.statistics), -1)])
        whole = len(values) * thinning
        self._pending = table[whole:].clone()
        self._kept += len(values)
        if self._columns is not None:
            values = values[..., self._columns]
        return torch.cat([values, thin_statistics(table[:whole], thinning)], -1)

    def advance(self, seconds: float, with_state: bool, stop: threading.Event | None = None) -> Piece:
        """Make at least one transition, and go on until the time is up or ``stop`` is set."""
        job, parts, passing, entries = self._job, [], [], 0
        with self._working() as chains:
            deadline = time.perf_counter() + seconds
            while True:
                sampling = chains.iteration >= job.warmup_steps
                if sampling:
                    # After a second warm-up this skips the random numbers that the kept draws have used.
                    chains.iteration = job.warmup_steps + self._kept * job.thinning + len(self._pending)
                first = chains.iteration
                draws = chains.advance(job.transitions - first)
                if job.hooked or (job.save_warmup and not sampling):
                    passing.append(
                        (first, torch.cat([draws.values, torch.stack(list(draws.statistics), -1)], -1))
                    )
                    entries += passing[-1][1].numel()
                if sampling and len(rows := self._keep(draws)):
                    parts.append(rows)
                    entries += rows.numel()
                stopped = stop is not None and stop.is_set()
                if self.finished or stopped or entries >= LARGEST_PIECE or time.perf_counter() >= deadline:
                    break
            if self.finished:
                chains.finish()
            state = {**chains.state(), "pending": self._pending} if with_state or self.finished else None
            rows = torch.cat(parts) if parts else self._pending.new_zeros(0)
            progress = Progress(chains.iteration, self._kept, state)
            return Piece(self.number, rows, progress, chains.compiled, passing)
