"""The 32 × 32 log-Gaussian Cox process under the default settings: time, and the hyperparameters' ESS."""

import argparse
import json
from pathlib import Path

from benchmarks.fresh import ROOT, in_fresh_process
from benchmarks.measures import largest_r_hat, least_bulk_ess, markdown_table, moments


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=32)
    parser.add_argument("--warmup", type=int, default=100)
    parser.add_argument("--draws", type=int, default=250)
    parser.add_argument("--release", type=Path, help="a checkout of the release, to run as well")
    parser.add_argument(
        "--results", type=Path, help="a file that keeps finished runs, for a later call to go on"
    )
    options = parser.parse_args()
    sizes = options.side, options.warmup, options.draws
    kept = json.loads(options.results.read_text()) if options.results and options.results.exists() else {}
    costs = []
    for checkout in [ROOT, *([options.release.resolve()] if options.release else [])]:
        if (key := f"{checkout} {sizes}") not in kept:
            kept[key] = in_fresh_process(
                "benchmarks.compiler.timed", "cox_process", *sizes, checkout=checkout
            )
            if options.results:
                options.results.write_text(json.dumps(kept))
        minutes, gradients, divergences, samples = kept[key]
        rows = [
            [name, moments(draws)["mean"], moments(draws)["sd"], least_bulk_ess(draws), largest_r_hat(draws)]
            for name, draws in samples.items()
        ]
        costs.append(100 * minutes / least_bulk_ess(samples))
        print(f"\n{checkout}\n\n{markdown_table(['Site', 'Mean', 'Sd', 'Bulk ESS', 'R-hat'], rows)}")
        print(f"\n{minutes:.1f} minutes, or {costs[-1]:.1f} for an ESS of 100;", end=" ")
        print(f"{gradients:,} gradients after warm-up; {divergences} divergences.")
    if options.release:
        print(f"\nAn ESS of 100 takes {costs[0] / costs[1]:.2f} of the release's time.")


if __name__ == "__main__":
    main()
