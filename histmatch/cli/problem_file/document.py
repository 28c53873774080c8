"""TOML as people type it: every complaint names the line."""

import os
import re
import tomllib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from histmatch._errors import HistmatchError, InputError, listing, suggest
from histmatch._messages import Argument, Message, Named, Part
from histmatch.tables.text import EncodingError, read_text

MOST_BYTES = 2**24

_TEXT_OR_COMMENT = re.compile(
    r'"""[\s\S]*?"""|\'\'\'[\s\S]*?\'\'\'|"(?:[^"\\\n]|\\.)*"|\'[^\'\n]*\'|#.*'
)
_BACKSLASH = "Write a path with / in place of \\, or put it in 'single quotes'."
# Each is tried on the line without its texts and comments, and the first that fits is given.
_HINTS = (
    ("^```", "Delete the lines of backticks, which came along from a web page."),
    ("[“”„‘’«»]", "Replace the curly quotes with straight ones: \" or '."),
    (r"\d[−–—]\d|[−–—][\d.]", "Replace the long dash with a plain minus: -."),
    (r"[^\S \t]|[\u200b-\u200f\u2060\ufeff]", "Retype the line: it has an invisible character."),
    (r"\\", _BACKSLASH),
    (r"=\s*[+-]?\d+,\d|\[[^\]]*\d,\d+\s*;", "Write a decimal point, not a decimal comma: 1.5."),
    (r"[=\[,]\s*[+-]?\.\d|\d\.(?!\w)", "Write a digit on both sides of the point: 0.5, 2.0."),
    (r"[=\[,]\s*[+-]?[\d.]+[dD][+-]?\d", "Write an exponent with e: 1.0e3."),
    (r"\b(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"\b(NaN|NA|Inf)\b", "Write nan and inf in lower case."),
    (r"=\s*\(", "Write a range in square brackets: [0, 1]."),
    (r"^\s*(;|//|%|!)", "Begin a comment with #."),
    (r"^[^=]*:|\{[^=]*:", "Write key = value, with an equals sign."),
    (r"^[^=]*([^\x00-\x7f]|\w[ (\[/]+\w)[^=]*=", 'Put such a name in quotes: "leaf area" = ...'),
    (r"=\s*\[?\s*(?!true|false|nan|inf)[A-Za-z./]", 'Put a text in quotes: "like this".'),
    (r"\{[^}]*$", "Keep all of { ... } on one line."),
)
_KINDS: dict[type, str] = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "a text in quotes",
    list: "a list in [square brackets]",
    dict: "a table of key = value",
}


class ProblemError(InputError):
    """A problem file, or a table that it names, cannot be used."""


@dataclass(frozen=True)
class Section:
    """Keys and their values, and where they were written."""

    file: Path
    data: Mapping[str, Any]
    lines: Mapping[tuple[str, ...], int]
    keys: tuple[str, ...] = ()

    def where(self, *keys: str) -> str:
        """Name the file, the line and the key."""
        path = (*self.keys, *keys)
        starts = (path[:size] for size in range(len(path), 0, -1))
        line = next((self.lines[start] for start in starts if start in self.lines), None)
        place = f"{self.file}, line {line}" if line else str(self.file)
        return f"{place}: [{path[0]}] {'.'.join(path[1:])}".rstrip() if path else place

    def error(self, message: Part, *keys: str) -> ProblemError:
        """Return an error about this section, or about one of its keys."""
        return ProblemError(f"{self.where(*keys)}: ", message)

    @contextmanager
    def blame(self, *keys: str) -> Iterator[None]:
        """Add the place to the library's errors, down to the key that they are about."""
        try:
            yield
        except ProblemError:
            raise
        except HistmatchError as error:
            subject = Message(error).parts[0]
            if not keys and isinstance(subject, Named | Argument) and subject.name in self.data:
                keys = (subject.name,)
            raise self.error(error, *keys) from None

    def section(self, key: str) -> "Section":
        """Return the table under a key; an empty one if the key is absent."""
        data = self.data.get(key, {})
        if not isinstance(data, dict):
            raise self.error(f"expected {_KINDS[dict]}; got {data!r:.80}.", key)
        return replace(self, data=data, keys=(*self.keys, key))

    def check(
        self, kinds: Mapping[str, Any], homes: Mapping[str, Collection[str]] | None = None
    ) -> dict[str, Any]:
        """Return the values, if each key is known and of its kind. `homes` are other sections."""
        for key, value in self.data.items():
            if key not in kinds:
                home = next((name for name, keys in (homes or {}).items() if key in keys), None)
                hint = f" It belongs under [{home}]." if home else suggest(key, kinds)
                known = f" The keys here are {listing(kinds, 20)}."
                raise self.error(f"{key!r} is not known here.{hint or known}", key)
            allowed = kinds[key] if isinstance(kinds[key], tuple) else (kinds[key],)
            whole = type(value) is float and value.is_integer() and int in allowed
            if not (type(value) in allowed or whole or (type(value) is int and float in allowed)):
                wanted = " or ".join(_KINDS[kind] for kind in allowed)
                raise self.error(f"expected {wanted}; got {value!r:.80}.", key)
        return {key: int(value) if kinds[key] is int else value for key, value in self.data.items()}

    def one_of(self, *keys: str) -> str:
        """Return the only one of `keys` that is present."""
        present = [key for key in keys if key in self.data]
        if len(present) != 1:
            raise self.error(f"give exactly one of {listing(keys)}.")
        return present[0]

    def relative(self, key: str, text: object) -> str:
        """Check a path that was given under `key`, and make its separators portable."""
        if not isinstance(text, str) or not text:
            raise self.error(f"expected a path in quotes; got {text!r:.80}.", key)
        if re.search(r"[\x00-\x1f]", text):
            raise self.error(f"a backslash has made {text!r} unreadable. {_BACKSLASH}", key)
        if os.name != "nt" and re.match(r"[A-Za-z]:[\\/]|\\\\", text):
            raise self.error(f"{text} is a Windows path; give one relative to this file.", key)
        return text.replace("\\", "/")

    def path(self, key: str, text: object) -> Path:
        """Return a path that is relative to the problem file."""
        return self.file.parent / os.path.expanduser(self.relative(key, text))


