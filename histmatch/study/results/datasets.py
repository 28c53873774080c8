"""Results in xarray's objects and netCDF files, as a record for each run."""

import os
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from histmatch._errors import InputError, listing
from histmatch.problem.cf import axes_of_array, with_coordinates
from histmatch.problem.cf_writing import restored
from histmatch.problem.labelling import labelled
from histmatch.problem.labels import Axis, Labelled, every_coordinate, meaningful
from histmatch.problem.observation import PairingError
from histmatch.problem.records import MOST_EXTRA_ELEMENTS
from histmatch.problem.targets import Target, observed
from histmatch.running.pieces import time_in
from histmatch.study.results.labelled import Cell
from histmatch.study.results.layout import ExpectedColumns
from histmatch.study.results.names import Renaming
from histmatch.tables.cells import fold
from histmatch.tables.netcdf import is_netcdf, read_netcdf
from histmatch.tables.netcdf_length import check_source

if TYPE_CHECKING:
    import xarray as xr

AS_GIVEN = " (as given)"
"""Ends the name under which an export has an output on its own labels, beside its target's."""


def is_dataset(given: object) -> bool:
    """Tell whether this is xarray's, or names a netCDF file."""
    if isinstance(given, str | os.PathLike):
        return is_netcdf(given)
    return hasattr(given, "dims") and hasattr(given, "coords")


def records(
    given: object, output: str | None, run: int | None, layout: ExpectedColumns, rename: Renaming
) -> list[dict[str, Any]]:
    """Return each run's variables. Global attributes may give its id and its inputs.

    `output` names the one output that `given` is for, and `run` its one run.
    """
    source = str(given) if isinstance(given, str | os.PathLike) else "the dataset"
    data = _dataset(given, output, layout)
    keys = set(map(fold, (*layout.ids, *layout.inputs)))
    common = {
        n: v for n, v in data.attrs.items() if fold(rename(str(n))) in keys and not np.ndim(v)
    }
    if run is not None:
        common["run"] = run
    names = {name: rename(str(name)) for name in data.variables}
    ids = list(map(fold, layout.ids))
    identified = any(fold(rename(str(name))) in ids for name in common)
    dim = _run_dimension(data, names, layout, source, identified=identified)
    found = [dict(common) for _ in range(1 if dim is None else data.sizes[dim])]
    for name, heading in names.items():
        unwanted = output and name in data.data_vars and name != output
        if unwanted and fold(heading) not in layout.roles:
            continue
        for record, value in zip(found, _values(data, name, heading, dim, layout), strict=False):
            record[str(name)] = value
    for record in found:
        for name in [each for each in record if each.endswith(AS_GIVEN)]:
            cell = record.pop(name)
            if isinstance(cell, Cell) and not np.isnan(cell.content.values).all():
                record[name.removesuffix(AS_GIVEN)] = cell
        if run is not None:
            record["run"] = run
    return found


def _dataset(given: Any, output: str | None, layout: ExpectedColumns) -> "xr.Dataset":
    """Return a Dataset whose variables carry all their labels."""
    check_source(given)
    data = read_netcdf(given) if isinstance(given, str | os.PathLike) else given
    if not hasattr(data, "data_vars"):
        lone = next(iter(layout.targets)) if len(layout.targets) == 1 else None
        if (name := output or data.name or lone) is None:
            raise InputError("the DataArray has no name; tell it as in {'flow': array}.")
        return data.to_dataset(name=name).assign_attrs(data.attrs)
    data = with_coordinates(data)
    if output and output not in data and len(data.data_vars) == 1:
        return data.rename({next(iter(data.data_vars)): output})
    return data


