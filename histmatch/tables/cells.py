"""What the text of a cell means: a number, a gap, or itself."""

import math
import numbers
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from histmatch._errors import InputTypeError
from histmatch._messages import Argument, Message
from histmatch._types import Bools, Floats

Kind = Literal["gap", "number", "text"]

GAPS = frozenset({"", "NA", "NaN", "nan", "N/A", "n/a", "#N/A", "<NA>"})
"""Cells that are missing in any column."""

BOOLEANS = {"true": True, "false": False, ".true.": True, ".false.": False}

# These are missing among numbers, but may be labels among texts.
_NO_NUMBER = re.compile(
    r"|na|n/a|n\.a\.|<na>|null|none|missing|[-–—.?]|--|\*{2,}|[+-]?nan[qs]?(\(\w*\))?"
    r"|[+-]?1[.,]#(ind|qnan|snan)\d*|#(n/a|nv|na|name\?|[\w/¡]+!)|err:\d+",
    re.IGNORECASE,
)
_INFINITY = re.compile(r"[+-]?(inf|infinity|∞|1[.,]#inf\d*)", re.IGNORECASE)
_NUMBER = {
    mark: re.compile(
        rf"(?P<digits>[+-]?(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+"
        rf"|[1-9]\d{{0,2}}(?P<group>[{other} '’])\d{{3}}(?:(?P=group)\d{{3}})*(?:[{mark}]\d*)?))"
        # Fortran writes D for E, and drops the letter from an exponent of three digits.
        rf"(?:[eEdD](?P<power>[+-]?\d+)|(?P<bare>[+-][123]\d\d))?"
    )
    for mark, other in (".,", ",.")
}
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_FULL_WIDTH = str.maketrans("．＋－", ".+-")
COMMENTS = ("#", "!", "% ", "//")
FORMULAS = tuple("=+-@＝＋－＠\t\r")
"""How a text begins that a spreadsheet may run."""
OPENERS = (*COMMENTS, "\ufeff", "sep=")
"""How a line begins that is not read as it stands."""
_SPECIAL = (*FORMULAS, "'", *OPENERS)

# Every separator is quoted, since a spreadsheet may split on one that the file does not use.
NEEDS_QUOTES = re.compile(r'[\s,;|"]|^(```|~~~|sep=|[\[{])')


def fold(name: object) -> str:
    """Reduce a name to what is compared: no case, and no stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def _tidy(cell: str) -> str:
    if not cell.isascii():
        cell = re.sub("[−–](?=.)", "-", re.sub("[\xa0\u202f\u2009]", " ", cell))
        cell = cell.translate(_FULL_WIDTH)
    return cell.strip()


def number(cell: str, mark: str = ".") -> float | None:
    """Read a cell with the given decimal mark: NaN for a gap, and None if it is no number."""
    cell = _tidy(cell)
    match = _NUMBER[mark].fullmatch(cell)
    if match is None:
        if _INFINITY.fullmatch(cell):
            return -math.inf if cell[0] == "-" else math.inf
        return math.nan if _NO_NUMBER.fullmatch(cell) else None
    digits, group, power, bare = match.groups()
    if bare and mark not in digits:
        return None
    digits = (digits.replace(group, "") if group else digits).replace(",", ".")
    return float(f"{digits}e{power or bare or 0}")


def kind_of(cell: object) -> Kind:
    """Classify a cell, whichever decimal mark it has."""
    if not isinstance(cell, str):
        return "number"
    value = number(cell)
    value = number(cell, ",") if value is None else value
    return "text" if value is None else "gap" if math.isnan(value) else "number"


def looks_typed(text: str) -> bool:
    """Tell whether a text would be taken for a number, a gap or a boolean among its like."""
    return kind_of(text) != "text" or text.lower() in BOOLEANS


def unsafe(text: str) -> bool:
    """Tell whether a text that looks like no number may still need a leading apostrophe."""
    return text.startswith(_SPECIAL) or text in GAPS or text != text.strip()


def unescape(cell: str) -> str:
    """Trim a cell, or remove the apostrophe that kept it as it is."""
    if cell.startswith("'") and (unsafe(cell[1:]) or looks_typed(cell[1:])):
        return cell[1:]
    return cell.strip()


@dataclass(frozen=True)
class Missing:
    """The user's own codes for a missing value."""

    numbers: tuple[float, ...] = ()
    words: frozenset[str] = frozenset()

    @classmethod
    def of(cls, given: object) -> "Missing":
        """Accept one code or several, each a number or a text."""
        if given is None:
            return cls()
        several = isinstance(given, Iterable) and not isinstance(given, str)
        codes: list[Any] = list(given) if several else [given]  # type: ignore[call-overload]
        if any(isinstance(c, bool) or not isinstance(c, str | numbers.Real) for c in codes):
            raise InputTypeError(f"missing takes codes, as in [-999, 'crashed']; got {given!r}.")
        values = [number(code) if isinstance(code, str) else float(code) for code in codes]
        words = (fold(code) for code, value in zip(codes, values, strict=True) if value is None)
        return cls(tuple(value for value in values if value is not None), frozenset(words))

    def among(self, values: Floats) -> Bools:
        """Tell which values are a code, or what single precision makes of one."""
        found = np.zeros(len(values), dtype=bool)
        for code in self.numbers:
            exact = code % 1 == 0 and abs(code) < 1e15
            found |= np.isclose(values, code, rtol=0 if exact else 2e-7, atol=0)
        return found


