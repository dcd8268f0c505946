"""A connected group of sites, and what the decision to join them needs to know of it."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from torch import Tensor

from pyro_sshmc.geometry.joint import Joint
from pyro_sshmc.geometry.plan import Plan, sites_with
from pyro_sshmc.geometry.quadratic.assembly import Structure
from pyro_sshmc.geometry.quadratic.forms import SPAN, Form
from pyro_sshmc.geometry.quadratic.jacobians import flat, scatter_of, shaped
from pyro_sshmc.geometry.quadratic.pieces import Piece
from pyro_sshmc.geometry.quadratic.tape import Unreadable
from pyro_sshmc.geometry.reading import Reading
from pyro_sshmc.geometry.worth import Curvature
from pyro_sshmc.model import Posterior
from pyro_sshmc.model.target import NUMERICAL_ERRORS

FEW_LEVELS, FEW_SCALES = 24, 4
LEAST_PIVOT = 1e-11
NEWTON_STEPS, HALVINGS = 12, 12


def _sites_of(piece: Piece, owners: np.ndarray) -> np.ndarray:
    return np.unique(owners[piece.form.slope.coordinates])


def connected_parts(reading: Reading) -> Iterator[tuple[list[str], list[Piece]]]:
    """Groups of sites that no piece connects."""
    names = list(reading.coordinates)
    owners = np.repeat(np.arange(len(names)), [len(each) for each in reading.coordinates.values()])
    touched = [(piece, sites) for piece in reading.pieces if len(sites := _sites_of(piece, owners))]
    rows, columns = reading.propagation.basis.numeric(reading.monomials, len(owners)).nonzero()
    links = sparse.lil_array((len(names),) * 2)
    for pair in np.unique(owners[rows] * len(names) + owners[columns]):
        links[divmod(pair, len(names))] = 1
    for _, sites in touched:
        links[sites[0], sites] = 1
    labels = csgraph.connected_components(links.tocsr(), directed=False)[1]
    for label in dict.fromkeys(labels[sites[0]] for _, sites in touched):
        own = [name for name, each in zip(names, labels, strict=True) if each == label]
        yield own, [piece for piece, sites in touched if labels[sites[0]] == label]


class Candidate:
    """One group of sites, on its way to a joint geometry."""

    def __init__(
        self, target: Posterior, reading: Reading, plan: Plan, sites: list[str], pieces: list[Piece]
    ) -> None:
        self.target, self.reading, self.sites, self.pieces = target, reading, sites, pieces
        self.coordinates = np.concatenate([reading.coordinates[name] for name in sites])
        self.rebased = reading.propagation.rebased[self.coordinates]
        whole = reading.propagation.basis
        self.basis = Form(whole.matrix[self.coordinates], whole.keys).slope
        self._owners = np.repeat(np.arange(len(sites)), [len(reading.coordinates[name]) for name in sites])
        fitted = sites_with(plan, "rescaled", "automatic mass")
        plain = [each for name in sites if name not in fitted and len(each := reading.coordinates[name]) > 1]
        self._plain = np.concatenate([np.zeros(0, int), *plain])
        # The others are a few fixed effects and means, with which rescaled sites move already.
        self.effects = [
            name for name in sites if name in fitted or len(reading.coordinates[name]) > FEW_LEVELS
        ]

    @cached_property
    def structure(self) -> Structure:
        return self._structure(self.pieces)

    @cached_property
    def _followed(self) -> sparse.csr_array:
        """The site-wise geometry follows a registered prior, and the data's curvature within the prior's pattern."""
        priors = self.structure.graph("precision", self._is_prior).tocoo()
        priors.data *= self._owners[priors.row] == self._owners[priors.col]
        return (priors.tocsr() + sparse.eye_array(len(self._owners))) > 0

    def _among(self, names: Collection[str]) -> np.ndarray:
        return np.flatnonzero(np.isin(self._owners, [self.sites.index(name) for name in names]))

    def couples(self, names: Collection[str]) -> bool:
        """Whether some term ties coordinates of these sites in a way that the site-wise geometry misses."""
        own, wanted = self._among(names), self.coordinates[self._among(names)]

        def ties(piece: Piece) -> bool:
            form = piece.form.only(np.isin(piece.form.coordinates, wanted))
            crossed = piece.weights is not None and piece.weights.nnz > np.count_nonzero(
                piece.weights.diagonal()
            )
            return bool(form.matrix.nnz) and (crossed or np.diff(form.matrix.indptr).max() > 1)

        if self.rebased.any() or not any(ties(piece) for piece in self.pieces if not self._is_prior(piece)):
            return bool(self.rebased.any())
        rest = self.structure.graph("precision", lambda piece: not self._is_prior(piece)) > 0
        return bool((rest > self._followed)[own][:, own].nnz or self.structure.long_rows)

    def curvature(self, point: dict[str, Tensor]) -> Curvature:
        """Among the effects."""
        own = self._among(self.effects)
        followed = self._followed[own][:, own]
        return Curvature(self.reading, self.pieces, self._is_prior, self.coordinates[own], followed, point)

    def _is_prior(self, piece: Piece | None) -> bool:
        return piece is not None and piece.name in self.reading.stand_ins

    def _structure(self, pieces: list[Piece]) -> Structure:
        return Structure(
            pieces, self.coordinates, self.basis if self.rebased.any() else None, self.reading.monomials
        )

    def _multipliers(self, piece: Piece, coordinates: np.ndarray) -> float:
        """How many functions of the other sites multiply each of these coordinates, among those that have any."""
        keys = piece.form.slope.keys
        scaled = keys[np.isin(keys % SPAN, coordinates) & (keys >= SPAN)]
        return len(scaled) / max(1, len(np.unique(scaled % SPAN)))

    @cached_property
    def bilinear(self) -> bool:
        """As an ability is, that each item multiplies by its own discrimination. It has no one scale."""
        return any(
            self._multipliers(piece, self.coordinates) > FEW_SCALES
            for piece in self.pieces
            if not self._is_prior(piece)
        )

    def hides_a_scale(self, written_priors: Collection[str]) -> bool:
        """Whether a scale acts on a site from outside its prior: in a factor, or as in non-centring by hand."""
        return any(
            0 < self._multipliers(piece, self._plain) <= FEW_SCALES
            or (piece.monomials.any() and piece.name in written_priors)
            for piece in self.pieces
            if not self._is_prior(piece)
        )

    def centre(self) -> tuple[list[str], Form]:
        """Make the coordinates distances from the priors' centres. Return those sites, and the values' form."""
        reading, pieces, values, centred = self.reading, self.pieces, self.basis, []
        summed = Form(self.basis.matrix[np.flatnonzero(self.rebased)], self.basis.keys).slope.coordinates
        for name in reversed(self.sites):
            own = reading.coordinates[name]
            if not np.isin(own, summed).any() and (centre := reading.centre(name)) is not None:
                centred.append(name)
                if centre.matrix.nnz:
                    change = (own, centre.plus(Form.diagonal(np.ones(len(own)), own)), reading.monomials)
                    pieces = [replace(piece, form=piece.form.substituted(*change)) for piece in pieces]
                    values = values.substituted(*change)
        if pieces is not self.pieces:
            self.structure = self._structure(pieces)
        return centred, values

    def settle(self, joint: Joint, values: Form) -> dict[str, Tensor]:
        """Fit the first tuning by Newton's method, with the other sites held at their examples."""
        reading, size = self.reading, self.target.layout.size
        matrix = values.numeric(reading.monomials, size)[:, [*self.coordinates, size]]
        point = reading.example
        height = reading.log_density(point)
        for _ in range(NEWTON_STEPS):
            joint.first_tuning = joint.tune({name: value[None] for name, value in point.items()})
            if not joint.assembly.fitted:
                break
            here = joint.layout.pack(point)
            step = shaped(matrix @ np.append(flat(joint.mode(point, joint.first_tuning)), 1), here) - here
            trials = (point | joint.layout.unpack(here + step / 2**k) for k in range(HALVINGS))
            better = next(((each, h) for each in trials if (h := reading.log_density(each)) > height), None)
            if better is None or better[1] < height + 0.5:
                break
            point, height = better
        return point

    def check(self, joint: Joint, point: dict[str, Tensor]) -> None:
        if joint.least_pivot(point, joint.first_tuning) < LEAST_PIVOT:
            raise Unreadable("their precision is singular")
        # A sum of squares stays positive definite, but a product of two predictors need not.
        weights = [
            piece.weights for piece in self.pieces if piece.weights is not None and not self._is_prior(piece)
        ]
        if any(each.nnz > (each.diagonal() > 0).sum() for each in weights):
            vector = self.target.layout.pack(point)
            signs = shaped(np.sign(scatter_of(len(vector)) - 1.5), vector)
            for move in (3.0, -3.0, 3 * signs, -3 * signs):
                with suppress(*NUMERICAL_ERRORS):
                    if not joint.least_pivot(self.target.layout.unpack(vector + move), joint.first_tuning):
                        raise Unreadable("their precision is not always positive definite")
