"""Writing a table so that it reads back exactly."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from histmatch._errors import InputError, InputTypeError, listing
from histmatch.tables.cells import looks_typed, unsafe
from histmatch.tables.drafts import replacing
from histmatch.tables.structured import write_json, write_parquet
from histmatch.tables.text import FilePath, as_path
from histmatch.tables.workbook import write_workbook

SUFFIXES = (".csv", ".tsv", ".json", ".xlsx", ".parquet")

# Every separator is quoted, since a spreadsheet may split on one that the file does not use.
_QUOTED = re.compile(r'[\s,;|"]|^(```|~~~|sep=|\[)')


def _plain(column: "pd.Series[Any]") -> list[Any]:
    """Return Python numbers, booleans and texts, with None for a gap."""
    values = column.astype(object).where(column.notna(), None).tolist()
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return values
    values = [value.item() if isinstance(value, np.generic) else value for value in values]
    return [v if v is None or isinstance(v, str | int | float) else str(v) for v in values]


def _field(text: str, *, escape: bool) -> str:
    if escape or unsafe(text):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if _QUOTED.search(text) else text


def _fields(values: list[Any]) -> list[str]:
    texts = {value for value in values if isinstance(value, str)}
    # One real word keeps a whole column as text; without one, "007" would come back as 7.
    escape = all(looks_typed(text) or unsafe(text) for text in texts)
    written = {text: _field(text, escape=escape and looks_typed(text)) for text in texts}
    return ["" if v is None else written[v] if isinstance(v, str) else repr(v) for v in values]


def _write_text(names: Sequence[str], columns: list[list[Any]], path: Path, mark: str) -> None:
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as stream:
        stream.write(mark.join(_field(name, escape=looks_typed(name)) for name in names) + "\n")
        for row in zip(*map(_fields, columns), strict=True):
            stream.write(mark.join(row if any(row) else ["NaN"] * len(row)) + "\n")


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame):
        raise InputTypeError(f"the table must be a DataFrame; got {type(table).__name__}.")
    named = [name for name in table.index.names if name is not None and name not in table.columns]
    flat = (table.reset_index(level=named) if named else table).rename(columns=str)
    if not len(flat.columns):
        raise InputError("the table has no columns to write.")
    if flat.columns.has_duplicates:
        twice = flat.columns[flat.columns.duplicated()]
        raise InputError(f"the table has several columns named {listing(twice)}; rename them.")
    return flat


def write_table(table: pd.DataFrame, path: FilePath) -> None:
    """Write a table in the format of the path's suffix, replacing the file only once it is whole.

    Numbers keep every digit, and no text becomes a spreadsheet formula.

    Parameters
    ----------
    table
        Its index is written, as the first column, only if it has a name.
    path
        Ends in ``.csv``, ``.tsv``, ``.json``, ``.xlsx`` or ``.parquet``.
    """
    suffix = as_path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"cannot tell the format of {path}; end it in {listing(SUFFIXES)}.")
    flat = _flat(table)
    with replacing(as_path(path)) as draft:
        if suffix == ".parquet":
            write_parquet(flat, draft)
        else:
            names, columns = list(flat.columns), [_plain(column) for _, column in flat.items()]
            if suffix in (".csv", ".tsv"):
                _write_text(names, columns, draft, "," if suffix == ".csv" else "\t")
            else:
                (write_json if suffix == ".json" else write_workbook)(names, columns, draft)
