import shutil

import numpy as np
import pytest
import torch

from tests.runs.checkpoints.write_release_cases import DRAWS, FOLDER, run_in, single, stepwise

pytestmark = pytest.mark.filterwarnings("ignore:.*warm up again")


def copied(model, tmp_path, dtype):
    folder = shutil.copytree(FOLDER / model.__name__, tmp_path / "run")
    return folder, torch.from_numpy(np.fromfile(folder / "draws-0.bin", dtype).reshape(DRAWS, -1))


def test_a_float32_checkpoint_opens_and_extends(tmp_path):
    folder, stored = copied(single, tmp_path, "<f4")
    samples = run_in(folder, single, 2 * DRAWS)
    torch.testing.assert_close(
        (samples["scale"][:DRAWS], samples["x"][:DRAWS]), (stored[:, 0].exp(), stored[:, 1])
    )
    torch.testing.assert_close(run_in(folder, single, 2 * DRAWS), samples, rtol=0, atol=0)
    assert len(samples["x"].unique()) > len(stored[:, 1].unique())


def test_draws_under_a_stepwise_support_are_read_under_the_right_one(tmp_path):
    folder, stored = copied(stepwise, tmp_path, "<f8")
    assert (stored[:, 0] > 30).all()
    samples = run_in(folder, stepwise, 2 * DRAWS)
    torch.testing.assert_close(samples["x"][:DRAWS], 10 * stored[:, 1].sigmoid())
    torch.testing.assert_close(run_in(folder, stepwise, 2 * DRAWS), samples, rtol=0, atol=0)
