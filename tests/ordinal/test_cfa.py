import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pyro_sshmc.ordinal import OrdinalWarning, cfa, difference_test, polychoric
from tests.ordinal.support import BFI, HS, LAVAAN, THREE_FACTORS, fit_case, quiet, strict

CHAIN = "f =~ x1 + a*x2 + a*x3; x4 ~ f; x5 ~ x4; x6 ~ x5 + f; x1 ~~ x4"


@pytest.fixture(scope="module")
def fit():
    return cfa(THREE_FACTORS, HS)


@strict
def test_the_loadings_of_lai_2020():
    loadings = cfa("f =~ x1 + x2 + x3", HS, std_lv=True).parameters[:3]
    assert loadings.est.round(4).tolist() == [0.7284, 0.4357, 0.6975]
    assert loadings.se.round(4).tolist() == [0.1018, 0.0774, 0.0885]


def test_derived_columns_and_matrices(fit):
    row = fit.parameters.set_index(["lhs", "op", "rhs"]).loc["x8", "|", "t1"]
    assert [row.z, row.pvalue, row.ci_lower, row.ci_upper] == pytest.approx(
        [-1.783, 0.0745, -0.272, 0.013], abs=1e-3
    )
    assert fit.implied.loc["x2", "x3"] == pytest.approx(fit.parameters.std_all[1:3].prod())
    np.testing.assert_allclose(fit.implied + fit.residuals, polychoric(HS).corr, atol=1e-15)
    assert fit.vcov.loc["visual=~x2", "visual=~x2"] == pytest.approx(fit.parameters.se[1] ** 2)


def test_summary_and_plot(fit):
    text = pickle.loads(pickle.dumps(fit)).summary()
    rows = [line.split() for line in text.splitlines()]
    assert ["Chi-square", "45.123", "63.573"] in rows
    assert ["visual", "=~", "x2", "0.553", "0.120", "4.626", "0.000", "0.474"] in rows
    assert "CONVERGE" not in text + repr(fit)
    np.testing.assert_array_equal(fit.plot().images[0].get_array(), fit.residuals)


def test_plain_dwls_has_robust_errors(fit):
    assert cfa(THREE_FACTORS, HS, estimator="dwls").parameters.equals(fit.parameters)


@pytest.mark.parametrize("parameterization", ["delta", "theta"])
def test_slopes_match_finite_differences(parameterization):
    workings = cfa(CHAIN, HS, parameterization=parameterization)._workings
    implied, point = workings.structure.implied, workings.solution.parameters
    steps = 1e-6 * torch.eye(len(point), dtype=point.dtype)
    differences = torch.stack([implied(point + step) - implied(point - step) for step in steps]) / 2e-6
    torch.testing.assert_close(workings.solution.slopes, differences, atol=1e-8, rtol=0)


def test_delta_and_theta_agree_on_a_chain_of_items():
    delta, theta = (cfa(CHAIN.replace("a*", ""), HS, parameterization=name) for name in ("delta", "theta"))
    np.testing.assert_allclose(delta.parameters.std_all, theta.parameters.std_all, atol=1e-5)


@quiet
def test_fewer_rows_than_statistics_gives_the_dense_formulas():
    data = BFI.iloc[:, :10].dropna()[:80]
    fit, result = cfa("f =~ " + " + ".join(data), data, std_lv=True), polychoric(data)
    acov, slopes = result.acov.to_numpy(), fit._workings.solution.slopes.numpy().T
    assert len(acov) > len(data)
    weight = np.diag(1 / np.diag(acov))
    influence = np.linalg.solve(slopes.T @ weight @ slopes, slopes.T @ weight)
    product = (weight - weight @ slopes @ influence) @ acov
    scale = np.sqrt(35 / np.trace(product @ product))
    np.testing.assert_allclose(fit.vcov, influence @ acov @ influence.T, atol=1e-12)
    assert fit.measures["chisq.scaled"] == pytest.approx(
        scale * (fit.measures["chisq"] - np.trace(product)) + 35
    )


@settings(max_examples=5)
@given(st.lists(st.sampled_from([-1, 1]), min_size=9, max_size=9), st.integers(0, 2**31))
def test_reversing_items_flips_their_loadings(fit, signs, seed):
    other = cfa(THREE_FACTORS, (HS * signs).sample(frac=1, random_state=seed))
    flips = np.array(signs) * np.repeat(signs[::3], 3)
    np.testing.assert_allclose(other.parameters.est[:9], fit.parameters.est[:9] * flips, atol=1e-6)
    assert other.measures == pytest.approx(fit.measures, rel=1e-5, nan_ok=True)


