"""From whatever a user passes to flat tables: one row a run, one number a cell."""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from histmatch._errors import InputError, InputTypeError
from histmatch.problem.elements import element_names
from histmatch.problem.targets import Target
from histmatch.study.results.datasets import is_dataset, records
from histmatch.study.results.labelled import by_labels, sheltered
from histmatch.study.results.names import Renaming, parent_of
from histmatch.study.results.output_files import is_by_output, load_output
from histmatch.tables.arrays import from_array
from histmatch.tables.cells import fold
from histmatch.tables.read import Reader
from histmatch.tables.structured import from_objects, from_records
from histmatch.tables.table import Column, Table, from_frame, objects

_ARRAY = (list, tuple, np.ndarray, pd.Series, pd.Index, range)
_PRINTED = re.compile(r"\s*\[([^\[\]]*)\]\s*")


def _from_mapping(given: Mapping[Any, Any], expected: Collection[str], what: str) -> pd.DataFrame:
    if (keyed := from_objects(given, expected)) is not None:
        return keyed
    parents = {parent_of(name) for name in expected}
    lists = [name for name, value in given.items() if isinstance(value, _ARRAY)]
    if all(fold(name) in parents for name in lists) and (len(lists) < len(given) or not lists):
        return from_records([given], expected)
    columns = {
        name: list(value) if isinstance(value, np.ndarray) and value.ndim > 1 else value
        for name, value in given.items()
    }
    try:
        return pd.DataFrame(columns)
    except (ValueError, TypeError) as error:
        lengths = {name: len(given[name]) for name in lists[:8] if np.iterable(given[name])}
        raise InputError(
            f"the columns of {what} do not make a table ({error}); their lengths are {lengths}."
        ) from None


def _by_output(part: Any, others: Collection[str]) -> bool:
    if isinstance(part, dict) and part and all(map(is_dataset, part.values())):
        return True
    return is_by_output(part, others)


def _parts(
    given: object,
    expected: Collection[str],
    others: Collection[str],
    what: str,
    arrays: Collection[str],
) -> Any:
    """Return files, frames and arrays, each with the name of the one output that it is for."""
    if isinstance(given, Iterator):
        given = list(given)
    parts: list[Any] = list(given) if isinstance(given, list | tuple) else [given]
    if not parts:
        raise InputError(f"{what} is an empty list; if it lists files, check that any were found.")
    listed = parts[0] is not given
    parts = [
        sheltered(part, arrays) if isinstance(part, dict) and not _by_output(part, others) else part
        for part in parts
    ]
    if listed and all(
        isinstance(part, Mapping) and not is_dataset(part) and not _by_output(part, others)
        for part in parts
    ):
        parts = [from_records(parts, expected)]
    named: list[tuple[str | None, Any]] = []
    for part in parts:
        if is_dataset(part):
            named.append((None, part))
        elif _by_output(part, others):
            named += [(str(name), source) for name, source in part.items()]
        elif isinstance(part, pd.Series) and part.name is not None and part.index.name is not None:
            named.append((None, part.to_frame()))
        elif isinstance(part, Mapping | pd.Series):
            named.append((None, _from_mapping(dict(part), expected, what)))
        else:
            named.append((None, part))
    return named


