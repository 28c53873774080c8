"""The names of columns: compared, misspelt and changed."""

import difflib
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace

from histmatch._errors import InputError, InputTypeError, listing
from histmatch.problem.elements import array_name
from histmatch.tables.cells import fold
from histmatch.tables.table import Column


def parent_of(name: str) -> str | None:
    """Return the array output that a column such as ``cases[3]`` belongs to."""
    match = re.fullmatch(r"(.+)\[\d+(,\d+)*\]", name)
    return match[1] if match else None


def key_of(name: object) -> str:
    """Reduce a column's name to what is compared."""
    return re.sub(r" ?([\[\],]) ?", r"\1", fold(name))


def near_miss(name: str, others: Iterable[str]) -> str | None:
    """Return what looks like a misspelling of `name`. Other digits make another name."""
    letters = re.sub(r"[\W_]", "", fold(name))
    digits = re.findall(r"\d+", name)
    alike: dict[str, str] = {}
    for other in others:
        bare = re.sub(r" ?(\(.*\)|\[\D*\])$", "", fold(other))
        if re.findall(r"\d+", bare) == digits:
            alike.setdefault(re.sub(r"[\W_]", "", bare), other)
    close = difflib.get_close_matches(letters, alike, n=1, cutoff=0.75)
    # A longer or shorter name, such as peak_time beside peak, is another quantity.
    return alike[close[0]] if close and abs(len(close[0]) - len(letters)) <= 1 else None


class Renaming:
    """A user's new names for columns. The name of an array stands for all its elements."""

    def __init__(self, given: Mapping[str, str] | None) -> None:
        given = {} if given is None else given
        if not isinstance(given, Mapping) or not all(
            isinstance(new, str) and new.strip() for new in given.values()
        ):
            raise InputTypeError(
                f"rename takes a dict from old names to new, as in {{'Q_max': 'peak'}}; got "
                f"{given!r:.80}."
            )
        self._new = {str(old): new for old, new in given.items()}
        self._spellings = {key_of(old): old for old in self._new}
        self._used: set[str] = set()
        self._others: dict[str, None] = {}

    def __call__(self, name: str) -> str:
        if not self._new:
            return name
        for part in (name, array_name(name)):
            old = part if part in self._new else self._spellings.get(key_of(part))
            if old is not None:
                self._used.add(old)
                return self._new[old] + name[len(part) :]
        self._others[name] = None
        return name

    def column(self, column: Column) -> Column:
        """Return a column under its new name."""
        name = self(column.name)
        return column if name == column.name else replace(column, name=name)

    def sources_of(self, names: Iterable[str]) -> list[str]:
        """Return what these names are called before the change, where that differs."""
        olds = {key_of(new): old for old, new in self._new.items()}
        parts = ((name, part) for name in names for part in {name, parent_of(name) or name})
        return [olds[key_of(p)] + name[len(p) :] for name, p in parts if olds and key_of(p) in olds]

    def check(self) -> list[str]:
        """Refuse an old name that seems misspelt, and return a note on others that never came."""
        unused = [old for old in self._new if old not in self._used]
        for old in unused:
            if close := near_miss(old, [n for n in self._others if n not in self._new.values()]):
                raise InputError(f"there is no column {old!r} to rename. Did you mean {close!r}?")
        return [f"There are no columns {listing(unused)} to rename."] if unused else []
