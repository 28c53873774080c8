"""Changes that keep the meaning of an output and its target keep the paired values.

Each example writes one comparison in a random way, and sends it into a study by a random route.
"""

import sys
import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr

import histmatch as hm
from histmatch.cli import main
from histmatch.study.driver import RunDriver, open_runner
from histmatch.study.study import store_of

KINDS = ("series", "monthly", "stations", "sites", "grid")
ROUTES = ("function", "program", "objects", "files", "collect")
MOMENTS = ("start", "later", "again", "extended", "reopened")
SPACE = {"a": (0, 1)}
OTHER = {"z": hm.Target(1, sd=1)}
STATIONS = ["Aire", "Calder", "Don", "Ouse", "Wharfe"]
COPY = [
    sys.executable,
    "-IS",
    "-c",
    "import shutil, sys; [shutil.copy(f, '.') for f in sys.argv[2:]]",
]


@dataclass
class Example:
    """An `output`, what is `observed` of it, and the changes that were `made` to their form."""

    rng: np.random.Generator
    output: xr.Dataset = None
    observed: xr.DataArray = None
    options: dict = field(default_factory=dict)
    made: list = field(default_factory=list)

    def choose(self, what, choices):
        choice = choices[self.rng.integers(len(choices))]
        self.made.append(f"{what}={choice}")
        return choice

    def maybe(self, what):
        return self.choose(what, (False, True))


def random_array(rng, **coordinates):
    shape = [len(labels) for labels in coordinates.values()]
    return xr.DataArray(rng.uniform(1, 9, shape), coordinates, list(coordinates), name="y")


def compose(example, kind):
    """Make an output and its observations, which equal the values that should be paired."""
    rng, days = example.rng, pd.date_range("2021-03-10", periods=8)
    if kind == "monthly":
        return monthly(example)
    coordinates = {
        "series": {"time": days},
        "stations": {"station": STATIONS},
        "sites": {"station": STATIONS[:3], "time": days[:5]},
        "grid": {"lat": [-20.1, 0.3, 20.7, 40.9], "lon": [10.1, 100.3, 190.7, 280.9]},
    }[kind]
    whole = random_array(rng, **coordinates)
    # If all is observed, the shapes agree, and a pairing by position would pass unnoticed.
    left_out = example.choose("unobserved", (0, 1))
    some = {dim: np.sort(rng.permutation(size)[left_out:]) for dim, size in whole.sizes.items()}
    example.output, example.observed = whole.to_dataset(), whole.isel(some)
    return None


def monthly(example):
    starts = pd.date_range("2021-01-01", periods=6, freq="MS")
    stamp = example.choose("stamp", ("start", "middle", "end", "daily"))
    if stamp == "daily":
        daily = random_array(example.rng, time=pd.date_range(starts[0], starts[-1])[:-1])
        example.output, means = daily.to_dataset(), daily.resample(time="MS").mean()
        example.options["aggregate"] = "mean"
    else:
        means = random_array(example.rng, time=starts[:-1])
        share = {"start": 0, "middle": 0.5, "end": 1}[stamp]
        stamps = starts[:-1] + share * (starts[1:] - starts[:-1])
        output = means.assign_coords(time=("time", stamps, {"bounds": "time_bnds"})).to_dataset()
        bounds = np.column_stack([starts[:-1], starts[1:]])
        example.output = output.assign(time_bnds=(("time", "nv"), bounds))
    example.observed = means[1:]


def shuffled(example, data, whose):
    if example.maybe(f"{whose} order"):
        dims = [dim for dim in data.dims if dim != "nv"]
        data = data.isel({dim: example.rng.permutation(data.sizes[dim]) for dim in dims})
    return data.transpose(*list(data.dims)[::-1]) if example.maybe(f"{whose} transposed") else data


def west(data):
    return data.assign_coords(lon=(data["lon"] + 180) % 360 - 180)


def as_pandas(array, kind, zone):
    series = array.to_series()
    if kind == "monthly":
        return series.to_period("M")
    if zone and "time" in array.dims:
        level = "time" if array.ndim > 1 else None
        return series.tz_localize("UTC", level=level).tz_convert(zone, level=level)
    return series


def vary_output(example, form, zone):
    """Return the output as a Dataset, a Series or a table, in one of many ways."""
    data = shuffled(example, example.output, "output")
    if "lon" in data.dims and example.maybe("output west"):
        data = west(data)
    if example.maybe("single precision"):
        data = data.assign(y=data["y"].astype("f4"))
        data = data.assign_coords({k: data[k].astype("f4") for k in ("lat", "lon") if k in data})
    if form != "xarray":
        return as_pandas(
            data["y"], "", zone and example.choose("output zone", ("UTC", "Etc/GMT+5"))
        )
    units, factor = example.choose("units", (("m", 1), ("cm", 100), ("km", 0.001)))
    data = data.assign(y=(data["y"] * factor).assign_attrs(units=units))
    if "station" in data.dims and example.maybe("station ids"):
        ids = ("station", data["station"].to_numpy(), {"cf_role": "timeseries_id"})
        data = data.drop_vars("station").assign_coords(station_name=ids)
    if "time" in data.dims:
        origin = example.choose("origin", ("days since 1850-01-01", "hours since 2021-03-01 12:00"))
        calendar = example.choose("calendar", ("standard", "proleptic_gregorian", "noleap"))
        data["time"].encoding = {"units": origin, "calendar": calendar, "dtype": "f8"}
    return data


