"""NumPy's arrays and files. Nothing is unpickled."""

import io
import math
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from histmatch._errors import HistmatchError, InputError, listing
from histmatch._messages import Argument
from histmatch.tables.layout import NoHeaderError
from histmatch.tables.text import MOST_BYTES, MOST_CELLS, check_memory, check_size


def is_numpy(data: bytes) -> bool:
    """Tell whether a file is ``.npy`` or ``.npz``."""
    if data.startswith(b"PK\x03\x04"):
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(io.BytesIO(data)) as archive:
            return all(name.endswith(".npy") for name in archive.namelist())
    return data.startswith(b"\x93NUMPY")


def _cells(array: NDArray[Any]) -> Any:
    """Return a column: a value or an array for each entry along the first axis."""
    if isinstance(array, np.ma.MaskedArray) and array.dtype.kind in "biuf":
        array = np.ma.filled(array.astype(float), np.nan)
    array = np.asarray(array)
    if array.dtype.kind == "S":
        array = np.char.decode(array, "utf-8", "replace")
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    return list(array) if array.ndim > 1 else array


def from_array(
    array: NDArray[Any], names: Sequence[str] | None, source: str, *, transpose: bool
) -> pd.DataFrame:
    """Name the columns of an array. A single name takes them all, as an array in each cell."""
    array = np.atleast_1d(array)
    if array.dtype.names:
        return pd.DataFrame({name: _cells(array[name]) for name in array.dtype.names})
    if names is None:
        raise NoHeaderError(
            f"{source} is an array with no column names; pass ", Argument("names", ...), "."
        )
    array = np.moveaxis(array, -1, 0) if transpose else array
    if len(names) == 1:
        return pd.DataFrame({names[0]: _cells(array)})
    if array.ndim == 1 or array.shape[1] != len(names):
        fault = (
            f"{source} has shape {array.shape}, but {len(names)} names ({listing(names, 4)}) need "
            f"a row for each run and {len(names)} columns."
        )
        if array.ndim == 2 and len(array) == len(names) and not transpose:
            turn = Argument("transpose", True)
            raise InputError(fault, " If each run is a column, pass ", turn, ".")
        raise InputError(fault)
    columns = {j: _cells(array[:, j]) for j in range(len(names))}
    return pd.DataFrame(columns).set_axis(list(names), axis=1)


def _load(data: bytes, source: str) -> Any:
    try:
        loaded = np.load(io.BytesIO(data), allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return loaded
        with loaded:
            unpacked = sum(part.file_size for part in loaded.zip.infolist())
            check_size(source, unpacked, MOST_BYTES, "bytes when unpacked")
            return {name: np.atleast_1d(array) for name, array in loaded.items()}
    except HistmatchError:
        raise
    except Exception as error:  # A damaged file fails in too many ways to list.
        # A damaged header can ask for any size, and numpy's error has the shape that it asked for.
        if math.prod(getattr(error, "shape", ())) <= MOST_BYTES:
            check_memory(source, error)
        if "allow_pickle" in str(error):
            raise InputError(
                f"{source} holds pickled Python objects, which could run code if they were "
                "loaded. Save plain arrays of numbers or texts, as with array.astype(float)."
            ) from None
        raise InputError(
            f"{source} is not a readable NumPy file ({error}). Save it again."
        ) from None


def read_numpy(
    data: bytes, source: str, names: Sequence[str] | None, *, transpose: bool
) -> pd.DataFrame:
    """Read one array, or an archive in which each array is a column."""
    loaded = _load(data, source)
    arrays = loaded if isinstance(loaded, dict) else {"": loaded}
    check_size(source, sum(array.size for array in arrays.values()), MOST_CELLS, "cells")
    if len(arrays) == 1:
        ((name, array),) = arrays.items()
        own = None if name in ("", "arr_0") else [name]
        return from_array(array, names or own, source, transpose=transpose)
    if names is not None:
        raise InputError(
            f"{source} names its own arrays, {listing(arrays)}; leave out ", Argument("names"), "."
        )
    shapes = {name: array.shape for name, array in arrays.items()}
    if len({shape[-1 if transpose else 0] for shape in shapes.values()}) > 1:
        raise InputError(
            f"the arrays of {source} have the shapes {shapes}. Save only those that have "
            "an entry for each run along the first axis (with ",
            Argument("transpose", True),
            ", the last).",
        )
    parts = [from_array(a, [name], source, transpose=transpose) for name, a in arrays.items()]
    return pd.concat(parts, axis=1)
