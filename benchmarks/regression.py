"""Speed and memory of r2_lm: against rstanarm on the clouds data, and against one QR on a large matrix.

The clouds part needs R with rstanarm (Debian's r-cran-rstanarm); the memory figures need Linux.
"""

import argparse
import io
import re
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from benchmarks.measures import bulk_ess
from pyro_sshmc.examples import load_dataset
from pyro_sshmc.regression import R2, r2_lm
from pyro_sshmc.regression.decomposition import decompose
from pyro_sshmc.regression.exact import draw_exact

FORMULA = "rainfall ~ seeding * (sne + cloudcover + prewetness + echomotion) + time"
SEEDS = 5


def timed(function, *args, **kwargs):
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return time.perf_counter() - start, result


def least_ess(chains):
    return bulk_ess(chains).min()


def in_r(script, table=None):
    """The table that a script prints. It finds the given one as d."""
    with tempfile.TemporaryDirectory() as folder:
        if table is not None:
            table.to_csv(Path(folder, "d.csv"), index=False)
            script = f"d <- read.csv('d.csv', stringsAsFactors = TRUE)\n{script}"
        Path(folder, "run.R").write_text(script)
        output = subprocess.run(["Rscript", "run.R"], cwd=folder, capture_output=True, text=True, check=True)
    return pd.read_csv(io.StringIO(output.stdout))


def stan_runs(function, arguments, table, seeds):
    """A function of rstanarm's name, seconds and least effective sample size, for each seed."""
    script = f"""
    suppressMessages(library(rstanarm))
    for (seed in 1:{seeds}) {{
      seconds <- system.time(fit <- {function}({arguments}, seed = seed, refresh = 0))[["elapsed"]]
      write.table(cbind(seed, seconds, as.matrix(fit)), sep = ",", row.names = FALSE, col.names = seed == 1)
    }}
    """
    return [
        (function, run["seconds"].iloc[0], least_ess(run.to_numpy()[:, 2:].reshape(4, 1000, -1)))
        for _, run in in_r(script, table).groupby("seed")
    ]


def rates(runs, peer):
    """The medians of each program's runs, with its effective draws a second over the peer's."""
    table = pd.DataFrame(runs, columns=["program", "seconds", "ess"]).eval("rate = ess / seconds")
    result = table.groupby("program").median()
    result["first call, s"] = table.groupby("program")["seconds"].first()
    return result.assign(ratio=result["rate"] / result.loc[peer, "rate"])


def clouds():
    """Effective draws a second, from the call to its result, without the start of either language."""
    data, runs = load_dataset("clouds"), []
    for method in ("exact", "sshmc"):
        for seed in range(SEEDS):
            seconds, fit = timed(r2_lm, FORMULA, data, R2(0.2), method=method, seed=seed)
            chains = fit.draws.drop(columns="mean_PPD").to_numpy().reshape(1000, 4, -1).swapaxes(0, 1)
            runs.append((method, seconds, least_ess(chains)))
    runs += stan_runs("stan_lm", f"{FORMULA}, d, prior = R2(0.2, 'mode'), cores = 1", data, SEEDS)
    print(rates(runs, "stan_lm").round(4).to_string())


def resident(field):
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])


def large(rows=1_000_000, predictors=100):
    """Time over that of the fastest QR at hand, and peak memory, the input included, over the matrix's."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((rows, predictors))
    y = x @ rng.standard_normal(predictors) + 10 * rng.standard_normal(rows)
    peers = {
        "numpy": timed(np.linalg.qr, x, "r")[0],
        "torch": timed(torch.linalg.qr, torch.from_numpy(x), "r")[0],
    }
    print("QR, R only, seconds:", {name: round(seconds, 2) for name, seconds in peers.items()})
    table = pd.DataFrame(x).add_prefix("x").assign(y=y)
    for name, arguments in {"arrays": (x, y), "formula": ("y ~ .", table)}.items():
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        before = resident("VmRSS")
        seconds = timed(r2_lm, *arguments, R2(0.5), seed=0)[0]
        memory = 1 + (resident("VmHWM") - before) / x.nbytes
        ratio = seconds / min(peers.values())
        print(f"{name}: {seconds:.2f} s, {ratio:.2f} × QR, {memory:.2f} × the matrix's memory")
    for count in (1000, rows):
        ones = torch.ones(count, dtype=torch.float64)
        inputs = torch.from_numpy(x[:count]), torch.from_numpy(y[:count]), ones, 0 * ones
        data = decompose(*inputs, list(table), np.full(predictors + 1, np.finfo(float).eps))
        seconds = statistics.median(timed(draw_exact, data, (50.0, 50.0), 4000, rng)[0] for _ in range(9))
        print(f"4,000 draws after the QR of {count:,} rows: {1000 * seconds:.1f} ms")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["clouds", "large"], help="by default, both")
    part = parser.parse_args().part
    for benchmark in (clouds, large):
        if part in (None, benchmark.__name__):
            benchmark()
