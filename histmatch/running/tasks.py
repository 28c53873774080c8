"""Runs made by the tasks of a job array, which share nothing but the disk.

Each attempt has a folder of its own. A task claims it with one file, and marks it finished with
another, so a task that is killed, requeued or submitted twice spoils nothing.
"""

import json
import os
import re
import time
from collections import defaultdict
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from histmatch._errors import InputError
from histmatch.running.calls import LOST, ProgramError, one_line
from histmatch.running.command import Command, recipe_of
from histmatch.running.disks import is_file, patiently
from histmatch.running.folders import run_label
from histmatch.running.interrupts import Interrupts
from histmatch.running.processes import GRACE
from histmatch.tables.drafts import replacing

_STARTED, _FINISHED = ".started", ".finished"
_ATTEMPT = re.compile(r"run-(\d+)(?:-(\d+))?")


@dataclass(frozen=True)
class Task:
    """A run of a `study`, its prepared `folder`, and the folders that had finished `before`."""

    study: str
    run: int
    fields: dict[str, Any]
    folder: str
    before: list[str]


@dataclass(frozen=True)
class Ending:
    """How the program ended in one folder. `outputs` are those that a Dask worker has read."""

    study: str
    run: int
    seconds: float
    error: str | None = None
    log: str | None = None
    outputs: Any = None


def _write(path: Path, value: object) -> None:
    with replacing(path) as draft:
        draft.write_text(json.dumps(value, default=str), "utf-8")


def leave_ending(folder: Path, ending: Ending) -> None:
    """Keep a result that is also on its way to a driver, in case that has died."""
    with suppress(InputError, OSError):
        _write(folder / _FINISHED, asdict(ending))


def attempts(command: Command) -> Mapping[int, list[Path]]:
    """Return the folders of each run, oldest first."""
    found = defaultdict(list)
    with suppress(FileNotFoundError):
        names = filter(None, map(_ATTEMPT.fullmatch, patiently(lambda: os.listdir(command.folder))))
        for name in sorted(names, key=lambda name: int(name[2] or 1)):
            found[int(name[1])].append(command.folder / name[0])
    return found


def endings(folders: Collection[Path], study: str, run: int) -> dict[Path, Ending]:
    """Return the endings of a run. The same folders may have served another study before."""
    found = {}
    for folder in folders:
        # A mark that cannot be understood says nothing, and its run is made again.
        with suppress(FileNotFoundError, NotADirectoryError, ValueError, TypeError):
            ending = Ending(**json.loads(patiently((folder / _FINISHED).read_bytes)))
            if (ending.study, ending.run) == (study, run):
                found[folder] = ending
    return found


def started(folder: Path) -> float | None:
    """Return when a task claimed a folder, if one has."""
    return (folder / _STARTED).stat().st_mtime if is_file(folder / _STARTED) else None


def write_list(command: Command, tasks: list[Task]) -> Path:
    """Write a new list of tasks. Earlier lists stay, for arrays that are still queued."""
    names = (re.fullmatch(r"tasks-(\d+)\.json", name) for name in os.listdir(command.folder))
    number = max((int(name[1]) for name in names if name), default=0) + 1
    _write(path := command.folder / f"tasks-{number}.json", [asdict(task) for task in tasks])
    return path


def read_task(path: Path, number: int) -> Task:
    """Return a task of a list, counting from 1."""
    try:
        tasks = [Task(**entry) for entry in json.loads(patiently(path.read_bytes))]
    except (ValueError, TypeError):
        raise InputError(
            f"{path} is not a list of tasks; `histmatch prepare` writes one."
        ) from None
    if not 1 <= number <= len(tasks):
        raise InputError(f"{path} has the tasks 1 to {len(tasks)}; got {number}.")
    return tasks[number - 1]


def _claim(command: Command, task: Task) -> Path:
    folder = command.folder / task.folder
    while True:
        with suppress(FileExistsError, FileNotFoundError):
            patiently(lambda: (folder / _STARTED).touch(exist_ok=False))  # noqa: B023
            return folder
        folder = recipe_of(command).prepare(task.fields, run_label(task.run))


def perform(command: Command, task: Task, timeout: float | None, retries: int) -> Ending | None:
    """Make a task's run, unless another task has. One that is stopped or lost leaves no ending."""
    finished = endings(attempts(command)[task.run], task.study, task.run)
    if any(folder.name not in task.before for folder in finished):
        return None
    interrupts = Interrupts()
    with interrupts.held():
        try:
            for _ in range(retries + 1):
                folder = _claim(command, task)
                ending = _attempt(command, task, folder, timeout, interrupts)
                if ending.error is None:
                    break
        except KeyboardInterrupt:
            interrupts.deliver()
            raise
        if (ending.error or "").startswith(LOST):
            raise ProgramError(f"run {task.run} is left unfinished; it was {ending.error}")
        patiently(lambda: _write(folder / _FINISHED, asdict(ending)))
        if ending.error is None:
            recipe_of(command).tidy(folder, (_STARTED, _FINISHED), uncollected=task.fields)
    return ending


def _attempt(
    command: Command, task: Task, folder: Path, timeout: float | None, interrupts: Interrupts
) -> Ending:
    start = time.perf_counter()
    with interrupts.allowed():
        try:
            recipe_of(command).launch(task.fields, folder, timeout)
        except ProgramError as error:
            seconds = time.perf_counter() - start
            time.sleep(GRACE)  # the signal that ended the program may be on its way here too
            return Ending(task.study, task.run, seconds, one_line(str(error)), error.log)
    return Ending(task.study, task.run, time.perf_counter() - start)
