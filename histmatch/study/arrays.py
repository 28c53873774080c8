"""Array outputs as users see them: whole, and under their labels."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from histmatch._errors import InputError, listing, suggest, warn
from histmatch._messages import Argument, Message
from histmatch._types import Floats
from histmatch.problem.cf_writing import DatasetParts
from histmatch.problem.elements import array_name, element_index, element_names
from histmatch.problem.labels import Axes, Labelled, meaningful
from histmatch.problem.records import MOST_EXTRA_ELEMENTS
from histmatch.problem.runs import Run
from histmatch.problem.targets import Target
from histmatch.running.recording import bare
from histmatch.study.results.datasets import AS_GIVEN
from histmatch.study.results.headings import read_labels
from histmatch.study.stacking import SprawlError, StackedArray, stacked
from histmatch.tables.netcdf import write_netcdf, xarray_module


def _whole(table: pd.DataFrame, name: str, axes: Axes) -> tuple[Floats, list[str]]:
    """Return an array for each run, and the columns that this stands for."""
    shape = tuple(map(len, axes))
    names = list(element_names(name, shape))
    return table.reindex(columns=names).to_numpy(dtype=float).reshape(-1, *shape), names


def gathered(table: pd.DataFrame, targets: Mapping[str, Target]) -> pd.DataFrame:
    """Return a copy in which each very large labelled output is one column of arrays."""
    for name, target in targets.items():
        if np.size(target.low) > MOST_EXTRA_ELEMENTS and meaningful(target.operator.labels):
            values, names = _whole(table, name, target.operator.axes)
            own = table.columns.isin([*names, name])
            table = table.loc[:, ~own].copy()
            table.insert(int(own.argmax()), name, pd.Series(list(values), table.index, object))
    return table.copy()


def _elements(table: pd.DataFrame) -> dict[str, list[str]]:
    """Return the columns of numbers that belong to each array."""
    found = defaultdict(list)
    for column, kind in table.dtypes.items():
        if kind.kind == "f" and (name := array_name(str(column))) != column:
            found[name].append(str(column))
    return found


def _from_columns(table: pd.DataFrame, name: str, columns: Sequence[str]) -> list[Labelled | None]:
    """Return the array that each run's columns make, by their labels or else by their positions."""
    found: list[Labelled | None] = [None] * len(table)
    indices = [index for index in map(element_index, columns) if index]
    titled = [column for column in columns if not element_index(column)]
    blocks = []
    if len(set(map(len, indices))) == 1:
        shape = np.max(indices, axis=0) + 1
        if np.prod(shape, dtype=float) <= 100 * len(indices):  # or the numbers are no positions
            axes = bare(np.empty(shape)).axes
            blocks.append((_whole(table, name, axes)[0], axes))
    if len(titled) > 1:  # One word in brackets is likelier a unit.
        axis = read_labels([column[len(name) + 1 : -1] for column in titled])
        blocks.append((table[titled].to_numpy(dtype=float), (axis,)))
    for block, axes in blocks:
        for row, values in enumerate(block):
            if not np.isnan(values).all():
                found[row] = Labelled(values, axes)
    return found


def _untargeted(
    table: pd.DataFrame, runs: Mapping[int, Run], name: str, columns: Sequence[str]
) -> StackedArray | None:
    """Return an output that has no target, from the runs' arrays or else from their columns."""
    arrays = [runs[number].arrays.get(name) for number in table.index]
    rows = [row for row, array in enumerate(arrays) if array is None]
    for row, array in zip(rows, _from_columns(table.iloc[rows], name, columns), strict=True):
        arrays[row] = array
    return stacked(name, [array if array and array.axes else None for array in arrays])


def _kept_names(table: pd.DataFrame, runs: Mapping[int, Run]) -> list[str]:
    arrays = (runs[number].arrays for number in table.index)
    return list(dict.fromkeys(name for own in arrays for name in own if own[name].axes))


def _index(axes: Axes) -> "pd.Index[int]":
    """Return the labels of all the elements, with a level for each set of them."""
    indices = [axis.index for axis in axes]
    if len(indices) == 1:
        return indices[0]
    places = np.indices([len(index) for index in indices]).reshape(len(indices), -1)
    return pd.MultiIndex.from_arrays(
        [
            index.get_level_values(level).take(own)
            for index, own in zip(indices, places, strict=True)
            for level in range(index.nlevels)
        ]
    )


