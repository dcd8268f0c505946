"""The sampler's coordinates: a rescaled site moves with its parents, θ = h(φ) + S(φ) z.

Joined sites move together, before the model runs. The others move one by one, as it meets them.

A *position* holds z for the rescaled sites and the unconstrained value for the others. A *draw* holds what users
see: each site's unconstrained value, or the constrained one where the support depends on a latent site, since
no fixed transform could recover that.
"""

from collections.abc import Collection, Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_sshmc.geometry.joint import Joint
from pyro_sshmc.geometry.ordering import from_increments, to_increments
from pyro_sshmc.geometry.plan import Plan, parents_of, sites_with
from pyro_sshmc.geometry.priors import density_of_offset, read_geometry
from pyro_sshmc.geometry.shapes import LARGEST_FITTED_BLOCK, Conditional, Geometry
from pyro_sshmc.geometry.siblings import Siblings, density_of_offsets
from pyro_sshmc.geometry.skew import Skew
from pyro_sshmc.model import Layout, Prior, Target
from pyro_sshmc.model.target import StructureError

MOST_ANCHORS, MOST_SKEWED = 24, 24
ABOVE_ROUNDING = 1e3


class Fit(NamedTuple):
    """The gradient of all but a site's own prior, as weight·(pull + anchors·coupling − curvature·θ).

    The curvature is a number for each coordinate, or a matrix for each group of a site with small dense blocks.
    The *anchors* are coordinates such as a fixed effect's, which shifts what the data say about a site,
    or a noise scale's, which weights it.
    """

    curvature: Tensor
    pull: Tensor
    coupling: Tensor
    """A row for each anchor."""
    tempering: Tensor
    """The log weight of each site, linear in the anchors: a row for each, and a last row for the constant."""
    joint: Tensor
    """The joint geometries' tunings, end to end."""
    skew: Tensor
    """A row for each field of ``Skew``."""

    def log_weights(self, anchors: Tensor) -> Tensor:
        return (anchors[..., None] * self.tempering[..., :-1, :]).sum(-2) + self.tempering[..., -1, :]


class Survey(NamedTuple):
    position: Tensor
    unconstrained: Tensor
    gradient: Tensor
    """Of the log density by each site's unconstrained value, with the rescaled sites after it carried along."""


class Placer:
    """Turns a position into unconstrained values, site by site, during one run of the model."""

    def __init__(self, rescaling: "Rescaling", coordinates: dict[str, Tensor], fit: Fit) -> None:
        self._rescaling, self._coordinates = rescaling, coordinates
        layout, siblings = rescaling.target.layout, rescaling.siblings
        self._curvature = siblings.gather(rescaling.curvature_layout.unpack(fit.curvature))
        self._pull = siblings.gather(layout.unpack(fit.pull))
        if rescaling.anchors.size:
            anchors = rescaling.anchors.pack(coordinates)
            weights = siblings.gather(
                dict(zip(layout.names, fit.log_weights(anchors).exp().unbind(), strict=True))
            )
            coupling = siblings.gather(layout.unpack(fit.coupling), 1)
            for name in layout.names:
                if name in rescaling.fitted and siblings.first.get(name, name) == name:
                    weight, dims = weights[name], self._pull[name].dim()
                    weight = weight.reshape(-1, *[1] * (dims - 1)) if weight.dim() else weight
                    shift = (anchors.reshape(-1, *[1] * dims) * coupling[name]).sum(0)
                    self._pull[name] = weight * (self._pull[name] + shift)
                    self._curvature[name] = weight * self._curvature[name]
        self._groups: dict[str, tuple[list[Prior], Tensor, Tensor]] = {}
        """For each group of siblings: the priors met so far, the centre, and the distances from it."""
        self.unconstrained: dict[str, Tensor] = {}
        self.log_jacobians: list[Tensor] = []
        self.own: dict[str, Tensor] = {}
        """The priors' terms that follow from the coordinates, without rounding."""

    def geometry(self, prior: Prior) -> Geometry:
        geometry = read_geometry(prior, self._rescaling.target.like.dtype)
        if geometry is None:
            raise StructureError(
                f"The prior of site {prior.name!r} changes its family from one run of the model to the next. "
                "Leave it out of rescale, or keep to one family."
            )
        return geometry

    def conditional(self, prior: Prior) -> Conditional:
        return self.geometry(prior)._condition(self._curvature[prior.name], self._pull[prior.name])

    def __call__(self, prior: Prior) -> Tensor:
        name, value = prior.name, self._coordinates[prior.name]
        if name in self._rescaling.siblings.first:
            return self._with_siblings(prior, self._rescaling.siblings.first[name])
        if name in self._rescaling.rescaled:
            loc, factor, shift = self.conditional(prior)
            self.log_jacobians.append(factor.log_det(value))
            value = self._from_centre(prior, loc, factor.apply(shift + value))
        elif name in self._rescaling.centred:
            value = self._from_centre(prior, self.geometry(prior).loc, value)
        self.unconstrained[name] = value
        return value

    def _with_siblings(self, prior: Prior, first: str) -> Tensor:
        names = self._rescaling.siblings.groups[first]
        if first not in self._groups:
            standard = torch.stack([self._coordinates[name] for name in names])
            loc, factor, shift = self.conditional(prior._replace(name=first))
            self.log_jacobians.append(factor.log_det(standard))
            self._groups[first] = ([], loc, offsets := factor.apply(shift + standard))
            self.unconstrained.update(zip(names, (loc + offsets).unbind(), strict=True))
        priors, loc, offsets = self._groups[first]
        priors.append(prior)
        in_order = len(priors) == len(names) and [each.name for each in priors] == names
        if in_order and (own := density_of_offsets(priors, loc, offsets)) is not None:
            self.own |= dict.fromkeys(names, own.new_zeros(())) | {first: own}
        return self.unconstrained[prior.name]

    def _from_centre(self, prior: Prior, loc: Tensor, offset: Tensor) -> Tensor:
        if (own := density_of_offset(prior, offset)) is not None:
            self.own[prior.name] = own
        return loc + offset


