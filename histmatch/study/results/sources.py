"""From whatever a user passes to flat tables: one row a run, one number a cell."""

import os
import re
from collections.abc import Collection, Hashable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from histmatch._errors import InputError, InputTypeError
from histmatch.problem.targets import element_name
from histmatch.tables.cells import fold
from histmatch.tables.read import Reader
from histmatch.tables.structured import flatten
from histmatch.tables.table import Column, Table, from_frame, objects

_ARRAY = (list, tuple, np.ndarray, pd.Series, pd.Index, range)
_PRINTED = re.compile(r"\s*\[([^\[\]]*)\]\s*")


def parent_of(name: str) -> str | None:
    """Return the array output that a column such as ``cases[3]`` belongs to."""
    match = re.fullmatch(r"(.+)\[\d+(,\d+)*\]", name)
    return match[1] if match else None


def _from_columns(given: Mapping[Any, Any], parents: Collection[str], what: str) -> pd.DataFrame:
    lists = [name for name, value in given.items() if isinstance(value, _ARRAY)]
    if all(fold(name) in parents for name in lists) and (len(lists) < len(given) or not lists):
        return pd.DataFrame([flatten(given)])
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


def load(given: object, what: str, reader: Reader, expected: Collection[str]) -> list[Table]:
    """Return a table for each file or frame in `given`, with array cells spread over columns."""
    parents = {fold(parent) for name in expected if (parent := parent_of(name))}
    if isinstance(given, Iterator):
        given = list(given)
    if isinstance(given, pd.Series) and given.name is not None and given.index.name is not None:
        given = given.to_frame()
    elif isinstance(given, Mapping | pd.Series):
        given = _from_columns(dict(given), parents, what)
    elif isinstance(given, np.ndarray) and given.dtype.names:
        given = pd.DataFrame(given)
    elif isinstance(given, list | tuple) and given and all(isinstance(r, Mapping) for r in given):
        given = pd.DataFrame([flatten(record) for record in given])
    parts = list(given) if isinstance(given, list | tuple) else [given]
    if not parts:
        raise InputError(f"{what} is an empty list; if it lists files, check that any were found.")
    tables = []
    for count, part in enumerate(parts, 1):
        if not isinstance(part, str | os.PathLike | pd.DataFrame):
            raise InputTypeError(
                f"{what} must be a DataFrame, a path, a list of paths, a dict of columns or a "
                f"list of dicts; got {type(part).__name__}. Columns are matched by their names."
            )
        if isinstance(part, pd.DataFrame):
            source = what if len(parts) == 1 else f"{what} (table {count})"
            table = from_frame(part, source, reader.notation)
        else:
            table = reader.load(part, expected)
        columns = [flat for column in table.columns for flat in _spread(column, parents)]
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
        array = np.asarray(cell, dtype=float)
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
    elements = zip(np.ndindex(shape), block.reshape(len(cells), -1).T, strict=True)
    return [
        replace(column, name=element_name(column.name, at), values=values, cells=None)
        for at, values in elements
    ]
