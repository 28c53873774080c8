"""Naming an array's elements by their labels, as in ``cases[2020-03-01]``."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from itertools import product

import numpy as np

from histmatch.problem.elements import element_names
from histmatch.problem.indexes import axis_of
from histmatch.problem.labels import Axes, Axis, meaningful
from histmatch.problem.targets import Target

_BRACKETS = str.maketrans("[]", "()")


def _texts(axis: Axis) -> list[str]:
    if axis.kind == "points":
        return [", ".join(parts) for parts in zip(*map(_texts, axis.naming), strict=True)]
    if axis.kind == "zoned date" and not axis.periods:  # one text for one instant
        axis = axis_of(axis.index.tz_convert("UTC"))  # type: ignore[attr-defined]
    axis = replace(axis, name=axis.key)
    texts = (axis.say(k).translate(_BRACKETS) for k in range(len(axis)))
    # Bare whole numbers are positions.
    return [f"at {text}" if re.fullmatch(r"[\d,]*", text) else text for text in texts]


@lru_cache(maxsize=16)
def titles(name: str, axes: Axes) -> tuple[str, ...]:
    """Name all the elements of a labelled array, row by row."""
    return tuple(f"{name}[{', '.join(labels)}]" for labels in product(*map(_texts, axes)))


def titles_of(targets: Mapping[str, Target]) -> dict[str, str]:
    """Return the name by its labels of each column that a labelled target has."""
    found: dict[str, str] = {}
    for name, target in targets.items():
        if meaningful(axes := target.operator.axes):
            columns = element_names(name, np.shape(target.low))
            found |= zip(columns, titles(name, axes), strict=True)
    return found
