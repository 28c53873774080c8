import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import approx_fprime
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern

import histmatch as hm
from histmatch.emulators._process.kernels import KERNELS, correlation
from histmatch.emulators._process.kriging import Data, Hyperparameters, Kriging
from histmatch.emulators._process.warping import warp

LENGTHS = np.array([0.5, 0.9, 0.7])


def function(x):
    return np.sin(4 * x[:, 0]) + x[:, 1] ** 2 + 0.3 * x[:, 0] * x[:, 2]


@pytest.fixture
def runs():
    x = np.random.default_rng(0).random((40, 3))
    return x, function(x)


@pytest.fixture
def new():
    return np.random.default_rng(1).random((300, 3))


def dense(x, y, new, kernel, trend):
    """The Student-t formulas with explicit inverses."""

    def basis(points):
        return np.column_stack([np.ones(len(points)), points])[:, : 4 if trend == "linear" else 1]

    inverse = np.linalg.inv(correlation(x / LENGTHS, x / LENGTHS, kernel))
    t, h = correlation(x / LENGTHS, new / LENGTHS, kernel), basis(x)
    w = np.linalg.inv(h.T @ inverse @ h)
    beta = w @ h.T @ inverse @ y
    e, u = y - h @ beta, basis(new).T - h.T @ inverse @ t
    size = e @ inverse @ e / (len(y) - h.shape[1] - 2)
    prior = correlation(new / LENGTHS, new / LENGTHS, kernel)
    return basis(new) @ beta + t.T @ inverse @ e, size * (prior - t.T @ inverse @ t + u.T @ w @ u)


