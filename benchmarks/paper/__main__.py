"""The tables and the trajectory of Zhang and Sutton (2014), on one core: ``python -m benchmarks.paper``."""

import argparse
import sys
import time
from pathlib import Path
from typing import Any

import torch

from benchmarks.paper import experiments, tables, trajectory
from benchmarks.paper.experiments import DEFAULT, ROWS, Experiment
from benchmarks.paper.running import GRID, HYPER_GRID, engine_of, sample, tune, warmed_up
from benchmarks.references import POSTERIORS, Reference, quantity

MODELS = ("funnel", "german_credit", "volatility", "cox_process")
QUICK_MODELS, QUICK_SCALE = MODELS[:2], 0.2
REFERENCE_LENGTH = 3
METHOD = f"""\
## Method

- Every row is one chain of the same compiled code, in float64. Seconds are CPU time after warm-up, as the
  paper too leaves out burn-in. ESS is bulk ESS. Over several runs, figures are medians.
- Warm-up learns every constant mass. So HMC has a diagonal mass with a low-rank part, and beyond the funnel
  the hyperparameters have a learned diagonal mass.
- Each fixed-length row has its step size calibrated to an acceptance of 0.8, and jittered by a fifth. Its
  steps are the best of {GRID} in least ESS of a hyperparameter a second,
  in pilots of equal cost, without the lengths that are too long for a pilot.
- HMC within Gibbs has the masses of SSHMC as published, and no auxiliary potential. Each block has its own
  step size and Metropolis decision, and the hyperparameters take the best of {HYPER_GRID} steps. The paper's
  RMHMC within Gibbs is the same on the funnel. Elsewhere its metrics also depend on the block that moves,
  which needs the dearer, implicit, generalised leapfrog.
- The fused row has the masses and the Hamiltonian of SSHMC as published, with this package's integrator.
- Only the default redoes rough steps. It rescales the parameters and runs NUTS. It is not the paper's algorithm.
- Errors are in posterior standard deviations: the root mean square over runs, for the worst hyperparameter.\
"""


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="the first two models, at a fifth of the length")
    add("--models", nargs="+", choices=MODELS, default=MODELS)
    add("--scale", type=float, default=1.0, help="multiplies the draws, the warm-up and the pilots")
    add("--cox-side", type=int, default=10, help="for the paper's 32, see full_grid.py (%(default)s)")
    add(
        "--figure",
        type=Path,
        default=Path("build/trajectory.png"),
        help="drawn with the funnel (%(default)s)",
    )
    add("--seed", type=int, default=0)
    if parser.parse_args().quick:
        parser.set_defaults(models=QUICK_MODELS, scale=QUICK_SCALE)
    return parser.parse_args()


def _experiment(model: str, options: argparse.Namespace) -> Experiment:
    full = (
        experiments.cox_process(options.cox_side) if model == "cox_process" else getattr(experiments, model)()
    )
    lengths = ("warmup", "draws", "pilot_gradients")
    return full._replace(**{name: max(50, round(options.scale * getattr(full, name))) for name in lengths})


def _report(model: str, options: argparse.Namespace) -> list[list[Any]]:
    """Print one model's table, and return its rows of the table of ratios."""
    experiment, seed = _experiment(model, options), options.seed
    rows, tuned = {}, {}
    for name in ROWS:
        start, engine, runs = time.process_time(), engine_of(experiment, name), []
        steps = None if name == DEFAULT else tune(experiment, name, engine, seed)
        for number in range(experiment.runs):
            chain = warmed_up(engine, experiment.warmup, steps, [seed, 1, number])
            runs.append(sample(engine, chain, experiment.draws))
        if not chain.compiled:
            sys.exit(f"{name} could not be compiled for {model}, so the times would not be comparable.")
        rows[name], tuned[name] = tables.Row(steps, runs), (engine, chain)
        print(f"{model}, {name}: {time.process_time() - start:.0f} s with tuning", file=sys.stderr)

    truth, source = POSTERIORS.get(model), "exact values" if model == "funnel" else "a long run of NumPyro"
    if truth is None:
        engine, length = tuned[DEFAULT][0], REFERENCE_LENGTH * experiment.draws
        draws = sample(engine, warmed_up(engine, experiment.warmup, None, [seed, 2]), length).draws
        truth = {name: Reference((x := quantity(name, draws)).mean(), x.std()) for name in experiment.hyper}
        source = f"a separate run of {length:,} draws of the default, which has an error of its own"
    print(
        f"## {experiment.title}",
        f"{experiment.runs} × {experiment.draws:,} draws after {experiment.warmup:,} of warm-up. Substeps of "
        f"the parameters and hyperparameters: {experiment.substeps}. Errors are against {source}. "
        + experiment.note,
        tables.experiment_table(experiment, rows, truth),
        sep="\n\n",
        end="\n\n",
        flush=True,
    )
    if model == "funnel":
        trajectory.plot(tuned, options.figure, seed)
    return tables.ratio_rows(experiment, rows)


def main() -> None:
    options = _options()
    torch.set_num_threads(1)
    print(METHOD, end="\n\n")
    ratios = [row for model in options.models for row in _report(model, options)]
    print("## Ratios of the least ESS of a hyperparameter a second", tables.ratio_table(ratios), sep="\n\n")
    print(f"\nA ratio is rough where either ESS is under {tables.FEWEST_TRUSTED}.")


if __name__ == "__main__":
    main()
