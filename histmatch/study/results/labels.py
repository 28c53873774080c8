"""The user's own names for runs, which a study keeps as an output without a target."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from histmatch._errors import InputError
from histmatch.problem.runs import Run
from histmatch.problem.space import Space
from histmatch.study.results.input_columns import read_input, settings_of, slack_of
from histmatch.study.results.names import key_of
from histmatch.study.results.roles import Roles
from histmatch.study.results.row_matches import COARSE
from histmatch.tables.cells import unescape
from histmatch.tables.table import Column, objects

Label = int | str

_WHOLE = re.compile(r"([+-]?\d{1,99})([.,]0{0,2})?")


def as_label(cell: object) -> Label | None:
    """Return what is compared: 7, 7.0 and "007" are one label, but "1.1" and "1.10" are two."""
    if cell is None or cell != cell:
        return None
    text = unicodedata.normalize("NFC", str(cell)).strip()  # macOS may save an accent apart
    return int(whole[1]) if (whole := _WHOLE.fullmatch(text)) else text or None


def _written(column: Column) -> list[Any]:
    """Return the cells as they were written, unless they are whole numbers in a float's format."""
    values = column.values.tolist()
    if column.cells is None:
        return values  # type: ignore[no-any-return]
    cells = [unescape(cell) if isinstance(cell, str) else cell for cell in column.cells]
    for row, (value, cell) in enumerate(zip(values, cells, strict=True)):
        if isinstance(value, float) and value.is_integer() and not str(cell).isdecimal():
            cells[row] = int(value)
        elif value is None or value != value:
            cells[row] = None
    return cells


def labels_with_gaps(column: Column) -> list[Label | None]:
    """Return each row's label, or None."""
    return [as_label(cell) for cell in _written(column)]


def read_labels(column: Column) -> list[Label]:
    """Return each row's label, which it must have."""
    labels = labels_with_gaps(column)
    if None in labels:
        raise InputError(
            f"{column.where(labels.index(None))} is empty; give the run's id or remove the row."
        )
    return [label for label in labels if label is not None]


def recording_labels(table: Roles) -> Roles:
    """Add a table's labels to its outputs: as numbers where that loses nothing, else as texts."""
    if table.labels is None:
        return table

    def kept(cell: object) -> float | str | None:
        label = as_label(cell)
        text = str(cell).strip()
        exact = isinstance(label, int) and abs(label) < 2**53 and not re.match(r"0\d", text)
        return None if label is None else float(label) if exact else text

    values = objects([kept(cell) for cell in _written(table.labels)])
    column = replace(table.labels, values=values, cells=None, doubt=None)
    return replace(table, extras={column.name: column} | table.extras)


def holders(runs: Mapping[int, Run], heading: str) -> dict[Label, list[Run]]:
    """Return the runs that have each label. A withdrawn run gives way to any other."""
    shapes = {tuple(run.outputs) for run in runs.values()}
    names = {name for shape in shapes for name in shape}
    found: dict[Label, list[Run]] = defaultdict(list)
    for name in (name for name in names if key_of(name) == key_of(heading)):
        for run in runs.values():
            if (label := as_label(run.outputs.get(name))) is not None:
                found[label].append(run)
    return {
        label: [run for run in group if run.status != "withdrawn"] or group
        for label, group in found.items()
    }


def are_run_ids(tables: Sequence[Roles], known: Mapping[int, Run], space: Space) -> bool:
    """Tell whether the tables' labels are the study's own ids under another heading."""
    for table in tables:
        if table.labels is None or table.ids is not None:
            return False
        held = holders(known, table.labels.name)
        runs = [known.get(i) if isinstance(i, int) else None for i in read_labels(table.labels)]
        if None in runs or any(run.id != label for label in held for run in held[label]):
            return False
        designs = settings_of([run for run in runs if run is not None], space, table.inputs).T
        agree = np.ones(len(table), dtype=bool)
        for (name, column), design in zip(table.inputs.items(), designs, strict=True):
            given = read_input(column, space[name])
            agree &= ~(np.abs(given - design) > slack_of(given, space[name], COARSE))
        # A few rows that disagree are mistakes, which joining by id reports.
        if agree.mean() <= 0.5:
            return False
    return bool(tables)
