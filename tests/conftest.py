import os
import signal

import pyro
import pytest
import torch
from hypothesis import settings

from tests.runs.models import run

os.environ.setdefault("MPLBACKEND", "Agg")
# The suite runs one worker a core.
torch.set_num_threads(1)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def seeded():
    pyro.clear_param_store()
    pyro.set_rng_seed(0)


@pytest.fixture(autouse=True, scope="session")
def own_cache(tmp_path_factory):
    """Compile into a folder of this run, unless a developer has named one to keep."""
    os.environ.setdefault("PYRO_SSHMC_CACHE", str(tmp_path_factory.getbasetemp().parent / "compiled"))


@pytest.fixture(autouse=True)
def ctrl_c_interrupts():
    """A shell starts a background job with SIGINT ignored, and Python then installs no handler."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(scope="session")
def unbroken():
    return run(chain_method="sequential")


@pytest.fixture(scope="session")
def long_run():
    return run(1000, 500, 4)
