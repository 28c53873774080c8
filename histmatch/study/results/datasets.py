"""Results in xarray's objects and netCDF files, as a record for each run."""

import os
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from histmatch._errors import InputError, listing
from histmatch.problem.labels import Axis
from histmatch.problem.records import MOST_EXTRA_ELEMENTS
from histmatch.problem.targets import Target, axes_in
from histmatch.study.results.names import Renaming
from histmatch.tables.cells import fold
from histmatch.tables.netcdf import is_netcdf, read_netcdf
from histmatch.tables.netcdf_length import check_source


def is_dataset(given: object) -> bool:
    """Tell whether this is xarray's, or names a netCDF file."""
    if isinstance(given, str | os.PathLike):
        return is_netcdf(given)
    return hasattr(given, "dims") and hasattr(given, "coords")


def _run_dimension(
    data: Any, targets: Mapping[str, Target], ids: Collection[str], source: str
) -> Any:
    """Return the dimension that is named as the ids are, or else the one that no target has."""
    if named := [dim for dim in data.dims if fold(dim) in ids]:
        return named[0]
    found = set()
    for name, target in targets.items():
        dims, own = data[name].squeeze().dims, [a for a in axes_in(target) if len(a) > 1]
        spare = [
            dim for dim in dims if Axis(str(dim), "position", ()).key not in [a.key for a in own]
        ]
        found.update(spare[:1] * (len(dims) > len(own)))
    if len(found) > 1:
        raise InputError(
            f"in {source}, the runs could lie along {listing(sorted(found))}; call one 'run'."
        )
    return found.pop() if found else None


def records(
    given: Any,
    output: str | None,
    targets: Mapping[str, Target],
    ids: Collection[str],
    inputs: Collection[str],
    rename: Renaming,
) -> list[dict[str, Any]]:
    """Return each run's variables. Global attributes may give its id and its inputs.

    `output` is the name of the one output that `given` is for, or else the id of its one run.
    """
    source = str(given) if isinstance(given, str | os.PathLike) else "the dataset"
    check_source(given)
    data = read_netcdf(given) if isinstance(given, str | os.PathLike) else given
    lone = next(iter(targets)) if len(targets) == 1 else None
    run = int(output) if output and output.isdecimal() and output not in targets else None
    output = output if run is None else None
    if not hasattr(data, "data_vars"):
        if (name := output or data.name or lone) is None:
            raise InputError("the DataArray has no name; tell it as in {'flow': array}.")
        data = data.to_dataset(name=name).assign_attrs(data.attrs)
    elif output and output not in data and len(data.data_vars) == 1:
        data = data.rename({next(iter(data.data_vars)): output})
    wanted = {fold(name): target for name, target in targets.items()}
    own = {n: wanted[key] for n in data.data_vars if (key := fold(rename(str(n)))) in wanted}
    dim = _run_dimension(data, own, ids, source)
    shared = {n: v for n, v in data.attrs.items() if fold(n) in (*ids, *inputs) and not np.ndim(v)}
    found = []
    for row in range(1 if dim is None else data.sizes[dim]):
        one, record = data if dim is None else data.isel({dim: row}), dict(shared)
        for name in one.variables:
            variable = one[name] if name in own and np.ndim(own[name].low) else one[name].squeeze()
            if name in one.indexes or (output and name in one.data_vars and name != output):
                continue
            if variable.size == 1 and variable.dtype.kind in "biufUOT" and name not in own:
                record[name] = variable.item()
            elif name in own or (
                variable.dtype.kind in "biuf"
                and name in one.data_vars
                and variable.size <= MOST_EXTRA_ELEMENTS
            ):
                record[name] = variable if variable.ndim and name in own else variable.values[()]
        found.append(record if run is None else record | {"run": run})
    return found
