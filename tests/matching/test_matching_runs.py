"""Runs that meet the targets: which they are, and their place in the sample and the ranges."""

import numpy as np
import pandas as pd
import pytest

import histmatch as hm
from histmatch.problem.estimate import Estimate
from histmatch.samplers.missed_pieces import missed_pieces, with_pieces
from histmatch.samplers.protocol import Findings, LevelSet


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
