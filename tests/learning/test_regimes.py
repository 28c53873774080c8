"""A jump is found and kept, though the runs gather on one side of it."""

import numpy as np
import pytest

import histmatch as hm

pytestmark = pytest.mark.filterwarnings("ignore::histmatch.HistmatchWarning")

SPACE = hm.Space(dict.fromkeys(["fuel", "air", "load", "gap"], (0, 1)))
TARGETS = {"heat": hm.Target(1.3, sd=0.03), "draught": hm.Target(1.0, sd=0.03)}
ROUGH = {"sampler": hm.samplers.SubsetSimulation(chains=200, correlation=0.5), "samples": 400}


def furnace(fuel, air, load, gap):
    lit = 0.7 * fuel + air > 0.95
    heat = np.where(lit, 8 + 2 * load, 1.5 * air + fuel * gap + 0.4 * load)
    return {"heat": heat, "draught": np.sqrt(1 + load) - gap * fuel}


def matches(points):
    found = furnace(**points)
    return (abs(found["heat"] - 1.3) <= 0.09) & (abs(found["draught"] - 1) <= 0.09)


def is_split(wave):
    return wave.validation.loc["heat", "model"].startswith("two regimes")


@pytest.mark.parametrize("seed", range(2))
def test_a_jump_is_kept_through_a_study(seed):
    study = hm.Study(SPACE, TARGETS, seed=seed, **ROUGH)
    summary = study.run(furnace, 140, variance_ratio=0, vectorized=True, progress=False)
    found = [is_split(wave) for wave in study.waves]
    assert all(found[found.index(True) :])
    precision = matches(study.nroy.points).mean()
    assert precision > 0.7
    assert summary.precision == pytest.approx(precision, abs=0.1)


def test_a_jump_is_found_after_the_runs_have_gathered():
    pool = SPACE.sample(8000, seed=0)
    pool = pool.assign(**furnace(**pool))
    near = pool[60:][matches(pool[60:][list(SPACE)])]
    runs = pool.loc[[*range(60), *near.index[:60]]]
    first = hm.Wave(SPACE, TARGETS, runs[:16], **ROUGH)
    second = hm.Wave(SPACE, TARGETS, runs, first, **ROUGH)
    assert not is_split(first)
    assert is_split(second)
    assert matches(second.nroy.points).mean() > 0.7


def test_a_jump_is_found_as_soon_as_a_few_runs_cross_it():
    pool = SPACE.sample(400, seed=0)
    pool = pool.assign(**furnace(**pool))
    lit = pool["heat"] > 8
    runs = pool.loc[[*pool.index[~lit][:80], *pool.index[lit][:8]]]
    first = hm.Wave(SPACE, TARGETS, runs[:80], **ROUGH)
    assert not is_split(first)
    assert is_split(hm.Wave(SPACE, TARGETS, runs, first, **ROUGH))


def test_the_precision_of_a_rounded_output_is_not_overstated():
    study = hm.Study({"a": (0, 1), "b": (0, 1)}, {"y": hm.Target(1.0, sd=0.03)})
    summary = study.run(lambda a, b: round(a + b**2), progress=False)
    points = study.nroy.sample(4000)
    precision = ((points["a"] + points["b"] ** 2).round() == 1).mean()
    assert summary.precision < precision + 0.1
