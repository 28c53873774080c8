"""Handing pending runs to a job array, and recording what its tasks left in their folders."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from histmatch._errors import InputError, listing, warn
from histmatch.problem.runs import Run
from histmatch.running import tasks
from histmatch.running.calls import LOST, Outcome
from histmatch.running.command import Command, recipe_of
from histmatch.running.folders import run_label
from histmatch.running.runner import Runner
from histmatch.study import steps
from histmatch.study.execution import check_lengths
from histmatch.study.ledger import Ledger
from histmatch.study.results.fill_values import set_aside, take_back


def _fields(ledger: Ledger, run: Run) -> dict[str, Any]:
    seed = run.seed or steps.run_seed(ledger.facts["seed"], run.id)
    return {"run": run.id, "seed": seed, **run.inputs}


def _uncollected(ledger: Ledger, run: Run, folders: Collection[Path]) -> dict[Path, tasks.Ending]:
    """Return the run's finished attempts after the one on record, which is known by its time."""
    found = list(tasks.endings(folders, ledger.facts["identity"], run.id).items())
    known = [k for k, (_, ending) in enumerate(found, 1) if ending.seconds == run.seconds]
    return dict(found[max(known, default=0) :])


def prepare(ledger: Ledger, command: Command, *, failed: bool) -> tuple[Path, list[int]]:
    """Make a folder for each pending run, and if asked each `failed` one; return their list."""
    folders, identity, made, earlier = tasks.attempts(command), ledger.facts["identity"], [], []
    runs = ledger.with_status("pending") + ledger.with_status("failed") * failed
    for run in runs:
        finished = tasks.endings(folders[run.id], identity, run.id)
        if run.status == "pending" and any(end.outputs is None for end in finished.values()):
            continue
        if folders[run.id] and run.status == "pending":
            earlier.append(run.id)
        fields = _fields(ledger, run)
        folder = recipe_of(command).prepare(fields, run_label(run.id))
        made.append(tasks.Task(identity, run.id, fields, folder.name, [f.name for f in finished]))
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


def survey(ledger: Ledger, command: Command) -> tuple[list[int], dict[int, float]]:
    """Return the pending runs that tasks have finished, and when they began the others."""
    folders, finished, begun = tasks.attempts(command), [], {}
    for run in ledger.with_status("pending"):
        if tasks.endings(folders[run.id], ledger.facts["identity"], run.id):
            finished.append(run.id)
        elif folders[run.id] and (start := tasks.started(folders[run.id][-1])):
            begun[run.id] = start
    return finished, begun


def _read(ledger: Ledger, runner: Runner, command: Command, run: Run, folder: Path) -> Run:
    return runner.judge(run, lambda: recipe_of(command).read(_fields(ledger, run), folder))


def _result(
    ledger: Ledger, runner: Runner, command: Command, run: Run, ends: dict[Path, tasks.Ending]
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
            result = _read(ledger, runner, command, run, folder)
        else:
            result = runner.judge(run, Outcome(error=ending.error, traceback=ending.log))
        result = replace(result, seconds=ending.seconds, seed=_fields(ledger, run)["seed"])
        if result.status == "ok":
            break
        if (result.error or "").startswith(LOST):
            warn(f"run {run.id} is left for the next `histmatch collect`; it was {result.error}")
            return None
    return result


def _gains(
    ledger: Ledger, runner: Runner, command: Command, run: Run, folders: Sequence[Path]
) -> dict[str, float | str] | None:
    """Return the further outputs of a good run, from a folder that still gives those on record."""
    for folder in reversed(folders):
        outputs = _read(ledger, runner, command, run, folder).outputs
        shared = [name for name, value in run.outputs.items() if name in outputs and value == value]
        targeted = set(shared) & set(ledger.settings.criterion.table.columns)
        if targeted and all(outputs[name] == run.outputs[name] for name in targeted):
            return {name: value for name, value in outputs.items() if name not in run.outputs}
    return None


def _results(ledger: Ledger, runner: Runner, command: Command, reread: bool) -> Iterator[Run]:
    folders, corrected = tasks.attempts(command), {change.run for change in ledger.changes}
    unread = []
    for run in (ledger.runs[i] for i in sorted(folders.keys() & ledger.runs.keys())):
        if run.status != "ok":
            afresh = run.status == "pending" or (reread and run.id not in corrected)
            ends = _uncollected(
                ledger, replace(run, seconds=None) if afresh else run, folders[run.id]
            )
            if result := _result(ledger, runner, command, run, ends):
                yield result
        elif reread:
            if (gains := _gains(ledger, runner, command, run, folders[run.id])) is None:
                unread.append(run.id)
            elif gains:
                yield replace(run, outputs={**run.outputs, **gains})
    if unread:
        warn(
            f"the runs {listing(unread)} gained nothing: their folders lack an output file, or no "
            'longer give the values on record. To keep every file, set keep = "all".'
        )


def _merged(now: Run, result: Run, seen: Run) -> Run | None:
    """Return what a run becomes, if it changes. It was `seen` before its folders were read."""
    if now.status == "ok":
        gained = seen.status == "ok" and result.outputs.keys() - now.outputs.keys()
        return replace(now, outputs={**result.outputs, **now.outputs}) if gained else None
    if now.status == "withdrawn":
        late = result.status == "ok" and not now.outputs
        return replace(result, status="withdrawn", error=now.error) if late else None
    better = now.status == "pending" or result.status == "ok"
    return result if better and seen.status != "ok" else None


def collect(ledger: Ledger, runner: Runner, command: Command, *, reread: bool) -> list[Run]:
    """Record finished folders, and return the runs that changed. Repeating it changes nothing."""
    seen, columns = dict(ledger.runs), ledger.settings.criterion.table.columns
    # Thousands of folders take a while, so other writers are not kept waiting for that.
    results = list(_results(ledger, runner, command, reread))
    with ledger.telling():
        merged = (_merged(ledger.runs[run.id], run, seen[run.id]) for run in results)
        runs = {run.id: run for run in merged if run is not None}
        fresh = [i for i in runs if runs[i].status == "ok" and ledger.runs[i].status != "ok"]
        for number in fresh[:1]:
            check_lengths(ledger, runs[number])
        if runner.missing is None:
            judged, notes = set_aside(ledger.runs | runs, fresh, columns)
        else:
            judged, notes = take_back(ledger.runs | runs, runner.missing, columns), []
        runs |= {run.id: run for run in judged}
        changed = [run for run in runs.values() if repr(run) != repr(ledger.runs[run.id])]
        ledger.correct(changed, ())
    warn(*notes)
    return changed
