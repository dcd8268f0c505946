"""What scripts that were written for Pyro's NUTS rely on."""

import pickle
import sys
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC
from pyro.infer.mcmc.util import initialize_model

from pyro_sshmc import SSHMC
from tests.runs.models import DATA, assert_same_run, eager, schools
from tests.runs.models import run as run_chains
from tests.sampler.support import Y, reals, run, shrinkage
from tests.support import assert_moments


def test_a_model_with_no_continuous_site_gives_no_draws():
    def coin():
        pyro.sample("z", dist.Bernoulli(0.5))

    seen = []
    options = {"hook_fn": lambda kernel, params, *_: seen.append(params)}
    assert run(coin, draws=2, warmup=1, step_size=None, mcmc_options=options).get_samples() == {}
    start, potential, transforms, _ = initialize_model(coin)
    mcmc = MCMC(
        SSHMC(potential_fn=potential), 2, initial_params=start, transforms=transforms, disable_progbar=True
    )
    mcmc.run()
    assert mcmc.get_samples() == {} and seen == [{}] * 3


@pytest.mark.parametrize("y", [Y, Y.float()])
def test_potential_fn_is_pyros(y):
    potential, found = initialize_model(shrinkage, (y,))[1], []

    def hook(kernel, params, stage, index):
        assert params["tau"].dtype == y.dtype
        found.append((kernel.potential_fn(params), potential(params)))

    run(shrinkage, y, draws=2, warmup=1, max_tree_depth=1, mcmc_options={"hook_fn": hook})
    torch.testing.assert_close(*zip(*found, strict=True))


def test_the_inverse_mass_matrix_is_the_covariance_by_groups():
    covariance = reals([[4.0, 1.8], [1.8, 1.0]])

    def potential(z):
        pair = torch.stack([z["x"], z["y"]])
        return (pair @ covariance.inverse() @ pair + (z["w"] / 3).square().sum()) / 2

    kernel = SSHMC(potential_fn=potential, full_mass=[("y", "x")])
    assert kernel.inverse_mass_matrix == {}
    start = {"x": reals(0.0), "w": reals([0.0, 0.0]), "y": reals(0.0)}
    MCMC(kernel, 1, 300, initial_params=start, disable_progbar=True).run()
    # For a Gaussian, draws and gradients give the covariance exactly, up to the estimate's ridge.
    expected = {("y", "x"): covariance.flip(0, 1), ("w",): reals([9.0, 9.0])}
    torch.testing.assert_close(kernel.inverse_mass_matrix, expected, rtol=1e-2, atol=0)


def test_a_notebooks_model_reaches_a_process_that_lacks_it(monkeypatch):
    cell = {"__name__": "__main__", "pyro": pyro, "dist": dist}
    exec("def cell_model():\n    pyro.sample('x', dist.Normal(0.0, 1.0))", cell)
    with monkeypatch.context() as patch:
        patch.setattr(sys.modules["__main__"], "cell_model", cell["cell_model"], raising=False)
        sent = pickle.dumps(SSHMC(cell["cell_model"]))
        assert pickle.loads(sent).model is cell["cell_model"]
    for kernel in (pickle.loads(sent), pickle.loads(pickle.dumps(SSHMC(lambda: cell["cell_model"]())))):
        kernel.setup(0)
        assert set(kernel.initial_params) == {"x"}


def test_inference_mode_changes_nothing():
    def both():
        torch.manual_seed(0)
        data = [each.clone() for each in DATA]
        options = {"draws": 3, "warmup": 0, "max_tree_depth": 2, "adapt_step_size": False, "step_size": 0.2}
        return run_chains(3, 0, kernel=eager(), data=data), run(schools, *data, **options).get_samples()

    with torch.inference_mode():
        chains, samples = both()
        weights = torch.ones(2)
        with pytest.raises(ValueError, match="inference_mode"):
            SSHMC(lambda: pyro.factor("f", weights * pyro.sample("x", dist.Normal(0.0, 1.0)))).setup(0)
    expected = both()
    assert_same_run(chains, expected[0])
    torch.testing.assert_close(samples, expected[1], rtol=0, atol=0)


def weighted(read):
    """With weight one, mu is N(2.4, 0.2)."""

    def model():
        mu = pyro.sample("mu", dist.Normal(reals(0.0), 1.0))
        pyro.factor("y", read() * dist.Normal(mu, 0.5).log_prob(reals(3.0)))

    return model


def test_a_number_that_a_hook_anneals_takes_effect_and_is_compiled_again():
    state = {"weight": 0.01}

    def hook(kernel, params, stage, index):
        if stage == "Warmup":
            state["weight"] = min(1.0, (index + 1) / 10)

    mcmc = run(weighted(lambda: state["weight"]), warmup=150, mcmc_options={"hook_fn": hook})
    assert mcmc.kernel.compiled
    assert_moments(mcmc.get_samples()["mu"], 2.4, 0.2**0.5)


@pytest.mark.parametrize("way", ["param", "data", "hidden", "hidden, and said"])
def test_a_change_between_draws_takes_effect_at_once_or_is_warned_of(way):
    """The weight jumps from 0 to 10⁶, which the potential of each draw shows."""
    tensor, hidden = reals(0.0), np.zeros(1000)
    read, write = {
        "param": (
            lambda: pyro.param("w", reals(0.0)),
            lambda: pyro.get_param_store().__setitem__("w", reals(1e6)),
        ),
        "data": (lambda: tensor, lambda: tensor.data.fill_(1e6)),
    }.get(way, (lambda: hidden[0].item(), lambda: hidden.fill(1e6)))
    kernel = SSHMC(weighted(read), jit_compile=False, step_size=1e-4, adapt_step_size=False, num_steps=1)
    kernel.setup(0)
    params = kernel.initial_params
    with warnings.catch_warnings(record=True, action="always") as heard:
        for index in range(5):
            if index == 3:
                write()
            if index == 3 and way.endswith("said"):
                kernel.clear_cache()
            params = kernel.sample(params)
        energies = -kernel.diagnostics().per_draw["lp"]
        kernel.cleanup()
    assert any("model changed" in str(each.message) for each in heard) == (way == "hidden")
    assert way == "hidden" or (energies > 1e5).tolist() == [False] * 3 + [True] * 2
