import gc
import itertools
import os
import subprocess
import sys
import threading
import weakref

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro.infer import MCMC, NUTS
from pyro.infer.mcmc import util

from pyro_sshmc import SSHMC, ParallelMCMC
from pyro_sshmc.diagnostics import summary
from pyro_sshmc.runs import mcmc as mcmc_module
from pyro_sshmc.runs import method
from pyro_sshmc.runs.batch import Batch, Job, chain_error, thin_statistics
from pyro_sshmc.sampler.compilation import Engine
from tests.runs.models import (
    DATA,
    after_piece,
    assert_same_run,
    assert_schools_posterior,
    draws,
    eager,
    press_ctrl_c,
    run,
    runner,
    schools,
)


@pytest.mark.parametrize("chain_method", ["threads", "vectorized", "sequential"])
def test_each_method_gives_the_posterior_from_one_compilation(chain_method, monkeypatch):
    compile_, calls = Engine._compile, []
    monkeypatch.setattr(Engine, "_compile", lambda *args: calls.append(1) or compile_(*args))
    mcmc = run(4000, 500, 2, chain_method=chain_method)
    assert_schools_posterior(mcmc.get_samples())
    assert calls == [1] and mcmc.kernel.compiled
    assert abs(np.corrcoef(draws(mcmc)["mu"])[0, 1]) < 5 / 4000**0.5


def test_a_seed_gives_distinct_reproducible_chains(unbroken):
    state = torch.get_rng_state()
    assert_same_run(run(chain_method="threads", num_workers=2), unbroken)
    assert torch.equal(state, torch.get_rng_state())
    chains = [*draws(unbroken)["mu"], *draws(run(seed=2))["mu"], *draws(run(seed=2**32 + 1))["mu"]]
    assert not any(torch.isin(a, b).any() for a, b in itertools.combinations(chains, 2))


def test_without_a_seed_the_global_generator_decides():
    mcmc, seeds = runner(2, 0, kernel=eager(), seed=None), []
    for seed in (3, 4, 3):
        pyro.set_rng_seed(seed)
        mcmc.run(*DATA)
        seeds.append(mcmc.seed_used)
    assert seeds[0] == seeds[2] != seeds[1]
    assert_same_run(run(2, 0, kernel=eager(), seed=seeds[0]), mcmc)


def test_the_methods_answer_as_pyros_do(unbroken, capsys):
    theirs = MCMC(SSHMC(schools), 200, 150, disable_progbar=True)
    theirs.run(*DATA)
    assert list(unbroken.diagnostics()) == list(theirs.diagnostics())
    assert list(unbroken.diagnostics()["divergences"]) == ["chain 0", "chain 1"]
    assert unbroken.get_samples()["theta"].shape == (400, 8)
    assert unbroken.get_samples(7)["theta"].shape == (7, 8)
    assert unbroken.get_samples(7, group_by_chain=True)["tau"].shape == (2, 7)
    unbroken.summary(prob=0.5)
    printed = capsys.readouterr().out
    util.print_summary(draws(unbroken), prob=0.5)
    assert printed.startswith(capsys.readouterr().out) and "Number of divergences" in printed


@pytest.mark.parametrize("shape", [(1, 50), (3, 51, 2, 2)])
def test_the_summary_is_pyros_at_any_length(shape):
    values = torch.randn(shape, dtype=torch.float64).cumsum(1)
    torch.testing.assert_close(summary.mixing(values), dict(util.diagnostics({"x": values})["x"]))
    assert summary.mixing(torch.randn(2, 200_000))["n_eff"] > 300_000


def test_thinning_and_save_params_select_from_the_same_chain(unbroken):
    thinned = run(thinning=7, save_params=["theta", "mu"])
    expected = {name: draws(unbroken)[name][:, 6::7] for name in ("mu", "theta")}
    torch.testing.assert_close(draws(thinned), expected, rtol=0, atol=0)
    steps = unbroken.finished.chains[0].per_draw["n_steps"][:196].sum()
    assert thinned.diagnostics()["gradient evaluations"]["chain 0"] == steps
    assert draws(thinned)["mu"].untyped_storage().nbytes() <= 2 * 28 * (9 + 10) * 8


@given(st.lists(st.booleans(), min_size=12, max_size=12), st.sampled_from([1, 2, 3, 4, 6]))
def test_thinning_hides_no_divergence(flags, thinning):
    table = torch.zeros(12, 1, len(Job(*[1] * 8).statistics))
    table[:, 0, 1] = torch.tensor(flags)
    expected = [any(flags[first : first + thinning]) for first in range(0, 12, thinning)]
    assert thin_statistics(table, thinning)[:, 0, 1].bool().tolist() == expected


def test_a_potential_starts_each_chain_at_its_own_point():
    kernel = eager(None, potential_fn=lambda z: z["x"].square().sum() / 2, step_size=1e-4)
    starts = torch.tensor([[1.0, 2.0], [-3.0, 0.5]])
    mcmc = run(2, 0, kernel=kernel, initial_params={"x": starts}, data=())
    torch.testing.assert_close(draws(mcmc)["x"][:, 0], starts, atol=0.01, rtol=0)


def test_every_kind_of_support_comes_back_constrained():
    def model():
        top = pyro.sample("top", dist.Uniform(5.0, 6.0))
        pyro.sample("below", dist.Uniform(top - 0.01, top))
        pyro.sample("shares", dist.Dirichlet(torch.ones(3)))

    found = run(5, 0, kernel=eager(model), data=()).get_samples()
    assert ((found["top"] - 5.5).abs() < 0.5).all()
    assert ((found["top"] - found["below"] - 0.005).abs() < 0.00501).all()
    torch.testing.assert_close(found["shares"].sum(-1), torch.ones(10))


