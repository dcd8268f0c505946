"""Notes on categories that do not belong to their item's scale, or are out of its order.

Values alone cannot tell whether a 7 beside 1 to 5 is a refusal or the top of a scale whose 6 nobody chose.
The other items can: those who chose the top of a scale stand out in them too, and those who refused do not.
"""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pyro_sshmc.messages import listing
from pyro_sshmc.tables import cells, labels
from pyro_sshmc.tables.categories import Column

# The codes with which surveys mark refusals and the like: negative numbers, 7 to 9, 66, 97, 999 and so on.
_MISSING_CODE = re.compile(r"-[0-9]+|9*[6-9]|([6-8])\1+")
# Log odds that values at a scale's end are codes, before the other items are looked at.
ODDS_PAST_A_WIDE_GAP, ODDS_PAST_A_GAP, ODDS_ON_A_SHARED_SCALE, ODDS_WITHOUT_A_GAP = 8.0, 3.0, -6.0, -10.0
MOST_ROWS = 50_000
"""More rows than this add time, and no evidence that is needed."""


class _End(NamedTuple):
    """The categories at one end of an item, as a mask, and the log odds that they are codes."""

    mask: np.ndarray
    odds: float


def scale_notes(items: Mapping[Hashable, Column]) -> list[str]:
    """Notes on codes and labels for no answer, and on labels in the wrong order."""
    found: dict[tuple[str, str], list[Hashable]] = defaultdict(list)
    values = {name: numbers for name, item in items.items() if (numbers := _as_numbers(item)) is not None}
    scales = {tuple(np.sort(numbers)) for numbers in values.values()}
    ends = {name: list(_ends_past_gaps(numbers, scales)) for name, numbers in values.items()}
    step = -(-len(next(iter(items.values())).codes) // MOST_ROWS) if items else 1
    sample = {name: Column(item.codes[::step], item.categories) for name, item in items.items()}
    for name, rest in _rest_scores(sample, ends):
        if name in values:
            problems = _number_problems(values[name], ends[name], sample[name].codes, rest)
        else:
            problems = _label_problems(name, sample)
        for problem in problems:
            found[problem].append(name)
    return [
        f"Column {names[0]!r} {singular}"
        if len(names) == 1
        else f"Columns {listing(map(repr, names))} {plural}"
        for (singular, plural), names in found.items()
    ]


def _as_numbers(item: Column) -> np.ndarray | None:
    numbers = list(map(cells.number, item.categories))
    return None if None in numbers else np.array(numbers, dtype=float)


def _number_problems(
    values: np.ndarray, ends: list[_End], codes: np.ndarray, rest: np.ndarray
) -> Iterator[tuple[str, str]]:
    steps = np.diff(values)
    if (steps < 0).any() and (steps > 0).any():
        problem = (
            f"the order {listing(f'{value:g}' for value in values)}, which is used although it is not the "
            "order of the numbers. If it was sorted as text, convert it with .astype(float)."
        )
        yield f"states {problem}", f"state {problem}"
        return
    evidence = _Evidence(codes, rest, len(values))
    apart = np.logical_or.reduce([end.mask for end in ends], initial=False)
    suspect = np.zeros(len(values), dtype=bool)
    for end in ends:
        if (end.odds > 0 or evidence.is_minor(end.mask)) and end.odds + evidence.log_ratio(
            end.mask, ~apart
        ) > 0:
            suspect |= end.mask
    reason = "apart from the rest of the scale"
    if not suspect.any() and (np.abs(steps) == 1).all():
        suspect, reason = evidence.adjoining_codes(), "chosen by rows that are not extreme in the other items"
    whole, fractions = values[values % 1 == 0], values[values % 1 != 0]
    if suspect.any():
        named = listing(f"{value:.15g}" for value in np.sort(values[suspect]))
        problem = (
            f"the code {named}, {reason}, and it was kept as a category. If it means no answer, pass "
            f"missing_codes=[{named}]."
        )
    elif len(fractions) == 1 and len(whole) > 2 and (np.abs(np.diff(whole)) == 1).all():
        problem = (
            f"the code {fractions[0]:g} among whole numbers, and it was kept as a category. If it is an "
            "imputed mean, replace it with NaN."
        )
    else:
        return
    yield f"has {problem}", f"have {problem}"


def _ends_past_gaps(values: np.ndarray, scales: set[tuple[float, ...]]) -> Iterator[_End]:
    """The values beyond a gap at either end of a scale, if they are such as surveys use for no answer."""
    if len(values) < 3:
        return
    ordered = np.sort(values)
    gaps = np.diff(ordered)
    step = np.quantile(gaps, 0.25, method="lower")
    runs = np.split(ordered, np.flatnonzero(gaps >= (2 if step == 1 else 3) * step) + 1)
    scale = max(runs, key=lambda run: (len(run) > 1 and not _all_codes(run), len(run)))
    for side, edge in (
        (ordered[ordered > scale[-1]], scale[-1]),
        (ordered[ordered < scale[0]][::-1], scale[0]),
    ):
        # The scale may go on past an unused category, before the codes begin.
        while len(side) and not _all_codes(side):
            if len(side) == 1 and len(runs) == 2 and abs(side[0] - scale.mean()) > 5 * np.ptp(scale):
                break
            side, edge = side[1:], side[0]
        while len(side) and abs(side[0] - edge) < 2 * step:
            side, edge = side[1:], side[0]
        # A scale from −3 to 3 may have no zero.
        if not len(side) or (ordered[0] == -ordered[-1] and abs(side[0] - edge) <= 3 * step):
            continue
        if abs(side[0] - edge) > 5 * step or np.abs(side).max() > 10:
            odds = np.inf
        elif any(_fills(other, edge, side[-1]) for other in scales):
            odds = ODDS_ON_A_SHARED_SCALE
        elif abs(side[0] - edge) > 2 * step or len(side) > 1 or side[0] < 0 < edge:
            odds = ODDS_PAST_A_WIDE_GAP
        else:
            # After 1 to 4, a 6 is seldom a code.
            odds = ODDS_PAST_A_GAP if side[0] != 6 else ODDS_ON_A_SHARED_SCALE
        yield _End(np.isin(values, side), odds)


def _all_codes(values: np.ndarray) -> bool:
    return all(_MISSING_CODE.fullmatch(f"{value:.15g}") for value in values)


def _fills(scale: tuple[float, ...], edge: float, last: float) -> bool:
    """Whether another item's scale runs into the gap after ``edge``, and at least nearly to ``last``."""
    direction = np.sign(last - edge)
    return all(value in scale for value in np.arange(edge, last, direction))


def _normal_scores(codes: np.ndarray, size: int) -> np.ndarray:
    counts = np.bincount(codes + 1, minlength=size + 1)[1:] + 0.5
    return ndtri((counts.cumsum() - counts / 2) / counts.sum())


def _rest_scores(
    items: Mapping[Hashable, Column], ends: Mapping[Hashable, list[_End]]
) -> Iterator[tuple[Hashable, np.ndarray]]:
    """For each item, a mean of each row's other answers, weighted by their correlations with the item."""
    columns = []
    for name, (codes, categories) in items.items():
        doubtful = np.zeros(len(categories) + 1, dtype=bool)
        for end in ends.get(name, []):
            doubtful[:-1] |= end.mask
        codes = np.where(doubtful[codes], -1, codes)
        columns.append(np.append(_normal_scores(codes, len(categories)), np.nan)[codes])
    if not columns:
        return
    answered = ~np.isnan(columns)
    scores = np.nan_to_num(columns)
    weights = scores @ scores.T
    np.fill_diagonal(weights, 0)
    # Among many items, a row's own share of the weights would make it seem to agree with itself.
    own = scores * (np.square(scores).sum(0) - np.square(scores))
    total = np.abs(weights) @ answered
    yield from zip(items, (weights @ scores - own) / np.where(total > 0, total, np.nan), strict=True)


class _Evidence:
    """How the rows in each category of an item answer the other items."""

    def __init__(self, codes: np.ndarray, rest: np.ndarray, size: int) -> None:
        self.places = _normal_scores(codes, size)
        known = (codes >= 0) & ~np.isnan(rest)
        self.counts, self.sums, self.squares = (
            np.bincount(codes[known], rest[known] ** power, size) for power in range(3)
        )

    def is_minor(self, end: np.ndarray) -> bool:
        """Whether an end has rows, and leaves enough of them to show the scale's trend."""
        return bool(0 < self.counts[end].sum() < self.counts.sum() / 3)

    def log_ratio(self, end: np.ndarray, scale: np.ndarray) -> float:
        """The log likelihood ratio of an end's rows being like all others, against continuing their trend."""
        counts, places, rows = self.counts[scale], self.places[scale], self.counts[scale].sum()
        if np.count_nonzero(counts) < 2:
            return 0.0
        mean, centre = self.sums[scale].sum() / rows, counts @ places / rows
        variance = self.squares[scale].sum() / rows - mean**2
        slope = self.sums[scale] @ (places - centre) / (counts @ (places - centre) ** 2)
        if not variance > 0 or not slope > 0:
            return 0.0
        shift = slope * (self.places[end] - centre)
        excess = self.sums[end] - self.counts[end] * mean
        return float(shift @ (self.counts[end] * shift / 2 - excess) / variance)

    def adjoining_codes(self) -> np.ndarray:
        """The end that most clearly turns back from its scale, as 8 and 9 can after 1 to 7, if one does."""
        size = len(self.counts)
        best, order = _End(np.zeros(size, dtype=bool), 0.0), np.arange(size)
        for length in range(1, min(3, size - 2) + 1):
            for end, last, sign in ((order >= size - length, -length - 1, 1), (order < length, length, -1)):
                rows, neighbours = self.counts[end].sum(), self.counts[last]
                if not (self.is_minor(end) and neighbours):
                    continue
                spread = np.sqrt(self.squares.sum() / self.counts.sum() * (1 / rows + 1 / neighbours))
                turn = sign * (self.sums[last] / neighbours - self.sums[end].sum() / rows)
                odds = ODDS_WITHOUT_A_GAP + self.log_ratio(end, ~end)
                if turn > 3 * spread and odds > best.odds:
                    best = _End(end, odds)
        return best.mask


def _label_problems(name: Hashable, items: Mapping[Hashable, Column]) -> Iterator[tuple[str, str]]:
    levels = items[name].categories
    if unanswered := labels.non_answers(levels):
        named = listing(map(repr, unanswered))
        remedy = f"answers. If that means no answer, pass missing_codes=[{named}]."
        yield f"ranks {named} among its {remedy}", f"rank {named} among their {remedy}"
    answers = [level for level in levels if level not in unanswered]
    alphabetical, odd = labels.is_alphabetical(answers), labels.contradicts_meaning(answers)
    # Any one sign can be chance, or a scale that is not known here.
    if (alphabetical and odd) or ((alphabetical or odd) and _answers_contradict(name, answers, items)):
        problem = (
            f"the order {' < '.join(map(repr, levels))}, which is used although it "
            f"{'is merely alphabetical' if alphabetical else 'does not fit the labels'}. State the order with "
            "pd.Categorical(column, categories=[lowest, ..., highest], ordered=True)."
        )
        yield f"states {problem}", f"state {problem}"


def _answers_contradict(name: Hashable, answers: list[object], items: Mapping[Hashable, Column]) -> bool:
    """Whether correspondence analysis, which ignores every item's order, clearly finds another one."""
    codes, levels = items[name]
    tables = []
    for other, (theirs, categories) in items.items():
        if other != name:
            pairs = (codes * len(categories) + theirs)[(codes >= 0) & (theirs >= 0)]
            tables.append(
                np.bincount(pairs, minlength=len(levels) * len(categories)).reshape(len(levels), -1)
            )
    if not tables:
        return False
    table = np.hstack(tables)[[levels.index(answer) for answer in answers]]
    table = table[table.any(1)][:, table.any(0)]
    if min(table.shape) < 3:
        return False
    counts = table.sum(1)
    expected = np.outer(counts, table.sum(0)) / table.sum()
    axes, strengths, _ = np.linalg.svd((table - expected) / np.sqrt(expected), full_matrices=False)
    # Noise alone gives a singular value near the sum of the roots of the table's sides.
    if strengths[0] < 2 * np.sqrt(table.shape).sum():
        return False
    places = axes[:, 0] / np.sqrt(counts) * strengths[0]
    errors = np.sqrt(len(tables) * (1 / counts[:, None] + 1 / counts))
    steps = np.triu((places - places[:, None]) / errors)
    return bool(steps.max() > 3 and steps.min() < -3)
