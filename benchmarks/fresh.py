"""Runs a function in a new process with an empty cache, on this checkout's package or on another's."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
_SCRIPT = """
import importlib, json, sys
import benchmarks
checkout, module, name, args = json.loads(sys.argv[1])
sys.path.insert(0, checkout)
print(json.dumps(getattr(importlib.import_module(module), name)(*args)))
"""


def in_fresh_process(module, name, *args, checkout=ROOT, timeout=None):
    """The arguments and the result travel as JSON. The benchmarks are always this checkout's."""
    order = json.dumps([str(Path(checkout).resolve()), module, name, args])
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "PYRO_SSHMC_CACHE": cache}
        output = subprocess.check_output(
            [sys.executable, "-c", _SCRIPT, order], cwd=ROOT, env=environment, timeout=timeout
        )
    return json.loads(output.splitlines()[-1])
