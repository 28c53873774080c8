"""Correlation lengths as users state them, and the distances that they imply."""

import datetime
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import zip_longest

import numpy as np
import pandas as pd

from histmatch._errors import InputError, check_number, listing
from histmatch._types import Floats
from histmatch.problem.labels import Axes, Axis, entries, every_coordinate

Lengths = tuple[float | str, ...]
"""For each axis and then each further coordinate: a length in its units, "300 km", or 0."""

_EARTH = 6371.0  # km
_APART = 1e3  # correlation lengths between elements whose errors are independent
_TIMES = ("date", "zoned date", "duration")
_LONG = re.compile(r"\s*(\d+\.?\d*)\s*(month|year)s?\s*")
_KM = re.compile(r"\s*(\d+\.?\d*)\s*km\s*")


def _length(name: str, given: object, axis: Axis) -> float | str | None:
    """Return None if the length is of a kind that this axis does not measure."""
    if isinstance(given, str) and (km := _KM.fullmatch(given)):
        return (
            f"{check_number(name, float(km[1]), above=0)} km"
            if axis.key in ("lat", "lon")
            else None
        )
    if isinstance(given, str | datetime.timedelta | np.timedelta64):
        days = None
        if isinstance(given, str) and (long := _LONG.fullmatch(given)):
            given = f"{float(long[1]) * 365.25 / (12 if long[2] == 'month' else 1)} days"
        with suppress(ValueError):
            if not isinstance(given, str) or re.search("[a-zA-Z]", given):
                days = pd.Timedelta(given) / pd.Timedelta(days=1)
        if days is None:
            raise InputError(
                f"{name} must be a number, or like '10 days' or '300 km'; got {given!r}."
            )
        timed = axis.kind in _TIMES
        return check_number(name, days, above=0) if timed else None
    return None if axis.kind in ("text", "points") else check_number(name, given, least=0)


def _measured(axes: Axes) -> list[tuple[Axis, tuple[int, ...]]]:
    """Return the labels that can have a length, each with its dimensions.

    These are the axes themselves, and then their further coordinates.
    """
    further = [each for each in every_coordinate(axes) if not any(each[0] is a for a in axes)]
    return [*((axis, (j,)) for j, axis in enumerate(axes)), *further]


def check_lengths(name: str, given: object, axes: Axes) -> Lengths:
    """Read one length for all the labels that it suits, or a dict of them by name."""
    if given is None:
        return ()
    if not axes:
        raise InputError(f"{name} is for a target that is an array; this one is a single number.")
    labels = [axis for axis, _ in _measured(axes)]
    found: list[float | str] = [0.0] * len(labels)
    names = [axis.name for axis in labels]
    known = listing(n for n, axis in zip(names, labels, strict=True) if axis.kind != "points")
    for key, length in given.items() if isinstance(given, Mapping) else [(None, given)]:
        if key is not None and key not in names:
            raise InputError(f"{name} names the axis {key!r}, but the target has {known}.")
        chosen = [j for j, own in enumerate(names) if key in (None, own)]
        each = {j: own for j in chosen if (own := _length(name, length, labels[j])) is not None}
        if key is None:
            each = _unnamed(each, labels, len(axes))
        if not each or len({labels[j].dated for j in each}) > 1:
            raise InputError(
                f"{name}={length!r} does not suit the axes {known}. A time needs dates "
                "(years that are numbers take a number), km need coordinates named lat and lon, "
                "and a number needs one unit. Or give a dict by axis."
            )
        for j, own in each.items():
            found[j] = own or 0.0
    on_globe = {labels[j].key: own for j, own in enumerate(found) if isinstance(own, str)}
    if on_globe and not ("lat" in on_globe and on_globe["lat"] == on_globe.get("lon")):
        raise InputError(f"{name} in km must be the same for two axes, named lat and lon.")
    while len(found) > len(axes) and not found[-1]:
        found.pop()
    return tuple(found) if any(found) else ()


