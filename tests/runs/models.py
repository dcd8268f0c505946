"""Few models, since each costs a compilation."""

import itertools
import multiprocessing
import os
import signal

import pyro
import pyro.distributions as dist
import torch

from pyro_sshmc import SSHMC, ParallelMCMC
from pyro_sshmc.runs.record import Record

EFFECT = torch.tensor([28.0, 8, -3, 7, -1, 1, 18, 12], dtype=torch.float64)
ERROR = torch.tensor([15.0, 10, 16, 11, 9, 11, 10, 18], dtype=torch.float64)
DATA = (EFFECT, ERROR)


def schools(effect, error):
    mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
    tau = pyro.sample("tau", dist.HalfCauchy(5.0))
    with pyro.plate("school", len(effect)):
        theta = pyro.sample("theta", dist.Normal(mu, tau))
        pyro.sample("effect", dist.Normal(theta, error), obs=effect)


def runner(num_samples=200, warmup_steps=150, num_chains=2, *, kernel=None, **options):
    options = {"seed": 1, "disable_progbar": True, "warn": False, **options}
    return ParallelMCMC(kernel or SSHMC(schools), num_samples, warmup_steps, num_chains, **options)


def run(*counts, data=DATA, **options):
    mcmc = runner(*counts, **options)
    mcmc.run(*data)
    return mcmc


def eager(model=schools, **settings):
    """For runs of a few transitions."""
    return SSHMC(
        model,
        **{"jit_compile": False, "max_tree_depth": 2, "adapt_step_size": False, "step_size": 0.2, **settings},
    )


def draws(mcmc):
    return mcmc.get_samples(group_by_chain=True)


def assert_same_run(first, second):
    torch.testing.assert_close(draws(first), draws(second), rtol=0, atol=0)
    for one, other in zip(first.finished.chains, second.finished.chains, strict=True):
        assert one == other
        torch.testing.assert_close(one.per_draw, other.per_draw, rtol=0, atol=0)


def assert_schools_posterior(samples):
    """Against quadrature over (mu, log tau), with the schools' effects integrated out."""
    from tests.support import assert_moments  # It loads ArviZ, which each worker process would then wait for.

    assert_moments(samples["mu"].cpu(), 4.39682067645303, 3.317704487610021)
    assert_moments(samples["tau"].log().cpu(), 0.802141854954492, 1.1712086432617936)


def after_piece(monkeypatch, action, iteration=0):
    """Act once, in the calling thread, as soon as some batch has come that far."""
    add, done = Record.add, []

    def watched(record, piece):
        add(record, piece)
        if not done and piece.progress.iteration >= iteration:
            done.append(True)
            action()

    monkeypatch.setattr(Record, "add", watched)


def warm_context():
    """Its processes are forked from a clean one that has imported torch, which takes seconds."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "pyro_sshmc.runs.worker", "distributed"])
    return context


def press_ctrl_c():
    os.kill(os.getpid(), signal.SIGINT)


def die_in_a_write(folder, writes):
    """Run with a checkpoint, and kill this process with that write cut short."""
    sync, count = os.fsync, itertools.count(1)

    def deadly(descriptor):
        if not os.path.isdir(descriptor) and next(count) == writes:
            os.ftruncate(descriptor, os.fstat(descriptor).st_size - 9)
            os.kill(os.getpid(), signal.SIGKILL)
        sync(descriptor)

    os.fsync = deadly
    run(checkpoint=folder, checkpoint_interval=0, chain_method="sequential")
