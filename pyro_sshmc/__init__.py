"""Semi-separable Hamiltonian Monte Carlo for hierarchical Pyro models."""

import importlib
import importlib.util
from typing import TYPE_CHECKING

_HOMES = {
    "SSHMC": "sampler",
    "CheckpointError": "runs",
    "ConvergenceWarning": "diagnostics",
    "ParallelMCMC": "runs",
    "Verdict": "diagnostics",
    "diagnose": "diagnostics",
    "register_prior": "geometry",
    "scan": "compiler.scan",
    "to_arviz": "diagnostics",
}
"""Each is imported at its first use, so that a script that needs no sampler loads none."""

__all__ = [
    "SSHMC",
    "CheckpointError",
    "ConvergenceWarning",
    "ParallelMCMC",
    "Verdict",
    "diagnose",
    "register_prior",
    "scan",
    "to_arviz",
]

if TYPE_CHECKING:
    from pyro_sshmc.compiler.scan import scan
    from pyro_sshmc.diagnostics import ConvergenceWarning, Verdict, diagnose, to_arviz
    from pyro_sshmc.geometry import register_prior
    from pyro_sshmc.runs import CheckpointError, ParallelMCMC
    from pyro_sshmc.sampler import SSHMC
else:

    def __getattr__(name: str) -> object:
        if name in _HOMES:
            globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
            return globals()[name]
        if (
            name.isidentifier()
            and not name.startswith("_")
            and importlib.util.find_spec(f"{__name__}.{name}")
        ):
            return importlib.import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
