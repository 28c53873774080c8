"""What every emulator promises."""

import copy

import numpy as np
import pytest
from scipy.stats import qmc
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, PolynomialFeatures

import histmatch as hm
from histmatch.emulators import Emulator, ScikitLearn, TorchProcess


class Cubic:
    """A user's own emulator, which inherits nothing: least squares on a cubic polynomial."""

    def terms(self, X):
        return PolynomialFeatures(3).fit_transform((X - self.centre) / self.scale)

    def fit(self, X, y):
        self.centre, self.scale = X.mean(axis=0), X.std(axis=0)
        H = self.terms(X)
        self.inverse = np.linalg.pinv(H)
        self.coefficients = self.inverse @ y
        residuals = y - H @ self.coefficients
        self.variance = residuals @ residuals / max(len(y) - H.shape[1], 1)
        return self

    def predict(self, X):
        H = self.terms(X)
        leverage = ((H @ self.inverse) ** 2).sum(axis=1)
        return H @ self.coefficients, self.variance * (1 + leverage)


def torch_process(**options):
    try:
        return TorchProcess(**options)
    except ImportError:
        pytest.skip("needs the torch extra")


def pipeline():
    process = GaussianProcessRegressor(Matern(0.7, "fixed", nu=2.5), alpha=1e-8, normalize_y=True)
    return ScikitLearn(make_pipeline(MinMaxScaler(), process))


BUILT_IN = {
    "default": hm.GaussianProcess,
    "torch": torch_process,
    "torch-sparse": lambda: torch_process(sparse=True, inducing_points=25),
    "torch-correlated": lambda: torch_process(correlated=True),
    "pipeline": pipeline,
    "forest": lambda: ScikitLearn(ExtraTreesRegressor(20)),
}
ALL = BUILT_IN | {"own": Cubic}


def function(X):
    return np.sin(3 * X[:, 0]) + np.exp(X[:, 1]) * X[:, 0]


X = qmc.LatinHypercube(2, rng=0).random(50)
Y = function(X)
NEW = np.random.default_rng(1).random((400, 2))


@pytest.fixture(params=ALL, scope="module")
def make(request):
    return ALL[request.param]


@pytest.fixture(scope="module")
def fitted(make):
    return make().fit(X, Y)


@pytest.fixture(params=BUILT_IN)
def built_in(request):
    return BUILT_IN[request.param]()


def is_forest(emulator):
    return isinstance(getattr(emulator, "regressor", None), ExtraTreesRegressor)


def assert_agree(got, expected, sds):
    """Means and standard deviations agree to a share of the typical standard deviation."""
    distance_nugget = sds * np.sqrt(expected[1].mean())
    np.testing.assert_allclose(got[0], expected[0], rtol=0, atol=distance_nugget)
    np.testing.assert_allclose(np.sqrt(got[1]), np.sqrt(expected[1]), rtol=0, atol=distance_nugget)


@pytest.mark.parametrize("rows", [1, 2, 400])
def test_gives_a_mean_and_a_variance_for_each_row(fitted, rows):
    assert isinstance(fitted, Emulator)
    mean, variance = fitted.predict(NEW[:rows])
    assert mean.shape == variance.shape == (rows,)
    assert mean.dtype == variance.dtype == np.float64
    assert (variance > 0).all()


def test_is_accurate_and_knows_its_error(fitted):
    mean, variance = fitted.predict(NEW)
    errors = function(NEW) - mean
    assert np.sqrt(np.mean(errors**2)) < 0.15 * Y.std()
    # Pukelsheim's bound, on which the usual cutoff rests.
    assert np.mean(np.abs(errors) < 3 * np.sqrt(variance)) >= 0.95
    assert np.sqrt(variance.mean()) < 0.3 * Y.std()


@pytest.mark.parametrize("factor", [1e-3, 1e9])
def test_units_do_not_matter(make, fitted, factor):
    scale, shift = np.array([1e-3, 1e6]), np.array([0.002, -3e6])
    other = make().fit(X * scale + shift, factor * (Y + 5))
    mean, variance = other.predict(NEW * scale + shift)
    got, expected = (mean / factor - 5, variance / factor**2), fitted.predict(NEW)
    # Rounding breaks a tree's ties another way, which redraws that tree.
    assert_agree(got, expected, 2 if is_forest(fitted) else 0.05)


