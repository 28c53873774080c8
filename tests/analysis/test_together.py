"""What all analyses share: their sources, and their doubt."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import histmatch as hm
from histmatch import analysis
from histmatch.analysis._posterior.contours import contours
from histmatch.cli import main

SPACE = hm.Space({"a": (0, 1), "b": (0, 1)})
TARGETS = {"y": hm.Target(1, sd=0.05)}


def simulate(a, b):
    return {"y": a + b, "same": 2 * (a + b), "across": a - b, "weak": 0.1 * a, "late": a**2}


def wavy(a, b):
    return {"y": np.sin(7 * a) + np.cos(6 * b) + a * b, "late": a + b}


@pytest.fixture(scope="module")
def sources():
    study = hm.Study(SPACE, TARGETS, samples=400)
    study.run(simulate, 30, progress=False)
    return {
        "space": SPACE,
        "study": study,
        "wave": study.waves[-1],
        "region": study.nroy,
        "posterior": analysis.posterior(study, n=400),
        "propagation": analysis.propagate(study, simulate, n=400),
        "table": study.nroy.points,
    }


ANALYSES = {
    "propagate": lambda s, x: analysis.propagate(simulate, space=SPACE, over=x).outputs["y"].std(),
    "emulate": lambda s, x: analysis.propagate(s, over=x, outputs="y").outputs["y"].std(),
    "sensitivity": lambda s, x: analysis.sensitivity(s, "late", over=x).matrix.loc["b", "late"],
    "decide": lambda s, x: (
        analysis.decide(x, lambda k, a, b: (k - a - b) ** 2, {"k": (0, 2)}, vectorized=True).value
        ** 0.5
    ),
    "observe": lambda s, x: analysis.next_observations(
        s, {"same": 0.1}, over=x, n=400
    ).together.iloc[0],
}
KINDS = ["space", "study", "wave", "region", "posterior", "propagation", "table"]


@pytest.mark.parametrize("name", ANALYSES)
@pytest.mark.parametrize("kind", KINDS)
def test_every_analysis_takes_every_distribution(sources, name, kind):
    figure = ANALYSES[name](sources["study"], sources[kind])
    # Over the prior the sum has the sd 0.41, and b says nothing of a; in the answer both change.
    narrow = figure > 0.5 if name in ("sensitivity", "observe") else figure < 0.15
    assert narrow == (kind != "space")


@pytest.mark.parametrize("kind", KINDS)
def test_a_source_is_used_or_refused_for_a_reason(sources, kind):
    given = sources[kind]
    assert (
        len(
            analysis.propagate(
                given, simulate, n=20, **({"space": SPACE} if kind == "table" else {})
            ).outputs
        )
        == 20
    )
    if kind in ("space", "posterior"):
        with pytest.raises(TypeError, match="no such division"):
            analysis.scenarios(given)
    else:
        labels = (
            {"labels": np.asarray(getattr(given, "points", given)["a"] > 0.5)}
            if kind in ("table", "propagation")
            else {}
        )
        assert analysis.scenarios(given, **labels, n=100).boxes
    if kind in ("study", "wave", "region"):
        assert analysis.robust_design(given, max_designs=1).chances["probability"].iloc[0] > 0.99
        assert analysis.marginals(given) is not None


def test_an_unfinished_study_says_so_and_a_posterior_can_mend_it(sources):
    study = hm.Study(SPACE, {"y": hm.Target(1.9, sd=0.05)}, samples=300)
    with warnings.catch_warnings(action="ignore"):
        study.run(wavy, 20, initial_runs=20, progress=False)
    with pytest.warns(hm.HistmatchWarning, match="kept only by the emulators' doubt"):
        forecast = analysis.propagate(study, wavy, over="region", n=50)
    with pytest.warns(hm.HistmatchWarning, match="refine"):
        first = analysis.posterior(study, n=400)
    with pytest.warns(hm.HistmatchWarning, match="too wide"):
        analysis.decide(first, lambda k, a: (k - a) ** 2, {"k": (0, 1)}, vectorized=True)
    with warnings.catch_warnings(action="ignore"):
        second = first.refine(wavy, 25).refine(wavy, 20)
    assert forecast.input_doubt > 0.25 > sources["propagation"].input_doubt
    assert len(study.runs) == 65
    assert second.emulator_share["y"] < 0.25 < first.emulator_share["y"]


def test_observations_are_ranked_as_the_closed_form_says(sources):
    found = analysis.next_observations(sources["study"], 0.05, together=2)
    points = SPACE.sample(20_000, seed=0).query("abs(a + b - 1) < 0.15")[:2000]
    for name, share in found.table["remaining"].items():
        apart = np.subtract.outer(*[simulate(**points)[name].to_numpy()] * 2) / 0.05
        assert share == pytest.approx(
            (stats.norm.cdf(3 - apart) - stats.norm.cdf(-3 - apart)).mean(), abs=0.03
        )
    assert found.together.index.tolist() == ["across", "same"]
    aimed = analysis.next_observations(
        sources["study"], {"same": 0.01, "weak": 0.01}, forecast="late"
    )
    assert aimed.table.index[0] == "weak"
    assert len(hm.plot.next_observations(found).patches) == 5


@pytest.fixture(scope="module")
def beams():
    def beam(width, depth, load):
        return {"sag": 4e4 * load / (width * depth**3), "mass": width * depth / 100}

    space = {"width": (20, 40), "depth": (40, 70), "load": stats.norm(500, 30)}
    study = hm.Study(space, {"sag": hm.Target.below(2.5)}, samples=200)
    study.run(beam, 30, initial_runs=30, progress=False)
    return study


def test_the_lightest_design_at_the_level_is_found(beams):
    found = analysis.robust_design(beams, noise=["load"], minimise="mass")
    width = 4e4 * stats.norm.ppf(0.95, 500, 30) / 2.5 / 70**3
    assert found.objective.iloc[0] == pytest.approx(width * 0.7, rel=0.01)
    assert found.chances["probability"].iloc[0] >= 0.95
    assert (
        found.doubt["low"].iloc[0]
        <= found.chances["probability"].iloc[0]
        <= found.doubt["high"].iloc[0]
    )
    table = found.probability_map("width", "depth", n=8)
    loads = 2.5 * np.outer(table.index**3, table.columns) / 4e4
    np.testing.assert_allclose(table, stats.norm.cdf(loads, 500, 30), atol=0.03)
    assert hm.plot.probability_map(found).get_xlabel() == "width"


def test_a_trade_off_shows_where_both_targets_are_met():
    targets = {"u": hm.Target.below(0.505), "v": hm.Target.below(0.505)}
    study = hm.Study({"a": (-30, 20), "b": (0, 1)}, targets, samples=200)
    study.run(lambda a, b: {"u": a, "v": 1 - a}, 12, initial_runs=12, progress=False)
    front = analysis.robust_design(study).trade_off("u", "v")
    assert (front[["u", "v"]] <= 0).all(axis=1).any()


@pytest.mark.parametrize(("criterion", "value"), [("quantile", 0.9), ("cvar", 0.95)])
def test_a_decision_may_go_by_the_tail(criterion, value):
    sample = pd.DataFrame({"x": (np.arange(1000) + 0.5) / 1000})
    found = analysis.decide(
        sample,
        lambda k, x: x + (k - 0.3) ** 2,
        {"k": (0, 1)},
        criterion=criterion,
        share=0.9,
        vectorized=True,
    )
    assert found.value == pytest.approx(value, abs=1e-3)


def test_a_probability_of_what_was_never_seen_has_the_exact_limit():
    cases = analysis.propagate(simulate, space=SPACE, n=100)
    found = cases.statistic(lambda y: np.mean(y > 5), "y").iloc[0]
    assert found["high"] == pytest.approx(stats.binomtest(0, 100).proportion_ci().high)


def test_contours_follow_a_curved_ridge():
    rng = np.random.default_rng(0)
    x = rng.normal(0, 10, 5000)
    across, down, heights, levels = contours(x, rng.normal(size=5000) - 0.1 * x**2, [0.95])
    steps = [[np.diff(part, axis=k)[0, 0] for k in (0, 1)] for part in (across, down)]
    area = (heights > levels[0]).sum() * abs(np.linalg.det(steps))
    assert area == pytest.approx(np.pi * 10 * stats.chi2.ppf(0.95, 2), rel=0.3)


def test_prim_says_when_a_box_is_less_dense_than_asked():
    points = SPACE.sample(5000, seed=0)
    labels = (points["a"] > 0.5) & (np.random.default_rng(0).random(5000) < 0.5)
    found = analysis.prim(points, labels=labels, space=SPACE, density=0.99)
    assert any("less dense than the 99%" in note for note in found.notes)


def test_arviz_takes_the_chains_with_a_categorical_input():
    with warnings.catch_warnings(action="ignore"):
        arviz = pytest.importorskip("arviz")
    space = {"wood": hm.Categorical(["oak", "ash"]), "x": (0, 1)}
    found = analysis.posterior(lambda t: np.log(np.where(t["wood"] == "ash", 3.0, 1)), space=space)
    assert found.summary().loc["wood=ash", "mean"] == pytest.approx(0.75, abs=0.04)
    table = arviz.summary(found.to_arviz())
    assert float(table.loc["wood", "mean"]) == pytest.approx(0.75, abs=0.04)


def test_the_command_line_asks_the_same_questions(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.py").write_text("def f(a, b):\n    return {'y': a + b, 'late': a - b}\n")
    (tmp_path / "problem.toml").write_text(
        "inputs = { a = [0, 1], b = [0, 1] }\ntargets.y = { value = 1, sd = 0.05 }\n"
        'simulator.function = "m.py:f"\nrun.max_runs = 25\nstudy.samples = 200'
    )
    for line, said in [
        ("run", "Runs:"),
        ("forecast late", "emulated cases over the likely inputs"),
        ("forecast --simulate -n 10 -o cases.csv", "10 cases over the likely inputs"),
        ("forecast late --json", '"region_low"'),
        ("forecast late --over region", "emulated cases over the region"),
        ("forecast late --over cases.csv", "10 given points"),
        ("sample --likely -n 7 -o likely.csv", "7 likely points"),
        ("status --json", '"sampling_method": "rejection"'),
        ("observe --over region", "share of the region"),
        ("sensitivity late", "Sobol indices over the prior"),
        ("design --scatter a=0.01 --minimise late --confirm 5", "confirmed"),
        ("observe --error late=0.05 --json", '"remaining"'),
    ]:
        assert main(line.split()) == 0
        assert said in capsys.readouterr().out
    assert main(["observe", "--error", "late"]) == 2
    assert main(["sample", "--likely", "--best"]) == 2
