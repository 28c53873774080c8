"""The script that submits a job array. It is the user's to edit, apart from three places."""

import os
import re
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from histmatch._errors import InputError, check_choice
from histmatch.running.schedulers import SCHEDULERS, Scheduler
from histmatch.tables.drafts import replacing


class _Dialect(NamedTuple):
    """A scheduler's conventions.

    `before_range` is a pattern for the option of an array, and `throttle` for any other option that
    only an array may have. `advancing` are the options that name the job after the arrays.
    """

    submit: str
    prefix: str
    number: str
    before_range: str
    directives: tuple[str, ...]
    advancing: tuple[str, ...]
    throttle: str | None = None

    @property
    def _directive(self) -> str:
        return rf"^{re.escape(self.prefix)}(?:[ \t]+[^\s#]+)*?"

    def last_task(self, text: str) -> re.Match[str] | None:
        """Find the end of the range in force, as the group ``word``."""
        pattern = rf"{self._directive}[ \t]+(?:{self.before_range})1-(?P<word>\d+)"
        found = list(re.finditer(pattern, text, re.MULTILINE))
        return found[-1] if found else None

    def without_array(self, text: str) -> str:
        """Return a script without the options that make it an array."""
        for option in filter(None, (rf"(?:{self.before_range})1-\d\S*", self.throttle)):
            text = re.sub(rf"(?m)({self._directive})[ \t]+(?:{option})", r"\1", text)
        return re.sub(rf"(?m)^{re.escape(self.prefix)}[ \t]*(#.*)?\n", "", text)


_DIALECTS = {
    "slurm": _Dialect(
        submit="sbatch",
        prefix="#SBATCH",
        number="SLURM_ARRAY_TASK_ID",
        before_range=r"""(?:--array[= \t]|-a)[ \t]*["']?""",
        directives=(
            "--array=1-1",
            "--job-name=histmatch",
            "--time=01:00:00",
            "--output=array-%A-%a.log",
        ),
        advancing=("--job-name=histmatch-advance", "--output=advance-%j.log"),
    ),
    "pbs": _Dialect(
        submit="qsub",
        prefix="#PBS",
        number="PBS_ARRAY_INDEX",
        before_range=r"""-[Jt][ \t]*["']?""",
        directives=(
            "-J 1-1",
            "-N histmatch",
            "-l walltime=01:00:00",
            "-S /bin/bash",
            "-j oe",
            "-r y",
        ),
        advancing=("-N", "advance"),
        throttle=r"-W[ \t]*max_run_subjobs=\d+",
    ),
    "lsf": _Dialect(
        submit="bsub <",
        prefix="#BSUB",
        number="LSB_JOBINDEX",
        before_range=r"""-J[ \t]*["']?[\w.-]*\[""",
        directives=('-J "histmatch[1-1]"', "-W 1:00", "-o array-%J-%I.log"),
        advancing=("-J", "histmatch-advance", "-o", "advance-%J.log"),
    ),
    "sge": _Dialect(
        submit="qsub",
        prefix="#$",
        number="SGE_TASK_ID",
        before_range=r"""-t[ \t]+["']?""",
        directives=("-t 1-1", "-N histmatch", "-l h_rt=01:00:00", "-S /bin/bash", "-cwd", "-j y"),
        advancing=("-N", "advance"),
        throttle=r"-tc[ \t]+\d+",
    ),
}
_SHELL_WORD = r"""(?P<word>(?:'[^']*'|"[^"]*"|\\.|[^\s'"\\;&|])*)"""
_LIST = re.compile(rf"^tasks={_SHELL_WORD}", re.MULTILINE)
_PROBLEM = re.compile(
    rf"^(?![ \t]*#).*histmatch task (?:.*? )??(?:-f|--file)[ =]{_SHELL_WORD}", re.MULTILINE
)
_TASK_COMMAND = re.compile(
    r"^(?![ \t]*#)(?P<word>(?:.*\\\n)*.*histmatch task (?:.*\\\n)*.*)", re.MULTILINE
)
# `module` is a function of the shell. Only bash inherits it, and not under every scheduler.
_MODULES = """\
for setup in "${MODULESHOME:-}/init/bash" /etc/profile.d/*lmod.sh /etc/profile.d/modules.sh; do
    if ! command -v module >/dev/null && [ -r "$setup" ]; then . "$setup"; fi
done"""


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

    @property
    def scheduler(self) -> Scheduler:
        """The scheduler that the script is for."""
        return SCHEDULERS[self._kind]

    @property
    def submit_command(self) -> str:
        """The command by which a user submits the script."""
        return f"{_DIALECTS[self._kind].submit} {shlex.quote(str(self.path))}"

    def for_tasks(self, tasks: Path, count: int) -> str:
        """Return the script, pointed at a list of so many tasks."""
        text = self._text
        for kind, dialect in _DIALECTS.items():  # one script may serve several schedulers
            last = max(count, 2) if kind == "pbs" else count  # PBS has no arrays of one
            text = _replaced(text, dialect.last_task(text), str(last))
        text = _replaced(text, _list_in(text), shlex.quote(str(tasks)))
        named = _problem_in(text)
        # A script that was copied or moved with its folder still names the old problem file.
        if named is not None and named.is_absolute() and named != self._problem:
            text = _replaced(text, _PROBLEM.search(text), shlex.quote(str(self._problem)))
        return text

    def for_command(self, words: Sequence[str]) -> tuple[str, tuple[str, ...]]:
        """Return a script, and its options, for one job that gives histmatch a command.

        It has the queue, account and modules that the user chose for the tasks.
        """
        dialect = _DIALECTS[self._kind]
        text = dialect.without_array(self._text)
        if (task := _TASK_COMMAND.search(text)) is None:
            raise InputError(
                f"{self.path} has no line with `histmatch task`. Restore it, or move the file "
                "away to get a new one."
            )
        # A job of PBS or SGE does not inherit the PATH on which its scheduler was found.
        path = f'PATH="$PATH":{shlex.quote(str(self.scheduler.location()))}'
        command = shlex.join([sys.executable, "-m", "histmatch", *words])
        return _replaced(text, task, f"export {path}; exec {command}"), dialect.advancing

    def write(self, text: str | None = None) -> None:
        """Save the script, as it is or with a `text` from `for_tasks`."""
        with replacing(self.path) as draft:
            draft.write_bytes(os.fsencode(self._text if text is None else text))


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
        "#!/bin/bash",
        *(f"{dialect.prefix} {directive}" for directive in dialect.directives),
        "",
        _MODULES,
        "# Set the time, queue and cores of one task above, and load any modules here.",
        "# `histmatch prepare` keeps your edits. It sets only the range and the two paths below.",
        "tasks=",
        f'exec {task} "$tasks" "${dialect.number}"',
    ]
    return "\n".join(lines) + "\n"
