"""Chain methods, checkpoints and memory: ``python -m benchmarks.runs [part ...]``.

Each timing is a ratio within one run. Compiled code is in the cache on disk before the clock starts.
"""

import argparse
import gc
import multiprocessing
import statistics
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch
from joblib.externals.loky import get_reusable_executor
from scipy.stats import quantile_test

from benchmarks.measures import markdown_table, moments
from benchmarks.peers.memory import peak_megabytes
from benchmarks.references import POSTERIORS, quantity
from pyro_sshmc import SSHMC, ParallelMCMC, diagnose, examples

METHODS = ("sequential", "threads", "vectorized", "processes")


def sample(name: str, *counts: int, jit_compile: bool | str = "auto", **options: Any) -> ParallelMCMC:
    example = getattr(examples, name)()
    kernel = SSHMC(example.model, jit_compile=jit_compile)
    mcmc = ParallelMCMC(kernel, *counts, **{"seed": 0, "disable_progbar": True, "warn": False, **options})
    mcmc.run(*example.args)
    return mcmc


def seconds(function: Callable[..., Any], *args: Any, **kwargs: Any) -> float:
    began = time.perf_counter()
    function(*args, **kwargs)
    return time.perf_counter() - began


def posteriors() -> None:
    """The largest distance of a mean or a standard deviation from its reference, in Monte Carlo errors."""
    rows = []
    for name in ("funnel", "eight_schools", "radon"):
        rows.append([name])
        for method in METHODS:
            draws = sample(name, 2000, 1000, chain_method=method).get_samples(group_by_chain=True)
            distances = []
            for label, reference in POSTERIORS[name].items():
                found, own = moments(quantity(label, draws)), reference.sd / reference.ess**0.5
                distances += [
                    abs(found[kind] - getattr(reference, kind)) / np.hypot(found[f"{kind}_error"], own)
                    for kind in ("mean", "sd")
                ]
            rows[-1].append(float(max(distances)))
    print(markdown_table(["model", *METHODS], rows))


def methods() -> None:
    """Seconds for chains of 1,000 + 1,000, the median of three; and the seconds that the verdict adds."""
    rows, local = [], METHODS[:3]
    for name, chains in (("eight_schools", 4), ("radon", 4), ("eight_schools", 64)):
        sample(name, 1, 100, chains, chain_method="vectorized")
        auto = sample(name, 1000, 1000, chains)
        times = [
            statistics.median(
                seconds(sample, name, 1000, 1000, chains, chain_method=method) for _ in range(3)
            )
            for method in local
        ]
        rows.append([name, chains, *times, auto.chain_method_used, seconds(diagnose, auto)])
    print(markdown_table(["model", "chains", *local, "auto picks", "verdict"], rows))


def vectorized() -> None:
    """Transitions a second of eight schools, warm-up and set-up included."""
    rows = []
    for label, jit_compile, counts in (
        ("eager", False, (60, 60)),
        ("compiled", True, (1000, 1000)),
        ("compiled", True, (20_000, 1000)),
    ):
        options = {"jit_compile": jit_compile, "chain_method": "vectorized"}
        rates = []
        for chains in (1, 64):
            sample("eight_schools", 1, 0, chains, **options)
            rates.append(chains * sum(counts) / seconds(sample, "eight_schools", *counts, chains, **options))
        rows.append([label, sum(counts), *rates, rates[1] / rates[0]])
    print(markdown_table(["code", "transitions", "1 chain", "64 chains", "ratio"], rows))


def _long_job(draws: int, chains: int = 4, method: str = "sequential") -> float:
    return seconds(sample, "radon", draws, 1000, chains, chain_method=method, thinning=100, num_workers=2)


def _side_by_side(draws: int) -> float:
    """Two programs that never communicate run two chains each. Their start-up is not counted."""
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), torch.set_num_threads, (1,)) as pool:
        list(pool.map(_long_job, [10_000] * 2))
        return statistics.harmonic_mean(list(pool.map(_long_job, [draws] * 2, [2] * 2)))


def processes(draws: int = 1_000_000, rounds: int = 3) -> None:
    """Four long chains of radon. Two separate programs show what the machine's second core is worth."""
    _long_job(100)
    rows = []
    for number in range(1, 1 + rounds):
        shared = _long_job(draws, method="processes")
        get_reusable_executor(reuse=True).shutdown()  # Every round pays for starting its workers.
        alone, apart = _long_job(draws), _side_by_side(draws)
        rows.append([number, alone, shared, alone / shared, apart, alone / apart])
    header = ["round", "sequential, s", "two processes, s", "ratio", "two programs, s", "ratio"]
    print(markdown_table(header, rows))


def checkpoints() -> None:
    """Four chains of radon that keep every draw. The cost is the median over pairs of runs, in alternating order."""
    rows = []
    for draws, pairs in ((15_000, 8),):
        times = []
        for number in range(1 + pairs):
            with tempfile.TemporaryDirectory() as folder:
                paths = [None, folder] if number % 2 else [folder, None]
                taken = {path: seconds(sample, "radon", draws, 1000, checkpoint=path) for path in paths}
                times.append((taken[None], taken[folder]))
                size = sum(path.stat().st_size for path in Path(folder).glob("draws-*"))
        plain, saved = np.array(times[1:]).T  # The first pair compiles and imports.
        costs = saved / plain - 1
        interval = quantile_test(costs).confidence_interval(0.9)
        middle, low, high = (f"{cost:+.1%}" for cost in (np.median(costs), *interval))
        rows.append([draws, pairs, size / 1e6, *np.median([plain, saved], 1), middle, f"{low} to {high}"])
    print(markdown_table(["draws", "pairs", "MB", "without, s", "with, s", "cost", "90% interval"], rows))