def _values(
    data: "xr.Dataset", name: object, heading: str, dim: object, layout: ExpectedColumns
) -> Iterator[Any]:
    """Yield each run's number, text or `Cell` of one variable; nothing if it is no result."""
    variable = data[name]
    count = 1 if dim is None else data.sizes[dim]
    along = dim in variable.dims
    size = variable.size // max(count, 1) if along else variable.size
    targeted = layout.targeted(heading) is not None or fold(heading) in layout.arrays
    output = targeted or (name in data.data_vars and fold(heading) not in layout.roles)
    if not count or (name in data.indexes and not along and not targeted):
        return
    if output and variable.dtype.kind in "biuf":
        # What all runs share, such as the areas of a large grid's cells, is no result.
        if targeted or along or dim is None or size <= MOST_EXTRA_ELEMENTS:
            for array in _arrays(variable, dim, count, targeted=targeted):
                several = array.values.size != 1 or time_in(array.axes) is not None
                if several or layout.is_array(heading) or fold(heading) in layout.arrays:
                    yield Cell(array, padded=along)
                elif array.units:
                    yield Cell(Labelled(array.values.reshape(()), (), array.units))
                else:
                    yield array.values.item()
    elif size == 1 and variable.dtype.kind in "biufUOT":
        yield from variable.values.ravel().tolist() * (1 if along else count)


def _arrays(variable: "xr.DataArray", dim: object, count: int, *, targeted: bool) -> list[Labelled]:
    """Return each run's part of a variable. Labels that cannot be read spoil no other output."""
    try:
        if dim not in variable.dims:
            return [_labelled(variable)] * count
        if any(dim in each.dims and each.ndim > 1 for each in variable.coords.values()):
            return [_labelled(variable.isel({dim: row})) for row in range(count)]
        first = _labelled(variable.isel({dim: 0}))
    except InputError:
        if targeted:
            raise
        return []
    block = np.array(variable.transpose(dim, ...).values, dtype=float)
    return [Labelled(block[row, ...], first.axes, first.units) for row in range(count)]


def _labelled(variable: "xr.DataArray") -> Labelled:
    found = labelled(variable)
    assert found is not None
    return restored(found, variable.attrs)


def _run_dimension(
    data: "xr.Dataset",
    names: dict[object, str],
    layout: ExpectedColumns,
    source: str,
    *,
    identified: bool,
) -> object:
    """Return the dimension along which the runs lie, or None if the dataset is of one run."""
    for wanted in map(fold, layout.ids):
        for dim in data.dims:
            if fold(names.get(dim, dim)) == wanted:
                return dim
        for name, heading in names.items():
            if fold(heading) == wanted and data[name].ndim <= 1:
                return next(iter(data[name].dims), None)
    if identified:
        return None
    targets = {n: t for n, heading in names.items() if (t := layout.target(heading)) is not None}
    observed_keys = {a.key for t in targets.values() for a, _ in every_coordinate(t.operator.axes)}
    inputs = set(map(fold, layout.inputs))
    found = set()
    for name in (n for n, heading in names.items() if fold(heading) in inputs):
        if data[name].ndim == 1 and _may_be_runs(axes_of_array(data[name])[0], observed_keys):
            found.add(data[name].dims[0])
    if not found:
        for name, target in targets.items():
            found.update(_spare_dimensions(data[name], target, observed_keys))
    if len(found) > 1:
        raise InputError(
            f"in {source}, the runs could lie along {listing(sorted(found))}; call one 'run'."
        )
    return found.pop() if found else None


def _may_be_runs(axis: Axis, observed_keys: set[str]) -> bool:
    """Tell whether an axis is neither time, nor a place, nor one that a target has."""
    for labels in (axis, *axis.coordinates):
        placed = labels.role == "id" or labels.key in ("lat", "lon")
        if placed or (labels.key and labels.key in observed_keys):
            return False
    return not axis.timed


def _spare_dimensions(
    variable: "xr.DataArray", target: Target, observed_keys: set[str]
) -> list[object]:
    """Return the dimensions that could be runs, if a variable has more than its target can use."""

    def fits(part: object) -> bool:
        try:
            target.operator(_labelled(part), observed(target))
        except PairingError:
            return False
        return True

    axes = zip(variable.dims, axes_of_array(variable), strict=True)
    spare = [dim for dim, axis in axes if len(axis) > 1 and _may_be_runs(axis, observed_keys)]
    if not spare or fits(variable):
        return []
    fitting = [dim for dim in spare if fits(variable.isel({dim: 0}))]
    if fitting:
        return fitting if meaningful(target.operator.axes) else fitting[:1]
    return spare[:1] if variable.squeeze().ndim > np.squeeze(target.low).ndim else []
