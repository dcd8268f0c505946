"""What a joint geometry would cost, and what it would save. Both come from counts, never from a clock."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu
from torch import Tensor

from pyro_sshmc.distributions.elimination import FactorPattern
from pyro_sshmc.geometry.quadratic.assembly import Structure
from pyro_sshmc.geometry.quadratic.jacobians import scatter_of
from pyro_sshmc.geometry.quadratic.pieces import Piece
from pyro_sshmc.geometry.reading import Reading

DEAR_CALLS = frozenset(
    "exp expm1 log log1p lgamma xlogy sigmoid log_sigmoid softplus tanh logaddexp logsumexp "  # noqa: SIM905
    "binary_cross_entropy_with_logits".split()
)
LOW_RANK = 6
"""The constant mass learns this many directions reliably, however large the model."""
WEAK, UNCOUPLED, MILD = 1e-4, 1.3, 2.5
REALISED = 0.5
"""The share of a width that is saved in steps, since the scales need long trajectories in any geometry."""


def model_cost(reading: Reading, size: int) -> float:
    """Of a step without a joint geometry, in about nanoseconds."""
    cost = 500.0 + 20 * size
    for node, value in reading.values.items():
        call = reading.tape.calls[node]
        if call.function is not None and not (value._base is not None and call.name != "getitem"):
            operands = [*(reading.values[each] for each in call.inputs), *call.args]
            entries = max(each.numel() for each in (value, *operands) if isinstance(each, Tensor))
            cost += entries * (8 if call.name in DEAR_CALLS else 0.4)
            cost += value.numel() * value.shape[-1] if "cholesky" in call.name and value.dim() else 0
    return cost


def joint_cost(structure: Structure, pattern: FactorPattern) -> float:
    """In the same units."""
    passes = (12 * pattern.entries + 25 * pattern.size) * (1 + 0.6 * structure.long_rows)
    return 0.7 * pattern.multiplications + 3 * pattern.updates + 3 * structure.terms + passes


class Curvature:
    """Q at one point, over some coordinates, beside the part of it that the site-wise geometry follows.

    Args:
        reading: The model.
        pieces: Of the sites.
        is_prior: Whether the site-wise geometry reads a piece whole. Of the others it has only ``followed``.
        coordinates: Among all of the model's.
        followed: A mask over pairs of them.
        point: Unconstrained values of all sites.
    """

    def __init__(
        self,
        reading: Reading,
        pieces: Sequence[Piece],
        is_prior: Callable[[Piece], bool],
        coordinates: np.ndarray,
        followed: sparse.csr_array,
        point: dict[str, Tensor],
    ) -> None:
        monomials, draws = reading.monomials, {name: value[None] for name, value in point.items()}
        self._followed, self._priors = followed, sparse.csr_array(followed.shape)
        self._rest = self._priors
        for piece in pieces:
            jacobian = piece.form.numeric(monomials, len(reading.propagation.rebased))[:, coordinates]
            weights = sparse.diags_array(monomials.values(piece.monomials)) @ piece.gaussian(draws)[0]
            if is_prior(piece):
                self._priors = self._priors + jacobian.T @ weights @ jacobian
            else:
                self._rest = self._rest + jacobian.T @ weights @ jacobian

    def _widths(self, priors: sparse.csr_array) -> np.ndarray:
        """How many times wider than the site-wise geometry expects the worst few directions are, rising."""
        whole, sitewise = (priors + self._rest).tocsc(), priors + self._rest.multiply(self._followed)
        size = whole.shape[0]
        try:
            solve = splu(whole, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve
            basis = (scatter_of(size * min(size, LOW_RANK + 1)) - 1.5).reshape(size, -1)
            for _ in range(8):  # Subspace iteration.
                basis = np.linalg.qr(solve(sitewise @ basis))[0]
            return np.sqrt(np.abs(linalg.eigvalsh(basis.T @ (sitewise @ basis), basis.T @ (whole @ basis))))
        except (RuntimeError, ValueError):  # It is singular, without the coordinates that were left out.
            return np.array([math.inf])

    @cached_property
    def _at_large_scales(self) -> np.ndarray:
        return self._widths(WEAK * self._priors)

    def open_directions(self) -> int:
        """How many directions are too wide, up to a few, if the scales should turn out to be large."""
        return int((self._at_large_scales > UNCOUPLED).sum())

    def steps_saved(self, sites: int) -> float:
        """The widest direction that the constant mass would leave. The point's scales are a guess, so it is hedged.

        Several sites can be confounded whatever the data. One site's mild collinearity is not worth a factor.
        """
        width = self._widths(self._priors)[0]
        return REALISED * math.sqrt(width * self._at_large_scales[0]) if sites > 1 or width > MILD else 1.0
