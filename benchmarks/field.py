"""A temperature field with a land mask and correlated errors, calibrated from the command line.

    python benchmarks/field.py [--cells 20000] [--measure multivariate] [--runs 200]

An external program writes netCDF. The study is run by `histmatch run`, and its last wave is then
timed again beside a wave of the same runs with twenty of the cells as scalar outputs. Recall is
measured on chains that walk the true model, under the study's own rule.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

INPUTS = ["solar", "diffusion", "albedo", "cloud", "current", "upwelling"]
TRUE = [0.55, 0.4, 0.6, 0.35, 0.7, 0.45]


def grid(cells):
    rows = round((cells / 0.7 / 2) ** 0.5)  # three tenths are land
    return np.linspace(-80, 80, rows), np.linspace(0, 360, 2 * rows, endpoint=False)


def temperature(cells, solar, diffusion, albedo, cloud, current, upwelling):
    lat, lon = np.radians(np.meshgrid(*grid(cells), indexing="ij"))
    zonal = 8 + 10 * solar + (32 - 14 * diffusion) * (np.cos(lat) ** 2 - 0.6)
    ice = -(2 + 6 * albedo) / (1 + np.exp(zonal / 3))
    storms = -4 * cloud * np.exp(-(((np.abs(lat) - 0.7 - 0.3 * solar) / 0.25) ** 2))
    gyre = 4 * current * np.sin(2 * lon + 1.5 * diffusion) * np.sin(2 * lat) ** 2
    tongue = -5 * upwelling * np.exp(-((lat / (0.1 + 0.1 * current)) ** 2) - (lon - 4) ** 2)
    height = np.sin(3 * lon + np.cos(4 * lat)) * np.cos(2 * lat) + 0.5 * np.sin(5 * lat + lon)
    land = height > np.quantile(height, 0.7)
    return np.where(land, np.nan, 273.15 + zonal + ice + storms + gyre + tongue)


def write(path, cells, values):
    import netCDF4

    with netCDF4.Dataset(path, "w") as data:
        for name, places in zip(("lat", "lon"), grid(cells), strict=True):
            data.createDimension(name, len(places))
            data.createVariable(name, "f4", name)[:] = places
        sst = data.createVariable("sst", "f4", ("lat", "lon"), fill_value=-999.0)
        sst[:] = np.ma.masked_invalid(values)


def observations(cells, rng):
    """Add white noise, and waves of random direction that have an exponential correlation."""
    lat, lon = np.radians(np.meshgrid(*grid(cells), indexing="ij"))
    points = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)
    smooth = np.zeros(lat.shape)
    for _ in range(40):
        waves = rng.normal(size=(3, 100)) / np.abs(rng.normal(size=100)) * 6371 / 1000
        smooth += np.cos(points @ waves + rng.uniform(0, 2 * np.pi, 100)).sum(axis=-1)
    return temperature(cells, *TRUE) + 0.3 * smooth / 2000**0.5 + 0.2 * rng.normal(size=lat.shape)


def accuracy(study, cells, rng):
    from histmatch.study.study import store_of

    rule = store_of(study).settings.criterion

    def score(unit):
        values = np.array([temperature(cells, *row).ravel() for row in unit])
        values = values[:, np.isfinite(values[0])]
        return rule.combine(values, np.zeros_like(values))

    unit = TRUE + 0.003 * rng.normal(size=(100, len(TRUE)))
    now = score(unit)
    for _ in range(80):
        moved = unit + 0.6 * (rng.permutation(unit) - rng.permutation(unit))
        new = score(moved.clip(0, 1))
        taken = (new <= np.maximum(now, rule.cutoff)) & (moved == moved.clip(0, 1)).all(axis=1)
        unit[taken], now[taken] = moved[taken], new[taken]
    recall = study.nroy.contains(study.space.from_unit(unit[now <= rule.cutoff])).mean()
    return recall, (score(study.nroy.points.to_numpy()[:300]) <= rule.cutoff).mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=20_000)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--measure", default="multivariate")
    parser.add_argument("--folder", help="keep the study here")
    parser.add_argument("--picture", help="draw the maps into this file")
    args, rng = parser.parse_args(), np.random.default_rng(0)
    import histmatch as hm
    from histmatch.study.study import store_of

    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        folder = Path(args.folder or scratch)
        folder.mkdir(exist_ok=True)
        write(folder / "seen.nc", args.cells, observations(args.cells, rng))
        command = [sys.executable, os.path.abspath(__file__), "model", str(args.cells)]
        (folder / "problem.toml").write_text(
            f"""
            inputs = {{ {", ".join(f"{name} = [0, 1]" for name in INPUTS)} }}
            study.measure = "{args.measure}"
            run = {{ max_runs = {args.runs}, variance_ratio = 0 }}
            simulator.command = {[*command, *(f"{{{name}}}" for name in INPUTS)]}
            simulator.outputs = "out.nc"
            [targets.sst]
            file = "seen.nc"
            sd = 0.2
            discrepancy_sd = 0.3
            discrepancy_correlation_length = "1000 km"
            """
        )
        subprocess.run([sys.executable, "-m", "histmatch", "run"], cwd=folder, check=True)
        used, study = (
            resource.getrusage(resource.RUSAGE_CHILDREN),
            hm.Study.open(folder / "problem.db"),
        )
        if args.picture:
            hm.plot.field(study).savefig(args.picture, dpi=85)
        flat, runs = store_of(study).settings.criterion.table, store_of(study).table()
        some = np.linspace(0, len(flat) - 1, 20).astype(int)
        scalars = {f"y{k}": hm.Target(flat.low[k], sd=0.36) for k in some}
        runs, seconds = runs.assign(**{f"y{k}": runs[flat.columns[k]] for k in some}), []
        for targets in (scalars, scalars, study.targets):  # the first compiles
            began = time.process_time()
            hm.Wave(study.space, targets, runs, measure=args.measure)
            seconds.append(time.process_time() - began)
        print(
            f"{len(flat):,} cells: {used.ru_utime + used.ru_stime:.0f} CPU s with the program's, "
            f"peak {used.ru_maxrss / 1024:.0f} MB, "
            f"file {study.path.stat().st_size / 2**20:.0f} MB. A wave {seconds[2]:.1f} s; "
            f"of twenty scalars {seconds[1]:.1f} s. "
            "Recall {:.2f}, precision {:.2f}.".format(*accuracy(study, args.cells, rng))
        )


if __name__ == "__main__":
    if sys.argv[1:2] == ["model"]:
        write("out.nc", int(sys.argv[2]), temperature(int(sys.argv[2]), *map(float, sys.argv[3:])))
    else:
        main()
