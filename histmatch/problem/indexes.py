"""Reading the labels of a pandas index, or of any list of them."""

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from histmatch.problem.dates import FIXED_CALENDARS, Dates, month_start, shortened
from histmatch.problem.labels import Axis, Periods, points
from histmatch.problem.written_dates import readings

_ISO = re.compile(r"\s*\d{4}-\d\d(-\d\d([T ]\d\d:.*)?)?\s*")
_ZONE = re.compile(r":\d\d.*(Z|[+-]\d\d:?\d*)\s*$")
_MODEL_DATE = re.compile(r"\d{4}-(0[1-9]|1[0-2])-(0[1-9]|[12]\d|30)(T\d\d:\d\d:\d\d)?")
_DAY = pd.Timedelta(days=1)


def axis_of(labels: Any, name: object = None) -> Axis:
    """Return the axis that an index, or any sequence of labels, describes."""
    index: Any = labels if isinstance(labels, pd.Index) else pd.Index(labels)
    stated = index.name if name is None else name
    title = "" if stated is None else str(stated)
    if isinstance(index, pd.MultiIndex):
        levels = (axis_of(index.get_level_values(j)) for j in range(index.nlevels))
        return points(title, map(_numbered, levels))
    if isinstance(index, pd.CategoricalIndex):
        return axis_of(index.tolist(), title)
    if isinstance(index, pd.PeriodIndex):
        return _intervals(
            title, index.to_timestamp(), (index + 1).to_timestamp(), closed_right=False
        )
    if isinstance(index, pd.IntervalIndex):
        return _intervals(title, index.left, index.right, closed_right=index.closed == "right")
    if len(index) and index.dtype.kind in "OTS":
        return _objects(title, index)
    return _typed(title, index)


def _numbered(level: Axis) -> Axis:
    return replace(level, kind="number") if level.kind == "position" else level


def _intervals(name: str, starts: object, ends: object, *, closed_right: bool) -> Axis:
    axis = _numbered(_typed(name, starts))
    periods = Periods(axis.labels, _typed(name, ends).labels, closed_right)
    return replace(axis, periods=periods)


def _typed(name: str, index: Any) -> Axis:
    if isinstance(index, pd.DatetimeIndex):
        if index.tz is not None:
            return Axis(name, "zoned date", tuple(stamp.isoformat() for stamp in index))
        # Times that were stored as fractions of a day come back a few nanoseconds off.
        stamps = np.datetime_as_string(index.round("ms").to_numpy(), unit="ms").tolist()
        return Axis(name, "date", tuple(map(shortened, stamps)))
    if isinstance(index, pd.TimedeltaIndex):
        return Axis(name, "duration", tuple((index / _DAY).tolist()))
    if index.dtype.kind not in "iuf":
        return Axis(name, "text", tuple(map(str, index)))
    if index.hasnans:
        return Axis(name, "number", tuple(index.to_numpy(float, na_value=np.nan).tolist()))
    counting = not name and index.dtype.kind != "f" and (index == np.arange(len(index))).all()
    return Axis(name, "position" if counting else "number", tuple(index.tolist()))


def _objects(name: str, index: Any) -> Axis:
    labels = index.tolist()
    if all(hasattr(label, "calendar") for label in labels):
        return _model_dates(name, labels)
    if all(isinstance(label, bytes) for label in labels):
        labels = [label.decode(errors="replace").strip() for label in labels]
    iso = all(isinstance(x, datetime.date) or _ISO.fullmatch(str(x)) for x in labels)
    if iso and (dates := _iso_dates(name, labels)):
        return dates
    if all(isinstance(label, str) for label in labels):
        ways = list(readings(labels).values())
        if len(ways) == 1:
            return axis_of(ways[0], name)
    return _typed(name, pd.Index(labels).infer_objects())


def _model_dates(name: str, labels: Sequence[Any]) -> Axis:
    """Read cftime's dates, to the nearest second."""
    half = datetime.timedelta(milliseconds=500)
    texts = ((label + half).isoformat(timespec="seconds") for label in labels)
    calendar = labels[0].calendar if labels[0].calendar in FIXED_CALENDARS else ""
    return Axis(name, "date", tuple(map(shortened, texts)), calendar=calendar)


def _iso_dates(name: str, labels: Sequence[object]) -> Axis | None:
    texts = [str(label).strip() for label in labels]
    zones = {text[-6:] for text in texts if _ZONE.search(text)}
    with suppress(ValueError, TypeError):
        axis = _typed(name, pd.to_datetime(texts, format="ISO8601", utc=len(zones) > 1))
        return as_months(axis) if all(len(text) == len("2020-03") for text in texts) else axis
    # Such as 30 February, or a year that this version of pandas cannot hold.
    texts = [text.replace(" ", "T") for text in texts]
    if all(_MODEL_DATE.fullmatch(text.replace("-31", "-30")) for text in texts):
        return Axis(name, "date", tuple(map(shortened, texts)))
    return None


def as_months(axis: Axis, length: int = 1, before: int = 0) -> Axis:
    """Let each date stand for `length` months, of which so many lie `before` its own."""
    months = Dates.of(axis.labels).month - before
    starts = tuple(map(month_start, months))
    return replace(axis, periods=Periods(starts, tuple(map(month_start, months + length))))
