"""A printed result shows labels and units, and its data keep the names."""

import numpy as np
import pandas as pd
import pytest

import histmatch as hm
from histmatch import analysis
from histmatch.problem.captions import label_key, with_caption

pytestmark = pytest.mark.filterwarnings("ignore::histmatch.HistmatchWarning")

LONG = "Cost of one wing, with its spars, its skin and all of its fittings [$]"
SPACE = hm.Space({"alpha": (0, 1), "beta": (0, 1)}, labels={"alpha": "Area [ft²]", "beta": LONG})
ALPHA = "alpha: Area [ft²]"
BETA = f"beta: {LONG}"
HEFT = "heft: Weight [lb]"
DAYS = pd.date_range("2020-03-01", periods=4)


def simulate(alpha, beta):
    return {"heft": alpha + beta, "flow": pd.Series(alpha * np.arange(1, 5), DAYS)}


@pytest.fixture(scope="module")
def study():
    flow = pd.Series(0.5 * np.arange(1, 5), DAYS)
    targets = {
        "heft": hm.Target(1, sd=0.05, label="Weight [lb]"),
        "flow": hm.Target(flow, sd=0.2, units="mm/day", holdout=slice("2020-03-04", None)),
    }
    study = hm.Study(SPACE, targets, samples=200)
    study.run(simulate, max_runs=14, initial_runs=14, progress=False)
    return study


def assert_shows(result, *texts):
    printed = str(result)
    assert [text for text in texts if text not in printed] == [], printed


def test_a_posterior(study):
    found = analysis.posterior(study, n=200)
    assert_shows(found, ALPHA, BETA)
    assert_shows(found.extend(10), ALPHA)
    assert list(found.summary().index) == ["alpha", "beta"]


def test_a_best_fit(study):
    found = analysis.best_fit(study)
    assert_shows(found, f"{ALPHA} = ", f"{BETA} = ")
    assert str(found).endswith((f"{HEFT}.", "[mm/day]."))
    assert list(found.point) == ["alpha", "beta"]


@pytest.mark.parametrize("outputs", ["heft", None])
def test_sensitivities(study, outputs):
    found = analysis.sensitivity(study, outputs, n=64)
    assert_shows(found, ALPHA, BETA, HEFT)
    assert list(found.matrix.index) == ["alpha", "beta"]


def test_a_forecast_and_its_file(study, tmp_path):
    found = analysis.propagate(study, n=20)
    assert_shows(found, HEFT, "flow[2020-03-02] [mm/day]")
    assert "heft" in found.summary().index
    found.export(tmp_path / "cases.csv")
    assert {"alpha", "heft"} <= set(pd.read_csv(tmp_path / "cases.csv"))
    read = analysis.Propagation.read(tmp_path / "cases.csv", SPACE)
    assert_shows(analysis.sensitivity(read, "heft", method="dvars"), ALPHA)


def test_a_comparison_and_each_of_its_forecasts(study):
    found = analysis.compare(study, {"heft": {"alpha": 0.4}}, n=20)
    assert_shows(found, HEFT, ALPHA)
    assert str(found).count(HEFT) == 1  # the scenario of that name is no output
    assert_shows(found.forecasts["baseline"], HEFT)
    assert ("heft", "heft") in found.summary().index


def test_a_hindcast(study):
    found = analysis.hindcast(study, over="likely", n=100)
    assert_shows(found, "flow [mm/day]")
    assert list(found.scores.index) == ["flow"]


@pytest.mark.parametrize("find", [analysis.scenarios, analysis.prim, analysis.cart])
def test_boxes(study, find):
    found = find(study, n=200)
    assert_shows(found, ALPHA)
    assert ALPHA in found._repr_html_()
    assert "alpha" in found.boxes[0].limits


def test_a_robust_design(study):
    found = analysis.robust_design(study, scatter={"alpha": 0.01})
    assert_shows(found, ALPHA, BETA, HEFT, "flow [mm/day]")
    assert list(found.shortlist) == ["alpha", "beta"]


def test_a_decision():
    sample = pd.DataFrame({"u": np.linspace(0, 1, 20)})
    choices = hm.Space({"x": (0, 1)}, labels={"x": "Depth [m]"})
    found = analysis.decide(sample, lambda x, u: (x - u) ** 2, choices, vectorized=True)
    assert_shows(found, "x: Depth [m]")


def test_what_to_observe_next(study):
    found = analysis.next_observations(study, {"heft": 0.01}, n=100)
    assert_shows(found, HEFT)
    assert list(found.table.index) == ["heft"]


def test_an_element_to_observe_is_printed_by_its_date(study):
    found = analysis.next_observations(study, {"flow": 0.01}, n=100)
    assert_shows(found, "flow[2020-03-04]", "'flow[2020-03-0")
    assert "flow[3]" in found.table.index


def test_combinations():
    study = hm.Study(SPACE, {"heft": hm.Target(1, sd=0.02, label="Weight [lb]")}, samples=200)
    study.run(lambda alpha, beta: alpha + beta, max_runs=14, initial_runs=14, progress=False)
    assert_shows(analysis.combinations(study), "alpha + beta", ALPHA, HEFT)


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("bare", "bare"),
        ("flow", "flow [mm/day]"),
        ("flow[3]", "flow[3] [mm/day]"),
        ("flow[4]", "flow[4]: Peak"),
        ("level[3]", "level[3]: Stage [m], 3"),
    ],
)
def test_a_name_is_not_said_twice_for_the_sake_of_its_units(name, shown):
    labels = {"flow": "flow [mm/day]", "flow[4]": "Peak", "level": "Stage [m]"}
    assert with_caption(name, labels) == shown


def test_a_key_names_an_array_once_and_is_absent_without_labels():
    names = ["level[0]", "level[1]", "bare"]
    assert label_key(names, {"level": "Stage [m]"}) == ["Labels:", "  level: Stage [m]"]
    assert label_key(names, {}) == []


def test_the_reports_tables(study, tmp_path):
    page = hm.report(study, tmp_path / "report.html").read_text("utf-8")
    assert "tested on runs that they had not seen" in page
    assert (
        "flow [mm/day]" in page.partition("These observations had no part")[2].split("</table>")[0]
    )
    assert ALPHA in page.partition("Each box is a simple summary")[2].split("<h2")[0]
