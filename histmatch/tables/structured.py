"""JSON and Parquet: formats whose values carry their own types."""

import io
import json
import math
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from histmatch._errors import InputError, MissingExtraError, listing
from histmatch._messages import Argument
from histmatch.tables.cells import fold
from histmatch.tables.layout import NoHeaderError
from histmatch.tables.text import MOST_CELLS, check_memory, check_size

KEYS = ""
"""The name of an index that holds the keys under which rows were listed."""

_GROUPS = frozenset({"inputs", "outputs", "parameters", "params", "results", "runs", "targets"})
_NOT_FINITE = {"Infinity": math.inf, "-Infinity": -math.inf, "NaN": math.nan}
_SPACE = re.compile(r"\s*")


def _documents(text: str, source: str) -> list[Any]:
    """Parse one JSON value, or several in a row as in JSON Lines."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        made = dict(pairs)
        if len(made) < len(pairs):
            twice = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise InputError(f"{source} has the key {twice!r} twice in one object; keep one.")
        return made

    decoder = json.JSONDecoder(object_pairs_hook=unique)
    found = []
    at = 0
    while (space := _SPACE.match(text, at)) and space.end() < len(text):
        try:
            value, at = decoder.raw_decode(text, space.end())
        except InputError:
            raise
        except (ValueError, RecursionError) as error:
            raise InputError(f"{source} is not valid JSON: {error}. Mend it there.") from None
        found.append(value)
    if not found:
        raise InputError(f"{source} is empty: it has no header and no rows.")
    return found


def from_records(
    records: Sequence[Mapping[object, object]], expected: Collection[str]
) -> pd.DataFrame:
    """Tabulate records, lifting the fields of groups such as ``{"inputs": {...}}`` into them.

    A field is called ``group.field`` if it has namesakes, or if that name is `expected`.
    """
    paths: dict[tuple[Any, ...], None] = {}
    for record in records:
        for key, value in record.items():
            if isinstance(value, dict):
                paths.update(((key, field), None) for field in value)
            else:
                paths[key,] = None
    check_size("the table", len(paths) * len(records), MOST_CELLS, "cells")
    counts = Counter(path[-1] for path in paths)
    names = {}
    taken = {path[0] for path in paths if len(path) == 1}
    for path in (path for path in paths if len(path) == 2):
        group, field = path
        clear = counts[field] == 1 or (fold(group) in _GROUPS and field not in taken)
        dotted = f"{group}.{field}"
        names[path] = field if clear and fold(dotted) not in expected else dotted
        taken.add(names[path])

    def flat(record: Mapping[object, object]) -> dict[Any, Any]:
        groups = {key: value for key, value in record.items() if isinstance(value, dict)}
        own = {key: value for key, value in record.items() if key not in groups}
        return own | {names[g, key]: v for g, group in groups.items() for key, v in group.items()}

    return pd.DataFrame([flat(record) for record in records] if names else list(records))


def _keyed(frame: pd.DataFrame, keys: Collection[Any]) -> pd.DataFrame:
    numbered = all(str(key).isdecimal() and str(int(key)) == str(key) for key in keys)
    return frame.set_axis(pd.Index([int(key) if numbered else key for key in keys], name=KEYS))


def from_objects(data: Mapping[Any, Any], expected: Collection[str]) -> pd.DataFrame | None:
    """Tabulate ``{row: {column: value}}`` or ``{column: {row: value}}``; None for anything else."""
    inner = [value for value in data.values() if value is not None]
    if not inner or not all(isinstance(value, dict) for value in inner):
        return None
    fields = Counter(key for value in inner for key in value)
    numbered = all(str(key).isdecimal() for key in data)
    known = any(fold(key) in expected for key in fields)
    if not numbered and not known and len(inner) == len(data):
        by_column = any(fold(key) in expected for key in data)
        if by_column or all(str(key).isdecimal() for key in fields):
            check_size("the table", len(data) * len(fields), MOST_CELLS, "cells")
            columns = {name: [cells.get(key) for key in fields] for name, cells in data.items()}
            return _keyed(pd.DataFrame(columns), fields)
    # Objects with no field in common are the groups of one record, unless names are looked for.
    alike = len(inner) == 1 or max(fields.values(), default=0) > 1 or "name" in expected
    dotted = any(fold(f"{key}.{field}") in expected for key in data for field in data[key] or ())
    if not numbered and (dotted or not alike or any(fold(key) in _GROUPS for key in data)):
        return None
    return _keyed(from_records([value or {} for value in data.values()], expected), data)


def _is_records(value: object) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(r, dict) for r in value)


def _frame(data: Any, names: Sequence[str] | None, expected: Collection[str]) -> pd.DataFrame:
    if isinstance(data, dict):
        inner = [value for value in data.values() if _is_records(value)]
        if {"columns", "data"} <= set(data):
            frame = pd.DataFrame(data["data"], columns=data["columns"])
            rows = data.get("index")
            return frame.set_axis(rows) if rows else frame
        if len(inner) == 1:
            return _frame(inner[0], names, expected)
        if all(isinstance(value, list) for value in data.values()):
            return pd.DataFrame(data)
        objects = {key: value for key, value in data.items() if isinstance(value, dict)}
        wrapped = len(objects) == 1 and not any(fold(key) in expected for key in data)
        wrappers = [value for key, value in objects.items() if wrapped and fold(key) in _GROUPS]
        for candidate in (*wrappers, data):
            if (keyed := from_objects(candidate, expected)) is not None:
                return keyed
        data = [data]
    if _is_records(data) or data == []:
        return from_records(data, expected)
    if isinstance(data, list) and not any(isinstance(cell, list | dict) for cell in data):
        data = [[cell] for cell in data]
    if isinstance(data, list) and all(isinstance(row, list) for row in data):
        if len({len(row) for row in data}) > 1:
            raise ValueError("its rows differ in length")
        if names is not None:
            return pd.DataFrame(data, columns=list(names))
        if all(isinstance(cell, str) for cell in data[0]):
            return pd.DataFrame(data[1:], columns=data[0])
        raise NoHeaderError
    raise ValueError("it has no column names")


def read_json(
    text: str, source: str, names: Sequence[str] | None, expected: Collection[str]
) -> pd.DataFrame:
    """Read records in a list or by name, a dict of columns, JSON Lines, or what pandas writes."""
    found = _documents(text, source)
    data = found[0] if len(found) == 1 else found
    try:
        frame = _frame(data, names, expected)
    except NoHeaderError:
        bare = NoHeaderError(
            f"{source} is a list with no column names; pass ", Argument("names", ...), "."
        )
        bare.width = len(data[0]) if isinstance(data[0], list) else 1
        raise bare from None
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(
            f"{source} is JSON, but not a table: {error}. Write a list of records, as in "
            '[{"run": 0, "y": 1.5}], or pass ',
            Argument("names"),
            " for a list of rows.",
        ) from None
    for j, dtype in enumerate(frame.dtypes):
        if dtype.kind == "O":
            cells = [_NOT_FINITE.get(c, c) if isinstance(c, str) else c for c in frame.iloc[:, j]]
            if all(cell is None or type(cell) in (int, float) for cell in cells):
                frame.isetitem(j, pd.Series(cells, dtype=float).to_numpy())
    return frame


def write_json(names: Sequence[str], columns: Sequence[list[Any]], path: Path) -> None:
    """Write strict JSON, a record on each line; an infinity, which it lacks, becomes a text."""

    def strict(value: object) -> object:
        return json.dumps(value) if isinstance(value, float) and math.isinf(value) else value

    rows = zip(*(map(strict, column) for column in columns), strict=True)
    records = ",\n".join(json.dumps(dict(zip(names, row, strict=True))) for row in rows)
    text = f"[\n{records}\n]" if records else json.dumps({name: [] for name in names})
    path.write_text(text + "\n", encoding="utf-8")


def _parquet() -> Any:
    try:
        import pyarrow.parquet
    except ImportError:
        raise MissingExtraError("Parquet", "parquet") from None
    return pyarrow.parquet


def read_parquet(data: bytes, source: str) -> pd.DataFrame:
    """Read a Parquet file."""
    parquet = _parquet()
    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        check_size(source, file.metadata.num_rows * file.metadata.num_columns, MOST_CELLS, "cells")
        frame: pd.DataFrame = file.read().to_pandas()
    except InputError:
        raise
    except Exception as error:  # A damaged file fails in too many ways to list.
        check_memory(source, error)
        raise InputError(f"{source} is not readable Parquet ({error}). Save it again.") from error
    return frame


def write_parquet(table: pd.DataFrame, path: Path) -> None:
    """Write a Parquet file, in which a column that mixes texts and numbers is text."""
    _parquet()
    mixed = [
        name
        for name, column in table.items()
        if column.dtype == object and len({type(value) for value in column.dropna()}) > 1
    ]
    table = table.assign(**{str(n): table[n].map(str, na_action="ignore") for n in mixed})
    try:
        table.to_parquet(path, index=False)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"Parquet cannot hold the columns {listing(table.columns)}: {error}."
        ) from error
