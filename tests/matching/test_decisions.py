"""Every short cut in scoring gives exactly the decisions of the full computation."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import histmatch as hm
from histmatch import _threads as threads
from histmatch.learning.emulator_sets import fit_emulator_set
from histmatch.learning.joint_errors import fit_joint_errors
from histmatch.matching import cut, scoring
from histmatch.matching.implausibility import MEASURES
from histmatch.matching.pooling import pool
from histmatch.matching.region import state_behind
from histmatch.matching.scoring import Scorer
from histmatch.matching.settings import Settings
from histmatch.matching.target_comparison import TargetComparison
from histmatch.models.components import Components
from histmatch.models.regimes import Regimes
from histmatch.study.storage.packing import pack

TRANSFORMS = ("identity", "log", "sqrt", "reciprocal", "logit", "asinh", 2.0)
CASES = (*TRANSFORMS, "jump", "crashes", "noise", "components", "foreign", "discrete")
TIMES = np.linspace(0.2, 2, 14)


class Foreign(hm.GaussianProcess):
    """A user's subclass, which gets no short cuts."""


def outputs(case, a, b, c):
    values = {"f": 0.1 + 0.8 * a * b, "g": 0.5 + 0.4 * np.sin(5 * a + 3 * c), "h": 0.1 + b * c / 2}
    if case == "jump":
        values["f"] = values["f"] + 3 * (a + b / 4 > 0.7)
    if case == "components":
        values |= {f"curve[{k}]": np.exp(-t * a) + b * np.sin(t * c) for k, t in enumerate(TIMES)}
    return values


def setting(case, n=60):
    rng = np.random.default_rng(0)
    space = hm.Space({"a": (0, 1), "b": (0, 1), "c": (0, 1)})
    if case == "discrete":
        space = hm.Space({**space, "c": hm.Integer(0, 1)}, lambda t: t["a"] + t["b"] < 1.6)
    runs = space.design(n, method="sobol", seed=0)
    if case == "noise":
        runs = pd.concat([runs[:30]] * 3, ignore_index=True)
    runs = runs.assign(**outputs(case, runs["a"], runs["b"], runs["c"]), status="ok")
    if case == "noise":
        runs[["f", "g"]] += rng.normal(0, 0.03, (len(runs), 2))
    if case == "crashes":
        runs.loc[runs["c"] > 0.6, ["f", "g", "h", "status"]] = [np.nan] * 3 + ["failed"]
    truth = outputs(case, 0.5, 0.5, 0.6)
    targets = {
        "f": hm.Target(truth["f"], sd=0.04),
        "g": hm.Target.between(0.15, 0.4),
        "h": hm.Target(truth["h"], sd=0.03, discrepancy_sd=0.02),
    }
    if case == "components":
        targets["curve"] = hm.Target([truth[f"curve[{k}]"] for k in range(len(TIMES))], sd=0.1)
    options = {
        "transforms": case if case in TRANSFORMS else "auto",
        "stochastic": case == "noise",
        "emulator": Foreign() if case == "foreign" else None,
    }
    return space, targets, runs, options


def emulators_of(settings, runs):
    training = settings.training(pool(settings, runs)[0])
    emulator_set = cut.with_gate_margins(fit_emulator_set(training, None)[0])
    errors = fit_joint_errors(training, [])
    return replace(emulator_set, edge=1.0, errors=errors, least_chance=0.05)


@cache
def fitted(case):
    space, targets, runs, options = setting(case)
    return emulators_of(Settings(space, targets, **options), runs)


@cache
def scorer_of(case, measure):
    space, targets, _, options = setting(case)
    return Scorer(Settings(space, targets, measure=measure, **options), fitted(case))


def in_full(scorer, unit):
    """Every output's whole variance at every point, and a plain search for the runs."""
    features, emulator_set = scorer.cube.features(unit), scorer.emulator_set
    score = scorer._in_full(features)
    run = np.abs(features[:, None] - emulator_set.runs.features).max(axis=2).min(axis=1) < 1e-12
    if least := emulator_set.least_chance:
        unlikely = cut.chance_score(scorer.log_chance(unit), least, scorer.criterion.cutoff)
        score = np.maximum(score, np.where(run & ~emulator_set.runs.noisy.any(), 0, unlikely))
    if emulator_set.crashes is not None:
        doom = -emulator_set.crashes.margin(features) / 2
        score = np.maximum(score, np.where((doom > 1) & ~run, doom * scorer.criterion.cutoff, 0))
    if scorer.outer is not None:
        score = np.maximum(score, in_full(scorer.outer, unit))
    return np.where(scorer.cube.allowed(unit), score, np.inf)


