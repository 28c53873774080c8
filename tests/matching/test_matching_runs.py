"""Runs that meet the targets: which they are, and their place in the sample and the ranges."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import histmatch as hm
from histmatch.matching.wave import state_of
from histmatch.problem.estimate import Estimate
from histmatch.samplers._missed_pieces import missed_pieces, with_pieces
from histmatch.samplers._protocol import Findings, LevelSet
from histmatch.study.study import store_of


def test_a_tiny_piece_with_matches_is_in_the_sample_and_the_ranges(tmp_path):
    names, centre = ["a", "b", "c", "d"], np.array([0.5, 0.2, 0.5, 0.5])
    rng = np.random.default_rng(1)
    unit = np.vstack([rng.random((100, 4)), centre + 0.035 * rng.normal(size=(40, 4))])
    miss = np.minimum((unit[:, 1] - 0.85) ** 2, 0.008 + 0.6 * ((unit - centre) ** 2).sum(axis=1))
    targets = {"miss": hm.Target.below(0.009)}
    study = hm.Study(dict.fromkeys(names, (0, 1)), targets, path=tmp_path / "study.db")
    study.tell(pd.DataFrame(unit, columns=names).assign(miss=miss))
    region = study.advance().nroy
    matches, ranges = study.matches[names], region.ranges
    assert (matches["b"] < 0.3).any()
    assert ((matches >= ranges["low"]) & (matches <= ranges["high"])).all(axis=None)
    assert (region.points["b"] < 0.3).sum() == 1  # its true share is 7e-5
    assert region.contains(region.points).all()
    assert ranges.loc["b", "low_90"] > 0.7
    pd.testing.assert_frame_equal(hm.Study.open(study.path).nroy.ranges, ranges)


def test_a_piece_that_the_sampler_overlooked_gets_its_share():
    def score(points, limit=np.inf):
        large = np.abs(points - 0.25).max(axis=1) / 0.1
        return np.minimum(large, np.abs(points - 0.75).max(axis=1) / 0.08)

    region, rng = LevelSet(score, 3, 1.0), np.random.default_rng(0)
    draws = Findings(rng.uniform(0.15, 0.35, (1000, 3)), Estimate(0.2**3, 0.0))
    assert not missed_pieces(region, draws.points, np.full((1, 3), 0.349), rng)
    pieces = missed_pieces(region, draws.points, np.full((1, 3), 0.75), rng)
    whole, truth = with_pieces(region, draws, pieces, rng), 0.2**3 + 0.16**3
    error = whole.volume.standard_error
    assert len(whole.points) == 1000
    assert whole.volume.value == pytest.approx(truth, abs=4 * error)
    assert np.mean(whole.points[:, 0] > 0.5) == pytest.approx(
        0.16**3 / truth, abs=4 * error / truth
    )
    assert error < 0.03 * truth


def told(space, targets, simulate, size=40, **options):
    study = hm.Study(space, targets, samples=100, **options)
    design = study.space.design(size, seed=0)
    study.tell(design.assign(y=simulate(design)))
    study.advance()
    return study


def said(study):
    return " ".join(str(study.summary()).split())


WHOLE = {"a": (0, 1), "b": (0, 1), "c": hm.Categorical(["x", "y", "z"])}


@pytest.mark.filterwarnings("ignore::histmatch.HistmatchWarning")
@pytest.mark.parametrize(
    ("space", "kept"),
    [
        (WHOLE | {"a": (0, 0.5)}, "a <= 0.5"),
        (WHOLE | {"b": hm.Fixed(0.5)}, "b == 0.5"),
        (WHOLE | {"c": hm.Categorical(["x", "y"])}, "c != 'z'"),
        (hm.Space(WHOLE, lambda t: t["a"] < t["b"]), "a < b"),
    ],
)
def test_runs_outside_a_revised_space_are_neither_matches_nor_the_best(space, kept):
    study = told(WHOLE, {"y": hm.Target(1, sd=0.1)}, lambda t: t["a"] + t["b"])
    before = study.matches
    study.revise(space=space)
    assert len(before) > len(study.matches)
    assert study.matches.equals(before.query(kept))
    if len(study.matches):
        assert f"Runs that meet the targets: {len(study.matches)}." in said(study)
    else:
        assert "No run meets the targets yet." in said(study)
        assert "best run" not in said(study)
    assert len(study.nroy.best(5).query(kept)) == 5


def test_the_scatter_between_two_modes_excuses_no_miss_of_a_mean():
    rng = np.random.default_rng(0)

    def simulate(t):
        return (rng.random(len(t)) < t["a"]) * 100 * t["b"] + rng.normal(size=len(t))

    targets = {"y": hm.Target(50, sd=3)}
    study = told(
        {"a": (0, 1), "b": (0, 1)}, targets, simulate, 150, stochastic=True, observed="mean"
    )
    assert 0 < len(study.matches) < study.runs["y"].between(41, 59).sum()
    assert study.matches["y"].between(41, 59).all()
    assert study.nroy.contains(study.matches).all()
    assert f"Runs that meet the targets: {len(study.matches)}." in said(study)


def test_ranges_stored_without_their_matches_are_said_to_lack_them():
    study = told({"a": (0, 1), "b": (0, 1)}, {"y": hm.Target(1, sd=0.1)}, lambda t: t["a"] + t["b"])
    assert "outside these ranges" not in said(study)
    state = state_of(study.waves[0])
    draws = state.record.draws
    part = replace(draws, points=draws.points[draws.points[:, 0] > 0.7])
    record = replace(state.record, draws=part, landmarks=None)
    store_of(study).fitted[0] = replace(state, record=record)
    assert "meet the targets, but lie outside these ranges" in said(study)
