"""The draws of a run, in one table that is allocated once."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from pyro_sshmc.diagnostics.finished import ENERGY_JUMP
from pyro_sshmc.model import Target
from pyro_sshmc.runs.batch import Job, Piece, Progress
from pyro_sshmc.sampler.history import Diagnostics, summarise
from pyro_sshmc.sampler.transitions.state import Statistics

ENTRIES_AT_ONCE = 2**20
Draws = tuple[dict[str, Tensor], list[Diagnostics]]
"""Constrained draws by site, and each chain's statistics."""


def _rectangle(counts: Sequence[int]) -> tuple[list[int], int]:
    """Of a run that was cut short, the chains and the common length that hold the most draws."""
    ranked = sorted(counts, reverse=True)
    _, _, length = max((count * chains, chains, count) for chains, count in enumerate(ranked, 1))
    return [chain for chain, count in enumerate(counts) if count >= length], length


class Record:
    def __init__(self, target: Target, job: Job) -> None:
        self._target, self.job = target, job
        self.layout = target.layout.select(job.sites)
        chains, columns = len(job.starts), self.layout.size + len(job.statistics)
        saved = job.warmup_steps if job.save_warmup else 0
        try:
            self._table = target.like.new_empty((chains, job.draws, columns), dtype=target.dtype)
            self._warmup = self._table.new_full((chains, saved, columns), math.nan)
        except RuntimeError as error:
            raise MemoryError(
                f"{chains} chains of {job.draws + saved} draws of {columns} numbers do not fit in memory. "
                "Keep fewer with thinning or save_params."
            ) from error
        self.statistics = job.statistics
        self.progress = [Progress() for _ in job.batches]
        self._members = [slice(chains.start, chains.stop) for chains in job.batches]

    def rows(self, batch: int) -> Tensor:
        """A view of shape (draws, chains, columns)."""
        return self._table[self._members[batch]].transpose(0, 1)

    def warmup_rows(self, batch: int) -> Tensor:
        return self._warmup[self._members[batch]].transpose(0, 1)

    def add(self, piece: Piece) -> None:
        stop, warmup = piece.progress.kept, self.warmup_rows(piece.batch)
        if len(piece.rows):
            self.rows(piece.batch)[stop - len(piece.rows) : stop] = piece.rows
        for first, rows in piece.passing:
            # A second warm-up, after a checkpoint of another release, is not the one that led to the draws.
            if first < len(warmup) and not self.progress[piece.batch].kept:
                kept = self._target.layout.mask(self.job.sites)
                rows = rows[..., torch.cat([kept, kept.new_ones(len(Statistics._fields))])]
                warmup[first : first + len(rows), :, : rows.shape[-1]] = rows
        self.progress[piece.batch] = piece.progress

    def transitions(self) -> int:
        """Made so far, by all chains."""
        each = len(self.job.starts) // len(self.progress)
        return each * sum(min(progress.iteration, self.job.transitions) for progress in self.progress)

    @torch.no_grad()
    def finish(self) -> tuple[list[int], Draws, Draws]:
        """The chains that are kept, their draws, and those of their warm-up. This uses up the tables."""
        reached = [
            progress for progress, chains in zip(self.progress, self.job.batches, strict=True) for _ in chains
        ]
        chains, length = _rectangle([min(progress.kept, self.job.draws) for progress in reached])
        saved = self._warmup.shape[1]
        if not length:
            chains, saved = _rectangle([min(progress.iteration, saved) for progress in reached])
        chosen = slice(None) if len(chains) == len(reached) else chains
        draws = self._read(self._table[chosen, :length], self.job.thinning > 1)
        return chains, draws, self._read(self._warmup[chosen, :saved], thinned=False)

    def _read(self, table: Tensor, thinned: bool) -> Draws:
        if table.shape[1] == 0:
            return {}, []
        samples = self.layout.unpack(table[..., : self.layout.size])
        for name, values in samples.items():
            transform, shape = self._target.to_support(name), self._target.sites[name].shape
            if shape != values.shape[2:]:
                samples[name] = values.new_empty(values.shape[:2] + shape)
            step = max(1, ENTRIES_AT_ONCE // max(1, len(values) * shape.numel()))
            for part, result in zip(values.split(step, 1), samples[name].split(step, 1), strict=True):
                if (constrained := transform(part)) is not part:
                    result.copy_(constrained)
        diagnostics = []
        for statistics in table[..., self.layout.size :].cpu().double().numpy():
            diagnostics.append(summarise(statistics[:, : len(Statistics._fields)]))
            if thinned:
                diagnostics[-1].per_draw[ENERGY_JUMP] = statistics[:, -1]
        return dict(sorted(samples.items())), diagnostics