def test_the_cases_have_the_models_that_they_are_named_for():
    assert any(isinstance(group.model, Regimes) for group in fitted("jump").groups)
    assert any(isinstance(group.model, Components) for group in fitted("components").groups)
    assert any(group.noises[0] for group in fitted("noise").groups)
    assert fitted("crashes").crashes is not None
    assert not scorer_of("foreign", "max").shareable
    assert not scorer_of("discrete", "max").shareable
    assert scorer_of("jump", "max").shareable


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize("case", CASES)
@settings(max_examples=6, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 2**32), share=st.floats(0, 1), bounding=st.booleans(), outer=st.booleans()
)
def test_decisions_are_those_of_the_full_computation(case, measure, seed, share, bounding, outer):
    scorer = scorer_of(case, measure)
    if outer and case in TRANSFORMS:
        scorer = Scorer(scorer.settings, scorer.emulator_set, scorer_of("crashes", measure))
    runs = scorer.cube.to_unit(setting(case)[2])
    unit = np.vstack([np.random.default_rng(seed).random((500, 3)), runs[::3]])
    full = in_full(scorer, unit)
    # A limit that is exactly some point's score, and the number just below, test the last bit.
    edge = np.quantile(full[np.isfinite(full)], share, method="nearest")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scoring, "_WORTH_BOUNDING", 0 if bounding else np.inf)
        np.testing.assert_array_equal(scorer.inside(unit), full <= scorer.criterion.cutoff)
        for limit in (edge, np.nextafter(edge, -1), np.inf):
            expected = np.where(full <= limit, full, np.inf)
            np.testing.assert_array_equal(scorer.score(unit, limit), expected)


@pytest.mark.parametrize("case", [case for case in CASES if case != "foreign"])
def test_bounds_hold_and_settle_many_points(case):
    scorer = scorer_of(case, "max")
    features = scorer.cube.features(np.random.default_rng(0).random((3000, 3)))
    for group in scorer.emulator_set.groups:
        low, high = TargetComparison(group, scorer.criterion).bounds(features)
        each = TargetComparison(group, scorer.criterion).by_output(features)
        assert ((low <= each) & (each <= high)).all()
    kept, ceilings = scorer._by_bounds(features, 3.0)
    assert len(kept) < 0.7 * len(features)
    # At a jump both sides would have to meet the target.
    assert (ceilings.max(axis=0) <= 3).any() or case == "jump"


def test_runs_are_recognised_through_rounding_and_their_neighbours_are_not():
    scorer = scorer_of("log", "max")
    features = scorer.emulator_set.runs.features
    np.testing.assert_array_equal(
        scorer.runs.index.find(features * (1 + 4e-16)), np.arange(len(features))
    )
    assert (scorer.runs.index.find(features + 1e-10) == -1).all()


@pytest.mark.parametrize("case", ["log", "discrete"])
def test_a_large_table_gets_the_same_answers_on_any_threads(case, monkeypatch):
    space, targets, runs, options = setting(case)
    region = hm.Wave(space, targets, runs, samples=50, **options).nroy
    table = space.from_unit(np.random.default_rng(0).random((40_000, 3)))
    table.loc[::7, "a"] += 0.5
    within = space.contains(table)
    expected = np.full(len(table), np.inf)
    scorer, unit = state_behind(region).scorer, space.to_unit(table[within])
    measure = scorer._in_full(scorer.cube.features(unit))
    expected[within] = np.where(measure > 3, measure, in_full(scorer, unit))
    assert 0 < (expected <= 3).sum() < within.sum() < len(table)
    monkeypatch.setattr("histmatch.matching.region._ROWS", 35_000)
    for count in (1, 3):
        monkeypatch.setattr(threads, "thread_count", lambda count=count: count)
        monkeypatch.setattr(scoring, "thread_count", threads.thread_count)
        monkeypatch.setattr(scoring, "WORTH_A_THREAD", 1e5)
        np.testing.assert_array_equal(region.implausibility(table[:999]), expected[:999])
        np.testing.assert_array_equal(region.implausibility(table), expected)
        np.testing.assert_array_equal(region.contains(table), expected <= 3)


def test_outputs_fitted_on_several_threads_are_the_same(monkeypatch):
    space, targets, runs, options = setting("log", 128)
    settings, recipes = Settings(space, targets, **options), []
    for count in (1, 3):
        monkeypatch.setattr(threads, "thread_count", lambda count=count: count)
        with threads.one_blas_thread():
            recipes.append(pack(emulators_of(settings, runs)))
    assert recipes[0] == recipes[1]


def test_a_transform_chosen_on_some_runs_is_fitted_to_all():
    space, _, runs, _ = setting("log", 400)
    runs["f"] = np.exp(4 * runs["a"] + 3 * np.sin(4 * runs["b"] * runs["c"]))
    emulator_set = emulators_of(Settings(space, {"f": hm.Target(20, sd=1)}), runs)
    model = emulator_set.groups[0].model
    assert model.transform.name == "log"
    assert len(model.emulator.data.outputs) == len(emulator_set.runs.ids) > 360
