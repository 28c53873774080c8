"""From whatever a user passes to flat tables: one row a run, one number a cell."""

import os
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from histmatch._errors import InputError, InputTypeError
from histmatch._messages import Argument
from histmatch.study.results.datasets import is_dataset, records
from histmatch.study.results.headings import from_headings
from histmatch.study.results.labelled import ARRAY, flattened, sheltered, with_cells
from histmatch.study.results.layout import ExpectedColumns
from histmatch.study.results.long_tables import by_output, from_rows
from histmatch.study.results.names import Renaming, parent_of
from histmatch.study.results.output_files import is_by_output, load_output
from histmatch.study.results.run_pieces import with_pieces_joined
from histmatch.tables.arrays import from_array
from histmatch.tables.cells import fold
from histmatch.tables.read import Reader
from histmatch.tables.structured import from_objects, from_records
from histmatch.tables.table import Table, from_frame


class _Part(NamedTuple):
    """A file, a frame or an array, which may be for just one `output` or one `run`."""

    content: Any
    output: str | None = None
    run: int | None = None


def _from_mapping(given: Mapping[Any, Any], expected: Collection[str], what: str) -> pd.DataFrame:
    if (keyed := from_objects(given, expected)) is not None:
        return keyed
    parents = {parent_of(name) for name in expected}
    lists = [name for name, value in given.items() if isinstance(value, ARRAY)]
    only_arrays = all(fold(name) in parents for name in lists)
    one_id = any(fold(name) == "run" and np.isscalar(value) for name, value in given.items())
    if (only_arrays and (len(lists) < len(given) or not lists)) or (
        one_id and "value" not in given
    ):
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


def _is_run(key: object, layout: ExpectedColumns) -> bool:
    return str(key).isdecimal() and layout.targeted(str(key)) is None


def _keyed(given: object, others: Collection[str], layout: ExpectedColumns) -> list[_Part] | None:
    """Return the parts of a dict of files by output or by run; None for anything else."""
    if not isinstance(given, Mapping) or not given or is_dataset(given):
        return None
    parts = []
    for key, value in given.items():
        run = int(key) if _is_run(key, layout) else None
        listed = isinstance(value, list | tuple)
        if listed and run is not None and not value:
            raise InputError(f"the list of files of run {run} is empty; check that any were found.")
        if (
            listed
            and run is None
            and not (value and all(isinstance(v, os.PathLike) for v in value))
        ):
            return None
        for source in value if listed else [value]:
            if not (is_dataset(source) or is_by_output({key: source}, others)):
                return None
            parts.append(_Part(source, str(key) if run is None else None, run))
    return parts


def _parts(
    given: object,
    expected: Collection[str],
    others: Collection[str],
    what: str,
    layout: ExpectedColumns,
) -> list[_Part]:
    """Return the files, frames and arrays that `given` is made of."""
    if isinstance(given, Iterator):
        given = list(given)
    items: list[Any] = list(given) if isinstance(given, list | tuple) else [given]
    if not items:
        raise InputError(f"{what} is an empty list; if it lists files, check that any were found.")
    keyed = [_keyed(item, others, layout) for item in items]
    plain = (isinstance(item, Mapping) and not is_dataset(item) for item in items)
    if items[0] is not given and not any(keyed) and all(plain):
        rows = [sheltered(item, layout, one_run=True) for item in items]
        return [_Part(from_records(rows, expected))]
    parts = []
    for item, own in zip(items, keyed, strict=True):
        if own is not None:
            parts += own
        elif isinstance(item, pd.Series) and item.name is not None and item.index.name is not None:
            parts.append(_Part(item.to_frame()))
        elif isinstance(item, Mapping | pd.Series) and not is_dataset(item):
            columns = sheltered(dict(item), layout, one_run=False)
            parts.append(_Part(_from_mapping(columns, expected, what)))
        else:
            parts.append(_Part(item))
    return parts


def _with_datasets_read(
    parts: list[_Part], layout: ExpectedColumns, rename: Renaming
) -> list[_Part]:
    """However many datasets there are, they make one table, whose columns are checked once."""
    others = []
    groups = defaultdict(list)
    for part in parts:
        if not is_dataset(part.content):
            others.append(part)
            continue
        for record in records(part.content, part.output, part.run, layout, rename):
            groups[frozenset(record)].append(record)
    return [*others, *(_Part(pd.DataFrame(rows)) for rows in groups.values())]


def _table(
    content: object, source: str, what: str, reader: Reader, expected: Collection[str]
) -> Table:
    if isinstance(content, pd.DataFrame):
        dated = isinstance(content.index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)
        if dated and content.index.name is None and "time" not in content:
            content = content.rename_axis("time")
        return reader.wrap(content, source)
    if isinstance(content, str | os.PathLike):
        return reader.load(content, expected)
    if isinstance(content, np.ndarray) and (content.dtype.names or reader.names):
        frame = from_array(content, reader.names, source, transpose=reader.transpose)
        return from_frame(frame, source, reader.notation)
    raise InputTypeError(
        f"{what} must be a DataFrame, a path, a list of paths, a dict of columns or a "
        f"list of dicts; got {type(content).__name__}. Columns are matched by their "
        "names: for a NumPy array, pass ",
        Argument("names", ...),
        ".",
    )


def _of_run(table: Table, run: int) -> Table:
    """Give all the rows of a table one id."""
    others = [column for column in table.columns if fold(column.name) != "run"]
    ids = [
        replace(column, name="run", values=np.full(len(table), run), cells=None, doubt=None)
        for column in table.columns[:1]
    ]
    return replace(table, columns=[*ids, *others])


def load(
    given: object, what: str, reader: Reader, layout: ExpectedColumns, rename: Renaming
) -> list[Table]:
    """Return the tables in `given`, with a row for each run and its arrays laid out as columns."""
    keys = [*layout.ids, *layout.inputs]
    others = [*keys, *rename.sources_of(keys)]
    outputs = [*layout.required, *rename.sources_of(layout.required)]
    expected = {fold(name) for name in (*others, *outputs)}
    expected |= {parent for name in expected if (parent := parent_of(name))}
    parts = _parts(given, expected, set(map(fold, others)), what, layout)
    parts = _with_datasets_read(parts, layout, rename)
    tables = []
    for count, (content, output, run) in enumerate(parts, 1):
        if output is not None:
            table = load_output(rename(output), content, reader, others, layout, rename)
        else:
            source = what if len(parts) == 1 else f"{what} (table {count})"
            table = _table(content, source, what, reader, expected)
            table = replace(table, columns=[rename.column(column) for column in table.columns])
        if run is not None:
            table = _of_run(table, run)
        for each in by_output(with_cells(table, layout), layout, rename):
            tables.append(from_rows(from_headings(each, layout), layout, one_run=run is not None))
    return [flattened(table, layout) for table in with_pieces_joined(tables, layout)]
