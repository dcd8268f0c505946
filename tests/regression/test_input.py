import io
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import torch

from pyro_sshmc.regression import R2, r2_lm
from tests.regression.support import table

DATA = table()


def draws(formula, data, **options):
    return r2_lm(formula, data, num_samples=20, seed=0, **options).draws


def with_column(values):
    return DATA.assign(v=pd.Series(list(values) * len(DATA))[: len(DATA)])


def test_a_formula_gives_the_draws_of_its_design_matrix():
    data = DATA.assign(n=np.resize([4, 6], 40)).rename(columns={"z": "z (mm)"})
    result = draws("y ~ x * group + exp(`z (mm)`) + C(n) + cube(x)", data, context={"cube": lambda v: v**3})
    b, c = data.group == "b", data.group == "c"
    matrix = np.column_stack([data.x, b, c, np.exp(DATA.z), data.n == 6, data.x**3, data.x * b, data.x * c])
    np.testing.assert_allclose(result, draws(matrix, data.y))
    assert {"Intercept", "group[T.b]", "C(n)[T.6]", "x:group[T.c]"} < set(result)


def test_a_dot_stands_for_the_columns_without_another_role():
    data = DATA.assign(w=2.0)
    assert draws("y ~ .", data, weights="w").equals(draws("y ~ x + z + group", data, weights="w"))


@pytest.mark.parametrize(
    "data",
    [
        DATA.convert_dtypes(),
        DATA.astype(object),
        DATA.assign(x=DATA.x.map(Decimal)),
        DATA.assign(group=pd.Categorical(DATA.group, ["a", "unused", "b", "c"])),
        DATA.set_axis([7] * 40),
        DATA.assign(notes=None, C=1.0),
        DATA.to_dict("list"),
    ],
)
def test_storage_types_do_not_matter(data):
    with warnings.catch_warnings(action="error"):
        for formula in ("y ~ x + group", "y ~ center(x) + C(group)"):
            pd.testing.assert_frame_equal(draws(formula, data), draws(formula, DATA))


