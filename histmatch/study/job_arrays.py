"""Handing pending runs to a job array, and recording what its tasks left in their folders."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from histmatch._errors import InputError, listing, warn
from histmatch.problem.records import Cause
from histmatch.problem.runs import Run
from histmatch.running import tasks
from histmatch.running.calls import CallOutcome
from histmatch.running.command import Command
from histmatch.running.folders import Recipe, run_label
from histmatch.study.corrections import held, if_restored, overwritten
from histmatch.study.driver import RunDriver, open_runner
from histmatch.study.results.kept_arrays import own_columns
from histmatch.study.run_folders import RunFolders, fields_of, seed_of
from histmatch.study.store import StudyStore


def _recipe(driver: RunDriver) -> Recipe:
    assert driver.runner.recipe is not None, "only a program leaves run folders"
    return driver.runner.recipe


@contextmanager
def array_driver(
    store: StudyStore, command: Command, options: Mapping[str, object], *, coarse: bool
) -> Iterator[RunDriver]:
    """Yield a driver that starts no run. Only the nodes need have the command's program."""
    used = {key: value for key, value in options.items() if key in ("timeout", "missing")}
    with open_runner(store, command, executor=Executor(), **used) as runner:
        yield RunDriver(store, runner, coarse=coarse)


def prepare(driver: RunDriver, problem: Path, *, failed: bool) -> tuple[Path, list[int]]:
    """Make a folder for each pending run, and if asked each `failed` one.

    Return the path of the list of tasks, and the ids of its runs.
    """
    store = driver.store
    recipe = _recipe(driver)
    folders = RunFolders(store, recipe)
    identity = store.facts.identity
    way = tasks.way_to(problem, recipe.folder)
    runs = driver.with_status("pending")
    if failed:
        runs += driver.with_status("failed")
    made = []
    earlier = []
    for run in runs:
        finished = folders.finished(run)
        if run.status == "pending" and any(end.outputs is None for end in finished.values()):
            continue
        if run.status == "pending" and folders.of(run):
            earlier.append(run.id)
        fields = fields_of(store, run)
        folder = recipe.prepare(fields, run_label(run.id), identity)
        before = [attempt.name for attempt in finished]
        made.append(tasks.Task(identity, run.id, fields, folder.name, before, way, run.coarse))
    warn(*folders.notes())
    if not made:
        raise InputError(
            "every pending run has finished; `histmatch collect` records them."
            if runs
            else "no run is pending. Add some with -n, or repeat the failed ones with --failed."
        )
    if earlier:
        warn(
            f"the runs {listing(earlier)} had folders already. If an earlier array is still at "
            "work on them they may be made twice, and count once."
        )
    return tasks.write_list(recipe, made), [task.run for task in made]


def survey(driver: RunDriver) -> tuple[list[int], dict[int, float]]:
    """Return the pending runs that tasks have finished, and when they began the others."""
    folders = RunFolders(driver.store, _recipe(driver))
    finished = []
    begun = {}
    for run in driver.with_status("pending"):
        if folders.finished(run):
            finished.append(run.id)
        elif (own := folders.of(run)) and (start := tasks.started(own[-1])):
            begun[run.id] = start
    warn(*folders.notes())
    return finished, begun


def _read(driver: RunDriver, run: Run, folder: Path) -> Run:
    """Return a run with the result that its folder holds."""
    fields = fields_of(driver.store, run)
    return driver.runner.judge(run, lambda: _recipe(driver).read(fields, folder))


def _result(driver: RunDriver, run: Run, ends: dict[Path, tasks.Ending]) -> Run | None:
    """Return the first good attempt, or else the last. One that the disk withholds can wait."""
    result = None
    for folder, ending in ends.items():
        if ending.outputs is not None:
            # A worker's copy only stands in for a good result that never reached its driver.
            copy = driver.runner.judge(run, partial(getattr, ending, "outputs"))
            if run.status != "pending" or copy.status != "ok":
                continue
            result = copy
        elif ending.error is None:
            result = _read(driver, run, folder)
        else:
            result = driver.runner.judge(run, CallOutcome(error=ending.error, traceback=ending.log))
        result = replace(result, seconds=ending.seconds, seed=seed_of(driver.store, run))
        if result.status == "ok":
            break
        if result.cause is Cause.LOST:
            warn(f"run {run.id} is left for the next `histmatch collect`; it was {result.error}")
            return None
    return result


def _with_gains(driver: RunDriver, run: Run, folders: Sequence[Path]) -> Run | None:
    """Return a good run with all that a folder holds, if one still gives the values on record."""
    store = driver.store
    # Files of format 2 hold some values that were paired without their labels.
    mending = not store.facts.keeps_labels and all(change.run != run.id for change in store.changes)
    required = set(store.settings.criterion.table.columns)
    for folder in folders:
        read = _read(driver, run, folder)
        mended = _mended(run, read) if mending and read.status == "ok" else run
        shared = (c for c, value in mended.outputs.items() if c in read.outputs and value == value)
        targeted = required.intersection(shared)
        if targeted and all(read.outputs[name] == mended.outputs[name] for name in targeted):
            return _gaining(mended, read)
    return None


