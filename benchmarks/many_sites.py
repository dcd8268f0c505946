"""Setting up 300 scalar sites, against another checkout: ``python -m benchmarks.many_sites OTHER [model ...]``.

Each figure is the CPU time, the C++ compiler's included, of one chain of 100 + 1 transitions in a fresh process:
from an empty cache, and then again.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_sshmc import SSHMC, ParallelMCMC

SITES = 300


def groups(x: Tensor, y: Tensor) -> None:
    mu, tau = pyro.sample("mu", dist.Normal(0.0, 5.0)), pyro.sample("tau", dist.HalfCauchy(5.0))
    for j in range(SITES):
        pyro.sample(f"y_{j}", dist.Normal(pyro.sample(f"theta_{j}", dist.Normal(mu, tau)), 1.0), obs=y[j])


def coefficients(x: Tensor, y: Tensor) -> None:
    slopes = torch.stack([pyro.sample(f"slope_{j}", dist.Normal(0.0, 1.0)) for j in range(SITES)])
    noise = pyro.sample("noise", dist.HalfNormal(1.0))
    pyro.sample("y", dist.Normal(x @ slopes, noise).to_event(1), obs=y)


def walk(x: Tensor, y: Tensor) -> None:
    step, level = pyro.sample("step", dist.HalfNormal(1.0)), y.new_zeros(())
    for t in range(SITES):
        level = pyro.sample(f"level_{t}", dist.Normal(level, step))
        pyro.sample(f"y_{t}", dist.Normal(level, 1.0), obs=y[t])


MODELS = {model.__name__: model for model in (groups, coefficients, walk)}


def seconds(name: str) -> float:
    generator = torch.Generator().manual_seed(0)
    x, y = torch.randn(2 * SITES, SITES + 1, generator=generator, dtype=torch.float64).split(SITES, 1)
    mcmc = ParallelMCMC(SSHMC(MODELS[name]), 1, 100, 1, seed=0, disable_progbar=True, warn=False)
    before = sum(os.times()[:4])
    mcmc.run(x.contiguous(), 2 * y[:, 0])
    assert mcmc.kernel.compiled
    return sum(os.times()[:4]) - before


def measure(checkout: Path, name: str) -> list[float]:
    """This file runs there as a script, so the checkout need not have it."""
    code = f"import runpy; f = runpy.run_path({__file__!r})['seconds']; print([f({name!r}), f({name!r})])"
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "PYTHONPATH": str(checkout), "PYRO_SSHMC_CACHE": cache}
        command = [sys.executable, "-c", code]
        return json.loads(subprocess.check_output(command, cwd=checkout, env=environment))


def main() -> None:
    from benchmarks.measures import markdown_table

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="a checkout of the release, as from git worktree add")
    parser.add_argument("models", nargs="*", metavar="model", help=f"any of {', '.join(MODELS)}")
    given, rows = parser.parse_args(), []
    for name in given.models or MODELS:
        own, other = (measure(path.resolve(), name) for path in (Path(__file__).parents[1], given.other))
        rows.append([name, own[0], own[0] / other[0], own[1], own[1] / other[1]])
    print(markdown_table(["model", "first run, s", "ratio", "next run, s", "ratio"], rows))


if __name__ == "__main__":
    main()
