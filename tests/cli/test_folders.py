"""A folder counts only for the inputs and the simulator that it was made for."""

import json
import os
import shlex
import shutil
from pathlib import Path

import pytest

import histmatch as hm
from histmatch.cli import main

pytestmark = pytest.mark.posix("batch scheduler")

MODEL = 'cp in.txt out.txt; echo "z = 0" > more.txt\n'
SIMULATOR = """command = ["sh", "model.sh"]
templates = ["in.txt.template"]
outputs = "out.txt"
"""


@pytest.fixture(autouse=True)
def program(problem, monkeypatch):
    monkeypatch.setattr("histmatch.running.tasks.GRACE", 0)
    Path("model.sh").write_text(MODEL)
    Path("in.txt.template").write_text("y = {a}\nw = {b}\n")
    problem('function = "model.py:simulate"', SIMULATOR)


def runs(path="problem.db"):
    return hm.Study.open(path, readonly=True).runs


def submit(script, number):
    """Make a task with the arguments in a script, sparing the start of another Python."""
    *_, assignment, call = Path(script).read_text().splitlines()
    (tasks,) = shlex.split(assignment.removeprefix("tasks="))
    words = shlex.split(call)
    assert main([*words[words.index("task") : -2], tasks, str(number)]) == 0


def as_released():
    """Leave the folders and lists as release 0.2 wrote them."""
    for stamp in Path("runs").glob("*/.made-for"):
        stamp.unlink()
    for path in Path("runs").glob("tasks-*.json"):
        entries = json.loads(path.read_text())
        path.write_text(json.dumps([{k: e[k] for k in e if k != "problem"} for e in entries]))


@pytest.mark.parametrize("released", [False, True])
def test_after_a_backup_is_restored(cli, released):
    cli("ask -n 1")
    shutil.copy("problem.db", "backup.db")
    cli("prepare -n 1")
    cli("task runs/tasks-1.json 1")
    cli("task runs/tasks-1.json 2")
    if released:
        as_released()
    shutil.copy("backup.db", "problem.db")
    assert "'run-00001' do not count: they belong to runs that" in cli("status").err
    assert cli("prepare -n 3 --json").data["prepared"] == [1, 2, 3]
    assert cli("status --json").data["tasks"] == {"finished": [0], "begun": []}
    collected = cli("collect --trust --json")
    assert collected.data["recorded"] == [0]
    assert "'run-00001' do not count: they were made for other inputs" in collected.err
    cli("task runs/tasks-2.json 1")
    assert cli("collect --json").data["recorded"] == [1]
    assert runs().y[:2].equals(runs().a[:2])


def test_run_does_not_take_up_another_runs_folder(cli):
    cli("ask -n 1")
    shutil.copy("problem.db", "backup.db")
    cli("prepare -n 1")
    cli("task runs/tasks-1.json 2")
    shutil.copy("backup.db", "problem.db")
    cli("ask -n 7")
    assert "made for other inputs" in cli("run --max-runs 8").err
    assert runs().y.equals(runs().a)


@pytest.mark.parametrize(
    ("file", "old", "new", "part"),
    [
        ("model.sh", "cp", "cp -f", "model.sh"),
        ("in.txt.template", "w =", "v =", "the template of in.txt"),
        ("problem.toml", '"model.sh"', '"model.sh", "wet"', "the command"),
        ("problem.toml", "outputs =", 'env = { WET = "1" }\noutputs =', "the command"),
    ],
)
def test_a_changed_simulator_needs_the_users_word(cli, file, old, new, part):
    cli("prepare -n 2")
    cli("task runs/tasks-1.json 1")
    Path(file).write_text(Path(file).read_text().replace(old, new))
    cli("task runs/tasks-1.json 2")
    collected = cli("collect --json")
    assert collected.data["recorded"] == [1]
    assert f"differs in {part}." in collected.err
    assert cli("collect --trust --json").data["recorded"] == [0]


def test_a_task_fills_a_new_folder_from_a_mended_template(cli):
    cli("prepare -n 1")
    Path("in.txt.template").write_text("y = {b}\nw = {a}\n")
    cli("task runs/tasks-1.json 1")
    cli("collect")
    assert runs().y.equals(runs().b)


def test_two_problems_in_one_folder_have_a_script_each(cli):
    Path("wet.template").write_text("y = {b}\nw = {a}\n")
    text = Path("problem.toml").read_text()
    Path("wet.toml").write_text(text.replace('["in.txt.template"]', '{"in.txt" = "wet.template"}'))
    cli("prepare -n 1")
    before = Path("array.sh").read_text()
    assert cli("prepare -n 1 -f wet.toml --json").data["script"] == "array-wet.sh"
    assert Path("array.sh").read_text() == before
    assert "wet.toml, with its runs in" in cli("task runs/tasks-2.json 1", 1).err
    submit("array-wet.sh", 1)
    cli("collect -f wet.toml")
    assert runs("wet.db").y.equals(runs("wet.db").b)


