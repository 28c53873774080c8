"""The jobs of [cluster]. Its scheduler is on the loopback address, and a job is a local shell."""

import ctypes
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from histmatch import HistmatchWarning
from histmatch._errors import SimulatorError
from histmatch.running import jobqueue
from histmatch.running.job_requests import thread_lines
from histmatch.running.jobqueue import JobQueue
from histmatch.running.processes import THREAD_SETTINGS
from histmatch.running.schedulers import SCHEDULERS

pytest.importorskip("dask_jobqueue")
pytestmark = pytest.mark.posix("batch scheduler")
LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"

# While the file `doomed` has lines, each job takes one, and dies before its worker starts.
COMMANDS = {
    "sbatch": """
[ -e refusing ] && echo "allocation used up" >&2 && exit 1
if [ -s doomed ]; then
    tail -n +2 doomed > rest; mv rest doomed
    echo "no module named netcdf" > cluster-logs/job.err
    echo $$ | tee -a dead
else
    sed 's/.*dask_worker/exec &/' "$1" > job.sh
    bash job.sh > job.log 2>&1 &
    echo $! | tee -a living
fi""",
    "squeue": "cat living",
    "scancel": 'if grep -qx "$1" living; then kill "$1"; fi',
}


@pytest.fixture(autouse=True)
def scheduler(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("living").touch()
    for name, text in COMMANDS.items():
        Path(name).write_text(f"#!/bin/sh\n{text}\n")
        Path(name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(jobqueue, "_RENEWAL", 0.05)
    for name in (*THREAD_SETTINGS, "SLURM_CPUS_PER_TASK"):
        monkeypatch.delenv(name, raising=False)


def start(**options):
    return JobQueue("slurm", 1, memory="1GB", walltime="00:05:00", interface=LOOPBACK, **options)


def test_a_replacement_job_gives_its_threads_to_a_function_that_holds_the_lock(kit):
    def simulate(x):
        Path("began").write_text(str(os.getpid()))
        ctypes.PyDLL(None).system(b"while [ ! -e released ]; do sleep 0.05; done")
        return {"y": x, **{name: int(os.environ[name]) for name in THREAD_SETTINGS}}

    Path("doomed").write_text("\n")
    with start(job_cpu=8) as queue, ThreadPoolExecutor(1) as pool:
        runs = pool.submit(kit.run_all, simulate, [1], executor=queue)
        try:
            while not (Path("began").exists() or runs.done()):
                kit.eventually(Path("began").exists)
            answers = queue._client.run(os.getpid)  # a silent worker is one that Dask would kill
        finally:
            Path("released").touch()
        assert runs.result()[0].outputs == {"y": 1, **dict.fromkeys(THREAD_SETTINGS, 8)}
    child = int(Path("began").read_text())
    assert len(answers) == 1
    assert child not in answers.values()
    assert kit.eventually(lambda: kit.gone(child))


def test_jobs_that_keep_dying_stop_the_study_with_their_last_words(kit):
    Path("doomed").write_text("\n" * 100)
    said = r"3 jobs in a row .* ends: no module named netcdf"
    with start() as queue, pytest.raises(SimulatorError, match=said):
        kit.run_all(lambda x: x, [1], executor=queue)
    assert len(Path("dead").read_text().split()) == 3


def test_a_scheduler_that_accepts_no_more_jobs_stops_the_study(kit, monkeypatch):
    monkeypatch.setattr(jobqueue, "_LONGEST_REFUSAL", 0)
    Path("doomed").write_text("\n")
    Path("squeue").write_text("#!/bin/sh\ntouch refusing\n")
    with start() as queue, pytest.raises(SimulatorError, match=r"no job is left.*used up"):
        kit.run_all(lambda x: x, [1], executor=queue)


@pytest.mark.parametrize(
    ("cores", "job_cpu", "before", "threads"),
    [
        (2, 8, "", "4 4"),
        (4, None, "", "1 1"),
        (2, None, "SLURM_CPUS_PER_TASK=6", "3 3"),
        (1, 8, "OMP_NUM_THREADS=2,4", "2,4 2"),
        (1, 8, "MKL_NUM_THREADS=1", "8 1"),
    ],
)
def test_a_jobs_cores_are_shared_among_its_runs(cores, job_cpu, before, threads):
    lines = thread_lines(SCHEDULERS["slurm"], cores, job_cpu)
    script = "\n".join([before, *lines, "printenv OMP_NUM_THREADS MKL_NUM_THREADS"])
    assert subprocess.check_output(["sh", "-c", script], text=True).split() == threads.split()


def test_a_setting_of_the_login_shell_that_leaves_cores_idle_is_pointed_out(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    with pytest.warns(HistmatchWarning, match="8 cores, but OMP_NUM_THREADS is 1"):
        thread_lines(SCHEDULERS["slurm"], 1, 8)
