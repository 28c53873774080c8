"""Finding the table among a file's rows: titles, header, units, data and footer."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

from histmatch._errors import InputError, listing
from histmatch._messages import Argument, Part
from histmatch.tables.cells import COMMENTS, fold, kind_of, unescape

Row = list[Any]

SAMPLE = 400
"""How many rows are examined to find the layout."""

_UNIT = re.compile(
    r"|[\[(].*[\])]|-+|%|°.*|\S*(/|\^|-[123]\b|[²³])[\S ]*|units?|(dimension|unit)less|counts?"
    r"|[kcmµμn]?[mgsl][23]?|[kmgh]?(pa|w|j|hz)|k|h|min|sec|days?|years?|yr|deg.?|pp[mb]|mol",
    re.IGNORECASE,
)
_RULE = re.compile(r":?[-=][-=+]*:?")
_RULE_STARTS = ("", "--", "==", ":-", "-")


@dataclass(frozen=True)
class Grid:
    """The rows of a file that are not blank, with the line on which each begins.

    `separator` is None for a sheet. `quoted` tells whether the last row begins with a quote.
    The rows of a `turned` grid were the file's columns.
    """

    source: str
    rows: list[Row]
    lines: list[int]
    separator: str | None = None
    quoted: bool = False
    turned: bool = False

    @property
    def place(self) -> str:
        """The words before a row's number in a message."""
        unit = "run in column" if self.turned else "line" if self.separator else "row"
        return f"{self.source}, {unit}"

    def where(self, row: int) -> str:
        """Name a row for a message."""
        return f"{self.place} {self.lines[row]}"


class NoHeaderError(InputError):
    """A table of `width` columns does not name them."""

    width = 1


def is_blank(cell: object) -> bool:
    """Tell whether a cell holds nothing at all."""
    return isinstance(cell, str) and not cell.strip()


def extent(row: Row) -> int:
    """Count the cells up to the last that holds something."""
    width = len(row)
    while width and is_blank(row[width - 1]):
        width -= 1
    return width


def is_comment(row: Row) -> bool:
    """Tell whether a row begins as a comment does, and not as ``#N/A``."""
    first = row[0]
    return (
        isinstance(first, str) and first.lstrip().startswith(COMMENTS) and kind_of(first) == "text"
    )


@dataclass(frozen=True)
class Layout:
    """Where the header is, where the data begin, and which columns hold numbers."""

    header: int | None
    start: int
    width: int
    numeric: frozenset[int]
    numbers: int


