"""Groups, numeric indicators and covariates: invariances, derivatives, and bad input."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from pyro_sshmc.ordinal import OrdinalWarning, cfa, difference_test
from tests.ordinal.support import quiet, schools, strict

DATA = schools()
ITEMS = ["x1", "x2", "x3", "x4", "x5", "x6"]
MIXED = "f =~ x4 + c5 + x6 + c1; f ~ age + pasteur"
PLAIN = "f =~ x4 + x5 + x6 + x1"
STRONG = ["loadings", "thresholds"]


@pytest.fixture(scope="module")
def mixed():
    return cfa(MIXED, DATA, ordered=ITEMS)


@quiet
@pytest.mark.parametrize("parameterization", ["delta", "theta"])
def test_slopes_match_finite_differences(parameterization):
    model = "f =~ x4 + c5 + x6; f + x4 ~ age; c1 ~ f + x3; x3 ~ age; x2 ~ c1; c5 ~~ x3"
    model += "; x4 | c(0, NA)*t1; x4 ~ c(NA, 0)*1"
    options = {"group": "school", "group_equal": STRONG, "group_partial": "x4|t1", "max_iterations": 1}
    workings = cfa(model, DATA, ordered=ITEMS, parameterization=parameterization, **options)._workings
    implied, point = workings.structure.implied, workings.solution.parameters
    steps = 1e-6 * torch.eye(len(point), dtype=point.dtype)
    differences = torch.stack([implied(point + step) - implied(point - step) for step in steps]) / 2e-6
    torch.testing.assert_close(workings.solution.slopes, differences, atol=1e-7, rtol=1e-6)


@strict
@settings(max_examples=5, phases=[Phase.generate])
@given(st.lists(st.integers(-5, 5), min_size=3, max_size=3), st.sampled_from([0, -30, 2000]))
def test_units_change_nothing(mixed, powers, origin):
    changed = {
        name: (DATA[name] + origin) * 10.0**k for name, k in zip(["c5", "c1", "age"], powers, strict=True)
    }
    other = cfa(MIXED, DATA.assign(**changed), ordered=ITEMS)
    paths = mixed.standardized.op.isin(["=~", "~", "~~"])
    pd.testing.assert_frame_equal(other.standardized[paths], mixed.standardized[paths], atol=1e-4)
    assert other.measures["chisq.scaled"] == pytest.approx(mixed.measures["chisq.scaled"], rel=1e-4)


def test_numeric_columns_have_their_pearson_correlation():
    fit = cfa("f =~ x4 + c5 + c6", DATA, ordered="x4")
    assert fit.corr.loc["c5", "c6"] == pytest.approx(DATA.c5.corr(DATA.c6))
    assert fit.cov.loc["c5", "c6"] == pytest.approx(DATA.c5.cov(DATA.c6, ddof=0))


@quiet
def test_an_ordered_categorical_is_ordinal_and_its_levels_count_from_one():
    labelled = DATA[["x4", "x1"]].apply(lambda c: pd.Categorical.from_codes(c - 1, list("zma"), ordered=True))
    model = "f =~ x4 + x5 + x6; f ~ x1"
    fit = cfa(model, DATA.assign(**labelled), ordered=["x5", "x6"])
    pd.testing.assert_frame_equal(fit.parameters, cfa(model, DATA, ordered=True).parameters)


@strict
def test_a_predictor_with_written_covariances_is_not_questioned():
    assert cfa("f =~ x4 + x5 + x6; f ~ x1 + x2; x1 ~~ x2", DATA).measures["df"] == 4


@quiet
def test_a_difference_depends_on_the_order_of_nothing():
    general = cfa(PLAIN, DATA, group="school")
    tests = [
        difference_test(general, cfa(model, DATA, group="school", group_equal=STRONG))
        for model in (PLAIN, "f =~ x4 + x1 + x6 + x5")
    ]
    assert tests[0][:3] == pytest.approx(tests[1][:3], rel=1e-5)
    with pytest.raises(ValueError, match="different data"):
        difference_test(general, cfa(PLAIN, DATA))


def test_how_groups_are_shown():
    data = DATA.assign(school=DATA.school.mask(DATA.index < 7))
    with pytest.warns(OrdinalWarning, match="Dropped 7 of 301 rows: 7 without school"):
        fit = cfa("f =~ x4 + c(a, b)*x5 + x6 + x1; d := a - b", data, group="school")
    assert fit.groups == {"Pasteur": 149, "Grant-White": 145}
    assert all(text in fit.summary() for text in ("Group 2: Grant-White, 145 rows", "d := a-b"))
    assert fit.parameters.se.iloc[-1] == pytest.approx(
        np.hypot(*fit.parameters.query("label in ('a', 'b')").se)
    )
    assert {"f=~x6", "f=~x6.g2", "a", "b"} <= set(fit.vcov)
    np.testing.assert_allclose(fit.plot(group=2).images[0].get_array(), fit.residuals.loc[2])


def test_equal_residuals_in_delta_are_questioned():
    with pytest.warns(OrdinalWarning, match="'residuals' does not constrain ordinal items"):
        cfa(PLAIN, DATA, group="school", group_equal=[*STRONG, "residuals"])


def test_the_advice_on_a_single_indicator_works():
    with pytest.raises(ValueError, match=r"'g' has a single indicator.*g ~~ 1\*g"):
        cfa(PLAIN + "; g =~ x9", DATA)
    assert cfa(PLAIN + "; g =~ 1*x9; g ~~ 1*g", DATA, std_lv=True).converged


@quiet
def test_a_row_that_is_dropped_still_decides_the_reference_group():
    data = pd.concat([DATA[-1:].assign(x4=np.nan), DATA])
    assert cfa(PLAIN, data, group="school").groups == {"Grant-White": 145, "Pasteur": 156}


@quiet
def test_the_advice_on_a_second_order_mean_works():
    model = "f =~ x4 + x5 + x6; g =~ x1 + x2 + x3; top =~ 1*f + 1*g"
    with pytest.raises(ValueError, match=r"mean of 'top'.*\(f \+ g ~ 0\*1\)"):
        cfa(model, DATA, group="school", group_equal=STRONG)
    assert cfa(model + "; f + g ~ 0*1", DATA, group="school", group_equal=STRONG).converged


ONE_SCHOOL = DATA.pasteur == 1


@quiet
@pytest.mark.parametrize(
    ("model", "columns", "options", "message"),
    [
        (PLAIN, {"x5": DATA.x5.mask(ONE_SCHOOL & (DATA.x5 == 3), 2)}, {"group": "school"},
         r"'x5' never has the answer 3 in group 'Pasteur'.*Merge.*== 3, 2\)"),
        (PLAIN, {"school": DATA.school.mask(DATA.index < 3, "Tiny")}, {"group": "school"},
         "'Tiny' of column 'school' has too few rows: 3"),
        (PLAIN, {"x5": DATA.x5.mask(ONE_SCHOOL)}, {"group": "school"},
         "'Pasteur'.* too few rows: 0 complete.*None of its 156 rows has 'x5'"),
        (PLAIN, {"x5": DATA.x5.mask(ONE_SCHOOL)}, {"group": "school", "missing": "pairwise"},
         "'x5' never has.*in group 'Pasteur'.*leave the item out"),
        (MIXED, {}, {"ordered": None}, "'c5' has .* categories.*ordinal columns in ordered="),
        (PLAIN + "; f ~ school", {}, {"ordered": None}, "'school' holds text.*get_dummies"),
        (PLAIN, {"school": None}, {"group": "school"}, "'school' defines the groups, but every cell"),
        (PLAIN, {}, {"group": "shool"}, "Did you mean 'school'"),
        (PLAIN, {}, {"group": DATA.school}, "name of one column"),
        (PLAIN, {}, {"group_equal": "loadings"}, "need groups"),
        (PLAIN, {}, {"group": "school", "group_equal": ["loading"]}, "Choose one of: loadings"),
        (PLAIN, {}, {"group": "school", "group_partial": ["f =~ x7"]}, "'f=~x7', which is not a parameter"),
        (PLAIN + "\nf =~ c(a, b, c)*x2", {}, {"group": "school"}, "line 2.*length 3, but there are 2 groups"),
        (PLAIN, {}, {"ordered": ["x44"]}, "'x44'.*Did you mean 'x4'"),
        (PLAIN, {}, {"ordered": []}, "None of x4, x5, x6, x1 is ordinal"),
        (MIXED, {"age": 3.0}, {}, "'age' is constant"),
        (MIXED, {}, {"group": "school"}, "'pasteur' is constant in group 'Pasteur'"),
        (MIXED + " + other", {"other": 1 - DATA.pasteur}, {}, "covariates 'pasteur', 'other' are collinear"),
        (MIXED + " + school", {}, {}, "'school'.*get_dummies"),
        (MIXED, {"x6": DATA.x6.where(ONE_SCHOOL)}, {"missing": "pairwise"}, "'pasteur'.* constant.*'x6'"),
        (MIXED, {"x6": DATA.x6.where(ONE_SCHOOL, 1)}, {}, "effect of 'pasteur' on 'x6' is infinite"),
        (MIXED, {"c5": 2 * DATA.age}, {}, "determine 'c5' exactly"),
        (MIXED, {"c5": DATA.c5 > 4}, {}, "'c5' has only the values 0.0, 1.0.*ordered="),
        ("f =~ x1", {}, {}, "single indicator"),
    ],
)  # fmt: skip
def test_bad_input(model, columns, options, message):
    with pytest.raises(ValueError, match=message):
        cfa(model, DATA.assign(**columns), **{"ordered": ITEMS} | options)
