"""The order and the names of one group's statistics, which are lavaan's."""

import itertools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_sshmc.messages import listing


class Blocks(NamedTuple):
    """The four kinds of statistic, in their order along the last dimension."""

    locations: Tensor  # response by response: an ordinal one's thresholds, or a numeric one's intercept
    slopes: Tensor  # covariate by covariate, each response's coefficient
    variances: Tensor  # of the numeric responses, given the covariates
    pairs: Tensor  # the covariances given the covariates: (0, 1), (0, 2), …, (1, 2), …

    def join(self) -> Tensor:
        """All of them as one vector."""
        return torch.cat(list(self), -1)


class Layout:
    """Where each statistic stands.

    A response is an observed variable that is not a covariate. An ordinal one is a cut normal variable whose
    variance, given the covariates, is one.

    Args:
        responses: Their names.
        sizes: Each response's number of categories, or zero if it is numeric.
        covariates: The names of the columns that are conditioned on.
        device: Where the index tensors live.
    """

    def __init__(
        self, responses: Sequence[Hashable], sizes: list[int], covariates: list[str], device: torch.device
    ) -> None:
        self.responses, self.sizes, self.covariates = list(responses), sizes, covariates
        self.is_ordinal = torch.tensor([size > 0 for size in sizes], device=device)
        self.ordinal, self.numeric = self.is_ordinal.nonzero()[:, 0], (~self.is_ordinal).nonzero()[:, 0]
        self.first, self.second = torch.triu_indices(len(sizes), len(sizes), 1, device=device)
        places = [(j, k) for j, size in enumerate(sizes) for k in range(max(size - 1, 1))]
        # Each location's response, and its rank among that response's locations.
        self.owner, self.rank = torch.tensor(places, device=device).T
        blocks: list[list[tuple[Hashable, str, Hashable]]] = [
            [(responses[j], "|", f"t{k + 1}") if sizes[j] else (responses[j], "~1", "") for j, k in places],
            [(response, "~", covariate) for covariate in covariates for response in responses],
            [(name, "~~", name) for name, size in zip(responses, sizes, strict=True) if not size],
            [(a, "~~", b) for a, b in itertools.combinations(responses, 2)],
        ]
        self._lengths = [len(block) for block in blocks]
        self.keys = [key for block in blocks for key in block]
        self.names = [f"{lhs}{op}{rhs}" for lhs, op, rhs in self.keys]

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def only_items(self) -> bool:
        """Whether the statistics are just thresholds and polychoric correlations."""
        return all(self.sizes) and not self.covariates

    def split(self, statistics: Tensor) -> Blocks:
        """Views of the blocks."""
        return Blocks(*statistics.split(self._lengths, -1))

    def positions(self) -> Blocks:
        """The blocks' indices."""
        return self.split(torch.arange(len(self), device=self.owner.device))

    def join(self, locations: Tensor, slopes: Tensor, covariance: Tensor) -> Tensor:
        """The statistics, from a responses × covariates matrix of slopes and a covariance matrix."""
        variances = covariance[..., self.numeric, self.numeric]
        pairs = covariance[..., self.first, self.second]
        return Blocks(locations, slopes.mT.flatten(-2), variances, pairs).join()

    def covariance(self, statistics: Tensor, ordinal_variance: float = 1.0) -> Tensor:
        """The responses' covariance matrix."""
        blocks, count = self.split(statistics), len(self.responses)
        matrix = statistics.new_full((*statistics.shape[:-1], count, count), ordinal_variance)
        matrix[..., self.first, self.second] = matrix[..., self.second, self.first] = blocks.pairs
        matrix[..., self.numeric, self.numeric] = blocks.variances
        return matrix

    def slopes(self, statistics: Tensor) -> Tensor:
        """The coefficients as a responses × covariates matrix."""
        return self.split(statistics).slopes.unflatten(-1, (len(self.covariates), len(self.responses))).mT

    def by_response(self, locations: Tensor, padding: float) -> Tensor:
        """Locations as a matrix with a row for each response."""
        table = locations.new_full((len(self.responses), max(*self.sizes, 2) - 1), padding)
        return table.index_put((self.owner, self.rank), locations)

    def pair_names(self, chosen: Tensor) -> str:
        """List the pairs that a mask or indices pick."""
        pairs = zip(self.first[chosen].tolist(), self.second[chosen].tolist(), strict=True)
        return listing(f"({self.responses[i]}, {self.responses[j]})" for i, j in pairs)


def as_correlation(covariance: Tensor) -> Tensor:
    """Covariance matrices with their variances scaled to one."""
    scale = covariance.diagonal(dim1=-2, dim2=-1).rsqrt()
    return covariance * scale[..., None] * scale[..., None, :]