def load(
    given: object,
    what: str,
    reader: Reader,
    others: Sequence[str],
    required: Sequence[str],
    rename: Renaming,
    targets: Mapping[str, Target],
) -> list[Table]:
    """Return a table for each file or frame in `given`, with array cells spread over columns.

    `required` are the targets' columns, and `others` the two names of the ids, then the inputs.
    """
    ids = list(map(fold, [others[1], others[0], *rename.sources_of(others[:2])]))
    others = [*others, *rename.sources_of(others)]
    expected = {fold(name) for name in (*others, *required, *rename.sources_of(required))}
    parents = {parent for name in expected if (parent := parent_of(name))}
    expected |= parents
    parts, tables = _parts(given, expected, set(map(fold, others)), what, parents), []
    # However many files there are, they make one table, whose columns are checked once.
    if datasets := [pair for pair in parts if is_dataset(pair[1])]:
        parts = [pair for pair in parts if not any(pair is each for each in datasets)]
        groups = defaultdict(list)
        for output, part in datasets:
            for record in records(part, output, targets, ids, list(map(fold, others)), rename):
                groups[frozenset(record)].append(sheltered(record, parents))
        parts += [(None, pd.DataFrame(rows)) for rows in groups.values()]
    targets = dict(targets) | {old: targets[n] for n in targets for old in rename.sources_of([n])}
    for count, (output, part) in enumerate(parts, 1):
        source = what if len(parts) == 1 else f"{what} (table {count})"
        if output is not None:
            order = partial(by_labels, targets=targets, ids=ids, only=rename(output))
            table = load_output(rename(output), part, reader, others, required, order)
        elif isinstance(part, pd.DataFrame):
            table = reader.wrap(part, source)
        elif isinstance(part, str | os.PathLike):
            table = reader.load(part, expected)
        elif isinstance(part, np.ndarray) and (part.dtype.names or reader.names):
            frame = from_array(part, reader.names, source, transpose=reader.transpose)
            table = from_frame(frame, source, reader.notation)
        else:
            raise InputTypeError(
                f"{what} must be a DataFrame, a path, a list of paths, a dict of columns or a "
                f"list of dicts; got {type(part).__name__}. Columns are matched by their names: "
                "for a NumPy array, pass names=[...]."
            )
        table = table if output is not None else by_labels(table, targets, ids)
        columns = [flat for column in table.columns for flat in _spread(column, parents)]
        if output is None:
            columns = [replace(column, name=rename(column.name)) for column in columns]
        else:
            own = fold(rename(output))
            columns = [
                c if fold(parent_of(c.name) or c.name) == own else replace(c, name=rename(c.name))
                for c in columns
            ]
        tables.append(replace(table, columns=columns))
    return tables


def _as_array(cell: Any, printed: bool) -> Any:
    # pandas saves an array in a cell as the text "[1. 2. 3.]".
    match = _PRINTED.fullmatch(cell) if printed and isinstance(cell, str) else None
    if match and "..." not in cell:
        cell = match[1].replace(",", " ").split()
    if not isinstance(cell, _ARRAY):
        return cell if isinstance(cell, Hashable) else str(cell)
    try:
        array: Any = np.ma.filled(np.ma.asarray(cell, dtype=float), np.nan)
    except (TypeError, ValueError):
        return str(cell)
    return array if array.ndim and (printed or array.size != 1) else array.item()


def _spread(column: Column, parents: Collection[str]) -> list[Column]:
    """Give each element of a column of arrays a column of its own."""
    targeted = fold(column.name) in parents
    if column.values.dtype != object:
        return [column]
    kinds = set(map(type, column.values))
    if not targeted and not any(issubclass(kind, (*_ARRAY, Mapping, set)) for kind in kinds):
        return [column]
    cells = [_as_array(cell, targeted) for cell in column.values]
    arrays = {i: cell for i, cell in enumerate(cells) if isinstance(cell, np.ndarray)}
    if not arrays:
        return [replace(column, values=objects(cells))]
    shape = max((array.shape for array in arrays.values()), key=np.prod)
    block = np.full((len(cells), *shape), np.nan)
    for i, cell in enumerate(cells):
        if i in arrays and cell.ndim == len(shape) and all(np.less_equal(cell.shape, shape)):
            block[i][tuple(slice(size) for size in cell.shape)] = cell
        elif cell is None or (i in arrays and not cell.size):
            continue
        elif not targeted:
            return [replace(column, values=objects([c if c is None else str(c) for c in cells]))]
        elif i in arrays or np.isfinite(column.take(np.array([i])).numbers()[0]):
            raise InputError(
                f"{column.where(i)}: the value has shape {np.shape(cell)}, but other rows have "
                f"shape {shape}. Give every run the same shape, or NaN for a failed one."
            )
    elements = zip(element_names(column.name, shape), block.reshape(len(cells), -1).T, strict=True)
    return [replace(column, name=name, values=values, cells=None) for name, values in elements]
