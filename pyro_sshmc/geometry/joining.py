"""Which sites share a joint geometry."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import torch
from pyro.distributions import Unit
from torch import Tensor

from pyro_sshmc.distributions.elimination import eliminate
from pyro_sshmc.geometry.candidate import FEW_LEVELS, Candidate, connected_parts
from pyro_sshmc.geometry.joint import Joint
from pyro_sshmc.geometry.plan import Plan, sites_with
from pyro_sshmc.geometry.quadratic.assembly import Assembly
from pyro_sshmc.geometry.quadratic.tape import Unreadable
from pyro_sshmc.geometry.reading import Reading
from pyro_sshmc.geometry.worth import joint_cost, model_cost
from pyro_sshmc.messages import listing
from pyro_sshmc.model import Posterior
from pyro_sshmc.model.handler import sample_sites
from pyro_sshmc.model.sites import unwrap

MOST_MULTIPLICATIONS = 2e7
FOR_A_FUNNEL, DEAREST = 15.0, 60.0
"""A joint geometry may make a gradient this many times dearer: where the shape changes with a scale that is poorly
known; and at most, where the site-wise geometry would need that many more steps."""


class Blocks(NamedTuple):
    """The published algorithm's blocks. Its mass may move with the hyperparameters alone."""

    hyper: Collection[str]
    may_grow: bool
    """Whether a site on which the mass depends may be made a hyperparameter."""


def _join(
    candidate: Candidate,
    plan: Plan,
    blocks: Blocks | None,
    written: Collection[str],
    earlier: Collection[str] | None,
) -> tuple[Joint, str] | None:
    """A joint geometry and the reason for it, or ``None`` where the site-wise one misses nothing."""
    target, reading, sites = candidate.target, candidate.reading, candidate.sites
    hidden = candidate.hides_a_scale(written)
    located = bool(blocks and len(sites) > 1 and not set(sites).isdisjoint(blocks.hyper))
    coupled = candidate.couples(sites if blocks else candidate.effects)
    if not (coupled or hidden or located):
        return None
    base = model_cost(reading, target.layout.size)
    # The site-wise geometry misses all of a running sum, of a constraint on a sum, and of a field's links.
    summed = candidate.rebased.any() or candidate.structure.long_rows or reading.fields.intersection(sites)
    allowed = DEAREST if summed else FOR_A_FUNNEL if hidden or located else 1.0
    if coupled and candidate.effects and not summed:
        curvature = candidate.curvature(reading.example)
        # One direction within one site, as left by subtracting its mean, is no trade-off.
        if curvature.open_directions() > (len(candidate.effects) == 1):
            few = min(len(reading.coordinates[name]) for name in candidate.effects) <= FEW_LEVELS
            funnel = few and not candidate.bilinear
            saved = curvature.steps_saved(len(candidate.effects))
            allowed = min(DEAREST, max(allowed, FOR_A_FUNNEL * funnel, saved))
    if earlier is not None:
        allowed = DEAREST if set(sites) <= set(earlier) else 1.0
    if allowed <= 1:
        return None
    centred, values = ([], candidate.basis) if blocks else candidate.centre()
    pattern = eliminate(
        candidate.structure.graph("precision"), min(MOST_MULTIPLICATIONS, allowed * base / 0.7)
    )
    if pattern is None or 1 + joint_cost(candidate.structure, pattern) / base > allowed:
        raise Unreadable("its factor would be too large for what it saves")
    held = []
    if blocks:
        may_move = [name for name in plan if blocks.may_grow and plan[name].treatment == "constant mass"]
        held = [name for name in plan if name not in blocks.hyper and name not in may_move]
    joint = Joint(target.layout, sites, Assembly(candidate.structure, pattern, target.like), centred, held)
    if blocks and not joint.inputs:
        return None
    candidate.check(joint, candidate.settle(joint, values))
    if coupled:
        return joint, "their entries trade off against each other"
    return joint, "a location stays with its effects" if located else "a scale acts outside their priors"


def _is_real(target: Posterior, name: str) -> bool:
    site = target.sites[name]
    if (
        site.opaque
        or site.moving_support
        or target.layout.shapes[name] != site.shape
        or not site.shape.numel()
    ):
        return False
    probe = target.like.new_full(site.shape, -3.0)
    return torch.equal(site.transform(probe), probe)


def _written_priors(target: Posterior, example: dict[str, Tensor]) -> list[str]:
    """Terms that are no likelihood of data."""
    sites = sample_sites(target.trace(lambda prior: example[prior.name])[0])
    return [
        name
        for name, site in sites.items()
        if name in target.sites or isinstance(unwrap(site["fn"])[0], Unit)
    ]


@torch.no_grad()
@np.errstate(all="ignore")
def find_joints(
    target: Posterior,
    plan: Plan,
    excluded: Collection[str],
    blocks: Blocks | None,
    earlier: Collection[str] | None,
) -> list[Joint]:
    """Join the sites for which that pays, and say so in the plan. ``blocks`` is ``None`` in the default mode.

    ``earlier`` is the sites that a warm start's run had joined. Whether joining pays can turn on a few rows, and that
    run's tuning is then worth more.

    Any geometry gives a valid sampler, so whatever goes wrong here only leaves sites to their own geometries.
    """
    cheap = [
        name
        for name, site in plan.items()
        if site.treatment != "given mass" and "," not in (site.geometry or "")
    ]
    names = [name for name in cheap if name not in excluded and _is_real(target, name)]
    if target.layout.select(names).size < 2 or target.like.dtype != torch.float64:
        return []
    carried = {
        name: target.sites[name].parents
        for name in sites_with(plan, "rescaled", "automatic mass")
        if plan[name].geometry != "increments"
    }
    try:
        reading = Reading(target, names, carried)
        parts = list(connected_parts(reading)) if reading.pieces else []
        written = _written_priors(target, reading.example)
    except Exception as error:
        plan.note(names, _why(error))
        return []
    joints = []
    for sites, pieces in parts:
        try:
            if found := _join(
                Candidate(target, reading, plan, sites, pieces), plan, blocks, written, earlier
            ):
                joints.append(found[0])
                moves = f", and it moves with {listing(sorted(found[0].inputs))}" if found[0].inputs else ""
                plan.join(sites, "automatic mass" if blocks else "rescaled", found[1] + moves)
        except Exception as error:
            plan.note(sites, _why(error))
    return joints


def _why(error: Exception) -> str:
    return (
        str(error)
        if isinstance(error, Unreadable)
        else f"reading it failed with {type(error).__name__}: {error}"
    )
