"""Scores, reliability and modification indices, against definitions and invariances that need no peer."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from pyro_sshmc.ordinal import cfa
from tests.ordinal.support import HS, LAVAAN, quiet, schools

pytestmark = quiet

ITEMS = ["x1", "x4", "x5", "x6"]
MODEL = "f =~ x4 + x5 + x6 + x1"


@pytest.fixture(scope="module")
def grouped():
    model, equal = "f =~ x4 + x5 + c6 + x1; f + x1 ~ age", ["loadings", "thresholds"]
    return cfa(model, schools(), ordered=ITEMS, group="school", group_equal=equal)


def test_a_score_is_the_mode_of_the_posterior(grouped):
    value = grouped.parameters.query("group == 2").set_index(["lhs", "op", "rhs"]).est

    def loss(f, row):
        centre = value["f", "~1", ""] + value["f", "~", "age"] * row.age
        total = stats.norm.logpdf(f, centre, value["f", "~~", "f"] ** 0.5)
        if not np.isnan(row.c6):
            mean = value["c6", "~1", ""] + value["f", "=~", "c6"] * f
            total += stats.norm.logpdf(row.c6, mean, value["c6", "~~", "c6"] ** 0.5)
        for item, answer in row[["x1", "x4", "x5"]].dropna().items():
            mean = value["f", "=~", item] * f + value.get((item, "~", "age"), 0) * row.age
            edges = [-np.inf, value[item, "|", "t1"], value[item, "|", "t2"], np.inf][int(answer) - 1 :][:2]
            total += np.log(np.diff(stats.norm.cdf(edges, mean, value[item, "~~", item] ** 0.5))[0])
        return -total

    rows = schools()[-3:].assign(x4=[np.nan, 1, 3], c6=[2.0, np.nan, 0.5]).set_axis(list("abc"))
    expected = [optimize.minimize_scalar(loss, bounds=(-5, 2), args=(row,)).x for _, row in rows.iterrows()]
    pd.testing.assert_series_equal(
        grouped.scores(rows).f, pd.Series(expected, rows.index, name="f"), atol=1e-4
    )


def test_new_rows_are_scored_as_the_fitted_ones(grouped):
    rows = schools().sample(30, random_state=0)
    copy = pickle.loads(pickle.dumps(grouped))
    pd.testing.assert_frame_equal(copy.scores(rows), grouped.scores().loc[rows.index], atol=1e-6)
    lacking = [{"age": np.nan}, {"school": None}, dict.fromkeys(["x1", "x4", "x5", "c6"], np.nan)]
    assert all(grouped.scores(rows[:2].assign(**cells)).f.isna().all() for cells in lacking)
    for cells in ({"x4": 7}, {"school": "Hogwarts"}):
        with pytest.raises(ValueError, match=f"{next(iter(cells))}.*not seen"):
            grouped.scores(rows.assign(**cells))


def test_dropped_rows_have_no_score():
    data = HS.assign(x4=HS.x4.mask(HS.index == 1)).set_axis(HS.index + 100)
    assert cfa(MODEL, data).scores().index.equals(data.index.drop(101))


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (MODEL, {"parameterization": "theta"}),
        (MODEL + "; x4 | 0*t1 + 1*t2; x4 ~ 1; x4 ~*~ x4", {}),
        (MODEL, {"group": "school"}),
    ],
)
def test_another_way_to_write_a_model_changes_nothing(model, options):
    plain = cfa(MODEL, schools().query("school == 'Grant-White'"), std_lv=True)
    data = schools() if "group" in options else schools().query("school == 'Grant-White'")
    other = cfa(model, data, std_lv=True, **options)
    np.testing.assert_allclose(other.scores()[-plain.n :], plain.scores(), atol=1e-5)
    np.testing.assert_allclose(other.reliability()[-1:], plain.reliability(), atol=1e-5)
    np.testing.assert_allclose(other.r_squared[-4:], plain.r_squared, atol=1e-5)


def test_an_indicator_without_error_is_its_factor():
    scores = cfa(MODEL + "; g =~ c9", schools(), ordered=ITEMS).scores()
    np.testing.assert_allclose(scores.g, schools().c9 - schools().c9.mean(), atol=1e-6)


def test_omega_is_the_correlation_of_parallel_forms():
    """Two forms share the factor and nothing else, whatever the kinds of their items and the covariate."""
    random, rows = np.random.default_rng(0), 20_000
    x = random.normal(5, 1, rows)
    factor = 0.6 * (x - 5) + 0.8 * random.normal(size=rows)
    forms = factor[:, None] * [0.8, 0.7, 0.6] + random.normal(size=(2, rows, 3)) * [0.6, 0.7, 0.8]
    forms[..., 0], forms[..., 1] = np.digitize(forms[..., 0], [-1, 0.2]), forms[..., 1] > 0.5
    data = pd.DataFrame(forms[0], columns=list("abc")).assign(x=x)
    omega = cfa("f =~ a + b + c; f ~ x", data, ordered=["a", "b"]).reliability().omega["f"]
    # Each of the two estimates has a standard error of about (1 − ω²) / √n.
    assert omega == pytest.approx(np.corrcoef(forms.sum(2))[0, 1], abs=4 * (1 - omega**2) * (2 / rows) ** 0.5)


def test_an_index_foretells_a_small_change(grouped):
    indices = grouped.modification_indices().set_index(["lhs", "op", "rhs", "group"])
    model = "f =~ x4 + x5 + c6 + x1; f + x1 ~ age; x4 ~~ c(0, NA)*x1"
    freed = cfa(model, schools(), ordered=ITEMS, group="school", group_equal=["loadings", "thresholds"])
    fall = grouped.measures["chisq"] - freed.measures["chisq"]
    assert indices.mi["x4", "~~", "x1", 2] == pytest.approx(fall, rel=0.05)


def test_what_an_improper_or_unfinished_fit_cannot_give():
    with pytest.raises(ValueError, match="residual variance of x9 is zero or negative"):
        cfa(LAVAAN["fits"]["hs_structural"]["model"], HS).scores()
    with pytest.raises(ValueError, match="no factor to score"):
        cfa("x1 ~ x2 + x3", HS).scores()
    unfinished = cfa(MODEL, HS, max_iterations=0)
    assert not unfinished.standardized.converged.any()
    for method in (unfinished.scores, unfinished.reliability, unfinished.modification_indices):
        with pytest.raises(ValueError, match="did not converge"):
            method()


def test_a_negative_factor_variance_leaves_the_other_standardised_rows_their_errors():
    correlations = np.eye(6) * 0.5 + 0.5
    correlations[:3], correlations[:, :3] = 0, 0
    correlations[:3, :3] = [[1, 0.3, 0.3], [0.3, 1, -0.3], [0.3, -0.3, 1]]
    data = np.random.default_rng(0).multivariate_normal([0] * 6, correlations, 500) > 0
    both = cfa("g =~ x4 + x5 + x6; f =~ x1 + x2 + x3", data, orthogonal=True).standardized
    pd.testing.assert_frame_equal(both[:3], cfa("g =~ x4 + x5 + x6", data).standardized[:3], atol=1e-5)
    assert both[["est", "se"]][3:6].isna().all(axis=None)
