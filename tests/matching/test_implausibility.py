import numpy as np
import pandas as pd
import pytest
from scipy import stats

import histmatch as hm
from histmatch.matching.settings import checked_criterion
from histmatch.problem.target_table import TargetTable

TABLE = TargetTable.of(
    {
        "a": hm.Target(1, sd=0.3, discrepancy_sd=0.4),
        "b": hm.Target.between(2, 3, discrepancy_sd=0.5),
        "c": hm.Target.above(0),
    }
)


def test_each_kind_of_target():
    mean, variance = np.array([[3, 4, -1], [1, 2.5, 9.0]]), np.array([[0.75, 0, 4], [1, 1, 0]])
    each = checked_criterion(TABLE).by_output(mean, variance)
    np.testing.assert_allclose(each, [[2, 2, 0.5], [0, 0, 0]])


@pytest.mark.parametrize(
    ("measure", "score"), [("max", 4), ("second_max", 2), ("third_max", 1), ("multivariate", 21)]
)
def test_measures(measure, score):
    found = checked_criterion(TABLE, measure).combine(
        np.array([[3, 4, -1.0]]), np.array([[0, 0, 1.0]])
    )
    assert found == pytest.approx([score])


def test_cutoffs():
    assert checked_criterion(TABLE).cutoff == 3
    assert checked_criterion(TABLE, "multivariate").cutoff == pytest.approx(
        stats.chi2.ppf(0.995, 3)
    )


def test_the_stopping_rule_compares_with_the_sum_of_the_errors_or_else_the_smaller():
    criterion = checked_criterion(TABLE)
    np.testing.assert_allclose(criterion.tolerated_variance(apart=True), [0.09, 1 / 36, np.inf])
    np.testing.assert_allclose(criterion.tolerated_variance()[0], TABLE.total_variance[0])


@pytest.mark.parametrize("measure", ["max", "second_max"])
@pytest.mark.parametrize(("count", "shared"), [(19, 0), (20, 0), (365, 0), (365, 0.7), (2000, 0)])
def test_the_default_cutoff_keeps_the_true_input_however_many_observations(measure, count, shared):
    criterion = checked_criterion(TargetTable.of({"y": hm.Target(np.zeros(count), sd=1)}), measure)
    rng, trials = np.random.default_rng(0), 3000
    errors = shared * rng.normal(size=(trials, 1)) + (1 - shared**2) ** 0.5 * rng.normal(
        size=(trials, count)
    )
    kept = criterion.combine(errors, np.zeros_like(errors)) <= criterion.cutoff
    assert kept.mean() > 0.95 - 3 * (0.95 * 0.05 / trials) ** 0.5
    assert (criterion.cutoff == 3) == (count < 20 or (count, measure) == (20, "second_max"))


def test_limits_without_errors_do_not_raise_the_cutoff():
    assert checked_criterion(TargetTable.of({"y": hm.Target.between(np.zeros(99), 1)})).cutoff == 3


def test_full_matrices_in_any_units_and_order():
    rng = np.random.default_rng(0)
    units, names = np.array([1e-8, 1, 1e9]), ["a", "b", "c"]
    measured, missed = (m @ m.T for m in rng.normal(size=(2, 3, 3)))
    table = TargetTable.of({name: hm.Target(0, sd=0) for name in names})
    labelled = pd.DataFrame(missed * np.outer(units, units), names, names).iloc[::-1, [1, 0, 2]]
    criterion = checked_criterion(
        table, "multivariate", None, measured * np.outer(units, units), labelled
    )
    mean, variance = rng.normal(size=(20, 3)), rng.random((20, 3))
    exact = [
        m @ np.linalg.solve(measured + missed + np.diag(v), m)
        for m, v in zip(mean, variance, strict=True)
    ]
    np.testing.assert_allclose(criterion.combine(mean * units, variance * units**2), exact)

    # An output that sits out leaves the marginal distribution of the others.
    variance[:, 2] = np.inf
    rest = (measured + missed)[:2, :2] + np.diag(variance[0, :2])
    found = criterion.combine(mean * units, variance * units**2)[0]
    assert found == pytest.approx(mean[0, :2] @ np.linalg.solve(rest, mean[0, :2]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measure": "second"}, "second_max"),
        ({"cutoff": -1}, "above 0"),
        ({"measurement_covariance": np.eye(2)}, "a row and a column"),
        ({"measurement_covariance": np.eye(3)}, "'a' the variance 1"),
        ({"measurement_covariance": [[0.09, 5, 0], [5, 1, 0], [0, 0, 1]]}, "semi-definite"),
        ({"discrepancy_covariance": pd.DataFrame([[1]], ["aa"], ["aa"])}, "no target"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        checked_criterion(TABLE, **options)
