"""Which columns of a table of observations say what each row is."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from histmatch._errors import InputError, listing, warn
from histmatch.cli.problem_file.date_columns import (
    DATE_NAMES,
    DateStyle,
    Labels,
    as_periods,
    joined_dates,
    may_be_serials,
    written,
)
from histmatch.problem.indexes import axis_of
from histmatch.tables.cells import fold, kind_of
from histmatch.tables.table import Column

_TIME_NAMES = (*DATE_NAMES, "yr", "doy", "zeit", "jahr", "tag", "temps", "tiempo")
_SITE = re.compile(r"(site|station|gauge|well|location)([ _]?(id|no|name|code|number))?")
_ERROR = re.compile(r"(^|[ _])(sd|se|std|stdev|sigma|err|error|var|variance|uncertainty)($|[ _])")


class LabelLevel(NamedTuple):
    """One set of labels, and the columns that it was read from."""

    columns: list[Column]
    labels: Labels


def stated_levels(columns: Sequence[Column], style: DateStyle) -> list[LabelLevel]:
    """Return the labels in the columns that a user named. Those of one date become one level."""
    dates = joined_dates(columns, style)
    levels = [LabelLevel(*dates)] if dates else []
    levels += [_level(column) for column in columns if not dates or column not in dates[0]]
    return _in_order(levels, columns)


def found_levels(
    columns: Sequence[Column], first: Column, measured: Collection[Column], style: DateStyle
) -> list[LabelLevel]:
    """Return the labels among the `columns` that a target does not read.

    `first` is the table's first column, and `measured` are those known to hold observations.
    """
    free = [column for column in columns if column not in measured]
    dates = joined_dates(free, style)
    main = None if dates else _main_column(columns, free, first)
    levels = [LabelLevel(*dates)] if dates else [_level(main)] if main else []
    used = [column for level in levels for column in level.columns]
    free = [column for column in free if column not in used and _distinct(column) > 1]
    sites = [column for column in free if _SITE.fullmatch(fold(column.name))][:1]
    levels += map(_level, sites)
    places = [column for column in free if _key(column) in ("lat", "lon")]
    if len(places) == 2 and not (dates and dates[1].is_unique):
        levels += map(_level, places)
    if not _tell_apart(levels):
        others = [column for column in free if column not in (*sites, *places)]
        levels += _further_levels(levels, others)
    unused = [column.name for column in free if not _ERROR.search(fold(column.name))]
    if unused and not levels:
        warn(
            f"the rows of {first.place.rpartition(',')[0]} are taken in their order, since "
            f'{listing(unused)} may not be labels. Write index = "{unused[0]}" to use a column, or '
            "index = [] for none."
        )
    return _in_order(levels, columns)


def index_of(levels: Sequence[LabelLevel], size: int, period: str | None) -> Labels:
    """Return the index of a table's rows, whose times stand for the `period` if there is one."""
    labels = [level.labels for level in levels]
    if period is not None:
        timed = [k for k, level in enumerate(levels) if axis_of(level.labels).timed]
        if not timed:
            raise InputError('period needs dates; name their column, as in index = "date".')
        labels[timed[0]] = as_periods(labels[timed[0]], period)
    if len(labels) > 1:
        return pd.MultiIndex.from_arrays(labels)
    return labels[0] if labels else pd.RangeIndex(size)


def is_label_name(column: Column) -> bool:
    """Tell whether a column is headed as a time, a site, a latitude or a longitude."""
    site = _SITE.fullmatch(fold(column.name)) is not None
    return site or _is_time(column) or _key(column) in ("lat", "lon")


def _in_order(levels: list[LabelLevel], columns: Sequence[Column]) -> list[LabelLevel]:
    return sorted(levels, key=lambda level: columns.index(level.columns[0]))


def _level(column: Column) -> LabelLevel:
    if column.doubt:
        raise InputError(column.doubt)
    gaps = pd.isna(column.values)
    if gaps.any():
        raise InputError(
            f"{column.where(int(gaps.argmax()))}: the label is missing. Fill it in, or name the "
            'columns that label the values, as in index = "date".'
        )
    return LabelLevel([column], pd.Index(column.values.tolist(), name=column.name))


