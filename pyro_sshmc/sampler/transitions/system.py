"""A target with the geometry and the transition that were chosen for it."""

from dataclasses import dataclass

from pyro_sshmc.geometry.masses import GivenMass
from pyro_sshmc.geometry.rescaling import Rescaling
from pyro_sshmc.model import Target
from pyro_sshmc.sampler.transitions.density import Density
from pyro_sshmc.sampler.transitions.metropolis import Metropolis
from pyro_sshmc.sampler.transitions.nuts import NoUTurn


@dataclass(eq=False)
class System:
    """All that warm-up needs to know of the dynamics that it tunes."""

    target: Target
    rescaling: Rescaling
    density: Density
    transition: NoUTurn | Metropolis
    given: dict[str, GivenMass]
    """The user's masses, by argument."""
    dense_sites: list[str]
    """Those that ``full_mass`` asks a dense constant mass for."""
