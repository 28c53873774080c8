"""A study that runs unattended. benchmarks/slurm.py does the same under a real scheduler.

Here the scheduler's commands only keep what they are given, and the tests make each job's call.
"""

import os
import re
import shlex
from pathlib import Path

import pytest

import histmatch as hm
from histmatch.cli import main

pytestmark = pytest.mark.posix("batch scheduler")

SUBMIT = """#!/bin/sh
cd "$(dirname "$0")/../queue"
job=$(( $(cat last) + 1 ))
[ -e "refuse-$job" ] && rm "refuse-$job" && echo "too many jobs" >&2 && exit 1
echo $job > last
cat > $job.sh
printf '%s\\n' "$@" > $job.options
env > $job.env
echo "{reply}"
"""
LIST = """#!/bin/sh
cd "$(dirname "$0")/../queue"
for script in *.sh; do job=${{script%.sh}}; [ -e "$script" ] && echo "{line}"; done
true
"""
CANCEL = '#!/bin/sh\nrm "$(dirname "$0")/../queue/${1%%[!0-9]*}.sh"\n'
# The commands that submit, list and show limits, and what each prints, after the manuals.
SITES = {
    "slurm": {
        "sbatch": SUBMIT.format(reply="$job;cluster"),
        "squeue": LIST.format(line="$job"),
        "scontrol": "#!/bin/sh\necho 'MaxArraySize            = 4'",
        "scancel": CANCEL,
    },
    "pbs": {
        "qsub": SUBMIT.format(reply="$job[].server"),
        "qselect": LIST.format(line="$job[].server"),
        "qstat": "#!/bin/sh\necho '    max_array_size = 3'",
        "qdel": CANCEL,
    },
    "lsf": {
        "bsub": SUBMIT.format(reply="Job <$job> is submitted to queue <normal>."),
        "bjobs": LIST.format(line="$job  me  PEND  normal  login  -  histmatch[1]  May 9 17:11"),
        "bparams": "#!/bin/sh\necho '    MAX_JOB_ARRAY_SIZE = 3'",
        "bkill": CANCEL,
    },
    "sge": {
        "qsub": SUBMIT.format(reply="$job.1-3:1"),
        "qstat": LIST.format(line="   $job 0.50000 histmatch  me   qw  05/09/2026 17:11:00  1"),
        "qconf": "#!/bin/sh\necho 'max_aj_tasks                 3'",
        "qdel": CANCEL,
    },
}
SIMULATOR = 'command = ["sh", "model.sh", "{a}", "{b}", "{run}"]'
MODEL = """\
echo $3 >> ../../calls
[ -e ../../broken ] && exit 3
echo "y = $1"
"""


class Queue:
    """The jobs that have been submitted, and have not run."""

    def __init__(self, home, capfd):
        self.capfd = capfd
        self.home = home
        self.folder = home / "queue"
        self.folder.mkdir()
        (self.folder / "last").write_text("0")
        (home / "bin").mkdir()

    def install(self, scheduler):
        for name, text in SITES[scheduler].items():
            (self.home / "bin" / name).write_text(text)
            (self.home / "bin" / name).chmod(0o755)

    def jobs(self):
        return sorted(int(script.stem) for script in self.folder.glob("*.sh"))

    def read(self, job, part="sh"):
        return (self.folder / f"{job}.{part}").read_text()

    def calls(self, job):
        """Return the arguments that histmatch gets in each of a job's tasks."""
        text = self.read(job)
        words = shlex.split(text.splitlines()[-1])
        words = words[words.index("histmatch") + 1 :]
        if words[0] == "submit":
            return [words]
        (tasks,) = shlex.split(re.search("^tasks=(.*)", text, re.MULTILINE)[1])
        size = int(re.search(r"1-(\d+)", text)[1])
        return [[*words[:-2], tasks, str(number)] for number in range(1, size + 1)]

    def run_round(self, make=main):
        """Run the queued jobs, with `make` for each task; return the last job's exit code."""
        for job in self.jobs():
            for words in self.calls(job):
                code = main(words) if words[0] == "submit" else make(words)
            (self.folder / f"{job}.sh").unlink()
        self.capfd.readouterr()
        return code


