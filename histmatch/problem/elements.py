"""The names of an array's elements, which are the columns of a table of runs."""

import re
from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

_ELEMENT = re.compile(r"(.+)\[(\d+(?:,\d+)*)\]", re.DOTALL)
_LABELLED = re.compile(r"(.*\S)\[([^\[\]]+)\]", re.DOTALL)


def element_name(name: str, index: tuple[int, ...]) -> str:
    """Name the column of one element of an array output: ``cases[3]``, ``field[0,2]``."""
    return f"{name}[{','.join(map(str, index))}]" if index else name


@lru_cache(maxsize=64)
def element_names(name: str, shape: tuple[int, ...]) -> tuple[str, ...]:
    """Name all the elements of an array, row by row."""
    return tuple(element_name(name, index) for index in np.ndindex(shape))


def parent_name(column: str) -> str:
    """Name the array that a column is an element of, or else return the column's own name."""
    return match[1] if (match := _ELEMENT.fullmatch(column)) else column


def element_index(column: str) -> tuple[int, ...]:
    """Return where in its array a column's element lies."""
    return tuple(map(int, match[2].split(","))) if (match := _ELEMENT.fullmatch(column)) else ()


def array_name(column: str) -> str:
    """Like `parent_name`, but also for an element that is named by its labels."""
    return (
        match[1]
        if column[-1:] == "]" and (match := _LABELLED.fullmatch(column))
        else parent_name(column)
    )


def arrays_among(columns: Iterable[str]) -> dict[str, list[str]]:
    """Return the columns of each array. A lone name with brackets, as ``Q[m3/s]``, is no array."""
    found = defaultdict(list)
    for column in columns:
        if (name := array_name(column)) != column:
            found[name].append(column)
    return {name: own for name, own in found.items() if len(own) > 1 or element_index(own[0])}


def bare_label(column: str) -> str:
    """Return what stands in an element's brackets, without the names of axes."""
    return re.sub(r"(?<![^ ])[^\W\d]\w* (?=[-\d])", "", column[len(array_name(column)) + 1 : -1])
