"""The calibration keeps its two promises on errors that it has not seen."""

import numpy as np
import pytest
from scipy import stats

from histmatch.learning.calibration import calibrate, calibrate_together
from histmatch.learning.cross_validation import CrossValidation
from histmatch.learning.training import TrainingData
from histmatch.models.transforms import Transform


def calibrated(errors, mean=None, weight=1.0, outputs=1):
    """Calibrate a stated variance of 1, at runs that all meet the target."""
    ids, ones = np.arange(len(errors)), np.ones(len(errors))
    mean = ones if mean is None else mean
    runs = TrainingData(ids, ids[:, None], mean + errors, weight * ones, (-1e9, 1e9))
    return calibrate(CrossValidation(runs, Transform(), mean, ones), ones, ids % 5, outputs)


def factor(errors, **options):
    return calibrated(errors, **options)[0].factor


@pytest.mark.parametrize("n", [30, 300])
@pytest.mark.parametrize("law", [stats.norm(scale=2), stats.t(4, scale=2), stats.laplace(scale=2)])
def test_both_promises_hold_on_average_without_waste(law, n):
    rng = np.random.default_rng(0)
    sd = np.sqrt([factor(law.rvs(n, random_state=rng)) for _ in range(40)])
    for sigmas, spared in ((1.96, 0.05), (3, 0.01)):
        missed = 2 * law.sf(sigmas * sd)
        assert missed.mean() < spared + 3 * missed.std() / len(sd) ** 0.5
    needed = max(law.isf(0.025) / 1.96, law.isf(0.005) / 3)
    assert np.median(sd) < needed * (1 + 4 / n**0.5)


def test_the_cut_widens_with_more_outputs_and_with_no_run_near_the_targets():
    errors = stats.t(4).rvs(200, random_state=0)
    assert factor(errors, outputs=100) > 1.3 * factor(errors)
    assert factor(errors, weight=0.0) > 2 * factor(errors)


def test_the_size_follows_the_prediction_and_is_never_lowered():
    rng = np.random.default_rng(1)
    mean, ones = rng.random(2000), np.ones(2000)
    found, _ = calibrated(rng.normal(size=2000) * np.exp(3 * mean - 1), mean)
    low, middle, high = np.sqrt(found(np.array([0.0, 0.5, 0.9]), ones[:3]))
    assert low == 1
    assert np.log(high / middle) == pytest.approx(1.2, abs=0.1)


def test_a_run_has_no_part_in_the_calibration_that_tests_it():
    errors = np.random.default_rng(2).normal(size=50)
    spoilt = np.where(np.arange(50) % 5 == 0, 30 * errors, errors)
    before, after = (calibrated(e)[1] for e in (errors, spoilt))
    np.testing.assert_array_equal(after[::5], before[::5])
    assert (after[1::5] > 10 * before[1::5]).all()


def test_outputs_together_get_their_own_sizes():
    errors = np.random.default_rng(3).normal(size=(400, 3)) * [0.5, 2, 8]
    sizes = np.sqrt(calibrate_together(errors, np.ones(400), np.arange(400) % 5, 3.0, 1)[0]) / [
        0.5,
        2,
        8,
    ]
    np.testing.assert_allclose(sizes, 1.05, atol=0.15)
