import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from pyro_sshmc.distributions.ordinal import BivariateOrdinalProbit
from pyro_sshmc.ordinal import OrdinalWarning, polychoric
from tests.ordinal.support import HS, from_counts, quiet, strict, table

MIXED = table("mixed").iloc[:300, :5]


def held_log_likelihood(result, counts):
    first, second = (torch.tensor(row.dropna().to_numpy()) for _, row in result.thresholds.iterrows())
    counts = torch.tensor(np.array(counts))
    cells = counts.nonzero()
    return lambda rho: (counts[counts > 0] * BivariateOrdinalProbit(rho, first, second).log_prob(cells)).sum()


@strict
def test_the_figures_of_lai_2020():
    result = polychoric(HS[["x1", "x2", "x3"]])
    pairs = np.triu_indices(3, 1)
    assert result.corr.to_numpy()[pairs].round(3).tolist() == [0.317, 0.508, 0.304]
    assert result.se.to_numpy()[pairs].round(3).tolist() == [0.070, 0.060, 0.066]
    assert result.thresholds.loc["x1"].round(3).tolist() == [-1.363, 0.844]
    assert result.threshold_se.loc["x1"].round(3).tolist() == [0.103, 0.083]
    assert result.acov.loc["x1~~x2", "x2~~x3"] == pytest.approx(0.001841721, abs=1e-8)
    # The note's other standard error comes from the curvature with the thresholds held.
    likelihood = held_log_likelihood(polychoric(HS[["x1", "x2"]]), pd.crosstab(HS.x1, HS.x2))
    curvature = torch.autograd.functional.hessian(likelihood, torch.tensor(result.corr.iloc[0, 1]))
    assert round((-curvature).rsqrt().item(), 3) == 0.075


@strict
def test_a_median_split_has_a_closed_form():
    result = polychoric(from_counts([[40, 10], [10, 40]]))
    assert result.corr.loc["a", "b"] == pytest.approx(np.sin(2 * np.pi * (0.4 - 0.25)), abs=1e-9)


@pytest.mark.parametrize(
    "counts",
    [
        [[900, 20, 0, 1], [20, 900, 20, 0], [0, 20, 900, 20], [0, 0, 20, 900]],
        [[1, 2, 500], [3, 300, 4]],
        [[2000, 3], [2, 1]],
        [[5, 1, 5], [1, 9, 1], [5, 1, 5]],
    ],
)
def test_awkward_tables_reach_the_maximum(counts):
    result = polychoric(from_counts(counts))
    likelihood = held_log_likelihood(result, counts)
    best = optimize.minimize_scalar(
        lambda rho: -likelihood(rho).item(), bounds=(-0.999, 0.999), options={"xatol": 1e-9}
    )
    assert result.corr.loc["a", "b"] == pytest.approx(best.x, abs=1e-6)


def test_mixed_categories_and_pairwise_deletion():
    result = polychoric(MIXED, missing="pairwise")
    assert result.n == len(MIXED)
    assert result.thresholds.count(axis=1).tolist() == (MIXED.nunique() - 1).tolist()
    errors = [*result.threshold_se.stack().dropna(), *result.se.to_numpy()[np.triu_indices(5, 1)]]
    np.testing.assert_allclose(np.sqrt(np.diag(result.acov)), errors)
    assert pickle.loads(pickle.dumps(result)).acov.equals(result.acov)


@quiet
@settings(max_examples=10)
@given(
    steps=st.lists(st.floats(0.01, 1e3), min_size=7, max_size=7),
    offset=st.floats(-1e3, 1e3),
    seed=st.integers(0, 2**31),
    missing=st.sampled_from(["listwise", "pairwise"]),
)
def test_increasing_recoding_and_row_order_change_nothing(steps, offset, seed, missing):
    recoded = MIXED.map(dict(enumerate(offset + np.cumsum(steps))).get).sample(frac=1, random_state=seed)
    original, result = polychoric(MIXED, missing=missing), polychoric(recoded, missing=missing)
    assert result.statistics.equals(original.statistics)
    np.testing.assert_allclose(result.acov, original.acov, atol=1e-14)


@quiet
@settings(max_examples=10)
@given(st.lists(st.sampled_from([-1, 1]), min_size=5, max_size=5), st.integers(40, 300))
def test_reversing_an_item_flips_its_signs(signs, rows):
    original, result = (polychoric(MIXED[:rows] * s, missing="pairwise") for s in (1, signs))
    np.testing.assert_allclose(result.corr, original.corr * np.outer(signs, signs), atol=1e-8)
    np.testing.assert_allclose(result.se, original.se, rtol=1e-6)
    for name, sign in zip(MIXED, signs, strict=True):
        expected = np.sort(sign * original.thresholds.loc[name].dropna())
        np.testing.assert_allclose(result.thresholds.loc[name].dropna(), expected, atol=1e-12)


def test_an_empty_cell_is_corrected_with_a_warning():
    with pytest.warns(OrdinalWarning, match=r"\(a, b\) has an empty cell") as caught:
        result = polychoric(from_counts([[20, 0], [10, 15]]))
    assert caught[0].filename == __file__
    assert result.corr.iloc[0, 1] == pytest.approx(
        polychoric(from_counts([[39, 1], [21, 29]])).corr.iloc[0, 1]
    )


@pytest.mark.parametrize(
    ("counts", "sign"),
    [([[30, 0], [0, 20]], 1), ([[0, 0, 9], [0, 20, 0], [7, 0, 0]], -1), ([[5, 20, 15], [0, 0, 2]], 1)],
)
def test_a_perfect_table_is_at_the_bound(counts, sign):
    with pytest.warns(OrdinalWarning, match=r"\(a, b\) is at its bound"):
        result = polychoric(from_counts(counts))
    assert result.corr.loc["a", "b"] == 0.999 * sign
    assert np.isfinite(result.acov).all(axis=None)


def test_a_matrix_that_is_not_positive_definite_is_named():
    close = from_counts([[40, 5], [5, 40]])
    data = pd.concat(
        [close, close.set_axis(["b", "c"], axis=1), (close * [1, -1] + [0, 1]).set_axis(["a", "c"], axis=1)]
    )
    with pytest.warns(OrdinalWarning, match=r"not positive definite.* [abc], [abc], [abc]"):
        polychoric(data, missing="pairwise")


def test_heat_map():
    result = polychoric(HS)
    ax = result.plot()
    np.testing.assert_array_equal(ax.images[0].get_array(), result.corr)
    assert [label.get_text() for label in ax.get_yticklabels()] == list(HS)
