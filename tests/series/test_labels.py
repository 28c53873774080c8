import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.text import Text

import histmatch as hm
from histmatch._errors import InputError

DAYS = pd.date_range("2020-03-01", periods=14, name="day")
SEEN = DAYS[3:9]
COLUMNS = [f"cases[{k}]" for k in range(len(SEEN))]
SPACE = {"start": (50, 200)}


def cases(start, days=DAYS):
    return pd.Series(start * np.exp(0.1 * (days - DAYS[0]).days.to_numpy()), days)


def study_of(observed=None, path=None, **options):
    observed = cases(100, SEEN) if observed is None else observed
    return hm.Study(SPACE, {"cases": hm.Target(observed, sd="3%", **options)}, path=path)


def run(study, simulate):
    return study.run(simulate, 10, initial_runs=10, progress=False)


def assert_clean(study):
    runs = study.runs
    assert len(runs) > 0
    assert (runs["status"] == "ok").all()
    np.testing.assert_allclose(runs[COLUMNS], [cases(x, SEEN) for x in runs["start"]], rtol=1e-6)


FORMS = {
    "longer": lambda s: {"cases": s},
    "bare": lambda s: s,
    "shuffled": lambda s: s.sample(frac=1, random_state=0),
    "periods": lambda s: s.to_period("D"),
    "texts": lambda s: {"cases": s.set_axis(s.index.strftime("%Y-%m-%d"))},
    "bare texts": lambda s: s.set_axis(s.index.strftime("%Y-%m-%d")),
    "dates": lambda s: s.set_axis(s.index.date),
    "xarray": lambda s: xr.Dataset({"cases": s.to_xarray()}),
    "frame": lambda s: s.to_frame("cases"),
    "column of dates": lambda s: s.rename("cases").reset_index(),
    "list of dates": lambda s: {"when": list(s.index), "cases": s.to_numpy()},
    "twice elsewhere": lambda s: pd.concat([s, s[-1:]]),
    "no labels": lambda s: s[SEEN].to_numpy(),
    "default index": lambda s: s[SEEN].reset_index(drop=True),
}


@pytest.mark.parametrize("form", FORMS)
def test_an_output_is_matched_by_its_dates(form):
    study = study_of()
    run(study, lambda start: FORMS[form](cases(start)))
    assert_clean(study)
    assert {"start": 100} in study.nroy
    assert {"start": 135} not in study.nroy  # which pairing by position gives


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda s: s[:7], "after 2020-03-07, where the output ends. So did every other run"),
        (lambda s: s[5:], "lacks 2 of its target's labels .2020-03-04, 2020-03-05"),
        (lambda s: pd.concat([s, s[4:5]]), "2020-03-05 more than once"),
        (lambda s: s.tz_localize("UTC"), "time zone"),
        (lambda s: s.shift(freq="12h"), "interpolate=True"),
        (lambda s: s.reset_index(drop=True), "14 values where its target has 6"),
    ],
)
def test_labels_that_do_not_fit_are_named_and_the_run_is_kept(change, said):
    study = study_of()
    with pytest.raises(InputError, match=said):
        run(study, lambda start: {"cases": change(cases(start))})
    assert study.runs.filter(like="cases").notna().any(axis=None)


def test_time_zones_are_compared_as_instants():
    study = study_of(cases(100, SEEN).tz_localize("UTC").tz_convert("Europe/Paris"))
    run(study, lambda start: cases(start).tz_localize("UTC").tz_convert("Asia/Tokyo"))
    assert_clean(study)


def test_interpolation_is_linear_and_never_goes_beyond_the_output():
    study = study_of(interpolate=True)
    run(study, lambda start: cases(start)[::2])
    for _, row in study.runs.iterrows():
        expected = np.interp(range(3, 9), range(0, 14, 2), cases(row["start"])[::2])
        np.testing.assert_allclose(row[COLUMNS].to_numpy(dtype=float), expected)
    with pytest.raises(InputError, match="after 2020-03-08, where the output ends"):
        run(study_of(interpolate=True), lambda start: cases(start)[:8])


def test_vectorised_rows_keep_their_labels():
    study = study_of()
    simulate = lambda start: {"cases": pd.DataFrame([cases(x) for x in start])}  # noqa: E731
    study.run(simulate, 10, initial_runs=10, vectorized=True, progress=False)
    assert_clean(study)


def test_errors_follow_the_values_labels():
    seen = cases(100, SEEN)
    target = hm.Target(seen, sd=0.1 * cases(100)[::-1], bias=seen[::-1] / 100)
    np.testing.assert_allclose(target.sd, 0.1 * seen)
    np.testing.assert_allclose(target.value, 1.01 * seen)
    np.testing.assert_allclose(hm.Target.between(seen, 2 * seen[::-1]).high, 2 * seen)
    with pytest.raises(InputError, match=r"sd lacks 1 .* .2020-03-04"):
        hm.Target(seen, sd=seen[1:])


TOLD = {
    "cells": lambda rows: [{"run": k, "cases": s} for k, s in rows.items()],
    "list": lambda rows: {"run": list(rows), "cases": list(rows.values())},
    "headings": lambda rows: pd.DataFrame(rows).T.rename_axis("run"),
    "by output": lambda rows: {"cases": pd.DataFrame(rows).T.rename_axis("run").iloc[:, ::-1]},
    "brackets": lambda rows: (
        pd.DataFrame(rows).T.rename_axis("run").rename(columns="cases[{:%Y-%m-%d}]".format)
    ),
    "long": lambda rows: pd.concat(rows, names=["run"]).rename("cases").reset_index()[::-1],
    "xarray": lambda rows: pd.concat(rows, names=["run"]).rename("cases").to_xarray().T,
}


