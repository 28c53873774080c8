"""The joint chance of a match, the cut that it sets, and the expectations that follow from it."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import t as student

import histmatch as hm
from histmatch.matching import solving
from histmatch.matching.chance import standardised_limits
from histmatch.matching.own_chances import lowest_own_chance
from histmatch.matching.wave import state_of
from histmatch.models.joint_errors import JointErrors
from histmatch.models.protocol import Branch
from histmatch.models.transforms import Transform

NAMES = [f"x{k}" for k in range(8)]


def errors_with(loadings):
    count = len(loadings)
    return JointErrors(6.0, np.ones(count), loadings, np.arange(0), np.empty((0, count)), 0)


def random_loadings(count, shared, rng):
    loadings = rng.normal(size=(count, 3))
    return shared**0.5 * loadings / np.linalg.norm(loadings, axis=1)[:, None]


def test_one_output_has_the_chance_of_students_t():
    lower = np.linspace(-6, 5, 23)[:, None]
    chance = np.exp(errors_with(np.zeros((1, 1))).log_within(lower, lower + 2))
    exact = student.cdf(lower[:, 0] + 2, 6) - student.cdf(lower[:, 0], 6)
    np.testing.assert_allclose(chance, exact, rtol=0.08)


@pytest.mark.parametrize(
    ("count", "shared", "error"),
    [(3, 0.0, 0.02), (12, 0.0, 0.03), (12, 0.8, 0.06), (300, 0.99, 0.15)],
)
def test_the_chance_of_a_box_is_near_that_of_brute_force(count, shared, error):
    rng = np.random.default_rng(0)
    errors = errors_with(random_loadings(count, shared, rng))
    draws = rng.multivariate_normal(np.zeros(count), errors.correlation, 20_000)
    middles = draws[:30] * rng.uniform(0, 2, (30, 1))
    draws /= np.sqrt(rng.chisquare(6, (len(draws), 1)) / 6)
    exact = np.array([(np.abs(draws - middle) <= 3.5).all(axis=1).mean() for middle in middles])
    chance = np.exp(errors.log_within(middles - 3.5, middles + 3.5))
    # The method is an approximation; brute force itself errs by under 0.004.
    assert np.abs(chance - exact).max() < error


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(1, 30), st.floats(0, 0.99), st.floats(-3, 8), st.integers(0, 2**16))
def test_any_box_has_a_chance_whatever_the_outputs_order(count, shared, decades, seed):
    rng = np.random.default_rng(seed)
    loadings = random_loadings(count, shared, rng)
    lower = rng.normal(size=(5, count)) * 10 ** min(decades, 5)
    upper = lower + rng.exponential(10**decades, lower.shape)
    logs = errors_with(loadings).log_within(lower, upper)
    assert np.isfinite(logs).all()
    assert (logs <= 0).all()
    order = rng.permutation(count)
    shuffled = errors_with(loadings[order]).log_within(lower[:, order], upper[:, order])
    np.testing.assert_allclose(shuffled, logs, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("directions", [1, 3, 12])
def test_vague_outputs_make_a_match_rare_in_only_as_many_directions_as_there_are_inputs(directions):
    errors = replace(errors_with(np.zeros((12, 1))), directions=directions)
    limits = np.array([[0.01], [0.001]]) * np.ones(12)
    wide, narrow = errors.log_within(-limits, limits)
    assert (wide - narrow) / np.log(10) == pytest.approx(directions, abs=0.01)


def test_every_output_that_misses_counts_however_few_the_inputs():
    errors = replace(errors_with(np.zeros((12, 1))), directions=1)
    lower = np.where(np.arange(12) < np.arange(5)[:, None], 0.0, -50)
    chance = np.exp(errors.log_within(lower, np.full(lower.shape, 50.0)))
    np.testing.assert_allclose(chance, 0.5 ** np.arange(5), rtol=0.01)


def test_doubt_about_a_limit_near_zero_does_not_halve_the_chance_on_a_log_scale():
    """A count of 10 is far above a lower limit, whether that is 0.5 or -0.1."""
    scale = Transform("log", low=1e-9, high=1e9)
    branch = Branch(np.log([[10.0]]), np.full((1, 1), 1e-12), scale)
    limits = np.array([0.5, 20, -0.1, 21])[:, None, None]
    sds = standardised_limits(branch, limits).ravel()
    np.testing.assert_allclose(sds, [-9.5 / 0.6, 10], rtol=1e-6)


def simulate(x):
    """Each output follows one input, with ripples that so few runs cannot resolve."""
    return x + 0.05 * np.sin(40 * np.roll(x, 1, axis=1)) + 0.3 * np.roll(x, 2, axis=1) ** 2


def matching(points):
    return (np.abs(simulate(np.asarray(points)) - 0.6) <= 0.18).all(axis=1)


def rippled_wave(**options):
    space = hm.Space(dict.fromkeys(NAMES, (0, 1)))
    runs = space.design(100, seed=0)
    runs = runs.assign(**{f"y{k}": y for k, y in enumerate(simulate(runs.to_numpy()).T)})
    targets = dict.fromkeys(runs.columns[len(NAMES) :], hm.Target(0.6, sd=0.06))
    return hm.Wave(space, targets, runs, samples=1000, **options)


@pytest.fixture(scope="module")
def wave():
    return rippled_wave()


@pytest.fixture(scope="module")
def answer():
    points = np.random.default_rng(1).uniform(0.1, 0.85, (600_000, len(NAMES)))
    return pd.DataFrame(points[matching(points)], columns=NAMES)


def test_the_floor_cuts_what_each_output_alone_would_keep_and_loses_little(wave, answer):
    region = wave.nroy
    points = wave.space.sample(100_000, seed=2)
    points = points[region.implausibility(points, by_output=True).max(axis=1) <= region.cutoff]
    inside = region.contains(points)
    assert inside.mean() < 0.8
    assert (inside == (region.implausibility(points) <= region.cutoff)).all()
    least = state_of(wave).emulator_set.least_chance
    assert (inside == (np.asarray(region.probability(points)) >= least)).all()
    assert region.contains(answer).mean() > 0.99
    # Ripples have no tails, so the Student-t errors expect to lose more than they do.
    assert 0 < region.contains(answer).mean() - wave.recall < 0.02


def test_a_cut_that_may_lose_more_does_and_says_so(wave, answer, monkeypatch):
    monkeypatch.setattr(solving, "USUAL", solving.Tolerance(0.02, 0.06, 1.0))
    narrow = rippled_wave()
    assert narrow.nroy.volume.value < 0.8 * wave.nroy.volume.value
    assert narrow.recall < wave.recall - 0.01
    assert narrow.recall < narrow.nroy.contains(answer).mean() < 0.99


def test_a_runs_own_chance_is_that_of_the_box_about_its_outputs():
    space = hm.Space({"a": (0, 1), "b": (0, 1)})
    runs = space.design(12, seed=0).eval("y = a + b + 0.2 * sin(9 * a * b)")
    state = state_of(hm.Wave(space, {"y": hm.Target(1, sd=0.003)}, runs, transforms="identity"))
    (test,) = state.models.validation_errors
    scale = state.scorer.chance.errors.scales[0] / test.shares**0.5
    error = student(6, test.offsets[0], scale * (test.offsets[2] - test.offsets[1]) / 3.92)
    exact = error.cdf(0.009) - error.cdf(-0.009)
    # With so few runs, all count as near. The chance of one output is good to 8%.
    assert lowest_own_chance(state.scorer, [test], 0) == pytest.approx(exact.min(), rel=0.08)


@pytest.mark.filterwarnings("ignore::histmatch.HistmatchWarning")
def test_the_floor_keeps_a_real_ensembles_true_input_where_its_emulators_are_vague(data):
    folder = data / "ensembles" / "al5083_flyer"
    spec = json.loads((folder / "spec.json").read_text())
    runs = pd.read_csv(folder / "runs.csv").dropna()
    sds = pd.DataFrame(spec["observations"]).loc["sd"]
    rng = np.random.default_rng(0)
    true = runs.loc[rng.choice(runs.index, 20, replace=False)[:1]]
    seen = true[sds.index].iloc[0] + sds * rng.normal(size=len(sds))
    others = runs.drop(true.index).sample(110, random_state=rng)
    plain = {name: f"y{k}" for k, name in enumerate(sds.index)}
    targets = {plain[name]: hm.Target(seen[name], sd=sd) for name, sd in sds.items()}
    wave = hm.Wave(spec["inputs"], targets, others.rename(columns=plain), samples=400)
    assert wave.nroy.contains(true[list(spec["inputs"])]).all()


def test_the_textbook_has_no_floor():
    assert state_of(rippled_wave(textbook=True)).emulator_set.least_chance == 0


def test_likely_points_match_more_often_and_spread_like_the_answer(wave, answer):
    likely = wave.nroy.likely(2000, seed=0)
    assert wave.nroy.contains(likely).all()
    assert matching(wave.nroy.points).mean() == pytest.approx(wave.precision, abs=0.1)
    assert matching(likely).mean() > 1.8 * matching(wave.nroy.points).mean()
    assert (likely.std() / answer.std()).between(0.8, 1.25).all()
    assert (likely.std() < wave.nroy.points.std()).all()


@pytest.mark.filterwarnings("ignore:Run .* far from what all the other runs predict")
@pytest.mark.parametrize("seed", [0, 1])
def test_a_rounded_output_rules_inputs_out_and_its_precision_is_as_stated(seed):
    space = {"a": (0, 1), "b": (0, 1)}
    study = hm.Study(space, {"y": hm.Target(1.0, sd=0.03)}, samples=500, seed=seed)
    summary = study.run(lambda a, b: round(a + b**2), progress=False)
    points = study.nroy.sample(4000, seed=0)
    true = ((points["a"] + points["b"] ** 2).round() == 1).mean()
    assert summary.precision == pytest.approx(true, abs=0.1)
    assert study.nroy.volume.value < 0.9  # the answer is 0.69 of the square


def test_runs_that_miss_refute_the_expected_precision():
    """The simulator fails its target in a half of the region that the first runs did not see."""
    space = hm.Space({"a": (0, 1), "b": (0, 1)})
    targets = {"y": hm.Target(0.5, sd=0.05)}
    runs = space.design(30, seed=0)
    runs["y"] = runs["a"]
    first = hm.Wave(space, targets, runs, samples=300)
    assert first.precision > 0.95

    new = first.nroy.sample(40, seed=1)
    new["y"] = new["a"] + np.resize([0, 0.4], len(new))
    second = hm.Wave(space, targets, pd.concat([runs, new], ignore_index=True), first)
    assert second.precision < 0.65