class Rescaling:
    """A target in the sampler's coordinates, for one chain."""

    def __init__(self, target: Target, plan: Plan, joints: Sequence[Joint] = ()) -> None:
        self.target, self.joints = target, joints
        self.joined = frozenset(name for joint in joints for name in joint.layout.names)
        self.centred = frozenset(name for joint in joints for name in joint.centred)
        self.moved = frozenset(sites_with(plan, "rescaled"))
        """The sites whose position is not their unconstrained value."""
        self.ordered = [name for name, site in plan.items() if site.geometry == "increments"]
        self.rescaled = self.moved - self.joined - {*self.ordered}
        """Those among them that move by themselves, with their parents."""
        self.fitted = self.rescaled | frozenset(sites_with(plan, "automatic mass")) - self.joined
        self.siblings = Siblings(target, self.rescaled)
        own = [name for name in plan if name not in self.fitted | self.joined]
        # A parent acts through the prior already.
        self.anchors = self._smallest({*own} - parents_of(target), MOST_ANCHORS if self.rescaled else 0)
        learns = self.moved and not sites_with(plan, "given mass", "automatic mass")
        scales = {name for joint in joints for name in joint.inputs} | parents_of(target)
        self.skewed = self._smallest(scales.intersection(own), MOST_SKEWED if learns else 0)
        self.blocked = [
            name
            for name, shape in target.layout.shapes.items()
            if name in self.fitted and plan[name].geometry == "dense" and shape[-1] <= LARGEST_FITTED_BLOCK
        ]
        shapes = target.layout.shapes
        self.curvature_layout = Layout(
            shapes | {name: shapes[name] + shapes[name][-1:] for name in self.blocked}, target.like
        )

    def _smallest(self, names: Collection[str], room: int) -> Layout:
        """As many of these sites as fit in so many coordinates."""
        layout = self.target.layout
        free = [name for name, site in self.target.sites.items() if name in names and not site.moving_support]
        free.sort(key=lambda name: layout.shapes[name].numel())
        totals = accumulate(layout.shapes[name].numel() for name in free)
        return layout.select(name for name, total in zip(free, totals, strict=True) if total <= room)

    def diagonal_fit(self, curvature: Tensor, pull: Tensor) -> Fit:
        """The fit with a given curvature for each coordinate, and no coupling."""
        pieces = self.target.layout.unpack(curvature)
        pieces |= {name: pieces[name].diag_embed() for name in self.blocked}
        coupling = pull.new_zeros(*pull.shape[:-1], self.anchors.size, pull.shape[-1])
        tempering = pull.new_zeros(*pull.shape[:-1], self.anchors.size + 1, len(pieces))
        joint = torch.cat([pull.new_zeros(0), *(each.first_tuning for each in self.joints)])
        joint = joint.repeat(*pull.shape[:-1], 1)
        skew = pull.new_zeros(*pull.shape[:-1], len(Skew._fields), self.skewed.size)
        curvature = self.curvature_layout.pack(pieces, curvature.shape[:-1])
        return Fit(curvature, pull, coupling, tempering, joint, skew)

    def tuned_joints(self, fit: Fit, moved: bool) -> Iterator[tuple[Joint, Tensor]]:
        """Those that move their sites, or else those that are masses."""
        tunings = fit.joint.split([joint.size for joint in self.joints], -1) if self.joints else ()
        for joint, tuning in zip(self.joints, tunings, strict=True):
            if (joint.layout.names[0] in self.moved) == moved:
                yield joint, tuning

    def placer(self, position: Tensor | dict[str, Tensor], fit: Fit) -> Placer:
        coordinates = self.target.layout.unpack(position) if isinstance(position, Tensor) else dict(position)
        joints, log_jacobians = list(self.tuned_joints(fit, moved=True)), []
        if self.skewed.size:
            straight, slope = Skew(*fit.skew).apply(self.skewed.pack(coordinates))
            coordinates |= self.skewed.unpack(straight)
            log_jacobians.append(slope.log().sum())
        for name in self.ordered:
            coordinates[name], log_jacobian = from_increments(coordinates[name])
            log_jacobians.append(log_jacobian)
        values = dict(coordinates)
        if any(joint.inputs & self.rescaled for joint, _ in joints):
            # No joined site is a parent of one that moves by itself, so any values will do for them.
            first = Placer(self, values | {name: torch.zeros_like(values[name]) for name in self.joined}, fit)
            self.target.visit(first)
            values = first.unconstrained
        for joint, tuning in joints:
            placed, log_jacobian = joint.place(joint.layout.pack(coordinates), values, tuning)
            coordinates |= joint.layout.unpack(placed)
            log_jacobians.append(log_jacobian)
        placer = Placer(self, coordinates, fit)
        placer.log_jacobians += log_jacobians
        return placer

    def evaluate(self, placer: Placer) -> tuple[Tensor, Tensor]:
        """The potential energy, with the rescaling's Jacobian, and the draw."""
        log_density, values, _ = self.target.total(placer, placer.own)
        return -sum(placer.log_jacobians, log_density), self._draw(placer, values)

    def draw(self, position: Tensor, fit: Fit) -> Tensor:
        placer = self.placer(position, fit)
        return self._draw(placer, self.target.visit(placer))

    def _draw(self, placer: Placer, values: dict[str, Tensor]) -> Tensor:
        moving = {name: values[name] for name, site in self.target.sites.items() if site.moving_support}
        return self.target.layout.pack(placer.unconstrained | moving)

    def survey(
        self, nudge: Tensor, draw: Tensor, gradient: Tensor, fit: Fit
    ) -> tuple[Tensor, Survey, Tensor]:
        """Find a draw's position, and carry the potential's gradient there over to the unconstrained values.

        The first result's derivative by ``nudge``, a vector of zeros, is the gradient of each site's own prior.
        The last result is how far rounding may have taken the two gradients.
        """
        layout, siblings = self.target.layout, self.siblings
        values, placer = layout.unpack(draw), Placer(self, layout.unpack(draw), fit)
        nudges, positions, gradients, rounding = (
            siblings.gather(layout.unpack(each)) for each in (nudge, draw, -gradient, torch.zeros_like(draw))
        )
        own = [nudge.sum() * 0]

        def assign(prior: Prior) -> Tensor:
            if (first := siblings.first.get(prior.name)) is None:
                return locate(prior)
            if first not in placer.unconstrained:
                locate(prior._replace(name=first))
            placer.unconstrained[prior.name] = values[prior.name]
            return values[prior.name]

        def locate(prior: Prior) -> Tensor:
            name = prior.name
            if self.target.sites[name].moving_support:
                positions[name] = prior.transform.inv(positions[name])
            value = placer.unconstrained[name] = positions[name]
            if name in self.fitted:
                own.append(prior.log_density(value + nudges[name]))
            if name in self.rescaled:
                loc, factor, shift = placer.conditional(prior)
                positions[name] = factor.solve(value - loc) - shift
                gradients[name] = factor.solve(gradients[name], transpose=True)
                digits_lost = 1 + (value / (value - loc)).abs()
                rounding[name] = (
                    ABOVE_ROUNDING * torch.finfo(value.dtype).eps * digits_lost * gradients[name].abs()
                )
            elif name in self.ordered:
                positions[name] = to_increments(value)
            elif name in self.centred:
                positions[name] = value - placer.geometry(prior).loc
            return value

        self.target.visit(assign)
        for joint, tuning in self.tuned_joints(fit, moved=True):
            standard = joint.standardise(joint.layout.pack(positions), placer.unconstrained, tuning)
            positions |= joint.layout.unpack(standard)
        if self.skewed.size:
            positions |= self.skewed.unpack(Skew(*fit.skew).invert(self.skewed.pack(positions)))
        found = (siblings.spread(positions), placer.unconstrained, siblings.spread(gradients))
        return (
            torch.stack(own).sum(),
            Survey(*map(layout.pack, found)),
            layout.pack(siblings.spread(rounding)),
        )
