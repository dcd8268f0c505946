"""The statistics of a chain's draws, as ``MCMC.diagnostics`` reports them."""

from array import array
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyro_sshmc.sampler.remedies import Remedies
from pyro_sshmc.sampler.transitions.state import Statistics
from pyro_sshmc.sampler.tuned import Tuned

TOO_MANY_DIVERGENCES = 0.02


class Diagnostics(dict[str, Any]):
    """One chain's totals. The statistics of each draw and the tuning ride along, also from a worker process."""

    per_draw: dict[str, np.ndarray]
    tuned: Tuned | None = None


def summarise(table: np.ndarray) -> Diagnostics:
    """From a table with a row for each draw, and a column for each field of ``Statistics``."""
    columns = dict(zip(Statistics._fields, table.T, strict=True))
    result = Diagnostics(
        {
            "divergences": (columns["diverging"] > 0).nonzero()[0].tolist(),
            "acceptance rate": float(columns["acceptance_rate"].sum() / max(len(table), 1)),
            "gradient evaluations": int(np.nansum(columns["n_steps"])),
        }
    )
    result.per_draw = columns
    return result


class History:
    def __init__(self, warmup_steps: int) -> None:
        self._warmup_steps, self._seen = warmup_steps, 0
        self._values = array("d")
        self.acceptance = 0.0
        """The running mean, over warm-up and then over the draws."""

    def add(self, statistics: Sequence[float]) -> None:
        self._seen += 1
        kept = self._seen - self._warmup_steps
        self.acceptance += (statistics[0] - self.acceptance) / (kept if kept > 0 else self._seen)
        if kept > 0:
            self._values.extend(statistics)

    def diagnostics(self) -> Diagnostics:
        return summarise(np.array(self._values).reshape(-1, len(Statistics._fields)))

    def complaint(self, remedies: Remedies) -> str | None:
        draws, divergences = self._seen - self._warmup_steps, len(self.diagnostics()["divergences"])
        if divergences <= max(5, TOO_MANY_DIVERGENCES * draws):
            return None
        return (
            f"{divergences} of {draws} draws diverged, so the posterior may be wrong. pyro_sshmc.diagnose(mcmc) "
            f"names the sites. {remedies.divergences()}"
        )
