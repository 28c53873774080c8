import functools
import importlib.util
import json
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from histmatch._errors import HistmatchError, SimulatorError
from histmatch.problem.runs import Run
from histmatch.running.runner import Runner


def runner(simulator, inputs=("x",), **options):
    return Runner(simulator, inputs=inputs, required=["y"], bare_name="y", **options)


@pytest.fixture(autouse=True)
def ctrl_c():
    """Handle SIGINT as in a terminal: a background job inherits it ignored."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.mark.parametrize(
    ("simulator", "options", "message"),
    [
        ("./model", {}, "hm.Command"),
        (lambda rate, aera: 0, {}, "input 'area'.*Did you mean 'aera'"),
        (lambda x: 0, {}, "by keyword, one argument each"),
        (lambda rate, area, /: 0, {}, "by keyword, one argument each"),
        (lambda rate, area, depth: 0, {}, "needs 'depth'"),
        (functools.cache(lambda rate: 0), {}, "input 'area'"),
        (lambda **k: 0, {"workers": 0}, "workers must be at least 1"),
        (lambda **k: 0, {"timeout": 0}, "timeout must be above 0"),
        (lambda **k: 0, {"retries": -1}, "retries must be at least 0"),
        (lambda **k: 0, {"vectorized": "yes"}, "True or False"),
        (lambda **k: 0, {"executor": 4}, "use workers=4"),
        (lambda **k: 0, {"executor": ThreadPoolExecutor}, "executor must be"),
        (lambda **k: 0, {"executor": ThreadPoolExecutor(1), "workers": 2}, "not both"),
        (functools.partial(dict, lock=threading.Lock()), {"workers": 2}, "cannot be sent"),
    ],
)
def test_what_cannot_work_is_refused_at_once(simulator, options, message):
    with pytest.raises(HistmatchError, match=message):
        runner(simulator, ["rate", "area"], **options)


def test_any_input_name_works_through_kwargs():
    inputs = {"lambda": 2, "a b": 3, "self": 4}
    with runner(lambda **k: k["lambda"] * k["a b"] * k["self"], inputs) as r:
        assert next(r.run([Run(0, inputs, 0)])).outputs == {"y": 24}


def test_only_an_explicit_seed_parameter_gets_the_seed():
    assert runner(lambda x, seed=0: 0).takes_seed
    assert not runner(lambda **inputs: 0).takes_seed
    assert not runner(lambda seed: 0, ["seed"]).takes_seed


def test_workers_are_kept_between_batches_share_the_cores_and_end(kit, monkeypatch):
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)

    def describe(x):
        from threadpoolctl import threadpool_info

        importlib.import_module("numpy")
        return {"y": os.getpid(), "threads": max(i["num_threads"] for i in threadpool_info())}

    with runner(describe, workers=2) as r:
        runs = [run for _ in range(3) for run in r.run(kit.pending(range(4)))]
    pids = {int(run.outputs["y"]) for run in runs}
    assert len(pids) <= 2
    assert not any(map(psutil.pid_exists, pids))
    assert max(run.outputs["threads"] for run in runs) <= max(1, os.cpu_count() // 2)


def test_a_module_loaded_by_its_path_reaches_the_workers(kit, tmp_path, monkeypatch):
    (tmp_path / "model.py").write_text("def f(x): return 2 * x\ndef simulate(x): return f(x)")
    spec = importlib.util.spec_from_file_location("loaded_model", tmp_path / "model.py")
    module = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, spec.name, module)
    spec.loader.exec_module(module)
    assert kit.run_all(module.simulate, [2], workers=2)[0].outputs == {"y": 4}


def test_a_worker_is_stopped_even_inside_compiled_code(kit):
    runs = kit.run_all(lambda x: sum(range(x)), [10**13, 3], timeout=0.3)
    assert [run.error for run in runs] == ["timed out after 0.3 s", None]


def test_a_simulator_that_cannot_travel_still_has_a_time_limit(kit):
    release = threading.Event()
    runs = kit.run_all(lambda x: release.wait(x), [5, 0], timeout=0.2)
    release.set()
    assert [run.error for run in runs] == ["timed out after 0.2 s", None]


@pytest.mark.parametrize(
    ("on_loading", "message"),
    [((__import__, ("absent_model",)), "No module named"), ((os._exit, (7,)), "code 7")],
)
def test_workers_that_cannot_start_stop_the_batch(kit, on_loading, message):
    class Model:
        def __call__(self, x):
            return x

        def __reduce__(self):
            return on_loading

    with pytest.raises(SimulatorError, match=message):
        kit.run_all(Model(), [0], workers=2)


def test_a_closed_executor_is_an_error_and_fails_no_run(kit):
    pool = ThreadPoolExecutor(1)
    pool.shutdown()
    with pytest.raises(SimulatorError, match="executor stopped working"):
        kit.run_all(lambda x: x, [0], executor=pool)


def test_ctrl_c_while_a_run_is_stored_loses_none_that_finished(kit):
    together = threading.Barrier(3)

    def simulate(x):
        together.wait(30)
        time.sleep(x)
        return x

    stored = []

    def store_all(r, pool):
        for run in r.run(kit.pending([0, 0.05, 0.05, 0, 0, 0])):
            if not stored:
                pool.shutdown()
                signal.raise_signal(signal.SIGINT)
            stored.append(run.id)

    pool = ThreadPoolExecutor(3)
    with runner(simulate, executor=pool) as r, pytest.raises(KeyboardInterrupt):
        store_all(r, pool)
    assert sorted(stored) == [0, 1, 2]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_failure_caused_by_ctrl_c_is_not_recorded(kit):
    def simulate(x):
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            raise RuntimeError("solver aborted") from None

    with runner(simulate) as r, pytest.raises(KeyboardInterrupt):
        next(r.run(kit.pending([0])))


SCRIPT = """
import json, signal, subprocess, sys
from histmatch.problem.runs import Run
from histmatch.running import Command
from histmatch.running.runner import Runner

