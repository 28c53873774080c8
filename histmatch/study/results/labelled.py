"""Told values of a labelled target: in cells, under labels as headings, or in a row each."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from histmatch._errors import InputError
from histmatch.problem.elements import element_index, element_names
from histmatch.problem.indexes import axis_of
from histmatch.problem.labelling import has_axes, labelled
from histmatch.problem.labels import Axis, Labelled
from histmatch.problem.targets import Target, labels_of
from histmatch.running.recording import record
from histmatch.tables.cells import fold, number
from histmatch.tables.table import Column, Table, objects


@dataclass(frozen=True, eq=False)
class Cell:
    """Keeps a labelled array from pandas, which would take it apart."""

    content: Any


def sheltered(record: Mapping[Any, Any], arrays: Collection[str]) -> dict[Any, Any]:
    """Wrap the labelled values of the named `arrays` in one run's record, or in a dict of lists."""

    def wrap(value: Any) -> Any:
        if isinstance(value, list | tuple) and any(map(has_axes, value[:3])):
            return list(map(wrap, value))
        return Cell(value) if has_axes(value) and np.asarray(value).dtype != object else value

    return {key: wrap(value) if fold(key) in arrays else value for key, value in record.items()}


def _axis(labels: Sequence[Any], like: Axis) -> Axis:
    """Read labels that may have come as texts."""
    if like.kind in ("number", "position"):
        words = (re.sub(rf"(?i)^(at|{re.escape(like.name)})[ =]+", "", str(x)) for x in labels)
        if None not in (numbers := [number(word) for word in words]):
            return axis_of(numbers)
    return axis_of(list(labels))


def _from_headings(table: Table, name: str, like: Axis, *, alone: bool) -> Table:
    """Gather ``flow[2020-03-01]`` or, if the target is `alone` here, just ``2020-03-01``."""
    found: dict[Column, str] = {}
    for column in table.columns:
        parent, bracket, label = column.name.removesuffix("]").partition("[")
        if fold(parent) == fold(name) and (not bracket or element_index(column.name)):
            return table
        if fold(parent) == fold(name):
            found[column] = label
        elif alone and like.kind != "position" and _is_label(column.name, like):
            found[column] = column.name
    if not found:
        return table
    axes = (_axis(list(found.values()), like),)
    rows = np.column_stack([column.numbers() for column in found])
    cells = objects([Cell(Labelled(row, axes)) for row in rows])
    whole = replace(next(iter(found)), name=name, values=cells, cells=None)
    return replace(table, columns=[*(c for c in table.columns if c not in found), whole])


def _is_label(heading: str, like: Axis) -> bool:
    if like.kind == "text":
        return heading in like.labels
    return _axis([heading], like).kind.endswith(like.kind.removeprefix("zoned "))


def _from_rows(table: Table, arrays: Mapping[str, Axis], ids: Collection[str]) -> Table:
    """Gather a table that has a row for each run and label."""
    named = {fold(column.name): column for column in table.columns}
    key = next((named[name] for name in ids if name in named), None)
    values = {named[k]: axis for k, axis in arrays.items() if k in named}
    values = {
        c: axis for c, axis in values.items() if np.isscalar(c.values[0]) or c.values[0] is None
    }
    if key is None or not values:
        return table
    like = next(iter(values.values()))
    dated = (c for c in table.columns if "date" in like.kind and _is_label(str(c.values[0]), like))
    if (labels := named.get(fold(like.name)) or next(dated, None)) is None:
        return table
    groups = defaultdict(list)
    for row, run in enumerate(key.values.tolist()):
        groups[run].append(row)
    first, columns = np.array([rows[0] for rows in groups.values()]), []
    axes = [(_axis(labels.values[rows].tolist(), like),) for rows in groups.values()]
    for column in (each for each in table.columns if each is not labels):
        codes, taken = pd.factorize(pd.Series(column.values).astype(str))[0], column.take(first)
        if column in values or any(np.ptp(codes[rows]) for rows in groups.values()):
            parts = zip(
                (column.take(np.array(r)).numbers() for r in groups.values()), axes, strict=True
            )
            cells = [Cell(Labelled(*part)) if column in values else part[0] for part in parts]
            taken = replace(taken, values=objects(cells), cells=None)
        columns.append(taken)
    return Table(table.source, columns)


def by_labels(
    table: Table, targets: Mapping[str, Target], ids: Collection[str], only: str | None = None
) -> Table:
    """Put every labelled array in its target's order. `only` is the one output that a table has."""
    if not len(table):
        return table
    lines = {n: axes[0] for n, t in targets.items() if (axes := labels_of(t)) and len(axes) == 1}
    table = _from_rows(table, {fold(name): axis for name, axis in lines.items()}, ids)
    for name, axis in lines.items():
        alone = name == only or (only is None and len(lines) == 1 and "date" in axis.kind)
        table = _from_headings(table, name, axis, alone=alone)
    known, columns = {fold(name): name for name in targets}, []
    for column in table.columns:
        if column.values.dtype != object or (parent := known.get(fold(column.name))) is None:
            columns.append(column)
            continue
        cells = list(column.values)
        spare: dict[str, Any] = defaultdict(lambda: np.full(len(table), np.nan))
        for row, cell in enumerate(cells):
            given = cell.content if isinstance(cell, Cell) else cell
            given = labelled(given) or given
            if isinstance(given, Labelled):
                found = record(parent, given, targets[parent])
                if found.refusal:
                    raise InputError(f"{column.where(row)}: {found.refusal}")
                shape = np.shape(targets[parent].low)
                names = element_names(parent, shape)
                cells[row] = np.reshape([found.columns.pop(name, np.nan) for name in names], shape)
                for heading, value in found.columns.items():
                    spare[heading][row] = value
        columns.append(replace(column, values=objects(cells)))
        columns += [replace(column, name=n, values=v, cells=None) for n, v in spare.items()]
    return replace(table, columns=columns)
