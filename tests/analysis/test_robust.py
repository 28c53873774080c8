"""Robust design against closed forms and the simulator itself."""

import runpy
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import ndtr

import histmatch as hm
from histmatch.analysis import robust_design
from histmatch.models.mixture import RunBranch
from histmatch.models.transforms import Transform

SQUARE = {"a": (0, 1), "b": (0, 1)}
QUICK = {"samples": 300, "sampler": hm.samplers.SubsetSimulation(chains=200, correlation=0.5)}
SCATTER = {"a": 0.03, "b": 0.04}


def wave_of(model, targets, space=SQUARE, runs=30, replicates=1, **settings):
    space = hm.Space(space)
    table = pd.concat([space.design(runs, seed=0)] * replicates, ignore_index=True)
    return hm.Wave(space, targets, table.assign(**model(**table)), **QUICK, **settings)


def linear(a, b):
    return {"y": a + b, "z": a - b}


def between(mean, sd, low, high):
    return ndtr((high - mean) / sd) - ndtr((low - mean) / sd)


@pytest.fixture(scope="module")
def wave():
    return wave_of(linear, {"y": hm.Target(1, sd=0.04), "z": hm.Target.below(0.2)})


@pytest.fixture(scope="module")
def design(wave):
    return robust_design(wave, scatter={"a": 0.035, "b": 0.035})


@pytest.fixture(scope="module")
def points():
    return hm.Space(SQUARE).sample(150, seed=1)


def test_probabilities_match_the_closed_form(design, points):
    sd = 0.035 * 2**0.5  # equal scatter makes the sum and the difference independent
    y, z = between(points.a + points.b, sd, 0.88, 1.12), ndtr((0.2 - points.a + points.b) / sd)
    assert design.limits.loc["y"].tolist() == pytest.approx([0.88, 1.12])
    assert design.probability(points) == pytest.approx(y * z, abs=0.01)
    each = design.probability(points, by_target=True).to_numpy()
    assert each == pytest.approx(np.column_stack([y, z]), abs=0.01)


def test_far_runs_do_not_blur_the_probabilities_of_a_small_study():
    inputs = dict.fromkeys("abc", (0, 1))
    study = hm.Study(inputs | {"wind": stats.norm()}, {"y": hm.Target.between(1.0, 1.8)}, seed=0)
    study.run(lambda a, b, c, wind: np.sinh(a + 2 * b - c + 0.08 * wind), 42, progress=False)
    with warnings.catch_warnings(action="ignore"):
        design = robust_design(study, scatter={"a": 0.05}, noise=["wind"], seed=0)
    points = hm.Space(inputs).sample(100, seed=0)
    exact = between(points.eval("a + 2 * b - c"), np.hypot(0.05, 0.08), *np.arcsinh([1.0, 1.8]))
    assert np.sqrt(np.mean((design.probability(points) - exact) ** 2)) < 0.007


def test_shortlist_is_near_the_optimum_and_diverse(design):
    best = between(1, 0.035 * 2**0.5, 0.88, 1.12)
    assert len(design.shortlist) == 5
    assert design.chances.probability.iloc[0] == pytest.approx(best, abs=0.005)
    assert design.chances.probability.min() >= 0.95
    assert np.diff(np.sort(design.shortlist.a)).min() > 0.03
    assert design.probability(design.shortlist) == pytest.approx(design.chances.probability)
    assert design.conflict == ()


def test_confirmation_agrees_with_prediction(design):
    found = design.confirm(linear, n=1000, vectorized=True)
    error = np.sqrt(found.predicted * (1 - found.predicted) / 1000)
    assert (abs(found.confirmed - found.predicted) < 4 * error).all()
    exact = stats.binomtest(round(1000 * found.confirmed[0]), 1000).proportion_ci()
    assert [found.low[0], found.high[0]] == pytest.approx([exact.low, exact.high])


def test_doubt_is_counted_on_the_emulators_scale():
    ones = np.ones((1, 1))
    side = RunBranch(0 * ones, 0.3 * ones, 0.64 * ones, 0 * ones, Transform("log", 1.0, 1e-9, 1e9))
    chance = np.exp(side.log_between(np.array([0.5]), np.array([6.0]), 0.0))
    assert chance.item() == pytest.approx(between(0.3, 0.8, np.log(0.5), np.log(6)))


def test_discrepancy_lowers_the_probability(points):
    wave = wave_of(linear, {"y": hm.Target.between(0.8, 1.2, discrepancy_sd=0.12)})
    exact = between(points.a + points.b, 0.13, 0.8, 1.2)
    assert robust_design(wave, scatter=SCATTER).probability(points) == pytest.approx(
        exact, abs=0.01
    )