signal.signal(signal.SIGINT, signal.default_int_handler)
kind, workers, args = json.loads(sys.argv[1])

def function(x):
    subprocess.run([*args[:-1], str(x)], stdout=subprocess.DEVNULL)
    return {"y": x}

simulator = Command(args) if kind == "command" else function
try:
    with Runner(simulator, inputs=["x"], required=["y"], workers=workers) as runner:
        for run in runner.run([Run(i, {"x": x}, 0) for i, x in enumerate([1, -3])]):
            print(run.id, run.status, flush=True)
except KeyboardInterrupt:
    print("interrupted")
"""


@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
@pytest.mark.parametrize(("kind", "workers"), [("function", 2), ("command", 1), ("command", 2)])
@pytest.mark.posix("signals")
def test_no_process_outlives_the_parent(kit, model, tmp_path, kind, workers, name):
    args = [sys.executable, "-c", SCRIPT, json.dumps([kind, workers, model])]
    with subprocess.Popen(args, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as parent:
        try:
            assert parent.stdout.readline() == "0 ok\n"
            assert kit.eventually(lambda: any(tmp_path.rglob("pids.json")))
            family = [child.pid for child in psutil.Process(parent.pid).children(recursive=True)]
            parent.send_signal(getattr(signal, name))
            assert kit.eventually(lambda: all(map(kit.gone, family)))
            assert len(family) >= 4
            assert parent.stdout.read() == ("interrupted\n" if name == "SIGINT" else "")
        finally:
            parent.kill()


def test_a_worker_starts_without_numpy(kit):
    runs = kit.run_all(lambda x: float("numpy" in sys.modules), [0], workers=2)
    assert runs[0].outputs == {"y": 0}


def test_workers_import_from_the_folder_that_a_notebook_has_moved_to(kit, tmp_path, monkeypatch):
    (tmp_path / "model_in_this_folder.py").write_text("def model(x):\n    return 2 * x\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend("")
    model = importlib.import_module("model_in_this_folder").model
    try:
        assert kit.run_all(model, [3], workers=2)[0].outputs == {"y": 6}
    finally:
        del sys.modules[model.__module__]


def test_a_process_that_may_have_no_children_refuses_workers_but_not_a_timeout(kit, monkeypatch):
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    with pytest.raises(HistmatchError, match="Leave out workers="):
        runner(lambda x: x, workers=2)
    assert kit.run_all(lambda x: x, [3], timeout=60)[0].outputs == {"y": 3}
