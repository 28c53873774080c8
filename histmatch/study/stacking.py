"""One output of many runs, on the labels that any of them has."""

from collections import Counter
from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from histmatch._errors import InputError
from histmatch._types import Bools, Ints
from histmatch.problem.labels import Axes, Axis, Labelled, meaningful, positions
from histmatch.problem.units import conversion
from histmatch.running.pieces import end_to_end, identities, time_in
from histmatch.tables.text import MOST_CELLS


class SprawlError(InputError):
    """The runs' labels differ so much that a table of them would be nearly all gaps."""


class StackedArray(NamedTuple):
    """An `array` whose values have a first dimension of runs before those of its axes.

    It has the values of the runs that it has `held`. Those that are `unlike` the rest are left out.
    """

    array: Labelled
    held: Bools
    unlike: Bools


def stacked(name: str, arrays: Sequence[Labelled | None]) -> StackedArray | None:
    """Return the runs' arrays together, with NaN where one lacks a label; None if none has any."""
    counts = Counter((array.axes, array.units) for array in arrays if array)
    if not counts:
        return None
    usual, units = max(counts, key=lambda kind: (meaningful(kind[0]), counts[kind]))
    others = (axes for axes, own in counts if _alike(usual, axes) and conversion(own, units))
    grids = list(dict.fromkeys([usual, *others]))
    unions = [_union([grid[j] for grid in grids]) for j in range(len(usual))]
    axes = tuple(axis for axis, _ in unions)
    places = {grid: np.ix_(*(own[k] for _, own in unions)) for k, grid in enumerate(grids)}
    size = prod(map(len, axes))
    largest = max(prod(map(len, grid)) for grid in grids)
    if size * len(arrays) > MOST_CELLS and size > 2 * largest:
        raise SprawlError(
            f"the runs have {name!r} on different labels, {size:,} in all. Give it a target with "
            "interpolate=True, or return it on the same labels in every run."
        )
    values = np.full((len(arrays), *map(len, axes)), np.nan)
    held = np.zeros(len(arrays), dtype=bool)
    for row, array in enumerate(arrays):
        change = array and conversion(array.units, units)
        if array and change and array.axes in places:
            values[row][places[array.axes]] = array.values * change.factor + change.offset
            held[row] = True
    given = np.array([array is not None for array in arrays])
    return StackedArray(Labelled(values, axes, units), held, given & ~held)


def _alike(usual: Axes, other: Axes) -> bool:
    """Tell whether two sets of axes can be united. Curvilinear grids must be equal."""
    if len(usual) != len(other):
        return False
    for own, axis in zip(usual, other, strict=True):
        curvilinear = any(each.across for each in (*own.coordinates, *axis.coordinates))
        named_alike = own.key == axis.key or len(usual) == 1
        if own != axis and (curvilinear or not named_alike or end_to_end([own, axis]) is None):
            return False
    return True


def _union(axes: Sequence[Axis]) -> tuple[Axis, list[Ints]]:
    """Return the labels that any of the axes has, and where each one's entries lie among them."""
    if axes[0].kind == "position" and len(set(axes)) > 1:
        return positions(max(map(len, axes)), axes[0].name), [np.arange(len(a)) for a in axes]
    whole = end_to_end(axes) if len(set(axes)) > 1 else None
    if whole is None:
        return axes[0], [np.arange(len(axis)) for axis in axes]
    labels = identities(whole)
    firsts: dict[tuple[object, ...], int] = {}
    for entry, label in enumerate(labels):
        firsts.setdefault(label, entry)
    entries = list(firsts.values())
    if whole.kind == "number" or (whole.kind != "points" and time_in((whole,))):
        entries.sort(key=whole.places.__getitem__)
    place_of = {labels[entry]: place for place, entry in enumerate(entries)}
    places = np.array([place_of[label] for label in labels], dtype=np.intp)
    return whole.take(entries), np.split(places, np.cumsum([len(axis) for axis in axes])[:-1])
