"""What finished draws say: their summary, a verdict, pointwise densities, and ArviZ."""

from pyro_sshmc.diagnostics.inference_data import to_arviz
from pyro_sshmc.diagnostics.verdict import ConvergenceWarning, Verdict, diagnose

__all__ = ["ConvergenceWarning", "Verdict", "diagnose", "to_arviz"]
