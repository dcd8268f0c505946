"""Bifactor and small-sample fits, against where lavaan's search ends (reference/generate_hard.R)."""

import json

import numpy as np
import pytest

from pyro_sshmc.ordinal import cfa
from tests.ordinal.support import BFI, HS, REFERENCE, python_options, quiet

HARD = json.loads((REFERENCE / "hard_fits.json").read_text())


@quiet
@pytest.mark.parametrize("seed", [1, 2, 3, 4, 6, 7, 8, 10, 14])
def test_a_hard_fit_converges_or_names_what_runs_away(seed):
    """`python -m benchmarks.ordinal hard` runs all twenty."""
    case = HARD[seed - 1]
    rows = (BFI.dropna() if case["data"] == "bfi" else HS)[case["first"] - 1 :][: case["size"]]
    fit = cfa(case["model"], rows, **python_options(case))
    assert fit.converged == case["converged"]
    if fit.converged:
        assert fit.measures["chisq"] == pytest.approx(case["chisq"], rel=1e-3)
    else:
        assert any("=~" in note and "without bound" in note for note in fit.warnings)


@quiet
def test_a_negative_factor_variance_is_reached():
    """Three indicators have the closed form ψ = r₁₂ r₁₃ / r₂₃, and these correlations make it negative."""
    correlations = [[1, 0.3, 0.3], [0.3, 1, -0.3], [0.3, -0.3, 1]]
    fit = cfa(
        "f =~ x1 + x2 + x3", np.random.default_rng(0).multivariate_normal([0] * 3, correlations, 500) > 0
    )
    r = fit.corr.to_numpy()
    assert fit.converged and "negative variance for f" in fit.warnings[0]
    assert fit.parameters.query("lhs == rhs == 'f'").est.item() == pytest.approx(r[0, 1] * r[0, 2] / r[1, 2])
