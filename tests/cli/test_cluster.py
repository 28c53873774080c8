"""What [cluster] refuses. benchmarks/slurm.py runs it under a real scheduler."""

import os
import sys
from pathlib import Path

import pytest

pytest.importorskip("dask_jobqueue")
pytestmark = pytest.mark.posix("batch scheduler")

LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"
SECTION = f"""[cluster]
kind = "slurm"
jobs = 2
memory = "1GB"
walltime = "00:05:00"
queue = "typo"
interface = "{LOOPBACK}"
[study]"""


@pytest.fixture(autouse=True)
def scheduler(problem, tmp_path, monkeypatch):
    """The only program on the PATH is an sbatch that keeps each script, and refuses it."""
    problem("[study]", SECTION)
    (sbatch := tmp_path / "bin" / "sbatch").parent.mkdir()
    sbatch.write_text('#!/bin/sh\n/bin/cat "$1" >> jobs\necho "invalid partition" >&2\nexit 1\n')
    sbatch.chmod(0o755)
    monkeypatch.setenv("PATH", str(sbatch.parent))


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ('"slurm"', '"slrum"', "Did you mean 'slurm'"),
        ('"slurm"', '"lsf"', "bsub, which submits jobs to lsf, is not on the PATH"),
        ("jobs = 2", "", "as in jobs = 10"),
        ('"1GB"', '"much"', "dask-jobqueue refuses"),
        ("b = ", "c = ", "input 'c'"),
    ],
)
def test_mistakes_cost_no_job(cli, problem, old, new, said):
    problem(old, new)
    assert said in cli("run", 1).err
    assert not Path("jobs").exists()


def test_a_refused_job_stops_the_study_and_workers_overrules_the_cluster(cli):
    assert "check [cluster]. invalid partition" in cli("run --max-runs 8", 1).err
    script = Path("jobs").read_text()
    assert all(
        text in script for text in ("#SBATCH -p typo", f"cd {os.getcwd()}\n", "--nthreads 1")
    )
    assert cli("run --max-runs 8 --workers 1 --json").data["runs"] == 8