def test_ensemble_variance_is_counted(points):
    rng = np.random.default_rng(0)

    def noisy(a, b):
        return {"y": a + b + rng.normal(0, 0.1, len(a))}

    wave = wave_of(noisy, {"y": hm.Target.between(0.8, 1.2)}, replicates=20)
    exact = between(points.a + points.b, 0.1, 0.8, 1.2)
    # 600 runs place the plane to about 0.007, and the probability has a slope of up to 4.
    with warnings.catch_warnings(action="ignore", category=hm.HistmatchWarning):  # of that doubt
        assert robust_design(wave).probability(points) == pytest.approx(exact, abs=0.09)


def test_noise_and_discrete_inputs():
    def model(a, plies, alloy, wind):
        return {"y": a + 0.1 * plies + wind * np.where(alloy == "stiff", 0.05, 0.2)}

    space = {"a": (0, 1), "plies": hm.Integer(1, 3), "alloy": hm.Categorical(["soft", "stiff"])}
    wave = wave_of(
        model, {"y": hm.Target.between(0.6, 0.9)}, space | {"wind": stats.norm()}, runs=60
    )
    design, table = robust_design(wave, noise=["wind"]), hm.Space(space).sample(60, seed=0)
    sd = np.where(table.alloy == "stiff", 0.05, 0.2)
    exact = between(table.a + 0.1 * table.plies, sd, 0.6, 0.9)
    assert design.probability(table) == pytest.approx(exact, abs=0.03)
    assert set(design.shortlist.alloy) == {"stiff"}
    assert set(design.shortlist.plies) == {1, 2, 3}
    box = design.tolerance_box()
    assert box.low["plies"] == box.high["plies"]
    assert box.high["a"] - box.low["a"] == pytest.approx(0.3 - 2 * 1.645 * 0.05, abs=0.015)
    calm = robust_design(wave, noise={"wind": stats.norm(0, 0.5)})
    exact = between(table.a + 0.1 * table.plies, sd / 2, 0.6, 0.9)
    assert calm.probability(table) == pytest.approx(exact, abs=0.03)


def test_constraint_and_ranges():
    space = hm.Space(SQUARE, constraint=lambda table: table.b < 0.7)
    design = robust_design(wave_of(linear, {"y": hm.Target.above(0.3)}, space), scatter=SCATTER)
    table = pd.DataFrame({"a": [0.5, 1.0], "b": [0.66, 0.3]})
    assert design.probability(table) == pytest.approx([ndtr(1), 1], abs=0.01)
    assert design.chances.beyond.max() < 0.1

    def guarded(a, b):
        assert b < 0.7
        return linear(a, b)

    found = design.confirm(guarded, table, n=200)
    assert found.failed[0] == round(200 * (1 - found.confirmed[0])) > 0


def test_jumps_and_crashes():
    def model(a, b):
        return {"y": np.where(b > 0.75, np.nan, b + 5 * (a > 0.5))}

    wave = wave_of(model, {"y": hm.Target.below(2)}, runs=90)
    assert "regimes" in repr(wave.emulators["y"])
    table = pd.DataFrame({"a": [0.2, 0.5, 0.8, 0.2], "b": [0.3, 0.3, 0.3, 0.95]})
    chance = robust_design(wave, scatter={"a": 0.1}).probability(table)
    assert chance[[0, 2, 3]] == pytest.approx([1, 0, 0], abs=0.03)
    assert 0.3 < chance[1] < 0.7


def test_outputs_that_sat_out_still_count(points):
    targets = {"y": hm.Target(1, sd=0.04), "z": hm.Target.below(0.2)}
    wave = wave_of(linear, targets, max_outputs=1)
    assert list(wave.emulators) == ["y"]
    chance = robust_design(wave, scatter=SCATTER).probability(points, by_target=True).z
    assert chance.to_numpy() == pytest.approx(ndtr((0.2 - points.a + points.b) / 0.05), abs=0.01)


def test_box_is_inside_and_nearly_the_largest(design):
    box = design.tolerance_box({"a": 0.3, "b": 0.7})
    a, b = np.array(list(product(*box[["low", "high"]].to_numpy()))).T
    assert abs(a + b - 1).max() <= 0.12
    assert (box.high - box.low).prod() > 0.85 * 0.12**2


def test_box_avoids_a_hole_that_its_corners_would_miss():
    def bowl(a, b):
        return {"y": (a - 0.5) ** 2 + (b - 0.5) ** 2}

    design = robust_design(wave_of(bowl, {"y": hm.Target.above(0.01)}, runs=40))
    box = design.tolerance_box({"a": 0.25, "b": 0.3})
    assert bowl(*np.clip(0.5, box.low, box.high))["y"] >= 0.01
    assert (box.high - box.low).prod() > 0.15
    with pytest.raises(ValueError, match="no box reaches"):
        design.tolerance_box({"a": 0.5, "b": 0.5})


