import threading
import time
from concurrent.futures import Executor, ThreadPoolExecutor

import numpy as np
import pytest

import histmatch as hm
from histmatch.matching.fitted_wave import FittedWave
from histmatch.study.overlap import unclaimed


def run(kit, study, simulate, budget, **options):
    with ThreadPoolExecutor(4) as pool:
        return kit.run(study, simulate, budget, executor=pool, overlap=True, **options)


def test_waves_do_not_wait_for_a_slow_run_but_the_verdict_does(kit, path):
    study, calls = kit.make(path=path), []
    slow = study.ask(10).a[0]

    def simulate(a, b):
        calls.append(a)
        deadline = time.monotonic() + 60
        while a == slow and len(study.waves) < 2 and time.monotonic() < deadline:
            time.sleep(0.01)
        time.sleep(0.1)
        return a + b * b

    summary = run(kit, study, simulate, 400, variance_ratio=1, runs_per_wave=8)
    assert (summary.status, summary.pending) == ("converged", 0)
    assert 0 not in study.waves[1].run_ids
    assert sorted(study.waves[-1].run_ids) == list(range(len(calls)))
    assert len(set(calls)) == len(calls)
    later = study.runs[study.runs.wave > 0]
    assert (abs(later.y - 1) < 0.15).mean() > 0.5  # against a fifth of the square
    kit.assert_finds(study, lambda t: abs(t.a + t.b**2 - 1) <= 0.09)
    kit.assert_same(study, hm.Study.open(path))


@pytest.mark.parametrize("replicates", [1, 2])
def test_runs_go_on_during_a_fit_and_end_at_the_budget(kit, monkeypatch, replicates):
    study, make, spent, calls = kit.make(), FittedWave.make, threading.Event(), []

    def slow_fit(*given, **options):
        assert spent.wait(60)
        return make(*given, **options)

    def simulate(a, b):
        calls.append(a)
        if len(calls) == 30:
            spent.set()
        return a + b

    monkeypatch.setattr(FittedWave, "make", slow_fit)
    summary = run(kit, study, simulate, 30, initial_runs=16, replicates=replicates)
    assert (summary.status, summary.runs, summary.waves, len(calls)) == ("budget", 30, 2, 30)
    assert len(set(calls)) == 30 // replicates


def test_a_fit_that_fails_costs_no_run(kit, monkeypatch):
    study = kit.make()
    monkeypatch.setattr(FittedWave, "make", lambda *given, **options: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        run(kit, study, lambda a, b: time.sleep(0.02) or a, 100)
    assert set(study.runs.status) == {"ok"}


def test_runs_under_way_cover_their_nearest_candidates():
    points = np.arange(5.0)[:, None]
    assert unclaimed(points, np.array([[0.9], [1.1], [7.0]]), 2) == [0, 3]
    assert unclaimed(points, np.array([[0.9], [1.1], [7.0]]), 4) == [0, 2, 3, 4]


def test_an_executor_of_unknown_size_is_refused(kit):
    study = kit.make()
    with pytest.raises(hm.HistmatchError, match="how many runs the executor makes"):
        kit.run(study, executor=Executor(), overlap=True)
    assert study.runs.empty


def test_the_default_says_once_that_a_pool_is_idle(kit):
    with ThreadPoolExecutor(32) as pool, pytest.warns(hm.HistmatchWarning) as said:
        kit.run(kit.make(), lambda a, b: time.sleep(0.51) or a + b, 14, executor=pool)
    assert ["overlap=True" in str(warning.message) for warning in said] == [True]
