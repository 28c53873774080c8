"""A scheduler's signals, a network disk's errors, and what Dask is given."""

import errno
import os
import pickle
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from histmatch._errors import HistmatchError
from histmatch.problem.records import blameless
from histmatch.running import Command, disks, programs
from histmatch.running.runner import Runner

PYTHON = [sys.executable, "-S", "-c"]
DRIVER = """
import signal, subprocess, sys
from histmatch.problem.runs import Run
from histmatch.running import Command
from histmatch.running.runner import Runner

signal.signal(signal.SIGINT, signal.default_int_handler)
script = 'trap "exit 1" INT TERM; [ $1 = 0 ] || { sleep 0.6; touch ../ready; sleep 60; }; echo y 1'

def function(x):
    subprocess.run(["sh", "-c", script, "sh", str(x)], check=True, cwd="runs/here", stdout=2)
    return {"y": 1}

simulator = function if sys.argv[1] == "function" else Command(["sh", "-c", script, "sh", "{x}"])
with Runner(simulator, inputs=["x"], required=["y"], workers=int(sys.argv[2])) as runner:
    for run in runner.run([Run(x, {"x": x}, 0) for x in range(3)]):
        print(run.id, run.status, flush=True)
"""


@pytest.mark.parametrize(
    ("kind", "workers", "name", "whom"),
    [
        ("command", 2, "SIGTERM", "driver"),
        ("command", 2, "SIGINT", "all"),
        ("command", 1, "SIGTERM", "all"),
        ("function", 2, "SIGTERM", "all"),
    ],
)
@pytest.mark.posix("signals")
def test_a_stop_signal_fails_no_run(kit, tmp_path, kind, workers, name, whom):
    (tmp_path / "runs/here").mkdir(parents=True)
    args, number = [sys.executable, "-c", DRIVER, kind, str(workers)], getattr(signal, name)
    with subprocess.Popen(args, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as driver:
        try:
            assert driver.stdout.readline() == "0 ok\n"
            assert kit.eventually((tmp_path / "runs/ready").exists)
            family = psutil.Process(driver.pid).children(recursive=True)
            for process in family if whom == "all" else ():
                with suppress(psutil.NoSuchProcess):
                    process.send_signal(number)
            time.sleep(0.02)  # the driver hears last
            driver.send_signal(number)
            assert driver.stdout.read() == ""
            assert driver.wait() == (143 if name == "SIGTERM" else -number)
            assert kit.eventually(lambda: all(kit.gone(process.pid) for process in family))
        finally:
            driver.kill()


@pytest.mark.posix("signals")
def test_a_program_or_worker_that_alone_is_stopped_is_lost(kit, tmp_path, monkeypatch):
    monkeypatch.setattr("histmatch.running.runner.GRACE", 0)
    program = Command(["sh", "-c", "kill $$", "{x}"], base=tmp_path)
    for simulator in (program, lambda x: os.kill(os.getpid(), signal.SIGTERM)):
        assert blameless(kit.run_all(simulator, [0], workers=2)[0].error)


def spoil(monkeypatch, owner, name, word, times):
    """Make a function give a stale handle for paths that hold `word`; return the failed calls."""
    real, failed = getattr(owner, name), []

    def stale(path, *given, **options):
        if word in str(path) and len(failed) < times:
            failed.append(path)
            raise OSError(errno.ESTALE, os.strerror(errno.ESTALE))
        return real(path, *given, **options)

    monkeypatch.setattr(owner, name, stale)
    monkeypatch.setattr(disks, "PAUSES", (0, 0))
    return failed


@pytest.mark.parametrize("times", [1, 99])
@pytest.mark.parametrize(
    ("name", "word"),
    [("mkdir", "run-0"), ("open", "stdout"), ("stat", "out.txt"), ("read_bytes", "out.txt")],
)
def test_a_disk_error_is_outlasted_or_else_blamed(kit, tmp_path, monkeypatch, name, word, times):
    script = "open('out.txt', 'w').write('y {x}')"
    command = Command([*PYTHON, script], outputs="out.txt", base=tmp_path)
    monkeypatch.setattr("histmatch.running.runner.GRACE", 0)
    failed = spoil(monkeypatch, os if name == "stat" else Path, name, word, times)
    (run,) = kit.run_all(command, [2])
    assert failed
    assert run.outputs == {"y": 2} if times == 1 else blameless(run.error)


def test_a_lease_is_looked_at_seldom_and_its_errors_end_no_program(tmp_path, monkeypatch):
    lease = programs.Lease.take(tmp_path)
    looks = spoil(monkeypatch, Path, "stat", ".running-", 99)
    programs.execute([*PYTHON, "import time; time.sleep(0.2)"], tmp_path, os.environ, None, lease)
    assert not looks
    start = time.monotonic()
    programs.execute(
        [*PYTHON, "import time; time.sleep(1.3)"],
        tmp_path,
        os.environ,
        None,
        pickle.loads(pickle.dumps(lease)),
    )
    assert 1 <= len(looks) <= time.monotonic() - start


def test_several_output_files(tmp_path):
    files = {"a.txt": "y {x}\n", "b.csv": "y,z\n3,4\n", "c.txt": "5 6\n"}
    script = f"for name, text in {list(files.items())}: open(name, 'w').write(text)"
    command = Command([*PYTHON, script], outputs=list(files), base=tmp_path)
    assert command(x=2) == {"y": 2, "b.y": 3, "z": 4, "c": [5, 6]}


def test_an_executor_that_cannot_work_gets_no_job():
    closed, jobs = ThreadPoolExecutor(1), []
    closed.shutdown()
    for executor, message in [(closed, "shut down"), (SimpleNamespace(submit=jobs.append), "must")]:
        with pytest.raises(HistmatchError, match=message):
            Runner(lambda x: x, inputs=["x"], required=["y"], executor=executor)
    assert not jobs


def test_dask_gets_the_simulator_once_and_few_runs_at_a_time(kit, client, monkeypatch):
    forcing, submit, sizes, queue = bytes(10**6), client.submit, [], []

    def watched(task, **options):
        sizes.append(len(pickle.dumps(task)))
        queue.append(submit(task, **options))
        assert sum(not future.done() for future in queue) <= 2 * 2 + 16
        return queue[-1]

    monkeypatch.setattr(client, "submit", watched)
    runs = kit.run_all(lambda x: x + forcing[0], range(60), executor=client)
    assert [run.outputs["y"] for run in runs] == list(range(60))
    assert max(sizes) < 2000
    plugins = client.run(lambda dask_worker: list(dask_worker.plugins))
    assert "histmatch" not in str(plugins)
