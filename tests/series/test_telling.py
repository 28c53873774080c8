import numpy as np
import pandas as pd
import pytest
import xarray as xr

import histmatch as hm
from histmatch._errors import InputError
from histmatch.problem.labelling import labelled
from histmatch.problem.records import ended_early
from histmatch.running.recording import record
from histmatch.study.results.recorder import Recorder
from histmatch.study.study import store_of

DAYS = pd.date_range("2020-03-05", periods=12, name="date")
SEEN = DAYS[2:6]


def flow(a, days=DAYS):
    return pd.Series(a * (10.0 + (days - DAYS[0]).days.to_numpy()), days)


def asked(targets=None, path=None, **options):
    targets = targets or {"flow": hm.Target(flow(1, SEEN), sd=1, **options)}
    study = hm.Study({"a": (1, 2)}, targets, path=path)
    return study, study.ask(3)["a"]


def long(design, days=DAYS):
    runs = {run: flow(a, days) for run, a in design.items()}
    return pd.concat(runs, names=["run"]).rename("flow").reset_index()


def wide(design, form="%Y-%m-%d"):
    table = long(design).pivot(index="run", columns="date", values="flow")
    return table.set_axis(table.columns.strftime(form), axis=1)


def assert_flows(study, days=SEEN):
    expected = [flow(a, days) for a in study.runs["a"]]
    np.testing.assert_allclose(study.array("flow"), expected, rtol=1e-12)


def saved(table, path):
    table.to_csv(path, index=table.index.name is not None)
    return path


