"""Four chains of 1,000 + 1,000 on posteriordb's posteriors. A run that is in the results file is not repeated."""

import argparse
import json
import subprocess
from pathlib import Path
from statistics import median

from benchmarks.fresh import ROOT, in_fresh_process
from benchmarks.measures import figure, markdown_table
from benchmarks.posteriordb.cases import ANSWERS, CASES

MODES = {
    "default": {},
    "fused": {"rescale": False},
    "alternating": {"rescale": False, "integrator": "alternating"},
}
PEERS = ("release", "numpyro")
IN_NUMPYRO = (
    "rats seeds glmm1_noncentred election88 pilots accel_splines horseshoe_200 bym2_300 drivers_cumsum"
)


def _run(options, case, sampler, seed):
    """The figures, or ``None`` for a run that was stopped."""
    module, args = ("numpyro", ()) if sampler == "numpyro" else ("sshmc", (MODES.get(sampler, {}),))
    try:
        return in_fresh_process(
            f"benchmarks.posteriordb.with_{module}",
            "run",
            *(str(options.database.resolve()), case, seed, *args),
            checkout=options.release if sampler == "release" else ROOT,
            timeout=60 * options.minutes,
        )
    except subprocess.TimeoutExpired:
        return None


def _rate(runs, cost):
    return median(run["ess"] / run[cost] for run in runs)


def _faults(runs):
    found = {"wrong": any(run["wrong"] for run in runs), "R-hat": max(run["r_hat"] for run in runs) > 1.02}
    found["diverging"] = max(run["divergent"] for run in runs) > 0.005
    return ", ".join(name for name, holds in found.items() if holds)


def _against(runs, others):
    if not others or None in others:
        return "stopped" if others else None
    ratio = figure(_rate(runs, "seconds") / _rate(others, "seconds"))
    return f"{ratio} ({faults})" if (faults := _faults(others)) else ratio


def table(results):
    """Rates are medians over the seeds. The other figures are the worst seed's."""
    rows = []
    for case in CASES:
        runs = {
            name: [run for key, run in results.items() if key[:2] == (case, name)]
            for name in (*MODES, *PEERS)
        }
        for mode in filter(runs.get, MODES):
            label, own = case if mode == "default" else f"{case}, published, {mode}", runs[mode]
            if None in own:
                rows.append([label, len(own), "stopped", *[None] * 7])
                continue
            right = "no" if any(run["wrong"] for run in own) else "yes"
            rows.append(
                [
                    *(label, len(own), right if ANSWERS.get(case) else None),
                    *(min(run["ess"] for run in own), f"{max(run['r_hat'] for run in own):.3f}"),
                    *(100 * max(run["divergent"] for run in own), 1000 * _rate(own, "gradients")),
                    median(run["seconds"] for run in own),
                    *(_against(own, runs[peer] if mode == "default" else []) for peer in PEERS),
                ]
            )
    header = [
        "Case",
        "Seeds",
        "Right",
        "Least ESS",
        "R-hat",
        "Divergent, %",
        "ESS per 1,000 gradients",
        "CPU s",
    ]
    return markdown_table([*header, "ESS/s over the release's", "over NumPyro's"], rows)


def _read(path):
    lines = map(json.loads, path.read_text().splitlines() if path.exists() else [])
    return {tuple(key): run for *key, run in lines}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("database", type=Path, help="a checkout of posteriordb")
    add("--cases", nargs="*", choices=CASES, default=list(CASES), metavar="CASE", help="by default, all")
    add("--samplers", nargs="+", choices=[*MODES, *PEERS], default=["default", "numpyro"])
    add("--seeds", nargs="+", type=int, default=[0])
    add("--release", type=Path, help="a checkout of the release, as from git worktree add")
    add("--minutes", type=float, default=10, help="after which a run is stopped (%(default)s)")
    add("--results", type=Path, default=Path("build/posteriordb.jsonl"))
    options = parser.parse_args()
    if "release" in options.samplers and not options.release:
        parser.error("the sampler 'release' needs --release")
    options.results.parent.mkdir(parents=True, exist_ok=True)
    for key in ((c, s, seed) for c in options.cases for seed in options.seeds for s in options.samplers):
        if key not in _read(options.results) and (key[1] != "numpyro" or key[0] in IN_NUMPYRO.split()):
            line = json.dumps([*key, _run(options, *key)])
            with options.results.open("a") as file:
                print(line, file=file)
    print(table(_read(options.results)))


if __name__ == "__main__":
    main()