@quiet
def test_a_statistic_of_enormous_variance_does_not_end_the_search():
    data = HS.assign(rare=(HS.x4 == 3) & (HS.index < 40))
    fit = cfa("f =~ x4 + x5 + x6 + rare", data, estimator="ULS", std_lv=True)
    loadings = fit.parameters.est[:4].to_numpy()
    np.testing.assert_allclose(fit.residuals @ loadings, 0, atol=1e-6)


@pytest.mark.parametrize(
    ("model", "named"),
    [
        ("f =~ x1 + x2", "f=~x2"),
        ("f =~ NA*x1 + x2 + x3 + x4", "f~~f"),
        ("f =~ x1 + x2; g =~ x4 + x5 + x6; f ~~ 0*g", "f=~x2, f~~f"),
        (THREE_FACTORS + "; g =~ visual + textual; g ~~ 0*speed", "g=~textual"),
    ],
)
def test_a_model_that_is_not_identified(model, named):
    with pytest.raises(ValueError, match=f"not identified.*{named}"):
        cfa(model, HS)


def test_too_few_rows_for_wls():
    with pytest.raises(ValueError, match=r"too few rows for full WLS.*54 thresholds.*54 rows"):
        cfa(THREE_FACTORS, HS[100:154], estimator="WLS")
    with pytest.raises(ValueError, match=r"invertible.*copy\|t1"):
        cfa("f =~ x1 + x2 + x3 + copy", HS.assign(copy=HS.x1), estimator="WLS")


@pytest.mark.parametrize("option", ["estimator", "parameterization", "se", "missing"])
def test_an_unknown_option(option):
    with pytest.raises(ValueError, match=f"{option} is 'ML'. Choose one of"):
        cfa(THREE_FACTORS, HS, **{option: "ML"})


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (LAVAAN["fits"]["hs_structural"]["model"], r"negative variance for x9 \(-0.128\)"),
        ("f =~ x4 + x1; g =~ x5 + x3", "covariance matrix is not positive definite.* [fg], [fg]"),
        ("f =~ x1 + x2 + x3; f ~ x4", "x4: an item that only predicts"),
        ("f =~ x1 + x2 + x3; x1 ~~ 0.5*x1", "x1~~x1 on line 1 is ignored"),
    ],
)
def test_warnings_are_raised_and_kept(model, message):
    with pytest.warns(OrdinalWarning, match=message):
        fit = cfa(model, HS)
    assert " ".join(fit.warnings[0].split()[:5]) in fit.summary()


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (THREE_FACTORS, {"max_iterations": 1}),
        (LAVAAN["fits"]["hs_structural"]["model"], {"parameterization": "theta", "max_iterations": 100}),
    ],
)
def test_a_fit_that_did_not_converge_says_so_everywhere(fit, model, options):
    with pytest.warns(OrdinalWarning) as caught:
        failed = cfa(model, HS, **options)
    assert not (failed.converged or failed.measures["converged"] or failed.parameters["converged"].any())
    for shown in (str(caught[0].message), repr(failed), failed.summary()[:30], failed.plot().get_title()):
        assert "DID NOT CONVERGE" in shown
    with pytest.raises(ValueError, match="second fit did not converge"):
        difference_test(fit, failed)


@quiet
def test_fits_that_cannot_be_compared(fit):
    orthogonal = THREE_FACTORS + "; visual ~~ 0*speed"
    for other, message in [
        (fit, "same degrees of freedom"),
        (cfa(orthogonal, HS[1:]), "different data"),
        (cfa(orthogonal, HS, estimator="WLSM"), "WLSMV and WLSM"),
        (fit_case(LAVAAN["fits"]["hs_one_factor"]), "Only one of the models has x4"),
    ]:
        with pytest.raises(ValueError, match=message):
            difference_test(fit, other)


def test_models_that_are_not_nested_are_questioned(fit):
    other = cfa("f =~ x1 + x2 + x3 + x7 + x8 + x4; g =~ x5 + x6 + x9", HS)
    with pytest.warns(OrdinalWarning, match="not seem to be nested"):
        difference_test(fit, other)


@strict
def test_nested_models_are_not_questioned(fit):
    assert difference_test(fit, cfa("g =~ " + " + ".join(HS), HS, std_lv=True)).df == 3
