"""Outputs that come as the columns of a table, in which other columns hold their labels."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from histmatch.problem.indexes import axis_of
from histmatch.problem.labels import Axis, Labelled, every_coordinate, meaningful, points
from histmatch.problem.observation import PairingError
from histmatch.problem.targets import Target
from histmatch.problem.written_dates import readings

Columns = Mapping[str, Labelled | Axis]


def with_labels(name: str, columns: Columns, targets: Mapping[str, Target]) -> Labelled:
    """Return one column, labelled by those beside it that say which row is which.

    It is returned as it is if it has labels of its own, or if no column labels it.
    """
    output = columns[name]
    assert isinstance(output, Labelled)
    if output.values.ndim != 1:
        return output
    beside = _beside(name, columns, targets)
    wanted = (
        [axis for axis, _ in every_coordinate(targets[name].operator.axes)]
        if name in targets
        else []
    )
    named = [axis for axis in beside if any(axis.key == each.key for each in wanted)]
    if meaningful(output.axes) and not _is_row_number(output.axes[0]):
        return output
    labels = named
    if not any(axis.timed for axis in named):
        others = [axis for axis in beside if axis not in named]
        labels = named + _times(others, wanted, columns, any_name=not named)
    if not wanted and not _distinct(labels):
        labels = _places(beside, labels) + labels
    if not labels:
        return output
    return replace(output, axes=(points("", labels) if labels[1:] else labels[0],))


def _distinct(labels: list[Axis]) -> bool:
    """Tell whether some columns together tell every row from every other."""
    rows = list(zip(*(axis.labels for axis in labels), strict=True))
    return bool(rows) and len(set(rows)) == len(rows)


def _places(beside: list[Axis], times: list[Axis]) -> list[Axis]:
    """Return the columns that say where each row lies: names, or else latitudes and longitudes."""
    texts = [axis for axis in beside if axis.kind == "text"]
    degrees = [axis for axis in beside if axis.key in ("lat", "lon")]
    for places in (texts, degrees if len(degrees) == 2 else []):
        if places and _distinct(places + times):
            return places
    return texts if times else []


def _is_row_number(axis: Axis) -> bool:
    """Tell whether an index may be what is left of a table's row numbers after a selection."""
    return axis.kind == "number" and not axis.name and all(type(x) is int for x in axis.labels)


def _beside(name: str, columns: Columns, targets: Mapping[str, Target]) -> list[Axis]:
    """Return the other columns of the same length that have no target, each read as labels."""
    output = columns[name]
    assert isinstance(output, Labelled)
    found = []
    for key, column in columns.items():
        if key == name or key in targets:
            continue
        if isinstance(column, Axis):
            found.append(replace(column, name=key))
        elif column.axes == output.axes or not meaningful((*column.axes, *output.axes)):
            found += [axis_of(column.values, key)] if column.values.ndim == 1 else []
    return [axis for axis in found if len(axis) == len(output.values)]


def _times(
    beside: list[Axis], wanted: list[Axis], columns: Columns, *, any_name: bool
) -> list[Axis]:
    """Return any column of times: one of dates, one named as a time is, or else the first."""
    dates = [a for a in beside if a.dated or (a.kind == "text" and readings(a.labels))]
    numbers = [axis for axis in beside if axis.timed and not axis.dated]
    if not wanted:
        found = [axis for axis in dates if axis.dated] or numbers
        return found[:1] if len(found) == 1 or dates else []
    if any(axis.dated for axis in wanted):
        found = dates
    elif not any_name and not any(axis.timed for axis in wanted):
        return []
    elif any(axis.kind in ("number", "duration") for axis in wanted):
        found = numbers or _first_column(beside, wanted, next(iter(columns)))
    else:
        found = [a for a in beside if a.kind == "text" and set(a.labels) & set(wanted[0].labels)]
    if len({axis.labels for axis in found}) > 1:
        raise PairingError(
            f"could be labelled by {' or '.join(repr(axis.name) for axis in found)}; give the "
            "target's index the name of one"
        )
    return found[:1]


def _first_column(beside: list[Axis], wanted: list[Axis], first: str) -> list[Axis]:
    """Return the table's first column if it has the target's labels, or is evenly spaced over them.

    Any other may well be an output that happens to rise.
    """
    labels = next(axis for axis in wanted if axis.kind in ("number", "duration")).places
    for axis in (each for each in beside if each.name == first and each.kind == "number"):
        places = axis.places
        steps = np.diff(places)
        if len(steps) < 2 or not ((steps > 0).all() or (steps < 0).all()):
            continue
        even = np.allclose(steps, steps[0], rtol=1e-3, atol=0)
        overlapping = places.min() <= labels.max() and labels.min() <= places.max()
        if (even and overlapping) or np.isin(labels.astype("f4"), places.astype("f4")).all():
            return [axis]
    return []
