"""Rank-normalised R-hat, and bulk and tail effective sample sizes, for many coordinates at once.

They follow Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). ArviZ has them too, but it is optional,
and takes longer to import than a small model takes to sample.
"""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_sshmc.cores import available_cores

ENTRIES_A_TASK = 2**16
MOST_THREADS = 8
FIRST_LAGS = 16
"""Most chains have forgotten by then, and so few lags cost less one by one than by a Fourier transform."""


class Measures(NamedTuple):
    """Each has a row for each coordinate. Those of a constant coordinate are NaN."""

    r_hat: np.ndarray
    bulk_ess: np.ndarray
    tail_ess: np.ndarray
    folded_ess: np.ndarray
    """Of the distance from the median, whose R-hat is the larger where successive draws alternate."""
    association: np.ndarray
    """The correlation of the coordinate's normal scores with each marker."""


def _halves(draws: np.ndarray) -> np.ndarray:
    """From (..., chains, draws) to twice the chains, of half the length."""
    half = draws.shape[-1] // 2
    if draws.shape[-1] % 2:
        draws = np.delete(draws, half, -1)
    return draws.reshape(*draws.shape[:-2], -1, half)


def _normal_scores(draws: np.ndarray, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The normal quantile of each draw's rank, with ties sharing their mean rank; and the sorted draws."""
    rows, size = len(draws), draws[0].size
    order = draws.reshape(rows, size).argsort(-1)
    order += size * np.arange(rows)[:, None]
    ordered = draws.reshape(-1)[order]
    ranked = np.tile(table[::2], rows)
    tied = np.zeros((rows, size), bool)
    tied[:, 1:] = ordered[:, 1:] == ordered[:, :-1]
    if len(repeats := np.flatnonzero(tied)):
        opens = np.diff(repeats, prepend=-2) > 1
        first, last = repeats[opens] - 1, repeats[np.append(opens[1:], True)]
        ranked[first] = table[first % size + last % size]
        ranked[repeats] = ranked[first][opens.cumsum() - 1]
    scores = np.empty_like(ranked)
    scores[order.reshape(-1)] = ranked
    return scores.reshape(draws.shape), ordered


class _Spread(NamedTuple):
    centred: np.ndarray
    within: np.ndarray
    pooled: np.ndarray

    @property
    def r_hat(self) -> np.ndarray:
        return np.sqrt(self.pooled / self.within)


def _spread(series: np.ndarray) -> _Spread:
    chains, length = series.shape[1:]
    means = series.mean(-1, keepdims=True)
    centred = series - means
    variance = np.vecdot(centred, centred).sum(-1, dtype=float) / (chains * length)
    between = means[..., 0].var(-1, ddof=1) if chains > 1 else 0.0
    return _Spread(centred, variance * length / (length - 1), variance + between)


def _correlations(spread: _Spread, products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The autocorrelations, and their sums over pairs of lags."""
    rho = 1 - (spread.within[:, None] - products / spread.centred[0].size) / spread.pooled[:, None]
    rho[:, 0] = 1
    return rho, rho[:, 0::2] + rho[:, 1::2]


def _geyer(pairs: np.ndarray) -> np.ndarray:
    """The sum of Geyer's initial monotone sequence."""
    return np.minimum.accumulate(pairs.clip(0), -1).sum(-1)


def _time(spread: _Spread, products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The autocorrelation time, and whether the sequence ended within these lags."""
    rho, pairs = _correlations(spread, products)
    ends = ~(pairs > 0)
    ended = np.asarray(ends.any(-1))
    last = np.where(ended, ends.argmax(-1), pairs.shape[1] - 1)
    even = rho[np.arange(len(rho)), 2 * last]
    return 2 * _geyer(pairs[:, :-1]) - 1 + np.where(ended, np.maximum(even, 0), even), ended


def _lagged_products(centred: np.ndarray, lags: int) -> np.ndarray:
    padded = 2 ** math.ceil(math.log2(2 * centred.shape[-1]))
    spectrum = np.fft.rfft(centred, padded)
    return np.fft.irfft((spectrum.real**2 + spectrum.imag**2).sum(1), padded)[:, :lags]


def _effective_size(spread: _Spread) -> np.ndarray:
    centred = spread.centred
    length, size = centred.shape[-1], centred[0].size
    lags = 2 * max(1, (length - 1) // 2)
    near = [
        np.vecdot(centred[..., lag:], centred[..., : length - lag]).sum(-1)
        for lag in range(min(FIRST_LAGS, lags))
    ]
    time, ended = _time(spread, np.stack(near, -1))
    if lags > FIRST_LAGS and not ended.all():
        slow = _Spread(*(part[~ended] for part in spread))
        time[~ended] = _time(slow, _lagged_products(slow.centred, lags))[0]
    return np.where(spread.pooled > 0, size / np.maximum(time, 1 / math.log10(size)), size)


def effective_size(series: np.ndarray, as_pyro: bool = False) -> np.ndarray:
    """The ESS of the mean, for series of shape (coordinates, chains, draws), without ranks or splitting.

    ``as_pyro`` gives Pyro's ``n_eff``, which divides each lag's products by their own number and has no ceiling.
    """
    with np.errstate(all="ignore"):
        spread = _spread(series)
        if not as_pyro:
            return _effective_size(spread)
        chains, length = series.shape[1:]
        lags = np.arange(length // 2 * 2)
        products = _lagged_products(spread.centred, len(lags)) * (length / (length - lags))
        _, pairs = _correlations(spread if chains > 1 else spread._replace(within=spread.pooled), products)
        return chains * length / (2 * (pairs[:, 0] + _geyer(pairs[:, 1:])) - 1)


def _measure(draws: np.ndarray, markers: np.ndarray, table: np.ndarray) -> Measures:
    with np.errstate(all="ignore"):
        halves = _halves(draws)
        scores, ordered = _normal_scores(halves, table)
        size = ordered.shape[1]
        median = (ordered[:, size // 2 - 1] + ordered[:, size // 2]) / 2
        bulk = _spread(scores)
        folded = _spread(_normal_scores(np.abs(halves - median[:, None, None]), table)[0])
        tails = [
            _effective_size(
                _spread((halves <= ordered[:, int(p * (size - 1)), None, None]).astype(np.float32))
            )
            for p in (0.05, 0.95)
        ]
        association = np.vecdot(scores.reshape(-1, 1, size), markers) / size
        r_hat = np.fmax(bulk.r_hat, folded.r_hat)
        found = Measures(
            r_hat, _effective_size(bulk), np.minimum(*tails), _effective_size(folded), association
        )
    for column in found:
        column[ordered[:, 0] == ordered[:, -1]] = np.nan
    return found


def measure(sites: Sequence[Tensor], markers: Sequence[np.ndarray] = ()) -> Measures:
    """Measure the coordinates of all sites, in order.

    Args:
        sites: Draws with leading dimensions (chains, draws), and at least four draws.
        markers: Series of shape (chains, draws), with which to correlate each coordinate.
    """
    chains, length = sites[0].shape[:2]
    size = chains * (length - length % 2)
    ranks = torch.arange(2, 2 * size + 1, dtype=torch.float64, device="cpu") / 2
    table = torch.special.ndtri((ranks - 3 / 8) / (size + 1 / 4)).float().numpy()
    standard = np.zeros((len(markers), size), np.float32)
    for row, marker in zip(standard, markers, strict=True):
        if np.isfinite(flat := _halves(marker).ravel()).all() and flat.std() > 0:
            row[:] = (flat - flat.mean()) / flat.std()

    width = max(1, ENTRIES_A_TASK // size)
    tasks: list[list[Tensor]] = [[]]
    for values in sites:
        for part in values.reshape(chains, length, -1).split(width, -1):
            if sum(each.shape[-1] for each in tasks[-1]) + part.shape[-1] > width:
                tasks.append([])
            tasks[-1].append(part)

    def work(parts: list[Tensor]) -> Measures:
        draws = np.concatenate([part.cpu().numpy().transpose(2, 0, 1) for part in parts])
        return _measure(np.ascontiguousarray(draws), standard, table)

    with ThreadPoolExecutor(min(available_cores(), MOST_THREADS)) as pool:
        return Measures(*map(np.concatenate, zip(*pool.map(work, tasks), strict=True)))
