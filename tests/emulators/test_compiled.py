"""The compiled loops against plain numpy and extended precision, and the threads that run them."""

import multiprocessing
import os
import subprocess
import sys
import threading
import time
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import approx_fprime
from threadpoolctl import threadpool_info, threadpool_limits

import histmatch as hm
from histmatch import _threads as threads
from histmatch._errors import InputError
from histmatch.emulators._process import likelihood
from histmatch.emulators._process.derivatives import differentiate
from histmatch.emulators._process.kernels import KERNELS, correlation
from histmatch.emulators._process.kriging import Data, Hyperparameters, Kriging
from histmatch.emulators._process.newton import advance, prior
from histmatch.emulators._process.objective import arguments, restricted
from histmatch.emulators._process.predictor import Pack
from histmatch.emulators._process.warping import warp
from histmatch.emulators._protocol import FitError

FORMS = {
    "plain": {},
    "linear and noisy": {"trend": [0, 2], "noisy": True},
    "bent": {"bent": True, "trend": [1]},
    "remote": {"remote": True, "shrunk": True},
    "everything": {"bent": True, "ridges": 2, "shrunk": True},
}


def model_of(n, kernel="matern52", *, length=0.7, nugget=1e-4, trend=(), **form):
    rng = np.random.default_rng(n)
    inputs = rng.uniform(-0.05, 1.05, (n, 3))
    outputs = np.sin(inputs @ [2.0, 1.0, -1.0]) + inputs[:, 0] ** 2
    noise = rng.uniform(0.5, 2, n) if form.get("noisy") else None
    hyper = Hyperparameters(
        length * np.array([1.0, 1.5, 3.0]),
        np.array([3.0, 0.0, -5.0]) * form.get("bent", False),
        nugget,
        rng.normal(size=(form.get("ridges", 0), 3)),
        np.exp(rng.normal(size=6 * form.get("shrunk", False))),
        1e-3 * form.get("remote", False),
    )
    remoteness = rng.random(n) ** 4 if form.get("remote") else None
    data = Data(inputs, outputs, kernel, np.array(trend, dtype=np.intp), noise, remoteness)
    return Kriging(data, hyper)


def forward(matrix, right):
    """Return L⁻¹ times `right`, where LLᵀ = `matrix`, in the arrays' own precision."""
    both = np.hstack([matrix, right])
    for k in range(len(matrix)):
        both[k] /= np.sqrt(both[k, k])
        both[k + 1 :] -= np.outer(both[k, k + 1 : len(matrix)], both[k])
    return both[:, len(matrix) :]


def reference(model, points, kind=np.longdouble):
    """Universal kriging in plain numpy: the mean, and the share of the process variance."""
    data, hyper = model.data, model.hyper
    n = len(data.inputs)
    centred = warp(np.vstack([data.inputs, points]).astype(kind), hyper.bends) - 0.5
    scaled = np.hstack([centred / hyper.lengths, centred @ hyper.ridges.T])
    distance = np.sqrt(((scaled[:n, None] - scaled) ** 2).sum(axis=2))
    s = distance * np.sqrt(kind(5 if data.kernel == "matern52" else 3))
    cross = {
        "matern52": (1 + s + s**2 / 3) * np.exp(-s),
        "matern32": (1 + s) * np.exp(-s),
        "squared_exponential": np.exp(-(distance**2) / 2),
    }[data.kernel]
    basis = model.basis(centred.T)
    matrix = cross[:, :n] + np.diag(model.diagonal + model.jitter)
    whitened = forward(matrix, np.column_stack([data.outputs, basis[:, :n].T, cross[:, n:]]))
    y, h, w = np.split(whitened, [1, 1 + len(basis)], axis=1)
    prior = np.diag(np.append(np.zeros(1 + len(data.trend)), hyper.shrinkage))
    solved = forward(h.T @ h + prior, np.hstack([h.T @ y, basis[:, n:] - h.T @ w]))
    u = solved[:, 1:]
    return y[:, 0] @ w + solved[:, 0] @ u, 1 - (w**2).sum(axis=0) + (u**2).sum(axis=0)


def points_of(size):
    return np.random.default_rng(1).uniform(-0.2, 1.2, (size, 3))


