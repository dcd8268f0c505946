"""The figures of ``pyro.infer.MCMC.summary``, for runs of any length.

Pyro's own effective sample size takes memory that grows as the square of the number of draws.
"""

import itertools
from collections.abc import Mapping

import torch
from pyro.ops import stats
from torch import Tensor

from pyro_sshmc.mixing import effective_size
from pyro_sshmc.tensors import default_to

FEWEST_DRAWS = 4
ENTRIES_AT_ONCE = 2**21


def _effective_size(draws: Tensor) -> Tensor:
    """Of draws with the shape (chains, draws, coordinates)."""
    sizes = effective_size(draws.cpu().double().permute(2, 0, 1).numpy(), as_pyro=True)
    return torch.from_numpy(sizes).to(draws)


def mixing(values: Tensor) -> dict[str, Tensor]:
    """A site's ``n_eff`` and ``r_hat``, which are NaN for too few draws."""
    chains, length, *shape = values.shape
    if length < FEWEST_DRAWS:
        return {name: values.new_full(shape, torch.nan) for name in ("n_eff", "r_hat")}
    parts = values.reshape(chains, length, -1).split(max(1, ENTRIES_AT_ONCE // (chains * length)), -1)
    with default_to(values.device):
        return {
            name: torch.cat([*map(function, parts)]).reshape(shape)
            for name, function in (("n_eff", _effective_size), ("r_hat", stats.split_gelman_rubin))
        }


def table(samples: Mapping[str, Tensor], prob: float) -> str:
    """A row for each coordinate. The interval is the shortest that holds the mass ``prob``."""
    if not 0 < prob < 1:
        raise ValueError(f"prob must be between 0 and 1, not {prob!r}.")
    ends = [f"{50 * (1 + sign * prob):.1f}%" for sign in (-1, 1)]
    rows = [("", [f"{title:>9}" for title in ("mean", "std", "median", *ends, "n_eff", "r_hat")])]
    for name, values in samples.items():
        flat = values.flatten(0, 1)
        with default_to(values.device):
            columns = [flat.mean(0), flat.std(0), flat.median(0).values, *stats.hpdi(flat, prob)]
        figures = torch.stack([*columns, *mixing(values).values()], -1)
        indices = itertools.product(*map(range, flat.shape[1:]))
        for index, row in zip(indices, figures.reshape(-1, 7).tolist(), strict=True):
            label = f"{name}[{','.join(map(str, index))}]" if index else name
            rows.append((label, [f"{figure:9.2f}" for figure in row]))
    width = max(10, *(len(label) for label, _ in rows))
    return "\n".join(" ".join([label.rjust(width), *cells]) for label, cells in rows)
