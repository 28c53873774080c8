import gc
import pickle
import weakref

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import histmatch as hm
from histmatch.emulators._process.fitted import processes_in
from histmatch.matching.wave import state_of

SQUARE = {"a": (0, 1), "b": (0, 1)}
POINTS = hm.Space(SQUARE).sample(3000, seed=1)


def smooth(t):
    return {"y": np.exp(2 * t.a + t.b), "z": t.a - t.b}


@pytest.mark.parametrize("transform", ["auto", "identity", "log", "sqrt", -1])
def test_targets_keep_their_meaning_under_a_transform(wave_of, transform):
    wave = wave_of(
        SQUARE, {"y": hm.Target(4, sd=0.6, discrepancy_sd=0.8)}, smooth, transforms=transform
    )
    exact = np.abs(smooth(POINTS)["y"] - 4)
    near = exact < 4  # far from the target, the emulator's own variance rightly lowers it
    # The allowance for the edge lowers it by some emulator sds for each three error sds.
    allowance = state_of(wave).emulator_set.edge
    edge = 1 + allowance * np.sqrt(wave.emulators["y"].predict(POINTS)[1])
    scores = wave.nroy.implausibility(POINTS, by_output=True)["y"]
    np.testing.assert_allclose((edge * scores)[near], exact[near], atol=0.03)
    volume = wave.nroy.volume
    assert abs(volume.value - np.mean(exact < 3)) < 4 * np.hypot(volume.standard_error, 0.01)
    mean, variance = wave.emulators["y"].predict(POINTS)
    assert np.mean(np.abs(mean - smooth(POINTS)["y"]) < 3 * variance**0.5 + 1e-6) > 0.95
    assert wave.variance_ratio < 1e-2


def test_a_region_agrees_with_itself(wave_of):
    region = wave_of(SQUARE, {"y": hm.Target(4, sd=0.3), "z": hm.Target.above(0)}, smooth, 12).nroy
    each = region.implausibility(POINTS, by_output=True)
    score = region.implausibility(POINTS)
    unlikely = (each.max(axis=1) <= 3) & (score > 3)
    np.testing.assert_allclose(each.max(axis=1)[~unlikely], score[~unlikely])
    assert (region.probability(POINTS[unlikely]) < 0.1).all()
    np.testing.assert_array_equal(region.contains(POINTS), score <= 3)
    assert region.contains(region.sample(200)).all()
    assert not region.sample(5).equals(region.sample(5))
    assert region.sample(5, seed=1).equals(region.sample(5, seed=1))
    assert region.contains({"a": [0.5, 1.2], "b": [0.4, -1.0]}).tolist() == [True, False]
    assert region.contains(POINTS[:0]).shape == (0,)
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(region)).contains(POINTS), region.contains(POINTS)
    )
    with pytest.raises(ValueError, match="'b' is missing"):
        region.contains({"a": 0.5, "b": np.nan})


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from(["max", "second_max", "multivariate"]), st.booleans())
def test_a_run_that_meets_the_targets_is_never_ruled_out(wave_of, seed, measure, interval):
    rng = np.random.default_rng(seed)
    space = hm.Space({"a": hm.LogUniform(0.1, 10), "b": (3, 7), "c": hm.Categorical(["u", "v"])})
    design = space.sample(25, seed=rng)
    # Rough outputs with one wild run, which lies on the very edge of what is acceptable.
    values = np.sin(design.a.to_numpy()[:, None] * [1, 2]) + rng.normal(0, 0.2, (25, 2))
    values[0] += 5
    targets = {
        name: hm.Target.between(y, y + 0.01) if interval else hm.Target(y + 0.002, sd=0.001)
        for name, y in zip("yz", values[0], strict=True)
    }
    outputs = {"y": values[:, 0], "z": values[:, 1]}
    wave = wave_of(
        space, targets, lambda _: outputs, design, quiet=True, measure=measure, samples=50
    )
    assert wave.nroy.contains(design)[0]
    assert wave.nroy.contains(design[:1])[0]


