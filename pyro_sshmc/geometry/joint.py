"""Sites that share one sparse precision Q(φ): the paper's mass, over all of them together."""

from collections.abc import Collection, Mapping

import torch
from torch import Tensor

from pyro_sshmc.distributions.sparse_algebra import Permutation, sparse_cholesky, take
from pyro_sshmc.geometry.factors import Factor, Inverse, Permuted, Product, RankOne, Scale, SparseTriangular
from pyro_sshmc.geometry.quadratic.assembly import Assembly, Slots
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
        self._order = Permutation(assembly.pattern.order)
        self._basis = assembly.basis and (Permutation(assembly.basis[0]), assembly.basis[1])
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
        """S, with S Sᵀ the inverse of the sparse matrix plus each long row's outer product, in the factor's order."""
        pattern = self.assembly.pattern
        lower = SparseTriangular(sparse_cholesky(slots.precision, pattern)[0], pattern)
        root: Factor = Inverse(lower, transposed=True)
        for number in range(len(slots.weights)):
            row = slots.rows[number * pattern.size : (number + 1) * pattern.size]
            root = Product(root, RankOne(root.apply(row, transpose=True), slots.weights[number]))
        return root

    def _rebasing(self, slots: Slots) -> Factor:
        """From the coordinates of Q to the sites'."""
        if self._basis is None:
            return Scale(slots.pull.new_ones(()))
        return Permuted(SparseTriangular(slots.basis, self._basis[1]), self._basis[0])

    def factor(self, values: Mapping[str, Tensor], tuning: Tensor) -> Factor:
        """S, over the joined sites end to end, given the unconstrained values of the inputs."""
        slots = self._slots(values, tuning)
        return Product(self._rebasing(slots), Permuted(self._root(slots), self._order))

    def place(self, standard: Tensor, values: Mapping[str, Tensor], tuning: Tensor) -> tuple[Tensor, Tensor]:
        """x = h + S z, and log|S|."""
        slots = self._slots(values, tuning)
        root, rebasing = self._root(slots), self._rebasing(slots)
        x = self._order.inverse(root.apply(root.apply(slots.pull, transpose=True) + self._order(standard)))
        return rebasing.apply(x), root.log_det(x) + rebasing.log_det(x)

    def standardise(self, x: Tensor, values: Mapping[str, Tensor], tuning: Tensor) -> Tensor:
        """The z that ``place`` takes to x."""
        slots = self._slots(values, tuning)
        root, x = self._root(slots), self._order(self._rebasing(slots).solve(x))
        return self._order.inverse(root.solve(x) - root.apply(slots.pull, transpose=True))

    def mode(self, values: Mapping[str, Tensor], tuning: Tensor) -> Tensor:
        """Q⁻¹c, in the coordinates of Q."""
        slots = self._slots(values, tuning)
        root = self._root(slots)
        return self._order.inverse(root.apply(root.apply(slots.pull, transpose=True)))

    def least_pivot(self, values: Mapping[str, Tensor], tuning: Tensor) -> float:
        """The least share of its diagonal entry that a pivot keeps; zero if Q is not positive definite."""
        precision, pattern = self._slots(values, tuning).precision, self.assembly.pattern
        lower, sound = sparse_cholesky(precision, pattern)
        return (
            float((take(lower, pattern.starts[:-1]) ** 2 / take(precision, pattern.starts[:-1])).min())
            if sound
            else 0.0
        )
