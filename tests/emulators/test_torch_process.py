import dataclasses
import json
import subprocess
import sys

import numpy as np
import pytest
from scipy.optimize import minimize
from sklearn.gaussian_process.kernels import Matern

import histmatch as hm
from histmatch.emulators import TorchProcess
from histmatch.matching.wave import state_of

try:
    TorchProcess()
except ImportError:
    pytest.skip("needs the torch extra", allow_module_level=True)

import torch

RNG = np.random.default_rng(0)
X, NEW = RNG.random((40, 2)), RNG.random((30, 2))


def outputs(X):
    first, second = np.sin(5 * X[:, 0]) * X[:, 1], np.cos(4 * X[:, 1] + X[:, 0])
    return np.column_stack([first, 100 * (0.3 * second - first), second])


Y = outputs(X)
NOISY = Y + RNG.normal(size=Y.shape) * 0.03 * Y.std(axis=0)


def dense(emulator, Y, rows=slice(None), points=NEW):
    """Ordinary kriging by plain inversion, with scikit-learn's kernel: mean, share and B."""
    fit = emulator._fit
    basis = fit.posterior.basis
    kernel = Matern(basis.prior.kernel.lengthscale.numpy()[0] * fit.width, nu=2.5)
    both = np.vstack([X[rows], points])
    full = kernel(both)
    if basis.inner is not None:
        centres = basis.centres.numpy() * fit.width + fit.middle
        cross = kernel(both, centres)
        full = cross @ np.linalg.solve(kernel(centres), cross.T)
    np.fill_diagonal(full, 1 + basis.prior.nugget)
    n = len(both) - len(points)
    inverse, t = np.linalg.inv(full[:n, :n]), full[n:, :n]
    level = inverse.sum(axis=0) @ Y[rows] / inverse.sum()
    residuals, gain = Y[rows] - level, t @ inverse
    share = np.diag(full)[n:] - (gain * t).sum(axis=1) + (1 - gain.sum(axis=1)) ** 2 / inverse.sum()
    return level + gain @ residuals, share, residuals.T @ inverse @ residuals / (n - 3)


def inducing_rows(emulator, inputs):
    fit = emulator._fit
    centres = fit.posterior.basis.centres.numpy() * fit.width + fit.middle
    return np.abs(centres[:, None] - inputs).sum(axis=2).argmin(axis=1)


@pytest.fixture(params=[False, True], ids=["exact", "sparse"], scope="module")
def joint(request):
    return TorchProcess(correlated=True, sparse=request.param, inducing_points=20).fit(X, NOISY)


def test_predictions_follow_the_dense_formulas(joint):
    mean, share, between = dense(joint, NOISY)
    np.testing.assert_allclose(joint.predict(NEW), [mean, np.outer(share, np.diag(between))], 1e-4)
    shrunk = between * np.where(np.eye(3), 1, 40 / 43)
    np.testing.assert_allclose(joint.output_covariance(NEW), share[:, None, None] * shrunk, 1e-4)


def test_leave_one_out_equals_leaving_each_run_out(joint):
    scale = np.diag(dense(joint, NOISY)[2])
    inducing = inducing_rows(joint, X) if joint.sparse else []
    for i, (mean, variance) in enumerate(zip(*joint.leave_one_out(), strict=True)):
        expected, share, _ = dense(joint, NOISY, np.arange(len(X)) != i, X[[i]])
        np.testing.assert_allclose(mean, expected[0], 1e-4)
        if i in inducing:
            assert (variance > (1 - 1e-4) * share * scale).all()
        else:
            np.testing.assert_allclose(variance, share * scale, 1e-4)


def test_runs_at_inducing_points_are_left_out_fairly():
    inputs = np.random.default_rng(4).random((1500, 4))
    y = np.exp(inputs[:, 0] * inputs[:, 1]) / (1 + inputs[:, 2] + inputs[:, 3] ** 2)
    emulator = TorchProcess(sparse=True, inducing_points=100, search_runs=200).fit(inputs, y)
    mean, variance = emulator.leave_one_out()
    assert np.mean(((y - mean) ** 2 / variance)[inducing_rows(emulator, inputs)] < 9) >= 0.95


