"""The kernel in the hands of Pyro's MCMC."""

import gc
import inspect
import pickle
import tracemalloc
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS
from pyro.infer.autoguide import init_to_median, init_to_value
from pyro.infer.mcmc.util import initialize_model

from pyro_sshmc import SSHMC
from tests.sampler.support import Y, assert_shrinkage_posterior, reals, run, shrinkage
from tests.support import assert_moments


def test_takes_the_arguments_of_nuts_in_their_order():
    theirs = list(inspect.signature(NUTS).parameters)
    assert list(inspect.signature(SSHMC).parameters)[: len(theirs)] == theirs


def test_diagnostics_count_the_models_gradients_after_warm_up():
    backward_passes, at_first_draw = [], []

    def model(y):
        shrinkage(y)
        extra = pyro.sample("extra", dist.Normal(0.0, 1.0))
        if extra.requires_grad:
            extra.register_hook(lambda _: backward_passes.append(1))

    def hook(kernel, params, stage, index):
        assert set(params) == {"tau", "theta", "extra"}
        if stage == "Warmup":
            at_first_draw[:] = [len(backward_passes)]

    for options in ({}, {"rescale": False, "integrator": "alternating", "param_substeps": 2, "num_steps": 2}):
        mcmc = run(model, Y, draws=8, warmup=5, jit_compile=False, mcmc_options={"hook_fn": hook}, **options)
        found = mcmc.diagnostics()
        assert found["gradient evaluations"] == {"chain 0": len(backward_passes) - at_first_draw[0]}
        assert 0 < found["acceptance rate"]["chain 0"] <= 1
        assert isinstance(found["divergences"]["chain 0"], list)


def two_sites():
    pyro.sample("a", dist.Normal(reals(10.0), 1.0))
    pyro.sample("b", dist.Normal(reals(-10.0), 1.0))
    pyro.sample("c", dist.Normal(reals(0.0), 1.0))


def test_save_params_in_any_order():
    samples = run(two_sites, mcmc_options={"save_params": ["b", "a"]}).get_samples()
    assert set(samples) == {"a", "b"}
    assert_moments(samples["a"], 10.0, 1.0)
    assert_moments(samples["b"], -10.0, 1.0)


def test_a_second_run_uses_the_new_data():
    y = Y.clone()
    mcmc = run(shrinkage, y)
    mcmc.run(y.mul_(3))
    assert_shrinkage_posterior(mcmc.get_samples(), 3 * Y)
    mcmc.run(Y[:3])
    assert_shrinkage_posterior(mcmc.get_samples(), Y[:3])


def bounded(limit):
    pyro.sample("x", dist.Uniform(0.0, limit))


def test_a_second_run_uses_the_new_support():
    mcmc = run(bounded, reals(2.0))
    mcmc.run(reals(6.0))
    assert_moments(mcmc.get_samples()["x"], 3.0, 3**0.5)


@pytest.fixture
def many_cores(monkeypatch):
    """MCMC starts processes only where there are more cores than chains."""
    monkeypatch.setattr(torch.multiprocessing, "cpu_count", lambda: 4)


@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_chains_in_processes(context, many_cores):
    mcmc = run(shrinkage, Y, draws=600, warmup=200, mcmc_options={"num_chains": 2, "mp_context": context})
    first, second = mcmc.get_samples(group_by_chain=True)["tau"]
    assert not torch.equal(first, second)
    assert mcmc.kernel.hyper_sites == ["tau"]
    assert_shrinkage_posterior(mcmc.get_samples())


def test_processes_refuse_a_changed_support_that_mcmc_would_get_wrong(many_cores):
    mcmc = run(bounded, reals(2.0), draws=3, warmup=0, mcmc_options={"num_chains": 2, "mp_context": "fork"})
    with pytest.raises(ValueError, match="support of site 'x' has changed"):
        mcmc.run(reals(6.0))


def test_potential_fn_with_transforms():
    start, potential, transforms, _ = initialize_model(shrinkage, (Y.float(),))
    kernel = SSHMC(potential_fn=potential, target_accept_prob=0.9)
    mcmc = MCMC(kernel, 4000, 500, initial_params=start, transforms=transforms, disable_progbar=True)
    mcmc.run()
    assert kernel.compiled
    assert_shrinkage_posterior(mcmc.get_samples())
    with pytest.raises(ValueError, match="pass initial_params"):
        MCMC(kernel, 5, disable_progbar=True).run()


