"""Estimates of some statistics, with each row's influence on them."""

from typing import NamedTuple

from torch import Tensor


class Estimates(NamedTuple):
    """The sum over the rows of the influences' outer products is the estimates' covariance.

    An influence that depends on one or two answers alone is stored once for each cell of their table.
    """

    positions: Tensor  # in the layout
    values: Tensor
    influence: Tensor  # statistics × cells, or statistics × rows
    variances: Tensor
    responses: tuple[Tensor, ...] = ()  # whose answers pick each statistic's cell; none if stored by row

    def of_rows(self, rows: slice, codes: Tensor, slots: int) -> Tensor:
        """Statistics × rows, given those rows' categories as responses × rows, each below ``slots``."""
        if not self.responses:
            return self.influence[:, rows]
        cells = codes[self.responses[0]]
        for responses in self.responses[1:]:
            cells = cells * slots + codes[responses]
        return self.influence.gather(1, cells)


def by_row(positions: Tensor, values: Tensor, influence: Tensor) -> Estimates:
    """Estimates whose influence is statistics × rows."""
    return Estimates(positions, values, influence, influence.square().sum(1))
