"""What to try when a run fails, given what it has already been given."""

from collections.abc import Sequence
from typing import NamedTuple

from pyro_sshmc.geometry.plan import Plan
from pyro_sshmc.messages import quoted
from pyro_sshmc.sampler.dynamics import LARGEST_FULL_MASS
from pyro_sshmc.sampler.settings import Settings

HIGHER_ACCEPTANCES = (0.95, 0.99)


def _sentence(options: list[str | None]) -> str:
    *others, last = (option for option in options if option)
    text = f"{'; '.join(others)}; or {last}" if others else last
    return f"{text[0].upper()}{text[1:]}."


class Remedies(NamedTuple):
    """With no settings, they are those that fit any run."""

    settings: Settings | None = None
    plan: Plan | None = None
    other_kernel: bool = False
    walled: Sequence[str] = ()

    def _geometry(self) -> str | None:
        settings = self.settings
        if settings is None:
            return "use SSHMC, which rescales hierarchical sites" if self.other_kernel else None
        if settings.potential_fn is not None:
            return "give SSHMC the model in place of potential_fn, so that it can see the priors"
        if settings.rescale is not True:
            return "use rescale=True"
        if given := [name for name in ("param_mass", "hyper_mass") if getattr(settings, name)]:
            return f"leave out {' and '.join(given)}, so that those sites are rescaled"
        return None if settings.adapt_mass_matrix else "leave adapt_mass_matrix on"

    def _unknown_priors(self) -> str | None:
        plan = self.plan or Plan()
        names = [
            name for name, site in plan.items() if site.block == "param" and "not registered" in site.reason
        ]
        if not names or all(site.block == "param" for site in plan.values()):
            return None
        return f"if a latent site governs the prior of {quoted(names, 3)}, teach it to register_prior"

    def _smaller_steps(self) -> str | None:
        settings = self.settings
        if settings is None:
            return "raise target_accept_prob"
        if not settings.adapt_step_size:
            return f"lower step_size from {settings.step_size:g}, or leave adapt_step_size on"
        higher = next((level for level in HIGHER_ACCEPTANCES if level > settings.target_accept_prob), None)
        return f"raise target_accept_prob to {higher}" if higher else None

    def divergences(self) -> str:
        if self.walled:
            return (
                f"The TransformedDistribution of {quoted(self.walled, 3)} declares a wider support than it has, so "
                "trajectories run into its edge. Sample its base distribution, and transform that value."
            )
        last = "look for a hard boundary or a very wide prior"
        return _sentence([self._geometry(), self._smaller_steps(), self._unknown_priors(), last])

    def energy(self) -> str:
        check = (
            None if self.other_kernel else "see in kernel.site_plan that the sites below those are rescaled"
        )
        return _sentence(
            [self._geometry() or self._unknown_priors() or check, "give them lighter-tailed priors"]
        )

    def saturation(self, coordinates: int) -> str:
        settings = self.settings
        depth = "raise max_tree_depth" + (f" from {settings.max_tree_depth}" if settings else "")
        dense = coordinates <= LARGEST_FULL_MASS and not (settings and settings.full_mass)
        last = (
            "try full_mass if they are strongly correlated"
            if dense
            else "look for what leaves them unidentified"
        )
        return _sentence([self._geometry(), depth, last])
