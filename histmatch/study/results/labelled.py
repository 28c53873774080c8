"""Arrays in a table's cells, and the columns that each of them gives to its run."""

import math
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from histmatch._errors import InputError
from histmatch._types import Floats
from histmatch.problem.elements import element_names
from histmatch.problem.labelling import has_axes, labelled
from histmatch.problem.labels import Axes, Axis, Labelled, every_coordinate, meaningful, positions
from histmatch.problem.observation import PairingError
from histmatch.problem.targets import Target, observed
from histmatch.running.label_columns import with_labels
from histmatch.running.pieces import time_in
from histmatch.running.recording import Recorded, masked, record
from histmatch.running.values import plain_values
from histmatch.study.results.layout import ExpectedColumns
from histmatch.study.results.recorder import Recorder
from histmatch.tables.cells import Missing, fold
from histmatch.tables.table import Column, Table, objects

ARRAY = (list, tuple, np.ndarray, pd.Series, pd.Index, range)
_PRINTED = re.compile(r"\s*\[([^\[\]]*)\]\s*")


@dataclass(frozen=True, eq=False, slots=True)
class Cell:
    """One run's array output.

    It is `padded` if it shares its labels with other runs, so that gaps at its end mean that it
    ended there. It is not `whole` if it may be only some elements of the output.
    """

    content: Labelled
    padded: bool = False
    whole: bool = True


class ToldArray(NamedTuple):
    """What an array gives to its run beside the `targeted` columns, which the table has.

    `columns` are its other elements; the rest is as in `Recorded` and `Cell`.
    """

    targeted: tuple[str, ...]
    columns: dict[str, float]
    kept: Labelled | None
    refusal: str | None
    ended: str | None
    whole: bool


class ArrayColumn(Column):
    """A column of `ToldArray`, with None where a run has none."""


def sheltered(
    given: Mapping[Any, Any], layout: ExpectedColumns, *, one_run: bool
) -> dict[Any, Any]:
    """Keep the labelled values in a dict from pandas, which would take them apart.

    Unless the dict is known to be of `one_run`, a Series in it may be a column of many runs.
    """
    ids = set(map(fold, layout.ids))
    one_run = one_run or any(
        (fold(key) in layout.arrays and has_axes(value))
        or (fold(key) in ids and np.isscalar(value))
        for key, value in given.items()
    )
    found: dict[object, object] = {}
    for key, value in given.items():
        if isinstance(value, list | tuple) and any(map(_has_labels, value)):
            found[key] = [_shelter(each) for each in value]
        else:
            found[key] = _shelter(value) if one_run and fold(key) not in layout.roles else value
    return found


def _has_labels(value: object) -> bool:
    return hasattr(value, "isnull") and not isinstance(value, pd.Index)


def _shelter(value: object) -> object:
    if not _has_labels(value):
        return value
    try:
        content = labelled(value)
    except InputError:
        raise
    except (TypeError, ValueError):
        return value
    if content is None:
        return value
    return Cell(content) if content.axes or content.units else content.values.item()


@lru_cache(maxsize=64)
def _positions(shape: tuple[int, ...]) -> Axes:
    return tuple(map(positions, shape))


def bare_cell(values: Floats, *, padded: bool = False) -> Cell:
    """Return the cell of an array that has no labels."""
    return Cell(Labelled(values, _positions(values.shape)), padded)


def _as_cell(given: Any, *, array: bool) -> Any:
    """Return a `Cell` for an array of numbers, and anything else as a number or a text."""
    # pandas saves an array in a cell as the text "[1. 2. 3.]".
    match = _PRINTED.fullmatch(given) if array and isinstance(given, str) else None
    if match and "..." not in given:
        given = match[1].replace(",", " ").split()
    given = _shelter(given)
    if not isinstance(given, ARRAY):
        return given if isinstance(given, Hashable) else str(given)
    try:
        if type(given) in (list, np.ndarray):
            values = np.array(given, dtype=float)
        else:
            values = np.ma.filled(np.ma.array(given, dtype=float, copy=True), np.nan)
    except (TypeError, ValueError):
        return str(given)
    return bare_cell(values) if values.ndim and (array or values.size != 1) else values.item()


def with_cells(table: Table, layout: ExpectedColumns) -> Table:
    """Make a `Cell` of every array, under the labels that any other array of its row gives it."""
    columns: list[Column] = []
    given: dict[int, Column] = {}
    for column in table.columns:
        if column.values.dtype == object:
            array = fold(column.name) in layout.arrays
            kinds = set(map(type, column.values))
            nested = (*ARRAY, Mapping, set)
            if array or any(issubclass(kind, nested) or hasattr(kind, "isnull") for kind in kinds):
                given[len(columns)] = column
                cells = [_as_cell(cell, array=array) for cell in column.values]
                column = replace(column, values=objects(cells))
        columns.append(column)
    if len(given) > 1:
        names = {j: layout.targeted(column.name) or column.name for j, column in given.items()}
        beside = {names[j]: column for j, column in given.items()}
        used: set[str] = set()
        for j in given:
            used |= _label_by_neighbours(names[j], columns[j], beside, layout.targets)
        columns = [column for column in columns if column.name not in used or has_cells(column)]
    return replace(table, columns=columns)


