"""Pairs of columns whose common rows say little or nothing about their correlation."""

from collections.abc import Hashable, Mapping

import numpy as np

from pyro_sshmc.messages import listing

FEW_ROWS = 30
"""Below this, a correlation's standard error is about 0.2 or more, and is itself unreliable."""


def check_overlap(columns: Mapping[Hashable, np.ndarray], where: str) -> list[str]:
    """Refuse a pair that no row has, and return notes on weak pairs. Missing values are NaN."""
    names = list(columns)
    given = ~np.isnan(list(columns.values()))
    if given.all():
        return []
    indicators = given.astype(float)
    together = indicators @ indicators.T
    if len(apart := np.argwhere(np.triu(together == 0, 1))):
        raise ValueError(
            f"These items are never observed together{where}, so their correlation cannot be estimated: "
            f"{listing(f'({names[i]}, {names[j]})' for i, j in apart)}. Leave out one item of each pair."
        )
    notes = []
    few = np.triu((together < FEW_ROWS) & (together < given.shape[1] / 2), 1)
    if few.any():
        pairs = listing(f"({names[i]}, {names[j]}) in {together[i, j]:.0f}" for i, j in np.argwhere(few))
        notes.append(
            f"These items are observed together in few of the {given.shape[1]} rows{where}: {pairs}. Their "
            "correlations and standard errors are unreliable. Leave out one item of each pair."
        )
    # Ranks keep the sums of squares clear of the values' scale and origin.
    ranks = np.array(
        [np.unique(np.nan_to_num(values), return_inverse=True)[1] for values in columns.values()]
    )
    ranks = ranks * indicators
    sums = ranks @ indicators.T
    candidates = np.isclose(together * (ranks**2 @ indicators.T), sums**2, rtol=1e-9) & (together > 1)
    constant = [(i, j) for i, j in np.argwhere(candidates) if np.ptp(ranks[i, given[i] & given[j]]) == 0]
    if constant:
        pairs = listing(f"{names[i]!r} is constant wherever {names[j]!r} is answered" for i, j in constant)
        notes.append(
            f"Column {pairs}{where}, as when one question is asked only after a certain answer to another. "
            "The correlation of such a pair is arbitrary. Leave out one item of each pair."
        )
    return notes
