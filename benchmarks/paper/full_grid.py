"""One sampler on the Cox process at the paper's 32 × 32, for a given time on one core."""

import argparse
import time

import torch

from benchmarks.measures import least_bulk_ess, markdown_table, moments
from benchmarks.paper import experiments
from benchmarks.paper.running import engine_of, sample, warmed_up
from benchmarks.references import quantity

SAMPLERS = {
    "published": (experiments.PUBLISHED, (8, 1), 60),
    "gibbs": (experiments.GIBBS, (16, 2), 150),
}
"""Each one's row, steps and transitions of warm-up. Pilots would take hours here."""
DRAWS_A_CALL = 5
LEAD_IN = 40
"""Transitions of the default mode, which give the start. Either sampler would spend its time getting there."""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sampler", choices=SAMPLERS)
    parser.add_argument("--minutes", type=float, default=19, help="with warm-up (%(default)s)")
    parser.add_argument("--side", type=int, default=32)
    options = parser.parse_args()
    torch.set_num_threads(1)
    experiment, (row, steps, warmup) = experiments.cox_process(options.side), SAMPLERS[options.sampler]
    deadline, engine = time.process_time() + 60 * options.minutes, engine_of(experiment, row)
    lead = warmed_up(engine_of(experiment, experiments.DEFAULT), LEAD_IN, None, [1])
    chain, runs = warmed_up(engine, warmup, steps, [0], lead.memory.current.draw[0]), []
    while time.process_time() < deadline or len(runs) < 2:
        runs.append(sample(engine, chain, DRAWS_A_CALL))
    draws = {name: torch.cat([run.draws[name] for run in runs], 1) for name in experiment.example.hyper}
    minutes, acceptance = (
        sum(run.seconds for run in runs) / 60,
        sum(run.acceptance for run in runs) / len(runs),
    )
    rows = []
    for name in experiment.hyper:
        found, ess = moments(quantity(name, draws)), least_bulk_ess(quantity(name, draws))
        rows.append(
            [
                row,
                len(runs) * DRAWS_A_CALL,
                acceptance,
                minutes,
                name,
                found["mean"],
                found["sd"],
                ess,
                ess / minutes,
            ]
        )
    header = ["sampler", "draws", "acceptance", "minutes", "site", "mean", "sd", "ESS", "ESS a minute"]
    print(markdown_table(header, rows))


if __name__ == "__main__":
    main()
