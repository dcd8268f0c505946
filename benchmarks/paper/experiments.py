"""The paper's four models, with its masses, its substeps and its results."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_sshmc import examples

ROWS = ("HMC", "HMC within Gibbs", "SSHMC as published", "SSHMC, fused integrator", "SSHMC, default")
HMC, GIBBS, PUBLISHED, FUSED, DEFAULT = ROWS


class Experiment(NamedTuple):
    title: str
    example: examples.Example
    hyper: list[str]
    """Named as in ``benchmarks.references``."""
    masses: dict[str, Any]
    substeps: tuple[int, int]
    """Of the parameters and of the hyperparameters."""
    note: str
    paper: dict[str, float]
    """The paper's least ESS of a hyperparameter in a unit of time, by row."""
    warmup: int
    draws: int
    runs: int
    pilot_gradients: int
    """What each point of the pilot grid may spend."""


def funnel() -> Experiment:
    example = examples.funnel()
    size = len(example.args[0])
    return Experiment(
        f"The funnel, with {size} parameters",
        example,
        ["v"],
        {
            "param_mass": lambda hyper: {"x": hyper["v"].exp()},
            "hyper_mass": lambda _: {"v": size / 2 + 1 / 9},
        },
        (2, 1),
        "The masses are the paper's: eᵛ for x, and n/2 + 1/9 for v. The paper has an ESS for v of 26 (HMC), "
        "9 (Gibbs) and 1,542 (SSHMC) in 5,000 draws, and mean squared errors of (2.28, 1.34), (1.95, 1.33) "
        "and (0.04, 0.02).",
        {HMC: 5.09, GIBBS: 3.21, PUBLISHED: 41.27},
        warmup=1000,
        draws=5000,
        runs=10,
        pilot_gradients=1_500_000,
    )


def _information_at_mode(group: Tensor, features: Tensor, good: Tensor, groups: int) -> Tensor:
    """Each group's Fisher information, at the mode of its weights when v is its prior mean of 1."""
    rows = (group == torch.arange(groups)[:, None])[..., None] * features
    weights, identity = torch.zeros_like(rows[:, 0]), torch.eye(features.shape[1]).to(features)
    for _ in range(20):  # Newton's method.
        chance = (features * weights[group]).sum(-1).sigmoid()
        information = rows.mT @ ((chance * (1 - chance))[:, None] * rows)
        weights = weights + torch.linalg.solve(information + identity, (good - chance) @ rows - weights)
    return information


def german_credit() -> Experiment:
    example = examples.german_credit()
    information = _information_at_mode(*example.args)
    identity = torch.eye(information.shape[-1]).to(information)
    return Experiment(
        "Hierarchical logistic regression on German credit",
        example,
        ["log v"],
        {"param_mass": lambda hyper: {"w": information + identity / hyper["v"]}},
        (2, 1),
        "The weights' mass is the paper's: each group's Fisher information at a mode, plus I/v. The paper "
        "gives no substeps for this model, so they are the funnel's.",
        {HMC: 2.15, GIBBS: 0.6, PUBLISHED: 5.83},
        warmup=1000,
        draws=5000,
        runs=1,
        pilot_gradients=60_000,
    )


def volatility() -> Experiment:
    return Experiment(
        "Stochastic volatility, 2,000 simulated returns",
        examples.volatility(2000),
        ["log sigma2", "persistence", "log beta"],
        {},
        (5, 2),
        "The series has the kernel's automatic mass. It is the paper's C⁻¹ plus a diagonal, at a cost of "
        "O(T), with the diagonal learned in warm-up where the paper has ½. The paper makes 20,000 draws.",
        {HMC: 0.31, GIBBS: 0.89, PUBLISHED: 1.57},
        warmup=1000,
        draws=6000,
        runs=1,
        pilot_gradients=80_000,
    )


def cox_process(side: int) -> Experiment:
    return Experiment(
        f"The log-Gaussian Cox process on a grid of {side} × {side}",
        examples.cox_process(side),
        ["log sigma2", "log beta"],
        {},
        (2, 1),
        "The paper left out HMC. A coarser grid than its 32 × 32 has less correlated cells, and is easier. "
        "The field has the kernel's automatic mass, Σ⁻¹ plus a learned diagonal, which reuses the prior's "
        "factor; giving Σ⁻¹ as a dense mass would only add factorisations.",
        {GIBBS: 16, PUBLISHED: 103.8},
        warmup=200,
        draws=800,
        runs=1,
        pilot_gradients=5_000,
    )
