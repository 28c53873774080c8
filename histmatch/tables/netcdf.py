"""netCDF files, through xarray."""

import threading
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from histmatch._errors import HistmatchError, InputError, MissingExtraError
from histmatch.tables.drafts import replacing
from histmatch.tables.netcdf_length import CLASSIC, HDF5, check_whole
from histmatch.tables.text import FilePath, as_path, check_size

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


def _invalid(raw: Any) -> Any:
    """Mark what xarray leaves in: cells that were never written, and those out of a valid range."""
    from netCDF4 import default_fillvals

    said, values = raw.attrs, raw.values
    low, high = said.get("valid_range", (said.get("valid_min"), said.get("valid_max")))
    bad = np.zeros(values.shape, dtype=bool)
    if "_FillValue" not in said and values.itemsize > 1:
        bad |= values == values.dtype.type(default_fillvals[values.dtype.str[1:]])
    # A range is of the packed numbers, unless its type shows that it is not.
    packed = values.dtype.kind != "f" and "scale_factor" in said
    for end, beyond in ((low, np.less), (high, np.greater)):
        if isinstance(end, np.number) and "_Unsigned" not in said:
            own = packed and isinstance(end, np.floating)
            bad |= beyond(
                values * said["scale_factor"] + said.get("add_offset", 0) if own else values, end
            )
    return bad


def read_netcdf(path: FilePath) -> Any:
    """Return a Dataset in memory, unpacked, with NaN for every missing value."""
    xarray = xarray_module()
    try:
        check_whole(as_path(path))
        # An absolute path cannot be taken for a server's address.
        with (
            _ONE_THREAD,
            xarray.open_dataset(as_path(path).resolve(), engine="netcdf4", decode_cf=False) as raw,
        ):
            check_size(
                str(path), sum(v.size for v in raw.variables.values()), _MOST_VALUES, "values"
            )
            raw.load()
        with warnings.catch_warnings(action="ignore", category=xarray.SerializationWarning):
            try:
                data = xarray.decode_cf(raw, decode_timedelta=False).load()
            except ValueError:  # such as "months since", which no calendar defines
                data = xarray.decode_cf(raw, decode_times=False, decode_timedelta=False).load()
        for name, variable in list(data.data_vars.items()):
            if variable.dtype.kind in "iuf" and (bad := _invalid(raw[name])).any():
                data[name] = variable.where(~bad)
    except HistmatchError:
        raise
    except Exception as error:  # A damaged file fails in too many ways to list.
        if isinstance(error, OSError) and (error.errno or 0) > 0:
            raise
        raise InputError(
            f"{path} is not a readable netCDF file ({error}). Write it again."
        ) from None
    return data


def write_netcdf(data: Any, path: Path) -> None:
    """Write a Dataset, replacing the file only once it is whole."""
    with replacing(path) as draft, _ONE_THREAD:
        try:
            data.to_netcdf(draft, engine="netcdf4")
        except (ValueError, RuntimeError) as error:
            raise InputError(
                f"netCDF cannot hold these names or values ({error}); export to .csv."
            ) from None
