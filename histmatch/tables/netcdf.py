"""netCDF files, through xarray."""

import math
import os
import threading
import warnings
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from histmatch._errors import HistmatchError, InputError, MissingExtraError
from histmatch._types import Bools
from histmatch.tables.drafts import replacing
from histmatch.tables.netcdf_length import CLASSIC, HDF5, check_whole
from histmatch.tables.text import FilePath, as_path, check_memory, check_size

if TYPE_CHECKING:
    import netCDF4
    import xarray as xr

_SIGNATURES = (*CLASSIC, HDF5)
_MOST_VALUES = 200_000_000
_ONE_THREAD = threading.Lock()  # the netCDF library is not safe in several


def xarray_module() -> Any:
    """Import xarray, or say how to get it."""
    try:
        with warnings.catch_warnings():  # its wheels are built against an older numpy
            warnings.filterwarnings("ignore", "numpy.ndarray size changed")
            import netCDF4  # noqa: F401
        import xarray
    except ImportError:
        raise MissingExtraError("netCDF", "netcdf") from None
    return xarray


def is_netcdf(path: FilePath) -> bool:
    """Tell by a file's first bytes."""
    try:
        with as_path(path).open("rb") as stream:
            return stream.read(8).startswith(_SIGNATURES)
    except (OSError, ValueError):
        return False


def _range_ends(variable: "netCDF4.Variable[Any]") -> tuple[Any, Any]:
    said = variable.attrs
    if np.size(said.get("valid_range", ())) == 2:
        return said["valid_range"][0], said["valid_range"][1]
    return said.get("valid_min"), said.get("valid_max")


def _invalid(raw: Any, stored: Any) -> Bools:
    """Mark what xarray leaves in: cells that were never written, and those out of a valid range.

    `raw` is a variable as xarray reads it undecoded, and `stored` is netCDF4's own.
    """
    from netCDF4 import default_fillvals

    low, high = _range_ends(raw)
    packed = raw.dtype.kind != "f" and "scale_factor" in raw.attrs
    # Reanalyses state the range of packed integers in physical units, as its type shows. netCDF4
    # would compare it with the integers, and mask good values.
    physical = packed and any(isinstance(end, np.floating) for end in (low, high))
    if (low is not None or high is not None) and not physical:
        stored.set_auto_maskandscale(True)
        with warnings.catch_warnings(action="ignore"):  # of a range that it cannot use
            return np.ma.getmaskarray(stored[...])
    invalid = np.zeros(raw.shape, dtype=bool)
    if "_FillValue" not in raw.attrs and raw.dtype.itemsize > 1:
        invalid |= raw.values == raw.dtype.type(default_fillvals[raw.dtype.str[1:]])
    if physical and "_Unsigned" not in raw.attrs:
        values = raw.values * raw.attrs["scale_factor"] + raw.attrs.get("add_offset", 0)
        for end, beyond in ((low, np.less), (high, np.greater)):
            if isinstance(end, np.number):
                invalid |= beyond(values, end)
    return invalid


def _with_dates(data: "xr.Dataset") -> "xr.Dataset":
    """Decode each variable of times by itself; one in "months since" keeps its numbers."""
    xarray = xarray_module()
    for variable in data.variables.values():
        bounds = data.variables.get(str(variable.attrs.get("bounds")))
        if bounds is not None and " since " in str(variable.attrs.get("units")):
            for key in variable.attrs.keys() & {"units", "calendar"}:
                bounds.attrs.setdefault(key, variable.attrs[key])
    for name, variable in list(data.variables.items()):
        if " since " in str(variable.attrs.get("units")):
            with suppress(ValueError, OverflowError):
                alone = xarray.Dataset({name: variable})
                decoded = xarray.decode_cf(alone, mask_and_scale=False, decode_timedelta=False)
                dates = decoded.load().variables[name]
                assign = data.assign_coords if name in data.coords else data.assign
                data = assign({name: dates})
    return data


def _library_can_open(path: Path) -> bool:
    """Tell whether the netCDF library finds a path. On Windows it misreads any accent."""
    return os.name != "nt" or str(path).isascii()


def _opened(path: Path) -> "netCDF4.Dataset":
    import netCDF4

    path = path.resolve()  # an absolute path cannot be taken for a server's address
    if _library_can_open(path):
        return netCDF4.Dataset(path)
    return netCDF4.Dataset("in memory", memory=path.read_bytes())


def _as_bytes(data: "xr.Dataset") -> bytes:
    import netCDF4

    file: Any = netCDF4.Dataset("in memory", "w", memory=1)
    try:
        data.dump_to_store(xarray_module().backends.NetCDF4DataStore(file))
    finally:
        content = file.close()
    return bytes(content)


def read_netcdf(path: FilePath) -> "xr.Dataset":
    """Return a Dataset in memory, unpacked, with NaN for every missing value."""
    xarray = xarray_module()
    try:
        check_whole(as_path(path))
        with _ONE_THREAD, _opened(as_path(path)) as file:
            size = sum(math.prod(variable.shape) for variable in file.variables.values())
            check_size(str(path), size, _MOST_VALUES, "values")
            store = xarray.backends.NetCDF4DataStore(file)
            raw = xarray.open_dataset(store, decode_cf=False).load()
            raw.set_close(None)
            invalid = {
                name: _invalid(variable, file.variables[name])
                for name, variable in raw.data_vars.items()
                if variable.dtype.kind in "iuf"
            }
        with warnings.catch_warnings(action="ignore", category=xarray.SerializationWarning):
            data = xarray.decode_cf(raw, decode_times=False, decode_timedelta=False).load()
            for name, cells in invalid.items():
                if name in data.data_vars and cells.any():
                    data[name] = data[name].where(~cells)
            data = _with_dates(data)
    except HistmatchError:
        raise
    except Exception as error:  # A damaged file fails in too many ways to list.
        # The C library gives its own lack of memory only in words.
        check_memory(path, MemoryError() if "Memory allocation" in str(error) else error)
        if isinstance(error, OSError) and (error.errno or 0) > 0:
            raise
        raise InputError(
            f"{path} is not a readable netCDF file ({error}). Write it again."
        ) from None
    return data


def write_netcdf(data: "xr.Dataset", path: Path) -> None:
    """Write a Dataset, replacing the file only once it is whole."""
    with replacing(path) as draft, _ONE_THREAD:
        try:
            if _library_can_open(draft):
                data.to_netcdf(draft, engine="netcdf4")
            else:
                draft.write_bytes(_as_bytes(data))
        except (ValueError, RuntimeError) as error:
            raise InputError(
                f"netCDF cannot hold these names or values ({error}); export to .csv."
            ) from None
