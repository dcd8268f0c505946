from contextlib import nullcontext

import arviz as az
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
import xarray
from pyro.infer import MCMC
from scipy import special, stats

from pyro_sshmc import SSHMC, to_arviz
from pyro_sshmc.diagnostics import inference_data
from pyro_sshmc.diagnostics.export import assemble
from tests.runs.models import DATA, EFFECT, ERROR, draws, eager, run, schools

LEGACY = az.__version__.startswith("0.")
Y = torch.tensor([-1.0, 0.5, 2.0], dtype=torch.float64)


def convert(model, **options):
    return to_arviz(run(3, 0, kernel=eager(model), data=(Y,), chain_method="sequential"), **options)


def test_the_groups_hold_the_run(long_run, tmp_path):
    data = to_arviz(long_run, coords={"school": list("ABCDEFGH")})
    theta = draws(long_run)["theta"].numpy()
    assert data.posterior.theta.dims == data.log_likelihood.effect.dims == ("chain", "draw", "school")
    np.testing.assert_array_equal(data.posterior.theta.sel(school="C"), theta[..., 2])
    np.testing.assert_array_equal(data.observed_data.effect, EFFECT)
    np.testing.assert_allclose(data.log_likelihood.effect, stats.norm.logpdf(EFFECT, theta, ERROR))
    found = data.sample_stats
    assert found.diverging.dtype == bool and found.energy.shape == (4, 1000)
    assert (found.n_steps < 2**found.tree_depth * 2).all() and (found.step_size.std("draw") < 1e-12).all()
    assert found.acceptance_rate[1].mean() == pytest.approx(
        long_run.diagnostics()["acceptance rate"]["chain 1"]
    )
    data.to_netcdf(path := str(tmp_path / "run.nc"))
    assert az.from_netcdf(path).posterior.equals(data.posterior)


def log_posterior_of_schools(group):
    mu, tau, theta = (group[name].values for name in ("mu", "tau", "theta"))
    each = stats.norm.logpdf(theta, mu[..., None], tau[..., None]) + stats.norm.logpdf(EFFECT, theta, ERROR)
    return stats.norm.logpdf(mu, 0, 5) + stats.halfcauchy.logpdf(tau, 0, 5) + each.sum(-1) + np.log(tau)


def test_lp_is_the_models_log_posterior(unbroken):
    data = to_arviz(unbroken, log_likelihood=False)
    np.testing.assert_allclose(data.sample_stats.lp, log_posterior_of_schools(data.posterior), rtol=1e-6)
    assert "warmup_posterior" not in data


def test_saved_warm_up_has_groups_of_its_own():
    mcmc = run(2, 3, kernel=eager(), chain_method="sequential", save_warmup=True)
    data = to_arviz(mcmc, coords={"school": list("ABCDEFGH"), "draw": [10, 20]})
    theta = mcmc.get_samples(group_by_chain=True, warmup=True)["theta"]
    np.testing.assert_array_equal(data.warmup_posterior.theta.sel(school="C"), theta[..., 2])
    found = data.warmup_sample_stats
    assert set(found) == set(data.sample_stats) and found.diverging.dtype == bool and found.lp.shape == (2, 3)
    np.testing.assert_allclose(found.lp, log_posterior_of_schools(data.warmup_posterior), rtol=1e-6)


def test_warm_up_that_a_checkpoint_did_not_keep_stays_missing(tmp_path):
    options = {"kernel": eager(), "chain_method": "sequential", "checkpoint": tmp_path}
    run(2, 2, **options)
    with pytest.warns(UserWarning, match="without save_warmup"):
        found = to_arviz(run(2, 2, save_warmup=True, **options)).warmup_sample_stats
    assert found.lp.isnull().all() and found.diverging.isnull().all()


def test_lp_counts_factors_and_a_support_that_moves():
    def model(y):
        top = pyro.sample("top", dist.Exponential(1.0))
        pyro.factor("penalty", -pyro.sample("x", dist.Uniform(0.0, top)) * y[2])

    data = convert(model)
    top, x = data.posterior.top.values, data.posterior.x.values
    jacobians = np.log(top) + np.log(x * (top - x) / top)
    np.testing.assert_allclose(data.sample_stats.lp, -top - np.log(top) - 2 * x + jacobians, rtol=1e-4)


@pytest.mark.parametrize("name", ["draw", "left/x"])
def test_a_name_that_arviz_cannot_hold_is_changed_with_a_warning(name):
    values = np.arange(12.0).reshape(3, 2, 2)
    arrays = {name: values, "left_x": -values}
    kept = LEGACY and "/" in name
    with nullcontext() if kept else pytest.warns(UserWarning, match=f"'{name}' is '.*_'"):
        data = assemble({"posterior": arrays}, dims={name: ["a/b"]}, coords={"a/b": ["p", "q"]})
    first, second = data.posterior.data_vars.values()
    np.testing.assert_array_equal(first.sel({"a/b" if LEGACY else "a_b": "q"}), values[..., 1])
    np.testing.assert_array_equal(second, -values)
    assert isinstance(data, az.InferenceData if LEGACY else xarray.DataTree)


