import math
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

import histmatch as hm
from histmatch.running.tasks import Ending, leave_ending
from histmatch.study.study import store_of

pytestmark = pytest.mark.posix("batch scheduler")

MODEL = """
[ -e "$1/hang" ] && touch "$1/hanging" && echo "y = 7" > out.txt && sleep 60
[ -e "$1/crash" ] && exit 3
cp in.txt out.txt
echo "z = $2" > more.txt
echo "$2" >> "$1/calls"
"""
SIMULATOR = """command = ["sh", "model.sh", "{base}", "{run}"]
templates = ["in.txt.template"]
outputs = "out.txt"
"""


@pytest.fixture(autouse=True)
def program(problem, monkeypatch):
    monkeypatch.setattr("histmatch.running.tasks.GRACE", 0)
    Path("model.sh").write_text(MODEL)
    Path("in.txt.template").write_text("y = {a}\nw = {b}\n")
    problem('function = "model.py:simulate"', SIMULATOR)


def runs():
    return hm.Study.open("problem.db", readonly=True).runs


def test_tasks_and_collecting_can_be_repeated(cli, problem):
    problem('"out.txt"', '"out.txt"\nkeep = "logs"')
    assert cli("prepare -n 3 --json").data["prepared"] == [0, 1, 2]
    assert f"y = {runs().a[1]}" in Path("runs/run-00001/in.txt").read_text()
    for number in (1, 3, 1):
        cli(f"task runs/tasks-1.json {number}")
    assert cli("status --json").data["tasks"]["finished"] == [0, 2]
    assert cli("prepare --json").data["prepared"] == [1]
    assert cli("collect --json").data["recorded"] == [0, 2]
    assert cli("collect --json").data["recorded"] == []
    cli("withdraw 1")
    cli("task runs/tasks-2.json 1")
    cli("task runs/tasks-1.json 2")
    cli("collect")
    assert runs().status.tolist() == ["ok", "withdrawn", "ok"]
    assert runs().y.equals(runs().a)
    assert Path("calls").read_text().split() == ["0", "2", "1"]
    assert "no run is pending" in cli("prepare", 1).err


def test_the_script_keeps_edits_and_a_stopped_task_leaves_its_run_pending(cli, tmp_path):
    home = tmp_path / "it's $HOME"
    home.mkdir()
    for file in list(tmp_path.glob("*.*")):
        file.rename(home / file.name)
    os.chdir(home)
    cli("prepare -n 1")
    script = Path("array.sh")
    script.write_text(script.read_text().replace("=1-1", "=1-1%4\n#SBATCH --mem=1-2"))
    cli("prepare -n 1")
    assert "--array=1-2%4\n#SBATCH --mem=1-2\n" in script.read_text()
    Path("hang").touch()
    environment = os.environ | {"SLURM_ARRAY_TASK_ID": "2"}
    with subprocess.Popen(["sh", home / script], cwd=tmp_path, env=environment) as task:
        while task.poll() is None and not Path("hanging").exists():
            time.sleep(0.05)
        assert "run 1 for" in cli("status").out
        task.terminate()
    assert task.returncode == 143
    assert cli("collect --json").data["pending"] == 2
    Path("hang").unlink()
    cli("task runs/tasks-2.json 2")
    assert cli("collect --json").data["recorded"] == [1]
    assert runs().y[1] == runs().a[1]


def test_failures_are_recorded_and_can_be_repeated(cli):
    cli("prepare -n 1")
    Path("crash").touch()
    cli("task runs/tasks-1.json 1", 4)
    assert "exited with code 3" in cli("collect").out
    Path("crash").unlink()
    cli("prepare --failed")
    cli("task runs/tasks-2.json 1")
    assert cli("collect --json").data["failed"] == 0
    Path("told.csv").write_text("run,y\n0,nan\n")
    cli("tell told.csv --replace")
    assert cli("collect --reread --json").data["recorded"] == []


def test_rereading_mends_a_wrong_name_and_adds_an_output(cli, problem):
    problem('"out.txt"', '"output.txt"')
    cli("prepare -n 2")
    for number in (1, 2):
        cli(f"task runs/tasks-1.json {number}")
    assert cli("collect --json").data["failed"] == 2
    problem('"output.txt"', '"out.txt"')
    assert cli("collect --reread --json").data["failed"] == 0
    problem('"out.txt"', '["out.txt", "more.txt"]')
    Path("runs/run-00000/out.txt").write_text("y = 9")
    assert "the runs 0 gained nothing" in cli("collect --reread").err
    assert runs().z.dropna().to_dict() == {1: 1}
    assert runs().y.equals(runs().a)
    assert cli("collect --reread --json").data["recorded"] == []


def test_the_folders_of_another_study_are_not_collected(cli):
    cli("prepare -n 1")
    cli("task runs/tasks-1.json 1")
    Path("problem.db").unlink()
    cli("prepare -n 1")
    assert cli("collect --json").data["recorded"] == []


@pytest.mark.parametrize(
    ("name", "line"), [("pbs", "#PBS -J 1-3"), ("lsf", "histmatch[1-3]"), ("sge", "#$ -t 1-3")]
)
def test_other_schedulers_get_their_range(cli, name, line):
    cli(f"prepare -n 2 --scheduler {name}")
    assert "sbatch" not in cli("prepare -n 1").out
    assert line in Path("array.sh").read_text()
    assert sys.executable in Path("array.sh").read_text()
    assert f"is for {name}" in cli("prepare --scheduler slurm", 1).err


