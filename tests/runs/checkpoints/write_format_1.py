"""Wrote the checkpoint that every later release must open: ``python -m tests.runs.checkpoints.write_format_1``.

Once format 1 is released, leave the folder as it is. A new format gets a folder of its own.
"""

import shutil
from pathlib import Path

from tests.runs.models import run

FOLDER = Path(__file__).with_name("format_1")
DRAWS = 20


def run_in(folder, num_samples):
    return run(num_samples, 300, 2, checkpoint=folder, chain_method="sequential", checkpoint_interval=3600)


if __name__ == "__main__":
    shutil.rmtree(FOLDER, ignore_errors=True)
    run_in(FOLDER, DRAWS)
    (FOLDER / "lock").unlink(missing_ok=True)
