"""A target whose values are in a file of their own."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from histmatch._errors import InputError, listing, suggest
from histmatch.problem.indexes import axis_of
from histmatch.tables import read_table
from histmatch.tables.cells import fold
from histmatch.tables.codes import suspect
from histmatch.tables.netcdf import is_netcdf, read_netcdf

FILE_KEYS = ("file", "index", "missing")


def _columns(path: Path, index: Any, missing: Any, used: set[str]) -> dict[str, Any]:
    table = read_table(path, missing=missing)
    if table.empty:
        raise InputError(f"{path} has nothing to read under its header.")
    spare = [str(name) for name in table if fold(name) not in used]
    axes = {name: axis_of(table[name].tolist(), name) for name in spare}
    if index is not None:
        if not (alike := [name for name in spare if fold(name) == fold(index)]):
            raise InputError(f"{path} has no column {index!r}.{suggest(index, table.columns)}")
        index = alike[0]
    else:
        index = next((name for name, axis in axes.items() if "date" in axis.kind), None)
    if index is None and table.shape[1] > 1 and (first := table.columns[0]) in axes:
        if axes[first].kind == "text":
            raise InputError(
                f"the column {first!r} of {path} holds neither numbers nor dates. Write dates as "
                f'2020-03-31; if it holds names, write index = "{first}".'
            )
        index = first if table[first].is_monotonic_increasing and table[first].is_unique else None
    labels = axes[index].index if index else pd.RangeIndex(len(table))
    return {str(name): column.set_axis(labels) for name, column in table.items() if name != index}


def with_values(
    name: str, entry: Mapping[str, Any], path: Path, arrays: tuple[str, ...]
) -> dict[str, Any]:
    """Replace each of the keys `arrays` that names a variable or a column by its values."""
    missing = entry.get("missing")
    used = {fold(name), *(fold(entry[key]) for key in arrays if isinstance(entry.get(key), str))}
    if is_netcdf(path):
        variables = dict(read_netcdf(path).squeeze(drop=True).data_vars)
        variables = {
            key: v.where(~v.isin(missing)) if missing else v for key, v in variables.items()
        }
    else:
        variables = _columns(path, entry.get("index"), missing, used)
    found = {key: value for key, value in entry.items() if key not in FILE_KEYS}
    if not found.keys() & {"value", "low", "high"}:
        found["value"] = next(iter(variables)) if len(variables) == 1 else name
    for key, given in found.items():
        if key in arrays and isinstance(given, str) and not given.endswith("%"):
            given = next(
                (n for n in [given, *variables] if n in variables and fold(n) == fold(given)), given
            )
            if given not in variables:
                raise InputError(
                    f"{path} has no {given!r}, but {listing(variables)}. "
                    f'Say which to read, as in {key} = "...".'
                )
            found[key] = variables[given]
            values = pd.to_numeric(found[key].to_numpy().ravel(), errors="coerce").astype(float)
            cells = found[key].to_numpy().ravel()
            for cell in cells[np.isnan(values) & pd.notna(cells)][:1]:
                raise InputError(
                    f"{given!r} in {path} has {cell!r}, which is no number; correct it."
                )
            if missing is None and (code := suspect(values, lambda: values[:0])):  # noqa: B023
                raise InputError(
                    f"{given!r} in {path} has {code[1]:.8g}, which looks like a code for a missing "
                    f"value. Write missing = [{code[1]:.8g}] if it is, or missing = [] if it is "
                    "real."
                )
    return found
