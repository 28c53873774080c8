"""Joining results to inputs that come in tables of their own."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from histmatch._errors import InputError, listing, suggest
from histmatch.problem.space import Space
from histmatch.study.results.batch import attach_inputs
from histmatch.study.results.input_columns import read_input, slack_of
from histmatch.study.results.roles import Roles, labels_of
from histmatch.study.results.row_matches import COARSE
from histmatch.tables.table import Column, objects


def _stack(columns: Sequence[Column]) -> Column:
    """Put columns end to end, each row still naming its own file."""
    if len(columns) == 1:
        return columns[0]
    written = [
        cell for c in columns for cell in (c.values.tolist() if c.cells is None else c.cells)
    ]
    values = [value for column in columns for value in column.values.tolist()]
    return replace(
        columns[0],
        values=objects([None if value != value else value for value in values]),
        place="in",
        rows=[f"{column.place} {row}" for column in columns for row in column.rows],
        cells=written,
        doubt=next((column.doubt for column in columns if column.doubt), None),
    )


def _combine(tables: Sequence[Roles], space: Space) -> Roles:
    for table in tables:
        for name in space:
            if name not in table.inputs:
                raise InputError(
                    f"{table.source} has no column for the input {name!r}."
                    + suggest(name, table.extras)
                )
    ids = [table.ids for table in tables if table.ids is not None]
    shared = [name for name in tables[0].extras if all(name in t.extras for t in tables)]
    return replace(
        tables[0],
        source=" and ".join(table.source for table in tables[:3]),
        first=_stack([table.first for table in tables]),
        ids=_stack(ids) if len(ids) == len(tables) else None,
        inputs={name: _stack([table.inputs[name] for table in tables]) for name in space},
        extras={name: _stack([table.extras[name] for table in tables]) for name in shared},
    )


def _rows_by_id(settings: Roles, ids: Column) -> dict[Any, int]:
    rows: dict[Any, int] = {}
    labels = labels_of(ids)
    for row, label in enumerate(labels):
        if label is None:
            raise InputError(f"{ids.where(row)} is empty; give the run's id or remove the row.")
        rows.setdefault(label, row)
    if len(rows) < len(labels):
        for column in settings.inputs.values():
            values = labels_of(column)
            for row, label in enumerate(labels):
                if values[row] != values[rows[label]]:
                    raise InputError(
                        f"{column.where(row)}: run {label!r} is listed twice with different "
                        "inputs; give each run an id of its own."
                    )
    return rows


def _check_shared(results: Roles, joined: Roles, space: Space) -> None:
    """An input in both tables shows whether their rows really belong together."""
    for name, column in results.inputs.items():
        own, other = (read_input(c, space[name]) for c in (column, joined.inputs[name]))
        slack = np.maximum(*(slack_of(values, space[name], COARSE) for values in (own, other)))
        differ = np.flatnonzero(np.abs(own - other) > slack)
        if len(differ):
            raise InputError(
                f"{column.where(differ[0])} disagrees with {joined.inputs[name].where(differ[0])}. "
                "Check that the two tables describe the same runs."
            )


def join_inputs(
    results: Sequence[Roles],
    inputs: Sequence[Roles],
    space: Space,
    known: Collection[int],
    *,
    by_position: bool,
) -> tuple[list[Roles], list[str]]:
    """Return the tables of results with their inputs, and notes."""
    settings = _combine(inputs, space)
    if not len(settings):
        raise InputError(f"{settings.source} has no rows.")
    notes, rows = [], []
    ids = [table.ids for table in results if table.ids is not None]
    if settings.ids is not None and len(ids) == len(results):
        places = _rows_by_id(settings, settings.ids)
        for column in ids:
            labels = labels_of(column)
            for row, label in enumerate(labels):
                if label not in places and label not in known:
                    raise InputError(
                        f"{column.where(row)}: run {label!r} is not in {settings.source}. Add its "
                        "inputs there, or remove the row."
                    )
            rows.append([places.get(label, -1) for label in labels])
        used = {row for part in rows for row in part}
        idle = [label for label, row in places.items() if row not in used and label not in known]
        if idle:
            notes.append(
                f"{settings.source} lists runs that have no results, which are left out: "
                f"{listing(idle)}."
            )
    elif not by_position:
        raise InputError(
            f"{results[0].source} and {settings.source} do not both have a 'run' column to join "
            "them by. Add one, or pass by_position=True if their rows are in the same order."
        )
    else:
        ends = np.cumsum([len(table) for table in results]).tolist()
        if ends[-1] != len(settings):
            raise InputError(
                f"by_position needs equal lengths, but {results[0].source} gives {ends[-1]} rows "
                f"and {settings.source} has {len(settings)}. Give each failed run a row of NaN, "
                "or join by a 'run' column."
            )
        rows = [list(range(end - len(t), end)) for t, end in zip(results, ends, strict=True)]
    joined = [attach_inputs(t, settings, part) for t, part in zip(results, rows, strict=True)]
    for before, after in zip(results, joined, strict=True):
        _check_shared(before, after, space)
    return joined, notes