@pytest.mark.skipif(not hasattr(az, "from_pyro"), reason="this ArviZ has no from_pyro")
def test_arviz_reads_pyros_runner_as_we_do():
    mcmc = MCMC(SSHMC(schools), 200, 150, disable_progbar=True)
    mcmc.run(*DATA)
    ours, theirs = to_arviz(mcmc), az.from_pyro(mcmc)
    for group in ("posterior", "log_likelihood", "observed_data", "sample_stats"):
        for name in theirs[group]:
            np.testing.assert_allclose(ours[group][name], theirs[group][name])
    assert ours.sample_stats.tree_depth.shape == (1, 200)


@pytest.mark.parametrize("branches", [False, True])
def test_deterministic_sites_plates_and_events(branches):
    def model(y):
        with pyro.plate("row", 2, dim=-2), pyro.plate("draw", 3, dim=-1):
            w = pyro.sample("w", dist.Normal(0.0, 1.0).expand([3]).to_event(1))
            total = pyro.deterministic("total", w.sum(-1))
        pyro.factor("penalty", -(total**2).sum())
        if branches and total[0, 0] > 1e9:
            total = total + 1
        with pyro.plate("pair", 2):
            pyro.sample("y", dist.Normal(total, 1.0).to_event(1), obs=y.expand(2, 3))

    data = convert(model, dims={"y": ["pair", "item"]})
    assert data.posterior.w.dims[2:] == ("row", "draw_plate", "w_dim_2")
    assert data.posterior.total.dims[2:] == ("row", "draw_plate")
    np.testing.assert_allclose(data.posterior.total, data.posterior.w.sum("w_dim_2"))
    assert list(data.observed_data) == list(data.log_likelihood) == ["y"]
    assert data.observed_data.y.dims == ("pair", "item") and data.log_likelihood.y.dims[2:] == ("pair",)
    np.testing.assert_allclose(data.log_likelihood.y, stats.norm.logpdf(Y, data.posterior.total).sum(-1))


def test_masked_entries_are_no_observations():
    def model(y):
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        y = y.where(y != 0.5, torch.nan)
        with pyro.plate("unit", 3), pyro.poutine.mask(mask=~y.isnan()):
            pyro.sample("y", dist.Normal(x, 1.0), obs=y)

    data = convert(model)
    assert data.log_likelihood.y_entry.values.tolist() == [0, 2] and np.isnan(data.observed_data.y[1])
    expected = stats.norm.logpdf(Y[[0, 2]], data.posterior.x.values[..., None])
    np.testing.assert_allclose(data.log_likelihood.y, expected)


def test_a_mixtures_labels_are_summed_out():
    def model(y):
        means = pyro.sample("means", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
        with pyro.plate("unit", 3):
            label = pyro.sample("label", dist.Categorical(y.new_tensor([0.3, 0.7])))
            pyro.sample("y", dist.Normal(means[label], 1.0), obs=y)

    data = convert(model)
    each = stats.norm.logpdf(Y[:, None], data.posterior.means.values[:, :, None])
    np.testing.assert_allclose(data.log_likelihood.y, special.logsumexp(each, -1, b=[0.3, 0.7]))
    prior = stats.norm.logpdf(data.posterior.means).sum(-1)
    np.testing.assert_allclose(data.sample_stats.lp, prior + data.log_likelihood.y.sum("unit"), rtol=1e-6)


def test_what_cannot_be_computed_is_left_out_with_a_warning():
    def model(y):
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        shared = pyro.sample("shared", dist.Bernoulli(0.5))
        mean = pyro.deterministic("mean", x + shared, event_dim=0)
        with pyro.plate("unit", 3):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=y)

    with pytest.warns(UserWarning, match="of mean, y: they depend on discrete"):
        assert "log_likelihood" not in convert(model)
    with pytest.warns(UserWarning, match="did not keep tau, theta"):
        data = to_arviz(run(3, 0, kernel=eager(), save_params="mu"))
    assert list(data.posterior) == ["mu"] and list(data.observed_data) == ["effect"]
    assert "lp" not in data.sample_stats


def test_a_huge_likelihood_is_refused(unbroken, monkeypatch):
    monkeypatch.setattr(inference_data, "LARGEST_LIKELIHOOD", 3000)
    with pytest.raises(ValueError, match=r"3,200 entries.*log_likelihood=False"):
        to_arviz(unbroken)
    assert "log_likelihood" not in to_arviz(unbroken, log_likelihood=False)
