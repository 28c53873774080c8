"""Counts and long tails, against scipy's distributions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import histmatch as hm
from histmatch.problem.target_table import TargetTable
from histmatch.problem.targets import target_data, target_from

SEEN = np.array([0, 1, 7, 40, 50])
KINDS = {
    "poisson": ({}, stats.poisson),
    "binomial": ({"trials": 50}, lambda mean: stats.binom(50, mean / 50)),
    "negative": ({"dispersion": 3.5}, lambda mean: stats.nbinom(3.5, 3.5 / (3.5 + mean))),
}
MEANS = np.geomspace(0.01, 49.9, 60)[:, None] * np.ones(5)


def table_of(target):
    return TargetTable.of({"y": target_from(target_data(target))})


def scores(table, values):
    return table.gap(values) / np.sqrt(table.total_variance)


def log_density(table, values):
    sd = np.sqrt(table.total_variance)
    return stats.norm.logpdf(table.gap(values), 0, sd) + table.log_ratios(values)


@pytest.mark.parametrize("kind", KINDS)
def test_a_count_scores_as_the_normal_error_that_is_as_rare(kind):
    options, family = KINDS[kind]
    table = table_of(hm.Target.counts(SEEN, **options))
    above = stats.norm.isf(family(MEANS).cdf(SEEN))
    below = stats.norm.isf(family(MEANS).sf(SEEN - 1))
    exact = np.maximum(above, 0) - np.maximum(below, 0)
    np.testing.assert_allclose(scores(table, MEANS), exact, atol=1e-8)
    np.testing.assert_allclose(log_density(table, MEANS), family(MEANS).logpmf(SEEN), atol=1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_the_acceptable_counts_end_at_the_cutoff(kind):
    table = table_of(hm.Target.counts(SEEN, **KINDS[kind][0]))
    ends = np.array(table.reach(3 * np.sqrt(table.total_variance)))
    np.testing.assert_allclose(scores(table, ends), [[-3] * 5, [3] * 5], atol=1e-6)


def test_no_count_allows_a_mean_of_up_to_six_and_a_half():
    table = table_of(hm.Target.counts(0))
    assert table.reach(3 * table.total_variance**0.5)[1] == pytest.approx(-np.log(stats.norm.sf(3)))


@given(st.integers(0, 10**6), st.sampled_from([None, 0.5, 100.0]))
def test_a_counts_score_never_falls_as_more_are_expected(count, dispersion):
    table = table_of(hm.Target.counts(count, dispersion=dispersion))
    found = scores(table, np.geomspace(1e-9, 1e12, 300)[:, None])[:, 0]
    assert np.isfinite(found).all()
    assert (np.diff(found) >= -1e-9).all()


@pytest.mark.parametrize("kind", KINDS)
def test_counts_are_drawn_with_their_variance(kind):
    options, family = KINDS[kind]
    table = table_of(hm.Target.counts(20, **options))
    drawn = table.observe(np.full((4000, 1), 20.0), np.ones(1), np.random.default_rng(0))
    assert drawn.mean() == pytest.approx(20, abs=4 * family(20).std() / 4000**0.5)
    assert drawn.var() == pytest.approx(family(20).var(), rel=4 * (4 / 4000) ** 0.5)


@pytest.mark.parametrize("log", [False, True])
def test_long_tails_score_as_the_normal_error_that_is_as_rare(log):
    table = table_of(hm.Target(5.0, sd=0.3, discrepancy_sd=0.4, tails=4, log=log))
    values = np.linspace(0.1, 40, 50)[:, None]
    errors = np.log(values / 5) if log else values - 5
    exact = stats.norm.ppf(stats.t.cdf(errors, 4, scale=0.5))
    np.testing.assert_allclose(scores(table, values), exact, atol=1e-7)
    density = stats.t.logpdf(errors, 4, scale=0.5) - log * np.log(5)
    np.testing.assert_allclose(log_density(table, values), density, atol=1e-8)
    np.testing.assert_allclose(table.value_at(table.gap(values)), values, rtol=1e-6)
    differences = (table.gap(values + 1e-6) - table.gap(values - 1e-6)) / 2e-6
    np.testing.assert_allclose(table.slope(values), differences, rtol=1e-4)


def test_each_column_keeps_its_own_shape_beside_the_others():
    targets = {
        "plain": hm.Target(1, sd=2),
        "counted": hm.Target.counts([3, np.nan, 9], trials=[10, np.nan, 20]),
        "range": hm.Target.between(0, 1),
        "tailed": hm.Target(4, sd=1, tails=3),
    }
    table = TargetTable.of(targets)
    values = np.array([[2.0, 6.0, 4.0, 1.5, 30.0]])
    alone = [table_of(targets[k]).gap(values[:, own]) for k, own in table.arrays.items()]
    np.testing.assert_allclose(table.gap(values), np.hstack(alone))
    rows = np.array([2, 4])
    np.testing.assert_allclose(table.take(rows).gap(values[:, rows]), np.hstack(alone)[:, rows])
    np.testing.assert_allclose(table.gap(values[:, rows], rows), np.hstack(alone)[:, rows])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hm.Target.counts([1, 2.5]), "whole numbers from 0 up; got 2.5"),
        (lambda: hm.Target.counts(-1), "whole numbers"),
        (lambda: hm.Target.counts([3, 9], trials=5), "none may be below its count"),
        (lambda: hm.Target.counts([3, 9], trials=[10, 10, 10]), "the shape"),
        (lambda: hm.Target.counts(3, trials=5, dispersion=2), "not both"),
        (lambda: hm.Target.counts(3, dispersion=0), "above 0"),
        (lambda: hm.Target(3, sd=1, tails=0.5), "at least 1"),
        (lambda: hm.Target(3, sd=0, tails=4), "needs an sd"),
    ],
)
def test_impossible_errors_are_refused(make, message):
    with pytest.raises(hm.HistmatchError, match=message):
        make()
