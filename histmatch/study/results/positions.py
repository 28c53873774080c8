"""Tables whose rows belong together by their order, and the evidence that they do not."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from histmatch._errors import InputError
from histmatch._messages import Argument
from histmatch._types import Ints
from histmatch.problem.runs import Run
from histmatch.study.results.labels import as_label, labels_with_gaps
from histmatch.study.results.names import key_of
from histmatch.study.results.roles import Roles, spread_over
from histmatch.study.results.rounding import output_slack
from histmatch.tables.cells import fold
from histmatch.tables.table import Column, objects


def _stack_columns(tables: Sequence[Roles], columns: Sequence[Column | None]) -> Column:
    """Put columns end to end, each row still naming its own file, with gaps for those lacking."""
    model = next(column for column in columns if column is not None)
    parts = [
        column or spread_over(table.first, np.full(len(table), -1))
        for table, column in zip(tables, columns, strict=True)
    ]
    values = [value for part in parts for value in part.values.tolist()]
    written = [c for p in parts for c in (p.values.tolist() if p.cells is None else p.cells)]
    return replace(
        model,
        values=objects([None if value != value else value for value in values]),
        place="in",
        rows=[f"{part.place} {row}" for part in parts for row in part.rows],
        cells=written if any(part.cells is not None for part in parts) else None,
        doubt=next((column.doubt for column in columns if column and column.doubt), None),
    )


def stack(tables: Sequence[Roles]) -> Roles:
    """Put tables end to end."""
    if len(tables) == 1:
        return tables[0]

    def single(part: str, enough: Callable[[list[bool]], bool]) -> Column | None:
        columns = [getattr(table, part) for table in tables]
        return _stack_columns(tables, columns) if enough([bool(c) for c in columns]) else None

    def several(part: str) -> dict[str, Column]:
        groups = [getattr(table, part) for table in tables]
        names = dict.fromkeys(name for group in groups for name in group)
        return {name: _stack_columns(tables, [g.get(name) for g in groups]) for name in names}

    outputs = several("outputs")
    return Roles(
        source=" and ".join(table.source for table in tables[:3]),
        first=_stack_columns(tables, [table.first for table in tables]),
        ids=single("ids", all),
        inputs=several("inputs"),
        outputs=outputs,
        extras=several("extras"),
        status=single("status", any),
        error=single("error", any),
        absent={
            name: np.concatenate(
                [t.absent.get(name, np.full(len(t), name not in t.outputs)) for t in tables]
            )
            for name in outputs
        },
        labels=single("labels", all),
        keys=single("keys", all),
        arrays=several("arrays"),
    )


def take_rows(table: Roles, rows: Ints) -> Roles:
    """Return some rows of a table, with an empty one wherever the row is -1."""

    def single(column: Column | None) -> Column | None:
        return column and spread_over(column, rows)

    def several(columns: dict[str, Column]) -> dict[str, Column]:
        return {name: spread_over(column, rows) for name, column in columns.items()}

    return Roles(
        source=table.source,
        first=spread_over(table.first, rows),
        ids=single(table.ids),
        inputs=several(table.inputs),
        outputs=several(table.outputs),
        extras=several(table.extras),
        status=single(table.status),
        error=single(table.error),
        absent={name: gaps[rows] & (rows >= 0) for name, gaps in table.absent.items()},
        labels=single(table.labels),
        keys=single(table.keys),
        arrays=several(table.arrays),
    )


def _first_difference(one: Column, other: Column) -> int | None:
    """Return the first row in which both columns have a value, and not the same up to rounding."""
    with suppress(InputError):
        left = one.numbers()
        right = other.numbers()
        slack = np.maximum(output_slack(left), output_slack(right))
        # Whole numbers are ids or counts, which nobody rounds.
        with np.errstate(invalid="ignore"):
            slack[(left % 1 == 0) & (right % 1 == 0) & (np.abs(left) < 1e15)] = 0
            return next(iter(np.flatnonzero(np.abs(left - right) > slack).tolist()), None)
    pairs = enumerate(zip(labels_with_gaps(one), labels_with_gaps(other), strict=True))
    return next((i for i, (a, b) in pairs if None not in (a, b) and fold(a) != fold(b)), None)


def _named(table: Roles) -> dict[str, Column]:
    """Return the columns that could show two tables to be out of step, by their compared names."""
    found = {key_of(name): column for name, column in (table.extras | table.outputs).items()}
    found |= {key_of(column.name): column for column in (table.ids, table.labels) if column}
    for name in ("wave", "status", "error"):
        found.pop(name, None)  # A design and its results differ in these by nature.
    return found | ({"": table.keys} if table.keys else {})


def _out_of_step(one: Column, row: int, other: str) -> InputError:
    return InputError(
        f"{one.where(row)} disagrees with {other}, so the rows are not in the same order. "
        "If the column identifies the runs, pass ",
        Argument("on", one.name),
        " in place of ",
        Argument("by_position", True),
        "; if it means something else in each place, give it another name in one.",
    )


def check_aligned(one: Roles, other: Roles) -> None:
    """Refuse to join tables in order if a column that both have disagrees."""
    theirs = _named(other)
    for name, column in _named(one).items():
        if name in theirs and (row := _first_difference(column, theirs[name])) is not None:
            raise _out_of_step(column, row, theirs[name].where(row))


def check_pending(table: Roles, runs: Sequence[Run]) -> None:
    """Refuse to join rows to pending runs in order if a column shows that they are not."""
    held = {key_of(name): name for run in runs for name in run.outputs}
    ids = [run.id for run in runs]
    seeds = [run.seed for run in runs]
    for name, column in _named(table).items():
        if name in held and column not in table.outputs.values():
            values = objects([run.outputs.get(held[name]) for run in runs])
            row = _first_difference(column, replace(column, values=values, cells=None))
            if row is not None:
                raise _out_of_step(column, row, f"{values[row]!r}, told before for run {ids[row]}")
        elif column not in table.outputs.values() and len(runs) > 2:
            labels = labels_with_gaps(column)
            for own in ([as_label(i) for i in ids], [as_label(seed) for seed in seeds]):
                if None not in own and labels != own and set(labels) == set(own):
                    row = next(i for i, label in enumerate(labels) if label != own[i])
                    raise _out_of_step(column, row, f"{own[row]!r} of the pending run {ids[row]}")


def side_by_side(tables: Sequence[Roles]) -> list[Roles]:
    """Make one table of those that have different outputs; the others follow one another."""
    strips: list[list[Roles]] = []
    for table in tables:
        for strip in strips:
            first = strip[0]
            if first.outputs.keys() & table.outputs.keys() or (
                not first.outputs and not table.outputs and set(first.others) == set(table.others)
            ):
                strip.append(table)
                break
        else:
            strips.append([table])
    if len(strips) < 2:
        return list(tables)
    whole, *others = map(stack, strips)
    for other in others:
        if len(other) != len(whole):
            raise InputError(
                Argument("by_position", True),
                f" needs equal lengths, but {whole.source} has {len(whole)} rows and "
                f"{other.source} has {len(other)}. Give each failed run a row of NaN.",
            )
        check_aligned(whole, other)
        for name in whole.inputs.keys() & other.inputs.keys():
            if (row := _first_difference(whole.inputs[name], other.inputs[name])) is not None:
                raise InputError(
                    f"{whole.inputs[name].where(row)} disagrees with "
                    f"{other.inputs[name].where(row)}, so the rows are not in the same order."
                )
        whole = replace(
            whole,
            inputs=other.inputs | whole.inputs,
            outputs=whole.outputs | other.outputs,
            extras=other.extras | whole.extras,
            arrays=other.arrays | whole.arrays,
            absent=whole.absent | other.absent,
            **{
                part: getattr(whole, part) or getattr(other, part)
                for part in ("ids", "labels", "keys", "status", "error")
            },
        )
    return [whole]