@pytest.mark.parametrize(
    ("formula", "data", "cause"),
    [
        ("y ~ x + v", DATA.assign(v=0.1), "'v' is constant"),
        ("y ~ x + v", with_column([0.3, 0.1 + 0.2]), "'v' is constant"),
        ("y ~ x + v", DATA.assign(v="a"), "'v' is constant"),
        ("y ~ x + group + z + v", DATA.assign(v=DATA.x - 2 * DATA.z), "'v' is collinear with 'x', 'z'\\."),
        ("y ~ x + z + v", DATA.assign(v=DATA.x + 1e9), "'v' is collinear with 'x'\\."),
        ("y ~ x + z + v", DATA.assign(v=(DATA.x + DATA.z).astype("float32")), "'v' is collinear"),
        ("y ~ v + x + u + z", DATA.assign(v=1, u=DATA.x), "'v' is constant; 'u' is collinear with 'x'\\."),
        ("y ~ x + z", DATA[:3], "Too few rows: 2 predictors need at least 4"),
        ("y ~ x", DATA[:0], "Too few rows"),
        ("y ~ v", DATA.assign(v=[f"id{i}" for i in range(40)]), "Too few rows: 'v' has 40 levels"),
        ("y ~ C(x)", DATA, "Too few rows: 'x' has 40 levels"),
        ("y ~ x", DATA.assign(y=0.1), "outcome 'y' is constant"),
        ("y ~ x + z", DATA.assign(y=1e9 + 3 * DATA.z), "Perfect fit.* of 'z',"),
        ("y ~ x + z", DATA.assign(y=DATA.x / 3 + DATA.z), "Perfect fit"),
        ("y ~ v", with_column([1, 2, np.inf]), "'v' has infinite"),
        ("v ~ x", with_column([1, 2, -np.inf]), "'v' has infinite"),
        ("y ~ log(v)", with_column([0, 1, 2]), "infinite values in 'log\\(v\\)'"),
        ("y ~ log(x)", DATA, "'log\\(x\\)' is not defined"),
        ("y ~ x + grup", DATA, "Unknown column 'grup'. Did you mean 'group'"),
        ("y ~ scale(w)", DATA, "Unknown column 'w'"),
        ("y ~ x", DATA.rename(columns={"x": " X"}), "Did you mean ' X'"),
        ("y ~ x", pd.read_csv(io.StringIO(DATA.to_csv(sep=";"))), "wrong separator"),
        ("y ~ x", DATA.rename(columns={"z": "x"}), "2 columns named 'x'"),
        ("y ~ sigma", DATA.rename(columns={"x": "sigma"}), "named 'sigma'"),
        ("y ~ Intercept", DATA.rename(columns={"x": "Intercept"}), "named 'Intercept'"),
        ("y ~ v", DATA.assign(v=pd.date_range("2020", periods=40)), "days since"),
        ("group ~ x", DATA, "'group' must hold numbers"),
        ("y + z ~ x", DATA, "one numeric column"),
        ("y ~ x - 1", DATA, "needs its intercept"),
        ("y ~ 1", DATA, "no predictors"),
        ("x + z", DATA, "outcome ~ predictors"),
        ("y ~ x | group", DATA, "strata"),
        ("y ~ x +", DATA, "Cannot evaluate"),
        ("y ~ nothing(x)", DATA, "nothing"),
        ("y ~ x + x:offset(z)", DATA, "a term of its own"),
        ("y ~ C(group, levels=['a', 'b'])", DATA, "outside its stated levels"),
        ("y ~ x", DATA.to_numpy(), "DataFrame"),
        (DATA, "y ~ x", "formula first"),
        (DATA[["x", "group"]], DATA.y, "'group' must hold numbers"),
        (np.column_stack([np.ones(40), DATA.x]), DATA.y, "'x0' is constant"),
        (np.where(DATA.x > 1, np.inf, DATA.x), DATA.y, "infinite values in 'x0'"),
        (DATA[["x"]], DATA.y[:30], "each of the 40 rows"),
        (DATA[["x"]], DATA.y.sort_values(), "another order"),
        (torch.ones(40, 2, device="meta"), torch.ones(40), "X is on meta, y is on cpu"),
    ],
)
def test_bad_data_are_refused_with_the_cause(formula, data, cause):
    with pytest.raises(ValueError, match=cause):
        draws(formula, data)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"prior": R2(0.2)}, "fewer than three predictors"),
        ({"prior": 0.2}, "must be an R2"),
        ({"weights": "z"}, "not be negative"),
        ({"weights": "w"}, "Unknown column 'w'"),
        ({"weights": "group"}, "'group' must hold numbers"),
        ({"offset": np.full(40, np.inf)}, "'offset' has infinite"),
        ({"offset": DATA.y - 0.1}, "constant"),
        ({"method": "nuts"}, "method must be"),
        ({"intercept_prior": "cauchy"}, "intercept_prior must be"),
        ({"method": "exact", "strata": "group"}, "no exact method with strata"),
        ({"method": "exact", "intercept_prior": "normal"}, "no exact method"),
        ({"strata": "group", "intercept_prior": "normal"}, "'normal_centered'"),
        ({"num_chains": 0}, "positive integer"),
        ({"strata": "group", "strata_scale": 0}, "strata_scale"),
        ({"strata": ["a"] * 40}, "one level"),
        ({"strata": ["a"] * 38 + ["b"] * 2}, "In stratum 'b': Too few rows"),
    ],
)
def test_bad_options_are_refused_with_the_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        draws("y ~ x", DATA, **options)