def write(example, output, folder):
    """Write an output to a file in a format that suits it."""
    if isinstance(output, xr.Dataset):
        output.to_netcdf(path := folder / "out.nc")
        return path
    separator = example.choose("separator", (",", ";", "\t"))
    output.to_csv(path := folder / "out.csv", sep=separator)
    return path


def command_line(problem, *words):
    if main([*map(str, words), "--file", str(problem)]):
        raise hm.HistmatchError(f"histmatch {words[0]} refused")


def collected(example, path, folder, first):
    """Run a job array, with the observations in a file if they are wanted from the `first`."""
    lines = [
        "[study]",
        "path = 'study.db'",
        "[inputs]",
        "a = [0, 1]",
        "[simulator]",
        f"outputs = ['{path.name}', 'z.json']",
    ]
    lines += [f"command = {[*COPY, '{a}', str(path), str(folder / 'z.json')]!r}"]
    lines += ["[targets.z]", "value = 1", "sd = 1"]
    if first is not None:
        if isinstance(first, pd.Series):
            first.to_csv(observed := folder / "observed.csv")
            lines += ["[targets.y]", f"index = {list(first.index.names)!r}"]
        else:
            first.to_netcdf(observed := folder / "observed.nc")
            lines += ["[targets.y]"]
        lines += [f"file = '{observed.name}'", "sd = 0.1"]
        lines += [f"{key} = '{value}'" for key, value in example.options.items()]
    (problem := folder / "problem.toml").write_text("\n".join(lines))
    command_line(problem, "prepare", "-n", 1)
    command_line(problem, "task", next(folder.glob("runs/tasks-*.json")), 1)
    command_line(problem, "collect")
    return hm.Study.open(folder / "study.db")


def run_pending(study, simulator):
    """Make runs as `Study.run` does, without the wave that it would go on to fit."""
    store = store_of(study)
    with store.writing(), open_runner(store, simulator) as runner:
        RunDriver(store, runner).run(list(store.runs.values()))


def deliver(example, route, output, targets, folder):
    """Return a study with one run, which has given the output."""
    study = hm.Study(SPACE, targets, path=folder / "study.db")
    [run] = study.ask(1).index
    value = output.assign(z=1.0) if isinstance(output, xr.Dataset) else {"y": output, "z": 1.0}
    if route == "function":
        run_pending(study, lambda a: value)
    elif route == "objects":
        study.tell({run: value} if isinstance(output, xr.Dataset) else [{"run": run, **value}])
    elif route == "files":
        study.tell({run: [write(example, output, folder), folder / "z.json"]})
    else:
        path = write(example, output, folder)
        arguments = [*COPY, "{a}", path, folder / "z.json"]
        program = hm.Command(arguments, outputs=[path.name, "z.json"], folder=folder / "runs")
        run_pending(study, program)
    return study


def paired(example, folder):
    """Return the values that a study paired with the observations, and those that it should."""
    kind, route = example.choose("kind", KINDS), example.choose("route", ROUTES)
    moment = example.choose("moment", MOMENTS)
    compose(example, kind)
    bounded = "time_bnds" in example.output
    form = "xarray" if bounded else example.choose("output", ("xarray", "pandas"))
    zone = form == "pandas" and kind in ("series", "sites") and example.maybe("zone")
    output = vary_output(example, form, zone)
    observed = shuffled(example, example.observed, "target").assign_attrs(units="m")
    if "lon" in observed.dims and example.maybe("target west"):
        observed = west(observed)
    if zone or kind == "monthly" or example.maybe("pandas target"):
        observed = as_pandas(observed, kind, zone and "Asia/Tokyo")
        example.options["units"] = "m"

    def targets(values):
        return (
            OTHER if values is None else OTHER | {"y": hm.Target(values, sd=0.1, **example.options)}
        )

    first = {"start": observed, "again": observed, "extended": observed[:2]}.get(moment)
    (folder / "z.json").write_text('{"z": 1}')
    if route == "collect":
        study = collected(example, write(example, output, folder), folder, first)
    else:
        study = deliver(example, route, output, targets(first), folder)
    if moment == "again":
        study.revise(targets(None))
    if moment == "reopened":
        study = hm.Study.open(study.path)
    if moment != "start":
        study.revise(targets(observed))
    if study.runs["status"].iloc[0] != "ok":
        raise hm.HistmatchError(study.runs["error"].iloc[0])
    return study.array("y").to_numpy(float)[0], np.ravel(study.targets["y"].value)


def refusal(seed, folder):
    """Assert that an example gives the right values; or return why it was refused."""
    example = Example(np.random.default_rng(seed))
    folder.mkdir()
    try:
        with warnings.catch_warnings(action="ignore", category=hm.HistmatchWarning):
            found, expected = paired(example, folder)
    except hm.HistmatchError as error:
        return f"{error} ({seed}: {', '.join(example.made)})"
    said = f"{seed}: {', '.join(example.made)}"
    np.testing.assert_allclose(found, expected, rtol=1e-6, err_msg=said)
    np.testing.assert_allclose(np.sort(found), np.sort(example.observed, None), 1e-6, err_msg=said)
    return None


def test_changes_that_keep_the_meaning_keep_the_values(tmp_path):
    count = 60
    refusals = [why for seed in range(count) if (why := refusal(seed, tmp_path / str(seed)))]
    assert len(refusals) <= count / 10, "\n".join(refusals)
