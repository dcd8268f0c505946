"""The draws of a run, in one table that is allocated once."""

import torch
from torch import Tensor

from pyro_sshmc.diagnostics.finished import ENERGY_JUMP
from pyro_sshmc.model import Target
from pyro_sshmc.runs.batch import Job, Piece, Progress
from pyro_sshmc.sampler.history import Diagnostics, summarise
from pyro_sshmc.sampler.transitions.state import Statistics


class Record:
    def __init__(self, target: Target, job: Job) -> None:
        self._target, self.job = target, job
        self.layout = target.layout.select(job.sites)
        shape = (len(job.starts), job.draws, self.layout.size + len(job.statistics))
        try:
            self._table = target.like.new_empty(shape)
        except RuntimeError as error:
            raise MemoryError(
                f"{shape[0]} chains of {shape[1]} draws of {shape[2]} numbers do not fit in memory. "
                "Keep fewer with thinning or save_params."
            ) from error
        self.statistics = job.statistics
        self.progress = [Progress() for _ in job.batches]
        self._members = [slice(chains.start, chains.stop) for chains in job.batches]

    def rows(self, batch: int) -> Tensor:
        """A view of shape (draws, chains, columns)."""
        return self._table[self._members[batch]].transpose(0, 1)

    def add(self, piece: Piece) -> None:
        stop = piece.progress.kept
        if len(piece.rows):
            self.rows(piece.batch)[stop - len(piece.rows) : stop] = piece.rows
        self.progress[piece.batch] = piece.progress

    def transitions(self) -> int:
        """Made so far, by all chains."""
        each = len(self.job.starts) // len(self.progress)
        return each * sum(min(progress.iteration, self.job.transitions) for progress in self.progress)

    def _rectangle(self) -> Tensor:
        """Of a run that was cut short, the chains and the common length that hold the most draws."""
        each = len(self.job.starts) // len(self.progress)
        counts = [min(progress.kept, self.job.draws) for progress in self.progress for _ in range(each)]
        ranked = sorted(counts, reverse=True)
        _, _, length = max((count * chains, chains, count) for chains, count in enumerate(ranked, 1))
        chosen = [chain for chain, count in enumerate(counts) if count >= length]
        return self._table[:, :length] if len(chosen) == len(counts) else self._table[chosen, :length]

    @torch.no_grad()
    def finish(self) -> tuple[dict[str, Tensor], list[Diagnostics]]:
        """Constrained draws by site, and each chain's statistics. This uses up the table."""
        table = self._rectangle()
        if table.shape[1] == 0:
            return {}, []
        samples = self.layout.unpack(table[..., : self.layout.size])
        for name, values in samples.items():
            site = self._target.sites[name]
            if not site.moving_support and (constrained := site.transform(values)) is not values:
                samples[name] = (
                    values.copy_(constrained) if constrained.shape == values.shape else constrained
                )
        diagnostics = []
        for statistics in table[..., self.layout.size :].to("cpu", torch.float64).numpy():
            diagnostics.append(summarise(statistics[:, : len(Statistics._fields)]))
            if self.job.thinning > 1:
                diagnostics[-1].per_draw[ENERGY_JUMP] = statistics[:, -1]
        return dict(sorted(samples.items())), diagnostics
