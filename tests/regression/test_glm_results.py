"""What follows from r2_glm's draws. That holds for any draws, so these are the prior's, and nothing is compiled."""

import pickle
import re
from functools import cache
from types import SimpleNamespace
from unittest import mock

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from scipy import special, stats

from pyro_sshmc.regression import R2D2, glm, r2_glm
from pyro_sshmc.sampler.remedies import Remedies

RNG, ROWS = np.random.default_rng(0), 60
DATA = pd.DataFrame(
    {
        "x": RNG.normal(3, 2, ROWS),
        "z": RNG.normal(size=ROWS),
        "t": RNG.uniform(1, 2, ROWS),
        "g": np.resize(list("cab"), ROWS),
        "h": np.repeat([10, 2, 7, 5], 15),
        "y": RNG.normal(50, 9, ROWS),
        "k": RNG.poisson(3, ROWS),
        "n": RNG.integers(12, 20, ROWS),
        "answer": RNG.choice(["no", "yes"], ROWS),
        "grade": RNG.choice([1, 2, 3, 4], ROWS),
    }
)
TERMS = "x + z + offset(log(t)) + (1 + x | g) + (z || h)"
OUTCOMES = {
    "gaussian": "y",
    "bernoulli": "answer",
    "binomial": "cbind(k, n - k)",
    "poisson": "k",
    "negative_binomial": "k",
    "ordinal": "grade",
}
PRIOR = R2D2(0.3, 10)


class PriorRun:
    """Stands in for ParallelMCMC."""

    def __init__(self, kernel, length, warmup_steps, num_chains, **options):
        self.num_chains, zeros = num_chains, np.zeros((num_chains, length))
        with pyro.plate("chains", num_chains, dim=-2), pyro.plate("draws", length, dim=-1):
            self.samples = kernel.model.sample_parameters()
        self.statistics = {
            "diverging": zeros,
            "energy": RNG.normal(size=zeros.shape),
            "reached_max_treedepth": zeros,
        }

    def run(self):
        pass

    def get_samples(self, group_by_chain):
        return self.samples

    @property
    def finished(self):
        return SimpleNamespace(remedies=Remedies, statistics=lambda: self.statistics)


def unfitted(formula, data=DATA, family="gaussian", **options):
    pyro.set_rng_seed(0)
    with mock.patch.object(glm, "ParallelMCMC", PriorRun):
        return r2_glm(formula, data, family, **{"prior": PRIOR, "num_samples": 2000, "seed": 0} | options)


@cache
def example(family):
    return unfitted(f"{OUTCOMES[family]} ~ {TERMS}", family=family, intercept_prior=(0.5, 0.3))


def by_hand(draws, data=DATA, groups=True):
    """The linear predictor, from the names of the columns."""
    linear = np.log(data.t.to_numpy()) + draws[["x", "z"]].to_numpy() @ data[["x", "z"]].to_numpy().T
    linear += draws[["Intercept"]].to_numpy() if "Intercept" in draws else 0
    for effect, group in [("1", "g"), ("x", "g"), ("1", "h"), ("z", "h")] * groups:
        values = draws[[f"{effect}|{group}[{level}]" for level in data[group]]].to_numpy()
        linear += values * (1 if effect == "1" else data[effect].to_numpy())
    return linear


def law(family, draws):
    """SciPy's distribution of the outcome."""
    linear = by_hand(draws)
    if family == "gaussian":
        return stats.norm(linear, draws[["sigma"]])
    if family == "negative_binomial":
        shape = draws[["shape"]].to_numpy()
        return stats.nbinom(shape, shape / (shape + np.exp(linear)))
    if family == "poisson":
        return stats.poisson(np.exp(linear))
    return stats.binom(DATA.n if family == "binomial" else 1, special.expit(linear))


def ordinal_probabilities(draws):
    cutpoints = np.pad(draws.filter(like="cutpoint"), [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf))
    return np.diff(special.ndtr(cutpoints[:, None] - by_hand(draws)[..., None]))


