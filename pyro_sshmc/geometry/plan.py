"""Which block each site is in, and where its mass comes from."""

import copy
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from pyro_sshmc.geometry.ordering import ordered_sites
from pyro_sshmc.geometry.priors import read_geometry
from pyro_sshmc.geometry.shapes import LARGEST_EXACT_BLOCK, MOST_DENSE_ENTRIES, DenseGeometry, broadcasts_to
from pyro_sshmc.messages import listing
from pyro_sshmc.model import Prior, Target
from pyro_sshmc.model.inspection import ancestors
from pyro_sshmc.model.sites import unwrap

Treatment = Literal["rescaled", "automatic mass", "given mass", "constant mass"]


class SitePlan(NamedTuple):
    """How the kernel treats one site.

    Attributes:
        block: ``"hyper"`` or ``"param"``.
        treatment: ``"rescaled"``, ``"automatic mass"``, ``"given mass"`` or ``"constant mass"``.
        geometry: The form of the prior's precision that the treatment uses, if it uses one; ``"joint"`` for a
            site that has a geometry only because it is joined; or ``"increments"`` for a positive ordered vector.
        reason: Why, in words.
    """

    block: Literal["hyper", "param"]
    treatment: Treatment
    geometry: str | None
    reason: str


class Plan(dict[str, SitePlan]):
    """How the kernel treats each site. It prints as a table.

    Attributes:
        joined: The groups of sites that share a joint geometry.
    """

    joined: tuple[tuple[str, ...], ...] = ()

    def copy(self) -> "Plan":
        return copy.copy(self)

    def join(self, names: Sequence[str], treatment: Treatment, why: str) -> None:
        self.joined += (tuple(names),)
        for name in names:
            others = [other for other in names if other != name]
            reason = f"joined{f' with {listing(others)}' if others else ''}: {why}"
            self[name] = SitePlan(self[name].block, treatment, self[name].geometry or "joint", reason)

    def note(self, names: Sequence[str], why: str) -> None:
        """Say why some sites have no joint geometry."""
        for name in names:
            self[name] = self[name]._replace(reason=f"{self[name].reason}; no joint geometry, as {why}")

    def __repr__(self) -> str:
        groups = {name: f"group {number}" for number, names in enumerate(self.joined, 1) for name in names}
        rows = [("site", "block", "treatment", "geometry", "joined", "why")]
        rows += [
            (name, *site[:2], site.geometry or "-", groups.get(name, "-"), site.reason)
            for name, site in self.items()
        ]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def sites_with(plan: Plan, *treatments: Treatment) -> list[str]:
    return [name for name, site in plan.items() if site.treatment in treatments]


def marked_hyper(target: Target, hyper: Sequence[str] | None) -> Sequence[str] | None:
    """The named sites, or else the marked ones, or ``None`` if the user has left the choice open."""
    if hyper is None:
        return [name for name, site in target.sites.items() if site.marked_hyper] or None
    target.check_names("hyper", hyper)
    return hyper


def parents_of(target: Target) -> set[str]:
    """The sites on which another latent site's prior depends."""
    return {parent for site in target.sites.values() for parent in site.parents}


class _Reading(NamedTuple):
    geometry: str | None
    obstacle: str | None
    scale_parents: frozenset[str] = frozenset()


@torch.enable_grad()
def _read_priors(target: Target) -> dict[str, _Reading]:
    example = target.layout.unpack(target.example())
    leaves = {name: value.clone().requires_grad_() for name, value in example.items()}
    readings = {}

    def assign(prior: Prior) -> Tensor:
        name = prior.name
        geometry = None if target.sites[name].opaque else read_geometry(prior, target.like.dtype)
        if geometry is None:
            family, mask = unwrap(prior.distribution, prior.mask)
            unknown = "its prior is masked" if mask is False else f"{type(family).__name__} is not registered"
            readings[name] = _Reading(None, target.sites[name].opaque or unknown)
        else:
            shape = leaves[name].shape
            scale = geometry.scale.shape[:-1] if isinstance(geometry, DenseGeometry) else geometry.scale.shape
            if not (broadcasts_to(geometry.loc.shape, shape) and broadcasts_to(scale, shape)):
                raise ValueError(
                    f"The geometry registered for site {name!r} does not broadcast to its unconstrained shape "
                    f"{tuple(shape)}. Give loc and scale in the coordinates of biject_to(support)."
                )
            readings[name] = _Reading(geometry._label(shape), None, ancestors(geometry[1:], leaves))
        return leaves[name]

    target.visit(assign)
    return readings


def _treat(
    parents: frozenset[str], reading: _Reading, rescale: bool, is_hyper: bool, own_block: Collection[str]
) -> tuple[Treatment, str]:
    if reading.obstacle:
        return "constant mass", reading.obstacle
    correlated = reading.geometry != "diagonal"
    if not parents and not correlated:
        return "constant mass", "its prior depends on no latent site"
    if rescale:
        return (
            "rescaled",
            f"its prior depends on {listing(sorted(parents))}" if parents else "its prior is correlated",
        )
    if is_hyper:
        return "constant mass", "it is a hyperparameter that is not rescaled"
    if clash := reading.scale_parents.intersection(own_block):
        return "constant mass", f"its prior's precision depends on {listing(sorted(clash))}, in its own block"
    if reading.scale_parents:
        return "automatic mass", f"its prior's precision depends on {listing(sorted(reading.scale_parents))}"
    if correlated:
        return "automatic mass", "its prior is correlated"
    return "constant mass", "its prior's precision depends on no latent site"


def make_plan(
    target: Target, hyper: Sequence[str], rescale: bool | Sequence[str], given: Mapping[str, str]
) -> Plan:
    """``given`` maps each site that has a mass from the user to the argument that gave it."""
    if not isinstance(rescale, bool):
        target.check_names("rescale", rescale)
    params = [name for name in target.sites if name not in hyper]
    plan, ordered = Plan(), ordered_sites(target) if rescale is True and not given else []
    for name, reading in _read_priors(target).items():
        block: Literal["hyper", "param"] = "hyper" if name in hyper else "param"
        if name in given:
            plan[name] = SitePlan(block, "given mass", None, f"{given[name]} names it")
            continue
        if name in ordered:
            plan[name] = SitePlan(block, "rescaled", "increments", "it is positive and ordered")
            continue
        wanted = rescale if isinstance(rescale, bool) else name in rescale
        treatment, reason = _treat(target.sites[name].parents, reading, wanted, name in hyper, params)
        plan[name] = SitePlan(
            block, treatment, None if treatment == "constant mass" else reading.geometry, reason
        )
        if wanted and reading.obstacle and not isinstance(rescale, bool):
            warnings.warn(
                f"Site {name!r} cannot be rescaled, because {reason}. It gets a constant mass.", stacklevel=2
            )
        if plan[name].geometry in ("dense, sequential", "dense, prior only"):
            warnings.warn(
                f"Site {name!r}, of shape {tuple(target.sites[name].shape)}, is past the limit for an exact "
                f"dense geometry ({LARGEST_EXACT_BLOCK} entries a block, {MOST_DENSE_ENTRIES:,} matrix entries "
                f"in all), so it gets the cheaper '{reading.geometry}'. The draws are as valid, and may mix "
                "more slowly.",
                stacklevel=2,
            )
    return plan
