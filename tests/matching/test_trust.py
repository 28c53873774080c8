"""What a wave says of itself is true, on outputs that are chaotic, skewed or spoilt."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import histmatch as hm
from histmatch.learning.scales import candidates

ENSEMBLES = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "ensembles.py"))
CUBE = dict.fromkeys("abc", (0, 1))
POINTS = hm.Space(CUBE).sample(20_000, seed=1)


def wavy(t):
    return {"y": 10 + np.sin(4 * t.a) + t.b * np.cos(3 * t.c)}


@pytest.mark.parametrize("name", [2, "goku_nbody_mf", "vah_heavy_ion"])
def test_held_out_runs_are_kept_and_covered_as_stated(name, request):
    if isinstance(name, str):
        request.getfixturevalue("data")
    source = ENSEMBLES["real" if isinstance(name, str) else "invented"]
    found = ENSEMBLES["measure"](source, ENSEMBLES["ours"], 0, name)
    assert found["kept"] >= 0.98
    assert found["covered"] >= 0.92
    assert found["stated"] == pytest.approx(found["covered"], abs=0.05)
    assert found["error"] < 1


def test_left_out_errors_are_as_large_as_fresh_ones_with_few_runs_an_input(wave_of):
    rng, space = np.random.default_rng(0), hm.Space({f"x{k}": (0, 1) for k in range(25)})
    slopes = rng.normal(size=25)

    def chaotic(t):
        return {"y": t.to_numpy() @ slopes + np.sin(5 * t.x0) + 0.5 * np.sin(999 * t.sum(axis=1))}

    wave = wave_of(space, {"y": hm.Target(slopes.sum() / 2, sd=0.1)}, chaotic, 100)
    new = space.sample(2000, seed=1)
    fresh = np.std(wave.emulators["y"].predict(new)[0] - chaotic(new)["y"])
    stated = np.std(wave.errors.eval("predicted - actual"))
    assert np.log(stated / fresh) > -3 / 200**0.5  # three errors of the log sd of 100
    assert "oblique" not in wave.validation.model["y"]


def test_a_small_error_does_not_shave_the_edge(wave_of):
    def rough(t):
        return {"y": t.a + t.b + t.c + 0.01 * np.sin(999 * (t.a + 2 * t.b + 3 * t.c))}

    region = wave_of(CUBE, {"y": hm.Target(1.5, sd=0.04)}, rough, 100).nroy
    true, kept = np.abs(rough(POINTS)["y"] - 1.5) <= 0.12, region.contains(POINTS)
    # An error of sd 0.007 loses 0.4 sd of the half-width 0.12 at a bare edge, and 0.08 sd at ours.
    assert kept[true].mean() > 1 - 2 * 0.08 * 0.007 / 0.12
    assert true[kept].mean() > 0.88
    np.testing.assert_array_equal(kept, region.implausibility(POINTS) <= 3)


@pytest.mark.parametrize("sampler", [None, hm.samplers.Rejection()])
@pytest.mark.parametrize("n", [25, 60])
def test_expected_recall_and_precision_are_those_of_brute_force(wave_of, n, sampler):
    def two(t):
        return {**wavy(t), "z": t.a * t.c + np.abs(t.b - 0.4)}

    targets = {"y": hm.Target(10.8, sd=0.02), "z": hm.Target(0.3, sd=0.02)}
    wave, values = wave_of(CUBE, targets, two, n, sampler=sampler), two(POINTS)
    true = (np.abs(values["y"] - 10.8) <= 0.06) & (np.abs(values["z"] - 0.3) <= 0.06)
    kept = wave.nroy.contains(POINTS)
    assert wave.precision == pytest.approx(true[kept].mean(), abs=0.1)
    assert wave.recall == pytest.approx(kept[true].mean(), abs=0.02)


@pytest.mark.parametrize("inflated", [False, True])
def test_the_expected_recall_sees_a_loss_and_inflation_wins_it_back(wave_of, monkeypatch, inflated):
    if not inflated:
        monkeypatch.setattr("histmatch.matching.solving._LOSS_BEYOND", 1.0)

    def rough(t):
        return {"y": t.a + t.b + 0.06 * (np.sin(999 * t.a) + np.sin(777 * t.b) + np.sin(555 * t.c))}

    wave = wave_of(CUBE, {"y": hm.Target(1, sd=0.001)}, rough, 200, cutoff=1, quiet=True)
    points = hm.Space(CUBE).sample(400_000, seed=2)
    kept = wave.nroy.contains(points[np.abs(rough(points)["y"] - 1) <= 0.001]).mean()
    assert kept > 0.9 if inflated else kept < 0.85
    assert wave.recall == pytest.approx(kept, abs=0.12)


@given(st.integers(0, 999), st.floats(0.2, 3), st.sampled_from([1, -1]))
def test_no_scale_carries_a_prediction_far_beyond_the_runs(seed, skew, sign):
    y = sign * np.random.default_rng(seed).lognormal(0, skew, 30)
    for transform in candidates("auto", y, tuple(np.quantile(y, [0.5, 0.6]))).values():
        t = transform.forward(y)
        ends = transform.inverse(np.array([t.min() - np.ptp(t), t.max() + np.ptp(t)]))
        assert np.ptp(ends) < 10 * np.ptp(y)
        np.testing.assert_allclose(transform.inverse(t), y, atol=1e-9 * np.ptp(y))


def test_a_share_on_a_square_scale_stays_near_its_range():
    y = np.linspace(0.04, 0.7, 20)
    (square,) = candidates(2.0, y, (0.6, 0.7)).values()
    t = square.forward(y)
    assert square.inverse(t.min() - 0.2 * np.ptp(t)) > -0.3


@pytest.mark.parametrize("top", [1, 100])
def test_a_score_is_emulated_as_well_as_the_same_loss(wave_of, top):
    def loss(t):
        return np.exp(4 * t.a * t.b + 2 * np.sin(3 * t.c))

    as_loss = wave_of(CUBE, {"y": hm.Target.below(2)}, lambda t: {"y": loss(t)}, 40)
    as_score = wave_of(CUBE, {"y": hm.Target.above(top - 2)}, lambda t: {"y": top - loss(t)}, 40)
    assert "below" in as_score.validation.model["y"]
    assert as_score.nroy.volume.value < 1.3 * as_loss.nroy.volume.value
    assert as_score.nroy.contains(POINTS[loss(POINTS) <= 2]).mean() > 0.99


@pytest.mark.parametrize("spoil", [0.0, 1e6, -40.0, 14.0])
@pytest.mark.parametrize("length", [0, 15])
def test_one_wild_run_is_named_and_spoils_nothing(wave_of, spoil, length):
    names = [f"y[{k}]" for k in range(length)] or ["y"]

    def outputs(t, spoilt=False):
        table = pd.DataFrame({name: wavy(t)["y"] + 0.02 * k * t.a for k, name in enumerate(names)})
        return table.mask(spoilt & (table.index.to_numpy() == 17)[:, None] & table.notna(), spoil)

    targets = {"y": hm.Target(np.full(length or (), 10.5), sd=0.05)}
    clean = wave_of(CUBE, targets, outputs, 60)
    wave = wave_of(CUBE, targets, lambda t: outputs(t, True), 60, quiet=True)
    assert [note for note in wave.notes if note.startswith("Run 17 gave 'y")]
    assert wave.nroy.volume.value < 1.25 * clean.nroy.volume.value
    assert "overconfident" not in wave.validation.verdict.tolist()
    assert wave.errors["error"].abs().max() > 10


def test_the_only_run_near_the_target_is_not_wild(wave_of):
    design = hm.Space(CUBE).design(60, seed=0)

    def needle(t):
        return {"y": t.a + 9 * np.exp(-((t - design.loc[17]) ** 2).sum(axis=1) / 0.005)}

    wave = wave_of(CUBE, {"y": hm.Target.above(8)}, needle, design)
    assert wave.nroy.contains(design.loc[[17]] + 1e-3)[0]


def test_a_wild_run_is_learned_from_once_the_target_moves_to_it(wave_of):
    design = hm.Space(CUBE).design(60, seed=0)

    def needle(t):
        return {"y": t.a + 9 * np.exp(-((t - design.loc[17]) ** 2).sum(axis=1) / 0.005)}

    first = wave_of(CUBE, {"y": hm.Target(0.1, sd=0.02)}, needle, design, quiet=True)
    assert first.notes[0].startswith("Run 17")
    second = wave_of(CUBE, {"y": hm.Target.above(8)}, needle, design, previous=first)
    assert second.nroy.contains(design.loc[[17]] + 1e-3)[0]


@pytest.mark.parametrize(
    "change", [{"stochastic": True}, {"emulator": hm.GaussianProcess(trend="linear")}]
)
def test_a_wave_under_other_settings_is_that_of_a_new_study(wave_of, change):
    targets = {"y": hm.Target(10.5, sd=0.05)}
    first = wave_of(CUBE, targets, wavy, emulator=hm.GaussianProcess())
    options = {"emulator": hm.GaussianProcess()} | change
    waves = (wave_of(CUBE, targets, wavy, previous=each, **options) for each in (first, None))
    np.testing.assert_array_equal(*(wave.emulators["y"].predict(POINTS[:50]) for wave in waves))
