"""Writing labelled arrays as the CF conventions define them, so that they read back the same."""

import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from histmatch.problem.dates import Dates
from histmatch.problem.labels import Axis, Labelled

_DETAILS = "histmatch_labels"  # an attribute for what the conventions cannot say
_ROLES = {
    "id": {"cf_role": "timeseries_id"},
    "lat": {"standard_name": "latitude"},
    "lon": {"standard_name": "longitude"},
}
_MILLISECONDS = {"days": 86_400_000, "seconds": 1000, "milliseconds": 1}

Variable = tuple[tuple[str, ...], Any, dict[str, str]]


class DatasetParts:
    """The `variables` and `coordinates` of a Dataset, whose labels avoid the names `taken`."""

    def __init__(self, taken: Collection[str]) -> None:
        self.variables: dict[str, Variable] = {}
        self.coordinates: dict[str, Variable] = {}
        self._taken = {"", *taken}
        self._dimensions: dict[object, str] = {}
        self._details: dict[str, dict[str, dict[str, object]]] = {}

    def add(self, name: str, array: Labelled, leading: tuple[str, ...] = ()) -> None:
        """Add a variable whose values have some `leading` dimensions before those of its axes."""
        dimensions: list[str] = []
        for j, axis in enumerate(array.axes):
            curvilinear = any(each.across for each in axis.coordinates)
            key = (axis, array.axes if curvilinear else (), array.axes[:j].count(axis))
            if key not in self._dimensions or not axis.name:
                self._dimensions[key] = self._free(axis.name, f"{name}_{axis.name or j}")
            dimensions.append(self._dimensions[key])
        details: dict[str, dict[str, object]] = {}
        for j, dimension in enumerate(dimensions):
            if dimension not in self._details:
                self._details[dimension] = self._add_labels(name, array, j, dimensions)
            details |= self._details[dimension]
        attributes = {"units": array.units} if array.units else {}
        if details:
            attributes[_DETAILS] = json.dumps(details)
        self.variables[name] = (*leading, *dimensions), array.values, attributes

    def _free(self, name: str, otherwise: str) -> str:
        name = otherwise if name in self._taken else name
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def _add_labels(
        self, name: str, array: Labelled, j: int, dimensions: Sequence[str]
    ) -> dict[str, dict[str, object]]:
        """Add the coordinates of one dimension, and return what they leave unsaid."""
        axis = array.axes[j]
        names = [each.name for each in array.axes]
        written = {dimensions[j]: axis}
        for k, each in enumerate(axis.coordinates):
            written[self._free(each.name, f"{name}_{each.name or k}")] = each
        details = {}
        for title, labels in written.items():
            over = [j, *map(names.index, labels.across)]
            shape = [len(array.axes[k]) for k in over]
            if labels.kind not in ("points", "position"):
                self._add_coordinate(title, labels, tuple(dimensions[k] for k in over), shape)
            if unsaid := _unsaid(title, labels):
                details[title] = unsaid
        return details

    def _add_coordinate(
        self, title: str, axis: Axis, dimensions: tuple[str, ...], shape: Sequence[int]
    ) -> None:
        columns = [axis.labels, *(axis.periods[:2] if axis.periods else ())]
        attributes = dict(_ROLES.get(axis.role, {}))
        # netCDF's times have no zone of their own, but texts do.
        as_texts = axis.kind == "zoned date" and not axis.periods
        if axis.dated and not as_texts and "NaT" not in axis.labels:
            values, attributes = _times(axis, columns)
        else:
            values = np.array(columns)
            if units := "days" if axis.kind == "duration" else axis.units:
                attributes["units"] = units
        if axis.periods:
            attributes["bounds"] = self._free(f"{title}_bounds", title)
            edges = values[1:].T.reshape(*shape, 2)
            self.variables[attributes["bounds"]] = (*dimensions, "bounds_ends"), edges, {}
        self.coordinates[title] = dimensions, values[0].reshape(shape), attributes


def _times(axis: Axis, columns: Sequence[Sequence[str]]) -> tuple[Any, dict[str, str]]:
    """Return dates as whole numbers of the largest unit that allows it, and their attributes."""
    calendar = axis.own_calendar
    days = np.array([Dates.of(texts).days(calendar, bounds=True) for texts in columns])
    counts = np.rint(days * _MILLISECONDS["days"]).astype(np.int64)
    unit = next(name for name, size in _MILLISECONDS.items() if not (counts % size).any())
    origin = "1970-01-01 00:00:00 UTC" if axis.utc else "1970-01-01"
    if axis.kind == "zoned date":  # the same instant, since a time in UTC is read as without a zone
        origin = "1970-01-01 01:00:00 +01:00"
    attributes = {"units": f"{unit} since {origin}", "calendar": calendar or "proleptic_gregorian"}
    return counts // _MILLISECONDS[unit], attributes


def _unsaid(title: str, axis: Axis) -> dict[str, object]:
    details = {
        "level": axis.role == "level",
        "duration": axis.kind == "duration",
        "closed_right": axis.periods is not None and axis.periods.closed_right,
    }
    found: dict[str, object] = {key: True for key, holds in details.items() if holds}
    return found if title == axis.name else found | {"name": axis.name}


def restored(array: Labelled, attributes: Mapping[str, Any]) -> Labelled:
    """Return an array with what `DatasetParts` has said of its labels in its `attributes`."""
    if _DETAILS not in attributes:
        return array
    try:
        details = {title: dict(own) for title, own in json.loads(attributes[_DETAILS]).items()}
    except (ValueError, TypeError, AttributeError):
        return array

    def name_of(title: str) -> str:
        return str(details.get(title, {}).get("name", title))

    def axis_as_written(axis: Axis) -> Axis:
        own = details.get(axis.name, {})
        if own.get("duration") and axis.kind == "number":
            axis = replace(axis, kind="duration", units="")
        if own.get("closed_right") and axis.periods:
            axis = replace(axis, periods=axis.periods._replace(closed_right=True))
        return replace(
            axis,
            name=name_of(axis.name),
            role="level" if own.get("level") else axis.role,
            coordinates=tuple(map(axis_as_written, axis.coordinates)),
            across=tuple(map(name_of, axis.across)),
        )

    return replace(array, axes=tuple(map(axis_as_written, array.axes)))