def test_a_repeated_run_is_left_out_with_its_twin():
    once = TorchProcess().fit(X, Y[:, 0]).leave_one_out()
    rows = np.r_[:40, 3, 3, 9]
    again = TorchProcess().fit(X[rows], Y[rows, 0]).leave_one_out()
    np.testing.assert_array_equal(again, np.array(once)[:, rows])


def test_the_search_finds_the_optimum_that_a_plain_one_does():
    unit, y = X / np.ptp(X, axis=0), NOISY[:, 0]

    def loss(logs):
        matrix = Matern(np.exp(logs[:2]), nu=2.5)(unit) + np.exp(logs[2]) * np.eye(40)
        inverse = np.linalg.inv(matrix)
        e = y - inverse.sum(axis=0) @ y / inverse.sum()
        prior = (((logs[:2] - np.log(2) / 2) / 1.5) ** 2).sum()
        fit = 39 * np.log(e @ inverse @ e)
        return np.linalg.slogdet(matrix)[1] + np.log(inverse.sum()) + fit + prior

    found = TorchProcess().fit(X, y)._fit.posterior.basis.prior
    logs = np.log([*found.kernel.lengthscale.numpy()[0], found.nugget])
    assert loss(logs) == pytest.approx(
        minimize(loss, [0, 0, -5], method="Nelder-Mead").fun, abs=0.01
    )


def test_dependent_and_constant_outputs_keep_a_usable_covariance():
    values = np.column_stack([Y, Y[:, 0] + Y[:, 2], np.full(40, 3.0)])
    emulator = TorchProcess(correlated=True).fit(X, values)
    covariance = emulator.output_covariance(NEW)
    assert np.linalg.eigvalsh(covariance[:, :4, :4]).min() > 0
    assert (covariance[:, 0, 1] < -0.7 * np.sqrt(covariance[:, 0, 0] * covariance[:, 1, 1])).all()
    assert not covariance[:, 4].any()
    assert (emulator.predict(NEW)[0][:, 4] == 3).all()


def test_a_large_noisy_ensemble_is_sparse_and_calibrated():
    rng = np.random.default_rng(1)
    inputs = rng.random((7000, 2))
    inputs[:5000] = inputs[np.argsort(inputs[:5000, 0])]
    y = outputs(inputs)[:, 0] + rng.normal(0, 0.05, 7000)
    emulator = TorchProcess(inducing_points=100, search_runs=200).fit(inputs[:5000], y[:5000])
    assert len(emulator._fit.posterior.basis.centres) == 100
    mean, variance = emulator.predict(inputs[5000:])
    assert np.std(mean - outputs(inputs[5000:])[:, 0]) < 0.05 / 4
    for truth, (m, v) in ((y[5000:], (mean, variance)), (y[:5000], emulator.leave_one_out())):
        assert np.mean((truth - m) ** 2 / v) == pytest.approx(1, abs=4 * np.sqrt(2 / len(truth)))


def test_far_points_and_a_fixed_input_are_harmless():
    emulator = TorchProcess().fit(np.column_stack([X, np.full(40, 2.0)]), Y[:, 0])
    mean, variance = emulator.predict([[0.5, 0.5, 2], [1e300, 0.5, 2]])
    assert mean[0] == pytest.approx(np.sin(2.5) / 2, abs=3 * variance[0] ** 0.5)
    assert np.isfinite(mean[1])
    assert variance[1] > Y[:, 0].var()


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_torch_is_left_as_it_was_and_does_not_sway_the_fit(mode):
    def state():
        seed = torch.get_rng_state().tolist()
        return seed, torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled()

    expected = TorchProcess().fit(X, Y[:, 0]).predict(NEW)
    with torch.random.fork_rng(), mode():
        torch.manual_seed(5)
        before = state()
        np.testing.assert_array_equal(TorchProcess().fit(X, Y[:, 0]).predict(NEW), expected)
        assert state() == before


