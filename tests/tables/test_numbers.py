"""Codes among a numeric column's values are named, and ordinary columns stay quiet."""

import numpy as np
import pandas as pd
import pytest

from pyro_sshmc.tables.numbers import number_notes, read_numbers

AGES = list(range(18, 81))


def notes(values, dtype=float):
    column = pd.Series(values, dtype=dtype)
    return number_notes("x", column, read_numbers("x", column))


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (AGES, [-99]),
        (AGES, [-9, -1]),
        (AGES, [998, 999]),
        (AGES, [-9, 999]),
        ([*AGES, 97, 98], [999]),
        ([0, 1], [9]),
        (range(8, 21), [99]),
        (np.linspace(-3, 3, 50), [-99]),
    ],
)
def test_codes_far_from_the_values_are_named(values, codes):
    (note,) = notes([*values, *codes, *codes])
    assert f"missing_codes={{'x': {codes}}}" in note


@pytest.mark.parametrize(
    "values",
    [[*AGES, 99], range(100), range(-9, 10), [-1, 1], [-1, 0, 1], [-1, *range(30)], [7, 8, 9], [0, 1, 2, 6]],
)
def test_ordinary_numbers_stay_quiet(values):
    assert not notes([*values, *values])


def test_seeded_measurements_stay_quiet():
    random = np.random.default_rng(0)
    for _ in range(100):
        values = random.normal(random.uniform(-10, 100), random.uniform(1, 20), 200)
        assert not notes(values.round()) + notes(random.poisson(random.uniform(0.5, 10), 200))


def test_levels_with_no_order_are_questioned():
    assert "get_dummies" in notes([10, 20, 30], "category")[0]
    assert not notes([0, 1], "category")
