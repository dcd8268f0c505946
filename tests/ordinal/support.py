"""Tables and lavaan's recorded answers (see the R scripts in reference/)."""

import functools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pyro_sshmc.examples.datasets import load_dataset
from pyro_sshmc.ordinal import cfa

REFERENCE = Path(__file__).parent / "reference"
LAVAAN = json.loads((REFERENCE / "lavaan.json").read_text())
HS = load_dataset("holzinger_swineford_3cat")
BFI = load_dataset("bfi")
THREE_FACTORS = LAVAAN["fits"]["hs_wlsmv"]["model"]

quiet = pytest.mark.filterwarnings("ignore::pyro_sshmc.ordinal.OrdinalWarning")
strict = pytest.mark.filterwarnings("error::pyro_sshmc.ordinal.OrdinalWarning")


def table(name):
    if name == "mixed":
        row, column = np.arange(1, 801)[:, None], np.arange(1, 26)
        return np.ceil(BFI[:800] * (2 + column % 5) / 6).mask((row + 3 * column) % 17 == 0)
    binary = load_dataset("holzinger_swineford_2cat")
    return {"hs3": HS, "hs2": binary, "sparse": binary[:60], "bfi": BFI}[name]


def python_options(case):
    return {name.replace(".", "_"): value for name, value in (case["options"] or {}).items()}


def fit_case(case, model=None):
    return cfa(model or case["model"], table(case["data"]), **python_options(case))


def from_counts(counts):
    """Two items, a and b, with a given contingency table."""
    cells = [cell for cell, count in np.ndenumerate(np.array(counts)) for _ in range(count)]
    return pd.DataFrame(cells, columns=["a", "b"])


@functools.cache
def survey():
    """The table of reference/generate_extended.R."""
    data = pd.concat([BFI, load_dataset("bfi_people")], axis=1)[:700]
    data = data.assign(
        female=1 * (data.gender == "female"),
        band=np.select([data.age < 22, data.age < 33], ["young", "middle"], "old"),
        tense=data.N4 + data.N5 / 2,
        low=10 * data.N3 - data.E4,
        tidy=data.C1 + data.C2 + data.C3 / 3,
        A1=(1 * (data.A1 > 2)).where(data.A1.notna()),
        E3=data.E3.clip(2, 5),
        **np.ceil(data[["A2", "A3", "A5", "E1", "E2", "E4", "N1", "N2"]] / 2),
    )
    for j, name in enumerate(["A3", "E2", "tense", "low"], 1):
        data[name] = data[name].mask((np.arange(1, 701) + 3 * j) % 11 == 0)
    return data


@functools.cache
def schools():
    """The table of reference/hs_extended.json."""
    scores = load_dataset("holzinger_swineford")
    numeric = scores.rename(columns=lambda name: name.replace("x", "c"))
    age = pd.read_csv(REFERENCE / "holzinger_swineford_age.csv")
    return pd.concat([HS, numeric, age], axis=1).assign(pasteur=1 * (scores.school == "Pasteur"))
