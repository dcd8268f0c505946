"""Least squares for any differentiable map from parameters to implied statistics."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_sshmc.distributions.bivariate_normal import as_tensors
from pyro_sshmc.messages import warn
from pyro_sshmc.ordinal.inference import find_estimator, infer
from pyro_sshmc.ordinal.messages import OrdinalWarning
from pyro_sshmc.ordinal.moments import Moments, covariance_root
from pyro_sshmc.ordinal.optimise import Problem, check_identified, minimise
from pyro_sshmc.ordinal.report import headline


@dataclass(frozen=True, repr=False, eq=False)
class LeastSquaresFit:
    """The result of `least_squares`. Its tensors are on the arguments' device.

    Attributes:
        estimates: The parameters, in the shape of the starting values.
        se: Their robust standard errors, in the same shape.
        vcov: The sandwich covariance of the flattened parameters.
        implied: The statistics that the estimates imply.
        residuals: The given statistics less the implied ones.
        measures: ``"chisq"``, ``"df"`` and ``"pvalue"``; with an adjusted test, also each with ``".scaled"``.
        converged: Whether a minimum was found.
    """

    estimates: Tensor
    se: Tensor
    vcov: Tensor
    implied: Tensor
    residuals: Tensor
    measures: dict[str, float]
    converged: bool

    def __repr__(self) -> str:
        return f"LeastSquaresFit({headline(self.measures, self.converged)}, estimates={self.estimates})"


def least_squares(
    implied: Callable[[Tensor], Tensor],
    start: Any,
    statistics: Any,
    covariance: Any,
    *,
    estimator: str = "WLSMV",
    n: int | None = None,
    max_iterations: int = 500,
) -> LeastSquaresFit:
    """Minimise (s − σ(θ))ᵀ W (s − σ(θ)), with sandwich standard errors and a test of fit.

    Args:
        implied: σ, a torch function from a tensor shaped like ``start`` to a vector of statistics.
        start: Starting values of θ.
        statistics: The vector s, as a tensor, an array or a Series.
        covariance: The sampling covariance of s itself, such as a block of `PolychoricResult.acov`.
        estimator: As in `cfa`.
        n: The sample size. It only puts the unadjusted ULS statistic on lavaan's scale, (n − 1) Σ residual².
        max_iterations: The most steps to take.

    Raises:
        ValueError: If the shapes disagree, a value is not finite, or the parameters are not identified.
    """
    method = find_estimator(estimator)
    names = [str(name) for name in statistics.index] if isinstance(statistics, pd.Series) else []
    if names and isinstance(covariance, pd.DataFrame) and statistics.index.isin(covariance.index).all():
        covariance = covariance.loc[statistics.index, statistics.index]
    given = {"start": start, "statistics": statistics, "covariance": covariance}
    start, statistics, covariance = _as_common_tensors(given)
    count = len(statistics) if statistics.dim() == 1 else -1
    if covariance.shape != (count, count) or start.numel() == 0:
        raise ValueError(
            f"start, statistics and covariance have shapes {tuple(start.shape)}, {tuple(statistics.shape)} "
            f"and {tuple(covariance.shape)}. Give some parameters, a vector of statistics and their square "
            "covariance."
        )
    if (
        covariance - covariance.T
    ).abs().max() > 1e-5 * covariance.abs().max() or covariance.diagonal().min() < 0:
        raise ValueError("covariance must be symmetric, with no negative variance.")
    if n is not None and n < 2:
        raise ValueError(f"n is {n}. The sample size must be at least 2.")
    problem = _problem(implied, start, count)
    names = names or [f"statistic {k}" for k in range(count)]
    root = covariance_root(covariance.double())
    moments = Moments(statistics.double()[None], [root], method.weighting, [2 if n is None else n], names)
    flat = start.double().flatten()
    check_identified(problem, moments, flat)
    solution = infer(problem, moments, minimise(problem, moments, flat, max_iterations), method)
    warn(*solution.notes, category=OrdinalWarning)
    return LeastSquaresFit(
        estimates=solution.parameters.reshape(start.shape).to(start.dtype),
        se=solution.vcov.diagonal().sqrt().reshape(start.shape).to(start.dtype),
        vcov=solution.vcov.to(start.dtype),
        implied=solution.implied.to(start.dtype),
        residuals=statistics - solution.implied.to(start.dtype),
        measures=solution.test,
        converged=solution.converged,
    )


def _as_common_tensors(given: dict[str, Any]) -> list[Tensor]:
    device = next(
        (value.device for value in given.values() if isinstance(value, Tensor)), torch.device("cpu")
    )
    tensors = {
        name: value.detach()
        if isinstance(value, Tensor)
        else torch.as_tensor(np.array(value, float), device=device)
        for name, value in given.items()
    }
    converted = as_tensors(**tensors)
    for name, tensor in zip(given, converted, strict=True):
        if not tensor.isfinite().all():
            raise ValueError(f"{name} holds NaN or infinity. Every entry must be finite.")
    return converted


def _problem(implied: Callable[[Tensor], Tensor], start: Tensor, count: int) -> Problem:
    """Wrap the user's function, which sees the user's shape and dtype, for a search in double precision."""
    first = implied(start.clone())
    if not isinstance(first, Tensor) or first.shape != (count,):
        found = f"shape {tuple(first.shape)}" if isinstance(first, Tensor) else f"a {type(first).__name__}"
        raise ValueError(f"implied returned {found}. It must return a tensor of the {count} statistics.")

    def flat(parameters: Tensor) -> Tensor:
        return implied(parameters.reshape(start.shape).to(start.dtype, copy=True)).double()

    def slopes(parameters: Tensor) -> Tensor:
        return torch.autograd.functional.jacobian(flat, parameters, vectorize=True).T

    if not (first.isfinite().all() and slopes(start.double().flatten()).isfinite().all()):
        raise ValueError("implied or its gradient is not finite at start. Give other starting values.")
    names = [f"parameter {k}" for k in range(start.numel())]
    epsilon = max(torch.finfo(start.dtype).eps, torch.finfo(first.dtype).eps)
    return Problem(lambda parameters: flat(parameters).detach(), slopes, names, epsilon)
