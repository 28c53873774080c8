"""Runs that match, the chance of a match, and the settings likeliest to."""

import numpy as np
import pandas as pd
import pytest

import histmatch as hm

SPACE = hm.Space(dict.fromkeys("abcd", (0, 1)))
TARGETS = {"y": hm.Target(1.0, sd=0.015), "z": hm.Target(0.4, sd=0.01)}


def model(t):
    return {"y": np.sin(4 * t.a) * t.b + t.c * t.d + 0.3, "z": t.a * t.c + np.abs(t.b - 0.4) * t.d}


def meets(points):
    found = model(points)
    return (np.abs(found["y"] - 1) <= 0.045) & (np.abs(found["z"] - 0.4) <= 0.03)


@pytest.fixture(scope="module")
def region(wave_of):
    return wave_of(SPACE, TARGETS, model, 70, samples=3000).nroy


def test_probabilities_agree_with_the_simulator(region):
    points = region.points
    chance, true = region.probability(points), meets(points)
    bins = pd.DataFrame({"said": chance, "seen": true}).groupby(np.digitize(chance, [0.05, 0.3]))
    # Errors are shared between nearby points, so the 70 runs set the noise: 1 / √70 of the sd.
    np.testing.assert_allclose(bins["seen"].mean(), bins["said"].mean(), atol=3 * 0.5 / 70**0.5)
    assert np.mean((chance - true) ** 2) < 0.8 * true.var()
    np.testing.assert_array_equal(region.probability(points[:7]), chance[:7])
    assert region.probability(points[:2].assign(a=2.0)).tolist() == [0, 0]


@pytest.mark.parametrize("measure", ["max", "multivariate"])
def test_the_best_settings_are_varied_and_match_far_more_often(wave_of, measure):
    region = wave_of(SPACE, TARGETS, model, 70, measure=measure).nroy
    best = region.best(50)
    assert region.contains(best).all()
    assert not best.duplicated().any()
    assert (np.diff(region.probability(best)) <= 0).all()
    assert (~meets(best)).mean() < (~meets(region.points)).mean() / 3
    assert (best.std() > 0.2 * region.points.std()).sum() >= 2
    assert best.equals(region.best(50))


def test_a_small_discrete_region_gives_what_it_has(wave_of):
    space = {"a": hm.Integer(0, 5), "b": hm.Integer(0, 5)}
    region = wave_of(space, {"y": hm.Target(3, sd=0.1)}, lambda t: {"y": t.a + t.b}, 20).nroy
    with pytest.warns(hm.HistmatchWarning, match="only 4 distinct"):
        best = region.best(10)
    assert sorted(best.a) == [0, 1, 2, 3]
    assert region.probability(best).tolist() == [1] * 4


def test_matches_are_the_good_runs_that_meet_the_targets():
    study = hm.Study(SPACE, TARGETS, samples=100)
    assert study.matches.empty
    design = SPACE.sample(5000, seed=0)
    design = pd.concat([design[meets(design)][:5], design[~meets(design)][:40]], ignore_index=True)
    study.tell(
        design.assign(**model(design)).mask(lambda t: (t.index == 0)[:, None] & (t.columns == "z"))
    )
    study.ask(3)
    assert study.matches.equals(study.runs.loc[[1, 2, 3, 4]])
    study.advance()
    assert "Runs that meet the targets: 4." in str(study.summary())
