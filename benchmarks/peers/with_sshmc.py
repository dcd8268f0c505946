"""SSHMC with its default settings, or with ``rescale=False``."""

import time
from collections.abc import Sequence
from typing import Any
from unittest import mock

import torch

import pyro_sshmc
from benchmarks.peers.job import CHAINS, OURS, Job, Run, least_cpu_time
from benchmarks.peers.pyro_models import load
from pyro_sshmc.sampler.chains import Chains
from pyro_sshmc.sampler.compilation import Engine


def run(job: Job, data: Sequence[Any]) -> Run:
    model, args = load(job, data)
    waits, compile_program = [], Engine.program

    def timed_program(*arguments: Any) -> Any:
        start = time.perf_counter()
        program = compile_program(*arguments)
        waits.append(time.perf_counter() - start)
        return program

    with mock.patch.object(Engine, "program", timed_program):
        start = time.perf_counter()
        mcmc = pyro_sshmc.ParallelMCMC(
            pyro_sshmc.SSHMC(model), job.draws, job.draws, num_chains=CHAINS, seed=job.seed
        )
        mcmc.run(*args)
        draws = mcmc.get_samples(group_by_chain=True)
        seconds = time.perf_counter() - start
    # The public diagnostics would also compute every coordinate's ESS.
    gradients = sum(chain["gradient evaluations"] for chain in mcmc.finished.chains)
    divergences = sum(len(chain["divergences"]) for chain in mcmc.finished.chains)
    return Run(draws, seconds, max(waits, default=None), gradients, divergences)


def gradient_time(job: Job, data: Sequence[Any]) -> float:
    model, args = load(job, data)
    torch.set_num_threads(1)
    kernel = pyro_sshmc.SSHMC(
        model, rescale=job.sampler == OURS, max_tree_depth=job.probe_depth, jit_compile=True
    )
    chain = Chains(kernel.driver.engine(args, {}, None), job.probe_draws, [job.seed], [None])

    def draw() -> int:
        stop, kept = chain.iteration + job.probe_draws, []
        while chain.iteration < stop:
            kept.append(chain.advance(stop - chain.iteration))
        return sum(int(part.statistics.n_steps.sum()) for part in kept)

    draw()
    seconds, gradients = least_cpu_time(draw)
    return seconds / gradients


def first_draw(job: Job, data: Sequence[Any]) -> None:
    model, args = load(job, data)
    # So short a run would otherwise be eager, and say nothing of the cache.
    mcmc = pyro_sshmc.ParallelMCMC(
        pyro_sshmc.SSHMC(model, jit_compile=True), 1, 0, num_chains=1, seed=job.seed
    )
    mcmc.run(*args)
    mcmc.get_samples()
