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
    """Statistics s of independent groups, a root F of their covariance FᵀF, and a weight W.

    F and W have a block for each group.

    Args:
        statistics: A row for each group.
        roots: Each group's block of F, with any number of rows.
        weighting: ``"WLS"`` for the inverse of the covariance, ``"DWLS"`` for the inverse of its diagonal, or
            ``"ULS"`` for a multiple of the identity.
        rows: The size of each group.
        names: The labels of all groups' statistics.
    """

    def __init__(
        self, statistics: Tensor, roots: list[Tensor], weighting: str, rows: list[int], names: list[str]
    ) -> None:
        self.statistics, self.roots, self.weighting = statistics.flatten(), roots, weighting
        self.rows, self.names = rows, names
        errors = torch.stack([torch.linalg.vector_norm(root, dim=0) for root in roots])
        if (unusable := ~(errors.isfinite() & (errors > 0))).any():
            raise ValueError(
                f"The variance of {self._named(unusable)} is zero or not finite, so no weight can be given "
                "to it. Leave it out, or merge rare categories."
            )
        sizes = errors.new_tensor(rows)[:, None].expand_as(errors)
        shares = sizes * (1 - len(rows) / sum(rows))
        self._scale = (shares.sqrt() if weighting == "ULS" else 1 / errors).flatten()
        # lavaan weighs a group by n − 1 in the discrepancy, but by its share of N − G in all that follows.
        self.emphasis = ((sizes - 1) / shares).sqrt().flatten()
        if weighting == "WLS":
            self._lower = self._factorise([root / error for root, error in zip(roots, errors, strict=True)])

    def by_group(self, values: Tensor) -> Tensor:
        """Split the last dimension into groups and their statistics."""
        return values.unflatten(-1, (len(self.roots), -1))

    def whiten(self, rows: Tensor) -> Tensor:
        """Map rows r so that r W rᵀ becomes their sum of squares."""
        blocks = self.by_group(rows).unbind(-2)
        if len(blocks) == 1:
            return self.whiten_group(rows, 0)
        return torch.cat([self.whiten_group(block, g) for g, block in enumerate(blocks)], -1)

    def whiten_group(self, rows: Tensor, group: int) -> Tensor:
        """The same for rows of one group's statistics."""
        rows = rows * self.by_group(self._scale)[group]
        if self.weighting != "WLS":
            return rows
        upper = self._lower[group].T
        solved = torch.linalg.solve_triangular(upper, torch.atleast_2d(rows), upper=True, left=False)
        return solved.reshape(rows.shape)

    @cached_property
    def whitened_roots(self) -> list[Tensor]:
        """The blocks of Z = F W^½."""
        return [self.whiten_group(root, g) for g, root in enumerate(self.roots)]

    def project(self, basis: Tensor) -> list[Tensor]:
        """Z times a matrix with a row for each statistic, in a block of rows for each group."""
        blocks = basis.chunk(len(self.roots))
        return [root @ block for root, block in zip(self.whitened_roots, blocks, strict=True)]

    @cached_property
    def noise(self) -> float:
        """The typical weighted square of a sampling error. The median ignores an enormous variance."""
        errors = torch.cat([torch.linalg.vector_norm(root, dim=0) for root in self.whitened_roots])
        return errors.median().item() ** 2

    @cached_property
    def trace(self) -> float:
        """tr(W FᵀF)."""
        return sum(map(squared_norm, self.whitened_roots))

    @cached_property
    def trace_of_square(self) -> float:
        """tr((W FᵀF)²) = ‖Z Zᵀ‖², from the blocks on and above the diagonal."""
        return sum(
            (1 if i == j else 2) * squared_norm(blocks[i] @ blocks[j].T)
            for blocks in (root.split(512) for root in self.whitened_roots)
            for i in range(len(blocks))
            for j in range(i, len(blocks))
        )

    def _factorise(self, standardised: list[Tensor]) -> Tensor:
        lower, failed = torch.linalg.cholesky_ex(torch.stack([root.T @ root for root in standardised]))
        position = torch.arange(1, lower.shape[-1] + 1, device=lower.device)
        redundant = position == failed[:, None] if failed.any() else lower.diagonal(dim1=1, dim2=2) < 1e-6
        if redundant.any():
            raise ValueError(
                f"Full WLS needs an invertible covariance, and {self._named(redundant)} can be made from "
                "other statistics: there are too few distinct rows, or duplicate items. Use "
                "estimator='WLSMV'."
            )
        return lower

    def _named(self, chosen: Tensor) -> str:
        return listing(self.names[k] for k in chosen.flatten().nonzero()[:, 0].tolist())


def squared_norm(values: Tensor) -> float:
    """The sum of squares."""
    return torch.linalg.vector_norm(values).item() ** 2