def test_a_wrong_cut_heals_and_the_old_wave_stays(wave_of):
    def bump(t):
        return {"y": t.a + 2 * np.exp(-((t.a - 0.2) ** 2 + (t.b - 0.5) ** 2) / 0.01)}

    targets, space = {"y": hm.Target.above(0.9)}, hm.Space(SQUARE)
    design = space.design(120, method="sobol", seed=0)
    blind = design[np.hypot(design.a - 0.2, design.b - 0.5) > 0.4][:25]
    first = wave_of(SQUARE, targets, bump, blind)
    top = {"a": 0.2, "b": 0.5}
    assert not first.nroy.contains(top)[0]
    second = wave_of(SQUARE, targets, bump, design, previous=first)
    assert second.nroy.contains(top)[0]
    assert not first.nroy.contains(top)[0]
    assert second.validation.loc["y", ["verdict", "basis"]].tolist() == [
        "overconfident",
        "new runs",
    ]
    assert not state_of(second).converged(1e9)

    cut = wave_of(SQUARE, targets, bump, blind, textbook=True)
    assert not wave_of(SQUARE, targets, bump, design, previous=cut, textbook=True).nroy.contains(
        top
    )[0]
    with pytest.raises(AttributeError):
        first.nroy = second.nroy


def test_an_earlier_wave_frees_its_factors_and_scores_as_before(wave_of):
    targets = {"y": hm.Target(4, sd=0.3), "z": hm.Target(0, sd=0.1)}
    first = wave_of(SQUARE, targets, smooth, 16)
    scores = first.nroy.implausibility(POINTS)
    factors = [
        weakref.ref(each._prepared[0]) for each in processes_in(state_of(first).emulator_set)
    ]
    assert len(factors) >= len(targets)
    wave_of(SQUARE, targets, smooth, 32, previous=first)
    gc.collect()
    assert [factor() for factor in factors] == [None] * len(factors)
    np.testing.assert_array_equal(first.nroy.implausibility(POINTS), scores)


def test_new_runs_test_the_emulators_that_had_not_seen_them(wave_of):
    targets, design = {"y": hm.Target(4, sd=0.3)}, hm.Space(SQUARE).sample(30, seed=0)

    def wavy(t):
        return {"y": np.sin(5 * t.a) + np.cos(4 * t.a * t.b) + 4}

    first = wave_of(SQUARE, targets, wavy, design[:20], transforms="identity")
    second = wave_of(SQUARE, targets, wavy, design, previous=first, transforms="identity")
    assert first.validation.loc["y", "basis"] == "leave-one-out"
    assert first.validation.loc["y", "mahalanobis_runs"] == 4
    tests = second.errors.query("basis == 'new runs'").set_index("run")
    mean, variance = first.emulators["y"].predict(design[20:])
    np.testing.assert_allclose(
        tests.error, (wavy(design[20:])["y"] - mean) / variance**0.5, rtol=1e-4
    )
    assert second.validation.loc["y", "mahalanobis"] == pytest.approx(
        (tests.pivoted_error**2).sum()
    )


def test_an_output_that_cannot_be_emulated_sits_out(wave_of):
    def both(t):
        return {**smooth(t), "wild": np.random.default_rng(0).normal(size=len(t))}

    wave = wave_of(SQUARE, {"z": hm.Target(0, sd=0.05), "wild": hm.Target(9, sd=0.1)}, both, 40)
    assert wave.validation.verdict["wild"] == "left out"
    assert wave.nroy.contains({"a": 0.5, "b": 0.5})[0]
    assert wave.variance_ratio == np.inf


def test_an_output_whose_fit_fails_sits_out_with_a_warning(wave_of):
    class Fussy(hm.GaussianProcess):
        def fit(self, X, y):
            if y.min() < 0:
                raise np.linalg.LinAlgError("no luck")
            return super().fit(X, y)

    targets = {"y": hm.Target(4, sd=0.3), "z": hm.Target(0, sd=0.1)}
    wave = wave_of(SQUARE, targets, smooth, emulator=Fussy(), quiet=True)
    assert list(wave.emulators) == ["y"]
    assert "no luck" in wave.notes[0]
    with pytest.raises(hm.HistmatchError, match="no output could be emulated"):
        wave_of(SQUARE, {"z": targets["z"]}, smooth, emulator=Fussy())


