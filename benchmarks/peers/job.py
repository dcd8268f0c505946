"""What a worker is asked and what a sampler answers. Importing this loads no sampler."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

CHAINS = 4
OURS, UNRESCALED = "SSHMC", "SSHMC, rescale=False"
SAMPLERS = {
    OURS: "with_sshmc",
    UNRESCALED: "with_sshmc",
    "NumPyro": "with_numpyro",
    "nutpie": "with_nutpie",
    "Pyro": "with_pyro",
}


class Job(NamedTuple):
    model: str
    sampler: str
    centred: bool
    sites: list[str]
    """The centred quantities, which every form of the model must give."""
    draws: int
    """Of each chain, after as many of warm-up."""
    probe_draws: int
    probe_depth: int
    cores: int
    numpyro_chains: str
    """Its ``chain_method``."""
    seed: int = 0


class Run(NamedTuple):
    """Counts are over all chains, after warm-up."""

    draws: dict[str, Any]
    seconds: float
    """From building the sampler to holding the draws."""
    compile_seconds: float | None
    gradients: int
    divergences: int


def least_cpu_time(work: Callable[[], Any]) -> tuple[float, Any]:
    """The least CPU time, over all threads, of as many as five calls that fit in a second; and its result."""
    calls: list[tuple[float, Any]] = []
    while len(calls) < 5 and sum(seconds for seconds, _ in calls) < 1:
        start = time.process_time()
        result = work()
        calls.append((time.process_time() - start, result))
    return min(calls, key=lambda call: call[0])