def unit_lengths(name: str, keys: Sequence[str] | None, axes: Axes) -> Lengths:
    """Return one km, day or unit of the labels, along the axes that `keys` name or that suit."""
    suited = []
    for unit in ("1 km", "1 day"):
        with suppress(InputError):
            suited.append(check_lengths(name, dict.fromkeys(keys, unit) if keys else unit, axes))
    if len(suited) > 1:
        raise InputError(
            f"{name} could be estimated in space or in time. Give a dict by axis, with 'estimate' "
            "for one of them and a length for the other."
        )
    return suited[0] if suited else check_lengths(name, dict.fromkeys(keys, 1) if keys else 1, axes)


def unit_name(units: Lengths, axes: Axes) -> str:
    """Return "km" or "days" for some `unit_lengths`, or nothing for the labels' own units."""
    if any(isinstance(unit, str) for unit in units):
        return "km"
    along = (axis for (axis, _), unit in zip(_measured(axes), units, strict=False) if unit)
    return "days" if any(axis.kind in _TIMES for axis in along) else ""


def with_length(stated: Lengths, units: Lengths, length: float) -> Lengths:
    """Return the `stated` lengths, and `length` along the axes that have `unit_lengths`."""
    return tuple(
        f"{length} km" if isinstance(unit, str) else unit * length or own
        for own, unit in zip_longest(stated, units, fillvalue=0.0)
    )


def _unnamed(
    lengths: dict[int, float | str], labels: Sequence[Axis], dimensions: int
) -> dict[int, float | str]:
    """Keep the labels that one length without a name is for: not an elevation, say, beside them."""
    axes = {j: own for j, own in lengths.items() if j < dimensions}
    further = {j: own for j, own in lengths.items() if labels[j].role != "id" and j >= dimensions}
    placing = {
        j: own
        for j, own in further.items()
        if labels[j].role == "level" or labels[j].timed or labels[j].key in ("lat", "lon", "x", "y")
    }
    return axes or placing or further


def places(lengths: Lengths, axes: Axes) -> Floats | None:
    """Return a point for each element, such that their distances are in correlation lengths."""
    if not lengths:
        return None
    shape = tuple(map(len, axes))
    measured = _measured(axes)
    sizes = [*lengths, *[0.0] * (len(measured) - len(lengths))]
    spanned = {j for (_, own), size in zip(measured, sizes, strict=True) if size for j in own}
    parts = []
    globe = {}
    for k, ((axis, dimensions), size) in enumerate(zip(measured, sizes, strict=True)):
        rows = entries(shape, dimensions)
        if isinstance(size, str):
            globe[axis.key] = np.radians(axis.places[rows])
            radius = _EARTH / float(size[:-3])
        elif size:
            parts.append((axis.places[rows] - axis.places[0]) / size)
        elif k < len(axes) and k not in spanned:
            parts.append(_APART * rows)
        elif k >= len(axes) and dimensions[0] in spanned and _separates(axis, measured, sizes):
            parts.append(_APART * np.unique(axis.labels, return_inverse=True)[1][rows])
    if globe:  # straight lines through the globe, along which the correlation is a valid one
        lat = globe["lat"]
        lon = globe["lon"]
        unit = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
        parts += [radius * part for part in unit]
    return np.column_stack(parts)


def distances_along(units: Lengths, axes: Axes) -> Floats:
    """Return a point for each element, in these `unit_lengths` and along their axes alone."""
    near = places(units, axes)
    nearer = places(with_length((), units, 2.0), axes)
    assert near is not None
    assert nearer is not None
    return 2 * (near - nearer)  # what sets independent elements apart is the same in both


def _separates(
    axis: Axis, measured: Sequence[tuple[Axis, tuple[int, ...]]], sizes: Sequence[float | str]
) -> bool:
    """Tell whether errors are independent between the labels of a coordinate without a length.

    They are between dates, and between sites unless a length in space relates those.
    """
    if axis.timed:
        return axis.role == "level"
    spatial = any(size and not own.timed for (own, _), size in zip(measured, sizes, strict=True))
    if spatial:
        return axis.role == "level" and axis.kind != "text"
    return axis.role in ("level", "id") or axis.key in ("lat", "lon")
