"""A model's log density as Gaussian pieces over the sites that are near Gaussian once the others are known."""

from collections.abc import Collection, Mapping

import numpy as np
import torch
from torch import Tensor

from pyro_sshmc.distributions.fields import SparseGaussian
from pyro_sshmc.geometry.priors import read_geometry
from pyro_sshmc.geometry.quadratic.forms import ONE, Form, Monomials
from pyro_sshmc.geometry.quadratic.jacobians import flat, scatter_of, shaped
from pyro_sshmc.geometry.quadratic.linearity import Linearity
from pyro_sshmc.geometry.quadratic.pieces import Piece, Term, read_term
from pyro_sshmc.geometry.quadratic.propagation import Propagation
from pyro_sshmc.geometry.quadratic.tape import Tape, Unreadable
from pyro_sshmc.geometry.shapes import DiagonalGeometry
from pyro_sshmc.model import Prior, Target
from pyro_sshmc.model.sites import unwrap

MOST_FITTED_PIECES = 24


class Reading:
    """Tapes the model at its example, with a Gaussian stand-in for each registered prior of a candidate.

    Args:
        target: The model.
        candidates: Sites on the real line that may be joined.
        carried: The parents of each site that has a geometry of its own.

    Attributes:
        sites: The candidates that scale nothing.
        pieces: The terms that depend on them.
        stand_ins: The sites whose terms are stand-ins, which the site-wise geometry follows too.
        fields: The candidates whose priors have a sparse precision. Their terms are read as they stand.
    """

    def __init__(
        self, target: Target, candidates: Collection[str], carried: Mapping[str, frozenset[str]]
    ) -> None:
        self.tape, layout = Tape(), target.layout
        self.example = layout.unpack(target.example())
        self.coordinates = {
            name: each.numpy().reshape(-1)
            for name, each in layout.unpack(torch.arange(layout.size, device="cpu")).items()
        }
        self.stand_ins: dict[str, Tensor] = {}
        self.fields: set[str] = set()
        self._centres: dict[str, int | Tensor] = {}
        self._terms, scales = self._record(target, candidates)
        self.values = self._values_at(self.example)
        nodes = {name: node for name, node in self._centres.items() if isinstance(node, int)}
        linearity = Linearity(self.tape, self.values, set(candidates) - scales, nodes, carried)
        self.sites = [name for name in layout.names if name in linearity.sites]
        self.pieces: list[Piece] = []
        if sum(len(self.coordinates[name]) for name in self.sites) < 2:
            return
        nudged = layout.pack(self.example) + shaped(0.1 * scatter_of(layout.size), layout.pack(self.example))
        points = [self.values, self._values_at(layout.unpack(nudged))]
        self.monomials = Monomials(self.tape, points)
        self.propagation = Propagation(linearity, self.monomials, self.values, self.coordinates, layout.size)
        for name, node in self._terms.items():
            if self.tape.sources[node] & linearity.sites:
                term = Term(self.tape, node, self.propagation.forms, linearity.sites)
                self.pieces += read_term(name, term, self.propagation.forms, points, self.monomials)
            if sum(piece.fit is not None for piece in self.pieces) > MOST_FITTED_PIECES:
                raise Unreadable(f"over {MOST_FITTED_PIECES} of the model's terms are not Gaussian")

    def _record(self, target: Target, candidates: Collection[str]) -> tuple[dict[str, int], set[str]]:
        """Each term's node, and the sites on which a prior's width depends."""
        tape, scales = self.tape, set[str]()

        def assign(prior: Prior) -> Tensor:
            name = prior.name
            geometry = None if target.sites[name].opaque else read_geometry(prior, target.like.dtype)
            if isinstance(geometry, DiagonalGeometry) and not (
                name in candidates or target.sites[name].parents
            ):
                # Far from its prior, a length scale can make a whole site's variance underflow.
                loc, scale = geometry
                self.example[name] = self.example[name].clamp(loc - scale, loc + scale)
            value = tape.leaf(name, self.example[name])
            if geometry is not None:
                scales.update(
                    *(tape.sources[node] for node in map(tape.node, geometry[1:]) if node is not None)
                )
                if name in candidates:
                    centre = geometry.loc.expand(value.shape)
                    self._centres[name] = centre if (node := tape.node(centre)) is None else node
                    if isinstance(unwrap(prior.distribution)[0], SparseGaussian):
                        self.fields.add(name)
                    else:
                        self.stand_ins[name] = -0.5 * geometry._squared_distance(value - centre)
            return value

        with tape:
            terms = {name: tape.node(term) for name, term in target.run(assign, self.stand_ins).terms.items()}
        return {name: node for name, node in terms.items() if node is not None}, scales

    def _values_at(self, sites: Mapping[str, Tensor]) -> dict[int, Tensor]:
        centres = [node for node in self._centres.values() if isinstance(node, int)]
        return self.tape.run(self.tape.at(sites), [*self._terms.values(), *centres])

    def log_density(self, sites: Mapping[str, Tensor]) -> float:
        """With the stand-ins."""
        values = self._values_at(sites)
        return float(sum(values[node] for node in self._terms.values()))

    def centre(self, name: str) -> Form | None:
        """The centre of a joined site's prior, if it is known."""
        centre = self._centres.get(name)
        if isinstance(centre, Tensor):
            return Form.diagonal(flat(centre), np.full(centre.numel(), ONE))
        if centre is None or not self.tape.sources[centre].isdisjoint(self.sites):
            return None if centre is None else self.propagation.forms.get(centre)
        return self.propagation.constant(centre)
