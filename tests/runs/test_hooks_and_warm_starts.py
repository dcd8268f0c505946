import multiprocessing
import os

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC

from pyro_sshmc import SSHMC
from pyro_sshmc.sampler import driver
from tests.runs.models import (
    DATA,
    EFFECT,
    ERROR,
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


def warmup(mcmc):
    return mcmc.get_samples(group_by_chain=True, warmup=True)


@pytest.mark.parametrize("chain_method", ["threads", "vectorized"])
def test_a_hook_sees_every_transition_that_the_run_keeps(chain_method, unbroken):
    seen = {}

    def hook(kernel, params, stage, index):
        assert index == len(seen.setdefault(stage, []))
        seen[stage].append([params["tau"].exp().item(), kernel.step_size])

    mcmc = run(chain_method=chain_method, hook_fn=hook, save_warmup=True)
    for stage, before in (("Warmup", True), ("Sample", False)):
        kept = (
            mcmc.get_samples(group_by_chain=True, warmup=before)["tau"],
            mcmc.get_statistics(warmup=before)["step_size"],
        )
        np.testing.assert_allclose(
            [seen[f"{stage} [{chain}]"] for chain in (0, 1)], np.stack(kept, -1), rtol=1e-14
        )
    assert warmup(mcmc)["theta"].shape == (2, 150, 8)
    if chain_method == "threads":
        assert_same_run(mcmc, unbroken)
    with pytest.raises(RuntimeError, match="save_warmup=True"):
        warmup(unbroken)


def test_a_hooks_exception_arrives_as_it_is_and_the_draws_are_kept(unbroken):
    class Enough(Exception):
        pass

    def hook(kernel, params, stage, index):
        if stage == "Sample [0]" and index == 20:
            raise Enough

    mcmc = runner(10**6, chain_method="sequential", hook_fn=hook)
    with pytest.raises(Enough):
        mcmc.run(*DATA)
    assert torch.equal(draws(mcmc)["mu"][0, :21], draws(unbroken)["mu"][0, :21])


def test_a_hook_that_changes_the_model_is_told_that_it_cannot():
    error = ERROR.clone()
    with pytest.warns(UserWarning, match="hook_fn has changed the model"):
        run(2, 0, 1, kernel=eager(), data=(EFFECT, error), hook_fn=lambda *_: error.mul_(2))


def test_saved_warm_up_survives_a_checkpoint(tmp_path, monkeypatch):
    options = {"save_warmup": True, "chain_method": "sequential", "thinning": 2, "save_params": ["tau"]}
    expected = run(**options)
    after_piece(monkeypatch, press_ctrl_c, 60)
    stopped = runner(checkpoint=tmp_path / "with", checkpoint_interval=0, **options)
    with pytest.raises(KeyboardInterrupt):
        stopped.run(*DATA)
    assert torch.equal(warmup(stopped)["tau"][0, :60], warmup(expected)["tau"][0, :60])
    assert_same_run(resumed := run(checkpoint=tmp_path / "with", **options), expected)
    torch.testing.assert_close(warmup(resumed), warmup(expected), rtol=0, atol=0)
    run(2, 2, kernel=eager(), checkpoint=tmp_path / "without")
    with pytest.warns(UserWarning, match="without save_warmup"):
        assert (
            warmup(run(2, 2, kernel=eager(), checkpoint=tmp_path / "without", save_warmup=True))["mu"]
            .isnan()
            .all()
        )


def test_a_warm_start_needs_no_warm_up():
    """The first run has other data, and Pyro's runner."""
    first = MCMC(SSHMC(schools), 1, 500, disable_progbar=True)
    first.run(EFFECT + 1, ERROR)
    mcmc = run(2000, 0, warm_start=first, chain_method="sequential")
    assert (mcmc.get_statistics()["step_size"] == pytest.approx(first.kernel.step_size)) is True
    torch.testing.assert_close(mcmc.kernel.inverse_mass_matrix, first.kernel.inverse_mass_matrix)
    assert_schools_posterior(mcmc.get_samples())


@pytest.mark.parametrize("warmup_steps", [40, 200])
def test_a_warm_start_passes_between_chain_methods(long_run, warmup_steps):
    mcmc = run(1000, warmup_steps, warm_start=long_run, chain_method="vectorized")
    assert_schools_posterior(mcmc.get_samples())


@pytest.mark.filterwarnings("error")
def test_a_warm_start_joins_the_sites_that_its_run_joined():
    def model(rows, columns):
        row, column = (
            pyro.sample(
                name,
                dist.Normal(ERROR.new_zeros(4), pyro.sample(f"{name}_scale", dist.HalfNormal(1.0))).to_event(
                    1
                ),
            )
            for name in ("row", "column")
        )
        pyro.sample(
            "y", dist.Normal(row[rows] + column[columns], 1.0).to_event(1), obs=EFFECT.repeat(len(rows) // 8)
        )

    short = {"kernel": eager(model), "chain_method": "sequential"}
    crossed = torch.cartesian_prod(torch.arange(4), torch.arange(4)).T
    joined = run(1, 0, 1, data=crossed, **short)
    with pytest.MonkeyPatch.context() as patch:  # As on data for which it does not pay.
        patch.setattr("pyro_sshmc.geometry.joining.FOR_A_FUNNEL", 1.0)
        assert run(1, 0, 1, data=crossed, warm_start=joined, **short).kernel.driver.plan.joined
        apart = run(1, 0, 1, data=crossed, **short)
    assert not run(1, 0, 1, data=crossed, warm_start=apart, **short).kernel.driver.plan.joined


def test_a_warm_start_from_other_sites_is_refused(unbroken):
    def wider(*data):
        schools(*data)
        pyro.sample("extra", dist.Normal(0.0, 1.0))

    for options, message in [
        (
            {"data": (EFFECT[:7], ERROR[:7])},
            r"site 'theta' had the unconstrained shape \(8,\), and now has \(7,\)",
        ),
        ({"kernel": SSHMC(wider)}, "site 'extra' is only in this run"),
        ({"warm_start": runner()}, "must be a run that has draws"),
    ]:
        with pytest.raises(ValueError, match=message):
            run(**{"warm_start": unbroken, **options})
    with pytest.warns(UserWarning, match="does not fit this run, because site .*'theta'"):
        run(2, 0, kernel=eager(rescale=False, num_steps=1), warm_start=unbroken)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_leaves_the_parents_pool_of_threads_alone():
    """The child also imports the sampler first, as it does when the parent has imported only torch."""

    def child():
        driver._IMPORTING_PROCESS = os.getpid()
        run(1, 0, 1, kernel=eager())
        os._exit(torch.get_num_threads())

    torch.set_num_threads(2)
    try:
        process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
        process.start()
    finally:
        torch.set_num_threads(1)
    process.join(60)
    assert process.exitcode == 1
