import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import qmc

import histmatch as hm
from histmatch.problem.designs import METHODS, distinct_rows, farthest_first, initial_design
from histmatch.problem.space import cube_of

CUBE = hm.Space(dict.fromkeys("abc", (0, 1)))


@pytest.mark.parametrize(
    ("method", "n"), [("lhs", 1), ("lhs", 2), ("lhs", 23), ("lhs", 1500), ("sobol", 64)]
)
def test_each_slice_of_each_input_gets_one_point(method, n):
    slices = np.floor(CUBE.design(n, method=method, seed=0).to_numpy() * n)
    assert (np.sort(slices, axis=0) == np.arange(n)[:, None]).all()


@pytest.mark.parametrize("method", METHODS)
def test_a_design_is_more_even_than_chance_and_fixed_by_its_seed(method):
    first, again, other = (CUBE.design(50, method=method, seed=s) for s in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)
    expected_of_random_points = ((5 / 4) ** 3 - (13 / 12) ** 3) / 50
    assert qmc.discrepancy(first) < expected_of_random_points / 3


def test_the_hypercube_is_optimised():
    plain = [qmc.discrepancy(qmc.LatinHypercube(3, rng=s).random(30)) for s in range(100)]
    assert qmc.discrepancy(CUBE.design(30, seed=0)) < min(plain)


@pytest.mark.parametrize("method", METHODS)
def test_a_constrained_design_is_full_and_allowed(method):
    space = hm.Space(dict(CUBE), constraint=lambda t: t.a + t.b < 0.3)
    design = space.design(40, method=method, seed=0)
    assert len(design.drop_duplicates()) == 40
    assert (design.a + design.b < 0.3).all()


@pytest.mark.parametrize("n", [7, 12, 100])
def test_a_discrete_design_repeats_no_setting(n):
    space = hm.Space({"k": hm.Integer(1, 4), "c": hm.Categorical(["x", "y", "z"])})
    rows = list(space.design(n, seed=0).itertuples(index=False, name=None))
    assert len(rows) == len(set(rows)) == min(n, 12)
    assert set(rows) <= set(itertools.product(range(1, 5), "xyz"))


def test_a_large_grid_is_found_to_its_last_setting():
    space = hm.Space({"i": hm.Integer(1, 100), "j": hm.Integer(1, 100)})
    rng = np.random.default_rng(0)
    most = initial_design(cube_of(space), 9995, "lhs", rng)
    rest = initial_design(cube_of(space), 50, "lhs", rng, most)
    assert len(rest) == 5
    assert len(space.from_unit(np.vstack([most, rest])).drop_duplicates()) == 10_000


PAIRS = st.lists(st.tuples(st.integers(0, 2), st.integers(0, 2)), max_size=12)


@given(PAIRS, PAIRS)
def test_distinct_rows_agree_with_a_plain_search(rows, taken):
    expected = [i for i, row in enumerate(rows) if row not in taken + rows[:i]]
    arrays = (np.array(part, dtype=float).reshape(-1, 2) for part in (rows, taken))
    assert distinct_rows(*arrays).tolist() == expected


def test_farthest_first_fills_the_widest_gap():
    line = np.array([[0.1], [0.3], [0.5], [1.0]])
    assert farthest_first(line, 9, np.zeros((1, 1))).tolist() == [3, 2, 1, 0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 0}, "at least 1"),
        ({"n": 2.5}, "whole number"),
        ({"n": 10**9}, "at most"),
        ({"n": 5, "method": "Sobol"}, "Did you mean 'sobol'"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(hm.HistmatchError, match=message):
        CUBE.design(**options)
