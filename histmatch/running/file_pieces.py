"""Finding the pieces of one series among a program's tables and netCDF files."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from histmatch.problem.cf import is_xarray, with_coordinates
from histmatch.problem.cf_writing import DatasetParts
from histmatch.problem.indexes import axis_of
from histmatch.problem.labelling import labelled
from histmatch.problem.labels import Axis, Labelled, points
from histmatch.problem.observation import PairingError
from histmatch.problem.written_dates import readings
from histmatch.running.label_columns import with_labels
from histmatch.running.pieces import identities, joined, time_in
from histmatch.running.recording import bare
from histmatch.tables.netcdf import xarray_module

Record = dict[str, Any]


def join_files(files: Sequence[Record]) -> bool:
    """Move the pieces of each series into the first file that has one; return whether any moved."""
    variables = defaultdict(list)
    tables = defaultdict(list)
    for outputs in files:
        if any(map(is_xarray, outputs.values())):
            for name in outputs:
                variables[name].append(outputs)
        else:
            tables[frozenset(outputs)].append(outputs)
    moved = [_join_variable(name, own) for name, own in variables.items() if len(own) > 1]
    for name, (first, *others) in variables.items() if any(moved) else ():
        for other in others:  # What every piece repeats, such as a mask, is needed once.
            if name in other and name in first and other[name].equals(first[name]):
                del other[name]
    moved += [_join_tables(own) for own in tables.values() if len(own) > 1]
    return any(moved)


def _continued(name: str, pieces: Sequence[Labelled]) -> Labelled | None:
    """Join pieces, unless one spans them all, as a river's times may span a lake's."""
    times = [time[1].places for piece in pieces if (time := time_in(piece.axes))]
    if len(times) < len(pieces):
        return None
    start = min(map(np.min, times))
    end = max(map(np.max, times))
    if any(own.min() == start and own.max() == end for own in times):
        return None
    return joined(name, pieces)


def _join_variable(name: str, files: Sequence[Record]) -> bool:
    arrays = [outputs[name] for outputs in files]
    if not all(array.dtype.kind in "biuf" for array in arrays):
        return False
    whole = _continued(name, [piece for piece in map(labelled, arrays) if piece is not None])
    if whole is None:
        return False
    parts = DatasetParts([name])
    xarray = xarray_module()
    parts.add(name, whole)
    dataset = xarray.Dataset(parts.variables, parts.coordinates)
    files[0][name] = with_coordinates(dataset)[name]
    for outputs in files[1:]:
        del outputs[name]
    return True


def _join_tables(files: Sequence[Record]) -> bool:
    """Join tables that have the same headings."""
    lists = [{k: v if isinstance(v, list) else [v] for k, v in each.items()} for each in files]
    lengths = [max(map(len, each.values()), default=0) for each in lists]
    headings = [
        key
        for key in lists[0]
        if all(len(each[key]) == size for each, size in zip(lists, lengths, strict=True))
    ]
    columns = {key: [cell for each in lists for cell in each[key]] for key in headings}
    numeric = [k for k in headings if all(isinstance(x, int | float) for x in columns[k])]
    rows = np.split(np.arange(sum(lengths)), np.cumsum(lengths)[:-1])
    levels = _labels(columns, numeric, rows[0].tolist()) if all(lengths) else []
    # A lone number called "time" is likelier the seconds that the program took.
    if not levels or (max(lengths) == 1 and not (levels[0].dated or levels[0].time_unit)):
        return False
    axis = points("", levels) if levels[1:] else levels[0]
    series = {}
    for key in (each for each in numeric if each not in [level.name for level in levels]):
        values = np.array(columns[key], dtype=float)
        whole = _continued(key, [Labelled(values[own], (axis.take(own.tolist()),)) for own in rows])
        if whole is None:
            return False
        series[key] = whole
    if not series:
        return False
    row_of = {identity: row for row, identity in enumerate(identities(axis))}
    kept = [row_of[each] for each in identities(next(iter(series.values())).axes[0])]
    for key, cells in columns.items():
        files[0][key] = series[key].values.tolist() if key in series else [cells[k] for k in kept]
        for outputs in files[1:]:
            del outputs[key]
    return True


def _labels(columns: Record, numeric: Sequence[str], rows: Sequence[int]) -> list[Axis]:
    """Return the column of times, and then those that tell some `rows` of one time apart."""
    axes = {}
    for key, cells in columns.items():
        if key in numeric or all(isinstance(cell, str) for cell in cells):
            axes[key] = axis_of(cells, key)
            # Which of day and month comes first is settled later; either tells dates apart.
            if axes[key].kind == "text" and (ways := readings(cells)):
                axes[key] = axis_of(next(iter(ways.values())), key)
    if not axes:
        return []
    time = None
    with suppress(PairingError):
        size = len(next(iter(axes.values())))
        time = time_in(with_labels("", {**axes, "": bare(np.zeros(size))}, {}).axes)
    if time is None:
        return []
    levels = [replace(time[1], role="")]
    for axis in sorted(axes.values(), key=lambda each: each.kind != "text"):
        if len(set(identities(points("", levels).take(rows)))) == len(rows):
            break
        if axis.name != levels[0].name:
            levels.append(axis)
    return levels
