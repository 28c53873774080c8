"""What stands behind `Study.tell`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import pandas as pd

from histmatch._errors import InputError, InputTypeError, listing, suggest
from histmatch._messages import Argument, Message, Part, Phrase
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
from histmatch.study.results.layout import ExpectedColumns
from histmatch.study.results.names import Renaming, key_of, near_miss
from histmatch.study.results.positions import side_by_side
from histmatch.study.results.roles import Roles, assign_roles
from histmatch.study.results.sources import load
from histmatch.study.results.updates import RunUpdates
from histmatch.tables.cells import Missing
from histmatch.tables.layout import NoHeaderError
from histmatch.tables.read import Reader
from histmatch.tables.workbook import CALCULATE, uncalculated


def _heading(on: object, taken: Iterable[str], rename: Renaming) -> str | None:
    """Check the name of the column to join on."""
    if on is None:
        return None
    if not isinstance(on, str) or not on.strip():
        raise InputTypeError(
            "on must name one column, as in ", Argument("on", "ID"), f"; got {on!r:.80}."
        )
    name = rename(on)
    if key_of(name) in map(key_of, [*taken, *RESERVED[1:]]):
        raise InputError(
            Argument("on", on),
            " must name a column of ids, not an input, a target or one of "
            f"{listing(RESERVED[1:])}. Rows that have all the inputs are joined by them "
            "anyway.",
        )
    return "run" if key_of(name) == "run" else name


def _check_heading(table: Roles, on: str) -> None:
    if (table.ids if on == "run" else table.labels) is None:
        others = [*table.extras] if table.ids is None else [*table.extras, "run"]
        raise InputError(
            f"{table.source} has no column {on!r} to join on; beside inputs and targets "
            f"it has {listing(others) or 'none'}.{suggest(on, others)} If the heading "
            "differs between tables, pass ",
            Argument("rename", {"old": on}),
            ".",
        )


def _unjoinable(table: Roles, space: Space, *, foreign: bool) -> InputError:
    if foreign:
        return lacks_inputs(table, space)
    lacking = [name for name in space if name not in table.inputs]
    misspelt = ((near_miss(name, table.extras), name) for name in lacking)
    hints: list[Part] = [
        f" Is {close!r} meant to be {name!r}?" for close, name in misspelt if close
    ]
    hints = hints[:1]
    if table.keys is not None:
        hints += [" If the rows' keys are the study's ids, pass ", Argument("on", "run"), "."]
    return InputError(
        f"{table.source} has no 'run' column, and lacks the inputs {listing(lacking)}, so its rows "
        "cannot be joined to runs.",
        *hints,
        " Keep the design's ids in ",
        Phrase.COLUMN_OR_INDEX,
        " named 'run', name another column of ids as in ",
        Argument("on", "ID"),
        ", give the inputs (in the table, or as ",
        Argument("inputs"),
        "), or pass ",
        Argument("by_position", True),
        " if the rows are in the order of the pending runs.",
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


def _check_options(given: Mapping[str, object]) -> None:
    known = [field.name for field in (*fields(Reader), *fields(TellOptions))]
    known.remove("reader")
    for name in given.keys() - set(known):
        raise InputTypeError(f"unknown option {name!r}.{suggest(name, known)}")


@dataclass(frozen=True, kw_only=True)
class TellOptions:
    """The arguments of `Study.tell`, which its docstring explains.

    `missing` is None if no codes were declared. `reader` has the options of `read_table`, of which
    only the decimal mark and the encoding apply to `inputs` too.
    """

    reader: Reader
    inputs: object = None
    input_names: Sequence[str] | None = None
    on: str | None = None
    rename: Mapping[str, str] | None = None
    failed: object = None
    count_from: int | None = None
    by_position: bool = False
    ignore_ids: bool = False
    replace: bool = False
    missing: Missing | None = None

    @classmethod
    def of(cls, missing: object = None, **given: Any) -> "TellOptions":
        """Check a user's keywords."""
        _check_options(given)
        reading = {f.name: given.pop(f.name) for f in fields(Reader) if f.name in given}
        codes = Missing.of(missing)
        declared = None if missing is None else codes
        return cls(reader=Reader(missing=codes, **reading), missing=declared, **given)


@dataclass(frozen=True)
class KnownRuns:
    """What results are told to: a problem, and its `runs` by id.

    `required` are the targets' columns. `if_restored` has each withdrawn run as it would be in
    force. A new run gets the `next_id` and the `wave`, but a study without runs adopts a table's
    ids.
    """

    space: Space
    required: Sequence[str]
    runs: Mapping[int, Run]
    next_id: int
    wave: int
    targets: Mapping[str, Target] = field(default_factory=dict)
    if_restored: Mapping[int, Run] = field(default_factory=dict)


class _Tables(NamedTuple):
    """The tables of `results`, any table of `inputs`, and any separate list of `failures`."""

    results: list[Roles]
    inputs: Roles | None
    failures: Failures | None


