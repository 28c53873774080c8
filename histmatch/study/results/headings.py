"""Array outputs whose labels are a table's headings."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from histmatch._errors import InputError
from histmatch.problem.elements import array_name, element_index
from histmatch.problem.indexes import axis_of
from histmatch.problem.labels import Axis, Labelled, meaningful, points
from histmatch.problem.targets import Target
from histmatch.problem.written_dates import readings
from histmatch.study.results.labelled import Cell
from histmatch.study.results.layout import ExpectedColumns
from histmatch.tables.cells import fold, number
from histmatch.tables.table import Column, Table, objects

_NAMED_NUMBER = re.compile(r"(?:([^\W\d].*?)[ =_]*)??(-?[\d.]+(?:e[-+]?\d+)?)( days)?")


def _levels(target: Target | None) -> list[Axis]:
    """Return the sets of labels that together name one of a target's elements."""
    if target is None or not meaningful(target.operator.axes):
        return []
    each = (axis.naming if axis.kind == "points" else (axis,) for axis in target.operator.axes)
    return [level for levels in each for level in levels]


def _numbers(texts: Sequence[str], like: Axis | None) -> Axis | None:
    """Read labels such as ``3``, ``at 3``, ``year 2100`` and ``1.5 days``."""
    matches = [match for text in texts if (match := _NAMED_NUMBER.fullmatch(text.strip()))]
    values = [value for match in matches if (value := number(match[2])) is not None]
    forms = {(fold(match[1] or "at"), match[3]) for match in matches}
    if len(values) < len(texts) or len(forms) > 1:
        return None
    word, in_days = forms.pop()
    if in_days:
        return Axis("", "duration", tuple(values))
    labels = tuple(int(value) if value % 1 == 0 else value for value in values)
    axis = Axis("" if word == "at" else word, "number", labels)
    if like is not None and axis.key in ("", like.key):
        return replace(axis, name=like.name)
    return axis if word == "at" or axis.timed else None


def read_labels(texts: Sequence[str], like: Axis | None = None) -> Axis:
    """Read headings as dates, numbers or names, by the kind of labels that they are `like`."""
    if like is not None and like.kind == "text":
        return Axis(like.name, "text", tuple(texts), role=like.role)
    axis = _numbers(texts, like) or axis_of(list(texts))
    return axis if axis.name or like is None else replace(axis, name=like.name)


def _axis(texts: Sequence[str], levels: Sequence[Axis]) -> Axis:
    """Read headings, each of which has a label for every one of a target's `levels`."""
    parts = [[part.strip() for part in text.split(",")] for text in texts]
    if len(levels) > 1 and all(len(each) == len(levels) for each in parts):
        return points("", map(read_labels, zip(*parts, strict=True), levels))
    return read_labels(texts, levels[0] if len(levels) == 1 else None)


def _is_date(heading: str) -> bool:
    return heading[:1].isdigit() and (bool(readings([heading])) or axis_of([heading]).dated)


def _is_label(heading: str, like: Axis) -> bool:
    if like.kind == "text":
        return heading in like.labels
    return _is_date(heading) if like.dated else _numbers([heading], like) is not None


def _only_count(headings: Sequence[str]) -> bool:
    """Tell whether headings only number the columns, as ``V1, V2`` or pandas' ``0, 1`` do."""
    matches = [match for text in headings if (match := re.fullmatch(r"(\D*)(\d+)\W?", text))]
    if len(matches) < len(headings) or len({match[1] for match in matches}) > 1:
        return False
    counts = [int(match[2]) for match in matches]
    return counts[0] <= 2 and counts == list(range(counts[0], counts[0] + len(counts)))


def gathered(table: Table, name: str, columns: Sequence[Column], cells: Sequence[Cell]) -> Table:
    """Return a table that has the `cells` of one output in place of some `columns`."""
    whole = replace(columns[0], name=name, values=objects(cells), cells=None)
    gone = set(columns)
    return replace(table, columns=[*(c for c in table.columns if c not in gone), whole])


def _under(table: Table, name: str, columns: Sequence[Column], axis: Axis, *, whole: bool) -> Table:
    rows = np.column_stack([column.numbers() for column in columns])
    cells = [Cell(Labelled(row, (axis,)), padded=True, whole=whole) for row in rows]
    return gathered(table, name, columns, cells)


def of_one_output(
    table: Table, name: str, values: Sequence[Column], layout: ExpectedColumns
) -> Table | None:
    """Gather the `values` in a table of one output; None if their headings are no labels."""
    target = layout.target(name)
    levels = _levels(target)
    if target is not None and not levels and np.shape(target.low) != (len(values),):
        return None
    headings = [column.name for column in values]
    own = [c for c in values if len(levels) == 1 and _is_label(c.name, levels[0])]
    if own and levels[0].kind == "text":
        values = [c for c in values if c.values.dtype != object or c in own]
    elif own:
        counting = _only_count(headings) and len(values) == len(levels[0])
        if counting and headings[0] == "0" and 0 not in levels[0].labels:
            return None
        values = own
    elif len(values) < 2 or _only_count(headings):
        return None
    axis = _axis([column.name for column in values], levels)
    return _under(table, name, values, axis, whole=True)


def from_headings(table: Table, layout: ExpectedColumns) -> Table:
    """Gather columns such as ``flow[2020-03-01]``, or the bare dates of the only dated target."""
    bracketed: dict[str, list[Column]] = defaultdict(list)
    present = set()
    by_position = set()
    for column in table.columns:
        parent = array_name(column.name)
        if parent == column.name:
            present.add(fold(parent))
        elif element_index(column.name.replace(", ", ",")):
            by_position.add(fold(parent))
        else:
            bracketed[fold(parent)].append(column)
    # Beside the target's own elements, as in an export, the others stay as they are.
    present |= by_position
    for columns in (each for key, each in bracketed.items() if key not in present):
        table = _from_brackets(table, columns, layout)
    lines = {n: own[0] for n, t in layout.targets.items() if len(own := _levels(t)) == 1}
    if len(lines) == 1:
        name, like = lines.popitem()
        if like.dated and fold(name) not in present and fold(name) not in bracketed:
            dated = [column for column in table.columns if _is_date(column.name)]
            if dated:
                axis = read_labels([column.name for column in dated], like)
                table = _under(table, name, dated, axis, whole=True)
    return table


def _from_brackets(table: Table, columns: Sequence[Column], layout: ExpectedColumns) -> Table:
    name = array_name(columns[0].name)
    texts = [column.name[column.name.rindex("[") + 1 : -1] for column in columns]
    levels = _levels(layout.target(name))
    axis = _axis(texts, levels)
    if levels:
        return _under(table, name, columns, axis, whole=True)
    # Other words in brackets may be units, and are found by a later target as they are.
    headings = (name, *(column.name for column in columns))
    if axis.kind == "text" or any(map(layout.targeted, headings)):
        return table
    try:
        return _under(table, name, columns, axis, whole=False)
    except InputError:  # Texts under such headings are outputs like any other.
        return table
