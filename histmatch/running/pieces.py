"""Joining the pieces of one series in time, such as a run's yearly files."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from histmatch._errors import InputError
from histmatch._types import Floats, Ints
from histmatch.problem.labels import Axes, Axis, Labelled, Periods, shared
from histmatch.problem.units import conversion

_SINGLE_PRECISION = 2.0**-23


class OverlapError(InputError):
    """Two pieces of a series have different values at one time."""


def time_in(axes: Axes) -> tuple[int, Axis] | None:
    """Return the dimension of time, and its labels, which may be one level of a joint index."""
    for dimension, axis in enumerate(axes):
        offered = axis.coordinates if axis.kind == "points" else (axis,)
        for labels in offered:
            if labels.timed and not labels.across and len(labels) and "NaT" not in labels.labels:
                return dimension, labels
    return None


def joined(name: str, pieces: Sequence[Labelled]) -> Labelled | None:
    """Return one series with each of the pieces' times once, in order and in the first one's units.

    It is None if they are no pieces of one series, having no times, or other grids or quantities.
    Where they overlap a NaN gives way, and different values raise an `OverlapError`.
    """
    first = pieces[0]
    time = time_in(first.axes)
    if time is None:
        return None
    dimension = time[0]
    blocks = []
    for piece in pieces:
        block = _laid_out_as(first, dimension, piece)
        if block is None:
            return None
        blocks.append(block)
    axis = end_to_end([block.axes[0] for block in blocks])
    if axis is None:
        return None
    entries, values = _once_each(name, axis, np.concatenate([block.values for block in blocks]))
    axes = list(first.axes)
    axes[dimension] = shared(axis.take(entries.tolist()))
    return Labelled(np.moveaxis(values, 0, dimension), tuple(axes), first.units)


def _laid_out_as(first: Labelled, dimension: int, piece: Labelled) -> Labelled | None:
    """Return a piece with time first, then the other axes of the `first`, and in its units."""
    time = time_in(piece.axes)
    change = conversion(piece.units, first.units)
    if time is None or change is None or len(piece.axes) != len(first.axes):
        return None
    order = [time[0]]
    for wanted in (*first.axes[:dimension], *first.axes[dimension + 1 :]):
        alike = [j for j, axis in enumerate(piece.axes) if axis == wanted and j not in order]
        if not alike:
            return None
        order.append(alike[0])
    values = piece.values.transpose(order) * change.factor + change.offset
    return Labelled(values, tuple(piece.axes[j] for j in order), first.units)


def end_to_end(axes: Sequence[Axis]) -> Axis | None:
    """Return the labels of several axes one after another; None if they are of different kinds."""
    first = axes[0]
    kinds = {(a.kind, a.units, a.calendar, a.periods and a.periods.closed_right) for a in axes}
    if len(kinds) > 1:
        return None
    coordinates = []
    for coordinate in (each for each in first.coordinates if not each.across):
        parts = [each for axis in axes for each in axis.coordinates if each.key == coordinate.key]
        whole = end_to_end(parts) if len(parts) == len(axes) else None
        if whole is not None:
            coordinates.append(whole)
        elif first.kind == "points":
            return None
    labels = tuple(label for axis in axes for label in axis.labels)
    periods = None
    if first.periods:
        starts = tuple(start for a in axes if a.periods for start in a.periods.starts)
        ends = tuple(end for a in axes if a.periods for end in a.periods.ends)
        periods = Periods(starts, ends, first.periods.closed_right)
    if first.kind in ("points", "position"):
        labels = tuple(range(len(labels)))
    return replace(first, labels=labels, periods=periods, coordinates=tuple(coordinates))


def identities(axis: Axis) -> list[tuple[object, ...]]:
    """Return for each entry of an axis what is equal only for the same time and place."""
    levels = axis.coordinates if axis.kind == "points" else (axis,)
    along = (level for level in levels if not level.across)
    columns = (each.places.round(9).tolist() if each.dated else each.labels for each in along)
    return list(zip(*columns, strict=True))


def _once_each(name: str, axis: Axis, values: Floats) -> tuple[Ints, Floats]:
    """Return the first entry with each label, in the order of time, and the values there."""
    firsts: dict[tuple[object, ...], int] = {}
    for entry, identity in enumerate(identities(axis)):
        first = firsts.setdefault(identity, entry)
        if first == entry:
            continue
        earlier = values[first]
        later = values[entry]
        equal = np.isclose(earlier, later, rtol=_SINGLE_PRECISION, atol=0)
        if not (equal | np.isnan(earlier) | np.isnan(later)).all():
            raise OverlapError(
                f"the pieces of {name!r} overlap, and have different values at {axis.say(entry)}. "
                "Leave that time out of one of them"
            )
        values[first] = np.where(np.isnan(earlier), later, earlier)
    entries = np.array(list(firsts.values()), dtype=np.intp)
    time = time_in((axis,))
    assert time is not None
    entries = entries[np.argsort(time[1].places[entries], kind="stable")]
    return entries, values[entries]
