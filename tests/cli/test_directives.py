"""Scripts for PBS, LSF and SGE, against the forms that their manuals give each option.

The sources are OpenPBS's qsub(1B), Son of Grid Engine's submit(1) and sge_types(5), and the pages
of LSF's manuals on bsub, job arrays and resource requirement strings.
"""

import re
import shlex
from pathlib import Path

import pytest

from histmatch._errors import InputError
from histmatch.cli.array_script import ArrayScript
from histmatch.running.jobqueue import JobQueue

pytestmark = pytest.mark.posix("batch scheduler")

WORD = r"\S+"
PREFIXES = {"pbs": "#PBS", "lsf": "#BSUB", "sge": "#$"}
# The pattern of each option's value, or None if it takes none.
MANUALS = {
    "pbs": {
        "-A": WORD,
        "-e": WORD,
        "-j": "oe|eo|n",
        "-J": r"\d+-\d+(:\d+)?",
        "-l": r"walltime=(\d+:){0,2}\d+|select=\d+(:(ncpus|ompthreads)=\d+|:mem=\d+[kmg]b)+",
        "-N": r"[A-Za-z0-9]\S{0,235}",
        "-o": WORD,
        "-q": WORD,
        "-r": "y|n",
        "-S": r"/\S+",
    },
    "lsf": {
        "-e": WORD,
        "-J": r"[\w.-]+(\[[1-9]\d*-\d+\](%\d+)?)?",
        "-M": r"\d+",
        "-n": r"\d+",
        "-o": WORD,
        "-P": WORD,
        "-q": WORD,
        "-R": r"span\[hosts=1\]|rusage\[mem=\d+\]",
        "-W": r"(\d+:)?\d+",
    },
    "sge": {
        "-A": WORD,
        "-cwd": None,
        "-e": WORD,
        "-j": "y|yes|n|no",
        "-l": r"h_rt=(\d+|\d*:\d*:\d*)|(mem_free|h_vmem)=\d+[kKmMgGtT]?",
        "-N": r"[^\d\s/:@\\*?][^\s/:@\\*?]*",
        "-o": WORD,
        "-pe": r"\S+ \d+",
        "-q": WORD,
        "-S": r"/\S+",
        "-t": r"[1-9]\d*(-\d+(:\d+)?)?",
    },
}


def directives(kind, script):
    """Return a script's directives, after checking that the manual allows each."""
    lines = script.splitlines()
    first_command = next(k for k, line in enumerate(lines) if line and not line.startswith("#"))
    assert not any(line.startswith(PREFIXES[kind]) for line in lines[first_command:])
    found = []
    for line in lines[:first_command]:
        if line.startswith(PREFIXES[kind]):
            option, *values = shlex.split(line.removeprefix(PREFIXES[kind]))
            assert re.fullmatch(MANUALS[kind][option] or "", " ".join(values)), line
            found.append(" ".join([option, *values]))
    return found


@pytest.mark.parametrize(
    ("kind", "array", "index"),
    [
        ("pbs", "-J 1-25", "PBS_ARRAY_INDEX"),
        ("lsf", "-J histmatch[1-25]", "LSB_JOBINDEX"),
        ("sge", "-t 1-25", "SGE_TASK_ID"),
    ],
)
def test_an_array_and_the_job_after_it(tmp_path, kind, array, index):
    script = ArrayScript(tmp_path / "problem.toml", kind)
    text = script.for_tasks(Path("tasks-1.json"), 25)
    first, *others = directives(kind, text)
    assert first == array
    assert f'"${index}"' in text
    text, options = script.for_command(["submit"])
    assert directives(kind, text) == others
    for option, value in zip(options[::2], options[1::2], strict=True):
        assert re.fullmatch(MANUALS[kind][option], value)


@pytest.fixture
def job_script(tmp_path, monkeypatch):
    """Return the script of a job of [cluster]. No cluster starts."""
    dask_jobqueue = pytest.importorskip("dask_jobqueue")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("shutil.which", lambda name: name)
    monkeypatch.setenv("LSF_ENVDIR", str(tmp_path))
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)

    class Written(BaseException):
        pass

    def write(cluster, scheduler_options, **job):
        raise Written(cluster.job_cls("tls://127.0.0.1:1", name="job", **job).job_script())

    def script(kind, **options):
        monkeypatch.setattr(getattr(dask_jobqueue, f"{kind.upper()}Cluster"), "__init__", write)
        with pytest.raises(Written) as written:
            JobQueue(kind, 1, **{"memory": "4GB", "walltime": "1-12:00:30"} | options)
        return written.value.args[0]

    return script


@pytest.mark.parametrize(
    ("kind", "wanted"),
    [
        ("pbs", ["-A abc", "-l walltime=36:00:30", "-l select=1:ncpus=8:ompthreads=4:mem=3815mb"]),
        ("lsf", ["-P abc", "-W 36:01", "-n 8", "-M 4000000", "-R rusage[mem=4000]"]),
        ("sge", ["-A abc", "-l h_rt=36:00:30", "-pe smp 8", "-l mem_free=477M", "-S /bin/bash"]),
    ],
)
def test_a_job_of_the_cluster(job_script, kind, wanted):
    found = directives(kind, job_script(kind, account="abc", queue="long", cores=2, job_cpu=8))
    assert {"-q long", *wanted} <= set(found)


# dask-jobqueue leaves lsf.conf open.
@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_lsf_gets_memory_in_the_sites_unit_and_a_time_in_its_own_form(job_script):
    Path("lsf.conf").write_text("LSF_UNIT_FOR_LIMITS=GB\n")
    found = directives("lsf", job_script("lsf", walltime="12:00"))
    assert {"-M 4", "-R rusage[mem=4]", "-W 12:00"} <= set(found)


@pytest.mark.parametrize(
    ("kind", "own", "word"),
    [
        ("pbs", "-l select=1:ncpus=4", "select"),
        ("lsf", "-R rusage[mem=9]", "rusage"),
        ("sge", "-l h_vmem=9G", "mem"),
        ("sge", "-pe openmp 4", "-pe"),
    ],
)
def test_the_users_own_request_takes_the_place_of_ours(job_script, kind, own, word):
    found = directives(kind, job_script(kind, job_cpu=4, job_extra_directives=[own]))
    assert [directive for directive in found if word in directive] == [own]


def test_a_time_that_the_scheduler_cannot_read_is_refused(job_script):
    with pytest.raises(InputError, match="hours:minutes:seconds"):
        job_script("sge", walltime="12:00")