@pytest.mark.parametrize("kernel", KERNELS)
def test_correlations_match_numpy_at_any_distance(kernel):
    far = np.append(0, np.geomspace(1e-9, 1e200, 3000))[:, None]
    near = np.linspace(0, 20, 3000)[:, None]
    model = model_of(8, kernel)
    for points, tolerance in ((near, {"rtol": 1e-13}), (far[far[:, 0] < 1e99], {"atol": 1e-15})):
        found = model._correlation(np.zeros((1, 1)), points)
        expected = correlation(np.zeros((1, 1)), points, kernel)
        np.testing.assert_allclose(found, expected, **{"rtol": 0} | tolerance)
    assert 0 <= model._correlation(np.zeros((1, 1)), far)[0, -1] < 1e-100


@pytest.mark.parametrize("n", [7, 36, 71])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kernel", KERNELS)
def test_predictions_match_the_formulas(kernel, form, n):
    model, points = model_of(n, kernel, **FORMS[form]), points_of(70)
    mean, variance = model.predict(points)
    expected, share = reference(model, points)
    np.testing.assert_allclose(mean, expected, atol=1e-9)
    np.testing.assert_allclose(variance / model.variance, share, atol=1e-10)


@pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="no extended precision here")
@pytest.mark.parametrize("kernel", ["matern52", "squared_exponential"])
def test_long_lengths_keep_their_accuracy(kernel):
    model, points = model_of(150, kernel, length=30, nugget=0.0), np.abs(points_of(200)) % 1
    assert np.linalg.cond(model.factor) ** 2 > 1e13
    mean, variance = model.predict(points)
    expected, share = reference(model, points)
    plain, plain_share = reference(model, points, np.float64)
    # Rounding the matrix alone costs digits, so the measure is plain substitution in doubles.
    error = np.abs(variance / model.variance - share)
    assert error.max() < 4 * np.abs(plain_share - share).max()
    assert np.abs(mean - expected).max() < 10 * np.abs(plain - expected).max()
    assert (error < 0.02 * share).all()


@pytest.mark.parametrize("form", FORMS)
def test_a_prediction_does_not_depend_on_its_batch_or_its_layout(form):
    model, points = model_of(50, **FORMS[form]), points_of(301)
    whole = np.array(model.predict(points))
    for size in (1, 7, 33):
        parts = [model.predict(points[k : k + size]) for k in range(0, len(points), size)]
        np.testing.assert_array_equal(np.hstack(parts), whole)
    frozen = np.asfortranarray(points)[::-1]
    frozen.flags.writeable = False
    np.testing.assert_array_equal(model.predict(frozen), whole[:, ::-1])
    assert np.shape(model.predict(points[:0])) == (2, 0)
    with pytest.raises(InputError, match="3 columns"):
        model.predict(points[:, :2])


@pytest.mark.parametrize("length", [0.3, 30])
@pytest.mark.parametrize("form", FORMS)
def test_the_bound_is_never_below_the_variance_and_is_below_the_prior(form, length):
    model = model_of(90, length=length, nugget=1e-12, **FORMS[form])
    points = np.vstack([points_of(500), model.data.inputs])
    (mean, variance), (same, bound) = model.predict(points), model.predictor()(points, bound=True)
    np.testing.assert_array_equal(same, mean)
    assert (bound >= variance).all()
    assert np.median(variance) < np.median(bound) < model.variance


@pytest.mark.parametrize("n", [8, 32, 75, 128])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kernel", KERNELS)
def test_the_compiled_loss_and_gradient_match_numpy(
    restricted_loss, restricted_gradient, kernel, form, n
):
    model = model_of(n, kernel, **FORMS[form])
    hyper = model.hyper
    arrays = arguments(model.data, len(hyper.ridges), len(hyper.shrinkage))
    assessed(arrays, packed(hyper) + 0.3, 0.1, 0.1)  # it must leave nothing behind
    loss, gradient, _ = assessed(arrays, packed(hyper), hyper.nugget, hyper.distance_nugget)
    assert loss == pytest.approx(restricted_loss(model), rel=1e-9)
    np.testing.assert_allclose(gradient, restricted_gradient(model), rtol=1e-6, atol=1e-6)


def assessed(arrays, x, nugget, distance_nugget):
    loss = restricted(x, nugget, distance_nugget, *arrays[0])
    differentiate(x, *arrays[1])
    return loss, *arrays[1][-2:]


def packed(hyper):
    parts = np.log(hyper.lengths), hyper.bends, [0], hyper.ridges.ravel(), [0]
    return np.concatenate([*parts, np.log(hyper.shrinkage)])