def _key(column: Column) -> str:
    """Return a heading as axes compare it, without units in brackets."""
    return axis_of([0.0], re.split(r"[(\[]", column.name)[0]).key


def _is_time(column: Column) -> bool:
    return _key(column) in _TIME_NAMES or axis_of([0.0], column.name).timed


def _distinct(column: Column) -> int:
    return len(set(written(column)))


def _steps(column: Column) -> np.ndarray[tuple[int], np.dtype[np.float64]]:
    return np.diff(column.values.astype(float))


def _main_column(columns: Sequence[Column], free: Sequence[Column], first: Column) -> Column | None:
    """Return the column that labels a table without dates: of times, or of some coordinate."""
    numeric = [column for column in free if column.values.dtype.kind in "iuf"]
    times = [column for column in free if _is_time(column)]
    for column in times:
        _refuse_unread_times(column)
    times = [column for column in times if _distinct(column) > 1]
    times.sort(key=lambda column: -_distinct(column))
    leading = first in columns and first.values.dtype.kind in "iuf"
    if leading and (_steps(first) > 0).all():
        counts_rows = first.values[0] in (0, 1) and (_steps(first) == 1).all()
        yields = (counts_rows or first not in free) and not _is_time(first)
        if not (times and yields):
            return first
    if times:
        return times[0]
    if any(map(is_label_name, free)):
        return None
    candidates = [column for column in numeric if _is_coordinate(column, first, free)]
    if len(candidates) > 1:
        raise _undecided(candidates)
    return candidates[0] if candidates else None


def _refuse_unread_times(column: Column) -> None:
    """Refuse a column of times with digits that are neither numbers, nor dates, nor a clock's."""
    if column.values.dtype != object:
        return
    texts = written(column)
    if any(re.search(r"\d", text) and ":" not in text for text in texts):
        row = next((k for k, text in enumerate(texts) if kind_of(text) == "text"), 0)
        raise InputError(
            column.doubt
            or f"{column.where(row)}: {texts[row]!r} is neither a number nor a date. Write dates "
            'as 2020-03-31, or give their date_format, such as "%d/%m/%Y"; if the column holds '
            f'names, write index = "{column.name}".'
        )


def _is_coordinate(column: Column, first: Column, free: Sequence[Column]) -> bool:
    """Tell numbers that were chosen, such as times or depths, from ones that were measured."""
    values = column.values.astype(float)
    if _ERROR.search(fold(column.name)) or len(values) < 2 or _distinct(column) < len(values):
        return False
    if np.isnan(values).any():
        return False
    if column is first and (_steps(column) < 0).all():
        return True
    spacing = np.diff(np.sort(values))
    even = len(values) > 2 and np.allclose(spacing, spacing[0])
    ordered = (_steps(column) > 0).all() or (_steps(column) < 0).all()
    chosen = ordered or (values % 1 == 0).all() or may_be_serials(column)
    return bool(even or (len(free) == 1 and chosen))


def _tell_apart(levels: Sequence[LabelLevel]) -> bool:
    return bool(levels) and pd.MultiIndex.from_arrays([each.labels for each in levels]).is_unique


def _further_levels(levels: list[LabelLevel], columns: Sequence[Column]) -> list[LabelLevel]:
    """Return the fewest columns that tell apart the rows which the `levels` do not."""
    factors = []
    for column in columns:
        if pd.isna(column.values).any() or _ERROR.search(fold(column.name)):
            continue
        size = len(column.values)
        if column.values.dtype == object:
            if not levels or _distinct(column) < size:
                factors.append(_level(column))
        elif 3 * _distinct(column) <= 2 * size:  # measurements hardly ever repeat so often
            factors.append(_level(column))
    enough = [factor for factor in factors if _tell_apart([*levels, factor])]
    if len({tuple(factor.labels.factorize()[0]) for factor in enough}) > 1:
        raise _undecided([level.columns[0] for level in (*levels, *enough)])
    if enough:
        return enough[:1]
    return factors if _tell_apart([*levels, *factors]) else []


def _undecided(columns: Sequence[Column]) -> InputError:
    return InputError(
        f"the rows could be labelled by {listing(column.name for column in columns)}. Name the "
        f'columns that do, as in index = ["{columns[0].name}"].'
    )
