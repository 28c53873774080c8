"""A table that remembers where it came from, so that an error can name the row."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from histmatch._errors import InputError
from histmatch._messages import Argument, Message
from histmatch._types import Floats
from histmatch.tables.cells import (
    BOOLEANS,
    GAPS,
    Notation,
    UnreadableError,
    fold,
    marks_shown,
    plain_numbers,
    unescape,
)
from histmatch.tables.layout import SAMPLE, Grid, is_blank
from histmatch.tables.structured import KEYS
from histmatch.tables.workbook import CALCULATE, uncalculated

_UNNAMED = re.compile(r"|Unnamed: \d+(\.\d+)?|\.\.\.1|__index_level_\d+__")


@dataclass(frozen=True, eq=False)
class Column:
    """The values of one column: numbers, booleans, or objects with None for a gap.

    `place` and `rows` name each value's origin. `cells` is the text as written, and `doubt` the
    error to raise if the column is used although its numbers are ambiguous.
    """

    name: str
    values: NDArray[Any]
    place: str
    rows: Sequence[Any]
    notation: Notation
    cells: Sequence[Any] | None = None
    doubt: str | None = None

    def where(self, row: int) -> str:
        """Name a cell for a message."""
        return f"{self.place} {self.rows[row]}, column {self.name!r}"

    def numbers(self) -> Floats:
        """Return the values as floats, or refuse the first that is not one."""
        if self.doubt:
            raise InputError(self.doubt)
        if self.values.dtype != object:
            return self.values.astype(float)
        try:
            return self.notation.read(self.values.tolist())
        except UnreadableError as error:
            cell = self.values[error.row]
            advice = ""
            if uncalculated(cell):
                advice = f" {CALCULATE}"
            elif not error.ambiguous and isinstance(cell, str):
                advice = Message(
                    " Correct it, or pass ",
                    Argument("missing", [cell[:60]]),
                    " if it marks a missing value.",
                )
            raise InputError(f"{self.where(error.row)}: ", error.reason, ".", advice) from None

    def take(self, rows: NDArray[Any], name: str | None = None) -> "Column":
        """Return some of the rows."""
        chosen = rows.tolist()
        return replace(
            self,
            name=self.name if name is None else name,
            values=self.values[rows],
            rows=[self.rows[i] for i in chosen],
            cells=None if self.cells is None else [self.cells[i] for i in chosen],
        )


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of one length, and the rows' `keys` if they came without a heading.

    The row numbers that R and pandas write are no keys.
    """

    source: str
    columns: list[Column]
    keys: Column | None = None

    @property
    def labels(self) -> NDArray[Any] | None:
        """The keys, if they are texts."""
        return self.keys.values if self.keys and self.keys.values.dtype == object else None

    def __len__(self) -> int:
        return len(self.columns[0].values) if self.columns else 0


def objects(values: Sequence[object]) -> NDArray[Any]:
    """Make a flat array of any objects, lists included."""
    return np.fromiter(values, dtype=object, count=len(values))


def from_frame(
    frame: pd.DataFrame, source: str, notation: Notation, *, file: bool = False
) -> Table:
    """Wrap a DataFrame, whose named index becomes a column."""
    rows: Sequence[Any] = range(1, len(frame) + 1) if file else frame.index.tolist()
    parts = list(frame.items())
    keys = None
    worded = frame.index.nlevels == 1 and frame.index.dtype.kind == "O"
    if frame.index.name == KEYS or (frame.index.name is None and worded and len(frame)):
        rows = frame.index.tolist()
        keys = Column("key", frame.index.to_numpy(), f"{source}, row", rows, notation)
    for level, name in enumerate(frame.index.names):
        if name not in (None, KEYS):
            parts.insert(level, (name, pd.Series(frame.index.get_level_values(level))))
    columns = []
    for name, column in parts:
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
            values = column.to_numpy()
        elif column.dtype.kind in "iuf":
            values = column.to_numpy(dtype=float, na_value=np.nan)
        else:
            values = column.to_numpy(dtype=object, copy=True)
            values[column.isna().to_numpy()] = None
        if file or not str(name).startswith("Unnamed: 0"):
            columns.append(Column(str(name), values, f"{source}, row", rows, notation))
    return Table(source, columns, keys)


def _likely(grid: Grid, notation: Notation) -> Notation:
    """Infer the decimal mark for columns that do not show their own."""
    cells = [cell for row in grid.rows[:SAMPLE] for cell in row[:50] if isinstance(cell, str)]
    if notation.stated or not any("," in cell for cell in cells):
        return notation
    shown = marks_shown(cells)
    if shown == {","} or (not shown and grid.separator == ";"):
        return replace(notation, mark=",")
    return replace(notation, torn=len(shown) == 2)


def _typed(cells: Sequence[Any], notation: Notation, *, text: bool) -> NDArray[Any]:
    if text and (notation.mark == "." or "." not in "".join(cells)):
        plain = plain_numbers(cells)
        if plain is not None and (plain.dtype.kind == "i" or not notation.torn):
            return plain
    if not text and cells and all(type(cell) is int and abs(cell) < 2**63 for cell in cells):
        return np.array(cells)
    return notation.read(cells)


def _texts(cells: Sequence[object], notation: Notation) -> NDArray[Any]:
    def read(cell: object) -> object:
        if not isinstance(cell, str):
            return cell
        return None if cell.strip() in GAPS or fold(cell) in notation.words else unescape(cell)

    distinct = set(cells)
    meanings = {cell: read(cell) for cell in distinct}
    words = {cell: str(cell).strip().lower() for cell in distinct if meanings[cell] is not None}
    if all(word in BOOLEANS for word in words.values()):
        meanings.update({cell: BOOLEANS[word] for cell, word in words.items()})
        if len(words) == len(distinct):
            return np.array([meanings[cell] for cell in cells], dtype=bool)
    return objects([meanings[cell] for cell in cells])


def from_grid(names: list[str], grid: Grid, notation: Notation) -> Table:
    """Give the cells of a text file or a sheet their types."""
    notation = _likely(grid, notation)
    columns: list[Column] = []
    keys = None
    for j, name in enumerate(names):
        cells = [row[j] for row in grid.rows]
        unnamed = _UNNAMED.fullmatch(name)
        if unnamed and all(map(is_blank, cells)):
            continue
        name = f"column {j + 1}" if unnamed else name
        doubt = None
        try:
            values = _typed(cells, notation, text=grid.separator is not None)
        except UnreadableError as error:
            values = _texts(cells, notation)
            if error.ambiguous:
                doubt = Message(f"{grid.where(error.row)}, column {name!r}: ", error.reason, ".")
        column = Column(name, values, grid.place, grid.lines, notation, cells, doubt)
        if unnamed and not columns and values.dtype.kind in "iO" and len(names) > j + 1:
            keys = column if values.dtype == object or grid.turned else keys
        else:
            columns.append(column)
    return Table(grid.source, columns, keys)