def _mended(run: Run, read: Run) -> Run:
    """Take each labelled array in place of columns that have its values and lost its labels."""
    outputs = dict(run.outputs)
    arrays = dict(run.arrays)
    for name in read.arrays.keys() - run.arrays.keys():
        own = own_columns(run.outputs, name)
        values = [value for value in own.values() if isinstance(value, float) and value == value]
        if values and np.isin(values, read.arrays[name].values).all():
            outputs = {column: value for column, value in outputs.items() if column not in own}
            outputs |= own_columns(read.outputs, name)
            arrays[name] = read.arrays[name]
    return (
        run if arrays.keys() == run.arrays.keys() else replace(run, outputs=outputs, arrays=arrays)
    )


def _gaining(run: Run, read: Run) -> Run:
    """Return a run with the outputs and arrays that only another reading of it has.

    An array that contradicts the run's columns, as after a correction, is left out.
    """
    outputs = dict(read.outputs)
    arrays = dict(read.arrays)
    for name in read.arrays:
        own = own_columns(run.outputs, name)
        if any(value == value and outputs.get(c) != value for c, value in own.items()):
            del arrays[name]
            for column in own_columns(read.outputs, name):
                del outputs[column]
    if outputs.keys() <= run.outputs.keys() and arrays.keys() <= run.arrays.keys():
        return run
    return replace(run, outputs={**outputs, **run.outputs}, arrays={**arrays, **run.arrays})


def _results(
    driver: RunDriver,
    runs: Mapping[int, Run],
    *,
    reread: bool,
    trust: bool,
) -> Iterator[Run]:
    """Yield each of the `runs` for which a folder holds something new."""
    store = driver.store
    folders = RunFolders(store, _recipe(driver), trust=trust)
    corrected = {change.run for change in store.changes}
    unread = []
    for run in (runs[number] for number in folders.ids() if number in runs):
        if run.status != "ok":
            afresh = run.status == "pending" or (reread and run.id not in corrected)
            ends = folders.finished(run, after=None if afresh else run.seconds)
            if result := _result(driver, run, ends):
                yield result
        elif reread:
            fuller = _with_gains(driver, run, folders.likeliest_first(run))
            if fuller is None:
                unread.append(run.id)
            elif fuller is not run:
                yield fuller
    warn(*folders.notes())
    if unread:
        warn(
            f"the runs {listing(unread)} gained nothing: their folders lack an output file, or no "
            'longer give the values on record. To keep every file, set keep = "all".'
        )


def _merged(now: Run, result: Run, seen: Run) -> Run | None:
    """Return what a run becomes, if it changes. It was `seen` before its folders were read."""
    if now.status == "ok":
        if now is seen or repr(now) == repr(seen):
            return result
        fuller = _gaining(now, result) if seen.status == "ok" else now
        return None if fuller is now else fuller
    better = now.status == "pending" or result.status == "ok"
    return result if better and seen.status != "ok" else None


def _in_force(driver: RunDriver) -> dict[int, Run]:
    """Return the driver's runs, each withdrawn one as it would be if it were restored."""
    restored = if_restored(driver.store)
    return {number: restored.get(number, run) for number, run in driver.runs.items()}


def _record(driver: RunDriver, runs: Iterable[Run]) -> list[Run]:
    """Commit the runs that change, and return them. A withdrawn one holds its result."""
    before = _in_force(driver)
    changed = []
    records = []
    for run in runs:
        if repr(run) == repr(before[run.id]) and run.arrays.keys() == before[run.id].arrays.keys():
            continue
        stored = driver.runs[run.id]
        if stored.status == "withdrawn":
            records.append(held(run))
            changed.append(replace(run, status="withdrawn", error=stored.error))
        else:
            records += overwritten(before, [run]) if stored.status == "ok" else []
            changed.append(run)
    driver.store.correct(changed, records)
    return changed


def collect(driver: RunDriver, *, reread: bool, trust: bool = False) -> list[Run]:
    """Record finished folders, and return the runs that changed. Repeating it changes nothing.

    `trust` is as in `RunFolders`.
    """
    seen = _in_force(driver)
    # Thousands of folders take a while, so other writers are not kept waiting for that.
    results = list(_results(driver, seen, reread=reread, trust=trust))
    with driver.store.telling():
        now = _in_force(driver)
        merged = (_merged(now[run.id], run, seen[run.id]) for run in results)
        runs = {run.id: run for run in merged if run is not None}
        fresh = [i for i in runs if runs[i].status == "ok" and now[i].status != "ok"]
        judged, notes = driver.judge_codes(driver.runs | runs, fresh)
        runs |= {run.id: run for run in judged}
        changed = _record(driver, runs.values())
    warn(*notes)
    return changed
