"""Numeric columns, groups and what follows a fit, against lavaan and semTools on two surveys.

Estimates and standard errors agree to 1e-3, and statistics to 0.1%.
"""

import functools
import json

import numpy as np
import pandas as pd
import pytest

from pyro_sshmc.ordinal import cfa, difference_test
from tests.ordinal.support import REFERENCE, python_options, quiet, schools, survey

pytestmark = quiet

SCHOOLS = {
    entry["feature"]: entry for entry in json.loads((REFERENCE / "hs_extended.json").read_text())["entries"]
}
SURVEY = json.loads((REFERENCE / "bfi_extended.json").read_text())


@functools.cache
def fit_schools(feature):
    return cfa(SCHOOLS[feature]["syntax"], schools(), **python_options(SCHOOLS[feature]))


@functools.cache
def fit_survey(name):
    return cfa(SURVEY["fits"][name]["model"], survey(), **python_options(SURVEY["fits"][name]))


def names(table):
    table = pd.DataFrame(table)
    groups = pd.Series(table.get("group", 1), table.index).astype(str)
    return list(table.lhs + table.op + table.rhs + "@" + groups)


def close(found, expected, rtol=0.0):
    np.testing.assert_allclose(np.array(found, float), np.array(expected, float), atol=1e-3, rtol=rtol)


def check_measures(fit, recorded):
    expected = {key: np.nan if value is None else value for key, value in recorded.items()}
    assert {key: fit.measures[key] for key in expected} == pytest.approx(
        expected, rel=1e-3, abs=1e-7, nan_ok=True
    )


@pytest.mark.parametrize("feature", SCHOOLS)
def test_holzinger_and_swineford(feature):
    entry, fit = SCHOOLS[feature], fit_schools(feature)
    assert fit.n == entry["n"]
    assert list(fit.groups) == entry.get("group_labels", [])
    check_measures(fit, entry["measures"])
    tables = {
        "parameters": (lambda: fit.parameters, ["est", "se"]),
        "standardized": (lambda: fit.standardized, ["est", "se"]),
        "modification_indices": (fit.modification_indices, ["mi", "epc", "sepc_all"]),
    }
    for key in tables.keys() & entry.keys():
        table, columns = tables[key][0](), tables[key][1]
        expected = pd.DataFrame(entry[key]).rename(columns={"est.std": "est", "sepc.all": "sepc_all"})
        assert names(table) == names(expected.assign(group=expected.group.clip(lower=1)))
        close(table[columns], expected[columns])
    if "rsquare" in entry:
        assert fit.r_squared.to_dict() == pytest.approx(entry["rsquare"], abs=1e-3)


def test_what_else_was_recorded_of_holzinger_and_swineford():
    close(fit_schools("continuous indicators").cov, SCHOOLS["continuous indicators"]["sample_covariance"])
    scores = pd.DataFrame(SCHOOLS["factor scores"]["scores_of_first_20_rows_used"])
    pd.testing.assert_frame_equal(fit_schools("factor scores").scores()[:20], scores, atol=1e-3)
    keys = {
        "omega": "omega_green_yang",
        "omega_latent": "omega_latent_response",
        "alpha": "alpha_ordinal",
        "ave": "ave",
    }
    expected = pd.DataFrame({column: SCHOOLS["reliability"][key] for column, key in keys.items()})
    pd.testing.assert_frame_equal(fit_schools("reliability").reliability(), expected, atol=1e-3)
    *_, first, second = SCHOOLS
    test, expected = (
        difference_test(fit_schools(first), fit_schools(second)),
        SCHOOLS[second]["difference_from_previous"],
    )
    assert test[:2] == pytest.approx((expected["chisq"], expected["df"]), rel=1e-3)


@pytest.mark.parametrize("name", SURVEY["fits"])
def test_bfi(name):
    case, fit = SURVEY["fits"][name], fit_survey(name)
    assert fit.converged and case["converged"]
    assert fit.n == case["n"]
    assert names(fit.parameters) == case["names"]
    # lavaan's search stops within a share of each standard error, which shows where that is above one.
    unit = fit.parameters.se.clip(lower=1).to_numpy()
    close(fit.parameters[["est", "se"]].T / unit, np.array([case["est"], case["se"]]) / unit)
    close(fit.parameters.std_all, case["std"])
    close(fit.standardized[["est", "se"]].T, [case["std"], case["std_se"]])
    close(fit.r_squared, [share for group in case["r_squared"] for share in group.values()])
    # Without degrees of freedom a critical n is 0 / 0.
    check_measures(fit, {k: v for k, v in case["measures"].items() if fit.measures["df"] or "cn_" not in k})
    if "indices" in case:
        expected, table = pd.DataFrame(case["indices"]).set_index("names"), fit.modification_indices()
        if case["options"].get("parameterization") == "theta":
            # lavaan lists the scale factors, though theta cannot free them.
            expected = expected[~expected.index.str.contains("~*~", regex=False)]
        # This loop is barely identified: rounding lavaan's estimates to seven digits moves its index by 1%.
        expected = expected.drop("N~N1@1", errors="ignore")
        close(table.set_axis(names(table)).loc[expected.index, expected.columns], expected, rtol=1e-3)
        assert len(table) == len(expected) or "~" in fit.parameters.op.tolist()
    if "scores" in case:
        close(fit.scores()[:20], case["scores"])
    if "reliability" in case:
        # semTools gives no average variance to a factor that shares an indicator.
        expected = pd.DataFrame(case["reliability"], dtype=float).to_numpy()
        close(fit.reliability().to_numpy()[~np.isnan(expected)], expected[~np.isnan(expected)])


@pytest.mark.parametrize("step", SURVEY["differences"], ids=lambda step: "-".join(step["fits"]))
def test_a_step_of_an_invariance_ladder(step):
    test = difference_test(*map(fit_survey, step["fits"]))
    assert test[:2] == pytest.approx((step["chisq"], step["df"]), rel=1e-3)
