"""The compiler's benchmarks. Each prints a table of ratios, measured in one run."""

import argparse
from pathlib import Path

from benchmarks.compiler import gradients, inductor, set_up


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.set_defaults(run=inductor.main)
    commands = parser.add_subparsers()
    for run in (set_up.cases, set_up.loops, gradients.no_compiler, gradients.categorical):
        command = commands.add_parser(run.__name__.replace("_", "-"), help=run.__doc__)
        command.set_defaults(run=run)
        if run is set_up.cases:
            command.add_argument("database", type=Path, help="a checkout of posteriordb")
            command.add_argument(
                "release", type=Path, help="a checkout of the release, as from git worktree add"
            )
            command.add_argument("names", nargs="*", help="by default, all cases")
        if run is set_up.loops:
            command.add_argument("--steps", type=int, nargs="+", default=[100, 1000, 3000])
    options = vars(parser.parse_args())
    options.pop("run")(**options)


if __name__ == "__main__":
    main()
