"""The dates, coordinates and names along an array's axes."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from histmatch._types import Floats, Ints
from histmatch.problem.dates import Dates, month_start

Kind = Literal["date", "zoned date", "duration", "number", "text", "points", "position"]

_SYNONYMS = {"latitude": "lat", "longitude": "lon", "long": "lon"}
TIME_UNITS = ("second", "minute", "hour", "day", "week", "month", "year")


class Periods(NamedTuple):
    """The interval that each label stands for. It holds its start, or its end if `closed_right`."""

    starts: tuple[Any, ...]
    ends: tuple[Any, ...]
    closed_right: bool = False


@dataclass(frozen=True)
class Axis:
    """One axis of an array, or a further coordinate along it.

    Attributes
    ----------
    name
        It may be empty.
    kind, labels
        ISO texts for a "date" or a "zoned date", days for a "duration", or any "number" or "text".
        The 0, 1, 2, … of an axis without labels are each a "position", or "points" if the axis has
        `coordinates` that label it.
    periods
        The intervals, if the labels stand for such.
    bounds_lost
        The source named time bounds, which did not come with the array.
    calendar
        One of `FIXED_CALENDARS`, or empty for the usual one.
    utc
        The dates are stated to be in UTC, so they meet dates with a zone as well as those without.
    units
        Those of numbers, if stated.
    role
        "lat", "lon" or "id" by the CF conventions, or "level" for part of a joint index.
    coordinates
        Further labels, such as station ids or the levels of an index.
    across
        For a coordinate of a curvilinear grid, the later axes over which it also runs.
    """

    name: str
    kind: Kind
    labels: tuple[Any, ...]
    periods: Periods | None = None
    bounds_lost: bool = False
    calendar: str = ""
    utc: bool = False
    units: str = ""
    role: str = ""
    coordinates: tuple["Axis", ...] = ()
    across: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.labels)

    def __reduce__(self) -> tuple[type["Axis"], tuple[object, ...]]:
        """Leave the cached values behind, since a text's hash differs between processes."""
        return Axis, tuple(getattr(self, field.name) for field in fields(self))

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.name, self.labels, self.coordinates))

    @property
    def key(self) -> str:
        """The name as it is compared."""
        if self.role in ("lat", "lon"):
            return self.role
        name = self.name.strip().casefold()
        return _SYNONYMS.get(name, name)

    @property
    def dated(self) -> bool:
        """Whether the labels are dates, with a zone or without."""
        return self.kind in ("date", "zoned date")

    @property
    def time_unit(self) -> str | None:
        """The unit of time that the axis is named after, as in ``day`` or ``Years``."""
        name = self.key.removesuffix("s")
        return name if name in TIME_UNITS else None

    @property
    def timed(self) -> bool:
        """Whether the labels are times, by their kind or by the axis's name."""
        if self.kind != "number":
            return self.dated or self.kind == "duration"
        word = self.key.replace("_", " ").replace("(", " ").replace("[", " ").split(" ")[0]
        return word.removesuffix("s") in ("t", "time", "date", "step", "timestep", *TIME_UNITS)

    @cached_property
    def dates(self) -> Dates:
        """The labels of a dated axis, taken apart."""
        return Dates.of(self.labels)

    @cached_property
    def own_calendar(self) -> str:
        """The calendar that was stated, or that of 360 days if no other has these dates."""
        impossible = not self.calendar and np.isnan(self.dates.days("")).any()
        return "360_day" if impossible else self.calendar

    @cached_property
    def places(self) -> Floats:
        """The labels as numbers: days for dates, and positions for texts."""
        if self.kind == "text":
            return np.arange(len(self), dtype=float)
        if self.dated:
            return self.dates.days(self.own_calendar)
        return np.array(self.labels, dtype=float)

    @cached_property
    def naming(self) -> tuple["Axis", ...]:
        """The coordinates by which a reader knows the points of this axis."""
        along = [each for each in self.coordinates if not each.across]
        for role in ("level", "id"):
            if chosen := [each for each in along if each.role == role]:
                return tuple(chosen)
        distinct = [each for each in along if len(set(each.labels)) == len(each)]
        return tuple([each for each in distinct if each.kind == "text"][:1] or along)

    @cached_property
    def index(self) -> "pd.Index[Any]":
        """The labels for a table or a plot. Dates that pandas cannot hold stay texts."""
        if self.kind == "points":
            levels = [each.index for each in self.naming]
            return pd.MultiIndex.from_arrays(levels) if levels[1:] else levels[0]
        index: pd.Index[Any] = pd.Index(self.labels)
        if self.kind == "duration":
            index = pd.to_timedelta(index, unit="D").round("ms")
        elif self.dated:
            several_zones = len(set(self.dates.offset.tolist())) > 1
            dates = pd.to_datetime(index, format="ISO8601", errors="coerce", utc=several_zones)
            index = index if dates.hasnans else dates
        return index.rename(self.name or None)

    @cached_property
    def _short(self) -> bool:
        """Whether seven digits tell all the numbers apart."""
        distinct = set(self.labels)
        return len({f"{label:.7g}" for label in distinct}) == len(distinct)

    def say(self, k: int) -> str:
        """Write one label, exactly enough to tell it from any other."""
        if self.kind == "points":
            return ", ".join(each.say(k) for each in self.naming)
        if self.dated and self.periods:
            return _period(self.periods.starts[k], self.periods.ends[k])
        label = self.labels[k]
        if isinstance(label, str):
            return label
        text = f"{label:.7g}" if self._short and abs(label) < 1e4 else number_text(label)
        text = f"{text} days" if self.kind == "duration" else text
        return f"{self.name} {text}" if self.name else text

    def take(self, rows: Sequence[int]) -> "Axis":
        """Return some of the labels. Coordinates that run over other axes too are left out."""

        def chosen(values: tuple[object, ...]) -> tuple[Any, ...]:
            return tuple(values[k] for k in rows)

        periods = self.periods and self.periods._replace(
            starts=chosen(self.periods.starts), ends=chosen(self.periods.ends)
        )
        counting = self.kind in ("points", "position")
        return replace(
            self,
            labels=tuple(range(len(rows))) if counting else chosen(self.labels),
            periods=periods,
            coordinates=tuple(each.take(rows) for each in self.coordinates if not each.across),
        )


