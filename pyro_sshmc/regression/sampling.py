"""Chains of the Pyro models, run by SSHMC."""

from functools import partial

import numpy as np
import torch

from pyro_sshmc.regression.decomposition import Statistics
from pyro_sshmc.regression.intercept_model import InterceptProblem
from pyro_sshmc.regression.model import R2Problem, as_double
from pyro_sshmc.regression.parameters import Posterior, Primitives, Priors
from pyro_sshmc.regression.results import interleave
from pyro_sshmc.runs import ParallelMCMC
from pyro_sshmc.sampler import SSHMC


def run_chains(
    strata: list[Statistics],
    priors: Priors,
    rng: np.random.Generator,
    *,
    num_samples: int,
    num_chains: int,
    warmup_steps: int,
    target_accept_prob: float,
) -> Posterior:
    """Draw `num_samples` in all. The models are tiny, so they run on the CPU wherever the data are."""
    problem = (
        InterceptProblem(strata[0], priors.shapes)
        if priors.intercept == "normal"
        else R2Problem(strata, priors)
    )
    length = -(-num_samples // num_chains)
    starts = [problem.start(rng) for _ in range(num_chains)]
    chains = []
    with torch.device("cpu"):
        stacked = {name: torch.stack([as_double(start[name]) for start in starts]) for name in starts[0]}
        mcmc = ParallelMCMC(
            SSHMC(problem.model, target_accept_prob=target_accept_prob, max_plate_nesting=1),
            length,
            warmup_steps,
            num_chains,
            chain_method="threads",
            seed=int(rng.integers(2**63)),
            initial_params=stacked if num_chains > 1 else {name: rows[0] for name, rows in stacked.items()},
            disable_progbar=True,
            warn=False,
        )
        mcmc.run(*problem.arguments)
        draws = mcmc.get_samples(group_by_chain=True)
        for chain, divergences in enumerate(mcmc.diagnostics()["divergences"].values()):
            sites = {name: values[chain] for name, values in draws.items()}
            chains.append(Posterior(*problem.complete(sites, rng), np.isin(np.arange(length), divergences)))

    merge = partial(interleave, size=num_samples)
    by_chain, common, divergences = zip(*chains, strict=True)
    return Posterior(
        [Primitives(*map(merge, zip(*stratum, strict=True))) for stratum in zip(*by_chain, strict=True)],
        None if priors.strata_scale is None else merge(common),
        merge(divergences),
    )
