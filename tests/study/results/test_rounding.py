import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from histmatch.study.results.rounding import near_pairs, rounding
from histmatch.tables.codes import suspect


@pytest.mark.parametrize("form", [".2f", ".6f", ".3g", ".4e", ".9g"])
@given(seed=st.integers(0, 10**6), power=st.integers(-3, 6))
def test_rounding_covers_what_a_format_does(form, seed, power):
    exact = np.random.default_rng(seed).lognormal(size=30) * 10.0**power
    written = np.array([float(format(value, form)) for value in exact])
    assert (np.abs(written - exact) <= rounding(written) * (1 + 1e-9)).all()


def test_rounding_is_no_wider_than_the_last_digit():
    np.testing.assert_allclose(rounding(np.array([0.5, 0.123, 0.456])), 5e-4)


@given(seed=st.integers(0, 10**6), columns=st.integers(1, 4))
def test_near_pairs_against_brute_force(seed, columns):
    rng = np.random.default_rng(seed)
    rows, pool = rng.lognormal(size=(2, 40, columns)).round(1)
    slack = rng.uniform(0, 0.6, rows.shape) * rows + 0.013
    i, k, distance = near_pairs(rows, slack, pool)
    expected = np.argwhere((np.abs(rows[:, None] - pool) <= slack[:, None]).all(axis=2))
    assert sorted(zip(i, k, strict=True)) == list(map(tuple, expected))
    assert (np.diff(distance) >= 0).all()


@pytest.mark.parametrize(
    "values",
    [
        np.arange(-2000.0, 100_001),
        np.arange(-1010.0, -990),
        np.random.default_rng(0).normal(-1000, 20, 5000).round(1),
        np.array([0, 0, 1, 2, 0, 3, 999.0]),
        np.array([9999, 9800, 120, 5000, 10_000, 7, 3.0]),
        10.0 ** np.arange(15, 25),
    ],
)
def test_ordinary_numbers_are_not_codes(values):
    assert suspect(values, lambda: np.empty(0)) is None


@pytest.mark.parametrize(
    "values",
    [
        [-999.0],
        [-999, 0, 5000, 90_000],
        [-999, *np.random.default_rng(0).normal(0, 2000, 30)],
        [-9999] * 9 + [-20_000, 14, 30_000],
        [9999, 0.1, 0.4, 0.2, 0.9, 0.5],
    ],
)
def test_codes_stand_out(values):
    assert suspect(np.array(values, dtype=float), lambda: np.empty(0)) == (0, values[0])
