"""Tables of each library are read by name, and rows that are no observations are named."""

import io

import numpy as np
import pandas as pd
import pytest
import torch

from pyro_sshmc.ordinal.items import read_new_rows, read_survey
from pyro_sshmc.regression import r2_lm
from pyro_sshmc.tables.cells import MISSING_MARKS
from tests.regression.support import table
from tests.tables.support import labelled, likert, read

CPU = torch.device("cpu")
DATA = table().assign(b=lambda d: d.z > 0, k=np.resize([2, 10, 10, 3], 40))
ITEMS = likert(rows=80)


def draws(formula, data, **options):
    return r2_lm(formula, data, num_samples=20, seed=0, **options).draws


@pytest.fixture(params=["polars", "lazy", "arrow", "batch", "pandas on arrow"])
def convert(request):
    polars, arrow = pytest.importorskip("polars"), pytest.importorskip("pyarrow")

    def to_polars(data):
        enums = {
            name: polars.Enum(list(data[name].cat.categories)) for name in data.select_dtypes("category")
        }
        return polars.from_pandas(data).cast(dict.fromkeys(enums, polars.String)).cast(enums)

    return {
        "polars": to_polars,
        "lazy": lambda data: to_polars(data).lazy(),
        "arrow": arrow.Table.from_pandas,
        "batch": arrow.RecordBatch.from_pandas,
        "pandas on arrow": lambda data: arrow.table(data).to_pandas(types_mapper=pd.ArrowDtype),
    }[request.param]


@pytest.mark.filterwarnings("ignore:Predictions")
@pytest.mark.filterwarnings("ignore:Dropped")
def test_every_library_gives_the_result_of_pandas(convert):
    data = DATA.assign(x=DATA.x[1:], group=DATA.group[:-1], b=DATA.b.astype("boolean")[2:], w=DATA.z**2)
    formula = "y ~ x * group + b + C(k)"
    fit = r2_lm(formula, convert(data), weights="w", num_samples=20, seed=0)
    pd.testing.assert_frame_equal(fit.draws, draws(formula, data, weights="w"))
    np.testing.assert_array_equal(fit.predict(convert(data.iloc[:, ::-1]), seed=0), fit.predict(data, seed=0))

    fit = r2_lm(convert(DATA[["x", "z"]]), convert(DATA[["y"]]), num_samples=20, seed=0)
    pd.testing.assert_frame_equal(fit.draws, draws("y ~ x + z", DATA))
    np.testing.assert_allclose(fit.predict(convert(DATA[["z", "x"]]), noise=False), fit.predict(noise=False))

    items = ITEMS.assign(a=labelled(ITEMS, list("vwxzy")).a, b=ITEMS.b.astype("Int64")[3:], c=ITEMS.c > 2)
    assert read(convert(items))[0].codes.equal(read(items)[0].codes)
    for dates in (pd.date_range("2020", periods=40).date, pd.date_range("2020", periods=40).astype(str)):
        with pytest.raises(ValueError, match="'when'"):
            draws("y ~ x + when", convert(DATA.assign(when=dates)))


def test_single_columns_of_each_library_are_read():
    polars, arrow = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    expected = draws("y ~ x", DATA, weights=DATA.z**2)
    for column in (polars.Series, arrow.array):
        data = {name: column(DATA[name].to_numpy()) for name in "xy"}
        assert draws("y ~ x", data, weights=column(DATA.z.to_numpy() ** 2)).equals(expected)


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("mark", sorted(MISSING_MARKS))
def test_both_parts_share_the_marks_of_missing_values(mark):
    marked = ITEMS.astype(str).mask(np.eye(80, 4, dtype=bool), mark.upper())
    clean = ITEMS.mask(np.eye(80, 4, dtype=bool))
    assert read(marked)[0].codes.equal(read(clean)[0].codes)
    assert draws("a ~ b + log(c)", marked).equals(draws("a ~ b + log(c)", clean))


