"""Compiled against eager runs, and every way of falling back."""

import ctypes
import operator
import sys
import warnings
from itertools import starmap

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from pyro_sshmc import SSHMC, scan
from pyro_sshmc.compiler import compile_functions
from pyro_sshmc.compiler.program import Program
from pyro_sshmc.sampler import compilation
from pyro_sshmc.sampler.chains import Chains
from tests.compiler.test_toolchain import hide_compilers
from tests.sampler.support import Y, assert_matches_grid, reals, run, shrinkage


def location(y):
    pyro.sample(
        "y", dist.Normal(pyro.sample("mean", dist.Normal(reals(0.0), 5.0)), 3.0).expand(y.shape), obs=y
    )


def short_run(model=location, y=Y, **options):
    pyro.set_rng_seed(0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        mcmc = run(model, y, draws=5, warmup=20, **({"jit_compile": True, "max_tree_depth": 3} | options))
    return mcmc.get_samples(), mcmc.kernel.compiled, [str(each.message) for each in caught]


@pytest.fixture(scope="module")
def eager_draws():
    return short_run(jit_compile=False)[0]


@pytest.mark.parametrize("options", [{}, {"rescale": False}, {"rescale": False, "integrator": "alternating"}])
def test_compiled_and_eager_runs_give_the_same_draws(options):
    draws, compiled, messages = short_run(shrinkage, **options)
    assert compiled
    assert not messages
    expected = short_run(shrinkage, jit_compile=False, **options)[0]
    torch.testing.assert_close(draws, expected, rtol=1e-4, atol=1e-4)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("PYRO_SSHMC_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def assert_one_warning(text, eager_draws, compiled):
    draws, was_compiled, messages = short_run()
    assert len(messages) == 1
    assert text in messages[0]
    assert was_compiled == compiled
    torch.testing.assert_close(draws, eager_draws, rtol=1e-4, atol=1e-4)


def test_a_missing_compiler_is_reported_even_with_ignore_jit_warnings(monkeypatch, eager_draws):
    hide_compilers(monkeypatch)
    assert_one_warning("no C++ compiler", eager_draws, compiled=False)
    assert "pyro_sshmc[compiler]" in short_run(ignore_jit_warnings=True)[2][0]


def test_a_torch_whose_private_interfaces_differ(monkeypatch, eager_draws):
    for module in ("recorder", "tracing"):
        monkeypatch.delitem(sys.modules, f"pyro_sshmc.compiler.{module}", raising=False)
    monkeypatch.delattr(torch.utils._python_dispatch, "_disable_current_modes")
    assert_one_warning("ImportError", eager_draws, compiled=False)


def test_a_cache_that_cannot_be_written(cache, eager_draws):
    cache.write_text("A file where the folder should be stops even the superuser.")
    assert_one_warning("cannot use its cache", eager_draws, compiled=True)


def test_the_cache_serves_new_data_but_no_other_model_and_heals(cache, eager_draws):
    short_run()
    (library,) = cache.iterdir()
    short_run(y=Y * 2 + 1)
    assert list(cache.iterdir()) == [library]
    torn = library.read_bytes()[:5000]
    library.unlink()
    library.write_bytes(torn)
    assert_one_warning("corrupt", eager_draws, compiled=True)
    assert not short_run()[2]
    short_run(pyro.poutine.scale(location, 2.0))
    assert len(list(cache.iterdir())) == 2


@pytest.mark.parametrize("is_positive", [lambda x: x > 0, lambda x: x.detach().numpy() > 0])
def test_a_branch_on_a_value_is_not_frozen_and_its_line_is_named(is_positive):
    def model():
        x = pyro.sample("x", dist.Normal(reals(0.0), 1.0))
        pyro.factor("kink", -2 * x if is_positive(x) else 0 * x)

    with pytest.warns(UserWarning, match="eagerly.*torch.where") as caught:
        mcmc = run(model, draws=300, warmup=100, max_tree_depth=2)
    assert f"{__file__}, line {is_positive.__code__.co_firstlineno + 4 * mcmc.kernel.compiled}" in str(
        caught[0].message
    )
    grid = torch.linspace(-6, 6, 1201, dtype=torch.float64)
    assert_matches_grid(mcmc.get_samples()["x"], grid, -(grid**2) / 2 - 2 * grid.relu())


def test_a_value_that_escapes_the_recording_is_caught_by_the_comparison():
    def model(y):
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        with torch._C.DisableTorchFunction():
            hidden = x.tolist()
        pyro.sample("y", dist.Normal(x + hidden, 1.0), obs=y[0])

    _, compiled, messages = short_run(model)
    assert not compiled
    assert "compiled and eager results differ in the log density of 'y'" in messages[0]


@pytest.mark.parametrize(("function", "table"), [("evaluate", "gradient"), ("advance", "position")])
def test_a_miscompiled_function_is_caught_by_the_comparison(function, table, monkeypatch):
    bind = Program.bind

    def spoilt(program, memory, host):
        execute = bind(program, memory, host)
        return lambda name: (execute(name), getattr(memory.rows.samples, table).add_(name == function))

    monkeypatch.setattr(Program, "bind", spoilt)
    _, compiled, (message,) = short_run()
    assert not compiled and "differ at each of" in message


def test_a_model_in_double_precision_is_held_to_that():
    kernel = SSHMC(shrinkage, jit_compile=True, max_tree_depth=3)
    engine = kernel.driver.engine((Y,), {}, None)
    recording = engine.recording(Chains(engine, 0, [0], [None]).memory.current)
    assert recording.judge.rounding == torch.finfo(torch.float64).eps


def hinge(x):
    """Flat near the start, and hidden from every observer."""
    with torch._C.DisableTorchFunction():
        return max(x.tolist() - 5, 0.0)


def hinged(y):
    pyro.sample(
        "large", dist.Normal(pyro.sample("level", dist.Normal(0.0, 1.0)), 3.0), obs=1e4 * (y - y.mean())
    )
    pyro.factor("wall", reals(-9 * hinge(pyro.sample("x", dist.Normal(reals(0.0), 6.0)))))


def test_a_value_that_is_frozen_far_from_the_start_is_caught_after_warm_up():
    options = {"mcmc_options": {"initial_params": {"level": Y.mean(), "x": reals(0.0)}}, "max_tree_depth": 2}
    with pytest.warns(UserWarning, match="warms up again.*'wall'"):
        mcmc = run(hinged, Y, draws=30, warmup=100, **options)
    assert not mcmc.kernel.compiled and mcmc.get_samples()["x"].max() < 6
    with pytest.warns(UserWarning, match="may be WRONG.*'wall'"):
        run(hinged, Y, draws=300, warmup=0, jit_compile=True, **options)


def test_a_model_past_the_limit_is_not_recorded_but_a_scan_counts_once(monkeypatch):
    def step(level, value):
        return (level + value).tanh(), None

    def looped(y):
        level = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("end", sum(step(level, value)[0] for value in y))

    def scanned(y):
        pyro.factor("end", scan(step, pyro.sample("x", dist.Normal(y[0], 1.0)), y)[0])

    monkeypatch.setattr(compilation, "MOST_OPERATIONS", 100)
    assert short_run(scanned, Y.repeat(10), max_tree_depth=1)[1:] == (True, [])
    monkeypatch.setattr(compilation, "compile_functions", None)
    _, compiled, (message,) = short_run(looped, Y.repeat(10), max_tree_depth=1)
    assert not compiled and "pyro_sshmc.scan" in message


def test_without_a_compiler_the_model_is_recorded_and_not_run(monkeypatch):
    hide_compilers(monkeypatch)
    calls = []
    with pytest.warns(UserWarning, match="compiler"):
        kernel = SSHMC(lambda y: (calls.append(y), shrinkage(y)), jit_compile=True)
        chains = Chains(kernel.driver.engine((Y,), {}, None), 0, [0], [None])
        chains.prepare()
    before = len(calls)
    assert sum(chains.advance(1).statistics.n_steps for _ in range(5)) >= 5 and len(calls) == before


def test_ctrl_c_in_native_code_reaches_the_caller_through_a_call_back():
    """The signal is pending as the call-back starts, as it is when it has come in native code."""
    memory = torch.eye(3), torch.zeros(3)
    program = compile_functions({"run": lambda own: own[1].copy_(torch.linalg.eigvalsh(own[0]))}, memory)
    execute, native = program.bind(memory), program._library.run
    interrupt = ctypes.pythonapi.PyErr_SetInterrupt
    program._library.run = lambda *args: list(starmap(operator.call, [(interrupt,), (native, *args)]))
    with pytest.raises(KeyboardInterrupt):
        execute("run")
    assert not memory[1].any()
    program._library.run = native
    execute("run")
    assert memory[1].tolist() == [1, 1, 1]


class CountFactorisations(TorchDispatchMode):
    count = 0

    @classmethod
    def _should_skip_dynamo(cls):
        return False

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += func is torch.ops.aten.linalg_cholesky_ex.default
        return func(*args, **(kwargs or {}))


@pytest.mark.filterwarnings("ignore:Site 'field'")
def test_a_gaussian_process_pays_for_one_factorisation_a_step():
    x = torch.linspace(0, 9, 260, dtype=torch.float64)

    def model(y):
        length = pyro.sample("length", dist.LogNormal(0.0, 0.3))
        field = pyro.sample("field", dist.MultivariateNormal(0 * y, (-(x[:, None] - x).abs() / length).exp()))
        pyro.sample("y", dist.Normal(field, 1.0).to_event(1), obs=y)

    draws = []
    for jit_compile in (True, False):
        options = {
            "integrator": "alternating",
            "param_substeps": 4,
            "step_size": 0.01,
            "adapt_step_size": False,
        }
        kernel = SSHMC(model, rescale=False, num_steps=6, jit_compile=jit_compile, **options)
        chain = Chains(kernel.driver.engine((x.sin(),), {}, None), 0, [0], [torch.cat([x[:1], x.sin()])])
        chain.prepare()
        with CountFactorisations() as counter:
            draws.append(chain.advance(1).values)
        assert chain.compiled == jit_compile
        # The energy at each end may take one more, and so may the first move of the field.
        assert 6 <= counter.count <= 6 + 3
    torch.testing.assert_close(*draws)
