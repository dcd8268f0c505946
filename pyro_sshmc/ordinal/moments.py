"""Statistics with their covariance and a least-squares weight, without ever forming the weight matrix."""

from functools import cached_property

import torch
from torch import Tensor

from pyro_sshmc.messages import listing

# The most elements that a temporary array should hold.
CHUNK = 2**20


def covariance_root(covariance: Tensor) -> Tensor:
    """F with FᵀF equal to a positive semi-definite matrix."""
    lower, failed = torch.linalg.cholesky_ex(covariance)
    if not failed:
        return lower.T
    scale = covariance.diagonal().sqrt().clamp(min=1e-150)
    values, vectors = torch.linalg.eigh(covariance / scale / scale[:, None])
    if values[0] < -1e-6 * values[-1]:
        raise ValueError("covariance has a negative eigenvalue, so it is not a covariance matrix.")
    return values.clamp(min=0).sqrt()[:, None] * vectors.T * scale


class Moments:
    """Statistics s, a root F of their covariance FᵀF, and a weight W.

    Args:
        statistics: The vector s.
        root: F, with any number of rows.
        weighting: ``"WLS"`` for the inverse of the covariance, ``"DWLS"`` for the inverse of its diagonal, or
            ``"ULS"`` for ``uniform`` times the identity.
        uniform: The weight of ULS.
        names: The statistics' labels.
    """

    def __init__(
        self, statistics: Tensor, root: Tensor, weighting: str, uniform: float, names: list[str]
    ) -> None:
        self.statistics, self.root, self.weighting, self.names = statistics, root, weighting, names
        errors = torch.linalg.vector_norm(root, dim=0)
        if (unusable := ~(errors.isfinite() & (errors > 0))).any():
            raise ValueError(
                f"The variance of {self._named(unusable)} is zero or not finite, so no weight can be given "
                "to it. Leave it out, or merge rare categories."
            )
        self._scale = torch.full_like(errors, uniform**0.5) if weighting == "ULS" else 1 / errors
        if weighting == "WLS":
            self._lower = self._factorise(root / errors)

    def whiten(self, rows: Tensor) -> Tensor:
        """Map rows r so that r W rᵀ becomes their sum of squares."""
        rows = rows * self._scale
        if self.weighting != "WLS":
            return rows
        solved = torch.linalg.solve_triangular(self._lower.T, torch.atleast_2d(rows), upper=True, left=False)
        return solved.reshape(rows.shape)

    @cached_property
    def whitened_root(self) -> Tensor:
        """Z = F W^½."""
        return self.whiten(self.root)

    @cached_property
    def trace(self) -> float:
        """tr(W FᵀF)."""
        return squared_norm(self.whitened_root)

    @cached_property
    def trace_of_square(self) -> float:
        """tr((W FᵀF)²) = ‖Z Zᵀ‖², from the blocks on and above the diagonal."""
        blocks = self.whitened_root.split(512)
        return sum(
            (1 if i == j else 2) * squared_norm(blocks[i] @ blocks[j].T)
            for i in range(len(blocks))
            for j in range(i, len(blocks))
        )

    def _factorise(self, standardised: Tensor) -> Tensor:
        lower, failed = torch.linalg.cholesky_ex(standardised.T @ standardised)
        position = torch.arange(1, len(lower) + 1, device=lower.device)
        redundant = (position == failed) if failed else lower.diagonal() < 1e-6
        if redundant.any():
            raise ValueError(
                f"Full WLS needs an invertible covariance, and {self._named(redundant)} can be made from "
                "other statistics: there are too few distinct rows, or duplicate items. Use "
                "estimator='WLSMV'."
            )
        return lower

    def _named(self, chosen: Tensor) -> str:
        return listing(self.names[k] for k in chosen.nonzero()[:, 0].tolist())


def squared_norm(values: Tensor) -> float:
    """The sum of squares."""
    return torch.linalg.vector_norm(values).item() ** 2
