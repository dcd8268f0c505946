"""The tensors that a batch of chains keeps. Each has one row a chain, unless it says otherwise."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_sshmc.geometry.rescaling import Fit
from pyro_sshmc.sampler.transitions.metric import Metric
from pyro_sshmc.sampler.transitions.step_size import StepSize

DIVERGENCE = 1000.0
"""An energy error past which a trajectory has left the posterior."""


class Sample(NamedTuple):
    position: Tensor
    potential: Tensor
    gradient: Tensor
    """Of the potential, by the position."""
    draw: Tensor


class Statistics(NamedTuple):
    """What one transition did."""

    acceptance_rate: Tensor
    diverging: Tensor
    energy: Tensor
    lp: Tensor
    """The log density in the sampler's coordinates."""
    n_steps: Tensor
    """Evaluations of the model's gradient."""
    step_size: Tensor
    tree_depth: Tensor
    """Zero for a trajectory that is not a tree."""
    reached_max_treedepth: Tensor


class Tuning(NamedTuple):
    """All that warm-up changes. Compiled code reads it from memory, so one compilation serves every chain."""

    step_size: StepSize
    fit: Fit
    metrics: tuple[Metric, ...]
    """One for each block."""
    length: Tensor
    """The mean duration of a trajectory that is not a tree, and about the least of one that is."""
    max_depth: Tensor
    """One integer, on the host."""


class Rows(NamedTuple):
    """Inputs and outputs of a run of calls, with a leading dimension for the calls."""

    noise: Tensor
    seeds: Tensor
    samples: Sample
    statistics: Tensor
    unconstrained: Tensor
    slopes: Tensor
    """The gradient of all but each site's own prior."""


class Memory(NamedTuple):
    current: Sample
    tuning: Tuning
    scratch: Any
    """The transition's own."""
    rows: Rows
    span: Tensor
    """The first row of the next call, and the row after its last. On the host."""


def on_host(value: Any) -> Tensor:
    """Integers that steer loops stay on the CPU, so that reading them never waits for a GPU."""
    return torch.tensor(value, dtype=torch.int64, device="cpu")


def blank_sample(like: Tensor, *shape: int) -> Sample:
    return Sample(
        like.new_zeros(shape), like.new_zeros(shape[:-1]), like.new_zeros(shape), like.new_zeros(shape)
    )
