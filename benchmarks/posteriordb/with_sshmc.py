"""One case with default settings, through what the release offers too."""

import time

import torch

from benchmarks.posteriordb.cases import judge, load
from pyro_sshmc import SSHMC, ParallelMCMC


def run(database, name, seed, options):
    torch.set_num_threads(1)
    model, args = load(database, name)
    kernel = SSHMC(model, **options)
    mcmc = ParallelMCMC(kernel, 1000, 1000, 4, "sequential", seed, disable_progbar=True, warn=False)
    began = time.process_time()
    mcmc.run(*args)
    seconds, totals = time.process_time() - began, mcmc.diagnostics()
    gradients = sum(totals["gradient evaluations"].values())
    divergences = sum(map(len, totals["divergences"].values()))
    return judge(name, mcmc.get_samples(group_by_chain=True), seconds, gradients, divergences)
