import numpy as np
import pandas as pd
import pytest
import xarray as xr

import histmatch as hm
from histmatch.problem.cf import with_coordinates
from histmatch.study.study import store_of
from histmatch.tables.netcdf import read_netcdf, xarray_module

xarray_module()

DAYS = pd.date_range("2020-01-01", periods=60, name="date")
RAMP = np.arange(1.0, 5)


def model_months():
    edges = xr.date_range("0001-01-01", periods=5, freq="MS", calendar="360_day", use_cftime=True)
    data = xr.Dataset(
        {
            "y": ("time", RAMP, {"units": "K"}),
            "edges": (("time", "n"), np.c_[edges[:-1], edges[1:]]),
        },
        {"time": ("time", edges[1:], {"bounds": "edges"})},
    )
    return with_coordinates(data)["y"]


OUTPUTS = {
    "model months": model_months,
    "months": lambda: pd.Series(RAMP, pd.period_range("2020-01", periods=4, freq="M")),
    "zoned": lambda: pd.Series(RAMP, DAYS[:4].tz_localize("Asia/Tokyo")),
    "durations": lambda: pd.Series(RAMP, pd.to_timedelta(RAMP, unit="h")),
    "two levels": lambda: pd.Series(
        RAMP, pd.MultiIndex.from_product([["up", "down"], DAYS[:2]], names=["site", "date"])
    ),
    "stations": lambda: xr.DataArray(
        RAMP.reshape(2, 2),
        {"code": ("station", ["07", "03"], {"cf_role": "timeseries_id"}), "date": DAYS[:2]},
        ("station", "date"),
    ),
    "curvilinear": lambda: xr.DataArray(
        RAMP.reshape(2, 2),
        {"lat": (("j", "i"), [[1.0, 2], [3, 4]]), "lon": (("j", "i"), [[5.0, 7], [6, 8]])},
        ("j", "i"),
    ),
}


def scaled(output, a):
    found = output * a
    found.attrs = output.attrs
    return found


@pytest.mark.parametrize("kind", OUTPUTS)
def test_an_export_told_to_a_new_study_gives_the_same_runs_and_labels(kind, tmp_path):
    output = OUTPUTS[kind]()
    study, other = (hm.Study({"a": (1, 2)}, {"y": hm.Target(output, sd=1)}) for _ in range(2))
    design = study.ask(3)["a"][:2]
    study.tell(
        [{"run": k, "y": scaled(output, a), "z": scaled(output, -a)} for k, a in design.items()]
    )
    expected = np.outer(design, RAMP)
    np.testing.assert_allclose(study.array("y")[:2], expected)
    pd.testing.assert_frame_equal(study.array("z"), -study.array("y"))
    study.export(tmp_path / "runs.nc")
    assert study.tell(tmp_path / "runs.nc") == []
    other.tell(tmp_path / "runs.nc")
    pd.testing.assert_frame_equal(other.runs, study.runs, check_like=True)
    own, told = (store_of(each).runs[0].arrays["z"] for each in (study, other))
    assert (told.axes, told.units) == (own.axes, own.units)


@pytest.mark.parametrize("ending", ["nc", "csv"])
def test_an_export_has_the_days_behind_a_monthly_target(ending, tmp_path):
    months = pd.Series(1.0, pd.period_range("2020-01", periods=2, freq="M"))
    targets = {"y": hm.Target(months, sd=1, aggregate="sum")}
    study, other = (hm.Study({"a": (1, 2)}, targets) for _ in range(2))
    design = study.ask(2)["a"]
    study.tell([{"run": k, "y": pd.Series(a, DAYS)} for k, a in design.items()])
    study.export(path := tmp_path / f"runs.{ending}")
    other.tell(path)
    assert study.tell(path) == []
    pd.testing.assert_frame_equal(other.runs, study.runs, check_like=True)
    np.testing.assert_allclose(other.array("y"), np.outer(design, [31, 29]))


def test_an_output_without_a_target_has_gaps_where_a_run_lacks_a_label(tmp_path):
    study = hm.Study({"a": (1, 2)}, {"y": hm.Target(1, sd=1)})
    study.ask(3)
    hours = pd.date_range("2020-01-01", periods=10_002, freq="h")
    series = pd.Series(np.arange(10_002.0), hours)
    study.tell([{"run": 0, "y": 1, "z": series[1:]}, {"run": 1, "y": 1, "z": series[:-1]}])
    expected = [[np.nan, 1, 10_001], [0, 1, np.nan], [np.nan] * 3]
    np.testing.assert_array_equal(study.array("z")[hours[[0, 1, -1]]], expected)
    study.export(tmp_path / "runs.nc")
    found = read_netcdf(tmp_path / "runs.nc")["z"]
    np.testing.assert_array_equal(found[:, [0, 1, -1]], expected)
    study.tell([{"run": 2, "y": 1, "z": [1.0, 2]}])
    with pytest.warns(hm.HistmatchWarning, match="the runs 2 have 'z' without labels"):
        assert study.array("z").loc[2].isna().all()