def test_options_survive_json():
    emulator = TorchProcess(inducing_points=np.int64(20), sparse=True, device=torch.device("cpu"))
    options = {f.name: getattr(emulator, f.name) for f in dataclasses.fields(emulator) if f.init}
    twin = TorchProcess(**json.loads(json.dumps(options)))
    np.testing.assert_array_equal(*(e.fit(X, Y[:, 0]).predict(NEW) for e in (twin, emulator)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"device": "gpu"}, "device 'gpu'.*Use device='cpu'"),
        ({"device": "cuda:99"}, "device 'cuda:99'"),
        ({"device": "meta"}, "device 'meta'"),
        ({"device": 0}, "a name such as"),
        ({"sparse": "auto"}, "True, False or None"),
        ({"correlated": "no"}, "True or False"),
        ({"inducing_points": 10**6}, "at most 4,000"),
        ({"search_runs": 1}, "at least 4"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(hm.HistmatchError, match=message):
        TorchProcess(**options)


def test_unsuitable_runs_are_refused():
    with pytest.raises(hm.HistmatchError, match="one emulator for each output"):
        TorchProcess().fit(X, Y)
    with pytest.raises(hm.HistmatchError, match="no columns"):
        TorchProcess(correlated=True).fit(X, Y[:, :0])
    many = np.arange(10_001)
    with pytest.raises(hm.HistmatchError, match=r"at most 10,000 .* Leave out sparse=False"):
        TorchProcess(sparse=False).fit(many, many)


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "gpytorch", None)
    with pytest.raises(ImportError, match=r"pip install .*\[torch\]"):
        TorchProcess()


def test_importing_the_emulators_loads_no_heavy_library():
    code = "import sys, histmatch.emulators; print({'torch', 'sklearn'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_correlations_feed_the_multivariate_measure():
    space, names = hm.Space({"a": (0, 1), "b": (0, 1)}), ["p", "q", "r"]
    observed, sd = outputs(np.array([[0.3, 0.6]]))[0], np.array([0.02, 2.0, 0.03])
    targets = {name: hm.Target(z, sd=s) for name, z, s in zip(names, observed, sd, strict=True)}
    emulator = TorchProcess(correlated=True)
    study = hm.Study(space, targets, emulator=emulator, measure="multivariate", samples=200)

    def simulate(a, b):
        return dict(zip(names, outputs(np.array([[a, b]]))[0], strict=True))

    study.run(simulate, 30, initial_runs=20, runs_per_wave=10, variance_ratio=0, progress=False)
    emulator_set = state_of(study.waves[-1]).emulator_set
    (group,) = emulator_set.groups
    raw = group.model.plugin.emulator.predict(NEW)[1]
    calibrated = raw * group.model.inflation
    stretch = np.sqrt((calibrated + 2 * emulator_set.edge * np.sqrt(calibrated) * sd) / raw)
    covariance = group.model.plugin.emulator.output_covariance(NEW)
    covariance *= stretch[:, :, None] * stretch[:, None, :]
    gap = group.model.plugin.emulator.predict(NEW)[0] - observed

    def distance(covariance):
        return np.einsum("ni,nij,nj->n", gap, np.linalg.inv(covariance + np.diag(sd**2)), gap)

    np.testing.assert_allclose(
        study.nroy.implausibility(space.from_unit(NEW)), distance(covariance), rtol=1e-6
    )
    assert not np.allclose(distance(covariance), distance(covariance * np.eye(3)), rtol=0.1)
    unit = np.random.default_rng(2).random((20_000, 2))
    acceptable = (((outputs(unit) - observed) / sd) ** 2).sum(axis=1) <= 12.838  # χ²₃ at 0.995
    kept = study.nroy.contains(space.from_unit(unit))
    assert kept[acceptable].mean() >= 0.97
    assert acceptable[kept].mean() >= 0.8
