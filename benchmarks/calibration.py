"""Simulation-based calibration (Talts et al. 2018) of both modes, on Poisson counts with group effects."""

import argparse
from itertools import product

import pyro
import pyro.distributions as dist
import torch
from scipy import stats

from benchmarks.measures import markdown_table
from pyro_sshmc import SSHMC
from pyro_sshmc.sampler.chains import Chains
from pyro_sshmc.sampler.compilation import Engine

GROUPS, WARMUP, KEPT, THINNING, BINS = 8, 200, 19, 15, 10


def model(counts):
    mu = pyro.sample("mu", dist.Normal(counts.new_ones(()), 0.5))
    tau = pyro.sample("tau", dist.LogNormal(counts.new_tensor(-0.7), 0.5))
    with pyro.plate("groups", GROUPS):
        theta = pyro.sample("theta", dist.Normal(mu, tau))
        pyro.sample("counts", dist.Poisson(theta.exp()), obs=counts)


def quantities(mu, log_tau, theta, counts):
    """The likelihood is among them, since a sampler that ignored the data would pass on the others."""
    likelihood = dist.Poisson(theta.exp()).log_prob(counts).sum(-1)
    return {"mu": mu, "tau": log_tau, "theta[0]": theta[..., 0], "log likelihood": likelihood}


def calibrate(rescale, acceptance, replications, seed):
    """For each quantity, the p-value of a χ² test that the true value's rank among the draws is uniform."""
    pyro.set_rng_seed(seed)
    counts = torch.zeros(GROUPS, dtype=torch.float64)
    dynamics = (
        SSHMC(model, rescale=rescale, target_accept_prob=acceptance)
        .driver.engine((counts,), {}, None)
        .dynamics
    )
    ranks = {}
    for replication in range(replications):
        truth = pyro.poutine.trace(pyro.poutine.uncondition(model)).get_trace(counts).nodes
        mu, tau, theta, simulated = (truth[name]["value"] for name in ("mu", "tau", "theta", "counts"))
        counts.copy_(simulated)
        chain, parts = Chains(Engine(dynamics), WARMUP, [seed, replication], [None]), []
        while chain.iteration < WARMUP + KEPT * THINNING:
            parts.append(chain.advance(WARMUP + KEPT * THINNING - chain.iteration).values[:, 0])
        draws = dynamics.target.layout.unpack(torch.cat(parts)[WARMUP::THINNING])
        true = quantities(mu, tau.log(), theta, counts)
        for name, values in quantities(*draws.values(), counts).items():
            ranks.setdefault(name, []).append(int((values < true[name]).sum()) * BINS // (KEPT + 1))
    return {
        name: float(stats.chisquare([each.count(k) for k in range(BINS)]).pvalue)
        for name, each in ranks.items()
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=500)
    options = parser.parse_args()
    settings = list(product((True, False), (0.8, 0.5)))
    results = [calibrate(*each, options.replications, seed=1) for each in settings]
    rows = [
        [str(rescale), acceptance, *row.values()]
        for (rescale, acceptance), row in zip(settings, results, strict=True)
    ]
    print(markdown_table(["rescale", "target_accept_prob", *results[0]], rows))


if __name__ == "__main__":
    main()