def test_a_prediction_does_not_depend_on_its_batch(fitted):
    many = np.vstack([np.random.default_rng(2).random((5000, 2)), [[1e4, -1e4]], NEW[:20]])
    together = [part[-20:] for part in fitted.predict(many)]
    alone = np.hstack([fitted.predict(row[None]) for row in NEW[:20]])
    assert_agree(together, alone, 1e-4)


@pytest.mark.parametrize("value", [0.0, -7e5])
def test_a_constant_output_is_predicted(make, value):
    mean, variance = make().fit(X, np.full(len(X), value)).predict(NEW)
    np.testing.assert_allclose(mean, value, rtol=1e-9, atol=1e-9)
    assert (np.isfinite(variance) & (variance >= 0)).all()


@pytest.mark.parametrize("apart", [0, 1e-12])
def test_repeated_runs_do_no_harm(make, fitted, apart):
    twice = np.vstack([X, X[:15] + apart])
    mean, variance = make().fit(twice, function(twice)).predict(NEW)
    before = np.std(fitted.predict(NEW)[0] - function(NEW))
    assert np.std(mean - function(NEW)) < 2 * before
    assert np.mean(np.abs(mean - function(NEW)) < 3 * np.sqrt(variance)) >= 0.95


def test_copies_are_equal_and_independent(make, fitted):
    before = fitted.predict(NEW)
    twin = copy.deepcopy(fitted)
    np.testing.assert_array_equal(twin.predict(NEW), before)
    twin.fit(X[:30], -Y[:30])
    np.testing.assert_array_equal(fitted.predict(NEW), before)
    np.testing.assert_array_equal(twin.fit(X, Y).predict(NEW), before)
    np.testing.assert_array_equal(copy.deepcopy(make()).fit(X, Y).predict(NEW), before)


def test_arrays_are_neither_changed_nor_kept(make, fitted):
    inputs, outputs, points = X.copy(), Y.copy(), NEW.copy()
    emulator = make().fit(inputs, outputs)
    emulator.predict(points)
    for given, original in ((inputs, X), (outputs, Y), (points, NEW)):
        np.testing.assert_array_equal(given, original)
        given[:] = 0
    np.testing.assert_array_equal(emulator.predict(NEW), fitted.predict(NEW))


def test_bad_input_is_refused_and_the_fit_survives(built_in):
    with pytest.raises(hm.HistmatchError, match="not been fitted"):
        built_in.predict(NEW)
    before = built_in.fit(X.tolist(), Y.tolist()).predict(NEW)
    for inputs, outputs, message in [
        (X, Y[1:], "a number for each of the 50 rows"),
        (X, np.where(np.arange(50) == 7, np.nan, Y), "y has NaN or infinity in row 7"),
        (np.where(X[3, 1] == X, np.inf, X), Y, "X has NaN or infinity in row 3"),
        ([["a", "b"]] * 50, Y, "only numbers"),
        (X[:1], Y[:1], "too few runs"),
        (X[:0], Y[:0], "too few runs"),
    ]:
        with pytest.raises(hm.HistmatchError, match=message):
            built_in.fit(inputs, outputs)
    for points, message in [(np.ones((3, 5)), "2 columns"), ([[0, np.nan]], "row 0")]:
        with pytest.raises(hm.HistmatchError, match=message):
            built_in.predict(points)
    np.testing.assert_array_equal(built_in.predict(NEW), before)
    assert [part.shape for part in built_in.predict(NEW[:0])] == [(0,), (0,)]


def test_drives_a_study(make):
    space = hm.Space({"a": (0, 1), "b": (0, 1)})
    study = hm.Study(space, {"y": hm.Target(2.0, sd=0.04)}, emulator=make(), samples=200)

    def simulate(a, b):
        return function(np.array([[a, b]]))[0]

    study.run(simulate, 45, initial_runs=25, runs_per_wave=10, variance_ratio=0, progress=False)
    unit = np.random.default_rng(3).random((5000, 2))
    acceptable = np.abs(function(unit) - 2) <= 3 * 0.04
    kept = study.nroy.contains(space.from_unit(unit))
    assert len(study.waves) == 3
    assert kept[acceptable].mean() >= 0.97
    if is_forest(make()):  # steps cannot resolve so narrow a band, but must rule out the far ground
        assert kept[np.abs(function(unit) - 2) > 1.5].mean() < 0.05
    else:
        assert acceptable[kept].mean() >= 0.7