@pytest.fixture
def queue(problem, tmp_path, monkeypatch, capfd):
    monkeypatch.setattr("histmatch.running.tasks.GRACE", 0)
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("SLURM_CONF", str(tmp_path / "slurm.conf"))
    Path("model.sh").write_text(MODEL)
    problem('function = "model.py:simulate"', SIMULATOR)
    problem("value = 1.0", "value = 0.5")
    problem("[study]", "[run]\nmax_runs = 8\ninitial_runs = 8\n[array]\n[study]")
    queue = Queue(tmp_path, capfd)
    queue.install("slurm")
    return queue


def runs(path="problem.db"):
    return hm.Study.open(path, readonly=True).runs


def calls():
    return sorted(map(int, Path("calls").read_text().split()))


def stopped_at_once(words):
    """Leave what a task leaves that is killed in its first run."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("histmatch.running.folders.execute", interrupt)
        return main(words)


def interrupt(*_):
    raise KeyboardInterrupt


def test_a_study_ends_as_run_would_end_it_despite_a_cancelled_and_a_requeued_task(cli, queue):
    sizes = "--max-runs 12 --runs-per-wave 4 --variance-ratio 0"
    assert cli(f"submit {sizes} --json").data["arrays"] == ["1", "2", "3"]
    assert "in the queue already" in cli("submit", 1).err
    assert cli("status --json").data["submitted"]["state"] == "going"
    first_advance = queue.calls(4)[0]

    def disturbed(words):
        if words[-2].endswith("tasks-1.json") and words[-1] == "2":
            return None
        if words[-2].endswith("tasks-2.json") and words[-1] == "1":
            stopped_at_once(words)
        return main(words)

    queue.run_round(disturbed)
    assert runs().status.value_counts().to_dict() == {"ok": 7, "pending": 1}
    main(first_advance)  # it is requeued after its work
    assert queue.jobs() == [5, 6]
    while queue.jobs():
        assert queue.run_round() == 0
    assert calls() == list(range(12))
    assert not Path("problem.db.submitted").exists()
    Path("alone.toml").write_text(Path("problem.toml").read_text())
    cli(f"run -f alone.toml {sizes}")
    assert runs().equals(runs("alone.db"))
    assert cli("status --json").data["status"] == "budget"


@pytest.mark.parametrize(
    ("scheduler", "edit", "kept", "after"),
    [
        ("slurm", "#SBATCH -A x -a 1-9%2 -p y", "#SBATCH -A x -p y", "--dependency=afterany:1:2"),
        ("pbs", "#PBS -W max_run_subjobs=2\n#PBS -q y", "#PBS -q y", "-W\ndepend=afterany:{0}:{1}"),
        ("lsf", '#BSUB -q y -J "a[1-9]%2"', "#BSUB -q y", "-w\nended(1) && ended(2)"),
        ("sge", "#$ -tc 2\n#$ -q y", "#$ -q y", "-hold_jid\n1,2"),
    ],
)
def test_each_schedulers_jobs(cli, problem, queue, monkeypatch, scheduler, edit, kept, after):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "100")
    queue.install(scheduler)
    problem("[array]", '[array]\nruns_per_task = 2\nadvance_options = ["-x"]')
    cli(f"submit --script --scheduler {scheduler}")
    assert not Path("problem.db").exists()
    script = Path("array.sh")
    edited = script.read_text().replace("\n\n", f"\n{edit}\n\n")
    script.write_text(edited.replace("\ntasks=", "\nmodule load netcdf\ntasks="))
    assert cli("submit --json").data["submitted"] == list(range(8))
    assert queue.jobs() == [1, 2, 3]
    options = queue.read(3, "options")
    assert options.endswith(f"-x\n{after.format('1[].server', '2[].server')}\n")
    advancing = queue.read(3)
    assert f"\n{kept}\n" in advancing
    assert "\nmodule load netcdf\n" in advancing
    assert not re.search(r"1-\d|-tc|subjobs", advancing.partition("\n\n")[0])
    assert "SLURM_MEM_PER_NODE" not in queue.read(1, "env")
    assert cli("status --json").data["submitted"]["state"] == "going"
    assert len(cli("submit --cancel --json").data["cancelled"]) == 3
    assert queue.jobs() == []


def test_a_run_whose_task_is_always_stopped_is_lost_and_holds_up_no_wave(cli, problem, queue):
    problem("runs = 8", "runs = 9")
    cli("submit")
    queue.run_round(lambda w: (stopped_at_once if "1.json 1" in " ".join(w) else main)(w))
    queue.run_round(stopped_at_once)
    assert runs().status[0] == "pending"
    assert queue.run_round(stopped_at_once) == 0
    assert runs().error[0] == "lost: its task was stopped 3 times"
    assert (queue.jobs(), cli("status --json").data["waves"]) == ([], 1)


@pytest.mark.parametrize(
    ("make", "said"), [(lambda _: None, "no task began"), (stopped_at_once, "limits of time")]
)
def test_a_round_that_finishes_nothing_stops_the_study(cli, queue, make, said):
    cli("submit")
    assert queue.run_round(make) == 4
    assert queue.jobs() == []
    assert said in cli("status").out.rpartition("has stopped")[2]
    assert set(runs().status) == {"pending"}


def test_a_broken_simulator_costs_one_round_and_its_runs_are_repeated(cli, queue):
    Path("broken").touch()
    cli("submit --max-runs 50")
    assert queue.run_round() == 4
    assert (queue.jobs(), len(runs())) == ([], 8)
    Path("broken").unlink()
    cli("submit")
    assert queue.run_round() == 0
    assert runs().y.equals(runs().a)


def test_arrays_that_find_no_room_wait_for_the_next_round(cli, queue):
    (queue.folder / "refuse-2").touch()
    assert "too many jobs" in cli("submit").err
    queue.run_round()
    assert [len(queue.calls(job)) for job in queue.jobs()] == [3, 2, 1]


def test_submitting_again_replaces_only_a_missing_job(cli, queue):
    (queue.folder / "refuse-1").touch()
    assert "too many jobs Check array.sh" in cli("submit", 1).err
    (queue.folder / "refuse-4").touch()
    assert "The arrays go on" in cli("submit", 1).err
    cli("submit")
    (queue.folder / "4.sh").unlink()
    assert "its last job was cancelled" in cli("status").out
    cli("submit")
    assert queue.jobs() == [1, 2, 3, 5]
    assert len(list(Path("runs").glob("run-*"))) == 8


def test_prepare_splits_runs_that_exceed_the_sites_largest_array(cli, queue):
    prepared = cli("prepare -n 4 --json").data
    assert "--array=1-3\n" in Path("array.sh").read_text()
    assert prepared["submit"] == "histmatch submit --once"
    cli("submit --once")
    assert "in the queue already" in cli("submit --once", 1).err
    queue.run_round()
    assert calls() == [0, 1, 2, 3]


def test_coarse_runs_go_with_each_round(cli, problem, queue):
    problem("[array]", f"[coarse]\n{SIMULATOR}\ncost = 0.5\n[array]\nruns_per_task = 9")
    cli("submit --max-runs 12")
    queue.run_round(lambda _: None)
    study = hm.Study.open("problem.db", readonly=True)
    assert (len(study.runs), len(study.coarse_runs)) == (8, 8)
    assert cli("submit --json").data["submitted"] == list(range(16))
    assert Path("array.coarse.sh").exists()
