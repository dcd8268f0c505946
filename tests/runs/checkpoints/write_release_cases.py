"""Wrote, under release 0.1.0, the checkpoints in ``release_0_1``: run this file as a script, beside that release.

One is in float32. In the other a support moves by a step, and that release stored its site unconstrained.
"""

from pathlib import Path

import pyro
import pyro.distributions as dist
import torch

from pyro_sshmc import SSHMC, ParallelMCMC

FOLDER = Path(__file__).with_name("release_0_1")
DRAWS = 5


def single():
    scale = pyro.sample("scale", dist.LogNormal(0.0, 0.3))
    pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0.0, scale)), 1.0), obs=torch.tensor(0.7).log())


def stepwise():
    a = pyro.sample("a", dist.Normal(torch.tensor(40.0, dtype=torch.float64), 1.0))
    pyro.sample("x", dist.Uniform(a.new_zeros(()), torch.where(a > 30, a.new_tensor(10.0), 1.0)))


def run_in(folder, model, num_samples):
    kernel = SSHMC(model, jit_compile=False, max_tree_depth=2)
    mcmc = ParallelMCMC(
        kernel,
        num_samples,
        40,
        1,
        seed=0,
        checkpoint=folder,
        checkpoint_interval=3600,
        warn=False,
        disable_progbar=True,
    )
    mcmc.run()
    return mcmc.get_samples()


if __name__ == "__main__":
    for each in (single, stepwise):
        run_in(FOLDER / each.__name__, each, DRAWS)
        (FOLDER / each.__name__ / "lock").unlink(missing_ok=True)