def _label_by_neighbours(
    name: str, column: Column, beside: Mapping[str, Column], targets: Mapping[str, Target]
) -> set[str]:
    """Label a column's bare arrays in place, as in ``{"date": [...], "cases": [...]}``.

    Returns the names of the columns that gave the labels.
    """
    used: set[str] = set()
    for row, cell in enumerate(column.values):
        if (
            not isinstance(cell, Cell)
            or meaningful(cell.content.axes)
            or cell.content.values.size < 2
        ):
            continue
        parts = plain_values({key: other.values[row] for key, other in beside.items()}, ())
        arrays: dict[str, Labelled | Axis] = {}
        for key, part in parts.items():
            if isinstance(part, np.ndarray | Labelled | Axis):
                arrays[key] = bare_cell(part).content if isinstance(part, np.ndarray) else part
        try:
            content = with_labels(name, arrays | {name: cell.content}, targets)
        except PairingError as error:
            raise InputError(f"{column.where(row)}: {name!r} {error}.") from None
        if content is not cell.content:
            column.values[row] = replace(cell, content=content)
            used.update(axis.name for axis, _ in every_coordinate(content.axes))
        elif len(arrays) == len(beside) and not used:
            break  # No column labels this one.
    return used


def has_cells(column: Column) -> bool:
    """Tell whether a column holds any `Cell`."""
    return column.values.dtype == object and any(type(cell) is Cell for cell in column.values)


def flattened(table: Table, layout: ExpectedColumns) -> Table:
    """Replace each column of cells by those that its target requires, and an `ArrayColumn`."""
    columns = []
    for column in table.columns:
        if not has_cells(column):
            columns.append(column)
        elif fold(column.name) in layout.arrays and layout.target(column.name) is None:
            columns += _elements(column)
        else:
            columns += _recorded(column, layout)
    return replace(table, columns=columns)


def _number_in(column: Column, row: int) -> float:
    return float(column.take(np.array([row])).numbers()[0])


def _recorded(column: Column, layout: ExpectedColumns) -> list[Column]:
    name = layout.spelled(column.name)
    target = layout.target(column.name)
    required: tuple[str, ...] = ()
    if target is not None:
        required = tuple(compress(element_names(name, np.shape(target.low)), observed(target).flat))
    block = np.full((len(column.values), len(required)), np.nan)
    recorder = Recorder(name, target, layout.missing)
    told: list[ToldArray | None] = [None] * len(block)
    for row, given in enumerate(column.values):
        if isinstance(given, Cell):
            cell = given
        elif target is None or given is None:
            continue
        else:
            cell = bare_cell(np.array(_number_in(column, row)))
        if all(map(math.isnan, cell.content.values.flat)):
            continue
        found = recorder(cell.content)
        values = [found.columns.pop(each, math.nan) for each in required]
        ended = None
        if any(map(math.isnan, values)) and not found.refusal:
            ended = found.ended or _ending(name, cell, target)
        block[row] = values
        told[row] = _told(found, ended, required, cell, layout.missing)
    plain = replace(column, cells=None, doubt=None)
    columns = [replace(plain, name=n, values=v) for n, v in zip(required, block.T, strict=True)]
    if target is None:
        lone = [None if isinstance(given, Cell) else given for given in column.values]
        if any(given is not None for given in lone):
            columns.append(replace(plain, values=objects(lone)))
    return [*columns, ArrayColumn(name, objects(told), column.place, column.rows, column.notation)]


def _told(
    found: Recorded,
    ended: str | None,
    required: tuple[str, ...],
    cell: Cell,
    missing: Missing | None,
) -> ToldArray:
    columns = {name: value for name, value in found.columns.items() if value == value}
    kept = found.kept
    if missing is not None and missing.numbers:
        real = ~missing.among(np.array(list(columns.values())))
        columns = dict(compress(columns.items(), real))
        kept = kept and masked(kept, missing)
    return ToldArray(required, columns, kept, found.refusal, ended, cell.whole)


def _ending(name: str, cell: Cell, target: Target | None) -> str | None:
    """Return the error of a series that was padded beyond its end, if this is one."""
    output = cell.content
    time = time_in(output.axes)
    if not cell.padded or (time is None and output.values.ndim != 1):
        return None
    dimension, labels = time or (0, output.axes[0])
    if labels.kind in ("text", "points"):
        return None
    gaps = np.isnan(np.moveaxis(output.values, dimension, 0)).reshape(len(labels), -1)
    reached = np.flatnonzero(labels.places <= labels.places[~gaps.all(axis=1)].max())
    axes = list(output.axes)
    axes[dimension] = axes[dimension].take(reached.tolist())
    shorter = replace(output, values=output.values.take(reached, dimension), axes=tuple(axes))
    return record(name, shorter, target).ended


def _elements(column: Column) -> list[Column]:
    """Spread an output whose elements have targets of their own, such as ``cases[3]``."""
    arrays = {i: c.content.values for i, c in enumerate(column.values) if isinstance(c, Cell)}
    shape = max((array.shape for array in arrays.values()), key=np.prod)
    block = np.full((len(column.values), *shape), np.nan)
    for row, cell in enumerate(column.values):
        array = arrays.get(row)
        if (
            array is not None
            and array.ndim == len(shape)
            and all(np.less_equal(array.shape, shape))
        ):
            block[row][tuple(slice(size) for size in array.shape)] = array
        elif cell is None or (array is not None and not array.size):
            continue
        elif array is not None or math.isfinite(_number_in(column, row)):
            raise InputError(
                f"{column.where(row)}: the value has shape {np.shape(array)}, but other rows have "  # type: ignore[arg-type]
                f"shape {shape}. Give every run the same shape, or NaN for a failed one."
            )
    elements = zip(element_names(column.name, shape), block.reshape(len(block), -1).T, strict=True)
    return [replace(column, name=name, values=values, cells=None) for name, values in elements]
