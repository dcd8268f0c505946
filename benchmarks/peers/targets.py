"""Our figures as ratios to the peers', beside the ratios that we aim for."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from benchmarks.measures import geometric_mean
from benchmarks.peers.job import CHAINS, OURS, UNRESCALED
from benchmarks.peers.problems import LARGE, PROBLEMS
from benchmarks.peers.results import PEERS, Results, middle

LEAST_AGAINST_CENTRED = {"funnel": 30, "eight_schools": 30, "radon": 30}
LEAST_AGAINST_NON_CENTRED = {"radon": 2}


class Ratio(NamedTuple):
    measure: str
    model: str
    ours: float
    theirs: float
    against: str
    least: float | None = None
    most: float | None = None

    @property
    def value(self) -> float:
        return self.ours / self.theirs

    @property
    def target(self) -> str:
        return f"≥ {self.least}×" if self.least else f"≤ {self.most}×" if self.most else "–"

    @property
    def outcome(self) -> str:
        if math.isnan(self.value):
            return "not measured"
        if self.least is None and self.most is None:
            return "–"
        return "met" if (self.least or 0) <= self.value <= (self.most or math.inf) else "**missed**"


def _against_best(results: Results, model: str, centred: bool) -> Ratio:
    """A peer counts even if it did not converge. One that was stopped gets the most that it could have reached."""
    draws = CHAINS * results.settings["draws"]
    rates = {}
    for peer in PEERS:
        summary = results.summary(model, peer, centred)
        if summary.warm > 0:
            rates[peer + summary.mark] = summary.warm
        elif stopped := results.select(model, peer, centred, "run", status="capped"):
            # The estimator's ESS is at most n·log₁₀ n.
            rates[f"a bound on {peer}, stopped"] = draws * math.log10(draws) / stopped[0]["cap"]
    best = max(rates, key=rates.__getitem__, default="–")
    return Ratio(
        f"ESS/s, warm, against the best {'centred' if centred else 'non-centred'} peer",
        model,
        results.summary(model, OURS, True).warm,
        rates.get(best, math.nan),
        best,
        least=LEAST_AGAINST_CENTRED.get(model, 1) if centred else LEAST_AGAINST_NON_CENTRED.get(model),
    )


def _memory(results: Results) -> Ratio:
    """Like with like: warm runs if NumPyro made any. What it held when stopped is less than its peak."""
    warm = results.select(LARGE, "NumPyro", True, "run", cache="warm")
    cache = "warm" if warm else "cold"
    ours, theirs = (
        middle(
            run["megabytes"]
            for status in ("done", "capped")
            for run in results.select(LARGE, sampler, True, "run", cache=cache, status=status)
        )
        for sampler in (OURS, "NumPyro")
    )
    return Ratio(f"peak memory, MB, {cache}", LARGE, ours, theirs, "NumPyro", most=1)


def ratios(results: Results) -> Iterator[Ratio]:
    models = [model for model in PROBLEMS if (model, OURS, True) in results.rows]
    yield from (_against_best(results, model, True) for model in models)
    by_hand = [_against_best(results, model, False) for model in models]
    yield from by_hand
    if known := [ratio for ratio in by_hand if not math.isnan(ratio.value)]:
        ours, theirs = geometric_mean(r.ours for r in known), geometric_mean(r.theirs for r in known)
        label = f"geometric mean of {len(known)} of {len(PROBLEMS)}"
        yield Ratio(known[0].measure, label, ours, theirs, "the best on each", least=1)

    def microseconds(model: str, sampler: str, centred: bool = True) -> float:
        return 1e6 * results.gradient_time(model, sampler, centred)

    for model in models:
        forms = [time for centred in (True, False) if (time := microseconds(model, "nutpie", centred)) > 0]
        theirs = min(forms, default=math.nan)
        yield Ratio("µs a gradient", model, microseconds(model, OURS), theirs, "nutpie's faster form", most=2)
    for model in models:
        ours, theirs = microseconds(model, UNRESCALED), microseconds(model, OURS)
        yield Ratio("µs a gradient, `rescale=False`", model, ours, theirs, "our default", most=2)
    for field, since in (("seconds", "launch"), ("seconds_after_imports", "imports")):
        for model in models:
            ours, theirs = (
                middle(
                    each[field] for each in results.select(model, sampler, True, "first_draw", cache="warm")
                )
                for sampler in (OURS, "NumPyro")
            )
            yield Ratio(f"first draw, warm, seconds after {since}", model, ours, theirs, "NumPyro", most=1)
    if LARGE in models:
        yield _memory(results)