FORMS = {
    "cells": lambda d, _: [{"run": k, "flow": flow(a)[::-1]} for k, a in d.items()],
    "lists": lambda d, _: [
        {"run": k, "when": list(DAYS), "flow": flow(a).tolist()} for k, a in d.items()
    ],
    "day first headings": lambda d, p: {"flow": saved(wide(d, "%d/%m/%Y"), p / "a.csv")},
    "brackets": lambda d, _: wide(d, "flow[%Y-%m-%d]"),
    "long": lambda d, p: saved(long(d).sample(frac=1, random_state=0), p / "a.csv"),
    "long under another name": lambda d, _: long(d).rename(columns={"date": "stamp"}),
    "long and day first": lambda d, _: long(d).assign(
        date=lambda t: t["date"].dt.strftime("%d.%m.%Y")
    ),
    "long by inputs": lambda d, _: (
        long(d).assign(a=lambda t: d[t["run"]].to_numpy()).drop(columns="run")
    ),
    "long by output": lambda d, _: {"flow": long(d).rename(columns={"flow": "q"})},
    "file of each run": lambda d, p: {
        k: saved(flow(a).to_frame("flow"), p / f"{k}.csv") for k, a in d.items()
    },
    "dataset": lambda d, _: long(d).set_index(["date", "run"]).to_xarray(),
    "dataset by inputs": lambda d, _: xr.Dataset(
        {"flow": (("date", "member"), wide(d).T.to_numpy()), "a": ("member", d.to_numpy())},
        {"date": DAYS},
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_target_that_is_extended_finds_its_values_however_they_were_told(form, tmp_path):
    study, design = asked(path=tmp_path / "s.db")
    told = FORMS[form](design, tmp_path)
    assert study.tell(told) == [0, 1, 2]
    assert_flows(study)
    assert study.tell(told) == study.tell(told, replace=True) == []
    study = hm.Study.open(study.path)
    study.revise({"flow": hm.Target(flow(1)[::-1], sd=1)})
    assert_flows(study, DAYS[::-1])


@pytest.mark.parametrize("form", [form for form in FORMS if "inputs" not in form])
def test_an_output_without_a_target_keeps_its_dates(form, tmp_path):
    study, design = asked({"y": hm.Target(1, sd=1)})
    study.tell(design.to_frame().assign(y=1.0))
    told = FORMS[form](design, tmp_path)
    assert study.tell(told) == [0, 1, 2]
    assert study.tell(told) == []
    weeks = pd.Series([1.0], pd.period_range("2020-03-09", periods=1, freq="W"))
    study.revise({"flow": hm.Target(weeks, sd=1, aggregate="sum")})
    np.testing.assert_allclose(study.runs["flow[0]"], design * sum(range(14, 21)))


@pytest.mark.parametrize("form", ["rows", "headings", "dataset"])
@pytest.mark.parametrize("hold", [False, True])
def test_a_series_that_ends_early_spoils_no_table(form, hold):
    study, design = asked(**({"beyond": "hold"} if hold else {}))
    table = long(design).query("run != 1 or date < '2020-03-09'")
    if form == "headings":
        table = table.pivot(index="run", columns="date", values="flow")
    study.tell(table.set_index(["run", "date"]).to_xarray() if form == "dataset" else table)
    assert study.runs["status"].tolist() == ["ok", "ok" if hold else "failed", "ok"]
    assert ended_early(study.runs.loc[1, "error"]) != hold
    last = 13 if hold else np.nan
    np.testing.assert_allclose(study.array("flow").loc[1] / design[1], [12, 13, last, last])


def test_labels_that_do_not_fit_are_excused_only_in_a_failed_run():
    study, design = asked()
    table = long(design).query("run != 1 or date > '2020-03-08'")
    with pytest.raises(InputError, match="lacks 2 of its target's labels"):
        study.tell(table)
    study.tell(table, failed=[1])
    assert study.runs["status"].tolist() == ["ok", "failed", "ok"]


def test_position_is_refused_against_a_target_that_is_newest_first(tmp_path):
    study, design = asked({"flow": hm.Target(flow(1, SEEN)[::-1], sd=1)})
    rows = np.array([flow(a, SEEN) for a in design])
    np.savetxt(tmp_path / "flow.txt", rows)
    for told in ({"flow": list(rows)}, {"flow": tmp_path / "flow.txt"}):
        with pytest.raises(InputError, match="out of order"):
            study.tell(told, by_position=True)
    study.tell({f"flow[{k}]": rows[:, 3 - k] for k in range(4)}, by_position=True)
    assert_flows(study, SEEN[::-1])


def test_long_numbers_stay_apart_as_labels():
    curve = pd.Series(np.arange(25.0), pd.Index(20200301 + np.arange(25), name="date"))
    study, design = asked({"c": hm.Target(curve.iloc[2:6], sd=1)})
    study.tell(design.to_frame().assign(c=[a * curve for a in design]))
    study.revise({"c": hm.Target(curve.iloc[2:9], sd=1)})
    np.testing.assert_allclose(study.array("c"), np.outer(design, np.arange(2, 9)))


@pytest.mark.parametrize("grid", [False, True])
@pytest.mark.parametrize("form", ["rows", "outputs", "headings"])
def test_two_columns_may_label_an_output(grid, form):
    seen = pd.concat({"up": flow(1, SEEN), "down": flow(3, SEEN)}, names=["site"])
    study, design = asked({"flow": hm.Target(seen.unstack() if grid else seen, sd=1)})
    sites = {"down": long(3 * design), "mid": long(2 * design), "up": long(design)}
    table = pd.concat(sites, names=["site", None]).reset_index("site")
    if form == "outputs":
        table = table.rename(columns={"flow": "value"}).assign(output="flow")
    elif form == "headings":
        table = table.pivot(index="run", columns=["site", "date"], values="flow")
        table.columns = [f"flow[{site}, {day:%Y-%m-%d}]" for site, day in table.columns]
    study.tell(table)
    expected = seen.unstack().to_numpy().ravel() if grid else seen
    np.testing.assert_allclose(study.array("flow"), np.outer(design, expected))


def test_a_column_of_numbers_labels_the_rows_or_the_table_is_refused():
    depths = pd.Index([5, 10, 20], name="depth")
    study, design = asked({"t": hm.Target(pd.Series(1.0, depths), sd=1)})
    table = pd.DataFrame([(k, a * z, z) for k, a in design.items() for z in (20, 5, 10)])
    table.columns = ["run", "t", "z"]
    with pytest.raises(InputError, match=r"rename=\{'z': 'depth'"):
        study.tell(table[:3])
    study.tell(table)
    np.testing.assert_allclose(study.array("t"), np.outer(design, depths))


def test_months_as_headings_meet_their_months():
    months = pd.period_range("2020-01", periods=3, freq="M")
    study, _ = asked({"flow": hm.Target(pd.Series(1.0, months[1:]), sd=1)})
    study.tell({"run": [0], "2020-03": [3.0], "2020-02": [2.0], "2020-01": [1.0]})
    assert study.array("flow").loc[0].tolist() == [2, 3]


def test_stations_are_never_taken_for_runs():
    places = {"lat": ("station", [1.0, 2]), "lon": ("station", [10.0, 30])}
    seen = xr.DataArray([1.0, 1], places, "station", attrs={"units": "m"})
    peak = xr.DataArray(1.0, attrs={"units": "m"})
    targets = {"h": hm.Target(seen, sd=1, interpolate=True), "peak": hm.Target(peak, sd=1)}
    study, design = asked(targets)
    grid = xr.DataArray(np.add.outer([0.0, 300], [0.0, 40]), {"lat": [0, 3], "lon": [0, 40]})
    runs = [
        xr.Dataset({"h": (a * grid).assign_attrs(units="cm"), "peak": ((), a, {"units": "km"})})
        for a in design
    ]
    study.tell(runs[0].assign_attrs(a=design[0]))
    study.tell(xr.concat(runs[1:], "member"), by_position=True)
    np.testing.assert_allclose(study.array("h"), np.outer(design, [1.1, 2.3]))
    np.testing.assert_allclose(study.runs["peak"], 1000 * design)


def test_declared_codes_are_missing_in_the_kept_array():
    study, design = asked()
    table = long(design)
    table.loc[0, "flow"] = -999
    study.tell(table, missing=[-999])
    assert np.isnan(store_of(study).runs[0].arrays["flow"].values[0])
    assert np.isnan(study.runs.loc[0, "flow[2020-03-05]"])


@pytest.mark.parametrize("how", ["replace", "retry", "late", "element"])
def test_a_kept_array_never_goes_stale(how):
    study, design = asked()
    study.tell(long(2 * design), failed=[0, 1, 2] if how in ("retry", "late") else None)
    if how == "element":
        right = {f"flow[{k}]": design * (12 + k) for k in range(4)}
        study.tell(pd.DataFrame(right), replace=True)
    else:
        study.withdraw([0] if how == "late" else [])
        with pytest.warns(hm.HistmatchWarning) if how == "late" else np.errstate():
            study.tell(long(design, DAYS[1:]), replace=how == "replace")
        study.restore([0])
        assert "flow[2020-03-05]" not in study.runs
    study.revise({"flow": hm.Target(flow(1, SEEN[1:]), sd=1)})
    assert_flows(study, SEEN[1:])


def test_telling_an_output_with_its_labels_mends_one_that_had_none():
    study, design = asked({"y": hm.Target(1, sd=1)})
    study.tell([{"run": k, "y": 1, "flow": flow(a).to_numpy()} for k, a in design.items()])
    with pytest.warns(hm.HistmatchWarning, match="replace=True"):
        assert study.tell(long(design)) == []
    assert study.tell(long(design), replace=True) == [0, 1, 2]
    assert "flow[0]" not in study.runs
    study.revise({"flow": hm.Target(flow(1, SEEN), sd=1)})
    assert_flows(study)


def test_one_heading_corrects_one_element():
    study, design = asked({"y": hm.Target(1, sd=1)})
    study.tell(long(design).assign(y=1))
    study.tell({"run": [0], "flow[2020-03-07]": [5.0]}, replace=True)
    study.revise({"flow": hm.Target(flow(1, SEEN), sd=1)})
    np.testing.assert_allclose(study.array("flow").loc[0], [5, *flow(design[0], SEEN[1:])])


@pytest.mark.parametrize("days", [DAYS, DAYS[::-1], DAYS[:4], DAYS[4:]])
@pytest.mark.parametrize("target", [None, hm.Target(flow(1, SEEN), sd=1)])
def test_the_shortcut_for_many_runs_records_what_the_plain_way_does(days, target):
    recorder = Recorder("flow", target, None)
    for a in (1.5, 2.5, 3.5, -4.5):
        output = labelled(flow(a, days))
        fast, plain = recorder(output), record("flow", output, target)
        np.testing.assert_equal(fast.columns, plain.columns)
        assert fast[1:] == plain[1:]


@pytest.mark.parametrize("sites", [[7, 9], ["up", "down"]])
@pytest.mark.parametrize("targeted", [False, True])
def test_a_second_label_column_may_have_any_name(sites, targeted):
    seen = pd.concat({sites[1]: flow(3, SEEN), sites[0]: flow(1, SEEN)}, names=["site"])
    target = {"flow": hm.Target(seen, sd=1)}
    study, design = asked(target if targeted else {"y": hm.Target(1, sd=1)})
    parts = [long(design).assign(gauge=sites[0]), long(3 * design).assign(gauge=sites[1])]
    study.tell(pd.concat(parts).assign(y=1))
    study.revise(target)
    np.testing.assert_allclose(study.array("flow"), np.outer(design, seen))


def test_dates_that_could_be_either_way_round_wait_for_a_target():
    study, design = asked({"y": hm.Target(1, sd=1)})
    table = long(design, SEEN)
    study.tell(table.assign(y=1, date=table["date"].dt.strftime("%d/%m/%Y")))
    study.revise({"flow": hm.Target(flow(1, SEEN), sd=1)})
    assert_flows(study)


def test_the_record_of_one_run_may_hold_lists():
    study, design = asked()
    study.tell({"run": 0, "date": list(DAYS), "flow": flow(design[0]).tolist(), "z": [1.0, 2]})
    np.testing.assert_allclose(study.array("flow").loc[0], flow(design[0], SEEN))
    assert study.array("z").loc[0].tolist() == [1, 2]
    assert "date" not in study.runs
