"""The seam between the kernel and whatever runs it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from pyro_sshmc.geometry.plan import Plan
from pyro_sshmc.sampler.compilation import Engine
from pyro_sshmc.sampler.dynamics import Dynamics, read_target
from pyro_sshmc.sampler.settings import Settings


@dataclass(eq=False)
class Driver:
    """A runner gets its engine here, and leaves here what the kernel then reports to the user."""

    settings: Settings
    step_size: float
    compiled: bool = False
    plan: Plan | None = None

    def engine(
        self, args: Sequence[Any], kwargs: Mapping[str, Any], prototype: Mapping[str, Tensor] | None
    ) -> Engine:
        """Read the model on this data. A ``potential_fn`` takes its sites from the prototype."""
        dynamics = Dynamics(read_target(self.settings, args, kwargs, prototype), self.settings)
        self.plan = dynamics.plan
        return Engine(dynamics)