def test_the_information_is_the_average_information_of_dense_algebra():
    model = model_of(40, ridges=1, remote=True, shrunk=True)
    hyper, data, x = model.hyper, model.data, packed(model.hyper)

    def covariance(step):
        y = x + step
        scales = (
            hyper.nugget * np.exp(y[6]),
            y[7:10][None],
            np.exp(y[11:]),
            hyper.distance_nugget * np.exp(y[10]),
        )
        moved = Kriging(data, Hyperparameters(np.exp(y[:3]), y[3:6], *scales))
        terms = moved.basis(moved.warped.T - 0.5)[1:]
        return moved.factor @ moved.factor.T + terms.T / moved.hyper.shrinkage @ terms

    a = model.alpha / np.sqrt(model.misfit / model.dof)
    steps = np.delete(1e-5 * np.eye(len(x)), [3, 4, 5], axis=0)  # bends keep only the main term
    changes = np.array([(covariance(step) - covariance(-step)) @ a / 2e-5 for step in steps])
    profiled = model.precision() - np.outer(a, a) / model.dof
    information = assessed(arguments(data, 1, 6), x, hyper.nugget, hyper.distance_nugget)[2]
    kept = np.ix_(*[steps.any(axis=0)] * 2)
    expected = np.triu(changes @ profiled @ changes.T / 2)
    np.testing.assert_allclose(information[kept], expected, rtol=1e-3, atol=1e-5)


def test_the_priors_slope_is_their_derivative():
    x, pulls = np.random.default_rng(0).normal(size=17), np.empty((2, 17))
    numeric = approx_fprime(x, lambda y: prior(y, 3, 6, 0.5, pulls), 1e-7)
    prior(x, 3, 6, 0.5, pulls)
    np.testing.assert_allclose(pulls[0], numeric, atol=1e-5)


def test_a_step_solves_the_damped_system_within_its_limits():
    rng = np.random.default_rng(0)
    root, gradient, pulls = rng.normal(size=(6, 6)), rng.normal(size=6), rng.random((2, 6))
    slope, free, moved = gradient + pulls[0], np.arange(6) != 4, np.empty(6)
    limits = np.repeat([[-9.0], [9.0], [1.0]], 6, axis=1)
    limits[int(slope[5] < 0), 5] = 0  # the last entry is pressed against a bound
    limits[:2, 0] = -1e-3, 1e-3  # and the first would overshoot one
    hessian, brake = root @ root.T, 0.5 * (np.abs(slope) + 0.02)
    known = np.zeros(6), gradient, np.triu(hessian), pulls, free, limits
    promised = advance(*known, 0.5, moved, np.zeros(1, dtype=np.int64))
    step = np.linalg.solve((hessian + np.diag(pulls[1] + brake))[:4, :4], -slope[:4])
    assert abs(step[0]) > 1e-3
    step = np.clip(np.r_[step, 0, 0], *limits[:2])
    np.testing.assert_allclose(moved, step, atol=1e-7)
    assert promised == pytest.approx(step @ (brake * step - slope) / 2)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kernel", KERNELS)
def test_the_mean_alone_and_its_gradient_match_the_prediction(kernel, form):
    predictor = model_of(45, kernel, **FORMS[form]).predictor((-1.0, 2.0), (5.0, 3.0))
    points = 2 * points_of(70) - 1
    np.testing.assert_array_equal(predictor.mean(points), predictor(points)[0])
    ahead, behind = (
        [predictor.mean(points + s * step) for step in 1e-6 * np.eye(3)] for s in (1, -1)
    )
    numeric = np.subtract(ahead, behind) / 2e-6
    other = model_of(20, ridges=2, trend=(1,)).predictor()  # of other sizes, to be stepped over
    means, slopes = Pack([other, predictor])(points)
    np.testing.assert_allclose(means.T, [other.mean(points), predictor.mean(points)], atol=1e-9)
    np.testing.assert_allclose(slopes[:, 1].T, numeric, rtol=1e-3, atol=1e-4)


def test_a_search_ends_in_the_same_place_however_often_it_is_broken_off(monkeypatch):
    model, search = model_of(40, ridges=1, remote=True, shrunk=True), likelihood.Search(bends=True)
    whole = search.descend(model.data, model.hyper)
    assert whole.loss < replace(search, steps=2).descend(model.data, model.hyper).loss
    monkeypatch.setattr(likelihood, "_UNBROKEN", 0)
    broken = search.descend(model.data, model.hyper)
    assert broken.loss == whole.loss
    np.testing.assert_array_equal(packed(broken.hyper), packed(whole.hyper))


