"""One timed run, through what the release offers too."""

import logging
import time
from unittest import mock

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC

import pyro_sshmc
from benchmarks.posteriordb import general
from benchmarks.posteriordb.cases import load
from pyro_sshmc import examples
from pyro_sshmc.sampler.chains import Chains


def _timed(model, args, kernel_options, *sizes):
    """Seconds of compilation, with its recording and checks, and of the whole run."""
    logging.getLogger("pyro_sshmc").setLevel("ERROR")
    spent, prepare = [], Chains.prepare

    def timed_prepare(chains):
        began = time.perf_counter()
        prepare(chains)
        spent.append(time.perf_counter() - began)

    kernel = pyro_sshmc.SSHMC(model, **kernel_options)
    mcmc = pyro_sshmc.ParallelMCMC(kernel, *sizes, seed=0, disable_progbar=True, warn=False)
    with mock.patch.object(Chains, "prepare", timed_prepare):
        began = time.perf_counter()
        mcmc.run(*args)
        seconds = time.perf_counter() - began
    assert kernel.compiled
    return mcmc, max(spent), seconds


def case(database, name):
    model, args = load(database, name)
    mcmc, compiling, seconds = _timed(model, args, {}, 1000, 1000, 4)
    return compiling, seconds - compiling, pyro_sshmc.diagnose(mcmc).bulk_ess


def _garch_with_scan(y, first_scale):
    mu = pyro.sample("mu", general.flat())
    alpha0 = pyro.sample("alpha0", general.flat(dist.constraints.positive))
    alpha1 = pyro.sample("alpha1", dist.Uniform(0.0, 1.0))
    beta1 = pyro.sample("beta1", dist.Uniform(0.0, 1 - alpha1).mask(False))

    def step(scale, value):
        return torch.sqrt(alpha0 + alpha1 * (value - mu) ** 2 + beta1 * scale**2), scale

    with pyro.plate("time", len(y)):
        pyro.sample("y", dist.Normal(mu, pyro_sshmc.scan(step, first_scale, y)[1]), obs=y)


def garch(steps, with_scan):
    """To the first draw."""
    torch.set_default_dtype(torch.float64)
    args = torch.randn(steps, generator=torch.Generator().manual_seed(0)), torch.tensor(1.0)
    model = _garch_with_scan if with_scan else general.garch11
    return _timed(model, args, {"jit_compile": True, "max_tree_depth": 1}, 1, 0, 1)[1:]


def cox_process(side, warmup, draws):
    example = examples.cox_process(side)
    pyro.set_rng_seed(0)
    began = time.perf_counter()
    kernel = pyro_sshmc.SSHMC(example.model)
    mcmc = MCMC(kernel, draws, warmup, save_params=example.hyper)
    mcmc.run(*example.args)
    minutes, totals = (time.perf_counter() - began) / 60, kernel.diagnostics()
    samples = {name: values.tolist() for name, values in mcmc.get_samples(group_by_chain=True).items()}
    return minutes, totals["gradient evaluations"], len(totals["divergences"]), samples
