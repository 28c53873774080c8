"""The quick process by which divisions of the runs are judged."""

import numpy as np
import pytest

from histmatch.learning.jumps import _given, _Steps, stiff


@pytest.mark.parametrize(("n", "dim", "count"), [(20, 1, 4), (60, 3, 25), (160, 32, 150)])
def test_a_side_predicts_as_a_process_fitted_to_it_alone(n, dim, count):
    rng = np.random.default_rng(0)
    inputs, values, own = rng.random((n, dim)), rng.normal(size=n), rng.permutation(n) < count
    whole, side = stiff(inputs, values), stiff(inputs[own], values[own])
    found = _given(whole.factor @ whole.factor.T, values, own)
    np.testing.assert_allclose(found[:, own], side.leave_one_out(), rtol=1e-5)
    mean, variance = side.predict(inputs[~own])
    np.testing.assert_allclose(found[:, ~own], [mean, variance + side.nugget_variance], rtol=1e-5)


def test_the_best_step_is_that_of_brute_force():
    rng = np.random.default_rng(0)
    inputs = rng.random((40, 2))
    whole = stiff(inputs, inputs[:, 1] + (inputs[:, 0] > 0.3) + 0.01 * rng.normal(size=40))
    steps = inputs[:, 0] > np.sort(inputs[:, 0])[3:-4, None]
    gains = [(step @ whole.alpha) ** 2 / (step @ whole.precision() @ step) for step in steps]
    gain, sides = _Steps(whole).cut(inputs[:, 0])
    assert gain == pytest.approx(max(gains))
    np.testing.assert_array_equal(sides, steps[np.argmax(gains)])
    np.testing.assert_array_equal(sides, inputs[:, 0] > 0.3)