def _masked(text: str) -> str:
    """Blank out texts and comments, keeping every position."""
    return _TEXT_OR_COMMENT.sub(
        lambda found: re.sub(".", " " if found[0][0] == "#" else '"', found[0]), text
    )


def _syntax_error(file: Path, text: str, error: tomllib.TOMLDecodeError) -> ProblemError:
    lines = text.rstrip().split("\n")
    bare = _masked(text).split("\n")
    reason, _, place = str(error).rpartition(" (at ")
    found = re.match(r"line (\d+)", place)
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = lines[number - 1]
    hint = next((hint for pattern, hint in _HINTS if re.search(pattern, bare[number - 1])), "")
    if re.search("escape|hex value", reason, re.IGNORECASE):
        hint = _BACKSLASH
    elif re.search("overwrite|twice|Duplicate", reason):
        hint = "The same name is given twice; keep one."
    elif not hint and re.search("Unclosed|Invalid value", reason):
        hint = "Check the commas and closing brackets on this line and the one before."
    return ProblemError(
        f"{file}, line {number}: this is not valid TOML ({reason}). {hint}".rstrip()
        + f"\n\n    {line.strip()[:200]}"
    )


def _refuse_decimal_commas(file: Path, bare: str) -> None:
    # [0,5, 2,5] is valid TOML for four whole numbers, but was meant as two fractions.
    for found in re.finditer(r"\[[\d ,+eE-]*\]", bare):
        if re.search(r"\d,\d", found[0]) and re.search(r"\d, +[\d+-]", found[0]):
            line = bare.count("\n", 0, found.start()) + 1
            raise ProblemError(
                f"{file}, line {line}: {found[0][:80]} seems to have decimal commas. Write "
                "decimal points (1.5), or put a space after every comma between numbers."
            )


def _key_path(written: str) -> tuple[str, ...]:
    path: list[str] = []
    with suppress(tomllib.TOMLDecodeError):
        level = tomllib.loads(f"{written} = 0")
        while isinstance(level, dict):
            ((key, level),) = level.items()
            path.append(key)
    return tuple(path)


def _key_lines(text: str, bare: str) -> dict[tuple[str, ...], int]:
    """Find the line of each key, which tomllib does not keep."""
    lines: dict[tuple[str, ...], int] = {}
    table: tuple[str, ...] = ()
    depth = 0
    for number, (line, mask) in enumerate(zip(text.split("\n"), bare.split("\n"), strict=True), 1):
        path: tuple[str, ...] = ()
        if not depth and (header := re.match(r"\s*\[+([^\]]+)\]", mask)):
            path = table = _key_path(line[header.start(1) : header.end(1)])
        elif not depth and "=" in mask:
            path = table + _key_path(line[: mask.index("=")])
        for size in range(len(path)):
            lines.setdefault(path[: size + 1], number)
        depth += mask.count("[") - mask.count("]")
    return lines


def read_document(file: Path) -> Section:
    """Read a TOML file in any usual encoding."""
    if os.path.isfile(file) and file.stat().st_size > MOST_BYTES:
        raise ProblemError(f"{file} is over {MOST_BYTES >> 20} MB, too large for a problem file.")
    try:
        text = read_text(file)
    except EncodingError as error:  # Unlike a table, this file has nowhere to name its encoding.
        raise ProblemError(f"{error.cause} Save it as UTF-8.") from None
    except InputError as error:
        raise ProblemError(error) from None
    try:
        data = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise _syntax_error(file, text, error) from None
    except (RecursionError, ValueError):
        raise ProblemError(f"{file} has lists too deep or a number too long to read.") from None
    bare = _masked(text)
    _refuse_decimal_commas(file, bare)
    return Section(file, data, _key_lines(text, bare))
