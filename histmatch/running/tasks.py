"""Runs made by the tasks of a job array, which share nothing but the disk.

Each attempt has a folder of its own. A task claims it with one file, and marks it finished with
another, so a task that is killed, requeued or submitted twice spoils nothing.
"""

import json
import os
import re
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import TypeAlias

from histmatch._errors import InputError, listing
from histmatch.problem.records import Cause, Failure, stored_cause, stored_failure
from histmatch.running.calls import ProgramError, one_line
from histmatch.running.disks import is_file, patiently
from histmatch.running.folders import Recipe, run_label
from histmatch.running.interrupts import Interrupts
from histmatch.running.processes import GRACE
from histmatch.running.programs import STDOUT
from histmatch.running.stamps import STAMP, Stamp
from histmatch.tables.drafts import replacing

Launch: TypeAlias = Callable[[Mapping[str, object], Path], None]
"""Makes a run, given its fields and its folder, or raises `ProgramError`."""

_STARTED = ".started"
_FINISHED = ".finished"
_ATTEMPT = re.compile(r"run-(\d+)(?:-(\d+))?")
_LIST = re.compile(r"tasks-(\d+)\.json")


@dataclass(frozen=True)
class Task:
    """A run of a `study`, its prepared `folder`, and the folders that had finished `before`.

    `problem` is the way from the runs' folder to the problem file; release 0.2 did not record it.
    A `coarse` run is made by the coarse simulator. Runs that share a task of the array have its
    `number`; otherwise that is the run's place in its list.
    """

    study: str
    run: int
    fields: dict[str, object]
    folder: str
    before: list[str]
    problem: str | None = None
    coarse: bool = False
    number: int | None = None


@dataclass(frozen=True)
class Ending:
    """How the program ended in one folder. `outputs` are those that a Dask worker has read."""

    study: str
    run: int
    seconds: float
    error: Failure | None = None
    log: str | None = None
    outputs: object = None


def _write(path: Path, value: object) -> None:
    with replacing(path) as draft:
        draft.write_text(json.dumps(value, default=str), "utf-8")


def _write_ending(folder: Path, ending: Ending) -> None:
    _write(folder / _FINISHED, asdict(ending) | {"cause": stored_cause(ending.error)})


def _read_ending(folder: Path) -> Ending:
    fields = dict(json.loads(patiently((folder / _FINISHED).read_bytes)))
    cause = fields.pop("cause", None)
    if fields.get("error") is not None:
        fields["error"] = stored_failure(fields["error"], cause)
    return Ending(**fields)


def leave_ending(folder: Path, ending: Ending) -> None:
    """Keep a result that is also on its way to a driver, in case that has died."""
    with suppress(InputError, OSError):
        _write_ending(folder, ending)


def attempts(recipe: Recipe) -> Mapping[int, list[Path]]:
    """Return the folders of each run, oldest first."""
    found = defaultdict(list)
    with suppress(FileNotFoundError):
        names = filter(None, map(_ATTEMPT.fullmatch, patiently(lambda: os.listdir(recipe.folder))))
        for name in sorted(names, key=lambda name: int(name[2] or 1)):
            found[int(name[1])].append(recipe.folder / name[0])
    return found


def endings(folders: Collection[Path], study: str, run: int) -> dict[Path, Ending]:
    """Return the endings of a run. The same folders may have served another study before."""
    found = {}
    for folder in folders:
        # A mark that cannot be understood says nothing, and its run is made again.
        with suppress(FileNotFoundError, NotADirectoryError, ValueError, TypeError):
            ending = _read_ending(folder)
            if (ending.study, ending.run) == (study, run):
                found[folder] = ending
    return found


def started(folder: Path) -> float | None:
    """Return when a task claimed a folder, if one has and is not done with it."""
    if is_file(folder / _FINISHED) or not is_file(folder / _STARTED):
        return None
    return (folder / _STARTED).stat().st_mtime


def unclaimed(folder: Path, stamp: Stamp) -> bool:
    """Tell whether a folder was prepared with this very stamp, and no task has begun in it."""
    marked = is_file(folder / _STARTED) or is_file(folder / STDOUT)
    return not marked and Stamp.read(folder) == stamp


def set_aside(folders: Collection[Path]) -> None:
    """Move folders to where they no longer count, and their logs can still be read."""
    for folder in folders:
        place = folder.with_name(time.strftime("false-starts-%Y%m%d-%H%M%S"))
        place.mkdir(exist_ok=True)
        folder.rename(place / folder.name)


def write_list(recipe: Recipe, tasks: Sequence[Task]) -> Path:
    """Write a new list of tasks. Earlier lists stay, for arrays that are still queued."""
    names = map(_LIST.fullmatch, os.listdir(recipe.folder))
    number = max((int(name[1]) for name in names if name), default=0) + 1
    _write(path := recipe.folder / f"tasks-{number}.json", [asdict(task) for task in tasks])
    return path


def _read_list(path: Path) -> list[Task]:
    try:
        return [Task(**entry) for entry in json.loads(patiently(path.read_bytes))]
    except (ValueError, TypeError):
        raise InputError(
            f"{path} is not a list of tasks; `histmatch prepare` writes one."
        ) from None


