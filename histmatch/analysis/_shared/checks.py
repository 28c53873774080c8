"""Checks of the arguments that many analyses and plots take."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from histmatch._errors import InputError, InputTypeError, check_number, listing, suggest
from histmatch.problem.elements import array_name, bare_label, element_index

Inputs: TypeAlias = str | Sequence[str] | int | None
"""Inputs by name, or how many of the most constrained."""
Outputs: TypeAlias = str | Sequence[str] | None


def check_names(what: str, given: object, known: Sequence[str]) -> list[str]:
    """Return one name or several as a list, if all are among `known`."""
    if not isinstance(given, Iterable):
        raise InputTypeError(f"give the {what}s as a list of names; got {given!r}.")
    names = [given] if isinstance(given, str) else list(given)
    for name in names:
        if name not in known:
            raise InputError(
                f"there is no {what} {name!r} among {listing(known)}.{suggest(name, known)}"
            )
    if not names or len(set(names)) < len(names):
        raise InputError(f"name at least one {what}, and none twice; got {names!r}.")
    return names


def choose_outputs(
    columns: Iterable[str], outputs: Outputs, titles: Mapping[str, str] | None = None
) -> list[str]:
    """Return the named columns, or all. An array's name stands for its elements.

    An element may be named by its labels, which `titles` gives for columns that are positions.
    """
    columns = list(columns)
    if not columns:
        raise InputError("there are no outputs yet: no case has been run successfully.")
    if outputs is None:
        return columns
    parents = [array_name(column) for column in columns]
    known = dict.fromkeys(parents + columns)
    if isinstance(outputs, Iterable):
        given = [outputs] if isinstance(outputs, str) else outputs
        outputs = [
            _element(name, columns, titles or {})
            if isinstance(name, str) and name not in known
            else name
            for name in given
        ]
    names = check_names("output", outputs, list(known))
    pairs = list(zip(columns, parents, strict=True))
    return list(dict.fromkeys(pair[0] for name in names for pair in pairs if name in pair))


def _element(name: str, columns: list[str], titles: Mapping[str, str]) -> str:
    """Find an element by its labels or its position. A like name would be another element."""
    own = {titles.get(c, c): c for c in columns if array_name(c) == array_name(name)}
    if not own:
        # A Series by station that has no target is recorded as ``level.Leeds``.
        part = f"{array_name(name)}.{name[len(array_name(name)) + 1 : -1]}"
        return part if part in columns else name
    if name in own:
        return own[name]
    labelled = [title for title in own if _has_labels(title, _labels(name))]
    by_position = _at_position(element_index(name), list(own.values()))
    if len(labelled) > 1:
        raise InputError(f"{name!r} could be {listing(labelled)}; write one of those.")
    if labelled and by_position not in (None, own[labelled[0]]):
        raise InputError(
            f"{name!r} could be a label or a position. Write {labelled[0]!r} for the label, or "
            f"{by_position!r} for the element at that position."
        )
    if labelled:
        return own[labelled[0]]
    if by_position is None:
        raise InputError(f"there is no output {name!r}; that array has {listing(own)}.")
    return by_position


def _labels(name: str) -> list[str]:
    """Return what stands between the commas in an element's brackets, spelled in one way."""
    text = name[len(array_name(name)) + 1 : -1]
    text = text.replace("latitude ", "lat ").replace("longitude ", "lon ")
    return [label.strip().removesuffix(".0") for label in text.split(",")]


def _has_labels(title: str, wanted: list[str]) -> bool:
    """Tell whether an element has these labels, each given with or without its axis's name."""
    named = _labels(title)
    bare = _labels(f"{array_name(title)}[{bare_label(title)}]")
    if not len(named) == len(bare) == len(wanted):
        return False
    triples = zip(wanted, named, bare, strict=True)
    return all(
        given == short or given.casefold() == full.casefold() for given, full, short in triples
    )


def _at_position(index: tuple[int, ...], columns: list[str]) -> str | None:
    """Return the column at an index of an array whose columns are all named by their labels."""
    if not index or any(map(element_index, columns)):
        return None
    shape = [len(columns)]
    if len(index) > 1:
        shape = [len(set(level)) for level in zip(*map(_labels, columns), strict=False)]
    if len(shape) != len(index) or math.prod(shape) != len(columns):
        return None
    if any(k >= size for k, size in zip(index, shape, strict=True)):
        return None
    return columns[int(np.ravel_multi_index(index, shape))]


def check_share(name: str, value: object, *, whole: bool = False) -> float:
    """Return `value` if it lies above 0 and below 1, or is 1 where the `whole` will do."""
    share = check_number(name, value)
    if not (0 < share < 1 or (whole and share == 1)):
        top = "at most 1" if whole else "below 1"
        raise InputError(f"{name} must be above 0 and {top}, as 0.95 is; got {share:g}.")
    return share


def check_result(given: object, kind: type, maker: str) -> None:
    """Refuse anything but the `kind` of result that the function `maker` returns."""
    if not isinstance(given, kind):
        raise InputTypeError(
            f"expected the result of hm.analysis.{maker}; got {type(given).__name__}."
        )
