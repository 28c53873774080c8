"""A coarse simulator informs the emulators, and is never judged."""

import threading

import numpy as np
import pytest

import histmatch as hm
from histmatch.matching.wave import state_of

SPACE = hm.Space({"a": (0, 1), "b": (0, 1)})
TARGETS = {"y": hm.Target(1.0, sd=0.03)}
ROUGH = {"sampler": hm.samplers.SubsetSimulation(chains=100, correlation=0.5), "samples": 200}
GRID = SPACE.sample(4000, seed=1)


def fine(a, b):
    return np.sin(7 * a) * np.cos(5 * b) + a + b


def coarse(a, b):
    return 0.8 * fine(a, b) + 0.3 * a - 0.5


def useless(a, b):
    return np.sin(9 * b + 2 * a)


def quality(study):
    good, kept = abs(fine(GRID.a, GRID.b) - 1) <= 0.09, study.nroy.contains(GRID)
    return kept[good].mean(), good[kept].mean()


def told(path=None, models=(fine, coarse), targets=TARGETS):
    study = hm.Study(SPACE, targets, path=path, **ROUGH)
    for n, model in zip((10, 70), models, strict=True):
        design = study.ask(n, coarse=n > 10)
        values = np.asarray(model(design.a.to_numpy(), design.b.to_numpy()))
        columns = (
            {"y": values} if values.ndim == 1 else {f"y[{k}]": v for k, v in enumerate(values)}
        )
        study.tell(design.assign(**columns), coarse=n > 10)
    study.advance()
    return study


def test_a_coarse_simulator_gives_the_answer_within_a_budget_that_is_too_small_alone():
    alone, aided = (hm.Study(SPACE, TARGETS, **ROUGH) for _ in "ab")
    alone.run(fine, 18, progress=False)
    summary = aided.run(fine, 18, progress=False, coarse=coarse, coarse_cost=0.02)
    assert 16 < len(aided.runs) + 0.02 * len(aided.coarse_runs) <= 18
    assert quality(aided)[0] >= 0.98
    assert quality(aided)[1] > 0.8 > quality(alone)[1]
    assert "coarse runs help to predict every output" in " ".join(str(summary).split())
    assert set(aided.matches.index) <= set(aided.runs.index) - set(aided.coarse_runs.index)


def test_a_useless_one_gets_no_runs_after_its_trial():
    study = hm.Study(SPACE, TARGETS, **ROUGH)
    summary = study.run(fine, 36, progress=False, coarse=useless, coarse_cost=0.05)
    assert set(study.coarse_runs.wave) == {0}
    assert "do not help" in str(summary)
    assert quality(study)[0] >= 0.98


def test_the_variance_holds_the_doubt_about_both_and_survives_reopening(tmp_path):
    study = told(tmp_path / "study.db")
    mean, variance = study.waves[-1].emulators["y"].predict(GRID)
    misses = np.abs(mean - fine(GRID.a, GRID.b))
    assert np.median(misses) < 0.02
    assert np.mean(misses < 1.96 * np.sqrt(variance)) > 0.92
    again = hm.Study.open(study.path)
    assert again.coarse_runs.equals(study.coarse_runs)
    assert again.advance() is again.waves[0]
    np.testing.assert_array_equal(again.nroy.implausibility(GRID), study.nroy.implausibility(GRID))


def test_designs_need_not_be_nested():
    study, few, many = hm.Study(SPACE, TARGETS, **ROUGH), GRID[:12], GRID[100:190]
    study.tell(few.assign(y=fine(few.a, few.b)))
    study.tell(many.assign(y=coarse(many.a, many.b)), coarse=True)
    study.advance()
    assert quality(study)[0] >= 0.98
    assert quality(study)[1] > 0.6


def test_a_series_is_informed_with_its_correlations_and_gradients():
    times = np.linspace(1, 2, 14)[:, None]
    models = (lambda a, b: fine(a, b) * times + a * times**2, lambda a, b: fine(a, b) * times)
    study = told(models=models, targets={"y": hm.Target(models[0](0.5, 0.5)[:, 0], sd=0.1)})
    (group,), points = state_of(study.waves[-1]).emulator_set.groups, GRID[:5].to_numpy()
    model, weights = group.model, np.ones((5, 14))
    assert "coarse" in model.describe()
    np.testing.assert_allclose(np.einsum("ijj->ij", model.correlation(points)), 1, atol=1e-6)
    step = np.array([1e-5, 0])
    slope = (model.mean(points + step, 0) - model.mean(points - step, 0)).sum(axis=1) / 2e-5
    means, pull = state_of(study.waves[-1]).scorer.surfaces(points).at(points)
    np.testing.assert_allclose(means, model.branches(points)[0].mean, atol=1e-6)
    np.testing.assert_allclose(pull(weights)[:, 0], slope, rtol=1e-3, atol=1e-2)


