"""A finished run, as the start of another."""

from collections.abc import Sequence
from typing import Any

from pyro_sshmc.diagnostics.finished import finished_run
from pyro_sshmc.messages import warn
from pyro_sshmc.sampler.dynamics import Dynamics
from pyro_sshmc.sampler.tuned import Tuned


def read(mcmc: Any, chains: int) -> list[Tuned]:
    """What each new chain takes over. The earlier run's chains are used in turn."""
    try:
        run = finished_run(mcmc)
    except (TypeError, RuntimeError) as error:
        raise ValueError(f"warm_start must be a run that has draws. {error}") from None
    found = [tuned for chain in run.chains if (tuned := getattr(chain, "tuned", None))]
    if not found:
        raise ValueError(
            "warm_start holds no tuning. Give a run of SSHMC that was not cut short, or one with a checkpoint."
        )
    return [found[chain % len(found)] for chain in range(chains)]


def tuning_fits(inherited: Sequence[Tuned], dynamics: Dynamics) -> bool:
    """Warn of a run whose tuning cannot be used."""
    if not inherited:
        return False
    if misfit := inherited[0].misfit(dynamics):
        warn(
            f"The tuning of warm_start does not fit this run, because {misfit}. The chains start from its "
            "draws, and need a whole warm-up."
        )
    return not misfit
