"""Several writers of one file."""

import os
import sqlite3
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import histmatch as hm
from histmatch.matching.fitted_wave import FittedWave
from histmatch.study.storage import lock
from histmatch.study.storage.file import StudyFileError

TELLERS = """
import os, sys
import histmatch as hm
study = hm.Study.open(sys.argv[1])
results = study.ask(64).eval("y = a + b")
gate, opener = os.pipe()
for run in results.index:
    if not os.fork():
        os.close(opener)
        os.read(gate, 1)
        study.tell(results.loc[[run]])
        os._exit(0)
os.close(opener)
sys.exit(any([os.wait()[1] for _ in results.index]))
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="forks")
def test_64_processes_that_tell_at_once_are_all_recorded(kit, path):
    kit.make(path=path)
    done = subprocess.run([sys.executable, "-c", TELLERS, path], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    runs = hm.Study.open(path).runs
    assert runs.status.tolist() == ["ok"] * 64
    assert runs.y.equals(runs.a + runs.b)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("held", [lock.locked, lock.turn])
def test_a_step_waits_for_another_but_not_for_ever(kit, path, monkeypatch, held):
    study, other = kit.make(path=path), held(path)
    other.__enter__()
    with monkeypatch.context() as patch:
        patch.setattr(lock, "PATIENCE", 0.05)
        with pytest.raises(StudyFileError, match="another process is writing"):
            study.ask(1)
    leaving = threading.Timer(0.2, other.__exit__, (None, None, None))
    leaving.start()
    assert study.ask(1).index.tolist() == [0]
    leaving.join()


@pytest.mark.parametrize("correcting", [False, True])
def test_results_told_during_a_fit_go_to_the_next_wave(kit, path, monkeypatch, correcting):
    study, make = kit.make(path=path), FittedWave.make
    results = kit.results(study.ask(12))
    study.tell(results[:10])
    late = results[:1] + 0.001 if correcting else results[10:]

    def interrupted(*given, **options):
        monkeypatch.undo()
        assert hm.Study.open(path).tell(late, replace=correcting) == late.index.tolist()
        return make(*given, **options)

    monkeypatch.setattr(FittedWave, "make", interrupted)
    assert len(study.advance().run_ids) == 10
    assert study.runs.y[late.index].equals(late.y)
    kit.assert_same(study, hm.Study.open(path))
    assert study.advance().number == study.advance().number == 2


def test_results_told_during_run_take_their_own_ids_and_count_once(kit, path):
    study, calls = kit.make(path=path), []

    def tell():
        other = hm.Study.open(path)
        other.tell(kit.results(other.runs.loc[[5]]) + 0.001)
        extra = other.space.sample(1, seed=0)
        other.tell(extra.join(kit.results(extra)))

    def simulate(a, b):
        calls.append(a)
        if len(calls) == 2:
            pool.submit(tell).result()
        return kit.curve(a, b)

    with ThreadPoolExecutor(1) as pool:
        summary = kit.run(study, simulate, 15, strict=True)
    assert (summary.runs, summary.waves, len(calls)) == (15, 2, 14)
    assert study.run_details.seconds.isna().to_numpy().nonzero()[0].tolist() == [5, 10]
    kit.assert_same(study, hm.Study.open(path))


def test_a_passing_error_of_the_file_stops_no_run(kit, path, monkeypatch):
    study, connect, calls = kit.make(path=path), sqlite3.connect, []

    def fail_once(*given, **options):
        monkeypatch.setattr(sqlite3, "connect", connect)
        raise sqlite3.OperationalError("disk I/O error")

    def simulate(a, b):
        calls.append(a)
        if len(calls) == 3:
            monkeypatch.setattr(sqlite3, "connect", fail_once)
        return a + b

    kit.run(study, simulate, 10)
    assert hm.Study.open(path).summary().runs == len(calls) == 10
