"""What warm-up concludes from a window of draws."""

import pytest
import torch

from pyro_sshmc import SSHMC
from pyro_sshmc.distributions import AR1
from pyro_sshmc.sampler.transitions.state import Sample, Statistics
from pyro_sshmc.sampler.warmup.tuning import lengthen_trees
from tests.sampler.support import Y, shrinkage


@pytest.mark.parametrize("draws", [60, 400])
def test_only_a_chain_with_a_slow_coordinate_gets_longer_trees(draws):
    memory = SSHMC(shrinkage).driver.engine((Y,), {}, None).dynamics.allocate(20)
    positions = torch.randn(draws, 20, 300, dtype=torch.float64)
    positions[:, 3, 7] = AR1(0.0, 0.98, 1.0, draws).sample() if draws > 60 else positions[:, 3, 7]
    recent = Statistics(*torch.ones(len(Statistics._fields), 50, 20, dtype=torch.float64))
    lengthen_trees(memory, Sample(positions, *[None] * 3), recent._replace(n_steps=3 * recent.n_steps))
    assert memory.tuning.length.tolist() == [6.0 * (chain == 3 and draws > 60) for chain in range(20)]
