"""A run that fails for the machine's lack of memory or disk rules nothing out."""

import errno
import os
import signal
import subprocess
import sys
from types import SimpleNamespace

import pytest

import histmatch as hm
from histmatch.problem.records import blameless


class OutOfMemoryError(RuntimeError):
    """As torch has it."""


def caused_by_memory():
    error = ValueError("the solver failed")
    error.__cause__ = MemoryError()
    return error


@pytest.mark.parametrize(
    ("error", "excused"),
    [
        (MemoryError(), True),
        (type("ArrayTooLarge", (MemoryError,), {})("8 TiB"), True),
        (OutOfMemoryError("tried to allocate 2 GiB"), True),
        (RuntimeError("DefaultCPUAllocator: can't allocate memory"), True),
        (caused_by_memory(), True),
        (ExceptionGroup("several", [ValueError(), MemoryError()]), True),
        (OSError(errno.ENOMEM, "Nicht genug Speicher"), True),
        (OSError(errno.ENOSPC, "Kein Platz"), True),
        (subprocess.CalledProcessError(0xC0000017 if os.name == "nt" else 137, "model"), True),
        (subprocess.CalledProcessError(1, "model", stderr=b"std::bad_alloc"), True),
        (subprocess.CalledProcessError(1, "model"), False),
        (FileNotFoundError(errno.ENOENT, "no such file"), False),
        (ValueError("the soil's memory is negative"), False),
    ],
)
def test_what_a_function_raises(kit, error, excused):
    def simulate(x):
        raise error

    (run,) = kit.run_all(simulate, [0])
    assert (run.status, blameless(run.error)) == ("failed", excused)


@pytest.mark.parametrize(
    ("script", "excused"),
    [
        ("kill -9 $$", True),
        ("sh -c 'kill -9 $$'; exit $?", True),
        ("sh -c 'kill -9 $$'; exit 1", True),
        ("sh -c 'kill -9 $$'; true", True),
        ("exit 152", True),
        (f"{sys.executable} -S -c 'raise MemoryError'", True),
        ("echo 'Error: cannot allocate vector of size 8 Gb' >&2; exit 1", True),
        ("echo 'write: No space left on device' >&2", True),
        ("echo 'Killed 40 percent of the hosts' >&2; exit 1", False),
        ("kill -SEGV $$", False),
    ],
)
@pytest.mark.posix("sh")
def test_how_a_program_ends(kit, tmp_path, script, excused):
    (run,) = kit.run_all(hm.Command(["sh", "-c", script, "{x}"], base=tmp_path), [0])
    assert (run.status, blameless(run.error)) == ("failed", excused)


def test_a_silent_failure_on_a_full_disk(kit, tmp_path, monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(total=100, free=0))
    (run,) = kit.run_all(hm.Command([sys.executable, "-S", "-c", "{x}"], base=tmp_path), [0])
    assert run.error.startswith("lost: short of disk space")


@pytest.mark.posix("SIGKILL")
def test_a_worker_that_crashes_is_still_the_simulators_fault(kit):
    def simulate(x):
        os.kill(os.getpid(), signal.SIGKILL) if x else os._exit(3)

    assert [blameless(run.error) for run in kit.run_all(simulate, [0, 1], workers=2)] == [0, 1]


def test_the_errors_of_stored_studies_are_understood():
    assert blameless("MemoryError")
    assert blameless("model was killed by SIGKILL; stdout.log ends: step 3")
    assert not blameless("model exited with code 13")


def test_the_region_keeps_the_answer_where_memory_ran_out():
    def simulate(a, b):
        if a > 0.6:
            raise MemoryError
        return a + b**2

    study = hm.Study({"a": (0, 1), "b": (0, 1)}, {"y": hm.Target(1.0, sd=0.03)}, samples=200)
    summary = study.run(simulate, max_runs=40, progress=False)
    points = study.space.sample(4000, seed=1)
    answer = points[(points["a"] + points["b"] ** 2 - 1).abs() < 0.09]
    assert (answer["a"] > 0.6).mean() > 0.5
    # The answer has some 600 points, so a recall near 99% is measured to half a point.
    assert study.nroy.contains(answer).mean() > max(0.95, summary.recall - 0.02)
