import itertools
import warnings
from types import SimpleNamespace

import arviz as az
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro.infer import MCMC, NUTS
from scipy.signal import lfilter

from pyro_sshmc import SSHMC, ConvergenceWarning, diagnose, to_arviz
from pyro_sshmc.mixing import measure
from pyro_sshmc.sampler.history import summarise
from pyro_sshmc.sampler.transitions.state import Statistics
from tests.runs.models import DATA, draws, eager, run, runner, schools


def series(shape, correlation=0.0, seed=0):
    return lfilter([1], [1, -correlation], np.random.default_rng(seed).normal(size=shape), axis=1)


def invented(kernel=None, **columns):
    """A run of 4 healthy chains with sites a and b, but for the given sites and statistics."""
    samples = {"a": series((4, 1000)), "b": series((4, 1000, 2, 3), seed=1)}
    samples |= {name: values for name, values in columns.items() if name in samples}
    columns = {"energy": series((4, 1000), seed=2), **columns}
    table = np.stack([columns.get(name, np.zeros((4, 1000))) for name in Statistics._fields], -1)
    return SimpleNamespace(
        kernel=kernel,
        _args=(),
        _kwargs={},
        _samples={name: torch.tensor(values) for name, values in samples.items()},
        _diagnostics=[*map(summarise, table)],
    )


@given(
    st.integers(1, 4),
    st.integers(60, 400),
    st.floats(-0.8, 0.95),
    st.sampled_from([1, 12]),
    st.integers(0, 99),
)
def test_the_measures_are_those_of_arviz(chains, length, correlation, decimals, seed):
    values = series((chains, length, 2), correlation, seed).round(decimals)
    found, data = measure([torch.tensor(values)]), az.convert_to_dataset(values)
    np.testing.assert_allclose(found.bulk_ess, az.ess(data).x, rtol=1e-3)
    # ArviZ's quantile counts the middle draw of an odd chain, and can round to just below a tied value.
    if length % 2 == 0 and decimals > 1:
        np.testing.assert_allclose(found.tail_ess, az.ess(data, method="tail").x, rtol=1e-3)
    if chains > 1:
        np.testing.assert_allclose(found.r_hat, az.rhat(data).x, rtol=1e-4)


def test_a_healthy_run_passes_with_the_figures_of_arviz(long_run):
    verdict, data = diagnose(long_run), to_arviz(long_run)
    assert set(verdict.problems) <= {"divergences"}
    assert verdict.divergences == data.sample_stats.diverging.sum()
    assert verdict.e_bfmi == pytest.approx(az.bfmi(data).min())
    assert verdict.bulk_ess == pytest.approx(az.ess(data).to_array().min().item(), rel=1e-3)
    assert diagnose(invented()).ok and "no problem" in str(diagnose(invented()))


def test_healthy_runs_fail_the_stein_test_no_more_than_chance_allows(long_run):
    """At the level of 1%, three or more of eight fail once in 18,000 times. Each is half of a chain."""
    whole, verdicts = long_run.finished, []
    for chain, first in itertools.product(range(4), (0, 500)):
        part = whole._replace(
            samples={
                name: values[chain, None, first : first + 500] for name, values in whole.samples.items()
            },
            chains=[summarise(np.zeros((500, len(Statistics._fields))))],
        )
        verdicts.append(diagnose(SimpleNamespace(finished=part), stein=True))
    assert sum("stein" in verdict.problems for verdict in verdicts) <= 2
    assert all(verdict.stein > 0 for verdict in verdicts)


def test_each_problem_names_its_site_and_a_remedy():
    b = series((4, 1000, 2, 3), seed=1)
    apart, slow = b.copy(), b.copy()
    apart[0, :, 1, 2] += 1
    slow[:, :, 0, 1] = series((4, 1000), 0.95, seed=3)
    for columns, key, site, remedy in [
        ({"b": apart}, "r_hat", "b[1, 2]", "warmup_steps"),
        ({"b": slow}, "bulk_ess", "b[0, 1]", "num_samples"),
        ({"b": slow}, "tail_ess", "b[0, 1]", "num_samples"),
        ({"diverging": b[..., 1, 0] < -2}, "divergences", "b[1, 0]", "target_accept_prob"),
        ({"b": slow, "energy": slow[..., 0, 1]}, "e_bfmi", "b[0, 1]", "rescale"),
        ({"b": slow, "reached_max_treedepth": b[..., 0, 0] > 0}, "saturated", "b[0, 1]", "max_tree_depth"),
    ]:
        verdict = diagnose(invented(**columns))
        assert not verdict.ok and verdict.problems[key] in str(verdict)
        assert site in verdict.problems[key] and remedy in verdict.problems[key]


def test_r_hat_allows_for_chance_among_many_coordinates():
    b = series((4, 1000, 500), 0.7, seed=1)
    healthy = diagnose(invented(b=b))
    assert healthy.r_hat > 1.01 and "r_hat" not in healthy.problems
    b[0, :, 7] += b.std()
    assert "for b[7] (" in diagnose(invented(b=b)).problems["r_hat"]