def find_layout(rows: Sequence[Row], expected: Collection[str] = ()) -> Layout:
    """Locate the header from the first rows; `expected` are folded names that it may hold."""
    kinds = {i: [kind_of(cell) for cell in row] for i, row in enumerate(rows)}
    kinds = {i: row for i, row in kinds.items() if not is_comment(rows[i]) and not is_rule(rows[i])}
    filled = {i: sum(not is_blank(cell) for cell in rows[i]) for i in kinds}
    weights: Counter[int] = Counter()
    for row in kinds.values():
        weights[len(row)] += row.count("number")
    if not any(weights.values()):
        least = min(2, max(filled.values(), default=0))
        first = next((i for i, count in filled.items() if count >= least), 0)
        return Layout(first, first + 1, extent(rows[first]), frozenset(), 0)

    # The later rows show what the data look like, whatever stands above them.
    length = weights.most_common(1)[0][0]
    body = [i for i, row in kinds.items() if len(row) == length and "number" in row]
    body = body[len(body) // 2 :]
    used = [j for j in range(length) if any(not is_blank(rows[i][j]) for i in body)]
    tallies = {j: Counter(kinds[i][j] for i in body) for j in used}
    numeric = frozenset(j for j, n in tallies.items() if n["number"] >= max(n["text"], 1))
    width = used[-1] + 1

    def names_numbers(i: int) -> bool:
        # R's header is one field short, and so are its names of their columns.
        shift = int(len(kinds[i]) == length - 1)
        return any(kind == "text" and numeric & {j, j + shift} for j, kind in enumerate(kinds[i]))

    wide: list[int] = []
    start = body[0]
    for i, row in kinds.items():
        broad = filled[i] >= len(used) - 1 or (filled[i] > len(used) / 2 and len(row) >= width)
        named = names_numbers(i) or (not wide and "text" in row and "number" not in row)
        if named and broad:
            wide.append(i)
        elif not named and "number" in row and (wide or row[0] != "text" or len(row) == length > 2):
            start = i
            break
    worded = [i for i in wide if "number" not in kinds[i]]
    if worded and weights[length] == 1 and filled[worded[0]] == length:
        header = worded[0]  # One number is no proof that the words above it are not data.
    elif worded:
        header = _choose_header(rows, worded, expected)
    elif wide:
        header = next((i for i in wide if len(rows[i]) == length), wide[-1])
    elif start - 1 in kinds and "number" not in kinds[start - 1] and filled[start - 1] > 1:
        header = start - 1
    else:
        top = next(i for i, row in kinds.items() if i >= start or len(row) == length == filled[i])
        return Layout(None, top, width, numeric, weights[length])
    start = header + 1
    below = kinds.get(start, ["number"])
    if "number" not in below:
        dashes = {cell.strip() for cell in rows[start]} - {""} == {"-"}
        start += dashes or (names_numbers(start) and _is_units(rows[start]))
    return Layout(header, start, width, numeric, weights[length])


def is_rule(row: Row) -> bool:
    """Tell whether a row is a line drawn under a header."""
    cells = [str(cell).strip() for cell in row if not is_blank(cell)]
    return all(map(_RULE.fullmatch, cells)) and any(len(cell) > 2 for cell in cells)


def _is_units(row: Row) -> bool:
    cells = [cell.strip() for cell in row if kind_of(cell) == "text"]
    return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in cells) > len(cells)


def _choose_header(rows: Sequence[Row], candidates: list[int], expected: Collection[str]) -> int:
    """Choose among rows of words: titles and groups stand above the names, and units below."""
    known = {i: sum(fold(cell) in expected for cell in rows[i]) for i in candidates}
    best = [i for i in candidates if known[i] == max(known.values())]
    while len(best) > 1 and best[-2] == best[-1] - 1:
        above, last = ([c for c in rows[i] if not is_blank(c)] for i in best[-2:])
        fits = len(above) == len(set(above)) and len(rows[best[-2]]) == len(rows[best[-1]])
        odd = len(set(last)) < len(last) or _is_units(last)
        if not (fits and odd and len(last) <= len(above)):
            break
        best.pop()
    return best[-1]


def _commented_header(grid: Grid, layout: Layout) -> Row | None:
    """Return names that stand in a comment above the data, as `numpy.savetxt` writes them."""
    for row in reversed(grid.rows[: layout.start]):
        if is_comment(row):
            first = row[0].strip().lstrip("#!%/").strip()
            cells = [first, *row[1:]] if first or grid.separator != " " else row[1:]
            if extent(cells) >= layout.width and len(cells) == len(grid.rows[layout.start]):
                words = [cell for cell in cells if kind_of(cell) == "text"]
                if words and not _is_units(cells):
                    return cells
    return None


def has_row_names(grid: Grid, header: Row, start: int) -> bool:
    """Tell whether the header is one field short because rows begin with their names, as in R."""
    rows = [row for row in grid.rows[start : start + SAMPLE] if not is_comment(row)]
    if grid.separator is None or not rows or any(len(row) != len(header) + 1 for row in rows):
        return False
    labels = [row[0].strip() for row in rows]
    if all(is_blank(row[-1]) for row in rows) or len(set(labels)) < len(labels):
        return False
    if all(kind_of(label) == "text" for label in labels):
        return len(header) > 1 or not any(set(label) & set(",;") for label in labels)
    if grid.separator == "," and not grid.quoted:
        # A stray decimal comma adds a field too, so here only R's own numbering will do.
        counted = labels == [str(i + 1) for i in range(len(labels))]
        return counted and len(header) > 1 and fold(header[0]) != "run"
    return all(label.isdigit() for label in labels)


def find_header(grid: Grid, layout: Layout) -> tuple[Row | None, int]:
    """Return the cells of the header, if there is one, and the first row of data."""
    if layout.header is None:
        return _commented_header(grid, layout), layout.start
    header = grid.rows[layout.header]
    if has_row_names(grid, header, layout.start):
        header = ["", *header]
    return header, layout.start


