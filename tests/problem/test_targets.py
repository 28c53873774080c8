import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import histmatch as hm
from histmatch import Target
from histmatch.problem.target_table import TargetTable
from histmatch.problem.targets import target_data, target_from


@pytest.mark.parametrize(
    ("target", "parts", "text"),
    [
        (Target(130, sd=2), (130, 130, 130, 4, 0), "Target(130, sd=2)"),
        (
            Target(1, variance=9, discrepancy_variance=4),
            (1, 1, 1, 9, 4),
            "Target(1, sd=3, discrepancy_sd=2)",
        ),
        (Target.between(2, 6), (2, 6, 4, 0, 0), "Target.between(2, 6)"),
        (
            Target.above(2, discrepancy_sd=3),
            (2, math.inf, 2, 0, 9),
            "Target.above(2, discrepancy_sd=3)",
        ),
        (Target.below(-2), (-math.inf, -2, -2, 0, 0), "Target.below(-2)"),
    ],
)
def test_each_kind_of_target(target, parts, text):
    names = ("low", "high", "value", "variance", "discrepancy_variance")
    assert tuple(getattr(target, name) for name in names) == parts
    assert repr(target) == text


@given(st.floats(-1e100, 1e100), st.floats(1e-100, 1e100))
def test_sd_and_variance_say_the_same_and_are_stored_exactly(value, sd):
    target = Target(value, sd=sd)
    assert target == Target(value, variance=sd * sd)
    assert target.sd == pytest.approx(sd, rel=1e-15)
    again = target_from(json.loads(json.dumps(target_data(target))))
    assert len({target, again}) == 1
    assert target != Target(value, sd=2 * sd)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Target(130, 1.7), "ambiguous: write sd= or variance="),
        (lambda: Target(130), "needs its error"),
        (lambda: Target(130, sd=1, variance=1), "sd or variance, not both"),
        (lambda: Target(1, discrepancy_sd=1, discrepancy_variance=1), "not both"),
        (lambda: Target(130, sd=-1), "sd must be finite and not negative"),
        (lambda: Target(130, variance=-1), "variance must be finite and not negative"),
        (lambda: Target(1, sd=1, discrepancy_sd=-1), "discrepancy_sd must be finite and not neg"),
        (lambda: Target(130, sd=math.nan), "error is NaN"),
        (lambda: Target(130, sd=1e200), "change the output's units"),
        (lambda: Target(math.nan, sd=1), "not NaN"),
        (lambda: Target(math.inf, sd=1), "must be finite"),
        (lambda: Target("130", sd=1), "must be a number"),
        (lambda: Target(np.array([1j]), sd=1), "must be a number"),
        (lambda: Target([[1], [2, 3]], sd=1), "must be a number"),
        (lambda: Target([1, 2, 3], sd=[1, 2]), "shape"),
        (lambda: Target(1, sd=[1, 2]), "shape"),
        (lambda: Target.between(2, 1), "reversed"),
        (lambda: Target.between([0, 2], [1, 1]), "reversed"),
        (lambda: Target.between(1, 1), "zero width"),
        (lambda: Target.above(-math.inf), "finite bound"),
    ],
)
def test_a_bad_target_is_refused(make, message):
    with pytest.raises(hm.HistmatchError, match=message) as caught:
        make()
    assert isinstance(caught.value, ValueError | TypeError)


def test_a_target_cannot_change():
    values = np.array([1.0, 2.0])
    target = Target(values, sd=1)
    values[0] = 9
    assert target.value.tolist() == [1, 2]
    with pytest.raises(ValueError, match="read-only"):
        target.low[0] = 9
    with pytest.raises(AttributeError):
        target.variance = 2


def test_arrays_are_laid_flat_without_their_gaps():
    table = TargetTable.of(
        {
            "peak": Target.above(5, discrepancy_sd=2),
            "cases": Target([1, math.nan, 3], sd=[1, math.nan, 3]),
            "field": Target(np.ma.masked_equal([[-999, 7]], -999), sd=1, discrepancy_sd=1),
        }
    )
    assert table.columns == ("peak", "cases[0]", "cases[2]", "field[0,1]")
    assert table.parents == ("peak", "cases", "cases", "field")
    assert table.low.tolist() == [5, 1, 3, 7]
    assert table.total_variance.tolist() == [4, 1, 9, 2]


@pytest.mark.parametrize(
    ("targets", "message"),
    [
        ({}, "at least one target"),
        (Target(1, sd=1), "must be a dict"),
        ({"y": 130}, "target 'y' must be hm.Target"),
        ({"y": (130, 2)}, "target 'y' must be hm.Target"),
        ({"error": Target(1, sd=1)}, "cannot be named 'error'"),
        ({"y": Target([1, 2], sd=1), "y[1]": Target(2, sd=1)}, "a target of its own"),
    ],
)
def test_a_bad_set_of_targets_is_refused(targets, message):
    with pytest.raises(hm.HistmatchError, match=message):
        TargetTable.of(targets)


@pytest.mark.parametrize("error", ["sd", "discrepancy_sd"])
@pytest.mark.parametrize("value", [0, [0, 0, 10, 20]])
def test_a_relative_error_that_vanishes_at_an_observed_zero_is_refused(error, value):
    with pytest.raises(ValueError, match=f"{error}='10%' is relative, and .* zero"):
        Target(value, **{error: "10%"})


def test_an_observed_zero_may_take_its_error_from_the_other_kind():
    target = Target([0, 10], sd="10%", discrepancy_sd=0.5)
    np.testing.assert_allclose(target.variance + target.discrepancy_variance, [0.25, 1.25])
