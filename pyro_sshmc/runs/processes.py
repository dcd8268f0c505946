"""Batches that run in other processes, on whichever backend joblib is set to."""

import os
import pickle
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from typing import Any

import pyro
import torch
from torch import Tensor

from pyro_sshmc.geometry.priors import _READERS
from pyro_sshmc.model import Target
from pyro_sshmc.runs import worker
from pyro_sshmc.runs.batch import Job, Piece, name_chains
from pyro_sshmc.runs.record import Record
from pyro_sshmc.sampler import SSHMC

SHORTEST_LEG, LONGEST_LEG = 1.0, 8.0
"""Seconds. A short leg costs more traffic, and a long one more work if it is lost."""
SMALL_ORDER = 2**18
"""Bytes. A larger order is sent only when a worker lacks it."""


def write_order(
    kernel: SSHMC,
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    prototype: dict[str, Tensor] | None,
    target: Target,
    job: Job,
) -> bytes:
    """The run, pickled by value, so that a model from a notebook's cell reaches a spawned process."""
    import cloudpickle

    point, params = target.example(), pyro.get_param_store().get_state()
    # A run of the model hangs a weak reference on each parameter, which cannot be pickled.
    params["params"] = {name: value.detach() for name, value in params["params"].items()}
    order = worker.Order(
        *(kernel.driver, args, kwargs, prototype, job),
        process=os.getpid(),
        default_dtype=torch.get_default_dtype(),
        params=params,
        priors=_READERS,
        point=point,
        log_density=target.log_density(point).detach(),
    )
    try:
        return cloudpickle.dumps(order)
    except Exception as error:
        raise pickle.PicklingError(
            f"The model or its data cannot be sent to another process: {error}. "
            "Take that object out of the model, or use chain_method='threads'."
        ) from error


def on_dask() -> bool:
    from joblib.parallel import get_active_backend

    return type(get_active_backend()[0]).__name__ == "DaskDistributedBackend"


@contextmanager
def _report_lost_tasks(backend: Any) -> Iterator[None]:
    """When Dask gives up on a task that keeps killing workers, joblib is not told, and would hang."""
    name = "submit" if "submit" in vars(type(backend)) else "apply_async"
    submit = getattr(backend, name)

    def watched(function: Any, callback: Any) -> Any:
        future = submit(function, callback=callback)
        future.add_done_callback(lambda done: done.exception() and callback(done.exception()))
        return future

    if on_dask():
        setattr(backend, name, watched)
    try:
        yield
    finally:
        vars(backend).pop(name, None)


def leg_seconds(elapsed: float, done: int, left: int, share: float) -> float:
    """Legs grow with the run, and shrink near its end, where a worker that finishes early has to wait.

    Args:
        elapsed: Seconds so far.
        done: Transitions made in that time.
        left: Transitions to go.
        share: The part of the unfinished batches that run at once.
    """
    needed = share * elapsed * left / max(done, 1)
    return min(max(SHORTEST_LEG, min(elapsed, needed) / 4), LONGEST_LEG)


def run_in_processes(
    order: bytes, record: Record, collect: Callable[[Piece], None], most_seconds: float, workers: int | None
) -> None:
    """In each round, the batches that lag furthest run for the same time, one on each worker."""
    import joblib
    from joblib.parallel import get_active_backend

    backend, configured = get_active_backend()
    workers = workers or configured or (-1 if on_dask() else min(len(record.progress), joblib.cpu_count()))
    token, began, wanted = uuid.uuid4().hex, time.perf_counter(), True
    before, total = record.transitions(), len(record.job.starts) * record.job.transitions
    heard: set[str] = set()
    try:
        with _report_lost_tasks(backend), joblib.Parallel(workers, batch_size=1, pre_dispatch="all") as pool:
            while waiting := [k for k, each in enumerate(record.progress) if each.kept < record.job.draws]:
                waiting.sort(key=lambda number: record.progress[number].iteration)
                room = joblib.effective_n_jobs(workers)  # Dask's answer is its threads, whatever is asked.
                chosen = waiting[: max(1, min(room, workers) if workers > 0 else room)]
                made, share = record.transitions(), len(chosen) / len(waiting)
                seconds = leg_seconds(time.perf_counter() - began, made - before, total - made, share)
                seconds = min(seconds, most_seconds)
                sent = order if wanted or len(order) <= SMALL_ORDER else None
                leg = joblib.delayed(worker.run_leg)
                legs = [leg(token, sent, k, pickle.dumps(record.progress[k]), seconds) for k in chosen]
                replies = _round(pool, legs, chosen)
                wanted = any(reply.piece is None for reply in replies)
                for reply in replies:
                    if reply.piece is not None:
                        collect(reply.piece)
                for reply in replies:
                    for message in reply.warnings:
                        if message not in heard:
                            heard.add(message)
                            warnings.warn(message, stacklevel=2)
                    if reply.error is not None:
                        raise reply.error
    finally:
        worker.runs.pop(token, None)  # With one worker, joblib runs the legs in this process.


def _round(pool: Any, legs: list[Any], chains: list[int]) -> list[worker.Reply]:
    try:
        return [pickle.loads(reply) for reply in pool(legs)]
    except Exception as error:
        if not isinstance(error, BrokenExecutor) and type(error).__name__ != "KilledWorker":
            raise
        raise RuntimeError(
            f"A worker died while running {name_chains(sorted(chains))}, perhaps for lack of memory. Use "
            "fewer num_workers. With checkpoint=path, the same call goes on from the last save."
        ) from error
