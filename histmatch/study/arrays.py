"""Array outputs as users see them: whole, and under their labels."""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from histmatch._errors import InputError, listing, suggest
from histmatch._types import Floats
from histmatch.problem.elements import element_index, element_names, parent_name
from histmatch.problem.labels import Axes, Axis, meaningful
from histmatch.problem.records import MOST_EXTRA_ELEMENTS
from histmatch.problem.targets import Target, axes_in, labels_of
from histmatch.tables.netcdf import write_netcdf, xarray_module


def _arrays(table: pd.DataFrame, targets: Mapping[str, Target]) -> dict[str, Axes]:
    found = defaultdict(list)
    for column, kind in table.dtypes.items():
        if (index := element_index(str(column))) and kind.kind == "f":
            found[parent_name(str(column))].append(index)
    shapes = {n: np.max(at, axis=0) + 1 for n, at in found.items() if len(set(map(len, at))) == 1}
    plain = {
        name: tuple(Axis("", "position", tuple(range(size))) for size in shape)
        for name, shape in shapes.items()
        if name not in table and np.prod(shape, dtype=float) <= 100 * len(found[name])
    }
    return plain | {name: axes_in(t) for name, t in targets.items() if np.ndim(t.low)}


def _whole(table: pd.DataFrame, name: str, axes: Axes) -> tuple[Floats, list[str]]:
    """Return an array for each run, and the columns that this stands for."""
    shape = tuple(map(len, axes))
    names = list(element_names(name, shape))
    return table.reindex(columns=names).to_numpy(dtype=float).reshape(-1, *shape), names


def gathered(table: pd.DataFrame, targets: Mapping[str, Target]) -> pd.DataFrame:
    """Return a copy in which each very large labelled output is one column of arrays."""
    for name, target in targets.items():
        if np.size(target.low) > MOST_EXTRA_ELEMENTS and meaningful(labels_of(target)):
            values, names = _whole(table, name, axes_in(target))
            own = table.columns.isin([*names, name])
            table = table.loc[:, ~own].copy()
            table.insert(int(own.argmax()), name, pd.Series(list(values), table.index, object))
    return table.copy()


def labelled(table: pd.DataFrame, targets: Mapping[str, Target], name: str) -> pd.DataFrame:
    """Return one array output, with its labels as the columns."""
    if name not in (arrays := _arrays(table, targets)):
        raise InputError(
            f"there is no array output {name!r}; the study has {listing(arrays) or 'none'}."
            f"{suggest(name, arrays)}"
        )
    indices = [axis.index for axis in arrays[name]]
    columns = pd.MultiIndex.from_product(indices) if indices[1:] else indices[0]
    values = _whole(table, name, arrays[name])[0]
    return pd.DataFrame(values.reshape(len(table), len(columns)), table.index, columns)


def export_netcdf(table: pd.DataFrame, targets: Mapping[str, Target], path: Path) -> None:
    """Write runs with a dimension ``run``, and a variable for each input and output."""
    xarray, variables = xarray_module(), {}
    dims: dict[str, Axis] = {}
    coordinates: dict[str, Any] = {"run": table.index.to_numpy()}
    for name, axes in _arrays(table, targets).items():
        values, names = _whole(table, name, axes)
        table, own = table.loc[:, ~table.columns.isin([*names, name])], []
        for j, axis in enumerate(axes):
            free = axis.name not in ("", "run", *table.columns, *targets)
            own.append(
                axis.name
                if free and dims.setdefault(axis.name, axis) == axis
                else f"{name}_{axis.name or j}"
            )
            if axis.kind != "position":
                index: Any = axis.index
                zoned = axis.kind == "zoned date"  # netCDF's times have no zone
                coordinates[own[-1]] = np.array(axis.labels) if zoned else index.to_numpy()
        variables[name] = ("run", *own), values
    for key, column in table.items():
        numeric = column.dtype.kind in "biuf"
        variables[str(key)] = (
            ("run",),
            column.to_numpy() if numeric else column.fillna("").to_numpy(dtype=str),
        )
    write_netcdf(xarray.Dataset(variables, coordinates), path)