def _victim(folder: str | None) -> ParallelMCMC:
    return sample("eight_schools", 1500, 1000, 2, checkpoint=folder, checkpoint_interval=0)


def _run_until_killed(folder: str, delay: float | None) -> float:
    """Run in a child, and kill it that long after its first save. Return how long it ran from then."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["pyro_sshmc.examples", "benchmarks.measures", "torch._dynamo"])
    child = context.Process(target=_victim, args=(folder,))
    child.start()
    while child.is_alive() and not Path(folder, "state-0-a.npz").exists():
        time.sleep(0.001)
    began = time.perf_counter()
    child.join(delay)
    child.kill()
    child.join()
    return time.perf_counter() - began


def kills() -> None:
    """Runs that save after every call get SIGKILL at seeded moments, until twenty have died unfinished."""
    expected, generator = _victim(None).get_samples(), np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        length = _run_until_killed(folder, None)
    counts = dict.fromkeys(("killed", "in warm-up", "in mid-write", "resumed exactly"), 0)
    while counts["killed"] < 20:
        with tempfile.TemporaryDirectory() as folder:
            _run_until_killed(folder, generator.uniform(0, length))
            marks = [
                max((np.load(path)["mark"][1] for path in Path(folder).glob(f"state-{k}-?.npz")), default=0)
                for k in (0, 1)
            ]
            if min(marks) < 2500:
                counts["killed"] += 1
                counts["in warm-up"] += int(min(marks) < 1000)
                counts["in mid-write"] += any(Path(folder).glob("*.tmp"))
                found = _victim(folder).get_samples()
                counts["resumed exactly"] += all(
                    torch.equal(found[name], expected[name]) for name in expected
                )
    print(markdown_table(list(counts), [list(counts.values())]))


def _growth(options: dict[str, Any]) -> list[float]:
    """Megabytes: of the draws and statistics kept, and by which the peak exceeds that of a short run."""
    peaks = []
    for draws in (2000, 100_000):
        with tempfile.TemporaryDirectory() as folder:
            mcmc = sample("radon", draws, 500, 1, checkpoint=folder, **options)
        peaks.append(peak_megabytes("self") * 2**20)
    columns = [*mcmc.get_samples().values(), *mcmc.finished.chains[0].per_draw.values()]
    return [sum(column.nbytes for column in columns) / 1e6, (peaks[1] - peaks[0]) / 1e6]


def memory() -> None:
    """100,000 draws of radon with a checkpoint, each case in a fresh process."""
    rows = []
    for options in ({}, {"thinning": 100}):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows.append([options.get("thinning", 1), *pool.submit(_growth, options).result()])
    print(markdown_table(["thinning", "kept, MB", "growth, MB"], rows))


def leaks() -> None:
    """Runs with a checkpoint and a verdict, by each method in turn. Memory includes that of the workers."""
    this, rows = psutil.Process(), []
    for number in range(1, 59):
        with tempfile.TemporaryDirectory() as folder:
            diagnose(sample("eight_schools", 200, 100, chain_method=METHODS[number % 4], checkpoint=folder))
        if number in (8, 33, 58):
            gc.collect()
            children = this.children(recursive=True)
            size = sum(each.memory_info().rss for each in (this, *children)) / 1e6
            rows.append([number, f"{size:.1f}", this.num_fds(), threading.active_count(), len(children)])
    print(markdown_table(["after run", "memory, MB", "open files", "threads", "processes"], rows))


def warm_starts() -> None:
    """On nine tenths of radon. Distances are from a long cold run on those rows, in Monte Carlo errors."""
    example = examples.radon()
    *columns, counties = example.args
    kept = torch.arange(len(columns[0])) % 10 != 0

    def fold(*counts: int, **options: Any) -> ParallelMCMC:
        mcmc = ParallelMCMC(SSHMC(example.model), *counts, disable_progbar=True, warn=False, **options)
        mcmc.run(*(column[kept] for column in columns), counties)
        return mcmc

    whole, long, rows = sample("radon", 1000, 1000), fold(10_000, 1000, seed=1), []
    for start, steps in ((None, 1000), (None, 200), (whole, 200), (whole, 50), (whole, 0)):
        mcmc = fold(1000, steps, seed=2, warm_start=start)
        distances = []
        for label in POSTERIORS["radon"]:
            a, b = (moments(quantity(label, each.get_samples(group_by_chain=True))) for each in (mcmc, long))
            distances += [
                abs(a[k] - b[k]) / np.hypot(a[f"{k}_error"], b[f"{k}_error"]) for k in ("mean", "sd")
            ]
        verdict, gradients = diagnose(mcmc), mcmc.get_statistics()["n_steps"].sum()
        figures = [
            float(max(distances)),
            f"{verdict.r_hat:.3f}",
            verdict.divergences,
            1000 * verdict.bulk_ess / gradients,
        ]
        rows.append(["warm" if start else "cold", steps, *figures])
    print(
        markdown_table(
            ["start", "warm-up", "distance", "R-hat", "divergences", "ESS per 1,000 gradients"], rows
        )
    )


def main() -> None:
    parts = {
        f.__name__: f
        for f in (processes, posteriors, methods, vectorized, checkpoints, kills, memory, leaks, warm_starts)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=f"any of {', '.join(parts)}; all by default")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")
    for name in chosen:
        print(f"\n{name}: {parts[name].__doc__}\n", flush=True)
        parts[name]()


if __name__ == "__main__":
    main()
