"""Batches that run in this process: one after another, or on threads."""

import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import contextmanager

import torch

from pyro_sshmc.runs.batch import Batch, Piece
from pyro_sshmc.tensors import default_to


@contextmanager
def _patient_interrupt() -> Iterator[threading.Event]:
    """Ctrl-C sets the event, and is raised once the chains have stopped. A second is raised at once."""
    stop = threading.Event()
    ours = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )

    def note(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        stop.set()

    if ours:
        signal.signal(signal.SIGINT, note)
    try:
        yield stop
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
    if stop.is_set():
        raise KeyboardInterrupt


def run_in_turn(
    batches: Sequence[Batch], collect: Callable[[Piece], None], seconds: float, with_state: bool
) -> None:
    with _patient_interrupt() as stop:
        for batch in batches:
            while not batch.finished and not stop.is_set():
                collect(batch.advance(seconds, with_state, stop))


def run_on_threads(
    batches: Sequence[Batch], collect: Callable[[Piece], None], seconds: float, with_state: bool, workers: int
) -> None:
    """The batches take turns on the threads, so that all finish together. ``collect`` runs in this thread."""
    device = torch.get_default_device()

    def advance(batch: Batch) -> Piece:
        with default_to(device):  # Each thread has a default of its own.
            return batch.advance(seconds, with_state, stop)

    with _patient_interrupt() as stop, ThreadPoolExecutor(workers, "sshmc") as pool:
        running = {pool.submit(advance, batch): batch for batch in batches if not batch.finished}
        try:
            while running:
                # The timeout lets a signal that went to another thread be handled.
                for future in wait(running, 0.2, FIRST_COMPLETED).done:
                    batch, piece = running.pop(future), future.result()
                    if not batch.finished and not stop.is_set():
                        running[pool.submit(advance, batch)] = batch
                    collect(piece)
                if stop.is_set():
                    running = {future: batch for future, batch in running.items() if not future.cancel()}
        except BaseException:
            stop.set()
            pool.shutdown(cancel_futures=True)
            raise
