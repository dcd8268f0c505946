"""The cluster is one that these tests start, on loopback."""

import os
import pickle
import signal
import threading
import warnings

import joblib
import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_sshmc import SSHMC
from pyro_sshmc.runs import processes, worker
from tests.runs import models
from tests.runs.models import after_piece, assert_same_run, assert_schools_posterior, eager, run

SHIFT = 0.0
IN_PROCESSES = {"chain_method": "processes", "num_workers": 2}


def reads_a_global():
    pyro.sample("x", dist.Normal(SHIFT, 1.0))


def fails_far_out(fail):
    """A potential that fails in another process, for the chain that starts far out."""
    caller = os.getpid()

    def potential(z):
        if os.getpid() != caller and z["x"] > 50:
            fail()
        return z["x"] ** 2 / 2

    starts = {"x": torch.tensor([0.0, 100.0])}
    return {"kernel": eager(None, potential_fn=potential), "initial_params": starts, "data": ()}


@pytest.mark.parametrize(("batches", "workers"), [(4, 2), (3, 2), (32, 8)])
def test_workers_wait_little_at_the_end_of_a_run(batches, workers):
    """A simulated clock, on which batches of a million transitions run at different speeds."""
    speeds = 30_000 * (1 + torch.rand(batches, generator=torch.Generator().manual_seed(0)) / 2)
    left, clock, legs = torch.full([batches], 1e6), 0.0, []
    for _ in range(1000):
        if not (waiting := int((left > 0).sum())):
            break
        chosen, to_go = left.argsort(descending=True)[: min(workers, waiting)], int(left.sum())
        legs.append(processes.leg_seconds(clock, batches * 10**6 - to_go, to_go, len(chosen) / waiting))
        clock += min(legs[-1], float((left / speeds)[chosen].max()))
        left[chosen] = (left - legs[-1] * speeds)[chosen].clamp(min=0)
    assert max(legs) > 3 * processes.SHORTEST_LEG
    assert clock <= float((1e6 / speeds).sum()) / workers + 2 * processes.SHORTEST_LEG


def test_processes_give_the_posterior_and_the_draws_of_sequential_chains(monkeypatch, tmp_path):
    def in_a_cell(effect, error):  # No process can import it.
        models.schools(effect, error)

    monkeypatch.setattr(processes, "SMALL_ORDER", 0)
    options = {"checkpoint": tmp_path, "checkpoint_interval": 0.03, "thinning": 2, **IN_PROCESSES}
    run(501, 150, 3, kernel=SSHMC(in_a_cell), **options)
    mcmc = run(2000, 150, 3, kernel=SSHMC(in_a_cell), **options)
    assert_schools_posterior(mcmc.get_samples())
    assert_same_run(mcmc, run(2000, 150, 3, thinning=2, chain_method="sequential"))


def test_workers_see_the_callers_parameters_and_default_dtype():
    def model():
        pyro.sample("x", dist.Normal(pyro.param("centre", torch.tensor(0.0)), 1.0))

    torch.set_default_dtype(torch.float64)
    try:
        pyro.param("centre", torch.tensor(40.0))
        start = {"x": torch.full((2,), 40.0)}
        mcmc = run(3, 0, kernel=eager(model), data=(), initial_params=start, **IN_PROCESSES)
    finally:
        torch.set_default_dtype(torch.float32)
    found = mcmc.get_samples()["x"]
    assert found.dtype == torch.float64 and (found > 35).all()


def test_a_model_that_differs_in_the_worker_is_refused(monkeypatch):
    monkeypatch.setitem(globals(), "SHIFT", 3.0)
    with pytest.raises(ValueError, match="a global of its module"):
        run(3, 0, kernel=eager(reads_a_global), data=(), **IN_PROCESSES)


def test_an_error_arrives_with_its_traceback_and_chain():
    class UnpicklableError(Exception):
        def __init__(self):
            super().__init__("far out", threading.Lock())

    def fail():
        raise UnpicklableError

    with pytest.raises(RuntimeError, match=r"(?s)UnpicklableError in chain 1.*Traceback.*in potential"):
        run(3, 0, **fails_far_out(fail), **IN_PROCESSES)


def test_a_warning_arrives_once():
    with pytest.warns(UserWarning, match="far out") as heard:
        run(3, 0, **fails_far_out(lambda: warnings.warn("far out", stacklevel=1)), **IN_PROCESSES)
    assert len(heard) == 1


def test_a_model_that_cannot_travel_is_named():
    lock = threading.Lock()
    with pytest.raises(pickle.PicklingError, match="chain_method='threads'"):
        run(3, 0, kernel=eager(lambda *data: lock and models.schools(*data)), **IN_PROCESSES)


def test_one_worker_leaves_nothing_in_this_process():
    run(3, 0, kernel=eager(), chain_method="processes", num_workers=1)
    assert not worker.runs


def test_a_dead_process_is_an_error():
    with pytest.raises(RuntimeError, match="A worker died while running chains 0, 1"):
        run(3, 0, **fails_far_out(lambda: os._exit(1)), **IN_PROCESSES)


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_cluster_survives_a_killed_worker_and_reports_a_hopeless_task(monkeypatch):
    distributed = pytest.importorskip("distributed")
    dask = pytest.importorskip("dask")
    expected = run(8000, 150, chain_method="sequential")
    monkeypatch.setattr("distributed.process.get_mp_context", models.warm_context)
    monkeypatch.setattr("distributed.nanny.get_mp_context", models.warm_context)
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, silence_logs=50
        ) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        victim = next(iter(client.run(os.getpid).values()))
        killer = threading.Timer(0.01, os.kill, (victim, signal.SIGKILL))
        after_piece(monkeypatch, killer.start, iteration=200)
        monkeypatch.setattr(processes, "LONGEST_LEG", 0.02)
        mcmc = run(8000, 150)
        killer.join()
        assert mcmc.chain_method_used == "processes"
        assert victim not in client.run(os.getpid).values()
        assert_same_run(mcmc, expected)
        assert_schools_posterior(mcmc.get_samples())

        client.wait_for_workers(2)
        sizes, one_round = [], processes._round
        with monkeypatch.context() as patch:
            patch.setattr(
                processes, "_round", lambda *given: (sizes.append(len(given[1])), one_round(*given))[1]
            )
            patch.setattr(joblib, "effective_n_jobs", lambda workers: 4)  # As on a cluster of four threads.
            run(1, 0, 3, kernel=eager(), num_workers=2)
        assert max(sizes) == 2

        cluster.scheduler.allowed_failures = 0
        with pytest.raises(RuntimeError, match="A worker died"):
            run(3, 0, **fails_far_out(lambda: os._exit(1)))
