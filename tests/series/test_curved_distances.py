"""Long outputs whose distance from the observations is far from quadratic in their components."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import histmatch as hm

SPACE = hm.Space(dict.fromkeys("abcd", (0, 1)))
DAYS = np.arange(40.0)
POINTS = SPACE.sample(20_000, seed=1)
CUTOFF = stats.chi2.ppf(0.995, len(DAYS))
TRUE = pd.DataFrame([[0.6, 0.4, 0.5, 0.45]], columns=list(SPACE))


def outbreak(points):
    a, b, c, d = points.to_numpy().T
    susceptible = 1
    infectious = 10 ** (1.5 * c - 4)
    cases = []
    for _ in DAYS:
        new = susceptible * (1 - np.exp(-(0.4 + 0.5 * a) * infectious))
        susceptible = susceptible - new
        infectious = infectious * (0.85 - 0.2 * b) + new
        cases.append(5000 * new * (0.3 + d) + 0.5)
    return np.array(cases).T


def dose(points):
    a, b, c, d = points.to_numpy().T[:, :, None]
    hours = 0.3 + DAYS / 2
    course = np.exp(-0.03 * 10**b * hours) - np.exp(-(1 + 3 * c) * hours)
    return 10 * (0.5 + a) * course + 0.3 * d * np.exp(-0.05 * hours)


def first_wave(model, target, **options):
    design = SPACE.design(40, seed=0)
    values = pd.DataFrame(model(design), design.index, [f"y[{k}]" for k in range(len(DAYS))])
    return hm.Wave(SPACE, {"y": target}, design.join(values), samples=500, seed=0, **options)


@pytest.fixture(scope="module")
def with_tails():
    """A wave, and the exact distance at each of the points."""
    truth = outbreak(TRUE)[0]
    sd = 0.25 * truth.mean()
    seen = truth + sd * np.random.default_rng(1).standard_t(4, len(DAYS))
    wave = first_wave(outbreak, hm.Target(seen, sd=sd, tails=4), transforms="log")
    scores = stats.norm.isf(stats.t.sf(np.abs(outbreak(POINTS) - seen) / sd, 4))
    return wave, (scores**2).sum(axis=1)


def test_the_emulators_doubt_rules_out_nothing_that_fits(with_tails):
    wave, distances = with_tails
    assert wave.nroy.contains(POINTS[distances <= CUTOFF]).mean() > 0.99


def test_far_inputs_have_no_chance_where_the_tails_flatten_the_distance(with_tails):
    wave, distances = with_tails
    assert wave.nroy.probability(POINTS[distances > 2 * CUTOFF]).max() < 0.05


def test_correlated_errors_on_the_log_scale_keep_the_edge():
    covariance = 0.16 * np.exp(-np.abs(DAYS[:, None] - DAYS) / 6) + 0.01 * np.eye(len(DAYS))
    root = np.linalg.cholesky(covariance)
    seen = dose(TRUE)[0] * np.exp(root @ np.random.default_rng(1).normal(size=len(DAYS)))
    target = hm.Target(seen, log=True, sd=0.1, discrepancy_sd=0.4, discrepancy_correlation_length=6)
    true = (np.linalg.solve(root, np.log(dose(POINTS) / seen).T) ** 2).sum(axis=0) <= CUTOFF
    kept = first_wave(dose, target).nroy.contains(POINTS)
    assert kept[true].mean() > 0.99
    assert true[kept].mean() > 0.8


def test_errors_on_the_log_scale_allow_runs_that_dip_below_zero():
    def model(points):
        return dose(points) - 0.3

    assert (model(SPACE.design(40, seed=0)) < 0).any()
    target = hm.Target(model(TRUE)[0], log=True, sd=0.2, correlation_length=6)
    assert first_wave(model, target).nroy.contains(TRUE).all()
