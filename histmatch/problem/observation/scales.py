"""Putting two sets of labels on one scale of numbers, whatever their kinds, calendars and units."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from histmatch._types import Floats, Ints
from histmatch.problem.dates import Dates
from histmatch.problem.indexes import as_months, axis_of
from histmatch.problem.labels import Axis
from histmatch.problem.observation.weights import PairingError
from histmatch.problem.units import conversion
from histmatch.problem.written_dates import readings

_SECOND = 1.001 / 86400  # in days, and enough for a period that is said to end at 23:59:59
_DIGITS = 1e-6  # labels that have been through single precision, or a text of seven digits


@dataclass(frozen=True, eq=False)
class Line:
    """Labels as numbers, with `starts` and `ends` if they stand for periods.

    Labels within the `slack` of each other are equal. Texts are not `ordered`, and longitudes are
    `circular`. Along a `timed` line a run may end early.
    """

    places: Floats
    slack: float = 0.0
    starts: Floats | None = None
    ends: Floats | None = None
    closed_right: bool = False
    ordered: bool = True
    circular: bool = False
    timed: bool = False

    def __len__(self) -> int:
        return len(self.places)

    def take(self, rows: Ints) -> "Line":
        """Return some of the labels."""
        if self.starts is None or self.ends is None:
            return replace(self, places=self.places[rows])
        return replace(
            self, places=self.places[rows], starts=self.starts[rows], ends=self.ends[rows]
        )

    def middles(self) -> "Line":
        """Return the labels as instants, each period by its middle."""
        if self.starts is None or self.ends is None:
            return self
        return replace(self, places=(self.starts + self.ends) / 2, starts=None, ends=None)


def least_step(places: Floats) -> float:
    """Return the distance between the two nearest labels that differ; infinite if none do."""
    return float(np.diff(np.unique(places[np.isfinite(places)])).min(initial=np.inf))


def on_one_scale(own: Axis, wanted: Axis) -> tuple[Line, Line]:
    """Return an output's labels and a target's as numbers that can be compared."""
    own, wanted = _read_like(own, wanted), _read_like(wanted, own)
    if own.dated and wanted.dated:
        return _dates(own, wanted)
    if own.kind == wanted.kind == "text":
        return _texts(own, wanted)
    if {own.kind, wanted.kind} <= {"number", "duration", "position"}:
        return _numbers(own, wanted)
    raise PairingError(
        f"has labels such as {own.say(0)!r}, each a {own.kind}, and its target such as "
        f"{wanted.say(0)!r}, each a {wanted.kind}; label both in the same way"
    )


def _read_like(axis: Axis, other: Axis) -> Axis:
    """Read texts and numbers as the dates or the numbers that the other side has, if they are."""
    if axis.kind == "text" and other.kind == "number":
        with suppress(ValueError):
            return replace(axis, kind="number", labels=tuple(map(float, axis.labels)))
    if axis.kind == "text" and other.dated:
        return _doubtful_dates(axis, other)
    if axis.kind == "number" and other.dated and all(label % 1 == 0 for label in axis.labels):
        digits = [f"{label:.0f}" for label in axis.labels]
        if axis.time_unit == "year":
            return as_months(axis_of([f"{year:0>4}-01-01" for year in digits], axis.name), 12)
        if all(len(text) == len("20200301") for text in digits):
            dates = axis_of([f"{text[:4]}-{text[4:6]}-{text[6:]}" for text in digits], axis.name)
            return dates if dates.dated else axis
    return axis


def _doubtful_dates(texts: Axis, other: Axis) -> Axis:
    """Choose the one order of day and month under which the two sides share their dates."""
    ways = [axis_of(dates, texts.name) for dates in readings(texts.labels).values()]
    least = min(len(set(texts.labels)), len(set(other.labels)))
    fitting = [way for way in ways if len(set(way.labels) & set(other.labels)) == least]
    if ways and len(fitting) != 1:
        raise PairingError(
            f"is labelled by dates such as {texts.labels[0]!r}, which could have the day or the "
            "month first; write them as 2020-03-31"
        )
    return fitting[0] if fitting else texts


def _texts(own: Axis, wanted: Axis) -> tuple[Line, Line]:
    codes: dict[str, int] = {}

    def line(axis: Axis) -> Line:
        numbers = [codes.setdefault(label.strip(), len(codes)) for label in axis.labels]
        return Line(np.array(numbers, dtype=float), ordered=False)

    return line(own), line(wanted)


def _numbers(own: Axis, wanted: Axis) -> tuple[Line, Line]:
    circular = "lon" in (own.key, wanted.key)
    geographic = circular or "lat" in (own.key, wanted.key)
    source, destination = ("", "") if geographic else (_units(own), _units(wanted))
    unknown = own.kind != wanted.kind and "duration" in (own.kind, wanted.kind)
    change = conversion(source, destination)
    if change is None or (unknown and not (source and destination)):
        raise PairingError(
            f"has its labels in {source or 'unstated units'}, which cannot be converted to its "
            f"target's {destination or 'unstated ones'}; label both in the same way"
        )

    def line(axis: Axis, factor: float, offset: float) -> Line:
        def scaled(labels: Sequence[float]) -> Floats:
            return np.asarray(np.array(labels, dtype=float) * factor + offset)

        found = Line(scaled(axis.labels), circular=circular, timed=own.timed or wanted.timed)
        if axis.periods is None:
            return found
        starts, ends, closed_right = axis.periods
        return replace(found, starts=scaled(starts), ends=scaled(ends), closed_right=closed_right)

    have = line(own, *change)
    want = line(wanted, 1, 0)
    both = np.append(have.places, want.places)
    size = 360.0 if circular else np.abs(want.places[np.isfinite(want.places)]).max(initial=0)
    steps = least_step(have.places), least_step(want.places)
    slack = min(_DIGITS * size, 0.01 * min(steps)) if (both % 1).any() else 0.0
    return replace(have, slack=slack), replace(want, slack=slack)


def _units(axis: Axis) -> str:
    return "day" if axis.kind == "duration" else axis.units or axis.time_unit or ""


def _dates(own: Axis, wanted: Axis) -> tuple[Line, Line]:
    """Count the days in the output's calendar, in which the target's dates keep their names."""
    own, wanted = _without_lost_bounds(own, wanted)
    zoned = [axis for axis in (own, wanted) if axis.kind == "zoned date"]
    unzoned = [axis for axis in (own, wanted) if axis.kind == "date" and not axis.utc]
    if zoned and unzoned and unzoned[0].periods is None:
        raise PairingError(
            "and its target must both have a time zone, or neither: only one of them has"
        )
    calendar = own.own_calendar

    def days(axis: Axis, dates: Dates, *, bounds: bool = False) -> Floats:
        found = dates.days(calendar, bounds=bounds)
        if zoned and unzoned and axis is unzoned[0]:
            # A calendar month has no zone of its own, and is that of the other side's clock.
            return found - _offsets(zoned[0].dates, found, calendar)
        return found

    def line(axis: Axis) -> Line:
        found = Line(days(axis, axis.dates), timed=True)
        if axis.periods is None:
            return found
        starts, ends = (days(axis, Dates.of(texts), bounds=True) for texts in axis.periods[:2])
        return replace(found, starts=starts, ends=ends, closed_right=axis.periods.closed_right)

    have = line(own)
    want = line(wanted)
    slack = min(_SECOND, 0.01 * least_step(have.places), 0.01 * least_step(want.places))
    return replace(have, slack=slack), replace(want, slack=slack)


def _offsets(clock: Dates, local_days: Floats, calendar: str) -> Floats:
    """Return how far a clock is ahead of UTC at some of its own times, by its next reading."""
    shown = clock.days(calendar, local=True)
    order = np.argsort(shown, kind="stable")
    following = np.searchsorted(shown[order], local_days - _SECOND)
    return np.asarray(clock.offset[order[np.minimum(following, len(order) - 1)]])


def _without_lost_bounds(own: Axis, wanted: Axis) -> tuple[Axis, Axis]:
    """Deal with stamps whose bounds are lost. One at midnight may begin its period, or end it."""
    lost = [axis for axis in (own, wanted) if axis.bounds_lost and not axis.dates.time.any()]
    if not lost:
        return own, wanted
    bounded = all(axis.bounds_lost or axis.periods for axis in (own, wanted))
    ending = any(axis.periods and axis.periods.ends == axis.labels for axis in (own, wanted))
    monthly = (lost[0].dates.day == 1).all()
    if (len(lost) == 2 or (bounded and ending)) and set(own.labels) & set(wanted.labels):
        return replace(own, periods=None), replace(wanted, periods=None)  # both stamp alike
    if not monthly and least_step(lost[0].places) > 27:
        return own, wanted  # each stamp lies within its month
    whose = "has" if lost[0] is own else "has a target with"
    raise PairingError(
        f"{whose} times whose bounds did not come with the DataArray, so {lost[0].labels[0]} may "
        "begin its period or end it. Give the Dataset with its bounds, or label the values with a "
        "PeriodIndex"
    )