def test_a_loss_that_is_not_finite_is_an_error():
    model = model_of(20)
    with pytest.raises(FitError, match="not finite"):
        likelihood.Search().descend(model.data, replace(model.hyper, bends=np.full(3, np.nan)))


@pytest.fixture
def cores(monkeypatch):
    """Pretend to have three cores and no limit from the environment."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1, 2}, raising=False)
    for name in threads._LIMITS:
        monkeypatch.delenv(name, raising=False)
    with threadpool_limits(3):
        if threads.thread_count() < 3:
            pytest.skip("this BLAS was built for one thread")
        yield


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_thread_limits_are_honoured_and_put_back(cores, monkeypatch):
    with threads.one_blas_thread(), threads.one_blas_thread():
        assert {library.get_num_threads() for library in threads._blas()} <= {1}
        assert threads.thread_count() == 3
    assert blas_threads() <= {3}
    monkeypatch.setenv("OMP_NUM_THREADS", "2,1")
    assert threads.thread_count() == 2
    if threads._blas():
        with threadpool_limits(1):
            assert threads.thread_count() == 1


def test_work_is_shared_once_and_leaves_no_thread(cores):
    together, before = threading.Barrier(3, timeout=60), threading.active_count()

    def task(item):
        together.wait()
        return item, threads.thread_count()

    assert threads.spread(task, range(6)) == [(item, 1) for item in range(6)]
    assert threading.active_count() == before


def test_the_earliest_error_is_raised(cores):
    together = threading.Barrier(3, timeout=60)

    def task(item):
        together.wait()
        raise ValueError(f"item {item}")

    with pytest.raises(ValueError, match="item 0"):
        threads.spread(task, range(3))
    assert blas_threads() <= {3}


def fit_and_predict():
    data = model_of(130).data
    return np.array(hm.GaussianProcess().fit(data.inputs, data.outputs).predict(points_of(50_000)))


def test_results_do_not_depend_on_the_number_of_threads(cores):
    shared = fit_and_predict()
    with threadpool_limits(1):
        np.testing.assert_array_equal(fit_and_predict(), shared)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")  # other libraries' threads
def test_a_forked_child_can_use_threads_after_its_parent(cores):
    expected = fit_and_predict()
    child = multiprocessing.get_context("fork").Process(
        target=lambda: np.testing.assert_array_equal(fit_and_predict(), expected), daemon=True
    )
    child.start()
    child.join(120)
    assert child.exitcode == 0


def test_narrow_vectors_and_no_place_for_a_cache_give_the_same_answers():
    script = (
        "import numba.core.caching as c; c.CacheImpl._locator_classes = []\n"
        "import histmatch as hm, numpy as np\n"
        "from histmatch._stages import shown\n"
        "x = np.linspace(0, 1, 21); y = np.sin(9 * x) + np.cos(999 * x * x) / 9\n"
        "with shown('Wave 1'):\n"
        "    answer = np.ravel(hm.GaussianProcess().fit(x, y).predict(x[1:] - 0.02))\n"
    )
    report = (
        "from histmatch.emulators._process import compiled\n"
        "assert compiled.LANES == 8\n"
        "print(*answer)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script + report],
        env=os.environ | {"NUMBA_CPU_NAME": "generic"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("Compiling for this processor") == 1
    x = np.linspace(0, 1, 21)
    model = hm.GaussianProcess().fit(x, np.sin(9 * x) + np.cos(999 * x * x) / 9)
    expected = np.ravel(model.predict(x[1:] - 0.02))
    np.testing.assert_allclose(np.array(done.stdout.split(), float), expected, atol=1e-6)


def test_an_interrupt_ends_the_work_of_other_threads(monkeypatch):
    monkeypatch.setattr(threads, "thread_count", lambda: 2)
    both, ended = threading.Barrier(2), []

    def work(item):
        both.wait()
        if item == 0:
            raise KeyboardInterrupt("first")
        for _ in range(10_000):
            threads.check_interrupted()
            time.sleep(0.001)
        ended.append(item)

    with pytest.raises(KeyboardInterrupt, match="first"):
        threads.spread(work, [0, 1])
    assert not ended
