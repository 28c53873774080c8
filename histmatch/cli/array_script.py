"""The script that submits a job array. It is the user's to edit, apart from three places."""

import os
import re
import shlex
import sys
from pathlib import Path
from typing import NamedTuple

from histmatch._errors import InputError, check_choice
from histmatch.tables.drafts import replacing


class _Dialect(NamedTuple):
    """A scheduler's conventions. `before_range` is a pattern for the option of an array."""

    submit: str
    prefix: str
    number: str
    before_range: str
    directives: tuple[str, ...]

    def last_task(self, text: str) -> re.Match[str] | None:
        """Find the end of the range in force, as the group ``word``."""
        directive = rf"^{re.escape(self.prefix)}(?:[ \t]+[^\s#]+)*?[ \t]+"
        pattern = rf"{directive}(?:{self.before_range})1-(?P<word>\d+)"
        found = list(re.finditer(pattern, text, re.MULTILINE))
        return found[-1] if found else None


_DIALECTS = {
    "slurm": _Dialect(
        "sbatch",
        "#SBATCH",
        "SLURM_ARRAY_TASK_ID",
        r"""(?:--array[= \t]|-a)[ \t]*["']?""",
        ("--array=1-1", "--job-name=histmatch", "--time=01:00:00", "--output=array-%A-%a.log"),
    ),
    "pbs": _Dialect(
        "qsub",
        "#PBS",
        "PBS_ARRAY_INDEX",
        r"""-[Jt][ \t]*["']?""",
        ("-J 1-1", "-N histmatch", "-l walltime=01:00:00"),
    ),
    "lsf": _Dialect(
        "bsub <",
        "#BSUB",
        "LSB_JOBINDEX",
        r"""-J[ \t]*["']?[\w.-]*\[""",
        ('-J "histmatch[1-1]"', "-W 1:00", "-o array-%J-%I.log"),
    ),
    "sge": _Dialect(
        "qsub",
        "#$",
        "SGE_TASK_ID",
        r"""-t[ \t]+["']?""",
        ("-t 1-1", "-N histmatch", "-l h_rt=01:00:00", "-S /bin/sh"),
    ),
}
_SHELL_WORD = r"""(?P<word>(?:'[^']*'|"[^"]*"|\\.|[^\s'"\\;&|])*)"""
_LIST = re.compile(rf"^tasks={_SHELL_WORD}", re.MULTILINE)
_PROBLEM = re.compile(
    rf"^(?![ \t]*#).*histmatch task (?:.*? )??(?:-f|--file)[ =]{_SHELL_WORD}", re.MULTILINE
)


class ArrayScript:
    """The script of one problem file, which lies beside it. It is checked before a run is added.

    `coarse` runs have a script of their own, since they need other limits of time and cores.
    """

    def __init__(self, problem: Path, scheduler: str | None, *, coarse: bool = False) -> None:
        self._problem = problem.absolute()
        self.path = _script_of(problem, ".coarse.sh" if coarse else ".sh")
        self._kind = check_choice("--scheduler", scheduler or "slurm", _DIALECTS)
        if not self.path.exists():
            self._text = _first_text(_DIALECTS[self._kind], self._problem)
            return
        self._text = _read(self.path)
        kinds = [name for name, dialect in _DIALECTS.items() if dialect.last_task(self._text)]
        if not kinds or _list_in(self._text) is None:
            raise InputError(
                f"{self.path} needs a line that begins tasks=, and a directive with a range such "
                "as 1-20. Restore them, or move the file away to get a new one."
            )
        if scheduler not in (None, *kinds):
            raise InputError(f"{self.path} is for {kinds[0]}; move it away to get a new one.")
        self._kind = scheduler or kinds[0]

    def write(self, tasks: Path, count: int) -> str:
        """Point the script at a list of tasks, and return the command that submits it."""
        text = self._text
        for kind, dialect in _DIALECTS.items():  # one script may serve several schedulers
            last = max(count, 2) if kind == "pbs" else count  # PBS has no arrays of one
            text = _replaced(text, dialect.last_task(text), str(last))
        text = _replaced(text, _list_in(text), shlex.quote(str(tasks)))
        named = _problem_in(text)
        # A script that was copied or moved with its folder still names the old problem file.
        if named is not None and named.is_absolute() and named != self._problem:
            text = _replaced(text, _PROBLEM.search(text), shlex.quote(str(self._problem)))
        with replacing(self.path) as draft:
            draft.write_bytes(os.fsencode(text))
        return f"{_DIALECTS[self._kind].submit} {shlex.quote(str(self.path))}"


def _read(script: Path) -> str:
    return os.fsdecode(script.read_bytes())


def _script_of(problem: Path, ending: str) -> Path:
    """Return ``array.sh``, or ``array-NAME.sh`` if that serves another problem of the folder."""
    usual = problem.with_name(f"array{ending}")
    own = problem.with_name(f"array-{problem.stem}{ending}")
    if own.exists():
        return own
    named = _problem_in(_read(usual)) if usual.exists() else None
    if named is None or named.name == problem.name:
        return usual
    return own if (problem.parent / named.name).is_file() else usual


def _problem_in(text: str) -> Path | None:
    match = _PROBLEM.search(text)
    return Path(*shlex.split(match["word"])) if match else None


def _list_in(text: str) -> re.Match[str] | None:
    """Find the assignment of the list. The user may have a variable of the same name."""
    found = list(_LIST.finditer(text))
    lists = [match for match in found if ".json" in match["word"]] or found
    return lists[-1] if lists else None


def _replaced(text: str, match: re.Match[str] | None, word: str) -> str:
    if match is None:
        return text
    return text[: match.start("word")] + word + text[match.end("word") :]


def _first_text(dialect: _Dialect, problem: Path) -> str:
    task = shlex.join([sys.executable, "-m", "histmatch", "task", "-f", str(problem)])
    lines = [
        "#!/bin/sh",
        *(f"{dialect.prefix} {directive}" for directive in dialect.directives),
        "",
        "# Set the time, queue and cores of one run above, and load any modules here.",
        "# `histmatch prepare` keeps your edits. It sets only the range and the two paths below.",
        "tasks=",
        f'exec {task} "$tasks" "${dialect.number}"',
    ]
    return "\n".join(lines) + "\n"
