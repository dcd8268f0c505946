import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyro_sshmc.regression import R2, r2_glm, r2_lm
from pyro_sshmc.regression.separation import separating_predictors
from tests.regression.test_glm_results import DATA, unfitted

TABLE = DATA.assign(one="a", id=DATA.index, sigma=DATA.z)


@pytest.mark.parametrize(
    ("formula", "family", "cause"),
    [
        ("I(k - 1) ~ x", "poisson", r"'I\(k - 1\)' must hold counts.*negative values: -1"),
        ("t ~ x", "negative_binomial", "'t' must hold counts.*fractions"),
        ("answer ~ x", "poisson", "'answer' must hold numbers"),
        ("I(0 * k) ~ x", "poisson", "is constant"),
        ("grade ~ x", "bernoulli", "'grade' must have two values.*1, 2, 3, 4"),
        ("g ~ x", "bernoulli", "'g' must have two values.*'a', 'b', 'c'"),
        ("I(1 + (k > 2)) ~ x", "bernoulli", "must be 0 or 1"),
        ("I(k / n) ~ x", "binomial", r"round\(p \* n\)"),
        ("k | trials(3) ~ x", "binomial", "'k' has more successes than trials"),
        ("cbind(k, -grade) ~ x", "binomial", "'k' has more successes than trials"),
        ("cbind(k, t) ~ x", "binomial", "trials of 'k' must be counts"),
        ("cbind(k, n) ~ x", "poisson", "need family='binomial'"),
        ("k | weights(n) ~ x", "binomial", r"only trials\(n\)"),
        ("g ~ x", "ordinal", "'g' holds text with no stated order"),
        ("y ~ x", "ordinal", "'y' has 60 values"),
        ("y ~ x", "poison", "Did you mean 'poisson'"),
        ("y ~ (1 | one)", "gaussian", "'one' has the one level 'a'"),
        ("y ~ (g | x)", "gaussian", "'x' holds fractions"),
        ("y ~ (1 | id)", "gaussian", "'id' has 60 levels, one for each row"),
        ("h ~ x + (1 | h)", "gaussian", "constant within each level of 'h'"),
        ("I(2 * x) ~ x + (1 | g)", "gaussian", "Perfect fit"),
        ("y ~ (1 | gg)", "gaussian", r"group term '1 \| gg'.*Did you mean 'g'"),
        ("y ~ x + 1 | g", "gaussian", "brackets of its own"),
        ("y ~ x * (1 | g)", "gaussian", "inside another term"),
        ("y ~ (1 | p | g)", "gaussian", "two bars"),
        ("y ~ (0 | g)", "gaussian", "nothing varies"),
        ("y ~ (x | 1)", "gaussian", "after the bar"),
        ("y ~ (x | )", "gaussian", "out of place"),
        ("y ~ (. | g)", "gaussian", "Name the columns"),
        ("y ~ (x > 1 | z > 0)", "gaussian", "logical or"),
        ("y ~ (x | g) + (1 | g)", "gaussian", "Two group terms give 'g' the effect '1'"),
        ("y ~ (I(0 * x) | g)", "gaussian", "is constant"),
        ("y ~ (I(1 / (k - 3)) | g)", "gaussian", "infinite"),
        ("y ~ x + offset(log(k))", "gaussian", "infinite"),
        ("y ~ sigma", "gaussian", "named 'sigma'"),
        ("y ~ 1", "gaussian", "no predictors or group terms"),
    ],
)
def test_bad_data_and_terms_are_refused_by_name(formula, family, cause):
    with pytest.raises(ValueError, match=cause):
        r2_glm(formula, TABLE, family)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"prior": R2(0.3)}, "must be an R2D2"),
        ({"intercept_prior": (0, -1)}, "intercept_prior"),
        ({"residual_scale": 0}, "residual_scale"),
        ({"num_samples": 0}, "num_samples"),
        ({"trials": "n"}, "both in the formula and as an argument"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        r2_glm("k | trials(n) ~ x", DATA, "binomial", **options)


@pytest.mark.parametrize(
    ("formula", "family", "note"),
    [
        ("I(x > 3) ~ z + x", "bernoulli", "Separation.*by 'x'"),
        ("I(k > 2 & g != 'b') ~ x + g + (1 | h)", "bernoulli", r"Separation.*by 'g\[T.b\]'\."),
        ("I(k * (g != 'c')) ~ x + g", "poisson", r"Separation.*by 'g\[T.c\]'\."),
        ("grade ~ x + I(grade > 2)", "ordinal", r"Separation.*by 'I\(grade > 2\)'"),
        ("y ~ x + I(2 * x)", "gaussian", r"'I\(2 \* x\)' is collinear with 'x'"),
        ("ifelse(id < 4, 9, grade) ~ x", "ordinal", r"replace \[9\] by NaN"),
        ("y ~ (1 | ifelse(id < 4, 'NA', g))", "gaussian", "look like missing values"),
    ],
)
def test_doubtful_data_get_a_warning(formula, family, note):
    with pytest.warns(UserWarning, match=note):
        unfitted(formula, TABLE, family)


@given(st.integers(0, 2**32), st.integers(4, 3000), st.floats(0, 1))
def test_one_predictor_separates_just_if_the_classes_do_not_overlap(seed, size, noise):
    rng = np.random.default_rng(seed)
    x = np.append(rng.normal(size=size).round(2), [-3, 3])
    y = x + noise**6 * np.append(rng.normal(size=size), [0, 0]) > 0
    found = separating_predictors(x[:, None], np.where(y, 0, -1), np.where(y, -1, 0))
    assert found == ([0] if x[y].min() >= x[~y].max() else [])


def test_a_dot_leaves_out_groups_and_offsets_and_incomplete_rows_are_dropped():
    data = DATA[["y", "x", "t", "h"]].assign(h=DATA.h.where(DATA.index > 1))
    with pytest.warns(UserWarning, match="Dropped 2 of 60 rows.*'h'"):
        fit = unfitted("y ~ . + offset(t) + (1 | h)", data)
    assert list(fit.shares) == ["x", "1|h"] and "1|h[10]" in fit.draws
    assert fit.index.equals(pd.RangeIndex(2, 60))


def test_r2_lm_takes_an_offset_in_its_formula_and_points_group_terms_to_r2_glm():
    first, second = r2_lm("y ~ x + offset(z)", DATA, seed=0), r2_lm("y ~ x", DATA, offset="z", seed=0)
    np.testing.assert_array_equal(first.predict(DATA[:3], seed=0), second.predict(DATA[:3], seed=0))
    with pytest.raises(ValueError, match=r"'1 \| g' is a group term.*r2_glm"):
        r2_lm("y ~ x + (1 | g)", DATA)
