"""Tables as people have them give the clean table's result, or an error that names the column."""

import io

import numpy as np
import pandas as pd
import pytest
import torch

from pyro_sshmc.ordinal import OrdinalWarning, cfa, polychoric
from tests.ordinal.support import HS, from_counts, quiet, strict
from tests.support import needs_cuda

CLEAN = HS[["x1", "x2", "x3", "x4"]]
MODEL = "f =~ x1 + x2 + x3 + x4"
WORDS = pd.CategoricalDtype(["never", "rarely", "unused", "often", "always", "beyond"], ordered=True)

FORMS = {
    "ordered words": CLEAN.map({1: "rarely", 2: "often", 3: "always"}.get).astype(WORDS),
    "unordered digits": CLEAN.astype(pd.CategoricalDtype([3, 1, 2, 7])),
    "floats": CLEAN / 4,
    "nullable": CLEAN.astype("Int8"),
    "digits as text": (CLEAN + 7).astype(str),
    "mixed spellings": CLEAN.astype(object).where(
        CLEAN.index.to_series() % 2 == 0, CLEAN.map(" {:.1f}\xa0".format), axis=0
    ),
    "negative text": (CLEAN - 2).map(lambda code: str(code).replace("-", "−")),
    "gaps": CLEAN.map({1: 0, 2: 10, 3: 35}.get),
    "padded names": CLEAN.set_axis(["\ufeffx1", " x2", "x3 ", "x4"], axis=1),
    "empty margin": pd.read_csv(io.StringIO(CLEAN.to_csv(index=False).replace("\n", ",\n"))),
    "repeated index": CLEAN.set_axis([0] * len(CLEAN)),
    "dict": {name: torch.tensor(CLEAN[name].to_numpy()) for name in CLEAN},
    "array": CLEAN.to_numpy(),
    "lists": CLEAN.to_numpy().tolist(),
    "tensor": torch.tensor(CLEAN.to_numpy(), dtype=torch.bfloat16, requires_grad=True),
}


@strict
@pytest.mark.parametrize("form", FORMS)
def test_other_forms_of_one_table(form):
    assert polychoric(FORMS[form]).statistics.equals(polychoric(CLEAN).statistics)
    assert cfa(MODEL, FORMS[form]).measures == pytest.approx(cfa(MODEL, CLEAN).measures, nan_ok=True)


