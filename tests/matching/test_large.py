"""What large studies need: gradients, sharpening, aimed runs, and very many runs."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import histmatch as hm
from histmatch.emulators._process import cells
from histmatch.emulators._process.fitted import Process
from histmatch.emulators._process.fitting import fit_process
from histmatch.matching.design import aiming
from histmatch.matching.design.proposal import propose
from histmatch.matching.sketches import Sketch
from histmatch.matching.wave import state_of
from histmatch.models.components import Components
from histmatch.study.storage.packing import pack, unpack

ROUGH = {"sampler": hm.samplers.SubsetSimulation(chains=200, correlation=0.5), "samples": 300}


@pytest.fixture(scope="module")
def mixed():
    """A wave with an input of each kind, a log scale, a series and a one-sided target."""
    space = hm.Space({"a": (0, 1), "b": stats.norm(0, 0.3), "c": hm.Categorical(["x", "y"])})
    runs = space.sample(50, seed=0)
    runs["peak"] = np.exp(3 * runs["a"] + runs["b"] + (runs["c"] == "y"))
    runs["sum"] = np.sin(2 * runs["a"]) + runs["b"] ** 2
    for k in range(14):
        runs[f"curve[{k}]"] = np.sin(runs["a"] * k / 5) + runs["b"] * k / 9
    targets = {
        "peak": hm.Target(6, sd=1),
        "sum": hm.Target.below(1.1),
        "curve": hm.Target(np.sin(np.arange(14) / 10), sd=0.2),
    }
    return state_of(hm.Wave(space, targets, runs, **ROUGH))


def test_the_constraints_gradient_is_that_of_their_excess(mixed):
    points, rng = mixed.record.draws.points, np.random.default_rng(0)
    constraints = mixed.level_set.constraints(points, 3.0)
    weights = rng.random(constraints.at(points)[0].shape) * (rng.random((len(points), 1)) < 0.5)
    for axis, step in enumerate(1e-6 * np.eye(3)[:2]):
        change = (constraints.at(points + step)[0] - constraints.at(points - step)[0]) / 2e-6
        expected = (weights * change).sum(axis=1)
        np.testing.assert_allclose(
            constraints.at(points)[1](weights)[:, axis], expected, 0.01, 0.02
        )


def test_a_model_that_is_no_sum_of_processes_gets_its_gradient_by_differences(mixed, monkeypatch):
    points = mixed.record.draws.points[:50]
    weights = np.random.default_rng(0).random((2, 50, 16))
    means, pull = mixed.scorer.surfaces(points).at(points)
    monkeypatch.setattr(Components, "summed", lambda *_: None)
    found, by_differences = mixed.scorer.surfaces(points).at(points)
    np.testing.assert_allclose(found, means, atol=1e-7)
    np.testing.assert_allclose(by_differences(weights), pull(weights), 0.01, 0.02)
    np.testing.assert_allclose(pull(weights)[1], pull(weights[1]), atol=1e-9)


def test_points_are_aimed_alike_in_any_batches(mixed, monkeypatch):
    around, rng = mixed.record.draws.points[:40], np.random.default_rng(0)
    starts, free = rng.random((100, 3)), rng.random((100, 3)) < 0.8
    whole = aiming.aim(mixed.scorer, around, starts, free)
    assert np.abs(whole - starts).mean() > 0.05
    monkeypatch.setattr(aiming, "_AT_ONCE", 40)
    batched = aiming.aim(mixed.scorer, around, starts, free)
    assert np.isclose(batched, whole, atol=1e-4).all(axis=1).mean() > 0.9  # paths magnify rounding


@pytest.mark.parametrize("level", [3.0, 6.0])
def test_the_constraints_bound_the_level(mixed, level):
    points = np.random.default_rng(0).random((2000, 3))
    inside = mixed.scorer.score(points) <= level
    constraints = mixed.level_set.constraints(points[inside], level)
    assert 0.05 < inside.mean() < 0.9
    assert ((constraints.at(points)[0] <= 0).all(axis=1) == inside).mean() > 0.99


def rough_far_away(runs):
    """Smooth where the sum of the inputs is near 2, and chaotic far from there."""
    x = runs[list("abcd")].to_numpy()
    away = np.maximum(np.abs(x.sum(axis=1) - 2) - 0.3, 0)
    return runs.assign(
        y=x.sum(axis=1) + 0.1 * np.sin(3 * x[:, 0]) + away * 0.7 * np.sin(90 * x[:, 1])
    )


def test_remote_runs_do_not_blur_the_region_and_their_errors_are_still_stated():
    space, targets = hm.Space(dict.fromkeys("abcd", (0, 1))), {"y": hm.Target(2.05, sd=0.01)}
    runs, new = (rough_far_away(space.sample(n, seed=n)) for n in (160, 4000))
    with warnings.catch_warnings(action="ignore"):
        first = hm.Wave(space, targets, runs[:100], **ROUGH)
        alone, later = (hm.Wave(space, targets, runs, previous=p, **ROUGH) for p in (None, first))
    good = (new["y"] - 2.05).abs().to_numpy() < 0.03
    errors = [w.emulators["y"].predict(new)[0] - new["y"].to_numpy() for w in (alone, later)]
    assert np.median(np.abs(errors[1][good])) < np.median(np.abs(errors[0][good])) / 2
    assert later.nroy.volume.value < alone.nroy.volume.value / 1.5
    assert later.nroy.contains(new[good]).mean() > 0.9
    far, variance = (new["y"] - 2.05).abs().to_numpy() > 0.6, later.emulators["y"].predict(new)[1]
    assert np.mean(errors[1][far] ** 2 < 1.96**2 * variance[far]) > 0.85


def test_a_third_of_the_runs_aim_at_a_match_while_few_would_by_chance():
    problem = hm.testbed.decay_chain()
    runs = problem.space.sample(28, seed=0)
    state = state_of(hm.Wave(problem.space, problem.targets, runs.join(problem.evaluate(runs))))
    assert state.record.progress.precision < 0.1
    rng, taken = np.random.default_rng(0), state.emulator_set.runs.unit
    points = propose(state, 30, "even", rng, taken, probe=False)
    assert state.scorer.inside(points).all()
    chances = state.probability(points)
    assert chances[20:].mean() > 2 * chances[:20].mean()


@pytest.fixture
def divided(monkeypatch):
    monkeypatch.setattr(cells, "_OWN", 60)
    monkeypatch.setattr(cells, "_LEARNED", 90)
    x = np.random.default_rng(0).random((400, 3))
    x[:, 2] = x[:, 2] > 0.9
    y = np.sin(6 * x[:, 0]) * x[:, 1] + x[:, 2]
    return x, y, fit_process(hm.GaussianProcess(), x, y, undivided=100)


def test_cells_use_every_run_and_predict_nearly_as_the_whole_would(divided):
    x, y, process = divided
    assert len(list(process.cut.cells())) >= 7
    np.testing.assert_allclose(process.predict(x)[0], y, atol=1e-4)
    new = np.random.default_rng(1).random((500, 3)) * [1, 1, 0]
    mean, variance = process.predict(new)
    errors = mean - np.sin(6 * new[:, 0]) * new[:, 1]
    assert errors.std() < 0.003
    assert np.mean(errors**2 < 9 * variance) > 0.95
    np.testing.assert_array_equal(process.mean(new), mean)
    np.testing.assert_allclose(np.diag(process.covariance(new[:50])), variance[:50], 1e-2, 1e-9)
    slope = 6 * np.cos(6 * new[:, 0]) * new[:, 1]
    whole = fit_process(hm.GaussianProcess(), x[:80], -y[:80])
    means, slopes = Process.tangents([process, whole])(new)
    np.testing.assert_allclose(means.T, [mean, whole.mean(new)], atol=1e-9)
    assert np.median(np.abs(slopes[:, 0, 0] - slope)) < 0.02
    np.testing.assert_array_equal(unpack(pack(process)).predict(new), (mean, variance))


def test_a_run_left_out_of_its_cell_is_predicted_by_the_rest_of_it(divided):
    x, y, process = divided
    means, learned = process.leave_one_out()[0], next(process.cut.cells())
    row = next(process.cut.route(x, np.arange(len(x))))[0]
    rest = learned[learned != row]
    without = fit_process(hm.GaussianProcess(), x[rest], y[rest], None, process.hyper, search=False)
    assert means[row] == pytest.approx(without.predict(x[[row]])[0][0], abs=1e-5)


def test_a_wave_learns_from_every_one_of_very_many_runs():
    runs = pd.DataFrame(np.random.default_rng(0).random((2600, 3)), columns=list("abc"))
    runs["y"] = np.sin(9 * runs["a"]) * runs["b"] + runs["c"] ** 2
    wave = hm.Wave(dict.fromkeys("abc", (0, 1)), {"y": hm.Target(0.5, sd=0.1)}, runs, **ROUGH)
    assert wave.validation["runs"]["y"] == 2600
    np.testing.assert_allclose(wave.emulators["y"].predict(runs)[0], runs["y"], atol=1e-3)


def test_a_sketch_follows_the_means_and_keeps_what_no_quadratic_can():
    space = hm.Space(dict.fromkeys("abcd", (0, 1)))
    runs = space.sample(120, seed=0)
    runs = runs.assign(y=runs.a * runs.b + runs.c**2 + runs.d, z=np.sin(9 * runs.a) + runs.b)
    targets = {"y": hm.Target(1, sd=0.1), "z": hm.Target(0.5, sd=0.1)}
    scorer = state_of(hm.Wave(space, targets, runs, transforms="identity", **ROUGH)).scorer
    points, others = np.random.default_rng(0).random((2, 300, 4))
    exact = scorer.surfaces(points)
    sketch = Sketch(exact, exact.limits(3.0))
    gaps = np.abs(sketch.at(others)[0] - exact.at(others)[0]).max(axis=0)
    assert 1e-9 < gaps[0] < 0.01
    assert gaps[1] < 1e-12
    weights = others[:, :2]
    np.testing.assert_allclose(
        sketch.at(others)[1](weights), exact.at(others)[1](weights), atol=0.02
    )


def test_many_inputs_of_mixed_kinds_with_a_constraint_and_a_series_are_tempered():
    names = [f"x{k}" for k in range(16)]
    inputs = dict.fromkeys(names, (0, 1)) | {"kind": hm.Categorical(["a", "b"])}
    space, times = hm.Space(inputs, lambda table: table.x15 < 0.8), np.linspace(1, 2, 120)
    runs = space.sample(60, seed=0)
    outputs = {f"y{k}": runs[f"x{k}"] + 0.2 * runs.x14 + 0.1 * (runs.kind == "a") for k in range(5)}
    outputs |= {f"z[{k}]": runs.x5 * time for k, time in enumerate(times)}
    targets = {f"y{k}": hm.Target.between(0.5, 0.7) for k in range(5)}
    targets["z"] = hm.Target.between(0.3 * times, 0.6 * times)
    table = pd.concat([runs, pd.DataFrame(outputs)], axis=1)
    wave = hm.Wave(space, targets, table, transforms="identity", samples=300)
    found = state_of(wave).record.draws
    assert wave.sampling_method == "sequential Monte Carlo"
    assert abs(np.log(found.volume.value / (0.3 * 0.2**5))) < 3 * np.divide(*found.volume[::-1])
    assert np.mean(np.abs(found.points[:, 5] - 0.45) > 0.1) == pytest.approx(1 / 3, abs=0.12)
    # Each choice has half of the chains, so their ratio has twice the volume's relative error.
    first = np.mean(found.points[:, -1] < 0.5)
    assert abs(np.log(first / (1 - first))) < 3 * 2 * np.divide(*found.volume[::-1])
