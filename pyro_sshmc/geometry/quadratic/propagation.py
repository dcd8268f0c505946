"""Carries forms through the linear calls of a tape."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from pyro_sshmc.geometry.quadratic import summation
from pyro_sshmc.geometry.quadratic.forms import ONE, SPAN, Form, Monomials
from pyro_sshmc.geometry.quadratic.jacobians import FAR, agree, find_matrix, flat, scatter_of, shaped
from pyro_sshmc.geometry.quadratic.linearity import REFUSALS, Linearity, as_vectorial
from pyro_sshmc.geometry.quadratic.tape import Call, Unreadable

MOST_FORM_ENTRIES, MOST_LINEAR_CALLS = 3_000_000, 400
LONG_ROW = 64


def _matrix(call: Call, values: Mapping[int, Tensor], node: int) -> sparse.csr_array:
    """The Jacobian of a call by one input, where the call is affine in it."""
    if call.name in ("matmul", "mv") and call.inputs == (node,) and values[node].dim() == 1:
        matrix = call.args[0] if call.node_at(0) is None else call.args[1].t()
        if matrix.dim() == 2 and matrix.layout == torch.strided:
            return sparse.csr_array(flat(matrix).reshape(matrix.shape))

    def transpose(vector: np.ndarray) -> np.ndarray:
        with torch.enable_grad():
            result = call({**values, node: (point := torch.zeros_like(values[node]).requires_grad_())})
            # Given as grad_outputs, the vector would make torch import SymPy.
            return flat(torch.autograd.grad((result * shaped(vector, result)).sum(), point)[0])

    found = find_matrix(as_vectorial(call, values, [node]), values[node].shape, transpose)
    if found is None:
        raise Unreadable("a linear map is too dense")
    return found


def _entries_after(matrix: sparse.csr_array, form: Form) -> int:
    bound = int(np.diff(form.matrix.indptr)[matrix.indices].sum())
    return min(bound, matrix.shape[0] * len(form.keys))


class Propagation:
    """The form of each linear node that has one.

    Attributes:
        basis: The joined sites' values, as a form of the coordinates. A running sum replaces its steps by its totals
            as coordinates, which makes this other than the identity.
        rebased: The coordinates so replaced.
    """

    def __init__(
        self,
        linearity: Linearity,
        monomials: Monomials,
        values: Mapping[int, Tensor],
        coordinates: Mapping[str, np.ndarray],
        size: int,
    ) -> None:
        if len(linearity.linear) > MOST_LINEAR_CALLS:
            raise Unreadable(f"the model combines its sites in over {MOST_LINEAR_CALLS} calls")
        self._monomials, self._values, tape = monomials, values, monomials.tape
        self.forms = {
            tape.leaves[name]: Form.diagonal(np.ones(len(coordinates[name])), coordinates[name])
            for name in sorted(linearity.sites)
        }
        self.basis, self.rebased = Form.diagonal(np.ones(size), np.arange(size)), np.zeros(size, bool)
        for node in sorted(linearity.linear - self.forms.keys()):
            call, inputs = tape.calls[node], linearity.moving_inputs(node)
            # A call that has no form counts as nonlinear, and so do those after it.
            if all(each in self.forms for each in inputs):
                with suppress(Unreadable, *REFUSALS):
                    self.forms[node] = self._through(call, inputs)

    def constant(self, node: int) -> Form:
        """The form of a node that depends on φ alone."""
        constants, monomials = self._monomials.of(node)
        return Form.diagonal(constants, monomials * SPAN + ONE)

    def _through(self, call: Call, inputs: list[int]) -> Form:
        values = {node: self._values[node] for node in call.inputs}
        others = [node for node in call.inputs if node not in inputs and values[node].is_floating_point()]
        zeros = values | {node: torch.zeros_like(values[node]) for node in inputs}
        if len(inputs) == len(others) == 1 and not call(zeros).any():
            return self._product(call, values, inputs[0], others[0])
        if call.name == "cumsum" and not others:
            dim = call.args[1] if len(call.args) > 1 else call.kwargs.get("dim", call.kwargs.get("axis", 0))
            if change := summation.of_cumsum(
                self.forms[inputs[0]], values[inputs[0]].shape, dim, self._monomials
            ):
                return self._rebase(change)
        zeros |= {node: torch.zeros_like(values[node]) for node in others}
        offset, parts = flat(call(zeros)), []
        form, expected = Form.diagonal(offset, np.full(len(offset), ONE)), offset
        for node in [*inputs, *others]:
            matrix, own = (
                _matrix(call, zeros, node),
                self.forms[node] if node in inputs else self.constant(node),
            )
            expected = expected + matrix @ flat(values[node])
            if (
                len(call.inputs) == 1
                and not offset.any()
                and (change := summation.of_matrix(own, matrix, self._monomials))
            ):
                return self._rebase(change)
            if _entries_after(matrix, own) > MOST_FORM_ENTRIES:
                raise Unreadable("a linear map is too dense")
            parts.append((matrix, own))
        if others and not agree(flat(call(values)), expected, np.abs(expected).max()):
            raise Unreadable("a call is not linear in what it adds")
        for matrix, own in parts:
            # Subtracting a long vector's mean would fill its rows, and changes only one direction.
            centres = len(inputs) > 1 and self._is_a_mean(
                own, matrix, [each for _, each in parts if each is not own]
            )
            form = form if centres else form.plus(own.mapped(matrix))
        return form

    @staticmethod
    def _is_a_mean(form: Form, matrix: sparse.csr_array, others: list[Form]) -> bool:
        summed = form.slope.coordinates
        spread = form.matrix.shape[0] == 1 and len(summed) > LONG_ROW and matrix.nnz > LONG_ROW
        return spread and any(np.isin(summed, other.coordinates).all() for other in others)

    def _product(self, call: Call, values: dict[int, Tensor], node: int, factor: int) -> Form:
        """Each entry of the Jacobian is a constant times one entry of the factor, or over it."""
        size = values[factor].numel()

        def jacobian(entries: np.ndarray) -> sparse.csr_array:
            matrix = _matrix(call, values | {factor: shaped(entries, values[factor])}, node)
            matrix.sort_indices()
            return matrix

        plain, numbered = jacobian(np.ones(size)), jacobian(np.arange(2.0, size + 2))
        if plain.nnz != numbered.nnz or _entries_after(plain, self.forms[node]) > MOST_FORM_ENTRIES:
            raise Unreadable("a product is too dense")
        power = 1 if (numbered.data / plain.data > 1).all() else -1
        read = np.rint((numbered.data / plain.data) ** power - 2).clip(0, size - 1).astype(int)
        probe, entries = FAR * scatter_of(values[node].numel()), scatter_of(size + 1)[1:]
        found = as_vectorial(call, values, [node, factor])(np.concatenate([probe, entries]))
        expected = sparse.csr_array(
            (plain.data * entries[read] ** power, plain.indices, plain.indptr), plain.shape
        )
        if not agree(found, expected @ probe, abs(expected) @ probe):
            raise Unreadable("a call is no product")
        constants, monomials = (each[read] for each in self._monomials.of(factor))
        pairs, columns = np.unique(monomials * SPAN + plain.indices, return_inverse=True)
        form = self.forms[node]
        form = Form(form.matrix[pairs % SPAN], form.keys)
        form = form.scaled(self._monomials.power(pairs // SPAN, power), self._monomials)
        shape = (plain.shape[0], len(pairs))
        return form.mapped(sparse.csr_array((plain.data * constants**power, columns, plain.indptr), shape))

    def _rebase(self, change: summation.Change) -> Form:
        def substituted(form: Form) -> Form:
            return form.substituted(change.coordinates, change.rows, self._monomials)

        self.forms = {node: substituted(form) for node, form in self.forms.items()}
        self.basis = substituted(self.basis)
        self.rebased[change.coordinates] = True
        return change.result