def _name(cell: object) -> str:
    return unescape(cell) if isinstance(cell, str) else str(cell)


def _no_header(grid: Grid, start: int, width: int) -> NoHeaderError:
    if grid.turned:
        error = NoHeaderError(
            f"{grid.source}: with ",
            Argument("transpose", True),
            ", the first column must have the names. Put them there, or pass ",
            Argument("names", ...),
            ".",
        )
    else:
        turn: list[Part] = []
        if kind_of(grid.rows[start][0]) == "text":
            turn = [" If each run is a column, pass ", Argument("transpose", True), "."]
        error = NoHeaderError(
            f"{grid.where(start)}: the numbers begin with no header above them. Add a line of "
            "column names or pass ",
            Argument("names", ...),
            "; if a line of numbers is the header, pass ",
            Argument("skip"),
            ".",
            *turn,
        )
    error.width = width
    return error


def cut_table(
    grid: Grid, names: Sequence[str] | None, expected: Collection[str], *, exact: bool
) -> tuple[list[str], Grid]:
    """Return the columns' names and the rows of data, all of one length.

    With `exact`, the table begins at the first row.
    """
    if not grid.rows:
        raise InputError(f"{grid.source} is empty: it has no header and no rows.")
    layout = find_layout(grid.rows[:SAMPLE], expected)
    if exact or (names is not None and not layout.numbers):
        layout = Layout(0 if names is None else None, int(names is None), 0, layout.numeric, 0)
    header, start = find_header(grid, layout)
    if names is not None:
        if header is not None and any(kind_of(cell) == "number" for cell in header):
            header = None
            start = start if layout.header is None else layout.header
        own = [fold(cell) for cell in header or () if not is_blank(cell)]
        # A header with the same names knows their order better.
        if header is not None and sorted(own) == sorted(map(fold, names)):
            spelled = {fold(name): name for name in names}
            labels = [spelled.get(fold(cell), "") for cell in header]
        else:
            labels = list(names)
    elif header is None:
        raise _no_header(grid, start, layout.width)
    else:
        labels = [_name(cell) for cell in header]
    return labels, _body(grid, labels, header, start, layout.numeric)


def _body(
    grid: Grid, names: list[str], header: Row | None, start: int, numeric: frozenset[int]
) -> Grid:
    width = len(names)
    least = extent(names)
    stop = len(grid.rows)
    while stop > start + 1 and least > 1 and numeric and _is_footer(grid.rows[stop - 1], numeric):
        stop -= 1
    again = [header, header[1:] if is_blank(header[0]) else header] if header and numeric else []
    rows = []
    lines = []
    for i in range(start, stop):
        row = grid.rows[i]
        first = row[0]
        if isinstance(first, str) and not first[:1].isdigit():
            if is_comment(row) and (0 in numeric or len(row) != width or first[1:2] in " #"):
                continue
            if row in again or (first[:2].strip() in _RULE_STARTS and is_rule(row)):
                continue
        if len(row) != width:
            if extent(row) > width or (len(row) < least and grid.separator):
                raise InputError(_ragged(grid, i, names[:least]))
            row = (row + [""] * width)[:width]
        rows.append(row)
        lines.append(grid.lines[i])
    return replace(grid, rows=rows, lines=lines)


def _is_footer(row: Row, numeric: frozenset[int]) -> bool:
    return extent(row) == 1 and kind_of(row[0]) == "text" and 0 in numeric


def _ragged(grid: Grid, i: int, names: list[str]) -> str:
    count = len(grid.rows[i])
    if count < len(names):
        advice = "Is the line cut short? Complete or remove it; write NA for a missing value."
        if grid.separator == " ":
            advice += " Put quotes around a name that has spaces."
    else:
        advice = "Name every column, and put quotes around a value that holds the separator"
        advice += ", such as a number with a decimal comma." if grid.separator == "," else "."
    return (
        f"{grid.where(i)} has {count} fields, but there are {len(names)} column names "
        f"({listing(names, 4)}). {advice}"
    )
