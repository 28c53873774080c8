"""Correlation lengths as users state them, and the distances that they imply."""

import datetime
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from histmatch._errors import InputError, check_number, listing
from histmatch._types import Floats
from histmatch.problem.labels import Axes, Axis

Lengths = tuple[float | str, ...]
"""For each axis, a length in its units or "300 km"; 0 where errors are independent."""

_EARTH = 6371.0  # km
_LONG = re.compile(r"\s*(\d+\.?\d*)\s*(month|year)s?\s*")
_KM = re.compile(r"\s*(\d+\.?\d*)\s*km\s*")


def _length(name: str, given: Any, axis: Axis) -> float | str | None:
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
        timed = axis.kind in ("date", "zoned date", "duration")
        return check_number(name, days, above=0) if timed else None
    return None if axis.kind == "text" else check_number(name, given, least=0)


def check_lengths(name: str, given: Any, axes: Axes) -> Lengths:
    """Read one length for all the axes that it suits, or a dict of them by axis."""
    if given is None:
        return ()
    if not axes:
        raise InputError(f"{name} is for a target that is an array; this one is a single number.")
    found: list[float | str] = [0.0] * len(axes)
    names = [axis.name for axis in axes]
    for key, length in given.items() if isinstance(given, Mapping) else [(None, given)]:
        if key is not None and key not in names:
            raise InputError(f"{name} names the axis {key!r}, but the target has {listing(names)}.")
        each = {j: _length(name, length, axes[j]) for j, n in enumerate(names) if key in (None, n)}
        each = {j: own for j, own in each.items() if own is not None}
        if not each or len({"date" in axes[j].kind for j in each}) > 1:
            raise InputError(
                f"{name}={length!r} does not suit the axes {listing(names)}. A time needs dates "
                "(years that are numbers take a number), km need axes named lat and lon, and a "
                "number needs one unit. Or give a dict by axis."
            )
        for j, own in each.items():
            found[j] = own or 0.0
    on_globe = {axes[j].key: own for j, own in enumerate(found) if isinstance(own, str)}
    if on_globe and not ("lat" in on_globe and on_globe["lat"] == on_globe.get("lon")):
        raise InputError(f"{name} in km must be the same for two axes, named lat and lon.")
    return tuple(found) if any(found) else ()


def places(lengths: Lengths, axes: Axes) -> Floats | None:
    """Return a point for each element, such that their distances are in correlation lengths."""
    if not lengths:
        return None
    parts, globe = [], {}
    grid = np.indices([len(axis) for axis in axes]).reshape(len(axes), -1)
    for axis, length, rows in zip(axes, lengths, grid, strict=True):
        if isinstance(length, str):
            globe[axis.key], radius = np.radians(axis.places[rows]), _EARTH / float(length[:-3])
        else:
            parts.append((axis.places[rows] - axis.places[0]) / length if length else 1e3 * rows)
    if globe:  # straight lines through the globe, along which the correlation is a valid one
        lat, lon = globe["lat"], globe["lon"]
        unit = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
        parts += [radius * part for part in unit]
    return np.column_stack(parts)
