"""How the time a gradient and the memory grow with ten times the groups, or ten times the series' length."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from statistics import median

import pyro
import pyro.distributions as dist
import torch

from benchmarks.measures import markdown_table
from benchmarks.peers.memory import peak_megabytes
from pyro_sshmc import SSHMC, examples
from pyro_sshmc.sampler.chains import Chains

WARMUP, DRAWS, ROUNDS = 150, 60, 5


def slopes(group, x, y, groups):
    tau = pyro.sample("tau", dist.HalfNormal(1.0).expand([2]).to_event(1))
    lower = tau[:, None] * pyro.sample("correlation", dist.LKJCholesky(2, x.new_tensor(2.0)))
    with pyro.plate("groups", groups):
        beta = pyro.sample("beta", dist.MultivariateNormal(0 * tau, scale_tril=lower))
    pyro.sample("y", dist.Normal(beta[group, 0] + x * beta[group, 1], 1.0).to_event(1), obs=y)


def grouped(size):
    group, x = torch.arange(size).repeat_interleave(10), torch.randn(10 * size, dtype=torch.float64)
    return group, x, torch.normal(torch.randn(size)[group] + x * torch.randn(size)[group], 1.0), size


def nested(school, room, y):
    mean = pyro.sample("mu", dist.Normal(y.new_zeros(()), 5.0))
    for name, level in (("schools", school), ("rooms", room)):
        effects = dist.Normal(0.0, pyro.sample(f"tau_{name}", dist.HalfNormal(y.new_ones(()))))
        mean = mean + pyro.sample(name, effects.expand([int(level.max()) + 1]).to_event(1))[level]
    pyro.sample("y", dist.Normal(mean, 0.3).to_event(1), obs=y)


def nested_data(size):
    room = torch.arange(size).repeat_interleave(10)
    return (
        room // 5,
        room,
        torch.normal((torch.randn(size)[room // 5] + torch.randn(size)[room]).double(), 0.3),
    )


def local_level(y):
    tau, noise = (pyro.sample(name, dist.HalfNormal(y.new_ones(()))) for name in ("tau", "noise"))
    steps = pyro.sample("steps", dist.Normal(0.0, tau).expand(y.shape).to_event(1))
    pyro.sample("y", dist.Normal(steps.cumsum(0), noise).to_event(1), obs=y)


CASES = {
    "Varying intercepts and slopes, groups": lambda size: (examples.radon().model, grouped(size)),
    "Correlated slopes, groups": lambda size: (slopes, grouped(size)),
    "Stochastic volatility, steps": lambda size: examples.volatility(size)[:2],
    "Nested effects, groups": lambda size: (nested, nested_data(size)),
    "Local level by cumsum, steps": lambda size: (
        local_level,
        (torch.normal(0.2 * torch.randn(size, dtype=torch.float64).cumsum(0), 1.0),),
    ),
}


def measure(case, size):
    """Microseconds a gradient in sampling, and the megabytes by which the run raised the peak memory."""
    torch.set_num_threads(1)
    torch.manual_seed(0)
    for each in (100, size):  # The small run loads what any run needs.
        before = peak_megabytes("self")
        model, args = CASES[case](each)
        chain = Chains(SSHMC(model).driver.engine(args, {}, None), WARMUP, [0], [None])
        while chain.iteration < WARMUP:
            chain.advance(WARMUP)
        times = []
        for _ in range(ROUNDS):
            began, gradients, stop = time.perf_counter(), 0, chain.iteration + DRAWS
            while chain.iteration < stop:
                gradients += int(chain.advance(stop - chain.iteration).statistics.n_steps.sum())
            times.append(1e6 * (time.perf_counter() - began) / gradients)
    return median(times), peak_megabytes("self") - before


def main():
    rows = []
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for case in CASES:
            small, large = (pool.submit(measure, case, size).result() for size in (1000, 10_000))
            rows.append(
                [case, small[0], large[0], large[0] / small[0], small[1], large[1], large[1] / small[1]]
            )
    header = ["Model, size", "µs at 1,000", "µs at 10,000", "Ratio", "MB at 1,000", "MB at 10,000", "Ratio"]
    print(markdown_table(header, rows))


if __name__ == "__main__":
    main()
