"""Formulas give the design matrices of R's lm (see formulas.R), or an error that shows what to write."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix

from pyro_sshmc.regression import r2_lm
from pyro_sshmc.regression.formula import FormulaDesign

R = json.loads((Path(__file__).parent / "formulas.json").read_text())
DATA = pd.DataFrame(R["table"]).rename(columns={"2020": 2020})
DATA["f"] = pd.Categorical(DATA.f, ["lo", "mid", "hi"])
NARROW = DATA[[2020 if name == "2020" else name for name in R["narrow"]]]
IDLE = {"y ~ x^2": r"write I\(x\^2\)", "y ~ x - z": r"write I\(x - z\)", "y ~ x + z + -z": "changes nothing"}


def design(formula, data=DATA, **context):
    result = FormulaDesign(formula, data, [], context)
    predictors, outcome, _ = result.fit(result.select(data, outcome=True))
    return result, predictors, outcome


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", R["cases"], ids=lambda case: case["formula"])
def test_the_design_matrix_is_that_of_r(case):
    formula, theirs = case["formula"], np.array(case["columns"], dtype=float).T
    data = NARROW if "." in formula.replace("(", " ").split() else DATA
    if formula in IDLE:
        with pytest.warns(UserWarning, match=IDLE[formula]):
            fitted, ours, outcome = design(formula, data)
    else:
        fitted, ours, outcome = design(formula, data)
    np.testing.assert_allclose(outcome, case["outcome"], rtol=1e-7)
    assert ours.shape[1] == len(set(fitted.names)) == case["rank"] - 1
    if theirs.shape == ours.shape:
        same = np.isclose(ours[:, :, None], theirs[:, None], rtol=1e-7, atol=1e-9).all(0)
        assert same.any(0).all() and same.any(1).all()
    else:
        # R keeps redundant columns, and gives them no coefficient.
        ones = np.ones((len(ours), 1))
        ranks = [
            np.linalg.matrix_rank(np.hstack(parts), 1e-5) for parts in ([ones, ours], [ones, ours, theirs])
        ]
        assert ranks == [case["rank"]] * 2
    new = fitted.transform(fitted.select(data[7:9], outcome=False))
    np.testing.assert_allclose(new, ours[7:9], atol=1e-12)


def test_every_listed_formula_has_its_matrix():
    lines = (Path(__file__).parent / "formulas.txt").read_text().splitlines()
    assert [line for line in lines if line[0] != "#"] == [case["formula"] for case in R["cases"]]


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ g*x + b*z + np.log(w+1) + I(x**2) + {x/z} + exp(`CO2 (%)`)",
        "y ~ (x + g + h)**2 + C(k) + h/z + 2.5:w",
        "y ~ x:g + C(f, contr.treatment('mid')) + C(k//3, levels=[1, 0]) + C(h, Sum) + Q('2020 ')",
        "y ~ center(x) + poly(z, 2) + bs(w, df=4) + cr(k, df=3, constraints='center') + I((x > 3) & ~b)",
        "y ~ x.clip(2, 5) + I(z - z.mean()) + g.map({'a': 1, 'b': 5, 'c': 2}) + np.where(g==\"a\", w, 0)",
        "y ~ g.isin(['a']) + I(x[0] * z) + {x if True else z} + I(k % 2 * 3)",
    ],
)
def test_formulaic_s_own_formulas_keep_their_names_and_order(formula):
    data = DATA.rename(columns={2020: "2020 "})
    fitted, ours, _ = design(formula, data)
    theirs = model_matrix(formula, data).rhs.iloc[:, 1:]
    assert fitted.names == list(theirs)
    np.testing.assert_allclose(ours, theirs.to_numpy(dtype=float))


def test_coefficients_are_named_as_typed():
    names = design("y ~ I(x^2) + factor(g) + b:z + sqrt( Sepal.Length ) + cut(k,c(0,2,5))")[0].names
    assert names == [
        *["I(x^2)", "factor(g)[T.b]", "factor(g)[T.c]", "sqrt(Sepal.Length)", "cut(k, c(0, 2, 5))[T.(2,5]]"],
        *["b[False]:z", "b[True]:z"],
    ]


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ . - X", "Unknown column 'X'. Did you mean 'x'"),
        ("y ~ x - log(zz)", "Unknown column 'zz'"),
        ("y ~ log(Sepal.Lenght)", "Did you mean 'Sepal.Length'"),
        ("y ~ log(x.2)", "Unknown column 'x.2'"),
        ("y ~ I(zz.mean())", "Unknown column 'zz'"),
        ("y + z ~ x", r"write I\(y \+ z\)"),
        ("cbind(y, z) ~ x", "one outcome at a time"),
        ("y ~ 2 * x", r"write I\(2 \* x\)"),
        ("y ~ 1/x", r"write I\(1 / x\)"),
        ("y ~ x^0.5", r"write I\(x\^0.5\)"),
        ("y ~ x + 2020", "`2020`"),
        ("y ~ x + 'z'", "`z`"),
        ("y ~ x + CO2 level", "backticks"),
        ("y ~ d$x", "name alone"),
        ("y ~ log(x", "missing term or bracket"),
        ("y ~ x + -1", "needs its intercept"),
        ("y ~ 0 + g", "needs its intercept"),
        ("y ~ (1 + x):g", r"g \+ x:g"),
        ("y ~ x:z + x:g", r"Add '\+ x'"),
        ("y ~ x + (1 | g)", "strata"),
        ("y ~ b | c", r"write I\(b \| c\)"),
        ("y ~ g %in% c('a', 'b')", r"inside I\(\)"),
        ("y ~ max(x, 0)", "pmax"),
        ("y ~ I(2 < x < 5)", r"\(2 < x\) & \(x < 5\)"),
        ("y ~ I(k & b)", "x != 0"),
        ("y ~ I(x:z)", r"a \* b"),
        ("y ~ I(x - x[1])", r"x.iloc\[0\]"),
        ("y ~ I(k^2 if True else x)", r"Write \*\*"),
        ("y ~ ifelse(is.na(x), 0, x)", "fillna"),
        ("y ~ ifelse(b, f, 0)", r"as.character\(g\)"),
        ("y ~ s(x)", r"ns\(x"),
        ("y ~ sqr(x)", "Did you mean 'sqrt'.*context="),
        ("y ~ as.numeric(g)", r"as.numeric\(factor\(x\)\)"),
        ("y ~ cut(k, c(1, 3, 5))", "include.lowest"),
        ("y ~ factor(g, levels = c('a', 'b'))", "'c' is not among its levels"),
        ("y ~ relevel(f, 'top')", "one of the levels"),
        ("y ~ poly(x, z, degree = 2)", "as a column"),
    ],
)
def test_the_rest_is_refused_with_what_to_write(formula, advice):
    with pytest.raises(ValueError, match=advice):
        design(formula)


def test_a_fit_predicts_as_it_learned_after_pickling():
    fit = r2_lm("y ~ I(x - mean(x)) + cut(z, 2) + factor(g) + b:w + ns(k, 2)", DATA, num_samples=20, seed=0)
    again = pickle.loads(pickle.dumps(fit))
    row = DATA[3:4].assign(b=1)
    np.testing.assert_allclose(again.predict(row, noise=False), fit.predict(noise=False)[:, 3:4])
    with pytest.raises(ValueError, match="not seen in fitting: 'd'"):
        fit.predict(row.assign(g="d"))


def test_the_context_and_the_columns_come_before_r_s_names():
    data = DATA.assign(pi=DATA.z, log=DATA.w)
    ours = design("y ~ sqrt(x) + I(2 * pi) + log(log)", data, sqrt=np.square)[1]
    np.testing.assert_allclose(ours, np.column_stack([data.x**2, 2 * data.z, np.log(data.w)]))


def test_a_dot_takes_any_name_and_a_long_sum_is_read():
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(5, 1200))).assign(y=1.0)
    assert design("y ~ .", wide.iloc[:, [0, 1, -1]])[0].names == ["0", "1"]
    long = FormulaDesign("y ~ " + " + ".join(f"`{k}`" for k in range(1200)), wide, [], {})
    assert long.select(wide, outcome=False).shape == (5, 1200)
    with pytest.warns(UserWarning, match="'Unnamed: 0', which had no name"):
        fitted = design("y ~ .", DATA[["y", "x"]].assign(**{"Unnamed: 0": DATA.index, "Unnamed: 3": None}))[0]
    assert fitted.names == ["x", "Unnamed: 0"]


@pytest.mark.parametrize("name", ["draw", "chain", "observation"])
def test_arviz_keeps_a_predictor_with_the_name_of_a_dimension(name):
    fit = r2_lm(f"R2 ~ {name}", DATA.rename(columns={"x": name, "y": "R2"}), num_samples=20, seed=0)
    with pytest.warns(UserWarning, match=f"'{name}' is '{name}_'"):
        exported = fit.to_arviz()
    np.testing.assert_array_equal(exported.posterior[f"{name}_"].T.values.ravel(), fit.draws[name])
    assert exported.posterior["R2"].shape == (4, 5) and exported.log_likelihood["R2"].shape == (4, 5, 30)
