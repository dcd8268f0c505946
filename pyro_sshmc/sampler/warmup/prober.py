"""The model at any number of points, a few rows of memory at a time, for warm-up to learn from."""

from collections.abc import Callable, Sequence

from torch import Tensor

from pyro_sshmc.compiler import flow
from pyro_sshmc.geometry.rescaling import Survey
from pyro_sshmc.sampler.transitions.state import Rows, Sample

PROBED_DRAWS, PROBE_LENGTH = 16, 0.05
"""Finite differences are taken at this many draws, over this share of a coordinate's scale."""


def probed(window: Sample) -> Sample:
    """The draws at which to take finite differences."""
    return Sample(*(table[:: -(-len(table) // PROBED_DRAWS)] for table in window))


class Prober:
    """Its inputs and results have the leading dimensions (points, chains).

    Args:
        rows: Those of the chains' memory.
        call: Runs one of the dynamics' functions, by name, from one row to before another.
    """

    def __init__(self, rows: Rows, call: Callable[[str, int, int], None]) -> None:
        self._rows, self._call = rows, call

    def _over_rows(
        self, name: str, inputs: Sequence[tuple[Tensor, Tensor]], results: Sequence[Tensor]
    ) -> list[Tensor]:
        """``inputs`` pairs the tables that the function reads with their values."""
        total, room = len(inputs[0][1]), len(self._rows.noise)
        outputs = [table.new_empty(total, *table.shape[1:]) for table in results]
        for first in range(0, total, room):
            count, part = min(room, total - first), slice(first, first + room)
            for table, values in inputs:
                table[:count] = values[part]
            self._call(name, 0, count)
            flow.assign([table[part] for table in outputs], [table[:count] for table in results])
        return outputs

    def evaluate(self, positions: Tensor) -> Sample:
        tables = self._rows.samples
        return Sample(positions, *self._over_rows("evaluate", [(tables.position, positions)], tables[1:]))

    def survey(self, samples: Sample) -> Survey:
        """Its gradient is that of all but each site's own prior."""
        rows = self._rows
        inputs = [(rows.samples.draw, samples.draw), (rows.samples.gradient, samples.gradient)]
        return Survey(
            *self._over_rows("survey", inputs, [rows.samples.position, rows.unconstrained, rows.slopes])
        )

    def locate(self, draws: Tensor) -> Sample:
        """The samples that have these draws under the present fit."""
        tables = self._rows.samples
        return self.evaluate(*self._over_rows("survey", [(tables.draw, draws)], [tables.position]))