def labelled(
    table: pd.DataFrame, runs: Mapping[int, Run], targets: Mapping[str, Target], name: str
) -> pd.DataFrame:
    """Return one array output, with its target's labels as the columns, or else its own."""
    if name in targets and np.ndim(targets[name].low):
        axes = targets[name].operator.axes
        values = _whole(table, name, axes)[0]
    else:
        elements = _elements(table)
        stack = _untargeted(table, runs, name, elements.get(name, []))
        if stack is None:
            names = [n for n in dict.fromkeys([*elements, *_kept_names(table, runs)]) if n != name]
            raise InputError(
                f"there is no array output {name!r}; the study has {listing(names) or 'none'}."
                f"{suggest(name, names)}"
            )
        if stack.unlike.any():
            warn(
                Message(
                    f"the runs {listing(table.index[stack.unlike])} have {name!r} without labels, "
                    "or with another kind than the rest, so their rows are empty. Tell it "
                    "again with ",
                    Argument("replace", True),
                    ".",
                )
            )
        values = stack.array.values
        axes = stack.array.axes
    columns = _index(axes)
    return pd.DataFrame(values.reshape(len(table), len(columns)), table.index, columns)


def _as_given(
    arrays: Sequence[Labelled | None], name: str, target: Target, observed: Floats
) -> StackedArray | None:
    """Return a targeted output on its own labels, if it says more than was `observed` of it."""
    arrays = [array if array and meaningful(array.axes) else None for array in arrays]
    counts = Counter(array.axes for array in arrays if array)
    computed = (target.interpolate or target.aggregate) and counts.keys() - {target.operator.axes}
    richer = any(
        array and np.isfinite(array.values).sum() > np.isfinite(own).sum()
        for array, own in zip(arrays, observed, strict=True)
    )
    if not computed and not richer:
        return None
    if target.interpolate or target.aggregate:  # which the gaps of a joint grid would spoil
        usual = counts.most_common(1)[0][0]
        arrays = [array if array and array.axes == usual else None for array in arrays]
    return stacked(name, arrays)


def _variables(
    table: pd.DataFrame, runs: Mapping[int, Run], targets: Mapping[str, Target]
) -> tuple[dict[str, Labelled], set[str]]:
    """Return the array outputs of all runs, and the columns that these stand for."""
    variables = {}
    covered = set()
    elements = _elements(table)
    for name, target in targets.items():
        if np.ndim(target.low):
            values, names = _whole(table, name, target.operator.axes)
            variables[name] = Labelled(values, target.operator.axes, target.units or "")
            covered |= {name, *names}
    for name in dict.fromkeys([*_kept_names(table, runs), *elements]):
        columns = [c for c in elements.get(name, ()) if c not in covered]
        stack = None
        try:
            if name in variables:
                arrays = [runs[number].arrays.get(name) for number in table.index]
                stack = _as_given(arrays, name, targets[name], variables[name].values)
            elif name not in table:
                stack = _untargeted(table, runs, name, columns)
        except SprawlError as error:
            warn(f"{error} The export has only what `runs` shows of it.")
        if stack is not None:
            variables[name + AS_GIVEN if name in targets else name] = stack.array
            rest = table.loc[~stack.held, columns]
            covered |= set(rest.columns[rest.isna().all().to_numpy()])
    return variables, covered


def export_netcdf(
    table: pd.DataFrame, runs: Mapping[int, Run], targets: Mapping[str, Target], path: Path
) -> None:
    """Write a table's runs with a dimension ``run``, and a variable for each input and output."""
    xarray = xarray_module()
    variables, covered = _variables(table, runs, targets)
    table = table.loc[:, ~table.columns.isin(covered)]
    parts = DatasetParts(["run", *table.columns, *variables])
    for name, array in variables.items():
        parts.add(name, array, ("run",))
    for key, column in table.items():
        name = str(key)
        numeric = column.dtype.kind in "biuf"
        values = column.to_numpy() if numeric else column.fillna("").to_numpy(dtype=str)
        stated = {runs[i].arrays[name].units for i in table.index if name in runs[i].arrays}
        units = stated.pop() if len(stated) == 1 else ""
        if name in targets:
            units = targets[name].units or ""
        parts.add(name, Labelled(values, (), units), ("run",))
    coordinates = {"run": table.index.to_numpy(), **parts.coordinates}
    write_netcdf(xarray.Dataset(parts.variables, coordinates), path)
