"""Annealing samples and measures a region in many inputs, however rough its walls are."""

import numpy as np
import pytest

from histmatch.samplers._draws import draw
from histmatch.samplers._protocol import ConstrainedLevelSet, with_levels


class Sheets:
    """Each of the `tied` inputs follows a wave in the others, so the volume is (2 `half`)^tied."""

    spare, cost = 0, 0.0

    def __init__(self, dim, tied, half, reach=1.0):
        self.dim, self.tied, self.half, self.reach = dim, tied, half, reach
        self.mix = (
            np.random.default_rng(0).normal(size=(dim - tied, tied)) * 2 / (dim - tied) ** 0.5
        )
        self.smooth = np.ones(dim, dtype=bool)

    def phases(self, points):
        return (points[:, self.tied :] - 0.5) @ self.mix

    def misses(self, points):
        return (points[:, : self.tied] - 0.5 - 0.25 * np.sin(self.phases(points))) / self.half

    def at(self, points):
        def pull(weights):
            signed = np.subtract(*np.split(weights, 2, axis=-1)) / self.half
            others = -0.25 * signed * np.cos(self.phases(points)) @ self.mix.T
            return np.concatenate([signed + 0 * misses, others], axis=-1)

        misses = self.misses(points)
        return np.hstack([misses, -misses]) - self.reach, pull

    def score(self, points, limit=np.inf):
        return np.abs(self.misses(points)).max(axis=1)

    def region(self):
        return ConstrainedLevelSet(
            self.score, self.dim, 1.0, None, None, lambda *_: self, lambda *_: self
        )


@pytest.mark.parametrize(("dim", "tied", "reach"), [(100, 12, 1), (24, 10, 0.9), (24, 10, 1.1)])
def test_the_volume_is_exact_and_the_points_are_uniform(dim, tied, reach):
    sheets = Sheets(dim, tied, 0.1, reach)
    found = draw(None, sheets.region(), 1000, np.random.default_rng(0))
    error = found.volume.standard_error / found.volume.value
    assert abs(np.log(found.volume.value / 0.2**tied)) < 3 * error < 2
    assert (len(found.levels), len(found.points), found.notes) == (1, 1000, ())
    assert sheets.score(found.points).max() <= 1
    outer = np.abs(sheets.misses(found.points)) > 0.8
    assert outer.mean() == pytest.approx(0.2, abs=4 * 0.4 / (tied * found.effective_size) ** 0.5)
    # The narrowest direction of so many independent draws, by the Marchenko-Pastur law.
    least = (1 - ((dim - tied) / found.effective_size) ** 0.5) ** 2
    assert np.linalg.eigvalsh(12 * np.cov(found.points[:, tied:].T))[0] > 0.8 * least


def test_levels_take_over_from_walls_that_miss_the_region():
    sheets = Sheets(16, 8, 0.15, reach=4)
    found = draw(None, sheets.region(), 200, np.random.default_rng(0))
    assert len(found.levels) > 3
    assert abs(np.log(found.volume.value / 0.3**8)) < 4 * np.divide(*found.volume[::-1])


def test_levels_can_be_asked_for():
    region = with_levels(Sheets(16, 8, 0.15).region())
    assert len(draw(None, region, 50, np.random.default_rng(0)).levels) > 3


def test_a_region_above_a_thousandth_of_many_inputs_is_sampled_exactly():
    found = draw(None, Sheets(16, 8, 0.25).region(), 300, np.random.default_rng(0))
    assert found.effective_size == len(np.unique(found.points, axis=0)) == 300
    assert found.volume.value == pytest.approx(0.5**8, rel=4 / 300**0.5)
