"""Pyro's NUTS under ``torch.jit``, a chain a core. ``MCMC`` alone would run four chains in turn."""

import multiprocessing
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pyro
import torch
from pyro.infer import MCMC, NUTS

from benchmarks.peers.job import CHAINS, Job, Run
from benchmarks.peers.pyro_models import load

PROBE_SECONDS, PROBE_DEPTH, PROBE_WARMUP = 1.0, 4, 15


class CountingNUTS(NUTS):
    gradients = 0

    def _build_basetree(self, *args: Any) -> Any:
        self.gradients += 1
        return super()._build_basetree(*args)


def _kernel(model: Any, depth: int = 10) -> CountingNUTS:
    pyro.enable_validation(False)
    return CountingNUTS(model, jit_compile=True, ignore_jit_warnings=True, max_tree_depth=depth)


def _chain(job: Job, data: Sequence[Any], number: int) -> tuple[dict[str, np.ndarray], int, int]:
    def forget_warmup(kernel: CountingNUTS, _: Any, stage: str, __: int) -> None:
        if stage.startswith("Warmup"):
            kernel.gradients = 0

    model, args = load(job, data)
    pyro.set_rng_seed(CHAINS * job.seed + number)
    kernel = _kernel(model)
    mcmc = MCMC(kernel, job.draws, job.draws, hook_fn=forget_warmup, disable_progbar=True)
    mcmc.run(*args)
    draws = {name: site.numpy() for name, site in mcmc.get_samples().items()}
    return draws, kernel.gradients, len(mcmc._diagnostics[0]["divergences"])


def run(job: Job, data: Sequence[Any]) -> Run:
    start = time.perf_counter()
    with multiprocessing.get_context("fork").Pool(job.cores) as pool:
        chains, gradients, divergences = zip(
            *pool.map(partial(_chain, job, data), range(CHAINS), 1), strict=True
        )
    seconds = time.perf_counter() - start
    draws = {name: torch.from_numpy(np.concatenate([chain[name] for chain in chains])) for name in chains[0]}
    if not job.centred:
        model, args = load(job, data)
        draws |= torch.vmap(lambda draw: pyro.condition(model, draw)(*args))(draws)
    by_chain = {name: draws[name].unflatten(0, (CHAINS, -1)) for name in job.sites}
    return Run(by_chain, seconds, None, sum(gradients), sum(divergences))


def gradient_time(job: Job, data: Sequence[Any]) -> float:
    """Shallow trees and a short warm-up, since the usual ones would take minutes."""
    marks: list[tuple[float, int]] = []

    def mark(kernel: CountingNUTS, _: Any, stage: str, __: int) -> None:
        if stage.startswith("Sample"):
            marks.append((time.process_time(), kernel.gradients))
            if marks[-1][0] - marks[0][0] > PROBE_SECONDS:
                raise TimeoutError

    model, args = load(job, data)
    pyro.set_rng_seed(job.seed)
    with suppress(TimeoutError):
        MCMC(_kernel(model, PROBE_DEPTH), job.draws, PROBE_WARMUP, hook_fn=mark, disable_progbar=True).run(
            *args
        )
    return (marks[-1][0] - marks[0][0]) / (marks[-1][1] - marks[0][1])
