"""Whatever commands are given, in any order, no run gets the result of another.

The simulator copies its inputs and its version to its outputs, so a result shows its origin.
HISTMATCH_SEQUENCES sets the number of sequences.
"""

import contextlib
import io
import os
import shlex
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import histmatch as hm
from histmatch.cli import main

pytestmark = pytest.mark.posix("batch scheduler")

PROBLEM = """\
[inputs]
a = [0, 1]
b = [0, 1]

[targets]
y = { value = 0.5, sd = 0.05 }

[simulator]
command = ["cat", "in.txt"]
templates = ["in.txt.template"]
"""
EARLIER_DEPTH = 0.25


class Project:
    """A folder with a problem, and the things that a user may do in it. Each takes a number."""

    def __init__(self, root):
        self.root = root
        self.home = root / "project-0"
        self.home.mkdir()
        self.version = 0
        self.revised = False
        (self.home / "problem.toml").write_text(PROBLEM)
        self.write_simulator()

    def write_simulator(self):
        depth = "{depth}" if self.revised else EARLIER_DEPTH
        text = f"y = {{a}}\nw = {{b}}\nd = {depth}\nversion = {self.version}\n"
        (self.home / "in.txt.template").write_text(text)

    def command(self, *words):
        """Give a command, which may be refused, but must not fail in any other way."""
        said = io.StringIO()
        with (
            contextlib.chdir(self.home),
            contextlib.redirect_stdout(said),
            contextlib.redirect_stderr(said),
        ):
            code = main([str(word) for word in words])
        assert code in (0, 1), said.getvalue()

    def runs(self):
        return hm.Study.open(self.home / "problem.db", readonly=True).runs

    def ask(self, number):
        self.command("ask", "-n", number % 3 + 1)

    def prepare(self, number):
        self.command("prepare", *(["-n", number % 3] if number % 3 else ["--failed"]))

    def task(self, number):
        """Make one task of any list, as an array that was queued long ago may."""
        if lists := sorted(self.home.glob("runs/tasks-*.json")):
            self.command("task", lists[number % len(lists)], number % 3 + 1)

    def array(self, number):
        """Prepare an array, and make its tasks with the very arguments in its script."""
        self.prepare(number)
        if not (script := self.home / "array.sh").exists():
            return
        *_, assignment, call = script.read_text().splitlines()
        (tasks,) = shlex.split(assignment.removeprefix("tasks="))
        words = shlex.split(call)
        for place in range(1, 4):
            self.command(*words[words.index("task") : -2], tasks, place)

    def collect(self, number):
        self.command("collect", *(["--reread"] if number % 2 else []))

    def tell(self, number):
        runs = self.runs()
        run = runs.iloc[number % len(runs)]
        depth = run.get("depth", EARLIER_DEPTH)
        result = f"{run['a']},{run['b']},{depth},{self.version}" if number % 4 else "nan,,,"
        (self.home / "told.csv").write_text(f"run,y,w,d,version\n{run.name},{result}\n")
        self.command("tell", "told.csv")

    def withdraw(self, number):
        self.command("withdraw", number % len(self.runs()))

    def restore(self, number):
        runs = self.runs()
        self.command("restore", *runs.index[runs["status"] == "withdrawn"], number % len(runs))

    def revise(self, number):
        """Add an input, of which the earlier simulator used one value."""
        if not self.revised:
            self.revised = True
            added = f"depth = {{ low = 0, high = 1, previously = {EARLIER_DEPTH} }}\n[targets]"
            (self.home / "problem.toml").write_text(PROBLEM.replace("[targets]", added))
            self.write_simulator()
        self.command("revise")

    def copy_folder(self, number):
        """Carry on in a copy, perhaps with another version of the simulator."""
        self.home = shutil.copytree(self.home, self.root / f"project-{len(os.listdir(self.root))}")
        if number % 2:
            self.version += 1
            self.write_simulator()

    def back_up(self, number):
        shutil.copy(self.home / "problem.db", self.home / "backup.db")

    def restore_backup(self, number):
        shutil.copy(self.home / "backup.db", self.home / "problem.db")
        self.command("revise")
        self.ask(number)

    def check(self):
        runs = self.runs()
        for number, run in runs[runs["status"] == "ok"].iterrows():
            depth = run.get("depth", EARLIER_DEPTH)
            assert (run["y"], run["w"], run["d"]) == (run["a"], run["b"], depth), number

    def check_new_results(self, before):
        """Assert that what has been recorded since `before` is of the present simulator."""
        runs = self.runs()
        new = runs.index[runs["status"] == "ok"].difference(before.index[before["status"] == "ok"])
        for number, run in runs.loc[new].iterrows():
            vouched_for = run.get("depth") == EARLIER_DEPTH  # by the revision's `previously`
            assert vouched_for or run["version"] == self.version, number


ACTIONS = [
    *["array", "collect", "restore_backup", "copy_folder"] * 2,
    *["ask", "prepare", "task", "tell", "withdraw", "restore", "revise", "back_up"],
]


@settings(
    max_examples=int(os.environ.get("HISTMATCH_SEQUENCES", 10)),
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
@given(st.lists(st.tuples(st.sampled_from(ACTIONS), st.integers(0, 11)), min_size=8, max_size=14))
def test_every_good_run_has_the_simulators_outputs_at_its_inputs(steps):
    with tempfile.TemporaryDirectory() as root, mock.patch("histmatch.running.tasks.GRACE", 0):
        project = Project(Path(root))
        project.ask(0)
        project.back_up(0)
        for action, number in [*steps, ("collect", 0)]:
            before = project.runs()
            getattr(project, action)(number)
            project.check()
            if action == "collect":
                project.check_new_results(before)
