"""Plots of targets that are labelled by stations, periods, model dates or any grid."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.collections import LineCollection

import histmatch as hm

DAYS = pd.date_range("2020-03-01", periods=10, name="date")
SITES = ["Aire", "Calder", "Don"]
LAT, LON = np.random.default_rng(0).uniform([[40], [-20]], [[60], [20]], (2, 400))
ROW, COLUMN = np.indices((8, 12))


def model_months(start, calendar):
    times = xr.date_range(start, periods=30, freq="MS", calendar=calendar, use_cftime=True)
    return xr.DataArray(2 + np.sin(np.arange(30) / 2), {"time": times})


def on_points(count, **more):
    where = {"lat": LAT[:count], "lon": LON[:count] % 360, **more}
    return xr.DataArray(LAT[:count] / 10, {k: ("cell", v) for k, v in where.items()}, "cell")


SHAPES = {
    "stations": pd.Series(np.arange(1.0, 13), pd.Index([f"gauge {k}A" for k in range(12)])),
    "ids": on_points(9, station=[f"S{k:02}" for k in range(9)]),
    "sites": pd.Series(
        (np.arange(1, 4) + np.sin(np.arange(10) / 2)[:, None] / 3).ravel(),
        pd.MultiIndex.from_product([DAYS, SITES], names=["date", "site"]),
    ),
    "months": pd.Series(np.arange(1.0, 15), pd.period_range("2020-01", periods=14, freq="M")),
    "year_one": model_months("0001-01-01", "proleptic_gregorian"),
    "days_360": model_months("2000-01-01", "360_day"),
    "unstructured": on_points(400),
    "curvilinear": xr.DataArray(
        1.0 + ROW + COLUMN,
        {
            "lat": (("j", "i"), 40 + 2 * ROW + COLUMN),
            "lon": (("j", "i"), (3 * COLUMN - ROW - 9) % 360),
        },
        ("j", "i"),
    ),
}


def study_of(shape):
    study = hm.Study({"a": (0.5, 1.5)}, {"y": hm.Target(shape, sd=0.1)}, seed=0)
    design = study.ask(8)
    study.tell([{"run": run, "a": a, "y": a * shape} for run, a in design["a"].items()])
    return study


def ticks(ax):
    return {text.get_text(): text.get_position()[0] for text in ax.get_xticklabels()}


def test_each_site_has_its_own_curve():
    study = study_of(SHAPES["sites"])
    ax = hm.plot.series(study)
    runs = next(c for c in ax.collections if isinstance(c, LineCollection)).get_segments()
    assert len(runs) == 8 * len(SITES)
    assert all((np.diff(curve[:, 0]) == 1).all() for curve in runs)
    assert set(SITES) <= {text.get_text() for text in ax.get_legend().get_texts()}
    cases = hm.analysis.propagate(lambda a: {"y": a * SHAPES["sites"]}, space=study.space, n=4)
    lines = hm.plot.spaghetti(cases).lines
    assert [len(line.get_xdata()) for line in lines] == [len(DAYS)] * 4 * len(SITES)


@pytest.mark.parametrize(("kind", "last"), [("stations", "gauge 11A"), ("ids", "S08")])
def test_every_station_is_named(kind, last):
    named = ticks(hm.plot.series(study_of(SHAPES[kind])))
    assert named[last] == len(named) - 1 == len(SHAPES[kind]) - 1


def test_ticks_follow_the_models_calendar():
    assert ticks(hm.plot.series(study_of(SHAPES["days_360"])))["2001-01"] == 31 * 360
    assert "0001-07" in ticks(hm.plot.series(study_of(SHAPES["year_one"])))


def test_points_are_mapped_in_one_piece():
    dots = hm.plot.field(study_of(SHAPES["unstructured"])).axes[0].collections[0]
    np.testing.assert_allclose(dots.get_offsets(), np.column_stack([LON, LAT]))
    np.testing.assert_allclose(dots.get_array(), LAT / 10)


def test_a_curvilinear_grid_is_drawn_at_its_coordinates():
    mesh = hm.plot.field(study_of(SHAPES["curvilinear"])).axes[0].collections[0]
    corners = mesh.get_coordinates()
    centres = (corners[1:, 1:] + corners[:-1, :-1]) / 2
    np.testing.assert_allclose(centres[..., 0], 3 * COLUMN - ROW - 9, atol=1e-9)
    np.testing.assert_allclose(centres[..., 1], 40 + 2 * ROW + COLUMN)


def test_runs_that_ended_early_are_drawn_to_their_end():
    curve = pd.Series(np.linspace(4, 3, 10), DAYS)
    study = hm.Study({"a": (0.5, 1.5)}, {"y": hm.Target(curve, sd=0.1)}, samples=300)
    study.run(lambda a: (a * curve)[: 10 if a > 0.9 else 6], max_runs=12, progress=False)
    short = [line for line in hm.plot.series(study).lines if line.get_marker() == "x"]
    assert len(short) == (study.runs["a"] <= 0.9).sum() > 0
    assert {len(line.get_xdata()) for line in short} == {6}
