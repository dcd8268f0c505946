"""Sites that share one sparse precision Q(φ): the paper's mass, over all of them together."""

from collections.abc import Collection, Mapping

import torch
from torch import Tensor

from pyro_sshmc.distributions.sparse_algebra import sparse_cholesky, take
from pyro_sshmc.geometry.factors import Factor, Inverse, Permuted, Product, RankOne, SparseTriangular
from pyro_sshmc.geometry.quadratic.assembly import Assembly, Slots
from pyro_sshmc.geometry.shapes import Conditional
from pyro_sshmc.model import Layout


class Joint:
    """Its *tuning* is one vector: the assembly's coefficients, and then the values of the held sites.

    Args:
        whole: The layout of all sites.
        sites: The joined ones.
        assembly: Gives Q and c.
        centred: The sites whose coordinates are their distances from their priors' centres. Their priors then keep
            to the diagonal of Q, so that a scale may be far below the rounding of a location.
        held: Sites on which Q depends, but with which it must not move.
    """

    def __init__(
        self,
        whole: Layout,
        sites: Collection[str],
        assembly: Assembly,
        centred: Collection[str],
        held: Collection[str],
    ) -> None:
        self.layout, self.assembly, self.centred = whole.select(sites), assembly, frozenset(centred)
        self._held = whole.select(assembly.evaluator.sites.intersection(held))
        self.inputs = assembly.evaluator.sites.difference(held)
        """The sites with which it moves."""
        self.size = assembly.size + self._held.size
        self.learns = bool(assembly.fitted or self._held.size)
        """Whether draws can improve the tuning."""
        self.concave = all(piece.concave for piece in assembly.fitted)
        """Whether the sites surely have one mode, given the others."""
        self.first_tuning: Tensor

    def tune(self, draws: dict[str, Tensor]) -> Tensor:
        """From unconstrained draws of all sites, each with one leading dimension."""
        held = self._held.pack({name: draws[name].mean(0) for name in self._held.names})
        return torch.cat([self.assembly.coefficients(draws), held])

    def _slots(self, values: Mapping[str, Tensor], tuning: Tensor) -> Slots:
        return self.assembly(tuning, {**values, **self._held.unpack(tuning[self.assembly.size :])})

    def _root(self, slots: Slots) -> Factor:
        """S, with S Sᵀ the inverse of the sparse matrix plus each long row's outer product."""
        pattern = self.assembly.pattern
        lower = SparseTriangular(sparse_cholesky(slots.precision, pattern)[0], pattern)
        root: Factor = Permuted(Inverse(lower, transposed=True), pattern.order)
        for number in range(len(slots.weights)):
            row = slots.rows[number * pattern.size : (number + 1) * pattern.size]
            root = Product(root, RankOne(root.apply(row, transpose=True), slots.weights[number]))
        return root

    def conditional(self, values: Mapping[str, Tensor], tuning: Tensor) -> Conditional:
        """The joined sites, end to end, given the unconstrained values of the inputs."""
        slots = self._slots(values, tuning)
        root = self._root(slots)
        shift = root.apply(slots.pull, transpose=True)
        if self.assembly.basis is not None:
            order, pattern = self.assembly.basis
            root = Product(Permuted(SparseTriangular(slots.basis, pattern), order), root)
        return Conditional(shift.new_zeros(()), root, shift)

    def mode(self, values: Mapping[str, Tensor], tuning: Tensor) -> Tensor:
        """Q⁻¹c, in the coordinates of Q."""
        slots = self._slots(values, tuning)
        root = self._root(slots)
        return root.apply(root.apply(slots.pull, transpose=True))

    def least_pivot(self, values: Mapping[str, Tensor], tuning: Tensor) -> float:
        """The least share of its diagonal entry that a pivot keeps; zero if Q is not positive definite."""
        precision, pattern = self._slots(values, tuning).precision, self.assembly.pattern
        lower, sound = sparse_cholesky(precision, pattern)
        return (
            float((take(lower, pattern.starts[:-1]) ** 2 / take(precision, pattern.starts[:-1])).min())
            if sound
            else 0.0
        )
