"""From pandas' and xarray's objects to labelled arrays."""

from typing import Any

import numpy as np
import pandas as pd

from histmatch.problem.cf import axes_of_array, is_xarray
from histmatch.problem.indexes import axis_of
from histmatch.problem.labels import Axes, Labelled, shared

_NO_UNITS = ("", "-", "none", "unknown", "n/a")


def has_axes(given: object) -> bool:
    """Tell whether this is a Series, a DataFrame or a DataArray of at least one dimension."""
    if isinstance(given, pd.Series | pd.DataFrame):
        return True
    return is_xarray(given) and bool(getattr(given, "shape", ()))


def axes_of(given: Any) -> Axes | None:
    """Return the axes of a pandas or xarray object, and None for anything else."""
    if not has_axes(given):
        return None
    axes = axes_of_array(given) if is_xarray(given) else map(axis_of, given.axes)
    return tuple(map(shared, axes))


def units_of(given: object) -> str:
    """Return the units that an object states in its attributes, or an empty text."""
    units = str(getattr(given, "attrs", {}).get("units", "")).strip()
    return "" if units.casefold() in _NO_UNITS else units


def labelled(given: Any) -> Labelled | None:
    """Return a copy of a pandas or xarray object with NaN in its gaps; None for anything else."""
    if not (has_axes(given) or (is_xarray(given) and hasattr(given, "shape"))):
        return None
    values = np.where(np.asarray(given.isnull()), np.nan, np.asarray(given)).astype(float)
    return Labelled(values, axes_of(given) or (), units_of(given))
