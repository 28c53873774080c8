"""A target that is added, dropped or extended later finds its values in the runs."""

import lzma
import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import histmatch as hm
from histmatch._errors import InputError

DAYS = pd.date_range("2020-03-01", periods=61, name="date")
TOTAL = {"total": hm.Target(1, sd=1)}
STORED = Path(__file__).parents[1] / "study/stored/format-2"


def series(a, labels=DAYS):
    return pd.Series(a * np.arange(1.0, len(labels) + 1), labels)


def made(output, targets=TOTAL, path=None):
    """Return a study of two runs."""
    study = hm.Study({"a": (1, 2)}, targets, path=path)
    study.tell(study.ask(2).assign(status="lost"))
    study.retry(lambda a: {"total": a, "y": output(a)})  # which, unlike run, fits no wave
    return hm.Study.open(path) if path else study


def revised(study, observed, **options):
    """Return the values that a new target finds, over the input that they are in proportion to."""
    study.revise(TOTAL | {"y": hm.Target(observed, sd=1, **options)})
    found = study.array("y").to_numpy() / study.runs[["a"]].to_numpy()
    np.testing.assert_allclose(found[0], found[1])
    return found[0]


@pytest.mark.parametrize(
    "labels",
    [
        DAYS,
        DAYS.tz_localize("Asia/Tokyo"),
        pd.Index(20200301 + np.arange(25), name="date"),
        pd.Index(1e6 + np.arange(25) / 8, name="time"),
        pd.Index([f"well {k}" for k in range(25)]),
        pd.MultiIndex.from_product([["upper", "lower"], DAYS[:12]], names=["site", "date"]),
        pd.date_range("2020-01-01", periods=20_000, freq="h"),
    ],
    ids=["dates", "zoned", "long numbers", "fractions", "names", "sites", "very many"],
)
def test_a_target_is_added_extended_dropped_and_added_again(labels, tmp_path):
    study, truth = made(lambda a: series(a, labels), path=tmp_path / "s.db"), series(1, labels)
    for rows in (slice(5, 9), slice(15, 2, -1), None, slice(18, 22)):
        if rows is None:
            study.revise(TOTAL)
        else:
            np.testing.assert_allclose(revised(study, truth.iloc[rows]), truth.iloc[rows])
        study = hm.Study.open(study.path)


def test_outputs_without_a_target_are_columns_under_their_labels():
    runs = made(lambda a: series(a, pd.Index([20200301, 20200302], name="date"))).runs
    assert (runs["y[date 20200302]"] == 2 * runs["a"]).all()


def test_a_later_target_may_aggregate_convert_and_take_a_table_of_sites():
    study = made(lambda a: xr.DataArray(series(a), attrs={"units": "cm"}))
    months = pd.Series(1.0, pd.period_range("2020-03", periods=2, freq="M"))
    assert revised(study, months, aggregate="sum", units="mm") == pytest.approx([4960, 13950])
    assert revised(study, months, aggregate="max") == pytest.approx([31, 61])
    with pytest.raises(InputError, match=r"in run 0, 'y' has several values"):
        revised(study, months)
    study = made(lambda a: pd.DataFrame({"up": series(a), "down": -series(a)}))
    assert revised(study, pd.DataFrame({"down": series(1)[3:5]})) == pytest.approx([-4, -5])


def test_runs_that_could_not_be_paired_succeed_once_the_target_says_how():
    months = pd.Series(1.0, pd.period_range("2020-03", periods=2, freq="M"))
    study = hm.Study({"a": (1, 2)}, {"y": hm.Target(months, sd=1)})
    with pytest.raises(InputError, match="aggregate"):
        study.run(series, progress=False)
    study.revise({"y": hm.Target(months, sd=1, aggregate="mean")})
    first = study.runs.loc[0]
    assert first["status"] == "ok"
    assert first["y[0]"] == pytest.approx(16 * first["a"])


def test_a_bare_array_meets_a_later_target_only_by_position():
    study = made(lambda a: series(a).to_numpy()[:4])
    with pytest.raises(InputError, match="out of order"):
        revised(study, series(1)[:4][::-1])
    with pytest.raises(InputError, match="4 values where its target has 2"):
        revised(study, series(1)[2:4])
    assert revised(study, series(1)[:4]) == pytest.approx([1, 2, 3, 4])


def test_an_array_that_is_too_large_to_keep_is_named():
    with pytest.warns(hm.HistmatchWarning, match="'y' has 600,000 values"):
        made(lambda a: np.zeros(600_000))


@pytest.mark.filterwarnings("ignore::histmatch.HistmatchWarning")
def test_a_study_of_format_2_gives_the_labels_that_it_kept_and_says_which_it_lost(tmp_path):
    path = tmp_path / "s.db"
    path.write_bytes(lzma.decompress((STORED / "labelled.db.xz").read_bytes()))
    study = hm.Study.open(path)
    beds = pd.Series(1.0, DAYS[:3])
    with pytest.raises(InputError, match="lost any labels that 'beds' had"):
        study.revise({**study.targets, "beds": hm.Target(beds, sd=1)})
    study.revise({"cases": hm.Target(pd.Series(80.0, DAYS[[19, 5, 0]]), sd=20)})
    a, b = study.runs[["a"]].to_numpy(), study.runs[["b"]].to_numpy()
    expected = 50 * np.exp(0.1 * a * [19, 5, 0]) + 20 * b
    np.testing.assert_allclose(hm.Study.open(path).array("cases"), expected)


def test_a_script_whose_target_now_says_more_still_opens_its_study_of_format_2(tmp_path):
    path = tmp_path / "s.db"
    path.write_bytes(lzma.decompress((STORED / "correlated.db.xz").read_bytes()))
    case = runpy.run_path(str(STORED.parent / "cases_2.py"))
    observed = case["OBSERVED_CASES"].to_period("D")
    errors = {"sd": "3%", "correlation_length": "2 days", "discrepancy_sd": 2}
    errors["discrepancy_correlation_length"] = "7 days"
    stated = replace(case["CASES"]["correlated"], targets={"cases": hm.Target(observed, **errors)})
    with pytest.warns(hm.HistmatchWarning, match="lacks the periods"):
        study = stated.study(path)
    before = study.array("cases")
    with pytest.warns(hm.HistmatchWarning, match="paired with 'cases' without its bounds"):
        study.revise(stated.targets)
    assert study.array("cases").equals(before)
    later = {"cases": hm.Target(observed.set_axis(observed.index + 1), **errors)}
    with pytest.raises(InputError, match="holds a different study"):
        replace(stated, targets=later).study(path)


def test_a_later_target_finds_the_column_that_labelled_a_bare_output():
    study = hm.Study({"a": (1, 2)}, TOTAL)
    study.tell(study.ask(2).assign(status="lost"))
    study.retry(lambda a: {"total": a, "depth": [30, 5, 10], "y": [3 * a, a, 2 * a]})
    observed = pd.Series(1.0, pd.Index([5, 10, 30], name="depth"))
    assert revised(study, observed) == pytest.approx([1, 2, 3])
