"""Uniform numbers for the choices inside a trajectory, whose count is not known in advance.

This is L'Ecuyer's (1988) combined generator. It is plain integer arithmetic, so eager and compiled code make the
same choices on any device. Every transition starts it from a fresh seed that torch draws.
"""

from typing import NamedTuple

import torch
from torch import Tensor

MODULI = (2147483563, 2147483399)


class Stream(NamedTuple):
    first: Tensor
    second: Tensor


def draw_seeds(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    return torch.randint(1, min(MODULI), (*shape, 2), generator=generator, device=generator.device)


def uniform(stream: Stream, dtype: torch.dtype) -> tuple[Tensor, Stream]:
    first, second = stream.first * 40014 % MODULI[0], stream.second * 40692 % MODULI[1]
    return ((first - second) % MODULI[0]).to(dtype) / MODULI[0], Stream(first, second)