def test_results_told_as_the_wrong_kind_are_refused():
    study = hm.Study(SPACE, TARGETS)
    design = study.ask(5, coarse=True)
    with pytest.raises(hm.HistmatchError, match="coarse ones: pass coarse=True"):
        study.tell(design.assign(y=1.0))
    with pytest.raises(hm.HistmatchError, match="fine ones: leave out coarse=True"):
        study.tell(study.ask(2).assign(y=1.0), coarse=True)
    assert set(study.runs.status) | set(study.coarse_runs.status) == {"pending"}


def test_the_runs_of_an_earlier_simulator_go_on_helping(tmp_path):
    study = hm.Study(SPACE, TARGETS, path=tmp_path / "study.db", **ROUGH)
    old = GRID[:80].assign(y=coarse(GRID.a, GRID.b))
    study.tell(old)
    before = study.advance().nroy.implausibility(GRID[:50])
    assert study.declare_coarse(reason="a new solver") == list(range(80))
    study = hm.Study.open(study.path)
    study.run(fine, 14, initial_runs=10, progress=False)
    assert (len(study.runs), set(study.history.reason)) == (14, {"a new solver"})
    alone = hm.Study(SPACE, TARGETS, **ROUGH)
    alone.run(fine, 14, initial_runs=10, progress=False)
    assert quality(study)[0] >= 0.98
    assert quality(study)[1] > 2 * quality(alone)[1]
    np.testing.assert_array_equal(study.waves[0].nroy.implausibility(GRID[:50]), before)
    assert study.declare_coarse([3], undo=True) == [3]
    assert study.runs.y[3] == old.y[3]


def test_coarse_runs_can_be_withdrawn_and_gain_an_input():
    study = told()
    assert study.withdraw([20]) == [20]
    assert len(state_of(study.advance()).emulator_set.coarse.runs.ids) == 69
    study.revise(space={**SPACE, "c": (0, 1)}, previously={"c": 0.5})
    assert set(study.coarse_runs.c) == {0.5}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coarse": coarse}, "together"),
        ({"coarse": coarse, "coarse_cost": 50}, "below 1"),
        ({"coarse": lambda a, b: 1 / 0, "coarse_cost": 0.1}, "coarse simulator failed.*Zero"),
    ],
)
def test_a_coarse_simulator_that_cannot_work_costs_no_fine_run(options, message):
    study = hm.Study(SPACE, TARGETS)
    with pytest.raises(hm.HistmatchError, match=message):
        study.run(fine, progress=False, **options)
    assert study.summary().runs == 0


def test_codes_among_coarse_runs_are_set_aside_across_a_ctrl_c_and_can_be_taken_back():
    calls, study = [], hm.Study(SPACE, TARGETS, **ROUGH)

    def coded(a, b):
        calls.append(a)
        if len(calls) == 20:
            raise KeyboardInterrupt
        return -9999.0 if len(calls) in (3, 11) else coarse(a, b)

    options = {"progress": False, "coarse": coded, "coarse_cost": 0.02}
    with pytest.warns(hm.HistmatchWarning, match="-9999"), pytest.raises(KeyboardInterrupt):
        study.run(fine, 14, **options)
    study.run(fine, 14, **options)
    assert (study.coarse_runs.status == "failed").sum() == 2
    study.run(fine, 16, missing=[], **options)
    assert (study.coarse_runs.status == "failed").sum() == 0


def test_overlapping_runs_get_coarse_ones_after_each_wave_within_the_budget():
    study = hm.Study(SPACE, TARGETS, **ROUGH)
    options = {"coarse": coarse, "coarse_cost": 0.02, "overlap": True, "variance_ratio": 0}

    def after_any_fit(a, b):
        for thread in set(threading.enumerate()) - others:
            if type(thread) is threading.Thread:  # and not the progress bar's monitor
                thread.join()
        return fine(a, b)

    others = set(threading.enumerate())
    study.run(after_any_fit, 20, progress=False, **options)
    runs, cheap = study.runs, study.coarse_runs
    assert 19 < len(runs) + 0.02 * len(cheap) <= 20
    np.testing.assert_allclose(runs.y, fine(runs.a, runs.b))
    np.testing.assert_allclose(cheap.y, coarse(cheap.a, cheap.b))
    assert cheap.wave.nunique() > 1
    assert quality(study)[0] >= 0.98


def test_failed_coarse_runs_are_retried_by_the_coarse_simulator_alone():
    study, few, many = hm.Study(SPACE, TARGETS, **ROUGH), GRID[:6], GRID[100:112]
    study.tell(few.assign(y=fine(few.a, few.b)))
    study.tell(many.assign(y=[np.nan, np.nan, *coarse(many.a, many.b)[2:]]), coarse=True)
    before = study.advance()
    with pytest.raises(hm.HistmatchError, match="coarse ones: pass coarse=True"):
        study.retry(fine, [6])
    with pytest.raises(hm.HistmatchError, match="coarse must be True or False"):
        study.retry(fine, coarse=coarse)
    rows = study.retry(coarse, coarse=True)
    assert rows.status.to_dict() == {6: "ok", 7: "ok"}
    np.testing.assert_allclose(rows.y, coarse(rows.a, rows.b))
    assert len(study.runs) == 6
    assert study.advance().number == before.number + 1
