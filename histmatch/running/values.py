"""Whatever a simulator returns, as plain numbers, texts and arrays by name."""

import dataclasses
import math
import sys
from collections.abc import Container, Mapping
from contextlib import suppress
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, TypeAlias

from histmatch._errors import HistmatchError
from histmatch.problem.records import MOST_KEPT

if TYPE_CHECKING:
    from histmatch._types import Floats
    from histmatch.problem.labels import Axis, Labelled


@dataclasses.dataclass(frozen=True)
class TooLarge:
    """Stands for an array without a target that has more values than a run keeps."""

    size: int


class FileColumn(list[object]):
    """A list from one of a program's several files, which only that file's columns may label.

    `neighbours` has the output's name for each heading of the file.
    """

    neighbours: Mapping[str, str]


@dataclasses.dataclass(frozen=True)
class InFile:
    """The `value` of a `FileColumn`, and its `neighbours`."""

    value: "Value"
    neighbours: Mapping[str, str]


Value: TypeAlias = "float | str | Floats | Labelled | Axis | TooLarge | InFile"
"""An `Axis` is a list of dates or names, which may label another output."""

_DEEPEST = 4


def storable(text: str) -> str:
    """Escape the lone surrogates of undecodable bytes, which no file can store."""
    return text.encode("utf-8", "backslashreplace").decode("utf-8")


def named(returned: Any) -> dict[Any, Any] | None:
    """Return the parts of a dict, table or record by name; None for anything else."""
    # A library that is not loaded made no object, and a worker starts faster without it.
    pandas = sys.modules.get("pandas")
    np = sys.modules.get("numpy")
    if hasattr(returned, "data_vars"):
        from histmatch.problem.cf import with_coordinates

        return dict(with_coordinates(returned).data_vars)
    if isinstance(returned, Mapping) or (pandas and isinstance(returned, pandas.DataFrame)):
        return dict(returned.items())
    if pandas and isinstance(returned, pandas.Series):
        from histmatch.problem.indexes import axis_of

        worded = any(isinstance(label, str) for label in returned.index)
        return dict(returned.items()) if worded and not axis_of(returned.index).dated else None
    if isinstance(returned, tuple) and hasattr(returned, "_fields"):
        return dict(zip(returned._fields, returned, strict=True))
    if dataclasses.is_dataclass(returned) and not isinstance(returned, type):
        return {f.name: getattr(returned, f.name, None) for f in dataclasses.fields(returned)}
    if isinstance(returned, SimpleNamespace):
        return dict(vars(returned))
    if np and isinstance(returned, np.ndarray | np.void) and returned.dtype.names:
        return {name: returned[name] for name in returned.dtype.names}
    return None


def leaves(
    parts: Mapping[Any, Any], wanted: Container[str], prefix: str = "", depth: int = 0
) -> dict[str, object]:
    """Lay nested records flat, naming their parts ``outer.inner``."""
    flat: dict[str, object] = {}
    for key, part in parts.items():
        name = prefix + storable(str(key))
        inner = named(part) if depth < _DEEPEST and name not in wanted else None
        if inner is None:
            flat[name] = part
        else:
            flat = leaves(inner, wanted, f"{name}.", depth + 1) | flat
    return flat


def _plain(given: Any) -> "Value | None":
    if isinstance(given, str):
        return storable(given)
    if given is None:
        return math.nan
    try:
        if isinstance(given, int | float):
            return float(given)
        import numpy as np

        if isinstance(given, np.ma.MaskedArray) and given.dtype.kind in "biuf":
            given = np.ma.filled(given.astype(float), np.nan)
        # A tensor that tracks gradients refuses to become an array.
        array = np.asarray(given.tolist() if hasattr(given, "requires_grad") else given)
        first = array.flat[0] if array.size else 0
        if array.ndim == 1 and (
            array.dtype.kind in "MU" or isinstance(first, str) or hasattr(first, "year")
        ):
            from histmatch.problem.indexes import axis_of

            return axis_of(given)
        if array.dtype.kind not in "biufO":
            return None
        if hasattr(given, "isnull"):
            from histmatch.problem.labelling import labelled

            found = labelled(given)
            if found is not None and (found.axes or found.units):
                return found
        # A copy, because a simulator may fill the same buffer in its next run.
        numbers = np.array(array, dtype=float)
    except HistmatchError:
        raise
    except Exception:
        return None
    return numbers if numbers.ndim else float(numbers)


def plain_values(parts: Mapping[str, object], wanted: Container[str]) -> dict[str, Value]:
    """Convert each part. An unusable one is dropped, or described in words if it is wanted."""
    values: dict[str, Value] = {}
    for name, part in parts.items():
        if name in wanted:
            value = _plain(part)
            unusable = value is None or hasattr(value, "labels")
            values[name] = f"<{type(part).__name__}>" if unusable or value is None else value
        elif isinstance(size := getattr(part, "size", None), int) and size > MOST_KEPT:
            values[name] = TooLarge(size)
        elif part is not None:
            with suppress(HistmatchError):  # labels that cannot be read spoil no other output
                if (value := _plain(part)) is not None:
                    values[name] = value
        if isinstance(part, FileColumn) and name in values:
            values[name] = InFile(values[name], part.neighbours)
    return values


def rows(parts: Mapping[str, Any], wanted: Container[str], count: int) -> list[dict[str, object]]:
    """Split the parts returned by a vectorised call among its runs.

    Raises ValueError if a wanted part does not have one entry for each run.
    """
    split: list[dict[str, object]] = [{} for _ in range(count)]
    for name, part in parts.items():
        try:
            length = None if isinstance(part, str | bytes) else len(part)
        except TypeError:
            length = None
        if length == count:
            # A table's rows are the runs, though iterating gives its headings.
            entries = (
                [row for _, row in part.iterrows()] if hasattr(part, "iterrows") else list(part)
            )
        elif name not in wanted:
            entries = [part if length is None else None] * count
        elif count == 1:
            # numpy.squeeze and its like drop the axis of runs when there is only one.
            entries = [part]
        else:
            found = "a single value" if length is None else f"of length {length}"
            raise ValueError(
                f"{name!r} is {found} in a call of {count} runs; with vectorized=True the first "
                "axis of each output must go over the runs"
            )
        for row, entry in zip(split, entries, strict=False):
            row[name] = entry
    return split
