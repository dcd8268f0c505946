"""The seam between the kernel and whatever runs it."""

import multiprocessing
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from pyro_sshmc.geometry.plan import Plan
from pyro_sshmc.messages import quoted, warn
from pyro_sshmc.model import Target
from pyro_sshmc.sampler.compilation import Engine
from pyro_sshmc.sampler.dynamics import Dynamics, read_target
from pyro_sshmc.sampler.remedies import Remedies
from pyro_sshmc.sampler.settings import Settings
from pyro_sshmc.sampler.tuned import Tuned
from pyro_sshmc.tensors import differentiable

_IMPORTING_PROCESS = os.getpid()


def _is_forked() -> bool:
    child = multiprocessing.parent_process() is not None
    return os.getpid() != _IMPORTING_PROCESS or (child and multiprocessing.get_start_method(True) == "fork")


@dataclass(eq=False)
class Driver:
    """A runner gets its engine here, and leaves here what the kernel then reports to the user."""

    settings: Settings
    step_size: float
    compiled: bool = False
    plan: Plan | None = None
    target: Target | None = None
    tuned: Tuned | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "target": None, "tuned": None}

    def remedies(self) -> Remedies:
        return Remedies(self.settings, self.plan, walled=self.target.walled if self.target else ())

    def read(
        self, args: Sequence[Any], kwargs: Mapping[str, Any], prototype: Mapping[str, Tensor] | None
    ) -> Target:
        """The model on this data, as the sampler computes it. A ``potential_fn``'s sites are the prototype's."""
        return read_target(self.settings, differentiable(args), differentiable(kwargs), prototype).widened()

    def engine(
        self,
        args: Sequence[Any],
        kwargs: Mapping[str, Any],
        prototype: Mapping[str, Tensor] | None,
        inherited: Sequence[Tuned] = (),
    ) -> Engine:
        """``inherited`` is what the chains of a warm start take over."""
        if _is_forked():
            torch.set_num_threads(1)  # The child has OpenMP's pool without its threads, and would hang.
        self.target = self.tuned = None
        target = self.read(args, kwargs, prototype)
        if names := target.random_terms():
            warn(
                f"The log density of {quoted(names, 3)} differs from call to call, so the draws are of no posterior. "
                "Draw random numbers only with pyro.sample, and call eval() on a module with dropout."
            )
        masses: dict[str, Any] = {
            name: target.context()(function)
            for name in ("param_mass", "hyper_mass")
            if (function := getattr(self.settings, name))
        }
        dynamics = Dynamics(
            target, replace(self.settings, **masses), inherited[0].joined if inherited else None
        )
        if inherited:
            inherited[0].check_sites(dynamics)
        self.plan, self.target = dynamics.plan, target
        return Engine(dynamics)