@pytest.mark.parametrize("form", TOLD)
def test_told_results_are_matched_by_their_dates(form, tmp_path):
    study = study_of()
    told = TOLD[form]({k: cases(start) for k, start in study.ask(4)["start"].items()})
    study.tell(told)
    assert_clean(study)
    if isinstance(told, pd.DataFrame):
        told.to_csv(tmp_path / "told.csv", index=told.index.name is not None)
        (again := study_of()).ask(4)
        again.tell(tmp_path / "told.csv")
        assert_clean(again)


def test_a_masked_value_fails_its_run_wherever_it_comes_in():
    study = study_of(cases(100, SEEN).to_numpy())
    study.ask(1)
    study.tell([{"run": 0, "cases": np.ma.masked_greater(cases(100, SEEN).to_numpy(), 200)}])
    assert study.runs["status"].tolist() == ["failed"]
    assert np.isnan(hm.Target(pd.Series([1, None], dtype="Int64"), sd=1).value[1])


def test_a_revised_target_finds_its_dates_in_the_stored_runs(tmp_path):
    study = study_of(path=tmp_path / "s.db")
    run(study, lambda start: cases(start))
    later = DAYS[6:][::-1]
    hm.Study.open(study.path).revise({"cases": hm.Target(cases(120, later), sd="3%")})
    study = hm.Study.open(study.path)
    table = study.array("cases")
    assert table.columns.equals(later)
    np.testing.assert_allclose(table, [cases(x, later) for x in study.runs["start"]])
    assert study.nroy.contains({"start": [100, 120]}).tolist() == [False, True]
    assert study.waves[-1].validation["label"].iloc[0] == "2020-03-14"
    with pytest.raises(InputError, match=r"cases\[2020-03-15\]"):
        study.revise({"cases": hm.Target(cases(120, later.shift(1, "D")), sd=1)})


def test_a_file_without_labels_opens_for_a_script_that_has_them(tmp_path):
    study_of(cases(100, SEEN).to_numpy(), tmp_path / "s.db").ask(3)
    with pytest.warns(hm.HistmatchWarning, match="by position"):
        assert len(study_of(path=tmp_path / "s.db").runs) == 3


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.permutations(range(5)), st.permutations(range(4)), st.booleans(), st.booleans())
def test_a_grid_may_come_in_any_order(rows, columns, turned, renamed):
    lat, lon = np.linspace(-40.1, 40.1, 5), np.array([10.1, 100.1, 190.1, 280.1])
    grid = xr.DataArray(np.arange(20.0).reshape(5, 4), {"lat": lat, "lon": lon})
    seen = grid[1:].where(grid[1:] != 6)
    study = hm.Study(SPACE, {"t": hm.Target(seen, sd=1)})
    other = grid.assign_coords(lat=lat.astype("f"), lon=(lon + 180) % 360 - 180)[rows, columns]
    other = other.rename(lat="y", lon="longitude") if renamed else other.expand_dims("time")
    study.ask(1)
    study.tell([{"run": 0, "t": other.T if turned else other}])
    np.testing.assert_array_equal(study.array("t").iloc[0], grid[1:].to_numpy().ravel())


@pytest.mark.parametrize("shift", [-2, 1])
def test_whole_numbers_are_labels_too(shift):
    study = hm.Study(SPACE, {"y": hm.Target(pd.Series([1.0, 2, 3]), sd=1)})
    study.ask(1)
    with pytest.raises(InputError, match="lacks"):
        study.tell([{"run": 0, "y": pd.Series([1.0, 2, 3], np.arange(3) + shift)}])


@pytest.mark.parametrize("draw", ["validation", "ruled_out", "slices", "sensitivity", "outputs"])
def test_pictures_name_elements_by_their_dates(draw):
    run(study := study_of(), lambda start: {"cases": cases(start)})
    figure = getattr(hm.plot, draw)(study).figure
    texts = " ".join(text.get_text().replace("\n", "") for text in figure.findobj(Text))
    assert "2020-03-04" in texts
    assert "cases[0]" not in texts


@pytest.mark.parametrize("years", [False, True])
def test_a_forecast_has_the_same_elements_whether_emulated_or_simulated(years):
    def series(start, days=DAYS):
        own = cases(start, days)
        return own.set_axis(pd.Index(2000 + days.day, name="year")) if years else own

    run(study := study_of(series(100, SEEN)), lambda start: {"cases": series(start)})
    at, label = pd.DataFrame({"start": [90.0, 110]}), "20{:02}" if years else "2020-03-{:02}"
    emulated = hm.analysis.propagate(study, outputs="cases", over=at)
    simulated = hm.analysis.propagate(study, lambda start: {"cases": series(start)}, over=at)
    later = hm.analysis.propagate(study, lambda start: {"cases": series(start)[-3:]}, over=at)
    pd.testing.assert_frame_equal(emulated.outputs, simulated.outputs, check_like=True, rtol=1e-2)
    for result, day in ((emulated, 5), (emulated, 14), (simulated, 5), (later, 14)):
        mean = result.summary(f"cases[{label.format(day)}]")["mean"].item()
        assert mean == pytest.approx(cases(100).iloc[day - 1], rel=1e-2)
    with pytest.raises(InputError, match="that array has") as refusal:
        emulated.summary(f"cases[{label.format(15)}]")
    assert "Did you mean" not in str(refusal.value)
    curve = hm.plot.spaghetti(emulated).lines[0]
    np.testing.assert_allclose(curve.get_ydata(), cases(90), rtol=1e-2)
