"""What stands behind `Study.tell`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import pandas as pd

from histmatch._errors import InputError, InputTypeError, listing, suggest
from histmatch.problem.runs import Run
from histmatch.problem.space import RESERVED, Space
from histmatch.problem.targets import Target
from histmatch.study.results.batch import read_batch, read_ids
from histmatch.study.results.failures import Failures
from histmatch.study.results.input_tables import (
    combine_inputs,
    join_by_id,
    join_in_order,
    shared_ids,
)
from histmatch.study.results.joins import Telling, Told, lacks_inputs
from histmatch.study.results.labels import are_run_ids, holders, recording_labels
from histmatch.study.results.layout import Layout
from histmatch.study.results.names import Renaming, key_of, near_miss
from histmatch.study.results.positions import side_by_side
from histmatch.study.results.roles import Roles, assign_roles
from histmatch.study.results.sources import load
from histmatch.study.results.updates import RunUpdates
from histmatch.tables.cells import Missing
from histmatch.tables.layout import NoHeaderError
from histmatch.tables.read import Reader
from histmatch.tables.workbook import CALCULATE, uncalculated

_OPTIONS = (
    *("inputs", "input_names", "on", "rename", "failed", "count_from"),
    *("by_position", "ignore_ids", "replace"),
)


def _reader(missing: Any, options: dict[str, Any]) -> Reader:
    allowed = [field.name for field in fields(Reader)]
    for name in options.keys() - set(allowed):
        raise InputTypeError(f"unknown option {name!r}.{suggest(name, [*allowed, *_OPTIONS])}")
    return Reader(missing=Missing.of(missing), **options)


def _heading(on: object, taken: Iterable[str], rename: Renaming) -> str | None:
    """Check the name of the column to join on."""
    if on is None:
        return None
    if not isinstance(on, str) or not on.strip():
        raise InputTypeError(f"on must name one column, as in on='ID'; got {on!r:.80}.")
    name = rename(on)
    if key_of(name) in map(key_of, [*taken, *RESERVED[1:]]):
        raise InputError(
            f"on={on!r} must name a column of ids, not an input, a target or one of "
            f"{listing(RESERVED[1:])}. Rows that have all the inputs are joined by them anyway."
        )
    return "run" if key_of(name) == "run" else name


def _check_heading(table: Roles, on: str) -> None:
    if (table.ids if on == "run" else table.labels) is None:
        others = [*table.extras, *["run"] * (table.ids is not None)]
        raise InputError(
            f"{table.source} has no column {on!r} to join on; beside inputs and targets it has "
            f"{listing(others) or 'none'}.{suggest(on, others)} If the heading differs between "
            f"tables, pass rename={{'old': {on!r}}}."
        )


def _unjoinable(table: Roles, space: Space, *, foreign: bool) -> InputError:
    if foreign:
        return lacks_inputs(table, space)
    lacking = [name for name in space if name not in table.inputs]
    hints = (f" Is {close!r} meant to be {name!r}?" for name in lacking
             if (close := near_miss(name, table.extras)))  # fmt: skip
    keyed = " If the rows' keys are the study's ids, pass on='run'." * (table.keys is not None)
    return InputError(
        f"{table.source} has no 'run' column, and lacks the inputs {listing(lacking)}, so its rows "
        f"cannot be joined to runs.{next(hints, '')}{keyed} Keep the design's ids in a column or "
        "an index named 'run', name another column of ids as in on='ID', give the inputs (in the "
        "table, or as inputs=), or pass by_position=True if the rows are in the order of the "
        "pending runs."
    )


def _note_extras(telling: Telling, tables: Sequence[Roles], *, foreign: bool) -> None:
    """Speak of untargeted columns that may not be what they seem."""
    familiar = set(map(key_of, telling.updates.extra_names())) if foreign else set()
    new: dict[str, None] = {}
    for table in tables:
        for name, column in table.extras.items():
            if column.values.dtype == object and any(map(uncalculated, column.values)):
                telling.notes.append(
                    f"The column {name!r} of {table.source} has formulas that were never "
                    f"calculated, which were left out. {CALCULATE}"
                )
            elif foreign and key_of(name) not in familiar and pd.notna(column.values).any():
                new[name] = None
    if new:
        telling.notes.append(
            f"The columns {listing(new, 20)} are neither inputs nor targets, and were recorded as "
            "outputs. If one was an input that these runs varied, its effect now passes for "
            "noise: keep it among the inputs."
        )


def _record(
    telling: Telling,
    tables: Sequence[Roles],
    missing: Missing,
    *,
    check: bool,
    by_position: bool,
    ignore_ids: bool,
) -> None:
    """Find the run of every row, and apply the row to it."""
    space = telling.space
    updates = telling.updates
    positional = []
    # Added outputs come last, since their runs may be new in this call.
    for given in sorted(tables, key=lambda table: not table.outputs):
        table = recording_labels(given)
        table = replace(table, ids=None) if ignore_ids else table
        batch = read_batch(table, space, updates.known, missing, check=check)
        if table.ids is not None:
            runs = telling.by_id(batch, read_ids(table.ids))
        elif table.labels is not None and not ignore_ids:
            runs = telling.by_label(batch, table.labels)
        elif len(table.inputs) == len(space):
            runs = telling.by_inputs(batch)
        elif by_position:
            positional.append(batch)
            continue
        else:
            raise _unjoinable(table, space, foreign=ignore_ids)
        if not table.outputs:
            telling.check_additions(batch, runs)
        updates.record(batch, runs)
    if positional:
        for batch, runs in zip(positional, telling.by_position(positional), strict=True):
            telling.check_outputs(batch.roles)
            updates.record(batch, runs)


def reconcile(
    results: Any,
    *,
    space: Space,
    required: Sequence[str],
    known: Mapping[int, Run],
    next_id: int,
    wave: int,
    if_restored: Mapping[int, Run] | None = None,
    targets: Mapping[str, Target] | None = None,
    inputs: Any = None,
    input_names: Sequence[str] | None = None,
    on: str | None = None,
    rename: Mapping[str, str] | None = None,
    failed: Any = None,
    count_from: int | None = None,
    by_position: bool = False,
    ignore_ids: bool = False,
    correct: bool = False,
    missing: float | str | Iterable[float | str] | None = None,
    **read_options: Any,
) -> Told:
    """Work out what results change in a study, and change nothing.

    Parameters
    ----------
    results
        A DataFrame, a path, an array, a list of these, a dict of them by output, a dict of
        columns or a list of dicts.
    space, required
        The inputs, and the flat columns of the targets.
    if_restored
        Each withdrawn run as it would be if it were restored.
    targets
        Those with which arrays are paired.
    known, next_id, wave
        The study's runs by id, and the id and wave for the first new one. A study without runs
        adopts a table's ids, so the caller's next id must pass the greatest that is returned.
    inputs, input_names
        The runs' inputs, if they are in tables of their own, and their names if those have none.
    on
        The column that identifies runs: the user's own labels, or the study's ids.
    rename
        New names for columns, by their old ones.
    failed, count_from
        The ids of runs that failed, or a file of them; with `count_from`, numbers of rows.
    by_position
        Join rows without ids to the rows of `inputs`, or else to the pending runs, in order.
    ignore_ids
        The ids are not this study's: use them only to join `inputs` and long tables.
    correct
        New values take the place of earlier ones.
    missing
        Codes for a missing value; an empty list declares that there are none.
    **read_options
        Options of `read_table`. Only `decimal` and `encoding` apply to `inputs` as well.
    """
    reader = _reader(missing, read_options)
    renaming = Renaming(rename)
    on = _heading(on, [*space, *required], renaming)
    failures = Failures.of(failed, count_from, on or "run", renaming)
    updates = RunUpdates(known, required, correct, if_restored or {}, targets or {})
    telling = Telling(space, updates, next_id, wave)
    codes = None if missing is None else reader.missing
    ids = [on or "run", "run"]
    layout = Layout(ids, space.names, required, targets or {}, codes, updates.extra_names)

    def tables_of(given: Any, what: str, reader: Reader) -> list[Roles]:
        found = load(given, what, reader, layout, renaming)
        return [assign_roles(table, space.names, required, on, renaming) for table in found]

    tables = tables_of(results, "the table of results", reader)
    settings = None
    telling.notes += [f"{table.source} has no rows." for table in tables if not len(table)]
    tables = [table for table in tables if len(table)]
    if inputs is None and input_names is not None:
        raise InputError("input_names= names the columns of inputs=, which is not given.")
    if inputs is not None and (tables or failures):
        own = replace(reader, names=input_names, sheet=None, separator=None, skip=None)
        try:
            found = tables_of(inputs, "the table of inputs", replace(own, transpose=False))
        except (NoHeaderError, InputTypeError) as error:
            raise type(error)(str(error).replace("pass names=", "pass input_names=")) from None
        settings = combine_inputs(found, space)
    telling.notes += renaming.check()
    if on is not None:
        # In order, the inputs alone can say which run a row is.
        for table in [settings] if settings and by_position else filter(None, [*tables, settings]):
            _check_heading(table, on)
        if not ignore_ids and are_run_ids([settings] if settings else tables, known, space):
            tables = [replace(table, ids=table.join, labels=None) for table in tables]
            settings = settings and replace(settings, ids=settings.join, labels=None)

    def in_order(table: Roles) -> bool:
        if settings is not None:
            return by_position and shared_ids(tables, settings) is None
        placed = (table.join is not None and not ignore_ids) or len(table.inputs) == len(space)
        return by_position and not placed

    ordered = side_by_side([table for table in tables if in_order(table)])
    tables = [table for table in tables if not in_order(table)]
    for table in (*tables, *ordered):
        if table.outputs or (table.join is None and (settings is None or settings.join is None)):
            telling.check_outputs(table)
    if failures and ordered:
        ordered = failures.in_order(ordered, settings, known)
    elif failures:
        tables = failures.by_id(tables, settings, required)
    if settings is not None and ordered:
        ordered = join_in_order(ordered, settings, space)
    elif settings is not None:
        held = holders(known, settings.labels.name) if settings.labels else known
        tables, notes = join_by_id(tables, settings, space, () if ignore_ids else held)
        telling.notes += notes
    tables += ordered
    _note_extras(telling, tables, foreign=ignore_ids)
    check = missing is None or reader.missing != Missing()
    _record(
        telling, tables, reader.missing, check=check, by_position=by_position, ignore_ids=ignore_ids
    )
    return telling.finish()
