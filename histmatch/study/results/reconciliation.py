"""What stands behind `Study.tell`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

from histmatch._errors import InputError, InputTypeError, listing, suggest
from histmatch.problem.runs import Run
from histmatch.problem.space import Space
from histmatch.study.results.batch import read_batch, read_ids
from histmatch.study.results.input_tables import join_inputs
from histmatch.study.results.joins import Telling, Told
from histmatch.study.results.roles import Roles, assign_roles, near_miss
from histmatch.study.results.sources import load
from histmatch.study.results.updates import Ledger
from histmatch.tables.cells import Missing
from histmatch.tables.read import Reader


def _reader(missing: Any, options: dict[str, Any]) -> Reader:
    allowed = [field.name for field in fields(Reader)]
    for name in options.keys() - set(allowed):
        hint = suggest(name, [*allowed, "inputs", "by_position", "ignore_ids", "replace"])
        raise InputTypeError(f"unknown option {name!r}.{hint}")
    return Reader(missing=Missing.of(missing), **options)


def _unjoinable(table: Roles, space: Space) -> InputError:
    lacking = [name for name in space if name not in table.inputs]
    hints = (f" Is {close!r} meant to be {name!r}?" for name in lacking
             if (close := near_miss(name, table.extras)))  # fmt: skip
    return InputError(
        f"{table.source} has no 'run' column, and lacks the inputs {listing(lacking)}, so its rows "
        f"cannot be joined to runs.{next(hints, '')} Keep the design's ids in a column or an index "
        "named 'run', give the inputs (in the table, or as inputs=), or pass by_position=True if "
        "the rows are in the order of the pending runs."
    )


def reconcile(
    results: Any,
    *,
    space: Space,
    required: Sequence[str],
    known: Mapping[int, Run],
    next_id: int,
    wave: int,
    inputs: Any = None,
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
        A DataFrame, a path, a list of either, a dict of columns or a list of dicts.
    space, required
        The inputs, and the flat columns of the targets.
    known, next_id, wave
        The study's runs by id, and the id and wave for the first new one. A study without runs
        adopts a table's ids, so the caller's next id must pass the greatest that is returned.
    inputs
        The runs' inputs, if they are in tables of their own.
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
    reader, expected = _reader(missing, read_options), [*space, *required, "run"]
    declared_real = missing is not None and reader.missing == Missing()

    def tables_of(given: Any, what: str, reader: Reader) -> list[Roles]:
        found = load(given, what, reader, expected)
        return [assign_roles(table, space.names, required) for table in found]

    telling = Telling(space, Ledger(known, required, correct), next_id, wave)
    tables = tables_of(results, "the table of results", reader)
    for table in tables:
        if len(table):
            telling.check_outputs(table)
        else:
            telling.notes.append(f"{table.source} has no rows.")
    tables = [table for table in tables if len(table)]
    if inputs is not None and tables:
        plain = Reader(missing=reader.missing, decimal=reader.decimal, encoding=reader.encoding)
        settings = tables_of(inputs, "the table of inputs", plain)
        own = () if ignore_ids else known
        tables, notes = join_inputs(tables, settings, space, own, by_position=by_position)
        telling.notes += notes
    positional = []
    for table in tables:
        table = replace(table, ids=None) if ignore_ids else table
        batch = read_batch(table, space, known, reader.missing, check=not declared_real)
        if table.ids is not None:
            telling.ledger.record(batch, telling.by_id(batch, read_ids(table.ids)))
        elif len(table.inputs) == len(space):
            telling.ledger.record(batch, telling.by_inputs(batch))
        elif by_position:
            positional.append(batch)
        else:
            raise _unjoinable(table, space)
    if positional:
        for batch, runs in zip(positional, telling.by_position(positional), strict=True):
            telling.ledger.record(batch, runs)
    return telling.finish()
