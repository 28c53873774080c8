"""A target whose values are in a file of their own."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from histmatch._errors import InputError, listing, suggest
from histmatch.problem.labels import axis_of
from histmatch.study.results.codes import suspect
from histmatch.tables import read_table
from histmatch.tables.netcdf import is_netcdf, read_netcdf

FILE_KEYS = ("file", "index", "missing")


def _columns(path: Path, index: Any, missing: Any) -> dict[str, Any]:
    table = read_table(path, missing=missing)
    texts = [name for name in table if table[name].dtype.kind not in "biuf"]
    axes = {
        name: axis_of(table[name].tolist(), name)
        for name in table
        if name == index or name in texts
    }
    if index is None:
        index = next((name for name, axis in axes.items() if "date" in axis.kind), None)
        if index is None and texts:
            raise InputError(
                f"the column {texts[0]!r} of {path} holds neither numbers nor dates like "
                f'2020-03-31. If it labels the rows, write index = "{texts[0]}".'
            )
    elif index not in axes:
        raise InputError(f"{path} has no column {index!r}.{suggest(index, table.columns)}")
    labels = axes[index].index if index else pd.RangeIndex(len(table))
    return {str(name): column.set_axis(labels) for name, column in table.items() if name != index}


def with_values(
    name: str, entry: Mapping[str, Any], path: Path, arrays: tuple[str, ...]
) -> dict[str, Any]:
    """Replace each of the keys `arrays` that names a variable or a column by its values."""
    missing = entry.get("missing")
    if is_netcdf(path):
        variables = dict(read_netcdf(path).squeeze(drop=True).data_vars)
        variables = {
            key: v.where(~v.isin(missing)) if missing else v for key, v in variables.items()
        }
    else:
        variables = _columns(path, entry.get("index"), missing)
    found = {key: value for key, value in entry.items() if key not in FILE_KEYS}
    if not found.keys() & {"value", "low", "high"}:
        found["value"] = next(iter(variables)) if len(variables) == 1 else name
    for key, given in found.items():
        if key in arrays and isinstance(given, str) and not given.endswith("%"):
            if given not in variables:
                raise InputError(
                    f"{path} has no {given!r}, but {listing(variables)}. "
                    f'Say which to read, as in {key} = "...".'
                )
            found[key] = variables[given]
            values = pd.to_numeric(found[key].to_numpy().ravel(), errors="coerce").astype(float)
            if missing is None and (code := suspect(values, lambda: values[:0])):  # noqa: B023
                raise InputError(
                    f"{given!r} in {path} has {code[1]:.8g}, which looks like a code for a missing "
                    f"value. Write missing = [{code[1]:.8g}] if it is, or missing = [] if it is "
                    "real."
                )
    return found