def test_the_most_informative_outputs_are_chosen(wave_of):
    targets = {
        "loose": hm.Target(0, sd=9),
        "a1": hm.Target(0.5, sd=0.01),
        "a2": hm.Target(1, sd=0.03),
        "b1": hm.Target(0.5, sd=0.03),
    }

    def outputs(t):
        return {"loose": t.a + t.b, "a1": t.a, "a2": 2 * t.a, "b1": t.b}

    assert set(wave_of(SQUARE, targets, outputs, max_outputs=2).emulators) == {"a1", "b1"}


def test_identical_results_from_different_inputs_are_noticed(wave_of):
    def stale(t):
        y = smooth(t)["y"].to_numpy().copy()
        y[8] = y[7]
        return {"y": y}

    targets = {"y": hm.Target(4, sd=0.3)}
    assert "Runs 7, 8" in " ".join(wave_of(SQUARE, targets, stale, quiet=True).notes)
    assert not wave_of(SQUARE, targets, lambda t: {"y": np.minimum(smooth(t)["y"], 6)}).notes


@pytest.mark.parametrize("crashes", [1, 3])
def test_scattered_crashes_rule_out_no_good_ground(wave_of, crashes):
    def flaky(t):
        z = t.a - t.b
        return {"z": z.mask(z.abs().rank() <= crashes)}

    region = wave_of(SQUARE, {"z": hm.Target(0, sd=0.05)}, flaky, 40).nroy
    assert region.contains(POINTS[(POINTS.a - POINTS.b).abs() < 0.149]).mean() > 0.99


@pytest.mark.parametrize("measure", ["max", "multivariate"])
def test_a_long_series_with_gaps_goes_through_components(wave_of, measure):
    times = np.linspace(0.1, 4, 60)

    def curves(t):
        return (1 + t.a.to_numpy()[:, None]) * np.sin(times * (1 + t.b.to_numpy()[:, None]))

    observed = curves(pd.DataFrame({"a": [0.4], "b": [0.6]}))[0]
    observed[10:20] = np.nan
    targets = {"y": hm.Target(observed, sd=0.08)}
    wave = wave_of(
        SQUARE,
        targets,
        lambda t: {f"y[{i}]": y for i, y in enumerate(curves(t).T)},
        50,
        measure=measure,
    )
    assert len(wave.validation) == 50
    assert "principal components" in wave.validation.model["y[0]"]
    misses = (curves(POINTS) - observed) / 0.08
    exact = np.nanmax(np.abs(misses), axis=1) if measure == "max" else np.nansum(misses**2, axis=1)
    true, kept = exact <= wave.nroy.cutoff, wave.nroy.contains(POINTS)
    assert kept[true].mean() > 0.97
    assert true[kept].mean() > 0.8
    mean, variance = wave.emulators["y[59]"].predict(POINTS[true])
    assert np.mean(np.abs(mean - curves(POINTS[true])[:, 59]) < 3 * variance**0.5) > 0.95


def test_the_ensemble_variance_counts_once(wave_of):
    rng = np.random.default_rng(0)
    design = hm.Space({"a": (0, 1)}).design(30, seed=0)
    design = design.loc[design.index.repeat(rng.integers(20, 80, 30))].reset_index(drop=True)
    targets = {"y": hm.Target(5, sd=0.3)}
    wave = wave_of(
        {"a": (0, 1)}, targets, lambda t: {"y": 10 * t.a + rng.normal(0, 0.4, len(t))}, design
    )
    # Half-width 3 × 0.5; without the ensemble it would be 0.9, and with it twice 1.92.
    low, high = wave.nroy.ranges.loc["a", ["low", "high"]]
    assert 10 * (high - low) / 2 == pytest.approx(1.5, abs=0.1)
    assert wave.emulators["y"].ensemble_variance({"a": 0.5}) == pytest.approx(0.16, rel=0.15)


def test_categories_are_not_ordered(wave_of):
    def outputs(t):
        return {"y": np.sin(3 * t.a) + t.c.map({"p": 0.0, "q": 2.0, "r": 0.1}).astype(float)}

    spaces = [{"a": (0, 1), "c": hm.Categorical(list(order))} for order in ("pqr", "qrp")]
    design, points = (hm.Space(spaces[0]).sample(n, seed=n) for n in (30, 200))
    first, second = (wave_of(s, {"y": hm.Target(0.5, sd=0.1)}, outputs, design) for s in spaces)
    np.testing.assert_allclose(*(w.nroy.implausibility(points) for w in (first, second)), atol=0.02)
