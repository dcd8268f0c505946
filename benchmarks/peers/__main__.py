"""Time SSHMC beside Pyro, NumPyro and nutpie: ``python -m benchmarks.peers``, on Linux with the bench extra.

Each sampler makes one run with empty compilation caches, and then one for each seed with the caches that the
first left. Every run is a fresh process, and results are appended to a file of JSON lines as they come.
"""

import argparse
import json
import os
import platform
import signal
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path

import numpy as np

from benchmarks.peers import report
from benchmarks.peers.job import OURS, SAMPLERS, UNRESCALED, Job
from benchmarks.peers.launch import Record, launch
from benchmarks.peers.problems import PROBLEMS
from benchmarks.peers.results import Results

NAMES = dict(zip(("sshmc", "unrescaled", "numpyro", "nutpie", "pyro"), SAMPLERS, strict=True))
PACKAGES = ("pyro_sshmc", "torch", "pyro-ppl", "numpyro", "jax", "nutpie", "pymc", "numba")
PYRO_MARGIN = 0.6
"""Of the cap. A projection flatters Pyro, since a warm-up takes more gradients than the sampling."""
FULL = {"models": list(PROBLEMS), "draws": 1000, "seeds": 3, "results": Path("build/peers.jsonl")}
QUICK = {"models": ["radon"], "draws": 300, "seeds": 1, "results": Path("build/peers-quick.jsonl")}


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="radon alone, with 300 + 300 draws and one warm seed")
    add("--models", nargs="+", choices=PROBLEMS)
    add("--samplers", nargs="+", choices=NAMES, default=list(NAMES))
    add("--draws", type=int, help="of each chain, after as many of warm-up (1000)")
    add("--seeds", type=int, help="runs with a warm cache (3)")
    add("--cores", type=int, default=2, help="to which every run is pinned (%(default)s)")
    add("--cap", type=float, default=150, help="seconds after which a run is stopped (%(default)s)")
    add(
        "--slow-cap", type=float, default=900, help="the same on volatility and the large model (%(default)s)"
    )
    add(
        "--numpyro-chains",
        choices=("parallel", "vectorized", "sequential"),
        default="parallel",
        help="its chain method (%(default)s, the fastest on two cores)",
    )
    add(
        "--repeat-under",
        type=float,
        default=60,
        help="a peer whose cold run takes more seconds, compilation apart, makes no warm runs (%(default)s)",
    )
    add(
        "--results",
        type=Path,
        help="the JSON lines; the tables and the plot go beside it (build/peers.jsonl)",
    )
    add("--first-draw-only", action="store_true", help="time only the first draw of a new process")
    add("--report-only", action="store_true", help="make the tables and the plot from the results so far")
    parser.set_defaults(**(QUICK if parser.parse_args().quick else FULL))
    return parser.parse_args()


def _hardware() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    return next((line.split(":")[1].strip() for line in lines if "model name" in line), platform.machine())


@contextmanager
def _folder(model: str) -> Iterator[Path]:
    """A folder with the model's data, and no cache yet."""
    with tempfile.TemporaryDirectory() as name:
        np.savez(Path(name, "data.npz"), *map(np.asarray, PROBLEMS[model].data()))
        yield Path(name)


