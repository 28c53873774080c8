"""Reading the outputs that an external program wrote."""

import json
import re
from pathlib import Path
from typing import Any

from histmatch._decoding import ENCODINGS, text_of

FORMATS = ("json", "csv", "name-value", "netcdf")

MOST_BYTES = 64 * 2**20

# Fortran writes D for the exponent of a double, and no letter at all if it has three digits.
_NUMBER = re.compile(r"([-+]?(?:\d+(?:\.\d*)?|\.\d+))(?:[edq]([-+]?\d+))?", re.IGNORECASE)
_NO_LETTER = re.compile(r"([-+]?\d*\.\d+)([-+]\d{3})")
_NOT_FINITE = re.compile(r"[-+]?(nan|inf|infinity)", re.IGNORECASE)
_REPEATED = re.compile(r"(\d{1,4})\*(.+)")
_NEXT_PAIR = re.compile(r"[\s,;](?=[^\W\d][\w.\[\]]{0,99}\s{0,99}=)")


def _number(word: str) -> float | None:
    if match := _NUMBER.fullmatch(word) or _NO_LETTER.fullmatch(word):
        return float(f"{match[1]}e{match[2] or 0}")
    if _NOT_FINITE.fullmatch(word):
        return float(word)
    return float("nan") if word == "NA" else None


def _numbers(text: str) -> list[float] | None:
    """Read a text that holds only numbers, where a namelist's ``3*0.5`` stands for three."""
    numbers: list[float] = []
    for word in re.findall(r"[^\s,;]+", text.strip().removeprefix("[").removesuffix("]")):
        repeated = _REPEATED.fullmatch(word)
        number = _number(repeated[2] if repeated else word)
        if number is None:
            return None
        numbers += [number] * (int(repeated[1]) if repeated else 1)
    return numbers or None


def _value(text: str) -> object:
    text = text.strip().rstrip(",;/ ")
    numbers = _numbers(text)
    first, *rest = text.split() or [""]
    if numbers is None and len(rest) == 1 and rest[0].lstrip("([")[:1].isalpha():
        # A unit after the number, as in "12.5 m/s". A comma there may be a decimal one.
        numbers = None if (number := _number(first)) is None else [number]
    if numbers is None:
        return text.strip("'\"")
    return numbers[0] if len(numbers) == 1 else numbers


def name_values(text: str) -> object:
    """Read lines like ``name = 1``, ``name: 1`` and ``name 1``, or else bare numbers.

    Other lines are taken for a log and skipped. The last value of a name counts.
    """
    values: dict[str, Any] = {}
    bare: list[float] = []
    open_list: str | None = None
    for raw in text.splitlines():
        line = re.split(r"(?:^|\s)[#!]", raw, maxsplit=1)[0].strip()
        if (numbers := _numbers(line)) is not None:
            if open_list is None:
                bare += numbers
            else:
                # Fortran wraps a long array onto further lines.
                before = values[open_list]
                values[open_list] = before if isinstance(before, list) else []
                values[open_list] += [before] if isinstance(before, float) else []
                values[open_list] += numbers
            continue
        name = None
        for pair in _NEXT_PAIR.split(line) if line.count("=") > 1 else [line]:
            key, sign, rest = pair.partition("=" if "=" in pair else ":")
            if not sign:
                key, rest = [*re.split(r"[\s,;]+", pair, maxsplit=1), ""][:2]
                if _numbers(rest) is None:
                    continue
            if key := key.strip().strip("'\""):
                name = key
                values[key] = _value(rest)
        last = None if name is None else values[name]
        continues = isinstance(last, list) or last == "" or line.endswith(",")
        open_list = name if continues else None
    values = {name: value for name, value in values.items() if value != ""}
    return values or (bare[0] if len(bare) == 1 else bare) or {}


def _text(path: Path) -> str:
    # Latin-1 takes any bytes, so that a program's chatter in another code page fails no run.
    return text_of(path.read_bytes(), (*ENCODINGS, "latin_1")) or ""


def _table(path: Path) -> dict[str, object]:
    from histmatch.tables import read_table

    table = read_table(path)
    headers = [str(name).strip().casefold() for name in table.columns]
    if len(headers) == 2 and headers[0] in ("name", "output", "variable") and headers[1] == "value":
        grouped: dict[str, list[object]] = {}
        for name, cell in table.itertuples(index=False):
            grouped.setdefault(str(name), []).append(cell)
    else:
        grouped = {str(name): column.tolist() for name, column in table.items()}
    for cells in grouped.values():
        # One text in a column of values leaves its numbers as texts too.
        cells[:] = [_value(cell) if isinstance(cell, str) else cell for cell in cells]
    return {name: cells[0] if len(cells) == 1 else cells for name, cells in grouped.items()}


def _strict_numbers(text: str) -> str:
    """Respell numbers that Fortran or C wrote into JSON, such as ``.5D+03`` and ``nan``."""

    def respell(match: re.Match[str]) -> str:
        number = _number(match[0])
        return match[0] if number is None else json.dumps(number)

    return re.sub(r'"(?:[^"\\\n]|\\.)*"|[-+.\w]+', respell, text)


def _json_in(text: str) -> object:
    """Return the JSON object that ends a log, if there is one. Refuse one that is cut short."""
    for start in reversed([match.start() for match in re.finditer(r"(?m)^\{", text)][-20:]):
        rest = _strict_numbers(text[start:]).rstrip()
        try:
            return json.JSONDecoder().raw_decode(rest)[0]
        except json.JSONDecodeError as error:
            # An earlier object, or this one's first digits, must not pass for the result.
            if re.match(r'\{\s*("|$)', rest) and not re.search(r"[}\n]", rest[error.pos :]):
                raise ValueError("it is truncated: its last JSON object does not end") from None
    return None


def read_outputs(path: Path, form: str | None) -> object:
    """Read a file of outputs; with no `form`, go by its ending and then by its contents."""
    with path.open("rb") as stream:
        binary = stream.read(4) in (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
    if binary or form == "netcdf" or (form is None and path.suffix.lower() == ".nc"):
        from histmatch.problem.cf import with_coordinates
        from histmatch.tables.netcdf import read_netcdf

        return dict(with_coordinates(read_netcdf(path)).data_vars)
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(f"it is larger than {MOST_BYTES // 2**20} MB")
    form = form or {".json": "json", ".csv": "csv", ".tsv": "csv"}.get(path.suffix.lower())
    if form == "csv":
        return _table(path)
    text = _text(path)
    found = None if form == "name-value" else _json_in(text.lstrip())
    if found is not None:
        return found
    return json.loads(_strict_numbers(text)) if form == "json" else name_values(text)
