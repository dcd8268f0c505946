"""Polychoric correlations and WLSMV against lavaan, how they grow with rows and items, and hard fits.

Run with ``python -m benchmarks.ordinal [lavaan] [size] [hard]``; the default is all three. The comparison needs
``Rscript`` with lavaan (Debian's r-cran-lavaan). Both programs use one thread.
"""

import functools
import json
import multiprocessing
import os
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from pyro_sshmc.examples.datasets import load_dataset
from pyro_sshmc.ordinal import OrdinalWarning, cfa, polychoric

REPEATS = 3
HARD_FITS = Path(__file__).parents[1] / "tests" / "ordinal" / "reference" / "hard_fits.json"
LAVAAN = """
suppressMessages(library(lavaan))
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[1])
items <- names(data)[1:25]
fit <- function(model, ...) suppressWarnings(cfa(model, data, ordered = items, std.lv = TRUE, ...))
runs <- list(
  function() lavCor(data[items], ordered = items),
  function() fit(arguments[2]),
  function() fit(arguments[2], group = "gender"),
  function() fit(arguments[2], group = "gender", group.equal = c("loadings", "thresholds")),
  function() fit(arguments[3])
)
invisible(runs[[2]]())
for (run in runs) {
  times <- numeric()
  for (k in seq_len(as.integer(arguments[4]))) times[k] <- system.time(result <- run())[["elapsed"]]
  cat(median(times), if (is.matrix(result)) NaN else fitMeasures(result, "chisq.scaled"), "")
}
"""


def seconds(run: Callable[[], object]) -> float:
    """The median time of several runs, after one that is not counted."""
    times = []
    for _ in range(REPEATS + 1):
        began = time.perf_counter()
        run()
        times.append(time.perf_counter() - began)
    return statistics.median(times[1:])


def simple_structure(data: pd.DataFrame) -> str:
    """A factor for each first letter of the columns' names."""
    factors = dict.fromkeys(name[0] for name in data)
    return "; ".join(f"{f} =~ " + " + ".join(name for name in data if name[0] == f) for f in factors)


def against_lavaan() -> None:
    items, people = load_dataset("bfi"), load_dataset("bfi_people")
    data = pd.concat([items, people], axis=1).assign(female=1 * (people.gender == "female"))
    model = simple_structure(items)
    regression = f"{model}; A + C + E + N + O ~ female + education + age"
    fit = functools.partial(cfa, data=data, ordered=True, std_lv=True)
    runs = {
        "polychoric": lambda: polychoric(items),
        "one group": lambda: fit(model),
        "two groups": lambda: fit(model, group="gender"),
        "two groups, invariant": lambda: fit(model, group="gender", group_equal=["loadings", "thresholds"]),
        "three covariates": lambda: fit(regression),
    }
    table = pd.DataFrame({"ours (s)": map(seconds, runs.values())}, list(runs))
    table["our chisq"] = [np.nan, *(run().measures["chisq.scaled"] for run in list(runs.values())[1:])]
    if shutil.which("Rscript"):
        table[["lavaan (s)", "lavaan's chisq"]] = time_lavaan(data, model, regression)
        table["speed-up"] = table["lavaan (s)"] / table["ours (s)"]
    else:
        print("Rscript was not found, so lavaan is left out.")
    print(f"bfi, 2,800 rows × 25 items, median of {REPEATS}\n{table.round(3).to_string()}", flush=True)


def time_lavaan(data: pd.DataFrame, model: str, regression: str) -> np.ndarray:
    """The seconds and the scaled chi-square of each run."""
    with tempfile.TemporaryDirectory() as folder:
        script, table = Path(folder, "time.R"), Path(folder, "items.csv")
        script.write_text(LAVAAN)
        data.to_csv(table, index=False)
        command = ["Rscript", str(script), str(table), model, regression, str(REPEATS)]
        one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        output = subprocess.run(command, stdout=subprocess.PIPE, check=True, env=one_thread).stdout
    return np.array(output.split(), dtype=float).reshape(-1, 2)


def hard_fits() -> None:
    """Twenty seeded bifactor and small-sample fits, beside where lavaan's search ended."""
    tables = {"bfi": load_dataset("bfi").dropna(), "hs3": load_dataset("holzinger_swineford_3cat")}
    rows = []
    for case in json.loads(HARD_FITS.read_text()):
        data = tables[case["data"]][case["first"] - 1 :][: case["size"]]
        began = time.perf_counter()
        fit = cfa(case["model"], data, **{name.replace(".", "_"): v for name, v in case["options"].items()})
        ours = (fit.converged, fit.measures["chisq"], time.perf_counter() - began)
        rows.append((case["options"]["orthogonal"], case["size"], case["converged"], case["chisq"], *ours))
    columns = ["bifactor", "rows", "lavaan converged", "its chisq", "we converged", "our chisq", "seconds"]
    print(pd.DataFrame(rows, range(1, len(rows) + 1), columns).round(3).to_string(), flush=True)


def fit_many_items() -> None:
    """Ten correlated factors with ten five-point items each. This runs in a process of its own."""
    torch.set_num_threads(1)
    random = np.random.default_rng(0)
    factors = np.sqrt(0.7) * random.normal(size=(5000, 10)) + np.sqrt(0.3) * random.normal(size=(5000, 1))
    loadings = random.uniform(0.4, 0.85, 100)
    responses = factors.repeat(10, 1) * loadings + random.normal(size=(5000, 100)) * np.sqrt(1 - loadings**2)
    names = [f"{factor}{k}" for factor in "ABCDEFGHIJ" for k in range(10)]
    data = pd.DataFrame(np.digitize(responses, [-1.3, -0.4, 0.4, 1.3]), columns=names)
    began = time.perf_counter()
    fit = cfa(simple_structure(data), data, std_lv=True)
    elapsed, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    error = np.abs(fit.parameters.est[:100] - loadings).max()
    print(f"100 items × 5,000 rows: {elapsed:.1f} s, peak memory of the process {peak / 1e9:.2f} GB")
    print(f"  {fit}; largest error of a loading {error:.3f}")


def growth() -> None:
    bfi = load_dataset("bfi")
    larger, model = bfi.sample(10 * len(bfi), replace=True, random_state=0), simple_structure(bfi)
    times = seconds(lambda: polychoric(larger)), seconds(lambda: cfa(model, larger, std_lv=True))
    print("bfi with ten times the rows: polychoric {:.3f} s, cfa {:.3f} s".format(*times), flush=True)
    process = multiprocessing.get_context("spawn").Process(target=fit_many_items)
    process.start()
    process.join()
    if process.exitcode:
        raise SystemExit(process.exitcode)


def main() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", OrdinalWarning)
    parts = {"lavaan": against_lavaan, "size": growth, "hard": hard_fits}
    if unknown := set(sys.argv[1:]) - set(parts):
        raise SystemExit(f"Unknown part {unknown.pop()!r}. Choose from: {', '.join(parts)}.")
    for name in sys.argv[1:] or parts:
        parts[name]()


if __name__ == "__main__":
    main()
