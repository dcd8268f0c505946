"""The tables and the plot."""

import math
from pathlib import Path

from benchmarks.measures import figure, markdown_table
from benchmarks.peers.job import CHAINS, OURS, SAMPLERS, UNRESCALED
from benchmarks.peers.problems import PROBLEMS
from benchmarks.peers.results import LARGEST_R_HAT, LEAST_ESS, MOST_ERRORS, Results
from benchmarks.peers.targets import ratios
from pyro_sshmc.extras import require

COLOURS = {OURS: "#D55E00", "NumPyro": "#0072B2", "nutpie": "#009E73", "Pyro": "#777777"}
METHOD = """\
{chains} chains of {draws:,} + {draws:,} draws in float64, on {cores} cores of {cpu}. {packages}.

- ESS is the least bulk ESS over all the centred quantities. The clock runs from building the sampler to
  holding the draws, in a fresh process; ours includes the convergence check that it makes by default.
  Figures are medians over the runs: one with empty caches, and the rest warm.
- A run is stopped at {cap:.0f} s ({slow_cap:.0f} s on volatility and the large model), and is not repeated.
- NumPyro's chain method is `{numpyro_chains}`; nutpie has a thread a core, and Pyro a process a core.
- Compilation is, for SSHMC, tracing, building and checking; for nutpie, building and compiling the model;
  and for NumPyro, XLA's part, without JAX's tracing.
- The time a gradient is the CPU time of one further chain after its warm-up, tree and all.
- Memory is the peak of the process with its children, imports included.
- A run has not converged if its ESS is under {ess}, or a hyperparameter's R-hat is over {r_hat}. Otherwise it
  is right if each hyperparameter's mean and standard deviation are within {errors} Monte Carlo errors of a
  reference: for the last three models, the other peers' converged non-centred runs (or else centred ones).
- † One cold run, as it sampled for over {repeat_under:.0f} s. The warm figure leaves out all its compilation.
- ‡ Projected, as a run would not fit the cap: NumPyro's ESS and gradients, with as many again for warm-up,
  at Pyro's measured time a gradient on every core. Pyro has no compilation cache."""
COLUMNS = (
    "model", "sampler", "form", "ESS/s, warm", "ESS/s, cold", "seconds, warm", "compilation, s, cold / warm",
    "µs a gradient", "ESS a 1,000 gradients", "divergences", "peak MB", "runs", "answer",
)  # fmt: skip


def _rows(results: Results) -> list[tuple[str, str, bool]]:
    every = ((model, sampler, form) for model in PROBLEMS for sampler in SAMPLERS for form in (True, False))
    return [row for row in every if row in results.rows and row[1] != UNRESCALED]


def markdown(results: Results) -> str:
    packages = ", ".join(f"{name} {number}" for name, number in results.settings["versions"].items())
    limits = {"ess": LEAST_ESS, "r_hat": LARGEST_R_HAT, "errors": MOST_ERRORS}
    method = METHOD.format(chains=CHAINS, packages=packages, **limits, **results.settings)
    if results.invocations > 1:
        method += f"\n- The rows come from {results.invocations} separate invocations of the benchmark."
    rows = []
    for model, sampler, centred in _rows(results):
        found = results.summary(model, sampler, centred)
        rows.append(
            [
                model,
                sampler,
                "centred" if centred else "non-centred",
                figure(found.warm) + found.mark,
                found.cold,
                found.seconds,
                f"{figure(found.cold_compilation)} / {figure(found.warm_compilation)}",
                found.microseconds_a_gradient,
                found.ess_a_thousand_gradients,
                found.divergences,
                found.megabytes,
                found.runs,
                found.answer,
            ]
        )
    targets = markdown_table(
        ("measure", "model", "ours", "theirs", "against", "ratio", "target", "outcome"),
        ((*ratio[:5], ratio.value, ratio.target, ratio.outcome) for ratio in ratios(results)),
    )
    return "\n\n".join(["## Samplers", method, markdown_table(COLUMNS, rows), "## Targets", targets])


def plot(results: Results, path: Path) -> None:
    """ESS a second with a warm cache, with a band for each model."""
    lines, rows = require("matplotlib.lines", "plot"), _rows(results)
    models = list(dict.fromkeys(model for model, _, _ in rows))
    canvas = require("matplotlib.figure", "plot").Figure((8, 1.6 + 0.6 * len(models)), layout="constrained")
    axes = canvas.subplots()
    for model, sampler, centred in rows:
        found, colour = results.summary(model, sampler, centred), COLOURS[sampler]
        if not math.isnan(found.warm):
            height = models.index(model) + 0.2 * (list(COLOURS).index(sampler) - 1.5)
            face = colour if found.sound else "white"
            axes.plot(found.warm, height, "o" if centred else "^", color=colour, markerfacecolor=face, ms=7)
    for band in range(0, len(models), 2):
        axes.axhspan(band - 0.5, band + 0.5, color="0.95", zorder=0)
    axes.set_yticks(range(len(models)), [model.replace("_", " ") for model in models])
    axes.set(xscale="log", ylim=(len(models) - 0.5, -0.5), xlabel="least bulk ESS a second, warm cache")
    axes.grid(axis="x", color="0.85")
    keys = {
        **{"Pyro (mostly projected)" if name == "Pyro" else name: ("s", c, c) for name, c in COLOURS.items()},
        "centred": ("o", "k", "k"),
        "non-centred by hand": ("^", "k", "k"),
        "not converged, or wrong": ("o", "k", "white"),
    }
    handles = [lines.Line2D([], [], ls="", marker=m, color=edge, mfc=face) for m, edge, face in keys.values()]
    canvas.legend(handles, list(keys), loc="outside upper center", ncols=4, frameon=False)
    canvas.savefig(path, dpi=100)
