"""The script that submits a job array. It is the user's to edit, apart from two places."""

import re
import shlex
import sys
from pathlib import Path
from typing import NamedTuple

from histmatch._errors import InputError, check_choice
from histmatch.tables.drafts import replacing


class _Dialect(NamedTuple):
    submit: str
    prefix: str
    number: str
    directives: tuple[str, ...]


_DIALECTS = {
    "slurm": _Dialect(
        "sbatch",
        "#SBATCH",
        "SLURM_ARRAY_TASK_ID",
        ("--array=1-1", "--job-name=histmatch", "--time=01:00:00", "--output=array-%A-%a.log"),
    ),
    "pbs": _Dialect(
        "qsub", "#PBS", "PBS_ARRAY_INDEX", ("-J 1-1", "-N histmatch", "-l walltime=01:00:00")
    ),
    "lsf": _Dialect(
        "bsub <", "#BSUB", "LSB_JOBINDEX", ('-J "histmatch[1-1]"', "-W 1:00", "-o array-%J-%I.log")
    ),
    "sge": _Dialect(
        "qsub", "#$", "SGE_TASK_ID", ("-t 1-1", "-N histmatch", "-l h_rt=01:00:00", "-S /bin/sh")
    ),
}
_RANGE = re.compile(r"""^(#\S+ +(?:--array[= ]|-[aJt] +)["']?(?:[\w.-]*\[)?)1-\d+""", re.MULTILINE)
_LIST = re.compile(r"^tasks=.*$", re.MULTILINE)


class ArrayScript:
    """``array.sh`` beside a problem file, checked before any run is added for it."""

    def __init__(self, problem: Path, scheduler: str | None) -> None:
        self.path = problem.with_name("array.sh")
        kind = check_choice("--scheduler", scheduler or "slurm", _DIALECTS)
        if not self.path.exists():
            self._kind, self._text = kind, _first_text(_DIALECTS[kind], problem)
            return
        self._text = self.path.read_text("utf-8", "surrogateescape")
        found = (name for name, each in _DIALECTS.items() if f"\n{each.prefix} " in self._text)
        self._kind = next(found, kind)
        if not _LIST.search(self._text) or not _RANGE.search(self._text):
            raise InputError(
                f"{self.path} needs a line that begins tasks=, and a directive with a range such "
                "as 1-20. Restore them, or move the file away to get a new one."
            )
        if scheduler not in (None, self._kind):
            raise InputError(f"{self.path} is for {self._kind}; move it away to get a new one.")

    def write(self, tasks: Path, count: int) -> str:
        """Point the script at a list of tasks, and return the command that submits it."""
        last = max(count, 2) if self._kind == "pbs" else count  # PBS has no arrays of one
        text = _RANGE.sub(rf"\g<1>1-{last}", self._text)
        text = _LIST.sub(lambda _: f"tasks={shlex.quote(str(tasks))}", text)
        with replacing(self.path) as draft:
            draft.write_text(text, "utf-8", "surrogateescape")
        return f"{_DIALECTS[self._kind].submit} {shlex.quote(str(self.path))}"


def _first_text(dialect: _Dialect, problem: Path) -> str:
    task = shlex.join([sys.executable, "-m", "histmatch", "task", "-f", str(problem.absolute())])
    lines = [
        "#!/bin/sh",
        *(f"{dialect.prefix} {directive}" for directive in dialect.directives),
        "",
        "# Set the time, queue and cores of one run above, and load any modules here.",
        "# `histmatch prepare` keeps your edits: it changes only the range and the next line.",
        "tasks=",
        f'exec {task} "$tasks" "${dialect.number}"',
    ]
    return "\n".join(lines) + "\n"