@pytest.mark.parametrize("trend", ["constant", "linear"])
@pytest.mark.parametrize("kernel", KERNELS)
def test_agrees_with_the_dense_formulas(runs, new, kernel, trend):
    gp = hm.GaussianProcess(kernel=kernel, trend=trend, lengthscales=LENGTHS).fit(*runs)
    mean, covariance = dense(*runs, new, kernel, trend)
    np.testing.assert_allclose(gp.predict(new)[0], mean, atol=1e-6)
    np.testing.assert_allclose(gp.predict(new)[1], np.diag(covariance), rtol=1e-4, atol=1e-9)
    np.testing.assert_allclose(gp.covariance(new), covariance, rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize(
    ("kernel", "theirs"),
    [
        ("matern52", Matern(LENGTHS, nu=2.5)),
        ("matern32", Matern(LENGTHS, nu=1.5)),
        ("squared_exponential", RBF(LENGTHS)),
    ],
)
def test_agrees_with_scikit_learn(runs, new, kernel, theirs):
    # A flat prior on the constant is the limit of a constant kernel with a large variance.
    gp = hm.GaussianProcess(kernel=kernel, lengthscales=LENGTHS, nugget=1e-4).fit(*runs)
    peer = GaussianProcessRegressor(theirs + ConstantKernel(1e5), alpha=1e-4, optimizer=None)
    mean, sd = peer.fit(*runs).predict(new, return_std=True)
    np.testing.assert_allclose(gp.predict(new)[0], mean, atol=1e-5)
    variance = gp.hyperparameters["variance"] * (sd**2 + 1e-4)
    np.testing.assert_allclose(gp.predict(new)[1], variance, rtol=1e-4)


@pytest.mark.parametrize("trend", ["constant", "linear"])
def test_leave_one_out_equals_refitting(runs, trend):
    x, y = runs
    options = {"trend": trend, "lengthscales": LENGTHS}
    closed = np.array(hm.GaussianProcess(**options).fit(x, y).leave_one_out())
    for i in range(0, 40, 7):
        rest = hm.GaussianProcess(**options).fit(np.delete(x, i, 0), np.delete(y, i))
        np.testing.assert_allclose(closed[:, i], np.ravel(rest.predict(x[[i]])), rtol=1e-6)


def test_shrunk_trend_and_ridge_equal_a_larger_kernel(runs, new):
    x, y = runs
    bends, ridge, shrinkage = np.array([1, 0, -2.0]), np.array([[1, -1, 0.5]]), np.arange(1, 7.0)
    hyper = Hyperparameters(LENGTHS, bends, 0.0, ridge, shrinkage)
    model = Kriging(Data(x, y, "matern52", np.empty(0, np.intp)), hyper)
    w = warp(np.vstack([x, new]), bends) - 0.5
    scaled, terms = np.hstack([w / LENGTHS, w @ ridge.T]), np.hstack([w, 4 * w**2 - 1 / 3])
    k = correlation(scaled, scaled, "matern52") + terms / shrinkage @ terms.T + 1e6
    solved = np.linalg.solve(k[:40, :40], k[:40, 40:])
    mean, variance = model.predict(new)
    np.testing.assert_allclose(mean, solved.T @ y, atol=1e-5)
    share = np.diag(k)[40:] - (solved * k[:40, 40:]).sum(axis=0)
    np.testing.assert_allclose(variance / model.variance, share, atol=1e-6)


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("kernel", KERNELS)
def test_gradient_equals_finite_differences(
    restricted_loss, restricted_gradient, runs, kernel, noisy
):
    rng = np.random.default_rng(2)
    data = Data(1.1 * runs[0], runs[1], kernel, np.array([0, 2]), rng.random(40) if noisy else None)

    def model(t):
        parts = np.exp(t[:3]), t[3:6], np.exp(t[6] - 3), t[None, 7:10], np.exp(t[10:])
        return Kriging(data, Hyperparameters(*parts))

    at = rng.normal(0, 0.5, 16)
    numeric = approx_fprime(at, lambda t: restricted_loss(model(t)), 1e-6)
    np.testing.assert_allclose(np.delete(restricted_gradient(model(at)), 10), numeric, atol=2e-4)


@given(st.integers(-9, 9), st.integers(-30, 30))
def test_units_do_not_matter(x_power, y_power):
    x = np.random.default_rng(0).random((60, 3))
    a, b = 10.0 ** (x_power * np.array([1, -1, 0])), 10.0**y_power
    mean, variance = hm.GaussianProcess().fit(x[:30], function(x[:30])).predict(x[30:])
    other = hm.GaussianProcess().fit((x[:30] + 7) * a, (function(x[:30]) - 3) * b)
    other_mean, other_variance = other.predict((x[30:] + 7) * a)
    np.testing.assert_allclose(other_mean / b + 3, mean, atol=1e-8)
    np.testing.assert_allclose(other_variance / b**2, variance, rtol=1e-4)


def test_an_exactly_linear_output_is_extrapolated(runs, new):
    x, slope = runs[0], np.array([2.0, -3.0, 0.5])
    mean, variance = hm.GaussianProcess().fit(x, x @ slope + 1).predict(1.5 * new)
    np.testing.assert_allclose(mean, 1.5 * new @ slope + 1, atol=1e-3)
    assert variance.max() < 1e-5


def test_noise_is_found_and_none_is_invented(new):
    rng = np.random.default_rng(3)
    x = rng.random((200, 3))
    noisy = hm.GaussianProcess().fit(x, function(x) + rng.normal(0, 0.1, 200))
    # A variance from about 170 degrees of freedom has a relative error of 0.11.
    assert noisy.hyperparameters["nugget_variance"] == pytest.approx(0.01, rel=0.33)
    exact = hm.GaussianProcess().fit(x, function(x))
    np.testing.assert_allclose(exact.predict(x)[0], function(x), atol=1e-3)


def test_a_weak_symmetric_input_is_not_written_off():
    x = np.random.default_rng(4).random((1030, 6))
    y = np.exp(x[:, :5].sum(axis=1) / 3) + 0.1 * (x[:, 5] - 0.5) ** 2
    mean, variance = hm.GaussianProcess().fit(x[:30], y[:30]).predict(x[30:])
    assert np.mean(np.abs(mean - y[30:]) < 3 * np.sqrt(variance)) > 0.9


def test_an_oblique_direction_is_learned():
    x = np.random.default_rng(5).random((560, 4))
    y = np.sin(5 * (x[:, 0] - x[:, 1] + x[:, 2]))
    plain, oblique = (hm.GaussianProcess(ridges=k).fit(x[:60], y[:60]) for k in (0, 1))
    (ridge,) = oblique.hyperparameters["ridges"]
    assert abs(ridge @ [1, -1, 1, 0]) / np.linalg.norm(ridge) / 3**0.5 > 0.99
    errors = [np.std(gp.predict(x[60:])[0] - y[60:]) for gp in (plain, oblique)]
    assert errors[1] < errors[0] / 5


def test_a_warm_start_carries_on_from_the_earlier_fit():
    x = np.random.default_rng(5).random((60, 4))
    y = np.sin(5 * (x[:, 0] - x[:, 1] + x[:, 2]))
    first = hm.GaussianProcess(ridges=1).fit(x[:50], y[:50])
    warm = hm.GaussianProcess(restarts=0).fit(x, y, start=first)
    cold = hm.GaussianProcess(restarts=0).fit(x, y)
    assert [len(gp.hyperparameters["ridges"]) for gp in (warm, cold)] == [1, 0]
    assert np.std(warm.leave_one_out()[0] - y) < np.std(cold.leave_one_out()[0] - y)


def test_nearly_equal_runs_need_only_bounded_jitter(runs):
    x = np.vstack([runs[0], runs[0] + 1e-13])
    gp = hm.GaussianProcess(kernel="squared_exponential", lengthscales=50).fit(x, function(x))
    assert gp.hyperparameters["jitter"] <= 1e-6
    assert np.isfinite(gp.predict(x)).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x, y: hm.GaussianProcess(kernel="matern25"), "matern52"),
        (lambda x, y: hm.GaussianProcess(lengthscales=[1, 0]), "above 0"),
        (lambda x, y: hm.GaussianProcess(lengthscales=[1, 1]).fit(x, y), "each of the 3"),
        (lambda x, y: hm.GaussianProcess().fit(x[:3], y[:3]), "too few runs"),
        (lambda x, y: hm.GaussianProcess(trend="linear").fit(x[:5], y[:5]), "linear trend"),
        (lambda x, y: hm.GaussianProcess().fit(x, y, noise=-1), "not negative"),
        (lambda x, y: hm.GaussianProcess().fit(np.arange(200_001), np.ones(200_001)), "at most"),
    ],
)
def test_mistakes_are_named(runs, call, message):
    with pytest.raises(ValueError, match=message):
        call(*runs)
