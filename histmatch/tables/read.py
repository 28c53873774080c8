"""Reading a table from a file of any supported kind."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from histmatch._errors import InputError, InputTypeError, check_choice, check_count, hinted
from histmatch._messages import Argument
from histmatch.tables.arrays import is_numpy, read_numpy
from histmatch.tables.cells import Missing, Notation, UnreadableError, fold
from histmatch.tables.delimited import split_text
from histmatch.tables.last_number import check_last_number
from histmatch.tables.layout import cut_table
from histmatch.tables.structured import read_json, read_parquet
from histmatch.tables.table import Column, Table, from_frame, from_grid
from histmatch.tables.text import FilePath, as_path, decode, read_bytes
from histmatch.tables.transposed import turn_frame, turn_grid
from histmatch.tables.workbook import read_workbook

_JSON = re.compile(r'\s*(\[\s*[\[{]|\{\s*")')
_FENCE = re.compile(r"\A\s*```\w*|```\s*\Z")


@dataclass(frozen=True, kw_only=True)
class Reader:
    """The options of `read_table`, checked."""

    names: Sequence[str] | None = None
    missing: Missing
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    separator: str | None = None
    skip: int | None = None
    transpose: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.transpose, bool):
            raise InputTypeError(f"transpose must be True or False; got {self.transpose!r}.")
        if self.decimal is not None:
            check_choice("decimal", self.decimal, (".", ","))
        if self.skip is not None:
            object.__setattr__(self, "skip", check_count("skip", self.skip, least=0))
        if self.names is not None:
            several = isinstance(self.names, Iterable) and not isinstance(self.names, str | set)
            names = list(self.names) if several else []
            if not names or not all(isinstance(name, str) for name in names):
                raise InputTypeError(f"names must be a list of texts; got {self.names!r}.")
            object.__setattr__(self, "names", names)

    @property
    def notation(self) -> Notation:
        """How numbers are written, as far as the user has said."""
        return Notation(self.decimal or ".", self.decimal is not None, self.missing.words)

    def wrap(self, frame: pd.DataFrame, source: str, *, file: bool = False) -> Table:
        """Take a DataFrame, turning it if its runs are columns."""
        frame = turn_frame(frame) if self.transpose else frame
        return from_frame(frame, source, self.notation, file=file)

    def load(self, path: FilePath, expected: Collection[str] = ()) -> Table:
        """Read a file; `expected` are names that help to tell its header from other text."""
        data = read_bytes(path)
        source = str(path)
        suffix = as_path(path).suffix.lower()
        folded = {fold(name) for name in expected}
        skip = self.skip or 0
        if data.startswith(b"PAR1") and (data.endswith(b"PAR1") or suffix == ".parquet"):
            return self.wrap(read_parquet(data, source), source, file=True)
        if is_numpy(data):
            frame = read_numpy(data, source, self.names, transpose=self.transpose)
            return from_frame(frame, source, self.notation, file=True)
        if data.startswith(b"PK\x03\x04"):
            grid = read_workbook(data, source, self.sheet, skip)
        else:
            text = decode(data, source, self.encoding)
            if suffix in (".json", ".jsonl", ".ndjson") or _JSON.match(text):
                frame = read_json(_FENCE.sub("", text), source, self.names, folded)
                return self.wrap(frame, source, file=True)
            check_last_number(text, source)
            grid = split_text(
                text,
                source,
                separator=self.separator,
                skip=skip,
                names=self.names,
                expected=folded,
                turned=self.transpose,
            )
        grid = turn_grid(grid, folded | {"run"}) if self.transpose else grid
        exact = self.skip is not None and not self.transpose
        names, body = cut_table(grid, self.names, folded, exact=exact)
        return from_grid(names, body, self.notation)


def column_values(column: Column, missing: Missing) -> Any:
    """Return a column's numbers, or else its texts, with NaN for each that is missing."""
    if column.doubt:
        raise InputError(column.doubt)
    values = column.values
    if values.dtype == object:
        cells = values.tolist()
        gone = [isinstance(cell, str) and fold(cell) in missing.words for cell in cells]
        if not any(gone):
            return [np.nan if cell is None else cell for cell in cells]
        try:
            values = column.notation.read(cells)
        except UnreadableError:
            return [np.nan if g or c is None else c for g, c in zip(gone, cells, strict=True)]
    if values.dtype != bool and fold(column.name) != "run":
        coded = missing.among(values.astype(float))
        values = np.where(coded, np.nan, values) if coded.any() else values
    return values


@hinted
def read_table(
    path: FilePath,
    *,
    names: Sequence[str] | None = None,
    missing: float | str | Iterable[float | str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    separator: str | None = None,
    skip: int | None = None,
    transpose: bool = False,
) -> pd.DataFrame:
    """Read a table from delimited text, an Excel workbook, JSON, Parquet or a NumPy file.

    The format, encoding, separator, decimal mark and header are found from the content. Where a
    file is ambiguous, the error names the row and the option that settles it.

    Parameters
    ----------
    path
        The file, of at most 512 MiB and 50 million cells.
    names
        The columns' names, for a file with no header or an array.
    missing
        Codes that stand for a missing value, such as ``[-999, "crashed"]``. Empty cells, ``NA``,
        ``NaN`` and spreadsheet errors are always missing.
    decimal
        The decimal mark, ``"."`` or ``","``. The other one then separates thousands.
    encoding
        The code page, if it is neither Unicode nor Western European.
    sheet
        The name of a workbook's sheet, or its position from 0.
    separator
        The character between fields; ``" "`` stands for any run of spaces and tabs.
    skip
        The number of lines above the header (with `names`, above the data).
    transpose
        The file has a row for each name and a column for each run.

    Returns
    -------
    pandas.DataFrame
        A column is numeric if every cell is a number or missing, and otherwise text.
    """
    reader = Reader(
        names=names,
        missing=Missing.of(missing),
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        separator=separator,
        skip=skip,
        transpose=transpose,
    )
    table = reader.load(path)
    for name, count in Counter(column.name for column in table.columns).items():
        if count > 1:
            raise InputError(
                f"{table.source} has {count} columns named {name!r}; rename them, or pass ",
                Argument("names"),
                ".",
            )
    columns = {column.name: column_values(column, reader.missing) for column in table.columns}
    return pd.DataFrame(columns, index=table.labels)
