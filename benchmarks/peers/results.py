"""From the file of runs to one summary for each model, sampler and form."""

import json
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path
from statistics import fmean, median
from typing import NamedTuple

from benchmarks.peers.job import OURS
from benchmarks.peers.launch import Record
from benchmarks.references import POSTERIORS

LARGEST_R_HAT, LEAST_ESS, MOST_ERRORS = 1.05, 100, 4
PEERS = ("NumPyro", "nutpie", "Pyro")
Moments = Mapping[str, Mapping[str, float]]


class Summary(NamedTuple):
    """Medians over the runs. NaN stands for what was not measured."""

    warm: float = math.nan
    """Least bulk ESS a second."""
    cold: float = math.nan
    seconds: float = math.nan
    cold_compilation: float = math.nan
    warm_compilation: float = math.nan
    microseconds_a_gradient: float = math.nan
    ess_a_thousand_gradients: float = math.nan
    divergences: float = math.nan
    megabytes: float = math.nan
    runs: int = 0
    answer: str = "not run"
    sound: bool = True
    """False if most runs did not converge or were wrong."""
    mark: str = ""
    """Set where the warm figure is not simply that of warm runs."""


def middle(values: Iterable[float | None]) -> float:
    known = [value for value in values if value is not None]
    return float(median(known)) if known else math.nan


def converged(run: Record) -> bool:
    return run["r_hat"] <= LARGEST_R_HAT and run["ess"] >= LEAST_ESS


def _agrees(found: Moments, expected: Moments) -> bool:
    return all(
        abs(found[name][key] - reference[key])
        < MOST_ERRORS * math.hypot(found[name][f"{key}_error"], reference[f"{key}_error"])
        for name, reference in expected.items()
        for key in ("mean", "sd")
    )


class Results:
    """A later invocation replaces an earlier one's records of the same model, sampler and form."""

    def __init__(self, path: Path) -> None:
        records = [json.loads(line) for line in path.read_text().splitlines()]
        self.settings = [record for record in records if record["task"] == "settings"][-1]
        self._records: dict[tuple[str, str, bool], list[Record]] = defaultdict(list)
        for record in records:
            if record["task"] != "settings" and record["draws"] == self.settings["draws"]:
                kept = self._records[record["model"], record["sampler"], record["centred"]]
                kept[:] = [each for each in kept if each["started"] == record["started"]]
                kept.append(record)
        self.rows = list(self._records)
        self.invocations = len({kept[0]["started"] for kept in self._records.values()})

    def select(self, model: str, sampler: str, centred: bool, task: str, **wanted: str) -> list[Record]:
        wanted = {"task": task, "status": "done", **wanted}
        return [r for r in self._records.get((model, sampler, centred), []) if wanted.items() <= r.items()]

    def gradient_time(self, model: str, sampler: str, centred: bool) -> float:
        return middle(record["seconds"] for record in self.select(model, sampler, centred, "gradient_time"))

    def projection(self, model: str, centred: bool) -> tuple[float, float] | None:
        """Pyro's seconds and ESS, if it took the gradients that NumPyro did, and as many in warm-up."""
        runs, each = self.select(model, "NumPyro", centred, "run"), self.gradient_time(model, "Pyro", centred)
        if not runs:  # Where NumPyro met the cap, Pyro has no hope.
            return (
                (math.inf, math.nan)
                if self.select(model, "NumPyro", centred, "run", status="capped")
                else None
            )
        seconds = 2 * middle(run["gradients"] for run in runs) * each / self.settings["cores"]
        return seconds, middle(run["ess"] for run in runs)

    def _reference(self, model: str, sampler: str) -> Moments:
        """Stored moments, or those of the other peers' converged runs, non-centred if there are any."""
        if model in POSTERIORS:
            return {
                name: {"mean": mean, "sd": sd, "mean_error": sd / ess**0.5, "sd_error": sd / ess**0.5}
                for name, (mean, sd, ess) in POSTERIORS[model].items()
            }
        for centred in (False, True):
            runs = (
                run for peer in PEERS if peer != sampler for run in self.select(model, peer, centred, "run")
            )
            if found := [run["moments"] for run in runs if converged(run)]:
                return {
                    name: {
                        key: math.hypot(*(each[name][key] for each in found)) / len(found)
                        if key.endswith("error")
                        else fmean(each[name][key] for each in found)
                        for key in keys
                    }
                    for name, keys in found[0].items()
                }
        return {}

    def _verdicts(self, model: str, sampler: str, runs: list[Record]) -> list[str]:
        reference = self._reference(model, sampler)

        def verdict(run: Record) -> str:
            if not converged(run):
                return "not converged"
            return (
                ("right" if _agrees(run["moments"], reference) else "wrong") if reference else "no reference"
            )

        return [verdict(run) for run in runs]

    def summary(self, model: str, sampler: str, centred: bool) -> Summary:
        row = (model, sampler, centred)
        summary = Summary(microseconds_a_gradient=1e6 * self.gradient_time(*row))
        cold, warm = (self.select(*row, "run", cache=cache) for cache in ("cold", "warm"))
        capped = self.select(*row, "run", status="capped")
        if not cold:
            if capped:
                summary = summary._replace(
                    answer=f"stopped at {capped[0]['cap']:.0f} s", megabytes=capped[0]["megabytes"]
                )
            elif any(record["status"] == "failed" for record in self._records.get(row, [])):
                return summary._replace(answer="failed")
            if (
                sampler == "Pyro"
                and (projected := self.projection(model, centred))
                and projected[0] < math.inf
            ):
                seconds, rate = projected[0], projected[1] / projected[0]
                sound = self.summary(model, "NumPyro", centred).sound
                return summary._replace(warm=rate, cold=rate, seconds=seconds, sound=sound, mark="‡")
            return summary

        runs = cold + warm
        timed = [(run["ess"], run["seconds"]) for run in warm] or [
            (run["ess"], run["seconds"] - (0 if sampler == OURS else run["compile_seconds"] or 0))
            for run in cold
        ]
        verdicts = self._verdicts(model, sampler, runs)
        counts = {verdict: verdicts.count(verdict) for verdict in sorted(verdicts)}
        answer = ", ".join(name if len(counts) == 1 else f"{count} {name}" for name, count in counts.items())
        return summary._replace(
            warm=middle(ess / seconds for ess, seconds in timed),
            # The ESS does not depend on the cache, so one seed's luck is kept out of the cold figure.
            cold=middle(run["ess"] for run in warm or cold) / middle(run["seconds"] for run in cold),
            seconds=middle(seconds for _, seconds in timed),
            cold_compilation=middle(run["compile_seconds"] for run in cold),
            warm_compilation=middle(run["compile_seconds"] for run in warm),
            ess_a_thousand_gradients=middle(1000 * run["ess"] / run["gradients"] for run in runs),
            divergences=middle(run["divergences"] for run in runs),
            megabytes=middle(run["megabytes"] for run in warm or cold),
            runs=len(runs),
            answer=answer + (f"; one stopped at {capped[0]['cap']:.0f} s" if capped else ""),
            sound=2 * (counts.get("not converged", 0) + counts.get("wrong", 0)) < len(runs),
            mark="" if warm or sampler == "Pyro" else "†",
        )