@pytest.mark.parametrize(
    "login", ["module() { export LOADED=$2; }; export -f module", "export MODULESHOME=$PWD"]
)
def test_a_module_is_loaded_whether_or_not_the_job_inherits_the_command(cli, login):
    Path("init").mkdir()
    Path("init/bash").write_text("module() { export LOADED=$2; }")
    cli("prepare -n 1")
    script = Path("array.sh")
    script.write_text(
        script.read_text().replace("\ntasks=", "\nmodule load x; echo $LOADED\nexit\n")
    )
    script.chmod(0o755)
    done = subprocess.run(["bash", "-c", f"{login}; ./array.sh"], capture_output=True, check=True)
    assert done.stdout == b"x\n"


def test_runs_share_a_task_and_a_requeue_repeats_none(cli, problem):
    problem("[study]", "[array]\nruns_per_task = 3\n[study]")
    cli("prepare -n 4")
    assert "--array=1-2\n" in Path("array.sh").read_text()
    for number in (2, 1, 1):
        cli(f"task runs/tasks-1.json {number}")
    assert "has the tasks 1 to 2" in cli("task runs/tasks-1.json 3", 1).err
    assert Path("calls").read_text().split() == ["3", "0", "1", "2"]
    cli("collect")
    assert runs().y.equals(runs().a)


FUNCTION = """
import os
import pandas as pd

def simulate(a, b, seed):
    print(a, file=open("calls", "a"), flush=True)
    if a > 7 / 8:
        os._exit(9)
    if a < 1 / 8:
        raise ValueError("too small")
    days = pd.date_range("2020-01-01", periods=2)
    return {"y": a + b, "flow": pd.Series([a, seed], days), "grid": [[a], [b]], "note": "dry"}
"""


def test_a_function_gives_the_same_runs_in_tasks_as_in_workers(cli, problem):
    Path("model.py").write_text(FUNCTION)
    problem(SIMULATOR, 'function = "model.py:simulate"\n[array]\nruns_per_task = 8')
    Path("local.toml").write_text(Path("problem.toml").read_text())
    cli("prepare -n 8")
    cli("task runs/tasks-1.json 1", 4)
    assert len(Path("calls").read_text().split()) == 8
    Path("model.py").write_text("raise SystemExit('status must not load this')")
    assert "differs in model.py" in cli("status").err
    Path("model.py").write_text(FUNCTION)
    cli("run --max-runs 8 --initial-runs 8")
    assert len(Path("calls").read_text().split()) == 8
    cli("run -f local.toml --max-runs 8 --initial-runs 8 --timeout 600")
    local = hm.Study.open("local.db")
    assert sorted(runs().error.dropna()) == ["ValueError: too small", "the worker process died"]
    assert runs().equals(local.runs)
    assert hm.Study.open("problem.db").array("flow").equals(local.array("flow"))


def test_mistakes_add_no_run(cli, problem):
    Path("array.sh").write_text("mine")
    assert "move the file away" in cli("prepare -n 1", 1).err
    Path("array.sh").unlink()
    assert "not a list of tasks" in cli("task model.sh 1", 1).err
    problem("[study]", "[array]\nruns_per_task = 0\n[study]")
    assert "runs_per_task" in cli("prepare -n 1", 1).err
    problem("runs_per_task = 0", "")
    problem(SIMULATOR, "")
    assert "needs a simulator" in cli("prepare -n 1", 1).err
    assert not Path("problem.db").exists()


def test_run_takes_up_results_that_no_driver_received(cli):
    cli("prepare -n 8")
    cli("task runs/tasks-1.json 1")
    store = store_of(hm.Study.open("problem.db"))
    for run, y in [(1, 0.25), (2, math.nan)]:
        ending = Ending(store.facts.identity, run, 1.0, outputs={"y": y})
        leave_ending(Path(f"runs/run-0000{run}"), ending)
    assert cli("run --max-runs 8 --json").data["failed"] == 0
    assert Path("calls").read_text().split() == list("0234567")
    assert runs().y[1] == 0.25


def test_coarse_runs_have_an_array_of_their_own_and_can_be_retried(cli, problem):
    assert "under [coarse]" in cli("prepare -n 2 --coarse", 1).err
    Path("quick.template").write_text("y = {b}\nw = {a}\n")
    quick = SIMULATOR.replace('["in.txt.template"]', '{ "in.txt" = "quick.template" }')
    problem("[study]", f"[coarse]\n{quick}cost = 0.1\n\n[study]")
    assert cli("prepare -n 1 --json").data["prepared"] == [0]
    assert cli("prepare -n 3 --coarse --json").data["prepared"] == [1, 2, 3]
    assert "tasks-1.json" in Path("array.sh").read_text()
    assert "tasks-2.json" in Path("array.coarse.sh").read_text()
    cli("task runs/tasks-1.json 1")
    cli("task runs/tasks-2.json 1")
    Path("crash").touch()
    cli("task runs/tasks-2.json 2", 4)
    Path("crash").unlink()
    assert cli("status --json").data["tasks"]["finished"] == [0, 1, 2]
    assert cli("collect --json").data["recorded"] == [0, 1, 2]
    assert "`histmatch prepare --coarse`" in cli("collect").out
    assert cli("prepare --coarse --json").data["prepared"] == [3]
    cli("task runs/tasks-3.json 1")
    assert cli("collect --json").data["recorded"] == [3]
    assert "pass --coarse" in cli("retry 2", 1).err
    assert cli("retry --coarse --json").data["retried"] == 1
    study = hm.Study.open("problem.db")
    assert study.runs.y.to_dict() == {0: study.runs.a[0]}
    assert study.coarse_runs.y.tolist() == study.coarse_runs.b.tolist()