Axes: TypeAlias = tuple[Axis, ...]


@dataclass(frozen=True, eq=False)
class Labelled:
    """An array with an `Axis` for each dimension, and its `units` if they are stated."""

    values: Floats
    axes: Axes
    units: str = ""


def number_text(number: float) -> str:
    """Write a label without the digits that are only rounding, in either precision."""
    if number % 1 == 0 and abs(number) < 1e18:
        return str(int(number))
    single = np.float32(number) if abs(number) < 1e38 else None
    return str(single) if single is not None and float(single) == number else f"{number:.15g}"


def _period(start: str, end: str) -> str:
    """Write a month as ``2020-03``, a day as ``2020-03-01``, and any other by both its ends."""
    dates = Dates.of([start, end])
    if not dates.time.any():
        if (dates.day == 1).all() and end.startswith(month_start(dates.month[0] + 1)):
            return start[:7]
        next_day = np.diff(dates.day)[0] == 1 and np.diff(dates.month)[0] == 0
        next_month = dates.day[0] >= 28 and end.startswith(month_start(dates.month[0] + 1))
        if next_day or next_month:
            return start[:10]
    return f"{start}/{end}"


def positions(size: int, name: str = "") -> Axis:
    """Return an axis without labels."""
    return Axis(name, "position", tuple(range(size)))


def points(name: str, coordinates: Iterable[Axis]) -> Axis:
    """Return an axis that is labelled by several coordinates together."""
    levels = tuple(replace(each, role=each.role or "level") for each in coordinates)
    return Axis(name, "points", tuple(range(len(levels[0]))), coordinates=levels)


@lru_cache(maxsize=64)
def shared(axis: Axis) -> Axis:
    """Return one object for equal axes, so that many runs hold a grid's labels once."""
    return axis


def meaningful(axes: Axes | None) -> bool:
    """Tell whether any axis has labels of the user's."""
    return any(axis.kind != "position" or axis.coordinates for axis in axes or ())


def every_coordinate(axes: Axes) -> Iterator[tuple[Axis, tuple[int, ...]]]:
    """Yield each set of labels, with the dimensions over which it runs."""
    names = [axis.name for axis in axes]
    for j, axis in enumerate(axes):
        if axis.kind not in ("points", "position"):
            yield axis, (j,)
        for each in axis.coordinates:
            yield each, (j, *map(names.index, each.across))


def entries(shape: Sequence[int], dimensions: Sequence[int]) -> Ints:
    """Return for each element, row by row, its entry in a coordinate over some `dimensions`."""
    grid = np.indices(tuple(shape), sparse=True)
    flat = np.zeros((1,) * len(shape), dtype=np.intp)
    for j in dimensions:
        flat = flat * shape[j] + grid[j]
    return np.broadcast_to(flat, tuple(shape)).ravel()


def say(axes: Axes, index: Iterable[int]) -> str:
    """Write the labels of one element."""
    return ", ".join(axis.say(k) for axis, k in zip(axes, index, strict=True))


def axes_data(axes: Axes) -> list[Any]:
    """Return plain data from which `axes_from` rebuilds the axes."""
    data = []
    for axis in axes:
        details = {
            "periods": axis.periods and [*map(list, axis.periods[:2]), axis.periods.closed_right],
            "bounds_lost": axis.bounds_lost,
            "calendar": axis.calendar,
            "utc": axis.utc,
            "units": axis.units,
            "role": axis.role,
            "coordinates": axes_data(axis.coordinates),
            "across": list(axis.across),
        }
        stated = {key: value for key, value in details.items() if value}
        data.append([axis.name, axis.kind, list(axis.labels), *([stated] if stated else [])])
    return data


def axes_from(data: Iterable[Any]) -> Axes:
    """Rebuild axes."""
    axes = []
    for name, kind, labels, *rest in data:
        details = rest[0] if rest else {}
        periods = None
        if "periods" in details:
            starts, ends, closed_right = details["periods"]
            periods = Periods(tuple(starts), tuple(ends), closed_right)
        axis = Axis(
            name,
            kind,
            tuple(labels),
            periods=periods,
            bounds_lost=details.get("bounds_lost", False),
            calendar=details.get("calendar", ""),
            utc=details.get("utc", False),
            units=details.get("units", ""),
            role=details.get("role", ""),
            coordinates=axes_from(details.get("coordinates", ())),
            across=tuple(details.get("across", ())),
        )
        axes.append(axis)
    return tuple(axes)
