"""JSON and Parquet: formats whose values carry their own types."""

import io
import json
import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from histmatch._errors import InputError, MissingExtraError, listing
from histmatch.tables.text import MOST_CELLS, check_size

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

    decoder, found, at = json.JSONDecoder(object_pairs_hook=unique), [], 0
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


def flatten(record: Mapping[Any, Any]) -> Mapping[Any, Any]:
    """Lift the fields of groups such as ``{"inputs": {...}}`` into the record itself."""
    if not any(isinstance(value, dict) for value in record.values()):
        return record
    flat = {key: value for key, value in record.items() if not isinstance(value, dict)}
    for group, fields in record.items():
        if isinstance(fields, dict):
            for key, value in fields.items():
                flat[f"{group}.{key}" if key in flat else key] = value
    return flat


def _is_records(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(r, dict) for r in value)


def _frame(data: Any, source: str, names: Sequence[str] | None) -> pd.DataFrame:
    if isinstance(data, dict):
        inner = [value for value in data.values() if _is_records(value)]
        if {"columns", "data"} <= set(data):
            return pd.DataFrame(data["data"], columns=data["columns"])
        if len(inner) == 1:
            return _frame(inner[0], source, names)
        if all(isinstance(value, list) for value in data.values()):
            return pd.DataFrame(data)
        if all(isinstance(value, dict) for value in data.values()):
            # pandas writes {column: {row: value}} or {row: {column: value}}.
            if all(key.isdigit() for key in data):
                return _frame(list(data.values()), source, names)
            if all(key.isdigit() for value in data.values() for key in value):
                return pd.DataFrame(data).reset_index(drop=True)
        data = [data]
    if _is_records(data) or data == []:
        records = [flatten(record) for record in data]
        keys = {key for record in records for key in record}
        check_size(source, len(keys) * len(records), MOST_CELLS, "cells")
        return pd.DataFrame(records)
    if isinstance(data, list) and all(isinstance(row, list) for row in data):
        if len({len(row) for row in data}) > 1:
            raise ValueError("its rows differ in length")
        if names is not None:
            return pd.DataFrame(data, columns=list(names))
        if all(isinstance(cell, str) for cell in data[0]):
            return pd.DataFrame(data[1:], columns=data[0])
    raise ValueError("it has no column names")


def read_json(text: str, source: str, names: Sequence[str] | None) -> pd.DataFrame:
    """Read a list of records, a dict of columns, JSON Lines, or what pandas writes."""
    found = _documents(text, source)
    try:
        frame = _frame(found[0] if len(found) == 1 else found, source, names)
    except InputError:
        raise
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(
            f"{source} is JSON, but not a table: {error}. Write a list of records, as in "
            '[{"run": 0, "y": 1.5}], or pass names= for a list of rows.'
        ) from None
    for j, dtype in enumerate(frame.dtypes):
        if dtype.kind == "O":
            cells = [_NOT_FINITE.get(c, c) if isinstance(c, str) else c for c in frame.iloc[:, j]]
            if all(cell is None or type(cell) in (int, float) for cell in cells):
                frame.isetitem(j, pd.Series(cells, dtype=float).to_numpy())
    return frame


def write_json(names: Sequence[str], columns: Sequence[list[Any]], path: Path) -> None:
    """Write strict JSON, a record on each line; an infinity, which it lacks, becomes a text."""

    def strict(value: Any) -> Any:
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
