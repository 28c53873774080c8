"""A file that was cut short is refused, wherever the cut falls."""

import contextlib
import sys

import numpy as np
import pandas as pd
import pytest

import histmatch as hm
from histmatch._errors import InputError
from histmatch.problem.records import blameless
from histmatch.running.readers import read_outputs
from histmatch.tables import read_table
from histmatch.tables.netcdf import read_netcdf, xarray_module
from histmatch.tables.netcdf_length import check_whole
from histmatch.tables.text import TruncatedError

CLASSIC = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]
FLAVOURS = [*CLASSIC, "NETCDF4_CLASSIC", "NETCDF4"]


def write(path, flavour, *, unlimited=False, types=("i2", "f8")):
    """Write the values 1 to 5 in a variable of each type, the last of them called y."""
    pytest.importorskip("xarray")
    xarray_module()
    import netCDF4

    with netCDF4.Dataset(path, "w", format=flavour) as file:
        file.title = "odd"
        file.createDimension("run", None if unlimited else 5)
        for name, kind in zip("xy"[-len(types) :], types, strict=True):
            variable = file.createVariable(name, kind, ("run",))
            variable.levels = np.arange(3, dtype="i2")
            variable[:] = np.arange(1, 6)
    return path.read_bytes()


@pytest.mark.parametrize("types", [("i2", "f8"), ("f8", "i1"), ("i2",)])
@pytest.mark.parametrize("unlimited", [False, True])
@pytest.mark.parametrize("flavour", CLASSIC)
def test_a_classic_file_passes_only_if_no_value_is_cut(tmp_path, flavour, unlimited, types):
    path = tmp_path / "out.nc"
    whole = write(path, flavour, unlimited=unlimited, types=types)
    check_whole(path)
    for size in range(4, len(whole) + 1):
        path.write_bytes(whole[:size])
        with contextlib.suppress(TruncatedError):
            assert read_netcdf(path)["y"].values.tolist() == [1, 2, 3, 4, 5]
            assert size > len(whole) - 4  # only padding may be missing


@pytest.mark.parametrize("flavour", FLAVOURS)
def test_truncated_netcdf_is_refused_by_tell_and_excused_in_a_run(tmp_path, flavour):
    path = tmp_path / "out.nc"
    path.write_bytes(write(path, flavour)[:-8])
    study = hm.Study({"a": (0, 1)}, {"y": hm.Target(1, sd=0.1)})
    study.ask(5)
    with pytest.raises(InputError, match=r"out\.nc is truncated"):
        study.tell(path)
    script = "import shutil; shutil.copy('{base}/out.nc', '.')"
    program = hm.Command(
        [sys.executable, "-S", "-c", script, "{a}"], outputs="out.nc", base=tmp_path
    )
    with pytest.raises(hm.HistmatchError, match="is truncated") as caught:
        program(a=0.5)
    assert blameless(str(caught.value))


def test_a_function_that_returns_what_it_opened_from_a_truncated_file(tmp_path):
    path = tmp_path / "out.nc"
    path.write_bytes(write(path, "NETCDF3_CLASSIC")[:-8])
    study = hm.Study({"a": (0, 1)}, {"y": hm.Target(np.arange(1, 6), sd=0.1)})
    with pytest.raises(hm.HistmatchError, match=r"lost: .* is truncated"):
        study.run(lambda a: xarray_module().load_dataset(path), strict=True, progress=False)


@pytest.mark.parametrize("result", ['{"step": 2, "y": 0.125}', '{\n "step": 2,\n "y": 0.125\n}'])
@pytest.mark.parametrize("log", ["", 'starting\n{"step": 1, "y": 9}\n'])
def test_a_cut_json_object_is_not_replaced_by_what_is_left(tmp_path, log, result):
    path = tmp_path / "stdout.log"
    for size in range(1, len(result)):
        path.write_text(log + result[:size])
        with pytest.raises(ValueError, match="truncated"):
            read_outputs(path, None)
    path.write_text(log + result + "\n{not JSON}\n")
    assert read_outputs(path, None) == {"step": 2, "y": 0.125}


@pytest.mark.parametrize(("form", "cut"), [("", 6), (".6f", 3), (".6e", 1), (".18e", 4)])
def test_text_that_stops_inside_its_last_number(tmp_path, form, cut):
    values = np.random.default_rng(0).random(6).tolist()
    text = "run,y\n" + "\n".join(f"{run},{value:{form}}" for run, value in enumerate(values))
    path = tmp_path / "runs.csv"
    for whole in (text, text[:-cut] + "\n", text + "\n6,-9999.0"):
        path.write_text(whole)
        assert read_table(path)["y"][0] == pytest.approx(values[0], abs=1e-6)
    path.write_text(text[:-cut])
    with pytest.raises(InputError, match="seems truncated"):
        read_table(path)


WRITERS = {
    "json": lambda table, path: table.to_json(path),
    "npy": lambda table, path: np.save(path, table.to_records(index=False)),
    "npz": lambda table, path: np.savez(path, **table),
    "xlsx": lambda table, path: table.to_excel(path, index=False),
    "parquet": lambda table, path: table.to_parquet(path),
}


@pytest.mark.parametrize("ending", WRITERS)
def test_other_formats_that_mark_their_end(tmp_path, ending):
    path = tmp_path / f"runs.{ending}"
    WRITERS[ending](pd.DataFrame({"a": [0.25, 0.5], "y": [1.25, 1.125]}), path)
    whole = path.read_bytes()
    assert read_table(path)["y"].tolist() == [1.25, 1.125]
    for size in (len(whole) // 2, len(whole) - 8, len(whole) - 1):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError):
            read_table(path)
