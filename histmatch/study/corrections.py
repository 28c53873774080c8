"""Taking runs out of force and back, with a record of what each was before."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime

import pandas as pd

from histmatch._errors import InputError, InputTypeError, check_count, listing, warn
from histmatch.problem.records import Cause, Failure
from histmatch.problem.runs import Run, Status
from histmatch.study.facts import Change
from histmatch.study.results.fill_values import set_aside
from histmatch.study.store import StudyStore

_COLUMNS = ("run", "time", "action", "reason", "status", "error")
_HELD = "result held"


def change(before: Run, action: str, reason: str = "") -> Change:
    """Return the record of what is about to be done to a run."""
    now = datetime.now(UTC).isoformat(timespec="seconds")
    return Change(before.id, now, action, reason, before.status, before.error, dict(before.outputs))


def chosen(store: StudyStore, ids: object, reason: str = "") -> list[Run]:
    """Return the runs that a user names, fine or coarse."""
    if not isinstance(reason, str):
        raise InputTypeError(f"reason must be a text; got {reason!r}. Give the ids as one list.")
    every = store.every
    given = ids if isinstance(ids, Iterable) and not isinstance(ids, str) else [ids]
    named = list(dict.fromkeys(check_count("a run id", each, least=0) for each in given))
    if unknown := [each for each in named if each not in every]:
        raise InputError(f"the study has no run {listing(unknown)}; ids are the index of its runs.")
    return [every[each] for each in named]


def withdraw(store: StudyStore, ids: object, reason: str) -> list[int]:
    """Withdraw runs, and return the ids of those that were in force."""
    runs = [run for run in chosen(store, ids, reason) if run.status != "withdrawn"]
    store.correct(
        [replace(run, status="withdrawn", error=reason or None) for run in runs],
        [change(run, "withdrawn", reason) for run in runs],
    )
    return [run.id for run in runs]


def restore(store: StudyStore, ids: object) -> list[int]:
    """Put withdrawn runs back in force, and return their ids."""
    runs = [run for run in chosen(store, ids) if run.status == "withdrawn"]
    in_force = if_restored(store)
    restored = {run.id: in_force[run.id] for run in runs}
    # A result whose status is not on record, as from another study's export, was never screened.
    records = _last_records(store)
    unscreened = {i for i in restored if i not in records or records[i].status != "ok"}
    columns = store.settings.criterion.table.columns
    aside, notes = set_aside(store.every | restored, unscreened, columns)
    restored |= {run.id: run for run in aside}
    store.correct(list(restored.values()), [change(run, "restored") for run in runs])
    warn(*notes)
    return [run.id for run in runs]


def _last_records(store: StudyStore) -> dict[int, Change]:
    """Return, by run, the last record of what it would be but for its withdrawal."""
    return {each.run: each for each in store.changes if each.action in ("withdrawn", _HELD)}


def if_restored(store: StudyStore) -> dict[int, Run]:
    """Return each withdrawn run as it would be in force, with all that has come for it since."""
    records = _last_records(store)
    required = store.settings.criterion.table.columns
    found = {}
    for run in store.every.values():
        if run.status != "withdrawn":
            continue
        status, error = _implied(run.outputs, required)
        record = records.get(run.id)
        if record and record.status != "pending":
            # Files of format 2 keep a late result for a run that had crashed, but not its status.
            overtaken = record.status == "failed" and not record.outputs and status == "ok"
            if not overtaken:
                status = record.status
                error = record.error
        found[run.id] = replace(run, status=status, error=error)
    return found


def held(result: Run) -> Change:
    """Return the record of a result that came for a withdrawn run, for `restore` to use."""
    return change(result, _HELD)


def _implied(
    outputs: Mapping[str, float | str], required: Sequence[str]
) -> tuple[Status, str | None]:
    """Return the status and the error that follow from a run's outputs alone."""
    values = {name: outputs[name] for name in required if name in outputs}
    if bad := [name for name, x in values.items() if isinstance(x, str) or not math.isfinite(x)]:
        return "failed", Failure(f"no finite value for {listing(bad)}", Cause.NOT_FINITE)
    return "ok" if all(name in outputs for name in required) else "pending", None


def overwritten(known: Mapping[int, Run], told: Iterable[Run]) -> list[Change]:
    """Return a record for each run of which `told` changes a value, or a settled status."""
    pairs = ((known[run.id], run) for run in told if run.id in known)
    return [
        change(old, "replaced")
        for old, new in pairs
        if (old.status in ("ok", "withdrawn") and new.status != old.status)
        or any(value == value and new.outputs.get(k) != value for k, value in old.outputs.items())
    ]


def history(store: StudyStore) -> pd.DataFrame:
    """Tabulate the changes, with each run's status, error and outputs as they were before."""
    rows = [
        {key: getattr(each, key) for key in _COLUMNS}
        | {f"{k} (output)" if k in _COLUMNS else k: value for k, value in each.outputs.items()}
        for each in store.changes
    ]
    table = pd.DataFrame(rows) if rows else pd.DataFrame(columns=list(_COLUMNS))
    return table.assign(time=pd.to_datetime(table["time"], utc=True))