@pytest.mark.parametrize("carry", [shutil.copytree, shutil.move])
def test_a_project_that_is_copied_or_moved(cli, tmp_path, carry):
    home = tmp_path / "it's old"
    home.mkdir()
    for file in list(tmp_path.glob("*.*")):
        file.rename(home / file.name)
    os.chdir(home)
    cli("prepare -n 2")
    cli("task runs/tasks-1.json 1")
    os.chdir(carry(home, tmp_path / "new"))
    assert cli("collect --json").data["recorded"] == [0]
    Path("in.txt.template").write_text("y = {b}\nw = {a}\n")
    submit(cli("prepare --json").data["script"], 1)
    assert "old" not in Path("array.sh").read_text().replace(str(tmp_path), "")
    cli("collect")
    assert runs().y.tolist() == [runs().a[0], runs().b[1]]


def test_a_copy_does_not_take_the_originals_runs_from_a_shared_place(cli, problem, tmp_path):
    problem("outputs =", f'folder = "{tmp_path}/scratch"\noutputs =')
    cli("prepare -n 1")
    cli("task scratch/tasks-1.json 1")
    Path("copy").mkdir()
    for file in tmp_path.glob("*.*"):
        shutil.copy(file, "copy")
    assert "differs in the problem's folder" in cli("collect -f copy").err
    assert runs("copy/problem.db").status.tolist() == ["pending"]


def test_adding_an_input_keeps_finished_folders_and_stops_queued_tasks(cli, problem):
    cli("prepare -n 2")
    cli("task runs/tasks-1.json 1")
    problem("b = [0, 1]", "b = [0, 1]\nc = { low = 0, high = 1, previously = 0.5 }")
    problem('"model.sh"', '"model.sh", "{c}"')
    cli("revise")
    assert "had the inputs 'c'" in cli("task runs/tasks-1.json 2", 1).err
    assert cli("collect --json").data["recorded"] == [0]


def test_rereading_does_not_take_another_studys_equal_result(cli, problem):
    cli("run --max-runs 8")
    Path("wet.sh").write_text(MODEL.replace("z = 0", "z = 1"))
    Path("wet.toml").write_text(Path("problem.toml").read_text().replace("model.sh", "wet.sh"))
    cli("run --max-runs 8 -f wet.toml")
    Path("model.sh").write_text(MODEL + "# a later edit\n")
    problem('"out.txt"', '["out.txt", "more.txt"]')
    cli("collect --reread")
    assert runs().z.tolist() == [0] * 8


def test_a_released_folder_without_a_list_is_proved_by_its_templates(cli):
    cli("prepare -n 2")
    cli("task runs/tasks-1.json 1")
    cli("task runs/tasks-1.json 2")
    as_released()
    Path("runs/tasks-1.json").unlink()
    Path("runs/run-00001/in.txt").unlink()
    collected = cli("collect --json")
    assert collected.data["recorded"] == [0]
    assert "do not show which inputs" in collected.err
    assert cli("collect --trust --json").data["recorded"] == [1]


@pytest.mark.parametrize("failure", ["exit 3", "echo y = nan > out.txt"])
def test_a_withdrawn_run_holds_the_result_of_its_next_attempt(cli, failure):
    Path("model.sh").write_text(failure)
    cli("prepare -n 1")
    main(["task", "runs/tasks-1.json", "1"])
    cli("collect")
    Path("model.sh").write_text(MODEL)
    cli("prepare --failed")
    cli("withdraw 0")
    cli("task runs/tasks-2.json 1")
    assert cli("collect --json").data["recorded"] == [0]
    assert cli("collect --json").data["recorded"] == []
    assert runs().status[0] == "withdrawn"
    cli("restore 0")
    assert (runs().status[0], runs().y[0]) == ("ok", runs().a[0])


def test_a_task_that_is_killed_for_memory_is_recorded_as_lost(cli):
    Path("model.sh").write_text("kill -9 $$")
    cli("prepare -n 1")
    cli("task runs/tasks-1.json 1", 4)
    assert "Run 0: lost: short of memory" in cli("collect").out


@pytest.mark.parametrize(
    ("scheduler", "edits"),
    [
        ("slurm", "#SBATCH -t 1-12:00:00\n#SBATCH -J 1-2\n##SBATCH --array=1-9\n# or -a 1-5"),
        ("slurm", "#SBATCH -N 1 # not --array=1-7\ntasks=4\n# caf\udce9\r"),
        ("pbs", "#PBS -N 1-2\n##PBS -J 1-9"),
        ("lsf", "#BSUB -a 1-2\n#BSUB -t 1-12:00"),
        ("sge", "#$ -pe smp 1-4\n#$ -a 1-2"),
    ],
)
def test_prepare_changes_only_the_range_and_the_list(cli, scheduler, edits):
    cli(f"prepare -n 1 --scheduler {scheduler}")
    script = Path("array.sh")
    fresh = script.read_text().replace("tasks-1.json", "tasks-1.json  # the list")
    script.write_bytes(os.fsencode(fresh.replace("\n\n", f"\n{edits}\n")))
    cli("prepare -n 2")
    lines = fresh.replace("tasks-1", "tasks-2").split("\n")
    lines[1] = lines[1].replace("1-1", "1-3").replace("1-2", "1-3")
    assert os.fsdecode(script.read_bytes()) == "\n".join(lines).replace("\n\n", f"\n{edits}\n")
