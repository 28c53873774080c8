"""Excel workbooks."""

import io
import math
import re
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import chain, repeat
from pathlib import Path
from typing import TYPE_CHECKING, Any

from histmatch._errors import HistmatchError, InputError, listing, suggest
from histmatch._messages import Argument
from histmatch.tables.cells import fold, kind_of, looks_typed, unsafe
from histmatch.tables.layout import SAMPLE, Grid, extent
from histmatch.tables.text import MOST_BYTES, MOST_CELLS, check_memory, check_size

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet.worksheet import Worksheet

MOST_ROWS = 1_048_575
MOST_COLUMNS = 16_384
MOST_CHARACTERS = 32_767

CALCULATE = "Open the workbook in a spreadsheet, recalculate it and save it, or write plain values."

_FORMULA = re.compile(rb"</(\w+:)?f>")
_VALUELESS = re.compile(rb"</(\w+:)?f>\s*(<(\w+:)?v ?/>|<(\w+:)?v></(\w+:)?v>)?\s*</(\w+:)?c>")
# A library that cannot calculate stores 0 for each formula, and leaves the work to a spreadsheet.
_DEFERRED = re.compile(rb'fullCalcOnLoad="(1|true)"|calcOnSave="(0|false)"')
_ESCAPED = re.compile(r"_x(00[01][0-9A-F])_")


def uncalculated(cell: object) -> bool:
    """Tell whether a cell stands for a formula that was never calculated."""
    return isinstance(cell, str) and cell.startswith("uncalculated =")


def _value(cell: "ReadOnlyCell", twin: "ReadOnlyCell", *, deferred: bool) -> object:
    value = cell.value
    if twin is not None and twin.data_type == "f":
        # Such a formula must pass neither for a failed run nor for a result of 0.
        lacking = value is None and cell.data_type != "str"
        if lacking or (deferred and not value):
            return f"uncalculated {getattr(twin.value, 'text', twin.value)}"
    if value is None:
        return ""
    if isinstance(value, str):
        value = _ESCAPED.sub(lambda code: chr(int(code[1], 16)), value)
        if cell.style_array.quotePrefix and (unsafe(value) or looks_typed(value)):
            return f"'{value}"
        return value
    return value if type(value) in (int, float) else str(value)


def _grid(
    sheet: "Worksheet", formulas: "Worksheet", source: str, skip: int, deferred: bool
) -> Grid:
    # The size that a sheet claims for itself is often wrong.
    sheet.reset_dimensions()
    if formulas is not None:
        formulas.reset_dimensions()
    rows = []
    lines = []
    cells = 0
    twins = repeat(()) if formulas is None else formulas.iter_rows()
    for line, (found, twin) in enumerate(zip(sheet.iter_rows(), twins, strict=False), 1):
        cells += len(found) + 1
        check_size(source, cells, MOST_CELLS, "cells")
        row = list(map(partial(_value, deferred=deferred), found, chain(twin, repeat(None))))
        if line > skip and extent(row):
            rows.append(row[: extent(row)])
            lines.append(line)
    width = max(map(len, rows), default=0)
    check_size(source, width * len(rows), MOST_CELLS, "cells")
    return Grid(source, [row + [""] * (width - len(row)) for row in rows], lines)


def _holds_table(grid: Grid) -> bool:
    return any(sum(kind_of(cell) == "number" for cell in row) > 1 for row in grid.rows[:SAMPLE])


def _sheet_names(book: "Workbook", sheet: str | int | None, source: str) -> list[str]:
    names = [page.title for page in book.worksheets]
    if sheet is None:
        return [page.title for page in book.worksheets if page.sheet_state == "visible"]
    chosen = [name for i, name in enumerate(names) if sheet == i or fold(sheet) == fold(name)]
    if not chosen:
        raise InputError(
            f"{source} has no sheet {sheet!r}; it has {listing(names)}.{suggest(sheet, names)}"
        )
    return chosen[:1]


def read_workbook(data: bytes, source: str, sheet: str | int | None, skip: int) -> Grid:
    """Return the rows of the chosen sheet, or of the only one that holds a table."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it drops, which hold no values.
            warnings.filterwarnings("ignore", module="openpyxl")
            unpacked = sum(part.file_size for part in archive.infolist())
            check_size(source, unpacked, MOST_BYTES, "bytes when unpacked")
            pages = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
            books = (name for name in archive.namelist() if name.endswith("workbook.xml"))
            deferred = any(_DEFERRED.search(archive.read(name)) for name in books)
            doubtful = _FORMULA if deferred else _VALUELESS
            stale = any(doubtful.search(archive.read(name)) for name in pages)
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            twin = openpyxl.load_workbook(io.BytesIO(data), read_only=True) if stale else None
            grids = {
                name: _grid(
                    book[name], twin and twin[name], f"{source}, sheet {name!r}", skip, deferred
                )
                for name in _sheet_names(book, sheet, source)
            }
    except HistmatchError:
        raise
    except Exception as error:  # A damaged workbook fails in too many ways to list.
        check_memory(source, error)
        raise InputError(
            f"{source} is not a readable .xlsx workbook ({error}). Save it again as .xlsx or CSV."
        ) from error
    filled = [name for name, grid in grids.items() if grid.rows]
    tables = [name for name in filled if _holds_table(grids[name])] or filled
    if len(tables) > 1:
        raise InputError(
            f"{source} has tables on the sheets {listing(tables)}; pass ", Argument("sheet"), "."
        )
    return grids[tables[0]] if tables else Grid(source, [], [])


def write_workbook(names: Sequence[str], columns: Sequence[list[Any]], path: Path) -> None:
    """Write columns of plain values, with None for a gap, as one sheet."""
    import openpyxl
    from openpyxl.cell import WriteOnlyCell

    longest = max((len(v) for v in chain(names, *columns) if isinstance(v, str)), default=0)
    if len(names) > MOST_COLUMNS or len(columns[0]) > MOST_ROWS or longest > MOST_CHARACTERS:
        raise InputError(
            f"a workbook holds at most {MOST_ROWS:,} rows, {MOST_COLUMNS:,} columns and "
            f"{MOST_CHARACTERS:,} characters in a cell; write CSV or Parquet instead."
        )
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("table")

    def cell(value: Any) -> Any:
        if isinstance(value, str):
            text = re.sub(r"[\x00-\x08\x0b-\x1f]", lambda c: f"_x{ord(c[0]):04X}_", value)
            made = WriteOnlyCell(sheet, text)
            made.data_type = "s"
            if unsafe(value) or looks_typed(value):
                made.quotePrefix = True
            return made
        if value is None or isinstance(value, bool):
            return value
        # Left to itself openpyxl keeps 16 digits, and a float needs 17.
        made = WriteOnlyCell(sheet, repr(value))
        made.data_type = "n" if math.isfinite(value) else "s"
        return made

    rows: Iterable[Sequence[Any]] = chain([names], zip(*columns, strict=True))
    for row in rows:
        empty = all(value is None for value in row)
        sheet.append(["NaN"] * len(row) if empty else [cell(value) for value in row])
    book.save(path)
