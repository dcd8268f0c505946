"""Says what a slow compilation is doing."""

import logging
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

PATIENCE = 2.0
"""Seconds of silence before the first line, and at least as many between lines."""

_LOGGER = logging.getLogger("pyro_sshmc")
_stages: ContextVar[list[str] | None] = ContextVar("stages", default=None)


def _watch(stages: list[str], done: threading.Event) -> None:
    said: set[str] = set()
    while not done.wait(PATIENCE):
        # At this level Python prints the line where no logging is set up.
        if (stage := stages[-1]) not in said and _LOGGER.isEnabledFor(logging.WARNING):
            said.add(stage)
            with tqdm.external_write_mode(sys.stderr, nolock=True):
                _LOGGER.warning("SSHMC is %s.", stage)


@contextmanager
def doing(stage: str) -> Iterator[None]:
    """Name a stage of the work, to follow "SSHMC is". The outermost starts the clock, and the innermost shows."""
    if (stages := _stages.get()) is not None:
        stages.append(stage)
        try:
            yield
        finally:
            stages.pop()
        return
    stages, done = [stage], threading.Event()
    watcher = threading.Thread(target=_watch, args=(stages, done), daemon=True)
    watcher.start()
    token = _stages.set(stages)
    try:
        yield
    finally:
        _stages.reset(token)
        done.set()
        watcher.join()
