"""What runs in another process: one leg of one batch, from a state to the next.

A leg depends on nothing that its worker remembers, so any worker can run it, and run it again.
"""

import os
import pickle
import threading
import traceback
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import pyro
import torch
from torch import Tensor

from pyro_sshmc.geometry.priors import _READERS
from pyro_sshmc.runs.batch import Batch, Job, Piece, Progress, chain_error
from pyro_sshmc.sampler.compilation import MODEL_LOCK, Engine
from pyro_sshmc.sampler.driver import Driver

REMEMBERED_RUNS = 2


class Order(NamedTuple):
    """A run, with the global state of the caller that a model may read."""

    driver: Driver
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    prototype: dict[str, Tensor] | None
    job: Job
    process: int
    default_dtype: torch.dtype
    params: Any
    priors: dict[type, Any]
    """Those of ``register_prior``."""
    point: Tensor
    log_density: Tensor
    """At that point, in the caller's process."""


class Reply(NamedTuple):
    """With neither a piece nor an error, the worker needs the order."""

    piece: Piece | None
    error: Exception | None
    warnings: list[str]


class _Run(NamedTuple):
    engine: Engine
    job: Job
    idle: dict[int, Batch]


runs: dict[str, _Run] = {}
"""By token, so that a process reads and compiles a model once for all its chains."""


class _Listener:
    """Collects warnings while any leg runs. Threads cannot each have ``catch_warnings`` of their own."""

    def __init__(self) -> None:
        self._lock, self._stack, self._legs = threading.Lock(), ExitStack(), 0
        self._heard: list[warnings.WarningMessage] = []

    @contextmanager
    def listen(self) -> Iterator[list[str]]:
        messages: list[str] = []
        with self._lock:
            if self._legs == 0:
                self._heard = self._stack.enter_context(warnings.catch_warnings(record=True))
                warnings.simplefilter("always", UserWarning)
            self._legs += 1
        try:
            yield messages
        finally:
            with self._lock:
                while self._heard:
                    messages.append(str(self._heard.pop(0).message))
                self._legs -= 1
                if self._legs == 0:
                    self._stack.close()


_listener = _Listener()


def _read(order: Order) -> _Run:
    if order.process != os.getpid():
        torch.set_default_dtype(order.default_dtype)
        pyro.clear_param_store()
        pyro.get_param_store().set_state(order.params)
        _READERS.update(order.priors)
    engine = order.driver.engine(order.args, order.kwargs, order.prototype, order.job.inherited)
    found = engine.dynamics.target.log_density(order.point)
    tolerance = 100 * torch.finfo(found.dtype).eps ** 0.75 + 1e-6
    if not torch.allclose(found, order.log_density, tolerance, tolerance, equal_nan=True):
        raise ValueError(
            f"The model's log density at one point is {float(found):.8g} in the worker, and "
            f"{float(order.log_density):.8g} in the calling process. The model reads something that differs "
            "between them, such as a global of its module. Pass that as an argument, or use "
            "chain_method='threads'."
        )
    return _Run(engine, order.job, {})


def _advance(
    token: str, order: bytes | None, number: int, progress: Progress, seconds: float
) -> Piece | None:
    with MODEL_LOCK:
        if token not in runs:
            if order is None:
                return None
            try:
                runs[token] = _read(pickle.loads(order))
            except Exception as error:
                raise chain_error([number], error) from error
            while len(runs) > REMEMBERED_RUNS:
                del runs[next(iter(runs))]
        run = runs[token]
    batch = run.idle.pop(number, None) or Batch(run.engine, run.job, number, progress)
    batch.go_to(progress)
    piece = batch.advance(seconds, with_state=True)
    if not batch.finished:
        run.idle[number] = batch
    return piece


def run_leg(token: str, order: bytes | None, number: int, progress: bytes, seconds: float) -> bytes:
    """Bytes go both ways: torch would share tensors through files, and Dask keep them on a mortal worker."""
    piece = failure = None
    with _listener.listen() as messages:
        try:
            piece = _advance(token, order, number, pickle.loads(progress), seconds)
        except Exception as error:
            trace = "".join(traceback.format_exception(error.__cause__ or error))
            failure = type(error)(f"{error}\n\nIn the worker:\n{trace}")
    return pickle.dumps(Reply(piece, failure, messages))
