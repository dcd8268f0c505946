"""A finished run of either runner, as one small record."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from pyro_sshmc.model import Posterior, Potential, Target
from pyro_sshmc.sampler import SSHMC
from pyro_sshmc.sampler.remedies import Remedies
from pyro_sshmc.tensors import outside_inference_mode

ENERGY_JUMP = "squared_energy_change"
"""Its mean over the transitions behind a thinned draw. E-BFMI needs neighbours, which thinning drops."""


class FinishedRun(NamedTuple):
    kernel: Any
    args: Sequence[Any] = ()
    kwargs: Mapping[str, Any] = {}
    samples: dict[str, Tensor] = {}  # noqa: RUF012
    """Constrained, with leading dimensions (chains, draws)."""
    chains: Sequence[Any] = ()
    """Each chain's ``kernel.diagnostics()``."""
    warmup: "FinishedRun | None" = None
    """The transitions of warm-up, if the run saved them."""

    def statistics(self) -> dict[str, np.ndarray]:
        """Each of shape (chains, draws). A kernel of Pyro's own gives only ``diverging``."""
        if all(hasattr(chain, "per_draw") for chain in self.chains):
            names = self.chains[0].per_draw
            return {name: np.stack([chain.per_draw[name] for chain in self.chains]) for name in names}
        diverging = np.zeros(next(iter(self.samples.values())).shape[:2])
        for row, chain in zip(diverging, self.chains, strict=True):
            row[[draw for draw in (chain or {}).get("divergences", ()) if draw < len(row)]] = 1
        return {"diverging": diverging}

    def target(self) -> Target:
        """The run's model on the run's data, in double precision where it can be."""
        kernel, first = self.kernel, {name: values[0, 0] for name, values in self.samples.items()}
        with outside_inference_mode():
            if isinstance(kernel, SSHMC):
                return kernel.driver.read(self.args, self.kwargs, first)
            if kernel.model is None:
                return Potential(kernel.potential_fn, first).widened()
            return Posterior(kernel.model, self.args, self.kwargs).widened()

    def remedies(self) -> Remedies:
        if isinstance(self.kernel, SSHMC):
            return self.kernel.driver.remedies()
        return Remedies(other_kernel=self.kernel is not None)


def _from_pyro(mcmc: Any) -> FinishedRun:
    """Pyro's runner has no public way to its data, nor to its chains' diagnostics without an ESS."""
    if not all(hasattr(mcmc, name) for name in ("kernel", "_samples", "_diagnostics")):
        raise TypeError(f"Expected a ParallelMCMC or a pyro.infer.MCMC, not a {type(mcmc).__name__}.")
    if not mcmc._samples:
        return FinishedRun(mcmc.kernel)
    samples = {name: values.detach() for name, values in mcmc._samples.items()}
    return FinishedRun(mcmc.kernel, mcmc._args, mcmc._kwargs, samples, mcmc._diagnostics)


def finished_run(mcmc: Any) -> FinishedRun:
    """The record of a runner that has draws."""
    run = getattr(mcmc, "finished", None) or _from_pyro(mcmc)
    if not run.samples:
        raise RuntimeError("There are no draws yet. Call mcmc.run, and let it get past warm-up.")
    return run