def reconcile(results: object, known: KnownRuns, options: TellOptions) -> Told:
    """Return what some results change in a study, and change nothing.

    The tables are read and joined to each other. Then each row's run is identified, and the row is
    checked against that run and applied to a copy of it.
    """
    updates = RunUpdates(
        known.runs, known.required, options.replace, known.if_restored, known.targets
    )
    telling = Telling(known.space, updates, known.next_id, known.wave)
    tables = _read(results, known, options, telling)
    joined = _join(tables, known, options, telling)
    _note_extras(telling, joined, foreign=options.ignore_ids)
    _identify_and_apply(joined, options, telling)
    return telling.finish()


def _read(results: object, known: KnownRuns, options: TellOptions, telling: Telling) -> _Tables:
    """Return the user's tables, with each column known as an id, an input or an output."""
    space = known.space
    renaming = Renaming(options.rename)
    on = _heading(options.on, [*space, *known.required], renaming)
    failures = Failures.of(options.failed, options.count_from, on or "run", renaming)
    layout = ExpectedColumns(
        [on or "run", "run"],
        space.names,
        known.required,
        known.targets,
        options.missing,
        telling.updates.extra_names,
    )

    def tables_of(given: object, what: str, reader: Reader) -> list[Roles]:
        found = load(given, what, reader, layout, renaming)
        return [assign_roles(table, space.names, known.required, on, renaming) for table in found]

    tables = tables_of(results, "the table of results", options.reader)
    telling.notes += [f"{table.source} has no rows." for table in tables if not len(table)]
    tables = [table for table in tables if len(table)]
    if options.inputs is None and options.input_names is not None:
        raise InputError(
            Argument("input_names"),
            " names the columns of ",
            Argument("inputs"),
            ", which is not given.",
        )
    inputs = None
    if options.inputs is not None and (tables or failures):
        reader = replace(options.reader, sheet=None, separator=None, skip=None, transpose=False)
        reader = replace(reader, names=options.input_names)
        try:
            inputs = combine_inputs(tables_of(options.inputs, "the table of inputs", reader), space)
        except (NoHeaderError, InputTypeError) as error:
            raise type(error)(Message(error).renaming("names", "input_names")) from None
    telling.notes += renaming.check()
    found = _Tables(tables, inputs, failures)
    return found if on is None else _keyed(found, on, known, options)


def _keyed(tables: _Tables, on: str, known: KnownRuns, options: TellOptions) -> _Tables:
    """Check the column to join `on`, and take it for the study's ids if that is what it holds."""
    results, inputs, failures = tables
    # In order, the inputs alone can say which run a row is.
    needing = [inputs] if inputs and options.by_position else filter(None, [*results, inputs])
    for table in needing:
        _check_heading(table, on)
    if options.ignore_ids or not are_run_ids(
        [inputs] if inputs else results, known.runs, known.space
    ):
        return tables
    results = [replace(table, ids=table.join, labels=None) for table in results]
    return _Tables(results, inputs and replace(inputs, ids=inputs.join, labels=None), failures)


def _join(tables: _Tables, known: KnownRuns, options: TellOptions, telling: Telling) -> list[Roles]:
    """Return the tables of results, with their inputs and failures joined by ids or in order."""
    results, inputs, failures = tables

    def in_order(table: Roles) -> bool:
        if inputs is not None:
            return options.by_position and shared_ids(results, inputs) is None
        has_ids = table.join is not None and not options.ignore_ids
        return options.by_position and not (has_ids or len(table.inputs) == len(known.space))

    ordered = side_by_side([table for table in results if in_order(table)])
    keyed = [table for table in results if not in_order(table)]
    for table in (*keyed, *ordered):
        if table.outputs or (table.join is None and (inputs is None or inputs.join is None)):
            telling.check_outputs(table)
    if failures and ordered:
        ordered = failures.in_order(ordered, inputs, known.runs)
    elif failures:
        keyed = failures.by_id(keyed, inputs, known.required)
    if inputs is not None and ordered:
        ordered = join_in_order(ordered, inputs, known.space)
    elif inputs is not None:
        held = holders(known.runs, inputs.labels.name) if inputs.labels else known.runs
        keyed, notes = join_by_id(keyed, inputs, known.space, () if options.ignore_ids else held)
        telling.notes += notes
    return keyed + ordered


def _identify_and_apply(tables: Sequence[Roles], options: TellOptions, telling: Telling) -> None:
    """Find the run of every row, by its id, label, inputs or position, and apply the row to it."""
    space = telling.space
    updates = telling.updates
    all_real = options.missing == Missing()
    positional = []
    # Added outputs come last, since their runs may be new in this call.
    for given in sorted(tables, key=lambda table: not table.outputs):
        table = recording_labels(given)
        table = replace(table, ids=None) if options.ignore_ids else table
        batch = read_batch(table, space, updates.known, options.reader.missing, check=not all_real)
        if table.ids is not None:
            runs = telling.by_id(batch, read_ids(table.ids))
        elif table.labels is not None and not options.ignore_ids:
            runs = telling.by_label(batch, table.labels)
        elif len(table.inputs) == len(space):
            runs = telling.by_inputs(batch)
        elif options.by_position:
            positional.append(batch)
            continue
        else:
            raise _unjoinable(table, space, foreign=options.ignore_ids)
        if not table.outputs:
            telling.check_additions(batch, runs)
        updates.record(batch, runs)
    if positional:
        for batch, runs in zip(positional, telling.by_position(positional), strict=True):
            telling.check_outputs(batch.roles)
            updates.record(batch, runs)
