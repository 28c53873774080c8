"""Errors to be estimated: how they are asked for, and their likelihood."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import histmatch as hm
from histmatch.problem.likelihood import TargetLikelihood
from histmatch.problem.target_table import TargetTable
from histmatch.problem.targets import target_data, target_from

RNG = np.random.default_rng(0)
SEEN = pd.Series(5 + RNG.normal(size=30), pd.date_range("2020", periods=30, freq="2D"))
APART = 2.0 * np.abs(np.subtract.outer(range(30), range(30)))
BOTH = {"discrepancy_sd": "estimate", "discrepancy_correlation_length": "estimate"}
LENGTH = np.exp(2.0)  # one of those that are factorised


def test_the_likelihood_is_the_multivariate_normal_at_each_rows_sizes():
    target = hm.Target(SEEN, sd="estimate", bias="estimate", **BOTH)
    likelihood = TargetLikelihood(target_from(target_data(target)))
    sizes = {
        "sd": np.array([0.1, 1.0]),
        "discrepancy_sd": np.array([2.0, 0.5]),
        "discrepancy_correlation_length": np.array([LENGTH, LENGTH**2]),
        "bias": np.array([0.0, -1.0]),
    }
    errors = RNG.normal(size=(2, 30))
    directions = RNG.normal(size=(3, 30))
    for row, (sd, size, length, bias) in enumerate(zip(*sizes.values(), strict=True)):
        matrix = sd**2 * np.eye(30) + size**2 * np.exp(-APART / length)
        exact = stats.multivariate_normal(np.full(30, bias), matrix).logpdf(errors[row])
        assert likelihood.log_density(errors, sizes)[row] == pytest.approx(exact, abs=1e-6)
        information = directions @ np.linalg.solve(matrix, directions.T)
        np.testing.assert_allclose(
            likelihood.information(directions, sizes)[row], information, 1e-6
        )


@pytest.mark.parametrize("options", [{"tails": 4}, {"log": True}, {"sd": 0}])
def test_the_likelihood_is_that_of_the_same_errors_when_stated(options):
    options = {"sd": np.linspace(0.1, 0.2, 30)} | options
    likelihood = TargetLikelihood(hm.Target(SEEN, **BOTH, **options))
    sizes = {"discrepancy_sd": 0.3, "discrepancy_correlation_length": LENGTH}
    table = TargetTable.of({"y": hm.Target(SEEN, **sizes, **options)})
    outputs = SEEN.to_numpy() + 0.3 * RNG.normal(size=(1, 30))
    stated = table.ties[0].covariance.log_density(table.gap(outputs))
    stated += table.log_ratios(outputs).sum()
    rows = {name: np.array([size]) for name, size in sizes.items()}
    assert likelihood.log_density(likelihood.errors(outputs), rows) == pytest.approx(stated, 1e-6)


def test_a_long_record_in_blocks_is_nearly_exact():
    apart = np.abs(np.subtract.outer(range(900), range(900)))
    matrix = 0.01 * np.eye(900) + np.exp(-apart / LENGTH**2)
    errors = np.linalg.cholesky(matrix) @ RNG.normal(size=900)
    likelihood = TargetLikelihood(hm.Target(errors, sd=0.1, **BOTH))
    sizes = {"discrepancy_sd": np.ones(1), "discrepancy_correlation_length": np.array([LENGTH**2])}
    exact = stats.multivariate_normal(cov=matrix).logpdf(errors)
    assert likelihood.log_density(errors, sizes)[0] == pytest.approx(exact, abs=1e-3)


def test_a_length_is_estimated_in_days_along_the_dates_of_each_site():
    sites = pd.concat({"north": SEEN, "south": SEEN}, names=["site", "date"])
    prior = hm.Target(sites, sd=0.1, **BOTH).unknown["discrepancy_correlation_length"].prior
    assert prior.bounds == pytest.approx((2 / 5, 58 / 2))


def test_a_target_shows_what_is_unknown():
    prior = hm.LogUniform(0.1, 2)
    target = hm.Target(3.0, sd=0.1, discrepancy_sd=prior)
    assert target.discrepancy_sd == prior
    assert repr(target) == f"Target(3, sd=0.1, discrepancy_sd={prior!r})"
    assert target != hm.Target(3.0, sd=0.1, discrepancy_sd=hm.LogUniform(0.1, 3))
    assert target == target_from(target_data(target))


@pytest.mark.parametrize(
    ("seen", "options", "message"),
    [
        (3.0, {"sd": "estimate"}, "one observation is too few.*Give a prior"),
        (SEEN[:6], {"sd": 0.1, **BOTH}, "6 observations are too few"),
        (SEEN, {"sd": "estimate", "discrepancy_sd": "estimate"}, "nothing tells them apart"),
        (SEEN, {"sd": stats.norm(1, 1)}, "must not allow negative"),
        (SEEN, {"sd": hm.Integer(1, 3)}, "must be continuous"),
        (SEEN, {"sd": 1, "discrepancy_correlation_length": "estimate"}, "give discrepancy_sd"),
        (SEEN, {"sd": 1, "correlation_length": "estimate", **BOTH}, "only one of the two"),
        (SEEN, {"sd": 1, "bias": "estimate", "log": True}, "an input that scales"),
        (SEEN, {"sd": "estimate", "share": 0.9}, "with a share"),
        (np.ones(5001), {"sd": "estimate"}, "at most 5,000"),
    ],
)
def test_what_cannot_be_estimated_is_refused(seen, options, message):
    with pytest.raises(hm.HistmatchError, match=message):
        hm.Target(seen, **options)


def test_observations_that_the_inputs_could_fit_need_a_prior():
    space = dict.fromkeys("abcdef", (0, 1))
    with pytest.raises(hm.HistmatchError, match=r"beside 6 inputs, which takes 10.*Give a prior"):
        hm.Study(space, {"y": hm.Target(SEEN[:8], sd="estimate")})
    assert hm.Study(
        space, {"y": hm.Target(SEEN[:8], sd=hm.LogUniform(1, 9))}
    ).estimated_errors.empty
