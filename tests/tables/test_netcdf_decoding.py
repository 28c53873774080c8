import warnings

import numpy as np
import pytest

from histmatch.tables.netcdf import read_netcdf, xarray_module


@pytest.fixture
def write(tmp_path):
    xarray_module()
    import netCDF4

    def write(**variables):
        with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
            for name, (dimension, values, attributes) in variables.items():
                if dimension not in file.dimensions:
                    file.createDimension(dimension, len(values))
                variable = file.createVariable(name, values.dtype, dimension)
                variable[:] = values
                variable.setncatts(attributes)
        return tmp_path / "a.nc"

    return write


@pytest.mark.parametrize(
    ("values", "attributes", "expected"),
    [
        (
            np.int16([7, 300, -2]),
            {"_Unsigned": "true", "valid_range": np.int16([0, 255])},
            [7, np.nan, np.nan],
        ),
        (np.float32([0.1, 0.3]), {"valid_max": 0.3}, np.float32([0.1, 0.3])),
        (np.float32([1, -1]), {"valid_min": 0.0}, [1, np.nan]),
        (np.float32([1, 20]), {"valid_range": "0 to 10"}, [1, 20]),
        (
            np.int16([1000, 30000]),
            {"scale_factor": 0.25, "valid_range": np.float32([150, 400])},
            [250, np.nan],
        ),
    ],
)
def test_valid_ranges(write, values, attributes, expected):
    with warnings.catch_warnings(action="ignore"):
        path = write(y=("n", values, attributes))
    np.testing.assert_array_equal(read_netcdf(path)["y"], expected)


@pytest.mark.parametrize("year", [1, 2000, 2300])
@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_months_since_leave_other_times_decoded(write, year, calendar):
    said = {"units": f"days since {year:04}-01-01", "calendar": calendar, "bounds": "edges"}
    months = {"units": "months since 2000-01-01"}
    data = read_netcdf(
        write(time=("time", np.float32([0, 31]), said), month=("month", np.arange(3.0), months))
    )
    assert data["time"].dt.year.values.tolist() == [year, year]
    assert data["time"].dt.month.values.tolist() == [1, 2]
    assert (data["time"].attrs | data["time"].encoding).items() >= said.items()
    assert data["time"].encoding["dtype"] == np.float32
    assert data["month"].values.tolist() == [0, 1, 2]
    assert data["month"].attrs == months
