"""Dual averaging of the step size (Hoffman and Gelman 2014)."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_sshmc.compiler import flow

SHRINKAGE, DELAY, FORGETTING = 0.05, 10.0, 0.75
LOG_RANGE = 30.0


class StepSize(NamedTuple):
    value: Tensor
    centre: Tensor
    """The logarithm towards which the iterates shrink."""
    log_average: Tensor
    shortfall: Tensor
    """The sum of target less achieved acceptance."""
    updates: Tensor
    adapting: Tensor
    """One truth value, on the host."""


def start(value: Tensor, adapting: bool) -> StepSize:
    flag = torch.tensor(adapting, device="cpu")
    return StepSize(value, value.log(), value.log(), torch.zeros_like(value), torch.zeros_like(value), flag)


def update(state: StepSize, acceptance: Tensor, target: float) -> None:
    count, shortfall = state.updates + 1, state.shortfall + (target - acceptance)
    log_value = (state.centre - shortfall * count.sqrt() / (SHRINKAGE * (count + DELAY))).clamp(
        -LOG_RANGE, LOG_RANGE
    )
    log_average = torch.lerp(state.log_average, log_value, count**-FORGETTING)
    flow.assign(
        (state.value, state.log_average, state.shortfall, state.updates),
        (log_value.exp(), log_average, shortfall, count),
    )


def restart(state: StepSize, adapting: bool = True) -> None:
    """Go on from the average so far."""
    flow.assign(state, start(state.log_average.exp(), adapting))
