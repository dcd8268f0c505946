"""The time that a model takes to compile, from an empty cache."""

from functools import partial

from benchmarks.fresh import in_fresh_process
from benchmarks.measures import markdown_table
from benchmarks.posteriordb import general

_timed = partial(in_fresh_process, "benchmarks.compiler.timed")


def cases(database, release, names):
    """Four chains of 1,000 + 1,000 on posteriordb's general posteriors, against radon_all and the release."""
    rows = []
    for name in ["radon_all", *(names or general.CASES)]:
        compiling, rest, ess = _timed("case", str(database.resolve()), name)
        old_compiling, old_rest, old_ess = _timed("case", str(database.resolve()), name, checkout=release)
        unit = rows[0][1] if rows else compiling
        speed = ess / rest / (old_ess / old_rest)
        rows.append(
            [name, compiling, compiling / unit, compiling / old_compiling, rest, rest / old_rest, speed]
        )
    header = ["Case", "Compiling, s", "To radon_all", "To the release", "The rest, s", "To the release"]
    print(markdown_table([*header, "ESS a second of the rest, to the release"], rows))


def loops(steps):
    """A GARCH model of several lengths, with scan and with a Python loop."""
    rows = []
    for form in ("scan", "Python loop"):
        found = [_timed("garch", count, form == "scan") for count in steps]
        for count, (compiling, whole) in zip(steps, found, strict=True):
            rows.append([form, count, compiling, compiling / found[0][0], whole, whole / found[0][1]])
    print(markdown_table(["Form", "Steps", "Compiling, s", "Ratio", "To the first draw, s", "Ratio"], rows))
