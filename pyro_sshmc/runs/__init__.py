"""Many chains, on threads, processes and clusters, with checkpoints."""

from pyro_sshmc.diagnostics import ConvergenceWarning, Verdict, diagnose, to_arviz
from pyro_sshmc.runs.checkpoints.folder import CheckpointError
from pyro_sshmc.runs.mcmc import ParallelMCMC

__all__ = ["CheckpointError", "ConvergenceWarning", "ParallelMCMC", "Verdict", "diagnose", "to_arviz"]