def test_progress_shows(monkeypatch, capsys):
    monkeypatch.setattr(mcmc_module, "QUIET_SECONDS", 0)
    run(3, 2, kernel=eager(), disable_progbar=False)
    assert "10/10" in capsys.readouterr().err


def test_auto_goes_by_counts(long_run, monkeypatch):
    def stop(*_):
        raise InterruptedError

    def used(*counts, **options):
        mcmc = runner(*counts, **options)
        with pytest.raises(InterruptedError):
            mcmc.run(*DATA)
        return mcmc.chain_method_used

    monkeypatch.setattr(ParallelMCMC, "_sample", stop)
    assert long_run.chain_method_used == used(2, 0, kernel=eager()) == "vectorized"
    assert used(25_000, 150, 4, num_workers=1) == "sequential"
    assert used(200, 10, num_workers=2) == "threads"

    def choice(chains, draws, workers):
        job = Job(0, draws, draws, 1, [None] * chains, [], False, 1)
        return method.fastest_on_cpu(job, False, workers, True)

    assert choice(4, 1000, 4) == "processes"
    assert choice(4, 20, 4) == choice(64, 1000, 4) == choice(4, 1000, 1) == "vectorized"


@pytest.mark.parametrize("chain_method", ["threads", "sequential"])
def test_ctrl_c_keeps_the_draws_so_far(chain_method, unbroken, monkeypatch):
    after_piece(monkeypatch, press_ctrl_c, iteration=600)
    mcmc = runner(10**6, chain_method=chain_method)
    with pytest.raises(KeyboardInterrupt):
        mcmc.run(*DATA)
    found = draws(mcmc)["theta"]
    assert 200 <= found.shape[1] < 10**6
    assert any(torch.equal(found[0, :200], chain) for chain in draws(unbroken)["theta"])
    assert len(mcmc.diagnostics()["divergences"]) == len(found)


@pytest.mark.parametrize("chain_method", ["threads", "sequential"])
def test_an_error_names_its_chain(chain_method):
    starts = {"mu": torch.tensor([0.0, torch.nan]), "tau": torch.zeros(2), "theta": torch.zeros(2, 8)}
    with pytest.raises(ValueError, match="in chain 1: initial_params is not a finite") as caught:
        run(3, 0, kernel=eager(), chain_method=chain_method, initial_params=starts)
    assert caught.value.__cause__.__traceback__ is not None


@pytest.mark.parametrize(
    ("error", "kind"),
    [
        (KeyError("k"), LookupError),
        (UnicodeDecodeError("utf-8", b"", 0, 1, "bad"), UnicodeError),
        (type("Mine", (ZeroDivisionError,), {})(), ZeroDivisionError),
        (Exception(), RuntimeError),
    ],
)
def test_an_error_keeps_its_nearest_built_in_type(error, kind):
    assert type(chain_error([0, 1], error)) is kind


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chain_method": "parallel"}, "chain_method must be one of"),
        ({"num_samples": 0}, "num_samples must be an integer of at least 1"),
        ({"num_samples": 2, "thinning": 5}, "num_samples must be an integer of at least 5"),
        ({"num_chains": 1.5}, "num_chains"),
        ({"warmup_steps": -1}, "warmup_steps"),
        ({"seed": -1}, "seed"),
        ({"seed": 2**64}, "seed"),
        ({"num_workers": 0}, "num_workers"),
        ({"checkpoint": True}, "checkpoint must be the path"),
        ({"checkpoint_interval": float("nan")}, "checkpoint_interval"),
        ({"save_params": []}, "save_params is empty"),
        ({"save_params": "tua"}, "Did you mean 'tau'"),
        ({"initial_params": {"mu": torch.zeros(3)}}, "leading dimension of 2"),
        ({"initial_params": {"mu": 0.0}}, "must be a tensor"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        run(**options)


def test_other_misuse_is_named():
    with pytest.raises(TypeError, match="not a NUTS"):
        ParallelMCMC(NUTS(schools), 10)
    with pytest.raises(RuntimeError, match="no draws yet"):
        runner().get_samples()
    with pytest.raises(MemoryError, match="thinning or save_params"):
        run(10**16, kernel=eager())


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="needs /proc")
def test_runs_leave_no_file_thread_or_memory(tmp_path, monkeypatch):
    init, batches = Batch.__init__, weakref.WeakSet()
    monkeypatch.setattr(Batch, "__init__", lambda self, *args: batches.add(self) or init(self, *args))
    counts = []
    for number in range(3):
        run(2, 0, kernel=eager(), chain_method="threads", checkpoint=tmp_path / str(number))
        gc.collect()
        counts.append((len(os.listdir("/proc/self/fd")), threading.active_count(), len(batches)))
    assert counts[-1] <= counts[0] and counts[-1][-1] == 0


def test_a_default_run_loads_no_heavy_package():
    code = """if True:
        import sys, torch, pyro, pyro_sshmc
        model = lambda: pyro.sample("x", pyro.distributions.Normal(0.0, 1.0))
        threads = torch.get_num_threads()
        pyro_sshmc.ParallelMCMC(pyro_sshmc.SSHMC(model, max_tree_depth=2), 8, 2).run()
        assert torch.get_num_threads() == threads
        assert not {"pandas", "joblib", "arviz", "dask", "distributed"} & set(sys.modules)
    """
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