def reread(data, *lines, at=1):
    text = data.to_csv(index=False).splitlines()
    return pd.read_csv(io.StringIO("\n".join([*text[:at], *lines, *text[at:]])))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (reread(ITEMS, "EUR,,kg,%"), r"first row holds text such as 'EUR', .*skiprows=\[1\]"),
        (reread(ITEMS, "[m],1,[s],[kg]"), "first row holds"),
        (reread(ITEMS, "-,-,-,-"), "first row holds"),
        (
            reread(ITEMS, "I am calm,I am kind,I am shy,I am sad", ",".join(['"{""ImportId"":1}"'] * 4)),
            r"\[1, 2\]",
        ),
        (
            reread(labelled(ITEMS, list("vwxyz")), "A?,B?,C?,D?", ",".join(['"{""ImportId"":1}"'] * 4)),
            r"\[1, 2\]",
        ),
        (reread(ITEMS, "a,b,c,d", at=41), "Row 41 of the data repeats the header"),
        (reread(ITEMS, ",,,", "Source: us,,,", at=81), "last row holds text such as 'Source: us'.*nrows=81"),
        (ITEMS.corr(), "4 × 4 correlation matrix"),
        (ITEMS.cov().round(2).reset_index(), "4 × 4 covariance matrix"),
        (ITEMS.corr().where(np.tri(4, dtype=bool)).to_dict("list"), "correlation matrix"),
        (pd.concat([ITEMS.describe()[:3], ITEMS.corr()]), "correlation matrix"),
    ],
)
def test_rows_that_are_no_observations_are_named_by_both_parts(data, message):
    for call in (read, lambda data: draws("a ~ b + c", data)):
        with pytest.raises(ValueError, match=message):
            call(data)


def test_a_stray_cell_is_no_header_and_a_title_is_named():
    with pytest.raises(ValueError, match=r"Column 'a' holds text.*missing_codes=\['oops'\]"):
        read(reread(ITEMS, "oops,1,2,3"))
    with pytest.raises(ValueError, match=r"stands in row 1 .* skiprows"):
        draws("a ~ b", reread(ITEMS, "Our survey,,,", at=0))
    with pytest.raises(ValueError, match=r"stands in row 1 .* skiprows"):
        draws("a ~ b", reread(ITEMS, "sep=,", at=0))


@pytest.mark.parametrize(
    "spelling",
    ["%d %b %Y", "%B %d, %Y", "%d%b%Y", "%A, %d %B %Y", "%a %b %d %H:%M:%S UTC %Y", "%dth of %B %Y", "%d. %m. %Y",
     "%Y-%m-%dT%H:%M:%S+01:00", "%m/%d/%y %I:%M %p", "%d-%b-%y", "%Y年%m月%d日", "%d. März %Y", "%d de enero de %Y",
     "%a %d/%m/%Y", "%Y%m%dT%H%M%S", "%Y-%m-%d %H:%M:%S CET", "%d:30 PM", "%Y_%m_%d"],
)  # fmt: skip
def test_dates_never_become_a_factor(spelling):
    data = DATA.assign(
        when=np.resize(pd.date_range("2023-01-03", periods=4, freq="100D").strftime(spelling), 40)
    )
    with pytest.raises(ValueError, match="'when' holds numbers or dates"):
        draws("y ~ when", data)
    assert draws("y ~ C(when)", data).filter(like="when").shape[1] == 3


@pytest.mark.parametrize("spelling", ["%b %Y", "%b-%y", "%Y-%m", "%d %B", "%Y-W%W", "202%wQ1", "Q2 202%w"])
def test_parts_of_dates_get_a_warning(spelling):
    data = DATA.assign(
        when=np.resize(pd.date_range("2023-01-03", periods=4, freq="100D").strftime(spelling), 40)
    )
    with pytest.warns(UserWarning, match="'when' holds dates"):
        draws("y ~ when", data)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "labels", [["May", "June"], ["Mon", "Tue"], ["2010-2014", "2015-2019"], ["M1", "M2"]]
)
def test_labels_that_resemble_dates_are_factors(labels):
    assert draws("y ~ v", DATA.assign(v=labels * 20)).filter(like="v[").shape[1] == 1


def test_numeric_columns_and_groups_share_the_rows_of_the_items():
    data = ITEMS.assign(age=np.arange(80.0), sex=["m", "f"] * 40)
    data.loc[0, "sex"], data.loc[1, "age"], data.loc[2, "a"] = None, -99, 9
    notes = []
    roles = {"ordinal": ["a", "b"], "numeric": ["c"], "covariates": ["age"], "group": "sex"}
    survey = read_survey(data, CPU, notes, **roles, missing="pairwise", missing_codes=[9, -99])
    assert np.flatnonzero(~survey.used).tolist() == [0, 1, 9]
    assert "'age' has 9 in the midst" in notes[0] and "3 without age (2), sex (1)" in notes[1]
    assert survey.group_labels == ["f", "m"] and survey.groups[:2].tolist() == [1, 0]
    assert survey.items.codes[0, 0] == 5
    assert survey.numbers[:, 1].tolist() == data.age[survey.used].tolist()
    again = read_new_rows(data[survey.used], CPU, survey, {"a": 9}, "sex")
    assert again.items.codes.equal(survey.items.codes) and again.groups.equal(survey.groups)
    with pytest.raises(ValueError, match="'a' has levels not seen in fitting: '9'"):
        read_new_rows(data, CPU, survey)
    with pytest.raises(ValueError, match="'a' never has the answer 9 in group 'f'"):
        read_survey(data, CPU, notes, **roles)