def test_r_hat_allows_for_draws_that_alternate():
    """Their distances from the median mix slowly, however large the bulk ESS."""
    healthy = diagnose(invented(b=series((4, 1000, 500), -0.8, seed=1)))
    assert healthy.r_hat > 1.01 and "r_hat" not in healthy.problems


def test_the_stein_test_finds_a_bias_that_all_chains_share():
    kernel = SSHMC(potential_fn=lambda z: (z["a"] ** 2 + z["b"].square().sum()) / 2)
    assert diagnose(invented(kernel), stein=True).ok
    verdict = diagnose(invented(kernel, a=series((4, 1000)) + 0.4), stein=True)
    assert list(verdict.problems) == ["stein"] and "worst in a." in verdict.problems["stein"]


def test_constants_are_no_problem_but_stuck_chains_are():
    b = series((4, 1000, 2, 3), seed=1)
    b[..., 0, 0] = 1
    assert diagnose(invented(b=b)).ok
    assert "ever moved" in str(diagnose(invented(a=np.ones((4, 1000)), b=np.ones_like(b))))
    stuck = diagnose(invented(a=np.arange(4.0)[:, None].repeat(1000, 1), diverging=np.ones((4, 1000))))
    assert {"r_hat", "divergences"} <= set(stuck.problems) and "a (" in stuck.problems["r_hat"]


def test_thinning_does_not_flatter_the_energy(long_run):
    thinned = run(1000, 500, 4, thinning=10)
    assert draws(thinned)["mu"].shape == (4, 100)
    naive = az.bfmi(to_arviz(thinned, log_likelihood=False)).min()
    exact = diagnose(long_run).e_bfmi
    assert abs(diagnose(thinned).e_bfmi - exact) < abs(naive - exact)


def test_parallel_mcmc_warns_by_itself():
    with pytest.warns(ConvergenceWarning, match="bulk ESS is below 200 for") as heard:
        run(10, 0, kernel=eager(), warn=True)
    assert heard[0].filename.endswith("models.py")
    with pytest.warns(ConvergenceWarning, match="too few"):
        run(2, 0, kernel=eager(), warn=True)


def test_pyros_runner_and_kernel_are_read_too():
    ours = MCMC(SSHMC(schools, max_tree_depth=1), 200, 150, disable_progbar=True)
    with warnings.catch_warnings(action="ignore"):
        ours.run(*DATA)
    assert "saturated" in diagnose(ours).problems
    theirs = MCMC(NUTS(lambda: pyro.sample("x", dist.Normal(0.0, 1.0))), 20, 5, disable_progbar=True)
    theirs.run()
    assert np.isnan(diagnose(theirs).e_bfmi) and "bulk_ess" in diagnose(theirs).problems
    assert to_arviz(theirs).posterior.x.shape == (1, 20)


def test_misuse_is_named():
    with pytest.raises(TypeError, match="not a dict"):
        diagnose({})
    with pytest.raises(RuntimeError, match="no draws yet"):
        diagnose(runner())
    with pytest.raises(ValueError, match="did not keep tau, theta"):
        diagnose(run(10, 0, kernel=eager(), save_params=["mu"]), stein=True)


def test_a_chain_far_below_the_others_is_named():
    def potential(z):
        near, far = -(z["a"] ** 2) / 2, -30 - (z["a"] - 20) ** 2 / 2
        return z["b"].square().sum() / 2 - torch.logaddexp(near, far)

    a, lp = series((4, 1000)), series((4, 1000), seed=4)
    a[2] += 20
    lp[1] -= 100
    kernel = SSHMC(potential_fn=potential)
    text = diagnose(invented(kernel, a=a)).problems["low_chains"]
    assert "Chain 2 sits far below" in text and "most in a." in text
    # A chain's own coordinates shift the sampler's log density, which counts only if the model cannot be run.
    assert diagnose(invented(kernel, lp=lp)).ok
    assert "Chain 1 sits" in diagnose(invented(lp=lp)).problems["low_chains"]


@pytest.mark.parametrize(
    ("options", "advised", "needless"),
    [
        ({}, "target_accept_prob to 0.95", ["rescale=True"]),
        ({"rescale": False}, "rescale=True", []),
        ({"target_accept_prob": 0.99, "full_mass": True}, "boundary", ["target_accept_prob", "full_mass"]),
        ({"adapt_step_size": False}, "ower step_size", ["target_accept_prob"]),
    ],
)
def test_remedies_fit_the_runs_settings(options, advised, needless):
    b = series((4, 1000, 2, 3), 0.95, seed=1)
    failing = {
        "diverging": b[..., 1, 0] < -2,
        "energy": b[..., 0, 1],
        "reached_max_treedepth": b[..., 0, 0] > 0,
    }
    problems = diagnose(invented(SSHMC(schools, **options), **failing)).problems
    assert {"divergences", "e_bfmi", "saturated"} <= set(problems) and advised in problems["divergences"]
    assert not any(words in text for words in needless for text in problems.values())