@pytest.mark.parametrize(
    "values",
    [
        ["1,5", "2,5"],
        ["12%", "7 %"],
        ["1", "2"],
        ["$1,200.50", "-$3"],
        ["1\u00a0234,5 €", "7 €"],
        ["(12.5)", "−3"],
        ["EUR 1,50", "EUR 2,00"],
        ["5 mg", "10 mg"],
        ["<0.01", "1E-3"],
        ['="007"', "'12"],
        [1.5, 2.5, "?"],
        ["1.5", "2.5", "n.d.", "n.d.", "n.d."],
        ["01/02/2024", "03/02/2024"],
    ],
)
@pytest.mark.filterwarnings("ignore:Levels of")
def test_numbers_that_arrived_as_text_never_become_a_factor(values):
    for formula in ("y ~ v", "y ~ x:v", "y ~ I(v)", "y ~ log(v)", "y ~ ."):
        with pytest.raises(ValueError, match="'v' holds numbers or dates that arrived as text"):
            draws(formula, with_column(values))
    assert draws("y ~ C(v)", with_column(values)).filter(like="C(v)").shape[1] == len(set(values)) - 1


@pytest.mark.parametrize("values", [["Q1", "Q2"], ["1st", "2nd"], ["18-24", "25-34"], ["site 1", "site 2"]])
def test_labels_with_digits_are_factors(values):
    assert f"v[T.{values[1]}]" in draws("y ~ v", with_column(values))


def test_categorical_columns_are_factors_but_not_silently_if_they_spell_decimals():
    with pytest.warns(UserWarning, match="arrived as text"):
        draws("y ~ v", with_column(["1,5", "2,5"]).astype({"v": "category"}))
    with warnings.catch_warnings(action="error"):
        assert "v[T.2]" in draws("y ~ v", with_column(["1", "2"]).astype({"v": "category"}))


def test_cell_values_are_never_evaluated(tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w')"
    data = with_column(["a", code, "{" + code + "}"])
    assert np.isfinite(r2_lm("y ~ x * v", data).predict(data)).all()
    assert not list(tmp_path.iterdir())


def test_incomplete_rows_are_dropped_and_counted():
    data = DATA.assign(w=1.0)
    data.loc[[0, 1], "x"], data.loc[1, "y"], data.loc[2, "group"], data.loc[3, "w"] = (
        np.nan,
        np.nan,
        " ",
        np.nan,
    )
    given = data.copy()
    with pytest.warns(UserWarning, match="Dropped 4 of 40 rows.*2 in 'x'") as caught:
        result = draws("y ~ scale(x) + group", data, weights="w")
    assert caught[0].filename == __file__
    pd.testing.assert_frame_equal(result, draws("y ~ scale(x) + group", DATA[4:]))
    pd.testing.assert_frame_equal(data, given)
    with pytest.warns(UserWarning, match="Dropped 2 of 40 rows"):
        result = draws(np.ma.array(DATA.x, mask=np.arange(40) == 0), data.y)
    pd.testing.assert_frame_equal(result, draws(DATA.x.to_numpy()[2:], DATA.y[2:]))


@pytest.mark.parametrize("formula", ["y ~ v", "y ~ C(v)"])
@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["yes", "Yes", "no"], "case or spaces"),
        (["no", "no\u00a0", "yes"], "case or spaces"),
        (["no", "no.", "yes"], "final stop"),
        (["a", "b", "?"], "missing"),
    ],
)
def test_doubtful_levels_get_a_warning(formula, values, message):
    with pytest.warns(UserWarning, match=message):
        draws(formula, with_column(values))


def test_a_row_of_totals_gets_a_warning():
    with pytest.warns(UserWarning, match="last row is the sum"):
        draws("y ~ x", pd.concat([DATA, DATA.sum(numeric_only=True).to_frame().T]))


def test_the_unit_of_the_weights_changes_only_sigma():
    small, large = (draws("y ~ x + z", DATA, weights=factor * np.exp(DATA.z)) for factor in (1, 100))
    pd.testing.assert_frame_equal(large, small.assign(sigma=10 * small.sigma))
