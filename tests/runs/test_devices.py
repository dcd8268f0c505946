"""With "meta" as the default device and data on the CPU, any tensor made on the default device raises."""

import pytest
import torch
from pyro.infer import MCMC
from pyro.infer.autoguide import init_to_sample
from torch.overrides import TorchFunctionMode

from pyro_sshmc import SSHMC, diagnose, to_arviz
from pyro_sshmc.sampler.chains import Chains
from tests.runs.models import (
    DATA,
    EFFECT,
    ERROR,
    assert_same_run,
    assert_schools_posterior,
    draws,
    eager,
    run,
    schools,
)
from tests.support import needs_cuda

SETTINGS = [
    {},
    {"rescale": False, "num_steps": 1},
    {"integrator": "alternating", "num_steps": 1, "full_mass": True},
    {"init_strategy": init_to_sample, "param_mass": lambda hyper: {"theta": 2.0}, "num_steps": 1},
]


@pytest.mark.parametrize("settings", SETTINGS)
def test_vectorised_eager_chains_make_no_stray_tensor(settings):
    """This is the code that a GPU runs."""
    with torch.device("meta"):
        mcmc = run(3, 24, kernel=eager(adapt_step_size=True, **settings), chain_method="vectorized")
    assert all(values.device.type == "cpu" and values.isfinite().all() for values in draws(mcmc).values())


@pytest.mark.parametrize("chain_method", ["threads", "sequential"])
def test_the_whole_workflow_makes_no_stray_tensor(chain_method, unbroken, tmp_path):
    with torch.device("meta"):
        run(50, chain_method=chain_method, checkpoint=tmp_path)
        mcmc = run(chain_method=chain_method, checkpoint=tmp_path, seed=None)
        mcmc.summary()
        assert mcmc.diagnostics()["mu"]["n_eff"] > 0 and mcmc.get_samples(5)["mu"].device.type == "cpu"
        assert diagnose(mcmc, stein=True).stein > 0
        assert all_finite(to_arviz(mcmc).log_likelihood.effect)
    assert_same_run(mcmc, unbroken)


def all_finite(array):
    return torch.from_numpy(array.values).isfinite().all()


@pytest.mark.parametrize("jit_compile", [False, True])
def test_pyros_runner_makes_no_stray_tensor(jit_compile):
    results = []
    for default in ("meta", "cpu"):
        torch.manual_seed(0)
        mcmc = MCMC(SSHMC(schools, jit_compile=jit_compile, max_tree_depth=2), 8, 20, disable_progbar=True)
        with torch.device(default):
            mcmc.run(*DATA)
            assert diagnose(mcmc).bulk_ess > 0 and all_finite(to_arviz(mcmc).log_likelihood.effect)
        results.append(mcmc.get_samples())
    torch.testing.assert_close(*results, rtol=0, atol=0)


def test_tensors_on_different_devices_are_named():
    message = r"args\[0\] is on cpu, args\[1\] is on meta"
    with pytest.raises(ValueError, match=message):
        run(data=(EFFECT, ERROR.to("meta")))
    with pytest.raises(ValueError, match=message):
        MCMC(SSHMC(schools), 5, disable_progbar=True).run(EFFECT, ERROR.to("meta"))
    with pytest.raises(ValueError, match=r"initial_params\['mu'\] is on meta"):
        run(initial_params={"mu": torch.zeros(2, device="meta")})


class HostReads(TorchFunctionMode):
    """Counts what would wait for a GPU. The sampler keeps the integers that steer its loops on the host."""

    NAMES = frozenset(
        ("item", "__bool__", "__int__", "__float__", "__index__", "tolist", "numpy", "cpu", "nonzero")
    )
    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function.__name__ in self.NAMES and args[0].dtype != torch.int64:
            self.count += 1
        return function(*args, **(kwargs or {}))


def host_reads(**settings):
    """In one transition of four chains after warm-up, and its number of steps."""
    chains = Chains(eager(step_size=0.01, **settings).driver.engine(DATA, {}, None), 0, [0], [None] * 4)
    chains.advance(1)
    with HostReads() as reads:
        steps = chains.advance(1).statistics.n_steps
    return reads.count, int(steps.max())


def test_a_step_reads_nothing_on_the_host_but_whether_to_end():
    assert host_reads(num_steps=12)[0] - host_reads(num_steps=2)[0] <= 10  # Has every chain diverged?
    reads, steps = host_reads(max_tree_depth=5)
    assert steps == 31 and 0 < reads <= steps + 2 * 5 + 3


@needs_cuda
def test_cuda_chains_give_the_posterior_on_the_device():
    state = torch.cuda.get_rng_state()
    mcmc = run(100, 200, 32, data=[each.cuda() for each in DATA])
    assert mcmc.chain_method_used == "vectorized" and torch.equal(state, torch.cuda.get_rng_state())
    assert all(values.is_cuda for values in draws(mcmc).values())
    assert_schools_posterior(mcmc.get_samples())
    assert diagnose(mcmc, stein=True).stein > 0 and all_finite(to_arviz(mcmc).log_likelihood.effect)


@needs_cuda
def test_cuda_results_of_pyros_runner_stay_on_the_device():
    mcmc = MCMC(SSHMC(schools), 10, 20, disable_progbar=True)
    mcmc.run(*(each.cuda() for each in DATA))
    assert all(values.is_cuda for values in mcmc.get_samples().values())


@needs_cuda
@pytest.mark.parametrize(("first", "second"), [("cpu", "cuda"), ("cuda", "cpu")])
def test_cuda_and_cpu_open_each_others_checkpoints(tmp_path, first, second):
    before = draws(run(5, 20, checkpoint=tmp_path, data=[each.to(first) for each in DATA]))["theta"]
    after = draws(run(10, 20, checkpoint=tmp_path, data=[each.to(second) for each in DATA]))["theta"]
    assert after.device.type == second and torch.equal(after[:, :5].cpu(), before.cpu())
