"""Named tensors packed into one vector."""

from collections.abc import Iterable, Mapping
from itertools import groupby

import numpy as np
import torch
from torch import Tensor

SHORTEST_RUN = 8


def _in_runs(names: list[str], scalars: bool) -> list[list[str]]:
    return [names] if scalars and len(names) >= SHORTEST_RUN else [[name] for name in names]


class Layout:
    """Where each site lies in a flat vector. Leading dimensions are carried along."""

    def __init__(self, shapes: Mapping[str, torch.Size], like: Tensor) -> None:
        self.shapes = dict(shapes)
        self.names = list(shapes)
        self.sizes = [shape.numel() for shape in shapes.values()]
        self.size = sum(self.sizes)
        self._like = like
        self._runs = [
            run
            for scalars, names in groupby(shapes, lambda name: not shapes[name])
            for run in _in_runs(list(names), scalars)
        ]
        """Many scalars in a row are taken together, which is one operation and not one for each."""
        self._widths = [len(run) * shapes[run[0]].numel() for run in self._runs]

    def select(self, names: Iterable[str]) -> "Layout":
        """The layout of some of the sites, in this layout's order."""
        wanted = set(names)
        return Layout({name: shape for name, shape in self.shapes.items() if name in wanted}, self._like)

    def unpack(self, vector: Tensor) -> dict[str, Tensor]:
        if not self.names:
            return {}
        values: dict[str, Tensor] = {}
        for run, piece in zip(self._runs, vector.split(self._widths, -1), strict=True):
            parts = (
                piece.unbind(-1) if len(run) > 1 else [piece.reshape(vector.shape[:-1] + self.shapes[run[0]])]
            )
            values.update(zip(run, parts, strict=True))
        return values

    def pack(self, values: Mapping[str, Tensor], batch_shape: tuple[int, ...] = ()) -> Tensor:
        pieces = []
        for run, width in zip(self._runs, self._widths, strict=True):
            piece = torch.stack([values[name] for name in run], -1) if len(run) > 1 else values[run[0]]
            pieces.append(piece.to(self._like.dtype).reshape(*batch_shape, width))
        return torch.cat(pieces, -1) if pieces else self._like.new_zeros((*batch_shape, 0))

    def mask(self, names: Iterable[str]) -> Tensor:
        """True at the coordinates of the given sites."""
        wanted = set(names)
        flags = np.repeat(np.array([name in wanted for name in self.names], dtype=bool), self.sizes)
        return torch.as_tensor(flags, device=self._like.device)
