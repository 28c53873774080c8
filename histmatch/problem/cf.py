"""Reading the labels of xarray's objects, as the CF conventions define them."""

import re
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from histmatch._errors import InputError, MissingExtraError
from histmatch._types import Floats
from histmatch.problem.dates import FIXED_CALENDARS, Dates, month_start, shortened
from histmatch.problem.indexes import as_months, axis_of
from histmatch.problem.labels import Axes, Axis, Periods, positions

if TYPE_CHECKING:
    import xarray as xr

# the coordinates that carry a time's bounds
_START = "{} (start)"
_END = "{} (end)"
_BOUND = "bound_of"
_SINCE = re.compile(r"\s*(\w+?)s?\s+since\s+(\d+)-(\d+)(?:-(\d+))?(.*)", re.IGNORECASE)
_ZONE = re.compile(r"(?:(UTC|GMT|Z)|[\d\s]([+-][\d:]+))\s*$")
_SECONDS = {"day": 86400, "hour": 3600, "minute": 60, "second": 1}
_CALENDARS = {"365_day": "noleap", "366_day": "all_leap"}
_GEOGRAPHIC = {
    "lat": re.compile(r"latitude|degrees?_?(north|n)"),
    "lon": re.compile(r"longitude|degrees?_?(east|e)"),
}


def is_xarray(given: object) -> bool:
    """Tell whether this is a DataArray or a Dataset, without importing xarray."""
    return hasattr(given, "dims") and hasattr(given, "coords")


def with_coordinates(dataset: "xr.Dataset") -> "xr.Dataset":
    """Return a Dataset each of whose variables carries all that labels it.

    That is the station ids, the latitudes and longitudes along its dimensions, and the bounds of
    its times, which xarray keeps apart because they have a further dimension.
    """
    for name, variable in list(dataset.data_vars.items()):
        named = Axis(str(name), "number", (), role=_role(variable))
        locates = named.key in ("lat", "lon") or named.role == "id"
        if locates and variable.ndim and len(dataset.data_vars) > 1:
            dataset = dataset.set_coords(name)
    for name, coordinate in list(dataset.coords.items()):
        bounds = _stated(coordinate, "bounds")
        if bounds not in dataset.variables:
            continue
        edges = dataset[bounds].variable
        dataset = dataset.drop_vars(bounds)
        corners = [dim for dim in edges.dims if dim not in coordinate.dims]
        if not _is_time(coordinate) or len(corners) != 1:
            continue
        for title, k in ((_START, 0), (_END, -1)):
            edge = edges.isel({corners[0]: k}).copy()
            inherited = {key: _stated(coordinate, key) for key in ("units", "calendar")}
            edge.attrs = inherited | {_BOUND: name}
            dataset = dataset.assign_coords({title.format(name): edge})
    return dataset


def axes_of_array(array: "xr.DataArray") -> Axes:
    """Return an axis for each dimension of a DataArray, with its further coordinates."""
    further: dict[object, list[Axis]] = {dim: [] for dim in array.dims}
    for name, coordinate in array.coords.items():
        level = any(name in index.names for index in array.indexes.values())
        if (
            coordinate.ndim
            and name not in array.dims
            and _BOUND not in coordinate.attrs
            and not level
        ):
            first, *others = (dim for dim in array.dims if dim in coordinate.dims)
            own = _labels(array, name, coordinate.transpose(first, *others))
            further[first].append(replace(own, across=tuple(map(str, others))))
    axes = []
    for dim, size in zip(array.dims, array.shape, strict=True):
        if dim not in array.coords:
            axis = positions(size, str(dim))
        elif isinstance(array.indexes.get(dim), pd.MultiIndex):
            axis = axis_of(array.indexes[dim], dim)
        else:
            axis = _labels(array, dim, array.coords[dim])
        if axis.kind == "position" and any(not each.across for each in further[dim]):
            axis = replace(axis, kind="points")
        axes.append(replace(axis, coordinates=(*axis.coordinates, *further[dim])))
    return tuple(axes)


def single_labels(array: "xr.DataArray") -> Axes:
    """Return the coordinates that hold for a whole DataArray, such as the depth that was chosen."""
    return tuple(
        _labels(array, name, coordinate)
        for name, coordinate in array.coords.items()
        if not coordinate.ndim and _BOUND not in coordinate.attrs
    )


def _stated(variable: "xr.DataArray", key: str) -> str:
    """Return an attribute, wherever xarray's decoding has put it."""
    return str(variable.attrs.get(key, variable.encoding.get(key, "")))


def _role(variable: "xr.DataArray") -> str:
    if _stated(variable, "cf_role").endswith("_id"):
        return "id"
    said = (_stated(variable, key).casefold() for key in ("standard_name", "units"))
    return next((r for text in said for r, form in _GEOGRAPHIC.items() if form.fullmatch(text)), "")


