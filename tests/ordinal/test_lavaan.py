"""Agreement with lavaan: estimates and standard errors to 1e-3, statistics to 0.1%."""

import numpy as np
import pytest

from pyro_sshmc.ordinal import difference_test, polychoric
from tests.ordinal.support import LAVAAN, fit_case, quiet, table

pytestmark = quiet


@pytest.mark.parametrize("name", LAVAAN["fits"])
def test_fit(name):
    case = LAVAAN["fits"][name]
    fit = fit_case(case)
    parameters = fit.parameters
    assert fit.converged
    assert fit.n == case["n"]
    assert list(parameters.lhs + parameters.op + parameters.rhs) == case["names"]
    for column in ("est", "se", "std_all"):
        np.testing.assert_allclose(
            parameters[column], np.array(case[column], float), atol=1e-3, err_msg=column
        )
    np.testing.assert_allclose(
        fit.corr.to_numpy()[np.triu_indices(len(fit.corr), 1)], case["correlations"], atol=1e-6
    )
    expected = {key: np.nan if v is None else v for key, v in case["measures"].items()}
    assert fit.measures == pytest.approx(expected, rel=1e-3, abs=1e-9, nan_ok=True)


@pytest.mark.parametrize("name", [name for name, case in LAVAAN["fits"].items() if "gamma" in case])
def test_asymptotic_covariance(name):
    case = LAVAAN["fits"][name]
    result = polychoric(table(case["data"])[fit_case(case).corr.columns])
    np.testing.assert_allclose(result.acov * (result.n - 1), case["gamma"], atol=1e-5)


@pytest.mark.parametrize("name", LAVAAN["differences"])
def test_difference(name):
    case = LAVAAN["differences"][name]
    test = difference_test(fit_case(case, case["restricted"]), fit_case(case))
    assert test[:3] == pytest.approx((case["chisq"], case["df"], case["pvalue"]), rel=1e-3)
