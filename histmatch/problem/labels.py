"""The dates, coordinates and names along an array's axes, as pandas and xarray give them."""

import datetime
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from histmatch._types import Floats

_DATE = re.compile(r"\s*\d{4}-\d\d(-\d\d([T ]\d\d:.*)?)?\s*")
_SYNONYMS = {"latitude": "lat", "longitude": "lon", "long": "lon"}
_DAY = pd.Timedelta(days=1)


@dataclass(frozen=True)
class Axis:
    """One axis of an array. Its `name` may be empty.

    The `kind` is "date" or "zoned date" (ISO texts), "duration" (days), "number", "text", or
    "position" for the 0, 1, 2, … that pandas and xarray put where the user gave no labels.
    """

    name: str
    kind: str
    labels: tuple[Any, ...]

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def key(self) -> str:
        """The name as it is compared."""
        return _SYNONYMS.get(self.name.casefold(), self.name.casefold())

    @cached_property
    def places(self) -> Floats:
        """The labels as numbers: days for dates, and positions for texts."""
        if self.kind == "text":
            return np.arange(len(self), dtype=float)
        if "date" not in self.kind:
            return np.array(self.labels, dtype=float)
        if isinstance(index := self.index, pd.DatetimeIndex):
            return np.asarray((index - pd.Timestamp(0, tz=index.tz)) / _DAY, dtype=float)
        parts = [[*map(float, re.findall(r"\d+", label)), 0, 0, 0][:6] for label in self.labels]
        return np.asarray(np.array(parts) @ [360, 30, 1, 1 / 24, 1 / 1440, 1 / 86400])

    @cached_property
    def index(self) -> "pd.Index[Any]":
        """The labels for a table or a plot. Dates of a 360-day calendar stay texts."""
        index: Any = pd.Index(self.labels)
        if self.kind == "duration":
            index = pd.to_timedelta(index, unit="D").round("ms")
        elif "date" in self.kind and (dates := _parsed(self.labels)) is not None:
            index = dates
        named: pd.Index[Any] = index.rename(self.name or None)
        return named

    def say(self, k: int) -> str:
        """Write one label."""
        label = self.labels[k]
        if isinstance(label, str):
            return label
        text = f"{label:.7g}{' days' * (self.kind == 'duration')}"
        return f"{self.name} {text}" if self.name else text


Axes: TypeAlias = tuple[Axis, ...]


class Labelled(NamedTuple):
    """An array with an `Axis` for each dimension."""

    values: Floats
    axes: Axes


def _parsed(texts: Sequence[Any]) -> pd.DatetimeIndex | None:
    zoned = any(re.search(r":\d\d.*(Z|[+-]\d\d:?\d*)\s*$", str(text)) for text in texts)
    offsets = {str(text).strip()[-6:] for text in texts}
    with suppress(ValueError, TypeError):
        return pd.DatetimeIndex(
            pd.to_datetime(list(texts), format="ISO8601", utc=zoned and len(offsets) > 1)
        )
    return None


def _short(text: str) -> str:
    return text.removesuffix(".000").removesuffix("T00:00:00")


def axis_of(labels: Any, name: object = None) -> Axis:
    """Read an index, or any sequence of labels."""
    index: Any = labels if isinstance(labels, pd.Index) else pd.Index(labels)
    name = index.name if name is None else name
    name = "" if name is None else str(name)
    if isinstance(index, pd.MultiIndex):
        levels = [axis_of(index.get_level_values(j)) for j in range(index.nlevels)]
        texts = (", ".join(level.say(k) for level in levels) for k in range(len(index)))
        return Axis(name, "text", tuple(texts))
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(index.tolist())
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if len(index) and index.dtype.kind in "OT":
        if all(hasattr(label, "calendar") for label in index):  # cftime's dates
            return Axis(name, "date", tuple(_short(label.isoformat()[:19]) for label in index))
        if all(isinstance(x, datetime.date) or _DATE.fullmatch(str(x)) for x in index):
            index = index if (dates := _parsed(index)) is None else dates
        else:
            index = index.infer_objects()
    if isinstance(index, pd.DatetimeIndex):
        if index.tz is not None:
            return Axis(name, "zoned date", tuple(x.isoformat() for x in index))
        # Times that were stored as fractions of a day come back a few nanoseconds off.
        stamps = np.datetime_as_string(index.round("ms").to_numpy(), unit="ms").tolist()
        return Axis(name, "date", tuple(map(_short, stamps)))
    if isinstance(index, pd.TimedeltaIndex):
        return Axis(name, "duration", tuple((index / _DAY).tolist()))
    if index.dtype.kind not in "iuf":
        return Axis(name, "text", tuple(map(str, index)))
    counting = not name and index.dtype.kind != "f" and (index == np.arange(len(index))).all()
    return Axis(name, "position" if counting else "number", tuple(index.tolist()))


def axes_of(given: Any) -> Axes | None:
    """Return the axes of a pandas or xarray object, and None for anything else."""
    if isinstance(given, pd.Series | pd.DataFrame):
        return tuple(map(axis_of, given.axes))
    if not (hasattr(given, "dims") and hasattr(given, "indexes") and given.shape):
        return None
    return tuple(
        axis_of(given.indexes[name], name)
        if name in given.indexes
        else Axis(str(name), "position", tuple(range(size)))
        for name, size in zip(given.dims, given.shape, strict=True)
    )


def meaningful(axes: Axes | None) -> bool:
    """Tell whether any axis has labels of the user's."""
    return any(axis.kind != "position" for axis in axes or ())


def say(axes: Axes, index: Iterable[int]) -> str:
    """Write the labels of one element."""
    return ", ".join(axis.say(k) for axis, k in zip(axes, index, strict=True))


def axes_data(axes: Axes) -> list[Any]:
    """Return plain data from which `axes_from` rebuilds the axes."""
    return [[axis.name, axis.kind, list(axis.labels)] for axis in axes]


def axes_from(data: Iterable[Any]) -> Axes:
    """Rebuild axes."""
    return tuple(Axis(name, kind, tuple(labels)) for name, kind, labels in data)