@pytest.mark.parametrize("family", OUTCOMES)
def test_the_draws_give_the_likelihood_of_scipy_and_of_the_pyro_model(family):
    fit = example(family)
    if family == "ordinal":
        mean = ordinal_probabilities(fit.draws)
        expected = mean[:, np.arange(ROWS), DATA.grade - 1]
    else:
        own = law(family, fit.draws)
        observed = {"gaussian": DATA.y, "bernoulli": DATA.answer == "yes"}.get(family, DATA.k)
        expected = own.pdf(observed) if family == "gaussian" else own.pmf(observed)
        mean = own.mean() / (DATA.n.to_numpy() if family == "binomial" else 1)
    np.testing.assert_allclose(fit.predict(linear=True), by_hand(fit.draws), atol=1e-10)
    np.testing.assert_allclose(fit.predict(noise=False), mean, rtol=1e-6, atol=1e-12)
    np.testing.assert_allclose(np.exp(fit.log_likelihood()), expected, rtol=1e-6, atol=1e-14)
    first = {name: values[0, 0] for name, values in fit.mcmc.get_samples(group_by_chain=True).items()}
    trace = pyro.poutine.trace(pyro.condition(fit.model, first)).get_trace()
    jacobian = ROWS * np.log((DATA.y - np.log(DATA.t)).std()) if family == "gaussian" else 0
    in_model = float(trace.log_prob_sum(lambda name, site: name == "outcome"))
    assert in_model - jacobian == pytest.approx(fit.log_likelihood()[0].sum())


@pytest.mark.parametrize("family", OUTCOMES)
def test_predicted_outcomes_follow_their_law(family):
    fit = example(family)
    drawn = fit.predict(seed=1)
    if family == "ordinal":
        below = np.pad(ordinal_probabilities(fit.draws).cumsum(-1), [(0, 0), (0, 0), (1, 0)])
        low, high = (np.take_along_axis(below, drawn.astype(int)[..., None] - k, -1)[..., 0] for k in (1, 0))
    else:
        own = law(family, fit.draws)
        low, high = own.cdf(drawn - (family != "gaussian")), own.cdf(drawn)
    uniform = low + (high - low) * np.random.default_rng(0).random(low.shape)
    assert stats.kstest(uniform.ravel(), "uniform").pvalue > 1e-3
    np.testing.assert_array_equal(drawn, fit.predict(DATA, seed=1))