def plain_numbers(cells: Sequence[str]) -> NDArray[Any] | None:
    """Convert a column at once if it holds only plain numbers and empty cells, as most do."""
    joined = "".join(cells)
    if "_" in joined:  # Python reads 1_2 as twelve.
        return None
    try:
        if cells and "." not in joined and re.fullmatch(r"[\d\s+-]+", joined) and "" not in cells:
            return np.array(cells, dtype=np.int64)
        return np.array([cell or "nan" for cell in cells], dtype=float)
    except (ValueError, OverflowError):
        return None


def marks_shown(cells: Iterable[object]) -> set[str]:
    """Return the decimal marks that some cell cannot be read without."""
    marks = set()
    for cell in cells:
        if isinstance(cell, str):
            readings = [mark for mark in ".," if number(cell, mark) is not None]
            if len(readings) == 1:
                marks.add(readings[0])
    return marks


class UnreadableError(Exception):
    """A cell keeps its column from being numbers."""

    def __init__(self, row: int, reason: str, *, ambiguous: bool = False) -> None:
        self.row = row
        self.reason = reason
        self.ambiguous = ambiguous


@dataclass(frozen=True)
class Notation:
    """How a file writes numbers: its decimal mark, if `stated` by the user or else likely.

    A `torn` file shows both marks, so each column must show its own.
    """

    mark: str = "."
    stated: bool = False
    words: frozenset[str] = frozenset()
    torn: bool = False

    def read(self, cells: Sequence[object]) -> Floats:
        """Convert a column to numbers, or raise `UnreadableError`."""
        values = np.full(len(cells), np.nan)
        texts: dict[int, str] = {}
        for row, cell in enumerate(cells):
            if isinstance(cell, str):
                if not (self.words and fold(cell) in self.words):
                    texts[row] = cell
            elif isinstance(cell, numbers.Number | np.bool_) and not isinstance(cell, complex):
                huge = isinstance(cell, int) and cell.bit_length() > 1023
                values[row] = math.inf if huge else cell
            elif cell is not None:
                raise UnreadableError(row, f"{cell!r} is not a number")
        values[list(texts)] = self._read_texts(texts)
        return values

    def _read_texts(self, texts: dict[int, str]) -> Floats | list[float | None]:
        cells = list(texts.values())
        quick = None if self.torn else self._quickly(cells)
        if quick is not None:
            return quick
        for row, cell in texts.items():
            if kind_of(cell) == "text":
                raise UnreadableError(row, f"{cell.strip()[:60]!r} is not a number")
        shown = set() if self.stated else marks_shown(cells)
        mark = next(iter(shown)) if len(shown) == 1 else self.mark
        other = "," if mark == "." else "."
        grouped = self.stated or any(other in c and not _AMBIGUOUS.fullmatch(c) for c in cells)
        values = [number(cell, mark) for cell in cells]
        for (row, cell), value in zip(texts.items(), values, strict=True):
            if value is None:
                reason = Message(
                    f"{cell.strip()!r} does not fit the decimal mark {mark!r} of the "
                    "other numbers. Use one mark throughout, and check ",
                    Argument("decimal"),
                )
                raise UnreadableError(row, reason, ambiguous=True)
            unsure = (other in cell and not grouped) or (self.torn and not shown)
            if unsure and _AMBIGUOUS.fullmatch(_tidy(cell)):
                own, rival = (".", ",") if "." in cell else (",", ".")
                reason = Message(
                    f"{cell.strip()!r} is ambiguous. Pass ",
                    Argument("decimal", own),
                    f" if {own!r} is the decimal mark, or ",
                    Argument("decimal", rival),
                    " if it separates thousands",
                )
                raise UnreadableError(row, reason, ambiguous=True)
        return values

    def _quickly(self, cells: list[str]) -> Floats | None:
        """Try the common spellings on the whole column, without a pattern match for each cell."""
        joined = "\0".join("" if cell in GAPS else cell for cell in cells)
        if ("," if self.mark == "." else ".") in joined:
            return None
        plain = joined.replace(",", ".").replace("D", "E").split("\0")
        return plain_numbers(plain) if len(plain) == len(cells) else None
