"""Measures of draws, and tables of them, that the benchmarks share.

Draws have the leading dimensions (chains, draws).
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from scipy import stats

from pyro_sshmc.mixing import effective_size, measure

Draws = Any
"""An array or a CPU tensor, or a mapping from sites to them."""


def _measured(draws: Draws, field: str, stuck: float) -> np.ndarray:
    """A measure of each coordinate that varies, and ``stuck`` for a site that never moves."""
    parts = []
    for site in draws.values() if isinstance(draws, Mapping) else [draws]:
        values = getattr(measure([torch.from_numpy(np.array(site))]), field)
        varying = values[~np.isnan(values)]  # Some entries of a Cholesky factor are constant.
        parts.append(varying if len(varying) else [stuck])
    return np.concatenate(parts)


def bulk_ess(draws: Draws) -> np.ndarray:
    """The bulk effective sample size of each coordinate that varies. A site that never moves counts as 1."""
    return _measured(draws, "bulk_ess", 1.0)


def least_bulk_ess(draws: Draws) -> float:
    return float(bulk_ess(draws).min())


def largest_r_hat(draws: Draws) -> float:
    """The largest rank-normalised split R-hat."""
    return float(_measured(draws, "r_hat", math.inf).max())


def moments(draws: Draws) -> dict[str, float]:
    """The mean and the standard deviation of one scalar, each with its Monte Carlo error."""
    x = np.asarray(draws, dtype=float)
    mean, sd = x.mean(), x.std()
    squares = (x - mean) ** 2
    of_mean, of_variance = (s.std() / math.sqrt(effective_size(s[None])[0]) for s in (x, squares))
    found = {"mean": mean, "sd": sd, "mean_error": of_mean, "sd_error": of_variance / (2 * sd or math.nan)}
    return {name: float(value) for name, value in found.items()}


def geometric_mean(values: Iterable[float]) -> float:
    return float(stats.gmean(list(values)))


def figure(value: Any) -> str:
    """A table's cell: a number to three significant digits, and a dash for what was not measured."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "–"
    if isinstance(value, float):
        return f"{float(f'{value:.3g}'):,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *([figure(cell) for cell in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
