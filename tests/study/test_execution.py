import logging
import math
import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import histmatch as hm


def fragile(a, b):
    if np.any(a > 0.85):
        raise ArithmeticError("diverged")
    return np.where(b < 0.1, math.nan, a + b * b)


def broken(a, b):
    raise KeyError("licence")


@pytest.fixture(scope="module")
def crashed(kit, tmp_path_factory):
    study = kit.make(path=tmp_path_factory.mktemp("crashed") / "study.db")
    kit.run(study, fragile, 18, initial_runs=14)
    return study


def test_failed_runs_are_recorded_and_the_study_goes_on(kit, crashed):
    runs, summary = crashed.runs, crashed.summary()
    raised, blank = runs.a > 0.85, (runs.a <= 0.85) & (runs.b < 0.1)
    assert (runs.status == "failed").equals(raised | blank)
    assert set(runs.error[raised]) == {"ArithmeticError: diverged"}
    assert set(runs.error[blank]) == {"output 'y' is nan, not a finite number"}
    assert crashed.run_details.traceback[raised].str.contains("in fragile").all()
    assert (summary.runs, summary.failed) == (18, (raised | blank).sum())
    assert f"{summary.failed} runs failed" in str(summary)
    reopened = hm.Study.open(crashed.path)
    assert reopened.run_details.equals(crashed.run_details)
    kit.assert_same(reopened, crashed)


@pytest.mark.usefixtures("by_value")
@pytest.mark.parametrize("mode", ["workers", "executor", "vectorized"])
def test_every_way_of_running_gives_the_same_study(kit, crashed, mode):
    study = kit.make()
    with ThreadPoolExecutor(3) as pool:
        value = {"workers": 2, "executor": pool, "vectorized": True}[mode]
        kit.run(study, fragile, 18, initial_runs=14, **{mode: value})
    kit.assert_same(study, crashed)


def test_retry_repeats_only_failed_runs_and_leaves_old_waves_alone(kit, crashed, path):
    path.write_bytes(crashed.path.read_bytes())
    study, before = hm.Study.open(path), crashed.runs
    failed, good = (before.index[before.status == status] for status in ("failed", "ok"))
    with pytest.raises(ValueError, match=f"{good[0]} did not fail"):
        study.retry(kit.curve, [failed[0], good[0]])
    assert study.retry(kit.curve, failed[0]).index.tolist() == [failed[0]]
    assert study.retry(kit.curve).index.equals(failed[1:])
    assert study.retry(broken).empty
    assert set(study.runs.status) == {"ok"}
    assert study.runs.gap.notna().equals(before.status == "failed")
    points = study.space.sample(200, seed=0)
    scores = [s.nroy.implausibility(points) for s in (hm.Study.open(path), crashed)]
    np.testing.assert_array_equal(*scores)
    assert study.advance().number == len(crashed.waves) + 1


@pytest.mark.parametrize(
    ("simulator", "spent", "message"),
    [
        (broken, 8, "(?s)first 8 runs all failed.*Traceback.*in broken.*licence"),
        (lambda a, b: math.nan, 8, "first 8 runs all failed.*nan"),
        (lambda a, b: {"Y": a}, 1, "'y'.*Did you mean 'Y'"),
    ],
)
def test_a_false_start_stops_at_once_and_costs_no_budget(
    kit, finished, path, simulator, spent, message
):
    with pytest.raises(hm.HistmatchError, match=message):
        kit.run(kit.make(path=path), simulator)
    study = kit.make(path=path)
    assert study.summary().runs == spent
    kit.run(study)
    kit.assert_same(study, finished)


def test_told_runs_do_not_vouch_for_a_simulator(kit):
    study = kit.make()
    study.tell(kit.results(study.ask(10)))
    with pytest.raises(hm.HistmatchError, match="first 4 runs all failed"):
        kit.run(study, broken, 100, runs_per_wave=4)
    assert kit.run(study, broken, 14).failed == 4  # a user who insists is believed


def test_replicates_of_one_bad_setting_are_no_false_start(kit):
    study = kit.make()
    first = study.ask(6, replicates=8).a[0]
    summary = kit.run(study, lambda a, b: math.nan if a == first else a + b, 48)
    assert (summary.runs, summary.failed) == (48, 8)


def test_runs_go_on_until_enough_have_worked(kit):
    study = kit.make()
    summary = kit.run(study, lambda a, b: a + b if a > 0.5 else None, 12, initial_runs=4)
    assert summary.runs == 12
    assert len(study.waves[0].run_ids) > 4


def test_a_budget_spent_on_failures_shows_their_cause(kit):
    study = kit.make()
    lucky = study.ask(10).a[0]
    with pytest.raises(ValueError, match=r"too few runs.*11 runs failed.*licence"):
        kit.run(study, lambda a, b: 1 if a == lucky else broken(a, b), 12)


def test_strict_stops_at_the_first_failure_and_keeps_the_rest(kit, crashed):
    study = kit.make()
    first = (crashed.runs.status == "failed").idxmax()
    with pytest.raises(hm.HistmatchError, match=f"strict=True.*Run {first}, at"):
        kit.run(study, fragile, 18, initial_runs=14, strict=True)
    assert study.runs.status.tolist() == ["ok"] * first + ["failed"] + ["pending"] * (13 - first)


def test_ctrl_c_keeps_what_has_finished(kit, finished):
    study, calls = kit.make(), []

    def simulate(a, b):
        calls.append(a)
        if len(calls) == 12:
            raise KeyboardInterrupt
        return kit.curve(a, b)

    with pytest.raises(KeyboardInterrupt):
        kit.run(study, simulate)
    assert study.summary().runs == 11
    kit.run(study, simulate)
    assert len(calls) == 15
    kit.assert_same(study, finished)


@pytest.mark.posix("SIGKILL")
def test_a_dask_worker_killed_mid_wave_changes_nothing(kit, finished, tmp_path):
    distributed = pytest.importorskip("distributed")
    victim, marker, home = finished.runs.a[11], tmp_path / "killed", os.getpid()

    def simulate(a, b):
        if a == victim and os.getpid() != home and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return {"y": a + b * b, "gap": a - b}

    local = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    study = kit.make()
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, scheduler_kwargs=local, **options
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        kit.run(study, simulate, executor=client)
    assert marker.exists()
    kit.assert_same(study, finished)


PROGRAM = """
import sys, time
run, a, b = map(float, sys.argv[1:])
if run in (2, 11):
    sys.exit("matrix is singular")
if run == 5:
    time.sleep(120)
print("y =", repr(a + b * b))
"""


def test_a_program_that_sometimes_crashes_or_hangs(kit, tmp_path):
    (tmp_path / "model.py").write_text(PROGRAM)
    program = hm.Command([sys.executable, "-S", "model.py", "{run}", "{a}", "{b}"], base=tmp_path)
    study = kit.make()
    summary = kit.run(study, program, 18, initial_runs=14, workers=2, timeout=2)
    runs = study.runs
    good = runs[runs.status == "ok"]
    assert (summary.runs, runs.index.difference(good.index).tolist()) == (18, [2, 5, 11])
    assert "matrix is singular" in runs.error[2]
    assert "time" in runs.error[5]
    assert good.y.tolist() == (good.a + good.b * good.b).tolist()
    kit.assert_finds(study, lambda t: abs(t.a + t.b**2 - 1) <= 0.09)
