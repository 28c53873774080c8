"""A labelled output as the columns of a run.

The elements that its target has take the target's positions. Any others are named by their labels,
so that a later target can still find them.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from itertools import product

import numpy as np

from histmatch._errors import InputError
from histmatch._types import Floats
from histmatch.problem.alignment import align
from histmatch.problem.elements import element_names
from histmatch.problem.labels import Axes, Axis, Labelled, axis_of, meaningful
from histmatch.problem.records import MOST_EXTRA_ELEMENTS
from histmatch.problem.targets import Target, axes_in, labels_of, observed


def _texts(axis: Axis) -> list[str]:
    if axis.kind == "zoned date":  # one text for one instant
        axis = axis_of(axis.index.tz_convert("UTC"))  # type: ignore[attr-defined]
    texts = map(replace(axis, name=axis.key).say, range(len(axis)))
    return [f"at {text}" if re.fullmatch(r"[\d,]*", text) else text for text in texts]


@lru_cache(maxsize=16)
def _labelled_names(name: str, axes: Axes) -> tuple[str, ...]:
    return tuple(f"{name}[{', '.join(labels)}]" for labels in product(*map(_texts, axes)))


def by_label(name: str, given: Labelled) -> dict[str, float]:
    """Return an output's elements under their labels."""
    return dict(zip(_labelled_names(name, given.axes), given.values.ravel().tolist(), strict=True))


def titles_of(targets: Mapping[str, Target]) -> dict[str, str]:
    """Return the name by its labels of each column that a labelled target has."""
    titles: dict[str, str] = {}
    for name, target in targets.items():
        if meaningful(axes := labels_of(target)):
            columns = element_names(name, np.shape(target.low))
            titles |= zip(columns, _labelled_names(name, axes), strict=True)
    return titles


def place(name: str, given: Labelled, target: Target | None) -> tuple[Floats, dict[str, float]]:
    """Return an output in the order of its target, and the elements that the target lacks."""
    axes = None if target is None else labels_of(target)
    if target is None or axes is None:
        return given.values, {}
    named = len(axes) > 1 and all(axis.name for axis in (*axes, *given.axes))
    if not (meaningful(axes) or meaningful(given.axes) or named):
        return given.values, {}
    try:
        values, extended = align(given, axes, observed(target), interpolate=target.interpolate)
    except InputError as error:
        raise InputError(f"{name!r} {error}.") from None
    own, spare = tuple(slice(len(axis)) for axis in axes), np.ones(values.shape, dtype=bool)
    spare[own] = False
    if not 0 < spare.sum() <= MOST_EXTRA_ELEMENTS:
        return values[own], {}
    names = _labelled_names(name, extended)
    return values[own], {names[k]: float(values.flat[k]) for k in np.flatnonzero(spare)}


def moved(
    name: str, outputs: Mapping[str, float | str], old: Target, new: Target
) -> dict[str, float | str]:
    """Rename a run's columns for a target with other labels."""
    before, after = (
        (element_names(name, np.shape(each.low)), _labelled_names(name, axes_in(each)))
        for each in (old, new)
    )
    titles = dict(zip(*before, strict=True))
    found = {titles.get(column, column): value for column, value in outputs.items()}
    taken = {column: found[title] for column, title in zip(*after, strict=True) if title in found}
    used = set(after[1])
    return {column: value for column, value in found.items() if column not in used} | taken
