"""Masses that depend on the other block: the user's, and the automatic G = P(φ) + B."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_sshmc.geometry.factors import Factor, Flattened, Inverse, Scale, Triangular
from pyro_sshmc.geometry.plan import Plan
from pyro_sshmc.geometry.rescaling import Fit, Placer, Rescaling
from pyro_sshmc.geometry.shapes import broadcasts_to
from pyro_sshmc.model import Prior, Target

MassFunction = Callable[[dict[str, Tensor]], Mapping[str, Any]]
LARGEST_GIVEN_BLOCK = 4096


class MassError(ValueError):
    """A mass function cannot be used."""


class _OtherBlock(dict[str, Tensor]):
    """The values that a mass may read."""

    def __init__(self, argument: str, values: Mapping[str, Tensor], own: Sequence[str]) -> None:
        super().__init__({name: value for name, value in values.items() if name not in own})
        self._argument, self._own = argument, own

    def __missing__(self, name: str) -> Tensor:
        what = "is in its own block" if name in self._own else "is not a latent site"
        raise MassError(
            f"{self._argument} reads {name!r}, which {what}. A block's mass may depend only on the other block: "
            f"{', '.join(self) or 'no site'}. Drop {name!r} from it, or change hyper."
        )

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self._own else super().get(name, default)


def _as_factor(name: str, mass: Tensor, shape: torch.Size) -> Factor:
    size = shape.numel()
    if broadcasts_to(mass.shape, shape):
        return Scale(mass.rsqrt())
    per_group = len(shape) > 0 and mass.shape in ((*shape, shape[-1]), (shape[-1], shape[-1]))
    if not per_group and mass.shape != (size, size):
        raise MassError(
            f"The mass of site {name!r} has shape {tuple(mass.shape)}. Give a scalar, a diagonal of the site's "
            f"unconstrained shape {tuple(shape)}, or a dense matrix of shape {(size, size)}."
        )
    if mass.shape[-1] > LARGEST_GIVEN_BLOCK:
        raise MassError(
            f"The dense mass of site {name!r} has {mass.shape[-1]} rows, past the limit of {LARGEST_GIVEN_BLOCK}. "
            "Give a diagonal, or one block for each group."
        )
    factor = Inverse(Triangular(torch.linalg.cholesky(mass)), transposed=True)
    return factor if per_group else Flattened(factor, shape)


class GivenMass:
    """A user's function from the other block's constrained values to masses by site, checked at one point."""

    def __init__(self, argument: str, function: MassFunction, target: Target, own: Sequence[str]) -> None:
        self._argument, self._function, self._target, self._own = argument, function, target, own
        values = {name: site.example for name, site in target.sites.items()}
        self.sites = list(self._masses(values))
        target.check_names(argument, self.sites)
        for name in self.sites:
            if name not in own:
                raise MassError(
                    f"{argument} gives a mass to {name!r}, which is in the other block. Its own block has: "
                    f"{', '.join(own) or 'no site'}. Move the mass, or change hyper."
                )
        self.check(values)

    def _masses(self, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        masses = self._function(_OtherBlock(self._argument, values, self._own))
        if not isinstance(masses, Mapping):
            raise MassError(
                f"{self._argument} must return a dict from site to mass, not {type(masses).__name__}."
            )
        like = self._target.like
        return {
            name: torch.as_tensor(mass, dtype=like.dtype, device=like.device) for name, mass in masses.items()
        }

    def check(self, values: Mapping[str, Tensor]) -> None:
        for name, mass in self._masses(values).items():
            try:
                factor = _as_factor(name, mass, self._target.layout.shapes[name])
                valid = bool(factor.log_diagonal().isfinite().all())
                if valid and not isinstance(factor, Scale):
                    valid = bool((mass - mass.mT).abs().max() <= 1e-4 * mass.abs().max())
            except torch.linalg.LinAlgError:
                valid = False
            if not valid:
                raise MassError(
                    f"The mass that {self._argument} gives to site {name!r} is not positive definite. A scalar or "
                    "diagonal must be positive and finite; a matrix must be symmetric with positive eigenvalues."
                )

    def factors(self, values: Mapping[str, Tensor]) -> dict[str, Factor]:
        masses, shapes = self._masses(values), self._target.layout.shapes
        return {name: _as_factor(name, masses[name], shapes[name]) for name in self.sites}


class BlockMass:
    """One block's kinetic energy. Sites with no mass of their own have unit mass here."""

    def __init__(self, rescaling: Rescaling, plan: Plan, own: Sequence[str], given: GivenMass | None) -> None:
        target = rescaling.target
        self._rescaling, self._given = rescaling, given
        self.layout = target.layout.select(own)
        self._other = target.layout.select(name for name in plan if name not in own)
        automatic = [name for name in own if plan[name].treatment == "automatic mass"]
        self._automatic = [name for name in automatic if name not in rescaling.joined]
        self._joined = rescaling.joined.intersection(automatic)
        self._example = target.layout.unpack(target.example())
        self.sites = [*automatic, *(given.sites if given else ())]
        """Those whose mass may depend on the other block."""

    def _sitewise(self, other: dict[str, Tensor], fit: Fit) -> dict[str, Factor]:
        """The block's own sites are held at fixed values, so nothing in the model can make the mass read them."""
        if not (self._automatic or self._given):
            return {}
        placer, factors = Placer(self._rescaling, self._example | other, fit), {}

        def assign(prior: Prior) -> Tensor:
            if prior.name in self._automatic:
                factors[prior.name] = placer.conditional(prior).factor
            return self._example[prior.name] if prior.name in self.layout.shapes else placer(prior)

        values = self._rescaling.target.visit(assign)
        return factors | (self._given.factors(values) if self._given else {})

    def _transformed(
        self, vector: Tensor, other: Tensor, fit: Fit, change: Callable[[Factor, Tensor], Tensor]
    ) -> dict[str, Tensor]:
        """The sites of a vector, after each factor has changed its own."""
        pieces, values = self.layout.unpack(vector), self._other.unpack(other)
        for name, factor in self._sitewise(values, fit).items():
            pieces[name] = change(factor, pieces[name])
        for joint, tuning in self._rescaling.tuned_joints(fit, moved=False) if self._joined else ():
            factor = joint.factor(values, tuning)
            pieces |= joint.layout.unpack(change(factor, joint.layout.pack(pieces)))
        return pieces

    def kinetic_energy(self, momentum: Tensor, other: Tensor, fit: Fit) -> Tensor:
        """½ rᵀG⁻¹r + ½ log|G|."""
        terms = [momentum.new_zeros(())]

        def whiten(factor: Factor, piece: Tensor) -> Tensor:
            terms.append(-factor.log_det(piece))
            return factor.apply(piece, transpose=True)

        pieces = self._transformed(momentum, other, fit, whiten).values()
        return sum([*terms[1:], *(0.5 * (piece * piece).sum() for piece in pieces)], terms[0])

    def momentum(self, noise: Tensor, other: Tensor, fit: Fit) -> Tensor:
        """Standard normal noise, turned into a draw from N(0, G)."""
        return self.layout.pack(
            self._transformed(noise, other, fit, lambda factor, x: factor.solve(x, transpose=True))
        )