def read_task(path: Path, number: int) -> list[Task]:
    """Return the runs of one task of a list, counting from 1."""
    shares = defaultdict(list)
    for place, task in enumerate(_read_list(path), 1):
        shares[task.number or place].append(task)
    # PBS has no arrays of one, so a second task may find nothing to do.
    if not 1 <= number <= max(len(shares), 2):
        raise InputError(f"{path} has the tasks 1 to {len(shares)}; got {number}.")
    return shares[number]


def way_to(problem: Path, folder: Path) -> str:
    """Return the path from the runs' folder to a problem file, which moving both leaves alone."""
    place = problem.parent.resolve() / problem.name
    try:
        return os.path.relpath(place, folder.resolve())
    except ValueError:  # another drive of Windows
        return str(place)


def check_task(task: Task, path: Path, recipe: Recipe, problem: Path, inputs: Set[str]) -> None:
    """Refuse a task of the list at `path` unless it was prepared for this problem and `inputs`."""
    home = path.parent.resolve()
    prepare = "histmatch prepare --coarse" if task.coarse else "histmatch prepare"
    if home != recipe.folder.resolve() or task.problem not in (None, way_to(problem, home)):
        owner = "another problem" if task.problem is None else (home / task.problem).resolve()
        raise InputError(
            f"{path} was prepared for {owner}, with its runs in {home}, and this task was given "
            f"{problem}. Run `{prepare}` for that file, and submit the script that it names."
        )
    if added := sorted(inputs - task.fields.keys()):
        raise InputError(
            f"{path} was prepared before {problem} had the inputs {listing(added)}. Run "
            f"`{prepare}` again, and submit its script."
        )


class Origins:
    """What a study's folders were made for, by their stamps or else by the lists of tasks."""

    def __init__(self, recipe: Recipe, study: str) -> None:
        self._recipe = recipe
        self._study = study

    def of(self, folder: Path) -> Stamp | None:
        """Return a folder's stamp; for a folder of release 0.2, as much as the lists prove."""
        if stamp := Stamp.read(folder):
            return stamp
        name = _ATTEMPT.fullmatch(folder.name)
        listed = self._unstamped.get(int(name[1]), []) if name else []
        # A retry's folder is in no list, but some task of its run must have made it.
        makers = [task for task in listed if task.folder == folder.name] or listed
        if not makers or any(task.fields != makers[0].fields for task in makers):
            return None
        return Stamp(self._study, makers[0].fields, {}, None)

    @cached_property
    def _unstamped(self) -> dict[int, list[Task]]:
        """The tasks of release 0.2, by run."""
        found = defaultdict(list)
        for name in filter(_LIST.fullmatch, os.listdir(self._recipe.folder)):
            with suppress(InputError):
                for task in _read_list(self._recipe.folder / name):
                    if task.study == self._study and task.problem is None:
                        found[task.run].append(task)
        return found


def _made_already(recipe: Recipe, task: Task) -> bool:
    """Tell whether another task has made this very run, with this simulator."""
    origins = Origins(recipe, task.study)
    present = recipe.stamp(task.study, task.fields)
    for folder in endings(attempts(recipe)[task.run], task.study, task.run):
        stamp = None if folder.name in task.before else origins.of(folder)
        if stamp and stamp.fields == present.fields and not stamp.changes(present, folder):
            return True
    return False


def _claim(recipe: Recipe, task: Task) -> Path:
    """Return a folder that no other task has: the prepared one, if nothing has changed since."""
    folder = recipe.folder / task.folder
    if Stamp.read(folder) != recipe.stamp(task.study, task.fields):
        folder = recipe.prepare(task.fields, run_label(task.run), task.study)
    while True:
        with suppress(FileExistsError, FileNotFoundError):
            patiently(lambda: (folder / _STARTED).touch(exist_ok=False))  # noqa: B023
            return folder
        folder = recipe.prepare(task.fields, run_label(task.run), task.study)


def perform(recipe: Recipe, task: Task, launch: Launch, retries: int) -> Ending | None:
    """Make a run and return its ending, or None if another task has made it.

    A run that is stopped or lost leaves no ending in its folder, and so stays pending.
    """
    if _made_already(recipe, task):
        return None
    interrupts = Interrupts()
    with interrupts.held():
        try:
            for _ in range(retries + 1):
                folder = _claim(recipe, task)
                ending = _attempt(task, folder, launch, interrupts)
                if ending.error is None:
                    break
        except KeyboardInterrupt:
            interrupts.deliver()
            raise
        if ending.error is not None and ending.error.cause is Cause.LOST:
            return ending
        patiently(lambda: _write_ending(folder, ending))
        if ending.error is None:
            recipe.tidy(folder, (STAMP, _STARTED, _FINISHED), uncollected=task.fields)
    return ending


def _attempt(task: Task, folder: Path, launch: Launch, interrupts: Interrupts) -> Ending:
    start = time.perf_counter()
    with interrupts.allowed():
        try:
            launch(task.fields, folder)
        except ProgramError as error:
            seconds = time.perf_counter() - start
            time.sleep(GRACE)  # the signal that ended the program may be on its way here too
            return Ending(task.study, task.run, seconds, one_line(error.failure), error.log)
    return Ending(task.study, task.run, time.perf_counter() - start)