def test_conflict_is_named_and_its_trade_off_is_exact():
    def model(a, b):
        return {"idle": b, "y": a, "z": 2 * a}

    targets = {"idle": hm.Target.below(0.6), "y": hm.Target.above(0.6), "z": hm.Target.below(0.8)}
    design = robust_design(wave_of(model, targets), scatter={"a": 0.02})
    assert design.conflict == ("y", "z")
    assert "'y', 'z' conflict" in str(design)
    front = design.trade_off()
    assert len(front) > 10
    assert (front.y + front.z / 2).to_numpy() == pytest.approx(0.2 + 2 * 1.645 * 0.02, abs=0.003)


def test_three_targets_that_conflict_only_together():
    def model(a, b):
        return {"p": a, "q": b, "r": a + b}

    targets = {"p": hm.Target.above(0.6), "q": hm.Target.above(0.6), "r": hm.Target.below(1)}
    design = robust_design(wave_of(model, targets))
    assert design.conflict == ("p", "q", "r")
    front = design.trade_off()
    assert (front.a + front.b <= 1).all()
    assert (front.p + front.q).median() == pytest.approx(0.2, abs=0.02)


def test_a_study_keeps_its_runs_through_an_interruption(tmp_path):
    study = hm.Study(SQUARE, {"y": hm.Target(1, sd=0.05)}, path=tmp_path / "s.db", **QUICK)
    study.tell(study.space.design(20, seed=0).eval("y = a + b"))
    study.advance()
    design, calls = robust_design(study, scatter=SCATTER, max_designs=2), []

    def model(a, b):
        calls.append(a)
        if len(calls) == 6:
            raise KeyboardInterrupt
        return a + b

    with pytest.raises(KeyboardInterrupt):
        design.confirm(model, n=8)
    assert (hm.Study.open(study.path).runs.status == "ok").sum() == 25
    found = design.confirm(model, n=8)
    assert (len(calls), len(study.runs)) == (17, 36)
    pd.testing.assert_frame_equal(found, design.confirm(model, n=8, keep=False))
    assert design.refine(model, 6).chances.probability[0] > 0.99
    assert (len(study.runs), len(study.waves)) == (42, 2)
    study.revise({"y": hm.Target(1.1, sd=0.05)})
    with pytest.raises(ValueError, match="targets have changed"):
        design.confirm(model)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"scatter": {"aa": 1}}, "Did you mean 'a'"),
        ({"scatter": {"a": -1}}, "standard deviation"),
        ({"scatter": {"a": "wide"}}, "standard deviation"),
        ({"scatter": 0.1}, "must be a dict"),
        ({"scatter": {"a": 1}, "noise": "a"}, "both scatter and noise"),
        ({"noise": ["a", "b"]}, "nothing to design"),
        ({"level": 95}, "below 1"),
        ({"n": 10**9}, "at most"),
    ],
)
def test_bad_options(wave, options, words):
    with pytest.raises(hm.HistmatchError, match=words):
        robust_design(wave, **options)


def test_bad_questions(design):
    with pytest.raises(ValueError, match="does not allow"):
        design.probability({"a": 2.0, "b": 0.5})
    with pytest.raises(ValueError, match="two different targets"):
        design.trade_off("y")
    with pytest.raises(ValueError, match="not a Wave"):
        design.refine(linear)
    with pytest.raises(ValueError, match="does not fit the targets"):
        design.confirm(lambda a, b: {"why": a})


def test_picture_shows_the_trade_off(design):
    from matplotlib.figure import Figure

    ax = Figure().add_subplot()
    assert hm.plot.trade_off(design, "z", "y", ax=ax) is ax
    assert ax.lines[0].get_xydata() == pytest.approx(design.trade_off("z", "y")[["z", "y"]])


def test_aircraft_designs_hold_on_the_simulator():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "robust_aircraft.py"))
    targets, model = {"nox": example["NOX"], "fuel": example["FUEL"]}, example["aircraft"]
    wave = wave_of(model, targets, example["SPACE"], runs=50)
    design = robust_design(wave, scatter=example["SCATTER"])
    assert design.chances.probability.min() >= 0.95
    assert design.confirm(model, n=2000, vectorized=True).confirmed.min() >= 0.93


def test_a_space_that_was_run_in_full_is_known_exactly():
    wave = wave_of(lambda k: {"y": k}, {"y": hm.Target.between(2, 3)}, {"k": hm.Integer(1, 3)}, 3)
    assert robust_design(wave).probability({"k": [1, 2, 3]}).tolist() == [0, 1, 1]


def test_an_output_without_an_emulator_is_flagged():
    wave = wave_of(lambda a, b: {"y": np.sin(1e4 * a * b)}, {"y": hm.Target.below(0)})
    with pytest.warns(hm.HistmatchWarning) as caught:
        design = robust_design(wave, scatter=SCATTER)
    cause, effect = (str(warning.message) for warning in caught)
    assert "'y' has no emulator" in cause
    assert "anywhere from 0% to 100%" in effect
    assert design.chances.probability[0] == pytest.approx(0.5, abs=0.27)  # 3 sd for 30 runs
