"""Which of a target's observations are kept out of the match, to test a forecast on."""

import numpy as np
import pandas as pd

from histmatch._errors import InputError, InputTypeError
from histmatch._types import Bools, Ints
from histmatch.problem.labels import Axes, Axis, entries, every_coordinate, meaningful
from histmatch.problem.target_values import TargetValues


def held_out(given: object, seen: TargetValues) -> Bools:
    """Return a mask of the values, from True, a mask, or a slice of labels or positions."""
    shape = seen.values.shape
    if isinstance(given, bool | np.bool_):
        return np.full(shape, given)
    if isinstance(given, slice):
        mask = _within(given, shape, seen.axes or ())
    else:
        if np.asarray(given).dtype != bool:
            raise InputTypeError(
                "holdout must be True, a mask of True and False, or a slice such as "
                f"slice('2018-01-01', None); got {given!r:.80}."
            )
        mask = seen.beside("holdout", given) == 1
        if mask.shape != shape:
            raise InputError(f"holdout must have the values' shape {shape}; got {mask.shape}.")
    if not (mask & ~np.isnan(seen.values)).any():
        raise InputError(f"holdout={given!r:.80} takes in none of the observations; check it.")
    return mask


def _within(span: slice, shape: tuple[int, ...], axes: Axes) -> Bools:
    """Slice the times, or else the only labels, as pandas' `loc` does. Both ends are included."""
    if not shape:
        raise InputError("a single number has nothing to slice; to withhold it, holdout is True.")
    if not meaningful(axes):
        mask = np.zeros(shape, dtype=bool)
        try:
            mask[span] = True
        except TypeError:
            raise InputError(
                f"holdout={span!r} needs labels: give the values as a pandas or xarray object."
            ) from None
        return mask
    along = _times(axes) or ([(axes[0], (0,))] if len(axes) == 1 else [])
    if not along or along[0][0].kind == "points":
        raise InputError("a slice is taken along times, and this target has none; give a mask.")
    axis, dimensions = along[0]
    labels = axis.index if axis.kind != "position" else pd.RangeIndex(len(axis))
    try:
        rows = pd.Series(range(len(axis)), labels).sort_index().loc[span]
    except (TypeError, ValueError, KeyError):
        raise InputError(
            f"holdout={span!r} does not suit the labels {axis.say(0)} to {axis.say(-1)}."
        ) from None
    return np.isin(entries(shape, dimensions), rows).reshape(shape)


def _times(axes: Axes) -> list[tuple[Axis, tuple[int, ...]]]:
    return [(axis, over) for axis, over in every_coordinate(axes) if axis.timed]


def series_numbers(axes: Axes) -> Ints:
    """Return for each element which series it is in: that of its site, depth and so on."""
    shape = tuple(map(len, axes))
    labels: list[Ints] = [np.zeros(int(np.prod(shape)), dtype=np.intp)]
    for _, over in _times(axes)[:1]:
        labels += [entries(shape, [j]) for j in range(len(axes)) if j not in over]
        levels = axes[over[0]].naming if axes[over[0]].kind == "points" else ()
        for level in (level for level in levels if not level.timed):
            labels.append(np.unique(level.labels, return_inverse=True)[1][entries(shape, over)])
    return np.unique(np.column_stack(labels), axis=0, return_inverse=True)[1].ravel()
