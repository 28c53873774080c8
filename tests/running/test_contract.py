"""What holds in every way of running, and what each does when a process dies."""

import json
import math
import os
import signal
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest

from histmatch._errors import HistmatchWarning, InputError
from histmatch.running import Command
from histmatch.running.runner import Runner


def moody(x, seed):
    if x == 1:
        raise ValueError("no\nconvergence")
    if x == 2:
        sys.exit(3)
    return {"y": {3: math.nan, 4: "high"}.get(x, x / 3), "seed": seed, "odd": lambda: 0}


def test_results_and_failures_are_the_same(kit, mode):
    runs = kit.run_all(moody, range(6), **mode)
    assert [run.error for run in runs] == [
        None,
        "ValueError: no convergence",
        "SystemExit: 3",
        "output 'y' is nan, not a finite number",
        "output 'y' is 'high', not a finite number",
        None,
    ]
    assert [run.status for run in runs] == ["ok", *["failed"] * 4, "ok"]
    assert runs[5].outputs == {"y": 5 / 3, "seed": 105}
    assert runs[4].outputs == {"y": "high", "seed": 104}
    assert runs[1].traceback == kit.run_all(moody, [1])[0].traceback
    assert "in moody" in runs[1].traceback
    assert all(run.seconds > 0 for run in runs)


def test_retries_are_counted_and_identical_calls_never_merged(kit, mode, tmp_path):
    def flaky(x):
        with open(tmp_path / str(x), "a") as file:
            file.write(".")
        return 1.0 if os.path.getsize(tmp_path / str(x)) > x else math.nan

    runs = kit.run_all(flaky, [0, 0, 0, 2, 9], retries=2, **mode)
    assert [run.status for run in runs] == ["ok"] * 4 + ["failed"]
    assert {path.name: path.stat().st_size for path in tmp_path.iterdir()} == dict.fromkeys(
        "029", 3
    )


def test_the_time_limit_counts_from_the_start_of_each_run(kit, mode):
    def slow(x):
        while x:
            time.sleep(0.01)
        time.sleep(0.05)
        return 1.0

    runs = kit.run_all(slow, [1, 1, 0, 0], timeout=0.4, **mode)
    assert [run.error for run in runs] == ["timed out after 0.4 s"] * 2 + [None] * 2


def test_a_bad_row_of_a_vectorised_call_costs_only_itself(kit, mode):
    def arrays(x, seed):
        if (x == 5).any():
            raise ValueError("five")
        return {"y": np.where(x == 2, np.inf, x), "pair": np.c_[x, seed], "solver": "rk4"}

    runs = kit.run_all(arrays, range(9), vectorized=True, **mode)
    assert {run.id: run.error for run in runs if run.error} == {
        2: "output 'y' is inf, not a finite number",
        5: "ValueError: five",
    }
    assert runs[7].outputs == {"y": 7, "pair[0]": 7, "pair[1]": 107, "solver": "rk4"}


def test_leaving_early_cancels_the_rest_and_the_runner_goes_on(kit, mode, tmp_path):
    def slow(x):
        (tmp_path / str(x)).touch()
        time.sleep(0.5 if x > 0 else 0)  # so that few can finish while a busy machine cancels
        return x

    with Runner(slow, inputs=["x"], required=["y"], bare_name="y", **mode) as runner:
        for _ in runner.run(kit.pending(range(100))):
            break
        assert [run.outputs for run in runner.run(kit.pending([-1]))] == [{"y": -1}]
    assert len(list(tmp_path.iterdir())) < 50


OUT_OF_MEMORY = "exited with code 0xC0000017" if os.name == "nt" else "was killed by SIGKILL"


def test_a_program_that_crashes_or_hangs(kit, mode, model, tmp_path):
    command = Command([*model, "own-session"], base=tmp_path)
    runs = kit.run_all(command, [0.1 + 0.2, -1, -2, -3], timeout=1, **mode)
    python = os.path.basename(sys.executable)
    assert runs[0].outputs == {"y": 0.1 + 0.2}
    assert [run.error for run in runs[1:]] == [
        f"{python} exited with code 1; stderr.log ends: matrix is singular",
        f"lost: short of memory, it seems: {python} {OUT_OF_MEMORY}; stdout.log ends: starting",
        "timed out after 1 s; stdout.log ends: starting",
    ]
    assert "run-00001" in runs[1].traceback
    pids = json.loads((tmp_path / "runs/run-00003/pids.json").read_text())
    assert kit.eventually(lambda: all(map(kit.gone, pids)))
    assert len(os.listdir(tmp_path / "runs")) == 4


def test_leaving_early_ends_a_running_program(kit, mode, model, tmp_path):
    if mode == {"workers": 1}:
        mode = {"workers": 3}
    record = tmp_path / "runs/run-00000/pids.json"
    with Runner(Command(model, base=tmp_path), inputs=["x"], required=["y"], **mode) as runner:
        for _ in runner.run(kit.pending([-3, 1])):
            assert kit.eventually(record.exists)
            break
    assert kit.eventually(lambda: all(map(kit.gone, json.loads(record.read_text()))))


def test_a_closed_dask_client_is_refused(kit, client):
    with type(client)(client.cluster, set_as_default=False) as closed:
        pass
    with pytest.raises(InputError, match="client is closed"):
        kit.run_all(moody, [0], executor=closed)


def deadly(x):
    if x == 2 and os.name == "nt":
        os._exit(0xC0000017 - 2**32)
    if x == 2:
        os.kill(os.getpid(), signal.SIGKILL)
    time.sleep(0.02)
    return x


def check_only_the_deadly_run_failed(runs):
    assert [run.id for run in runs if run.error] == [2]
    assert runs[2].error.startswith("lost: ")
    assert runs[2].error.endswith("the worker process died")
    assert [run.outputs.get("y") for run in runs] == [0, 1, None, 3, 4, 5]


def test_a_dying_worker_costs_its_own_run(kit):
    runs = kit.run_all(deadly, range(6), workers=2)
    check_only_the_deadly_run_failed(runs)
    assert OUT_OF_MEMORY in runs[2].traceback


def test_a_broken_pool_costs_one_run(kit):
    with (
        ProcessPoolExecutor(2, mp_context=get_context("spawn")) as pool,
        pytest.warns(HistmatchWarning, match="continuing with workers=2"),
    ):
        check_only_the_deadly_run_failed(kit.run_all(deadly, range(6), executor=pool))


def test_a_run_that_kills_dask_workers_takes_no_other_with_it(kit, client):
    check_only_the_deadly_run_failed(kit.run_all(deadly, range(6), executor=client))


@pytest.mark.posix("SIGKILL")
def test_a_dask_worker_killed_mid_batch_costs_nothing(kit, client):
    def work(x):
        time.sleep(0.05)
        return {"y": x, "pid": os.getpid()}

    runs = []
    with Runner(work, inputs=["x"], required=["y"], executor=client) as runner:
        for run in runner.run(kit.pending(range(16))):
            runs.append(run)
            if len(runs) == 2:
                os.kill(int(run.outputs["pid"]), signal.SIGKILL)
    assert sorted(run.outputs["y"] for run in runs) == list(range(16))
    assert client.submit(abs, -1).result() == 1