@strict
@pytest.mark.parametrize("dtype", [bool, "boolean", object, str])
def test_booleans(dtype):
    assert polychoric((CLEAN > 2).astype(dtype)).corr.equals(polychoric(CLEAN // 3).corr)


@quiet
@pytest.mark.parametrize("missing", ["listwise", "pairwise"])
@pytest.mark.parametrize("blank", [None, pd.NA, "", "  ", "NA", "n/a", "."])
def test_blank_rows_and_cells(blank, missing):
    holes = np.eye(301, 4, dtype=bool)
    messy = CLEAN.astype(object).mask(holes, blank)
    messy = pd.concat([messy, pd.DataFrame([[blank] * 4] * 3, columns=CLEAN.columns, dtype=object)])
    before = messy.copy()
    result = polychoric(messy, missing=missing)
    for clean in (CLEAN.mask(holes), np.ma.masked_array(CLEAN, holes)):
        assert result.se.equals(polychoric(clean, missing=missing).se)
    assert result.n == (297 if missing == "listwise" else 301)
    assert messy.equals(before)


@strict
def test_unused_columns_and_unusual_names():
    names = ["q.1", "qualite\u0301", "größe_3", "item 4"]
    data = CLEAN.set_axis(names, axis=1).assign(note="text", empty=np.nan, f=np.arange(301) / 7)
    fit = cfa("f =~ q.1 + qualité + größe_3 + `item 4`", pd.concat([data, data.note], axis=1))
    assert fit.parameters.est.equals(cfa(MODEL, CLEAN).parameters.est)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (CLEAN.x2.map({1: "low", 2: "mid", 3: "high"}), "text with no stated order"),
        (CLEAN.x2.map({1: "low", 2: "mid", 3: "high"}).astype("category"), "text with no stated order"),
        (CLEAN.x2.astype(object).mask(CLEAN.index == 5, "2²"), "'2²'. If that text means missing"),
        (3, "constant"),
        (np.nan, "every cell is missing"),
        (np.arange(301) / 7, "301 categories, more than the limit of 20: it looks continuous"),
        (CLEAN.x2.replace(3, np.inf), "inf"),
        (pd.to_datetime(CLEAN.x2, unit="D"), "finite numbers"),
        ([[1, 2]] * 301, "one answer a cell"),
    ],
)
def test_a_bad_column_is_named(values, message):
    for read in (polychoric, lambda data: cfa(MODEL, data)):
        with pytest.raises(ValueError, match=f"Column 'x2'.*{message}"):
            read(CLEAN.assign(x2=values))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (CLEAN.assign(x1=CLEAN.x1[:150], x3=CLEAN.x3[150:]), {}, r"never observed together.*\(x1, x3\)"),
        (CLEAN.assign(x1=CLEAN.x1[:150], x3=CLEAN.x3[150:]), {"missing": "pairwise"}, r"\(x1, x3\)"),
        (CLEAN.mask(np.arange(301)[:, None] % 4 == np.arange(4)), {}, "No row answers all"),
        (CLEAN.assign(x1=CLEAN.x1.where(CLEAN.x2 == 2)), {}, "'x2' is constant in the complete rows"),
        (CLEAN.set_axis(["x1", "x2", "x2 ", "x4"], axis=1), {}, "more than one column named 'x2'"),
        (pd.DataFrame({"a;b": ["1;2"]}), {}, "separator"),
        ("answers.csv", {}, "data is a str"),
        ({"a": torch.zeros(2), "b": torch.zeros(2, device="meta")}, {}, "a is on cpu, b is on meta"),
        (CLEAN, {"missing": "fiml"}, "listwise, pairwise"),
        (CLEAN, {"max_categories": 2}, "limit of 2"),
    ],
)
def test_a_bad_table_is_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        polychoric(data, **options)


@pytest.mark.parametrize("codes", [[99], [-9], [9], [98, 99], [-9, 999], [55], [2.37]])
def test_a_code_that_may_mean_missing_is_named(codes):
    data = CLEAN.astype(float)
    data.loc[data.index[data.x2 == 2][: len(codes)], "x2"] = codes
    with pytest.warns(OrdinalWarning, match=f"'x2' has the code {codes[0]}"):
        polychoric(data)


@strict
@pytest.mark.parametrize(
    "codes", [range(-3, 4), range(11), [1, 2, 5, 10], [0, 25, 50, 75, 100], [1, 3, 7, 9]]
)
def test_ordinary_scales_raise_no_warning(codes):
    data = from_counts(np.eye(len(codes), dtype=int) + 1).map(list(codes).__getitem__)
    assert polychoric(data).categories["a"] == list(codes)


def test_an_order_that_was_sorted_as_text_is_questioned():
    with pytest.warns(OrdinalWarning, match="'x2' states the order 10, 8, 9"):
        polychoric(CLEAN.assign(x2=pd.Categorical((CLEAN.x2 + 7).astype(str), ordered=True)))


def test_dropped_rows_are_counted():
    data = CLEAN.assign(x3=CLEAN.x3[5:]).reindex(range(303))
    with pytest.warns(OrdinalWarning, match=r"Dropped 7 of 303 rows: 2 with no answer.*5 .* x3 \(5\)"):
        polychoric(data)


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=needs_cuda)])
def test_the_default_device_and_the_generator_are_left_alone(device):
    data, state = torch.tensor(CLEAN.to_numpy(), device=device), torch.get_rng_state()
    with torch.device("meta"):
        fit, joint = cfa(MODEL, data), polychoric(data[:, :3], method="joint")
    assert fit.measures == pytest.approx(cfa(MODEL, CLEAN).measures, nan_ok=True)
    assert joint.converged
    assert torch.equal(state, torch.get_rng_state())
