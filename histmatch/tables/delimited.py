"""Splitting text into rows of cells, whatever separates them."""

import csv
import io
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from itertools import islice

from histmatch._errors import InputError
from histmatch.tables.cells import NEEDS_QUOTES, looks_typed
from histmatch.tables.layout import SAMPLE, Grid, Layout, extent, find_header, find_layout
from histmatch.tables.text import MOST_CELLS, check_size

_SEPARATORS = ("\t", ";", ",", "|", " ")
_NO_SEPARATOR = "\0"
_HINT = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_SAMPLE_CELLS = 10_000
_IN_QUOTES = re.compile(r'"((?:[^"]+|"")*+)"')
_WHOLE_FIELD = re.compile(rf"(?<![^\t\r\n,;| ]){_IN_QUOTES.pattern}(?![^\t\r\n,;| ])")
_BARE_NUMBER = re.compile(r"[,\t\n]-?\d[\d.e+-]*\r?[,\t\n]")


def _mark_texts(text: str) -> str:
    """Keep ``"007"`` a text, in a file with bare numbers and no other needless quotes."""
    marked = set()
    for field in _IN_QUOTES.finditer(text):
        # `write_table` quotes a cell that needs it or that looks typed, but none that does both.
        typed = field[1] in marked or looks_typed(field[1])
        if not field[1] or typed == bool(NEEDS_QUOTES.search(field[1])):
            return text
        if typed:
            marked.add(field[1])
    if not marked or not _BARE_NUMBER.search(_IN_QUOTES.sub("_", text)):
        return text
    return _IN_QUOTES.sub(lambda field: f"'{field[1]}" if field[1] in marked else field[0], text)


def _rows(lines: Sequence[str], separator: str, source: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each row that is not blank, with the number of its first line."""
    began = 0
    ended = False

    def feed() -> Iterator[str]:
        nonlocal began, ended
        for count, line in enumerate(lines, 1):
            if not began:
                if line.startswith(("```", "~~~")):
                    continue
                began = count
                if line.startswith("#") and line.count('"') % 2 and line[1:2] in " #":
                    line = line.replace('"', "")
            yield line.replace("\t", " ").strip() + "\n" if separator == " " else line
        ended = True

    try:
        for row in csv.reader(feed(), delimiter=separator, skipinitialspace=True):
            if ended:
                raise csv.Error("a quotation mark is never closed")
            # In a table of one column, "" is how a missing value differs from a blank line.
            if extent(row) or (separator == _NO_SEPARATOR and '"' in lines[began - 1]):
                yield began, row
            began = 0
    except csv.Error as error:
        raise InputError(
            f"{source}, line {began}: {error}. Check the quotes there, and that the file is whole."
        ) from None


def _grid(lines: Sequence[str], separator: str, source: str, *, sample: bool = False) -> Grid:
    rows = []
    numbers = []
    cells = 0
    # Quotes pair up wrongly under a wrong separator; under the right one, the full pass reports it.
    with suppress(*([InputError] if sample else [])):
        for number, row in islice(_rows(lines, separator, source), SAMPLE if sample else None):
            rows.append(row)
            numbers.append(number)
            cells += len(row)
            if cells > (_SAMPLE_CELLS if sample else MOST_CELLS) and len(rows) > 20:
                check_size(source, cells, MOST_CELLS, "cells")
                break
    quoted = bool(numbers) and lines[numbers[-1] - 1].startswith('"')
    return Grid(source, rows, numbers, separator, quoted)


def _fits(grid: Grid, layout: Layout, names: Sequence[str] | None) -> bool:
    """Tell whether most rows have as many fields as there are names."""
    header, start = find_header(grid, layout)
    width = extent(header or []) if names is None else len(names)
    body = grid.rows[start:] or [header or []]
    if grid.separator == _NO_SEPARATOR:
        # "a,b" above "1,2" is no single column, though "y" above "1,2" is.
        return width == 1 and not (header and set(header[0]) & set(",;\t"))
    leftover = all(row and row[0].rstrip().endswith((",", ";")) for row in body)
    agree = sum(extent(row) <= width <= len(row) for row in body)
    return width > 1 and 2 * agree >= len(body) and not (leftover and grid.separator in ("\t", " "))


def _detect(
    lines: Sequence[str],
    source: str,
    names: Sequence[str] | None,
    expected: Collection[str],
    turned: bool,
) -> str:
    """Choose the first separator under which the header fits the numbers beneath it.

    A table that is to be `turned` has no header across, so the count of numbers decides.
    """
    fitting: dict[str, int] = {}
    numbers: dict[str, int] = {}
    unquoted = _WHOLE_FIELD.sub("", "".join(lines[:2000]))
    for separator in (*_SEPARATORS, _NO_SEPARATOR):
        if separator != _NO_SEPARATOR and separator not in unquoted:
            continue
        grid = _grid(lines, separator, source, sample=True)
        if not grid.rows:
            continue
        layout = find_layout(grid.rows, expected)
        numbers[separator] = layout.numbers
        if not turned and _fits(grid, layout, names):
            fitting[separator] = layout.numbers
            if separator in ",;\t" and len(grid.rows) > 1 and len(set(map(len, grid.rows))) == 1:
                return separator
    most = max(fitting.values(), default=0)
    if most or fitting.keys() - {" ", _NO_SEPARATOR} or (fitting and not any(numbers.values())):
        return next(separator for separator, count in fitting.items() if 2 * count >= most)
    # Nothing fits, and the likeliest separator gives the most helpful error.
    return max(numbers, key=numbers.__getitem__, default=",")


def split_text(
    text: str,
    source: str,
    *,
    separator: str | None,
    skip: int,
    names: Sequence[str] | None,
    expected: Collection[str],
    turned: bool,
) -> Grid:
    """Split a file's text into rows, after its first `skip` lines."""
    if separator is not None and (
        not isinstance(separator, str) or len(separator) != 1 or separator in '"\r\n'
    ):
        raise InputError(f"separator must be one character, such as ';'; got {separator!r}.")
    check_size(source, max(map(text.count, ",;\t\n")), MOST_CELLS, "cells")
    lines = io.StringIO(_mark_texts(text), newline="").readlines()
    lines[:skip] = ["\n"] * min(skip, len(lines))
    if lines and (hint := _HINT.fullmatch(lines[0])):
        lines[0] = "\n"
        separator = separator or hint[1]
    return _grid(lines, separator or _detect(lines, source, names, expected, turned), source)
