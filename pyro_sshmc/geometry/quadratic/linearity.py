"""Which sites can be joined, and which nodes of a tape are linear in them."""

from collections.abc import Collection, Mapping
from contextlib import suppress

import numpy as np
from torch import Tensor

from pyro_sshmc.geometry.quadratic.jacobians import Vectorial, flat, is_affine, shaped
from pyro_sshmc.geometry.quadratic.tape import Call, Tape

PRODUCTS = {
    "mul",
    "rmul",
    "multiply",
    "div",
    "divide",
    "true_divide",
    "truediv",
    "matmul",
    "mv",
    "mm",
    "bmm",
    "einsum",
}
MUCH_SMALLER = 4
REFUSALS = (RuntimeError, ValueError, IndexError)
"""What a call may raise at a probe that the model would never give it."""


def as_vectorial(call: Call, values: Mapping[int, Tensor], nodes: list[int]) -> Vectorial:
    """A call as a function of some of its inputs, end to end in one vector."""
    ends = np.cumsum([values[node].numel() for node in nodes])[:-1]
    held = {node: values[node] for node in call.inputs}

    def function(vector: np.ndarray) -> np.ndarray:
        parts = zip(nodes, np.split(vector, ends), strict=True)
        return flat(call(held | {node: shaped(part, values[node]) for node, part in parts}))

    return function


class Linearity:
    """Starts from candidates, and drops those that scale others, until the rest are near Gaussian together.

    Args:
        tape: A run of the model.
        values: Of its nodes at one point.
        candidates: Sites that may be joined.
        locations: For each site with a known prior that has latent parents, the node of the prior's centre.
        carried: The parents of each site that is rescaled by itself unless it is joined.
    """

    def __init__(
        self,
        tape: Tape,
        values: Mapping[int, Tensor],
        candidates: Collection[str],
        locations: Mapping[str, int],
        carried: Mapping[str, frozenset[str]],
    ) -> None:
        self._tape, self._values, self._carried = tape, values, carried
        self._affine: dict[tuple[int, ...], bool] = {}
        self.sites = set(candidates)
        while True:
            self.linear = self._linear_nodes()
            dropped = {
                parent for name, parents in carried.items() if name not in self.sites for parent in parents
            }
            dropped.update(*(tape.sources[node] for node in locations.values() if node not in self.linear))
            if not (dropped := (dropped & self.sites) or self._multipliers()):
                return
            self.sites -= dropped

    def moving_inputs(self, node: int) -> list[int]:
        return [each for each in self._tape.calls[node].inputs if self._tape.sources[each] & self.sites]

    def _is_affine(self, node: int, inputs: list[int]) -> bool:
        if (key := (node, *inputs)) not in self._affine:
            self._affine[key] = False
            if self._values[node].is_floating_point() and self._values[node].numel():
                function = as_vectorial(self._tape.calls[node], self._values, inputs)
                with suppress(*REFUSALS):
                    self._affine[key] = is_affine(
                        function, sum(self._values[each].numel() for each in inputs)
                    )
        return self._affine[key]

    def _linear_nodes(self) -> set[int]:
        linear = {self._tape.leaves[name] for name in self.sites}
        for node in sorted(self._values):
            inputs = self.moving_inputs(node)
            if inputs and linear.issuperset(inputs) and self._is_affine(node, inputs):
                linear.add(node)
        return linear

    def _size(self, names: Collection[str]) -> int:
        return sum(self._values[self._tape.leaves[name]].numel() for name in names)

    def _multipliers(self) -> set[str]:
        """The sites on the side of a product that acts as a scale, as exp(log_tau) does in exp(log_tau) * z."""
        for node in sorted(self._values):
            inputs = self.moving_inputs(node)
            if len(inputs) != 2 or self._tape.calls[node].name not in PRODUCTS:
                continue
            for own, other in (inputs, inputs[::-1]):
                sites, others = (self._tape.sources[each] & self.sites for each in (own, other))
                alone = sites - others
                size, other_size = self._size(alone), self._size(others - sites)
                small = size == 1 < other_size or MUCH_SMALLER * size <= other_size
                bent = own not in self.linear and other in self.linear and alone.isdisjoint(self._carried)
                if alone and (small or bent):
                    return set(alone)
        return set()
