"""The choice of a chain method, from counts alone, so that a seed gives the same draws on every run."""

import math
import sys

import torch

from pyro_sshmc.compiler.size import measuring
from pyro_sshmc.diagnostics.pointwise import replay
from pyro_sshmc.model import Posterior
from pyro_sshmc.runs.batch import Job
from pyro_sshmc.runs.processes import on_dask
from pyro_sshmc.sampler.chains import Chains
from pyro_sshmc.sampler.compilation import MODEL_LOCK, Engine

METHODS = ("auto", "threads", "vectorized", "processes", "sequential")
WORTH_PROCESSES = 500
"""Eager transitions that take about twice as long as the start of a process."""
VECTORIZED_COST = 2
"""An eager batch takes about as long as this many chains in turn."""
TINY_MODEL, SHORT_RUN, MANY_CHAINS = 50, 400_000, 4
"""Entries of all sites; that times the transitions; and the chains from which one batch then pays."""
FEW_OPERATIONS = 300
"""A model with a loop is not tiny, whatever its sites: a batch of it costs more to compile, and to run."""


def cluster_is_set() -> bool:
    return "joblib" in sys.modules and on_dask()


def is_mostly_tuning(engine: Engine, job: Job) -> bool:
    """Whether Python's share of warm-up outweighs the compiled code. A batch pays it once, threads each."""
    target = engine.dynamics.target
    if len(job.starts) < MANY_CHAINS or not isinstance(target, Posterior) or target.layout.size > TINY_MODEL:
        return False
    with MODEL_LOCK:
        with measuring() as size, torch.enable_grad():
            target.log_density(target.example().requires_grad_())
        if size.eager > FEW_OPERATIONS:
            return False
        sites = replay(target, {name: site.example for name, site in target.sites.items()})
    entries = sum(torch.as_tensor(site["value"], device="cpu").numel() for site in sites.values())
    return entries <= TINY_MODEL and entries * job.transitions <= SHORT_RUN


def will_compile(engine: Engine, job: Job) -> bool:
    """Whether chains that start eagerly, after a short warm-up, go on to compile."""
    if engine.dynamics.settings.jit_compile is False:
        return False
    whole = Chains(engine, job.transitions, [job.seed], job.starts[:1])
    whole.prepare()
    return whole.compiled


def fastest_on_cpu(job: Job, compiled: bool, workers: int, may_vectorize: bool) -> str:
    """Compiled code releases Python's lock. Eager code holds it, but costs little more for a batch."""
    chains = len(job.starts)
    if compiled:
        return "threads" if workers > 1 else "sequential"
    spread = workers > 1 and job.transitions >= WORTH_PROCESSES
    if may_vectorize and not (spread and math.ceil(chains / workers) <= VECTORIZED_COST):
        return "vectorized"
    return "processes" if spread else "sequential"
