import sqlite3
import sys
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import histmatch as hm
from histmatch._errors import InputError
from histmatch.cli import main
from histmatch.tables.netcdf import read_netcdf, xarray_module

xarray_module()

MODEL = """
import sys, numpy as np, xarray as xr
def field(a, rows=4):
    lat, lon = np.linspace(-60, 60, rows), np.arange(0.0, 360, 3 if rows > 4 else 120)
    values = 280 + a * np.cos(np.radians(lat))[:, None] + np.sin(np.radians(lon))
    values[0, 0] = np.nan
    return xr.DataArray(values, {"lat": lat, "lon": lon}, name="sst")
if __name__ == "__main__":
    packing = {"dtype": "i2", "scale_factor": 0.001, "add_offset": 290, "_FillValue": -32768}
    field(float(sys.argv[1]))[::-1].T.to_netcdf("out.nc", encoding={"sst": packing})
"""
exec(MODEL, names := {"__name__": "model"})
field = names["field"]


def study_of(rows=4, path=None):
    return hm.Study({"a": (0, 20)}, {"sst": hm.Target(field(10, rows), sd=0.2)}, path=path)


def assert_clean(study, rows=4, atol=1e-9):
    assert set(study.runs["status"]) == {"ok"}
    expected = [field(a, rows).to_numpy().ravel() for a in study.runs["a"]]
    np.testing.assert_allclose(study.array("sst"), expected, atol=atol, rtol=0)


@pytest.mark.parametrize("form", ["attribute", "inputs", "keyed", "run", "member", "position"])
def test_results_come_as_a_file_each_or_with_a_dimension_of_runs(form, tmp_path):
    study = study_of()
    design, told = study.ask(3)["a"], {}
    for run, a in design.items():
        extra = {"attribute": {"run": run}, "inputs": {"a": a}}.get(form, {})
        field(a).to_dataset().assign_attrs(extra).to_netcdf(path := tmp_path / f"{run}.nc")
        told[run] = path
    if form in ("run", "member"):
        index = pd.Index(design.index[::-1], name=form)
        xr.concat(map(field, design[::-1]), index).T.to_netcdf(tmp_path / "all.nc")
        study.tell(tmp_path / "all.nc", on=form)
    elif form == "position":
        with pytest.raises(InputError, match="cannot be joined"):
            study.tell(list(told.values()))
        study.tell(list(told.values()), by_position=True)
    else:
        study.tell(told if form == "keyed" else list(told.values())[::-1])
    assert_clean(study)


def test_unwritten_and_invalid_cells_are_missing(tmp_path):
    import netCDF4

    with netCDF4.Dataset(tmp_path / "a.nc", "w") as data:
        data.createDimension("x", 4)
        data.createVariable("unwritten", "f4", "x")[:2] = 1
        ranged = data.createVariable("ranged", "i2", "x")
        ranged[:] = [2, 4, 9, -1]
        ranged.setncatts({"valid_range": np.array([0, 5], "i2"), "scale_factor": 0.5})
    found = read_netcdf(tmp_path / "a.nc")
    np.testing.assert_array_equal(found["unwritten"], [1, 1, np.nan, np.nan])
    np.testing.assert_array_equal(found["ranged"], [1, 2, np.nan, np.nan])
    (tmp_path / "b.nc").write_bytes((tmp_path / "a.nc").read_bytes()[:300])
    with pytest.raises(InputError, match="not a readable netCDF"):
        study_of().tell(tmp_path / "b.nc")


def test_a_large_field_is_stored_and_exported_as_an_array(tmp_path):
    study = study_of(100, tmp_path / "s.db")
    study.run(lambda a: field(a, 100), 8, initial_runs=8, progress=False)
    study = hm.Study.open(study.path)
    assert_clean(study, 100)
    assert list(study.runs) == ["a", "sst", "wave", "status", "error"]
    assert study.nroy.contains({"a": [9, 10, 11]}).tolist() == [False, True, False]
    with closing(sqlite3.connect(study.path)) as file:
        assert file.execute("SELECT max(length(outputs)) FROM runs").fetchone()[0] < 12_000 * 11
    study.export(tmp_path / "runs.nc")
    assert read_netcdf(tmp_path / "runs.nc")["sst"].dims == ("run", "lat", "lon")
    (other := study_of(100)).tell(tmp_path / "runs.nc")
    assert_clean(other, 100)


def test_a_program_that_writes_netcdf_is_calibrated_from_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(MODEL)
    xr.Dataset({"sst": field(10), "error": 0.2 + 0 * field(10)}).to_netcdf("seen.nc")
    (tmp_path / "problem.toml").write_text(
        f"""
        inputs.a = [0, 20]
        study.measure = "multivariate"
        targets.sst = {{ file = "seen.nc", sd = "error", correlation_length = "3000 km" }}
        simulator = {{ command = ['{sys.executable}', "model.py", "{{a}}"], outputs = "out.nc" }}
        run = {{ max_runs = 5, initial_runs = 5 }}
        """
    )
    assert main(["run"]) == 0
    assert_clean(hm.Study.open("problem.db"), atol=6e-4)
    assert main(["export", "-o", "runs.nc"]) == 0
    assert read_netcdf("runs.nc").sizes == {"run": 5, "lat": 4, "lon": 3}


def test_a_series_of_observations_is_read_from_a_table(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "seen.csv").write_text("date,flow\n2020-01-01,2\n2020-01-02,-999\n2020-01-03,4\n")
    text = 'inputs.a = [0, 1]\ntargets.flow = {{ file = "seen.csv", sd = "10%"{} }}'
    (tmp_path / "problem.toml").write_text(text.format(""))
    assert main(["status"]) != 0
    assert "missing = [-999]" in capsys.readouterr().err
    (tmp_path / "problem.toml").write_text(text.format(", missing = [-999]"))
    assert main(["status"]) == 0
    assert "flow[2020-01-03]: 4, sd 0.4" in capsys.readouterr().out
    (tmp_path / "seen.csv").write_text("Day,FLOW\n3,2\n7,4\n")
    assert main(["status"]) == 0
    assert "flow[Day 7]: 4, sd 0.4" in capsys.readouterr().out
    for rows, said in (
        ("", "nothing to read"),
        ("3,about 2\n", "'about 2'"),
        ("1/2/20,2\n", "day_first"),
    ):
        (tmp_path / "seen.csv").write_text(f"day,flow\n{rows}")
        assert main(["status"]) != 0
        assert said in capsys.readouterr().err
