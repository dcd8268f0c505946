"""The samples that a window of warm-up keeps to learn from."""

from pyro_sshmc.sampler.transitions.state import Sample

WINDOW_ENTRIES, FEWEST_KEPT = 2**19, 60


def thinning(length: int, size: int) -> int:
    """Keep every so many draws of a window, so that a large model's fit in memory."""
    return max(1, min(-(-length * size // WINDOW_ENTRIES), length // FEWEST_KEPT))


class Window:
    """Room is found once, since many small pieces would fragment the heap. A row, once written, never changes."""

    def __init__(self, samples: Sample) -> None:
        self._tables, self._count = samples, len(samples.position)

    @property
    def samples(self) -> Sample:
        return Sample(*(table[: self._count] for table in self._tables))

    def add(self, samples: Sample, still_to_come: int) -> None:
        stop = self._count + len(samples.position)
        if stop + still_to_come > len(self._tables.position):
            held = self.samples
            self._tables = Sample(
                *(table.new_empty(stop + still_to_come, *table.shape[1:]) for table in held)
            )
            for table, rows in zip(self._tables, held, strict=True):
                table[: self._count] = rows
        for table, rows in zip(self._tables, samples, strict=True):
            table[self._count : stop] = rows
        self._count = stop

    def take(self) -> Sample:
        """The samples, which the window then lets go of."""
        samples = self.samples
        self._tables, self._count = Sample(*(table[:0].clone() for table in samples)), 0
        return samples
