"""Handing pending runs to a job array, and recording what its tasks left in their folders."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from histmatch._errors import InputError, listing, warn
from histmatch.problem.runs import Run
from histmatch.running import tasks
from histmatch.running.calls import Outcome, cut_off
from histmatch.running.command import Command, recipe_of
from histmatch.running.folders import run_label
from histmatch.running.runner import Runner
from histmatch.study.corrections import held, if_restored, overwritten
from histmatch.study.results.fill_values import set_aside, take_back
from histmatch.study.results.kept_arrays import own_columns
from histmatch.study.run_folders import RunFolders, fields_of, seed_of
from histmatch.study.store import StudyStore


def prepare(
    store: StudyStore, command: Command, problem: Path, *, failed: bool
) -> tuple[Path, list[int]]:
    """Make a folder for each pending run, and if asked each `failed` one; return their list."""
    folders = RunFolders(store, command)
    identity = store.facts["identity"]
    way = tasks.way_to(problem, command.folder)
    runs = store.with_status("pending")
    if failed:
        runs += store.with_status("failed")
    made = []
    earlier = []
    for run in runs:
        finished = folders.finished(run)
        if run.status == "pending" and any(end.outputs is None for end in finished.values()):
            continue
        if run.status == "pending" and folders.of(run):
            earlier.append(run.id)
        fields = fields_of(store, run)
        folder = recipe_of(command).prepare(fields, run_label(run.id), identity)
        before = [attempt.name for attempt in finished]
        made.append(tasks.Task(identity, run.id, fields, folder.name, before, way))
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
    return tasks.write_list(command, made), [task.run for task in made]


def survey(store: StudyStore, command: Command) -> tuple[list[int], dict[int, float]]:
    """Return the pending runs that tasks have finished, and when they began the others."""
    folders = RunFolders(store, command)
    finished = []
    begun = {}
    for run in store.with_status("pending"):
        if folders.finished(run):
            finished.append(run.id)
        elif (own := folders.of(run)) and (start := tasks.started(own[-1])):
            begun[run.id] = start
    warn(*folders.notes())
    return finished, begun


def _read(store: StudyStore, runner: Runner, command: Command, run: Run, folder: Path) -> Run:
    return runner.judge(run, lambda: recipe_of(command).read(fields_of(store, run), folder))


def _result(
    store: StudyStore, runner: Runner, command: Command, run: Run, ends: dict[Path, tasks.Ending]
) -> Run | None:
    """Return the first good attempt, or else the last. One that the disk withholds can wait."""
    result = None
    for folder, ending in ends.items():
        if ending.outputs is not None:
            # A worker's copy only stands in for a good result that never reached its driver.
            copy = runner.judge(run, partial(getattr, ending, "outputs"))
            if run.status != "pending" or copy.status != "ok":
                continue
            result = copy
        elif ending.error is None:
            result = _read(store, runner, command, run, folder)
        else:
            result = runner.judge(run, Outcome(error=ending.error, traceback=ending.log))
        result = replace(result, seconds=ending.seconds, seed=seed_of(store, run))
        if result.status == "ok":
            break
        if cut_off(result.error):
            warn(f"run {run.id} is left for the next `histmatch collect`; it was {result.error}")
            return None
    return result


def _with_gains(
    store: StudyStore, runner: Runner, command: Command, run: Run, folders: Sequence[Path]
) -> Run | None:
    """Return a good run with all that a folder holds, if one still gives the values on record."""
    # Files of format 2 hold some values that were paired without their labels.
    mending = not store.keeps_labels and all(change.run != run.id for change in store.changes)
    required = set(store.settings.criterion.table.columns)
    for folder in folders:
        read = _read(store, runner, command, run, folder)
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
    store: StudyStore,
    runner: Runner,
    command: Command,
    runs: Mapping[int, Run],
    *,
    reread: bool,
    trust: bool,
) -> Iterator[Run]:
    folders = RunFolders(store, command, trust=trust)
    corrected = {change.run for change in store.changes}
    unread = []
    for run in (runs[number] for number in folders.ids() if number in runs):
        if run.status != "ok":
            afresh = run.status == "pending" or (reread and run.id not in corrected)
            ends = folders.finished(run, after=None if afresh else run.seconds)
            if result := _result(store, runner, command, run, ends):
                yield result
        elif reread:
            fuller = _with_gains(store, runner, command, run, folders.likeliest_first(run))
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


def _in_force(store: StudyStore) -> dict[int, Run]:
    """Return the fine runs, each withdrawn one as it would be if it were restored."""
    restored = if_restored(store)
    return {number: restored.get(number, run) for number, run in store.runs.items()}


def _record(store: StudyStore, runs: Iterable[Run]) -> list[Run]:
    """Commit the runs that change, and return them. A withdrawn one holds its result."""
    before = _in_force(store)
    changed = []
    records = []
    for run in runs:
        if repr(run) == repr(before[run.id]) and run.arrays.keys() == before[run.id].arrays.keys():
            continue
        stored = store.runs[run.id]
        if stored.status == "withdrawn":
            records.append(held(run))
            changed.append(replace(run, status="withdrawn", error=stored.error))
        else:
            records += overwritten(before, [run]) if stored.status == "ok" else []
            changed.append(run)
    store.correct(changed, records)
    return changed


def collect(
    store: StudyStore, runner: Runner, command: Command, *, reread: bool, trust: bool = False
) -> list[Run]:
    """Record finished folders, and return the runs that changed. Repeating it changes nothing.

    `trust` is as in `RunFolders`.
    """
    seen = _in_force(store)
    columns = store.settings.criterion.table.columns
    # Thousands of folders take a while, so other writers are not kept waiting for that.
    results = list(_results(store, runner, command, seen, reread=reread, trust=trust))
    with store.telling():
        now = _in_force(store)
        merged = (_merged(now[run.id], run, seen[run.id]) for run in results)
        runs = {run.id: run for run in merged if run is not None}
        fresh = [i for i in runs if runs[i].status == "ok" and now[i].status != "ok"]
        if runner.missing is None:
            judged, notes = set_aside(store.runs | runs, fresh, columns)
        else:
            judged = take_back(store.runs | runs, runner.missing, columns)
            notes = []
        runs |= {run.id: run for run in judged}
        changed = _record(store, runs.values())
    warn(*notes)
    return changed