def test_starting_points_are_in_the_models_own_sites():
    still = {"draws": 1, "warmup": 0, "step_size": 1e-9, "adapt_step_size": False, "max_tree_depth": 1}
    start = {"tau": reals(1.0), "theta": Y}
    for options in (
        {"mcmc_options": {"initial_params": start}},
        {"init_strategy": init_to_value(values={"tau": reals(1.0).exp(), "theta": Y})},
    ):
        samples = run(shrinkage, Y, **still, **options).get_samples()
        torch.testing.assert_close((samples["tau"][0].log(), samples["theta"][0]), (start["tau"], Y))
    assert abs(run(two_sites, **still, init_strategy=init_to_median).get_samples()["a"] - 10) < 2
    with pytest.raises(ValueError, match=r"shape \(2,\) for site 'theta'"):
        run(shrinkage, Y, mcmc_options={"initial_params": start | {"theta": Y[:2]}})


def test_sample_goes_on_from_the_params_that_it_is_given():
    kernel = SSHMC(shrinkage, step_size=1e-9, adapt_step_size=False, max_tree_depth=1, jit_compile=True)
    kernel.setup(0, Y)
    params = kernel.sample(kernel.sample(kernel.initial_params))
    torch.testing.assert_close(kernel.sample(params | {"theta": Y})["theta"], Y)
    params = kernel.sample(params)
    params["theta"].copy_(2 * Y)
    torch.testing.assert_close(kernel.sample(params)["theta"], 2 * Y)
    assert pickle.loads(pickle.dumps(kernel)).hyper_sites == ["tau"]


def test_a_seed_fixes_the_draws_when_auto_switches_to_compiled_code():
    def draws():
        pyro.set_rng_seed(3)
        paths = set()
        mcmc = run(
            shrinkage, Y, draws=400, warmup=20, mcmc_options={"hook_fn": lambda k, *_: paths.add(k.compiled)}
        )
        assert paths == {False, True}
        return mcmc.get_samples()["theta"]

    assert torch.equal(draws(), draws())


def test_no_warm_up_still_finds_a_step_size():
    def narrow():
        pyro.sample("x", dist.Normal(reals(0.0), 0.01))

    with warnings.catch_warnings(action="error"):
        mcmc = run(narrow, warmup=0, mcmc_options={"initial_params": {"x": reals(0.0)}}, jit_compile=True)
    assert_moments(mcmc.get_samples()["x"], 0.0, 0.01)


@pytest.mark.parametrize(("jit_compile", "steps"), [(False, 20), (True, 5000)])
def test_memory_does_not_grow_with_the_steps(jit_compile, steps):
    kernel = SSHMC(shrinkage, jit_compile=jit_compile, num_steps=20)
    kernel.setup(0, Y)
    params = kernel.initial_params

    def footprint():
        nonlocal params
        for _ in range(steps):
            params = kernel.sample(params)
        gc.collect()
        return sum(type(each) is torch.Tensor for each in gc.get_objects()), tracemalloc.get_traced_memory()[
            0
        ]

    footprint()
    tracemalloc.start()
    (tensors, size), (later_tensors, later_size) = footprint(), footprint()
    tracemalloc.stop()
    assert later_tensors <= tensors
    assert later_size - size < 100 * steps + 20_000  # Each draw keeps eight statistics.


def test_the_default_start_keeps_off_an_exponential_wall():
    """From a random start of the 30 slopes, some rates are near e²⁰, and warm-up spends its draws coming down."""
    features = torch.randn(500, 30, dtype=torch.float64)
    counts = torch.poisson(torch.ones(500, dtype=torch.float64))

    def model(features, counts):
        slopes = pyro.sample("slopes", dist.Normal(0.0, 1.0).expand([30]).to_event(1))
        pyro.sample("counts", dist.Poisson((features @ slopes).exp()).to_event(1), obs=counts)

    slopes = run(model, features, counts, draws=200, warmup=50).get_samples()["slopes"]
    # The true slopes are zero, and the data fix each to about 1/√500.
    assert slopes.mean(0).abs().max() < 4 / 500**0.5
    assert slopes.std(0).max() < 2 / 500**0.5
