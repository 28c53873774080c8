import numpy as np
import pytest
from scipy.spatial.distance import pdist

import histmatch as hm
from histmatch.matching.design.proposal import propose
from histmatch.matching.design.strategies import STRATEGIES, Strategy
from histmatch.matching.region import state_behind

SQUARE = {"a": (0, 1), "b": (0, 1)}
NONE = np.empty((0, 2))


def ask(region, n, rule="even", taken=NONE, probe=False):
    return propose(state_behind(region), n, rule, np.random.default_rng(0), taken, probe=probe)


@pytest.fixture(scope="module")
def disc(wave_of):
    targets = {"y": hm.Target.below(0.09)}
    return wave_of(SQUARE, targets, lambda t: {"y": (t.a - 0.5) ** 2 + (t.b - 0.5) ** 2}).nroy


@pytest.mark.parametrize("rule", STRATEGIES)
def test_runs_are_new_distinct_and_inside(disc, rule):
    first = ask(disc, 30, rule)
    both = np.vstack([first, ask(disc, 30, rule, taken=first)])
    assert len(np.unique(both, axis=0)) == 60
    assert disc.contains(disc.space.from_unit(both)).all()


def test_the_inside_is_covered_as_well_as_the_edges(disc):
    points = ask(disc, 60)
    assert 18 <= (((points - 0.5) ** 2).sum(axis=1) < 0.045).sum() <= 42  # 30 ± 3 binomial sd
    assert np.quantile(pdist(points), 0.01) > np.quantile(pdist(ask(disc, 60, "uniform")), 0.01)


def test_a_small_piece_gets_a_run(wave_of):
    # A wide strip on the left, and one twenty times narrower on the right.
    wave = wave_of(SQUARE, {"y": hm.Target.below(0)}, lambda t: {"y": (t.a - 0.5) * (0.975 - t.a)})
    assert wave.nroy.pieces.nunique() == 2
    assert (ask(wave.nroy, 6)[:, 0] > 0.9).sum() == 1


def test_a_settled_region_is_probed_from_outside(disc):
    assert disc.contains(disc.space.from_unit(ask(disc, 12, probe=True))).sum() == 8


def test_a_strategy_from_outside_is_followed_by_ask_and_run(monkeypatch):
    def leftmost(candidates, n, rng):
        return np.argsort(candidates.points[:, 0])[:n]

    def simulate(a, b):
        return {"y": b}

    monkeypatch.setitem(STRATEGIES, "leftmost", Strategy(leftmost))
    study = hm.Study(SQUARE, {"y": hm.Target(0.5, sd=0.05)}, seed=0, samples=400)
    sizes = {"initial_runs": 20, "runs_per_wave": 5, "max_runs": 25, "variance_ratio": 0}
    study.run(simulate, **sizes, next_runs="leftmost", progress=False)
    # The region spans all of `a`, so about 20 ± 4 of its 400 points lie below 0.05.
    assert len(study.runs) == 25
    assert (study.runs["a"].iloc[20:] < 0.05).all()
    assert (study.ask(5, next_runs="leftmost")["a"] < 0.05).all()
    assert study.ask(5)["a"].max() > 0.5
