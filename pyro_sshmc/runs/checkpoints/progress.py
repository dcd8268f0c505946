"""What a checkpoint stores of a run, and fills in again."""

from typing import NamedTuple, Protocol

from torch import Tensor

from pyro_sshmc.model import Layout


class Progress(NamedTuple):
    """How far a batch has come."""

    iteration: int = 0
    kept: int = 0
    state: dict[str, Tensor] | None = None
    from_disk: bool = False


class Recorded(Protocol):
    """The draws of a run's batches, whose columns are the layout's sites and then the statistics."""

    layout: Layout
    statistics: list[str]
    progress: list[Progress]

    def rows(self, batch: int) -> Tensor:
        """A view of shape (draws, chains, columns)."""

    def warmup_rows(self, batch: int) -> Tensor:
        """The same for the transitions of warm-up, of which there are none unless the run saves them."""