class Benchmark:
    def __init__(self, options: argparse.Namespace) -> None:
        self._options, self._started = options, time.time()
        cores = sorted(os.sched_getaffinity(0))[: options.cores]
        os.sched_setaffinity(0, cores)
        self._cores = len(cores)
        options.results.parent.mkdir(parents=True, exist_ok=True)
        settings = {
            name: getattr(options, name)
            for name in ("draws", "cap", "slow_cap", "repeat_under", "numpyro_chains")
        }
        versions = {name: version(name) for name in PACKAGES}
        self._append(
            {"task": "settings", **settings, "cores": len(cores), "cpu": _hardware(), "versions": versions}
        )

    def _append(self, record: Record) -> None:
        with self._options.results.open("a") as file:
            print(json.dumps({"started": self._started, **record}), file=file)

    def _cap(self, job: Job) -> float:
        return self._options.slow_cap if PROBLEMS[job.model].slow else self._options.cap

    def _launch(self, job: Job, folder: Path, cache: str, *tasks: str) -> Record:
        """Record every task, and return the first."""
        records = launch(job, list(tasks), folder, self._cap(job))
        labels = {name: getattr(job, name) for name in ("model", "sampler", "centred", "draws", "seed")}
        for record in records:
            self._append({**labels, "cache": cache, **record})
        outcomes = (
            f"{r['task']} " + (f"{r['seconds']:.3g} s" if "seconds" in r else r["status"]) for r in records
        )
        form, minutes = "centred" if job.centred else "non-centred", (time.time() - self._started) / 60
        print(
            f"[{minutes:4.1f} min] {job.model}, {job.sampler}, {form}, {cache}:",
            ", ".join(outcomes),
            file=sys.stderr,
        )
        return records[0]

    def _measure_pyro(self, job: Job, folder: Path) -> None:
        """It keeps no cache, and runs only where its time a gradient gives it hope of meeting the cap."""
        self._launch(job, folder, "cold", "gradient_time")
        projected = Results(self._options.results).projection(job.model, job.centred)
        if projected is None or projected[0] < PYRO_MARGIN * self._options.cap:
            for seed in range(self._options.seeds):
                run = self._launch(job._replace(seed=seed), folder, "cold", "run")
                if run["status"] != "done" or not self._is_quick(run):
                    break

    def _is_quick(self, run: Record) -> bool:
        return run["seconds"] - (run["compile_seconds"] or 0) < self._options.repeat_under

    def _measure_compiled(self, job: Job, folder: Path) -> None:
        cold = self._launch(job, folder, "cold", "run", "gradient_time")
        if cold["status"] != "done":
            self._launch(job, folder, "cold", "gradient_time")
        elif job.sampler == OURS or self._is_quick(cold):
            for seed in range(1, self._options.seeds + 1):
                if self._launch(job._replace(seed=seed), folder, "warm", "run")["status"] != "done":
                    break

    def _job(self, model: str, sampler: str, centred: bool) -> Job:
        problem, options = PROBLEMS[model], self._options
        probe = min(options.draws, problem.probe_draws), problem.probe_depth
        return Job(
            model, sampler, centred, problem.sites, options.draws, *probe, self._cores, options.numpyro_chains
        )

    def measure(self, model: str, sampler: str, centred: bool) -> None:
        job = self._job(model, sampler, centred)
        with _folder(model) as folder:
            if sampler == UNRESCALED:
                self._launch(job, folder, "cold", "gradient_time")
            elif sampler == "Pyro":
                self._measure_pyro(job, folder)
            else:
                self._measure_compiled(job, folder)

    def measure_first_draws(self, model: str, samplers: list[str]) -> None:
        """The samplers take turns, since a slow spell of the machine can outlast several of so short a task."""
        with _folder(model) as folder:
            for seed in range(self._options.seeds + 1):
                for sampler in samplers:
                    job = self._job(model, sampler, True)._replace(seed=seed)
                    self._launch(job, folder, "warm" if seed else "cold", "first_draw")


def main() -> None:
    options = _options()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the worker is ended too.
    if not options.report_only:
        benchmark = Benchmark(options)
        samplers = [sampler for name, sampler in NAMES.items() if name in options.samplers]
        for model in options.models:
            benchmark.measure_first_draws(model, [each for each in samplers if each in (OURS, "NumPyro")])
            for sampler in [] if options.first_draw_only else samplers:
                for centred in (True,) if sampler in (OURS, UNRESCALED) else (True, False):
                    benchmark.measure(model, sampler, centred)
    elif not options.results.exists():
        sys.exit(
            f"There are no results in {options.results}. Run the benchmark, or name a file with --results."
        )
    results = Results(options.results)
    text = report.markdown(results)
    options.results.with_suffix(".md").write_text(text + "\n", encoding="utf-8")
    report.plot(results, options.results.with_suffix(".png"))
    print(text)


if __name__ == "__main__":
    main()
