"""Joining results to inputs that come in tables of their own."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from histmatch._errors import InputError, listing, suggest
from histmatch._messages import Argument
from histmatch.problem.space import Space
from histmatch.study.results.input_columns import read_input, slack_of
from histmatch.study.results.labels import Label, read_labels
from histmatch.study.results.positions import check_aligned, stack, take_rows
from histmatch.study.results.roles import Roles, labels_of
from histmatch.study.results.row_matches import COARSE
from histmatch.tables.table import Column


def combine_inputs(tables: Sequence[Roles], space: Space) -> Roles:
    """Put tables of inputs end to end."""
    for table in tables:
        for name in space:
            if name not in table.inputs:
                raise InputError(
                    f"{table.source} has no column for the input {name!r}."
                    + suggest(name, table.extras)
                )
    settings = stack(tables)
    if not len(settings):
        raise InputError(f"{settings.source} has no rows.")
    return settings


def _rows_by_id(settings: Roles, ids: Column) -> dict[Label, int]:
    rows: dict[Label, int] = {}
    labels = read_labels(ids)
    for row, label in enumerate(labels):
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


def _attach(results: Roles, settings: Roles, rows: Sequence[int], space: Space) -> Roles:
    """Give each row of results the inputs in its row of `settings`, or none where that is -1."""
    taken = take_rows(settings, np.array(rows, dtype=np.intp))
    joined = replace(
        results,
        ids=results.ids or taken.ids,
        labels=results.labels or taken.labels,
        inputs=results.inputs | taken.inputs,
        extras=taken.extras | results.extras,
        arrays=taken.arrays | results.arrays,
    )
    _check_shared(results, joined, space)
    return joined


def shared_ids(results: Sequence[Roles], settings: Roles) -> list[list[Column]] | None:
    """Return each table's column of ids and that of the inputs, if they all have the same kind."""
    for kind in ("labels", "ids"):
        if all(getattr(table, kind) is not None for table in (*results, settings)):
            return [[getattr(table, kind) for table in results], [getattr(settings, kind)]]
    return None


def join_by_id(
    results: Sequence[Roles], settings: Roles, space: Space, known: Collection[Label]
) -> tuple[list[Roles], list[str]]:
    """Return the tables of results with their inputs, and notes."""
    shared = shared_ids(results, settings)
    if shared is None:
        raise InputError(
            f"{results[0].source} and {settings.source} do not both have a 'run' column "
            "to join them by. Name another column that they share, as in ",
            Argument("on", "ID"),
            ", or pass ",
            Argument("by_position", True),
            " if their rows are in the same order.",
        )
    places = _rows_by_id(settings, shared[1][0])
    joined = []
    used = set()
    for table, column in zip(results, shared[0], strict=True):
        labels = read_labels(column)
        for row, label in enumerate(labels):
            if label not in places and label not in known:
                raise InputError(
                    f"{column.where(row)}: run {label!r} is not in {settings.source}. Add its "
                    "inputs there, or remove the row."
                )
        used.update(labels)
        joined.append(_attach(table, settings, [places.get(label, -1) for label in labels], space))
    idle = [label for label in places if label not in used and label not in known]
    note = f"{settings.source} lists runs that have no results, which are left out: "
    return joined, [f"{note}{listing(idle)}."] if idle else []


def join_in_order(results: Sequence[Roles], settings: Roles, space: Space) -> list[Roles]:
    """Return the tables of results, whose rows follow those of `settings`, with their inputs."""
    ends = np.cumsum([len(table) for table in results]).tolist()
    if ends[-1] != len(settings):
        raise InputError(
            Argument("by_position", True),
            f" needs equal lengths, but {results[0].source} gives {ends[-1]} rows and "
            f"{settings.source} has {len(settings)}. Give each failed run a row of NaN, "
            "list them with ",
            Argument("failed"),
            ", or join by a 'run' column.",
        )
    joined = []
    for table, end in zip(results, ends, strict=True):
        rows = range(end - len(table), end)
        check_aligned(table, take_rows(settings, np.array(rows)))
        joined.append(_attach(table, settings, rows, space))
    return joined