def _is_time(coordinate: "xr.DataArray") -> bool:
    if coordinate.dtype.kind == "M" or _SINCE.match(_stated(coordinate, "units")):
        return True
    return bool(coordinate.size) and hasattr(coordinate.values.flat[0], "calendar")


def _labels(array: "xr.DataArray", name: object, coordinate: "xr.DataArray") -> Axis:
    if not _is_time(coordinate):
        axis = axis_of(coordinate.values.ravel(), name)
        units = _stated(coordinate, "units") if axis.kind == "number" else ""
        return replace(axis, role=_role(coordinate), units=units)
    axis = _times(name, coordinate)
    method = re.search(rf"\b{re.escape(str(name))}:\s*(\w+)", _stated(array, "cell_methods"))
    if method and method[1] == "point":
        return replace(axis, periods=None)
    if _START.format(name) not in array.coords:
        return replace(axis, bounds_lost=bool(_stated(coordinate, "bounds")))
    starts, ends = (_times(name, array.coords[t.format(name)]).labels for t in (_START, _END))
    instants = any(start == end for start, end in zip(starts, ends, strict=True))
    return axis if instants else replace(axis, periods=Periods(starts, ends))


def _times(name: object, coordinate: "xr.DataArray") -> Axis:
    """Read times, whether or not xarray has decoded them."""
    values = coordinate.values.ravel()
    units = _stated(coordinate, "units")
    calendar = _stated(coordinate, "calendar").lower() or "standard"
    since = _SINCE.match(units)
    if values.dtype.kind in "iuf" and since and since[1].lower() in ("month", "year"):
        return _whole_months(str(name), values, since, _CALENDARS.get(calendar, calendar))
    stored = np.dtype(coordinate.encoding.get("dtype", values.dtype))
    if values.dtype.kind in "iuf":
        values = _decoded(values, units, calendar)
    axis = axis_of(values, name)
    if since is None or "NaT" in axis.labels:
        return axis
    if stored == np.float32 and since[1].lower() in _SECONDS:
        axis = _rounded(axis, values, since)
    if zone := _ZONE.search(since[5]):
        if not zone[2] or not zone[2].strip("+-0:"):
            return replace(axis, utc=True)
        # Decoding has turned these into UTC, which is not the clock that their file keeps.
        texts = (text if "T" in text else f"{text}T00:00:00" for text in axis.labels)
        return replace(axis, kind="zoned date", labels=tuple(f"{text}+00:00" for text in texts))
    return axis


def _decoded(numbers: Floats, units: str, calendar: str) -> Any:
    try:
        import cftime
    except ImportError:
        raise MissingExtraError(f"reading times in {units!r}", "netcdf") from None
    try:
        return cftime.num2date(numbers.astype(float), units, calendar)
    except ValueError as error:
        raise InputError(f"times in {units!r} cannot be read ({error}).") from None


def _whole_months(name: str, numbers: Floats, since: re.Match[str], calendar: str) -> Axis:
    """Read "months since" and "years since" as models mean them: by the calendar's own months."""
    length = 1 if since[1].lower() == "month" else 12
    origin = 12 * (int(since[2]) - 1970) + int(since[3]) - 1
    # Twelfths of a year are written to a few digits, and must not fall into the month before.
    counts = np.floor(numbers * length + 1e-2).astype(int)
    calendar = calendar if calendar in FIXED_CALENDARS else ""
    if len(set(counts.tolist())) < len(counts):
        raise InputError(
            f"{name!r} has several times in one month of {since[0]!r}, a unit without a fixed "
            "length. Write them as days since that date."
        )
    axis = Axis(name, "date", tuple(map(month_start, origin + counts)), calendar=calendar)
    if length == 1 or (np.diff(counts) % 12).any():
        return as_months(axis)
    years = replace(axis, labels=tuple(map(month_start, origin + counts // 12 * 12)))
    return as_months(years, 12)


def _rounded(axis: Axis, times: Any, since: re.Match[str]) -> Axis:
    """Take single-precision times to the roundest unit that explains them all."""
    origin = Dates.of([f"{int(since[2]):04}-{int(since[3]):02}-{int(since[4] or 1):02}"])
    unit = _SECONDS[since[1].lower()]
    largest = np.abs(axis.places - origin.days(axis.own_calendar)).max() * 86400 / unit
    error = float(np.spacing(np.float32(largest))) * unit
    seconds = axis.dates.time * 86400
    for step in (86400, 3600, 1800, 900, 600, 60, 1):
        shifts = np.round(seconds / step) * step - seconds
        if np.abs(shifts).max() <= error:
            moves = pd.to_timedelta(shifts, unit="s")
            moved = times + (
                moves.to_numpy() if times.dtype.kind == "M" else moves.to_pytimedelta()
            )
            return replace(axis, labels=tuple(map(shortened, axis_of(moved).labels)))
    return axis