def test_the_prior_explains_the_stated_share_of_the_variance():
    """With many terms and levels, each draw explains about its R². Predictors far from zero must not matter."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(5, rng.lognormal(size=30), (600, 30))).add_prefix("x")
    data = data.assign(y=rng.normal(size=600), g=np.arange(600) % 100, h=np.arange(600) // 6)
    fit = unfitted("y ~ . + (1 + x0 + x1 | g) + (x2 || h)", data, prior=R2D2(0.3, 4, 2))
    prior, explained, beta = fit.prior_draws, fit.variance_explained(prior=True), stats.beta(1.2, 2.8)
    variance = fit.predict(prior=True, noise=False).var(1, ddof=1)
    np.testing.assert_allclose(explained, variance / (variance + prior.sigma**2))
    assert stats.kstest(prior.R2, beta.cdf).pvalue > 1e-3
    assert stats.kstest(explained, beta.cdf).pvalue > 1e-3
    ratio = variance / prior.sigma**2 / (prior.R2 / (1 - prior.R2))
    assert abs(ratio.mean() - 1) < 4 * stats.sem(ratio)


@pytest.mark.parametrize(
    ("family", "variance"),
    [("bernoulli", np.pi**2 / 3), ("poisson", np.log1p(1 / DATA.k.mean())), ("ordinal", 1.0)],
)
def test_r2_is_measured_against_the_pseudo_variance(family, variance):
    fit = example(family)
    total = fit.draws["sd(1|h)"] ** 2 / fit.shares["1|h"]
    np.testing.assert_allclose(total / (total + variance), fit.draws.R2)


def test_a_new_level_is_refused_by_name_or_drawn_from_its_population():
    fit, new = example("gaussian"), DATA[:3].assign(g=["q", "q", "a"], x=[0, 1, 2])
    with pytest.raises(ValueError, match=r"'g' has levels not seen in fitting: 'q'.*allow_new_levels"):
        fit.predict(new)
    drawn, draws = fit.predict(new, linear=True, allow_new_levels=True, seed=0), fit.draws
    effects = drawn - by_hand(draws.assign(**{"1|g[q]": 0.0, "x|g[q]": 0.0}), new)
    np.testing.assert_allclose(effects[:, 2], 0, atol=1e-10)
    first, slope = effects[:, 0] / draws["sd(1|g)"], (effects[:, 1] - effects[:, 0]) / draws["sd(x|g)"]
    correlation = draws["cor(1,x|g)"]
    for scores in (first, (slope - correlation * first) / np.sqrt(1 - correlation**2)):
        assert stats.kstest(scores, "norm").pvalue > 1e-3


def test_new_rows_need_only_the_columns_that_their_prediction_uses():
    fit, new = example("binomial"), DATA[["x", "z", "t", "g", "h"]][:4]
    np.testing.assert_allclose(
        fit.predict(new.drop(columns=["g", "h"]), linear=True, group_effects=False),
        by_hand(fit.draws, new, False),
    )
    for h in (new.h.astype(float), new.h.astype(str), new.h.astype("category")):
        np.testing.assert_allclose(fit.predict(new.assign(h=h), noise=False), fit.predict(noise=False)[:, :4])
    assert fit.predict(new, trials=[0, 1, 1, 1]).max(0).tolist() == [0, 1, 1, 1]
    with pytest.raises(ValueError, match="Unknown column 'n'"):
        fit.predict(new)
    with pytest.raises(ValueError, match="must be counts"):
        fit.predict(new, trials=1.5)
    for lacking in ([True, False, False, False], [True] * 4):
        with pytest.warns(UserWarning, match="in 'g'"):
            drawn = example("ordinal").predict(new.assign(g=new.g.mask(lacking)), noise=False)
        assert np.isnan(drawn).all((0, 2)).tolist() == lacking


@pytest.mark.parametrize(
    ("formula", "options", "same"),
    [
        ("k | trials(n) ~ x + (1 | g)", {}, "cbind(k, n - k) ~ x + (1 | g)"),
        ("k ~ x", {"trials": "n", "offset": "z"}, "cbind(k, -k + n) ~ offset(z / 2) + x + offset(0.5 * z)"),
        ("answer ~ (1 | h/g)", {}, "I(answer == 'yes') ~ 1 + (1 | h) + (1 | h:g)"),
        ("answer ~ (x || g)", {}, "answer ~ (1 + x || g)"),
    ],
)
def test_spellings_of_one_model_agree(formula, options, same):
    first, second = unfitted(formula, family="binomial", **options), unfitted(same, family="binomial")
    assert first.draws.equals(second.draws)
    np.testing.assert_allclose(first.log_likelihood(), second.log_likelihood())


def test_columns_are_named_after_predictors_and_levels():
    fit = unfitted("answer ~ g + (0 + I(z > 0) | factor(h))", family="bernoulli")
    assert list(fit.draws)[:9] == [
        *(
            "Intercept",
            "g[T.b]",
            "g[T.c]",
            "R2",
            "sd(I(z > 0)[False]|factor(h))",
            "sd(I(z > 0)[True]|factor(h))",
        ),
        "cor(I(z > 0)[False],I(z > 0)[True]|factor(h))",
        *("I(z > 0)[False]|factor(h)[2]", "I(z > 0)[False]|factor(h)[5]"),
    ]
    assert re.match(
        r"Regression of answer = 'yes' .*4 levels of factor\(h\)", repr(fit)
    ) and "[5]" not in repr(fit)
    assert np.isfinite(fit.predict(DATA.assign(h=99), allow_new_levels=True)).all()
    ranked = DATA.assign(g=pd.Categorical(DATA.g, ["c", "unused", "a", "b"], ordered=True))
    fit = unfitted("g ~ x", ranked, "ordinal")
    assert (fit.categories, list(fit.draws)) == (list("cab"), ["cutpoint[c]", "cutpoint[a]", "x", "R2"])


def test_export_plots_and_pickling():
    fit = example("ordinal")
    exported = fit.to_arviz()
    assert float(exported.posterior["x|g"].sel(g="b").mean()) == pytest.approx(fit.draws["x|g[b]"].mean())
    np.testing.assert_array_equal(exported.observed_data["grade"], DATA.grade)
    assert (
        exported.log_likelihood["grade"].shape == exported.prior_predictive["grade"].shape == (4, 500, ROWS)
    )
    labels = [label.get_text() for label in fit.plot_coefficients().get_yticklabels()]
    assert labels == ["x", "z", "sd(1|g)", "sd(x|g)", "sd(1|h)", "sd(z|h)"]
    assert fit.plot_r2().get_xlabel() == "R²"
    plt.close("all")
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fit)).predict(DATA, seed=0), fit.predict(seed=0))


def test_tensors_give_tensors_and_global_state_is_left_alone():
    x, y = torch.tensor(DATA[["x", "z"]].to_numpy()).float(), torch.tensor(DATA.k.to_numpy())
    fit, state = unfitted(x, y, "poisson"), torch.get_rng_state()
    with torch.device("meta"):
        drawn = fit.predict(x[:2], prior=True, seed=0)
    assert (drawn.shape, drawn.dtype, drawn.device.type) == ((2000, 2), torch.float32, "cpu")
    assert torch.equal(state, torch.get_rng_state())
