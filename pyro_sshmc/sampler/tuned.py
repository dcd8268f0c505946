"""What a chain has learnt, apart from its run: for the user to read, and for a later run to start from."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_sshmc.compiler.trees import named_leaves
from pyro_sshmc.messages import quoted
from pyro_sshmc.sampler.dynamics import Dynamics

DRAW = "current.draw"
_OF_THE_RUN = ("tuning.max_depth", "tuning.step_size.adapting", "tuning.fit.joint")
"""The last has a shape that follows the data's rows."""


def _chain_axis(name: str) -> int:
    """A mass's directions are stored by bundles."""
    return int(name.endswith((".directions", ".stretch")))


def _handed_on(name: str) -> bool:
    return name == DRAW or (name.startswith("tuning.") and not name.startswith(_OF_THE_RUN))


def _treatments(dynamics: Dynamics) -> dict[str, tuple[str, str | None, bool]]:
    joined = {name for names in dynamics.plan.joined for name in names}
    return {name: (site.treatment, site.geometry, name in joined) for name, site in dynamics.plan.items()}


class Tuned(NamedTuple):
    """One chain's tuning and latest draw. It holds arrays, since torch sends tensors between processes by files."""

    shapes: dict[str, tuple[int, ...]]
    """Unconstrained, in the order of a draw."""
    moving: frozenset[str]
    treatments: dict[str, tuple[str, str | None, bool]]
    joined: frozenset[str]
    blocks: list[list[str]]
    """The sites that each constant mass covers."""
    arrays: dict[str, np.ndarray]

    @classmethod
    def of(cls, dynamics: Dynamics, state: Mapping[str, Tensor], chain: int) -> "Tuned":
        """From a state of ``Chains``."""
        target = dynamics.target
        own = {
            name: tensor.narrow(_chain_axis(name), chain, 1) if tensor.dim() else tensor
            for name, tensor in state.items()
            if _handed_on(name)
        }
        return cls(
            {name: tuple(shape) for name, shape in target.layout.shapes.items()},
            frozenset(name for name, site in target.sites.items() if site.moving_support),
            _treatments(dynamics),
            dynamics.rescaling.joined,
            [layout.names for layout in dynamics.transition.layouts],
            {name: tensor.detach().cpu().numpy().copy() for name, tensor in own.items()},
        )

    def _size(self, name: str) -> int:
        return int(np.prod(self.shapes[name]))

    def _places(self, names: Sequence[str], order: Sequence[str]) -> np.ndarray:
        """Where some sites' coordinates lie in a vector that holds sites in that order."""
        ends = dict(zip(order, np.cumsum([self._size(name) for name in order]), strict=True))
        return np.concatenate([np.arange(ends[name] - self._size(name), ends[name]) for name in names])

    def inverse_mass(self, names: Sequence[str], dense: bool) -> np.ndarray:
        """The constant mass's inverse over some sites, or its diagonal."""
        order = [name for block in self.blocks for name in block]
        scales, rows, excess, first = [], [], [], 0
        total = sum(map(self._size, order))
        for side in range(len(self.blocks)):
            scale, directions, stretch, used = (
                self.arrays[f"tuning.metrics.{side}.{field}"]
                for field in ("scale", "directions", "stretch", "bundles")
            )
            size, stretch = scale.shape[-1], stretch[: int(used)].ravel()
            directions = directions[: int(used)].reshape(len(stretch), size)
            rows.append(np.pad(directions, ((0, 0), (first, total - first - size))))
            scales.append(scale[0])
            excess.append(stretch**2 - 1)
            first += size
        places = self._places(names, order)
        scale, directions = np.concatenate(scales)[places], np.concatenate(rows)[:, places]
        weighted = np.concatenate(excess)[:, None] * directions
        if dense:
            return scale[:, None] * (np.eye(len(places)) + directions.T @ weighted) * scale
        return scale**2 * (1 + (directions * weighted).sum(0))

    def check_sites(self, dynamics: Dynamics) -> None:
        """Refuse a model whose sites are not this chain's."""
        target = dynamics.target
        now = {name: tuple(shape) for name, shape in target.layout.shapes.items()}
        for name in {**self.shapes, **now}:
            if name not in now or name not in self.shapes:
                found = f"site {name!r} is only in {'this' if name in now else 'that'} run"
            elif now[name] != self.shapes[name]:
                found = (
                    f"site {name!r} had the unconstrained shape {self.shapes[name]}, and now has {now[name]}"
                )
            elif target.sites[name].moving_support != (name in self.moving):
                found = f"the support of site {name!r} depends on a latent site in only one of them"
            else:
                continue
            raise ValueError(
                f"warm_start is a run of other sites: {found}. Keep every site and its shape, such as the "
                "levels of a group that has no rows left, or leave warm_start out."
            )

    def misfit(self, dynamics: Dynamics) -> str | None:
        """Why the tuning means nothing to these dynamics of the same sites, if so."""
        regrouped = self.joined ^ dynamics.rescaling.joined
        treatments = _treatments(dynamics).items()
        if names := [name for name, now in treatments if now != self.treatments[name] or name in regrouped]:
            return f"site {quoted(names, 3)} is treated otherwise (see kernel.site_plan)"
        if self.blocks != [layout.names for layout in dynamics.transition.layouts] or list(
            self.shapes
        ) != list(dynamics.plan):
            return "its sites are in other blocks, or in another order"
        own = named_leaves({"tuning": dynamics.allocate(1).tuning})
        wanted = {name: tuple(tensor.shape) for name, tensor in own.items() if _handed_on(name)}
        if wanted != {name: array.shape for name, array in self.arrays.items() if name != DRAW}:
            return "its mass has another form"
        return None

    def draw(self, dynamics: Dynamics) -> Tensor:
        target = dynamics.target
        values = self.arrays[DRAW][0, self._places(target.layout.names, list(self.shapes))]
        return torch.from_numpy(values).to(target.like.dtype).to(target.like.device)


def joined(chains: Sequence[Tuned]) -> dict[str, Tensor]:
    """The tuning of a batch of these chains, by the names of its state."""
    tuning = {}
    for name, first in chains[0].arrays.items():
        parts = [chain.arrays[name] for chain in chains]
        if name != DRAW:
            # What the chains share counts the bundles in use, and a bundle that is not in use changes nothing.
            whole = np.concatenate(parts, _chain_axis(name)) if first.ndim else np.array(max(parts))
            tuning[name] = torch.from_numpy(whole)
    return tuning
