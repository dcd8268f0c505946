"""The functions that loops use in place of the C library's, against torch's and SciPy's."""

import math
import platform

import pytest
import torch
from scipy import special

from pyro_sshmc.compiler import compile_functions

pytestmark = pytest.mark.skipif(
    platform.machine() == "x86_64" and torch.backends.cpu.get_cpu_capability() == "DEFAULT",
    reason="without fused multiply-add, loops call the C library",
)


def compiled(function, x):
    memory = x, torch.zeros_like(x)
    compile_functions({"run": lambda pair: pair[1].copy_(function(pair[0]))}, memory).bind(memory)("run")
    return memory[1]


def hard_numbers(dtype):
    """Numbers of every size and sign, the neighbours of 0, ±1 and the ends of exp's range, and the special ones."""
    limits = torch.finfo(dtype)
    bits = torch.randint(-128, 128, (20_000 * dtype.itemsize,), dtype=torch.int8).view(dtype)
    least = limits.tiny * limits.eps
    centres = torch.tensor(
        [0, 1, -1, 2**0.5, 0.5**0.5, *map(math.log, (limits.max, limits.tiny, least))], dtype=dtype
    )
    near = centres[:, None] + torch.randn(2000, dtype=dtype) * torch.logspace(-18, 2.5, 2000, dtype=dtype)
    edges = [0.0, -0.0, 1, -1, math.inf, -math.inf, math.nan, limits.max, -limits.max, limits.tiny, least]
    return torch.cat([bits, near.flatten(), torch.tensor(edges, dtype=dtype)])


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("function", [torch.exp, torch.log, torch.log1p])
def test_exp_and_logs_are_within_four_units_in_the_last_place(function, dtype):
    x, limits = hard_numbers(dtype), torch.finfo(dtype)
    torch.testing.assert_close(
        compiled(function, x),
        function(x.double()).to(dtype),
        rtol=2 * limits.eps,
        atol=2 * limits.tiny * limits.eps,
        equal_nan=True,
    )


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 2e-14), (torch.float32, 2e-7)])
@pytest.mark.parametrize(
    ("function", "reference"), [(torch.lgamma, special.gammaln), (torch.digamma, special.psi)]
)
def test_gamma_functions(function, reference, dtype, tolerance):
    sizes = torch.logspace(-30, 30, 5000, dtype=dtype)
    # SciPy's own error grows towards the poles, so the negative numbers keep clear of them.
    negative = -torch.arange(20.0, dtype=dtype)[:, None] - torch.linspace(0.1, 0.9, 50, dtype=dtype)
    edges = torch.tensor([0, 1, 2, 8, math.inf, math.nan], dtype=dtype)
    x = torch.cat([sizes, 20 * torch.rand(20_000, dtype=dtype), negative.flatten(), edges])
    expected = torch.from_numpy(reference(x.double().numpy())).to(dtype)
    torch.testing.assert_close(
        compiled(function, x), expected, rtol=tolerance, atol=tolerance, equal_nan=True
    )
