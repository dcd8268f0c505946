"""Whether predictors separate the outcomes, so that the likelihood has no maximum (Albert and Anderson 1984)."""

import numpy as np
from scipy.optimize import linprog

ROWS_A_ROUND = 200
TOLERANCE = 1e-6
"""In deviations of a predictor. The solver holds its constraints ten times as closely."""


def separating_predictors(predictors: np.ndarray, above: np.ndarray, below: np.ndarray) -> list[int]:
    """The columns of a direction in which no row fits worse, and some fit ever better. Empty if there is none.

    A linear program finds the direction of unit L1 norm with the largest sum of margins. It starts with no
    rows and takes in those that its answer violates, so it stays small for any number of them.

    Args:
        predictors: Standardised.
        above: For each row, the threshold that its linear predictor should lie above, or −1 for none.
        below: The one that it should lie below.
    """
    rows = np.concatenate([np.flatnonzero(above >= 0), np.flatnonzero(below >= 0)])
    if not (len(rows) and (width := predictors.shape[1])):
        return []
    thresholds = np.concatenate([above[above >= 0], below[below >= 0]])
    signs = np.where(np.arange(len(rows)) < (above >= 0).sum(), 1.0, -1.0)
    indicators, reach = np.eye(thresholds.max() + 1), np.abs(predictors).max()
    # The variables are the direction's positive and negative parts, and the thresholds.
    total = np.bincount(rows, signs, len(predictors)) @ predictors
    gain = np.concatenate([total, -total, -np.bincount(thresholds, signs)])
    norm = np.concatenate([np.ones(2 * width), np.zeros(len(indicators))])
    bounds = [(0, None)] * (2 * width) + [(-reach, reach)] * len(indicators)
    taken = np.zeros(0, dtype=int)
    while True:
        own = predictors[rows[taken]]
        margins = signs[taken, None] * np.hstack([own, -own, -indicators[thresholds[taken]]])
        best = linprog(-gain, np.vstack([-margins, norm]), np.append(np.zeros(len(taken)), 1), bounds=bounds)
        if not best.success or -best.fun < TOLERANCE:
            return []
        direction, cuts = best.x[:width] - best.x[width : 2 * width], best.x[2 * width :]
        margin = signs * ((predictors @ direction)[rows] - cuts[thresholds])
        violated = np.setdiff1d(np.flatnonzero(margin < -TOLERANCE), taken)
        if not len(violated):
            used = np.abs(direction) > TOLERANCE if margin.max() > 100 * TOLERANCE else []
            return np.flatnonzero(used).tolist()
        # Rows that are alike are violated alike, and one of them is enough.
        distinct = violated[np.unique(margin[violated], return_index=True)[1]]
        taken = np.append(taken, distinct[:ROWS_A_ROUND])
