import numpy as np
import pytest

from histmatch.samplers import LevelSet
from histmatch.samplers._pieces import label_pieces


def label(function, points):
    region = LevelSet(lambda u, limit=np.inf: function(u), points.shape[1], 1.0)
    assert (function(points) <= 1).all()
    return label_pieces(region, points, np.random.default_rng(1))


@pytest.mark.parametrize("n", [60, 3000])
def test_pieces_among_many_idle_inputs(n):
    rng = np.random.default_rng(0)
    points, small = rng.random((n, 40)), np.arange(n) % 10 == 0
    points[:, 0] = np.where(small, 0.6, 0.4) + rng.uniform(-0.04, 0.04, n)
    labels = label(lambda u: np.abs(np.abs(u[:, 0] - 0.5) - 0.1) / 0.05, points)
    assert np.array_equal(labels, small)


@pytest.mark.parametrize("radii", [(0.4,), (0.4, 0.25)])
def test_thin_rings_are_neither_split_nor_joined(radii):
    rng = np.random.default_rng(0)
    which = (np.arange(600) % 3 == 0) * (len(radii) - 1)
    angle, points = rng.uniform(0, 2 * np.pi, 600), rng.random((600, 4))
    points[:, :2] = 0.5 + np.take(radii, which)[:, None] * np.c_[np.cos(angle), np.sin(angle)]

    def score(u):
        return np.abs(np.linalg.norm(u[:, :2] - 0.5, axis=1)[:, None] - radii).min(axis=1) / 1e-4

    assert np.array_equal(label(score, points), which)


@pytest.mark.parametrize("n", [0, 1, 2])
def test_very_few_points(n):
    points = np.random.default_rng(0).random((n, 3))
    assert label(lambda u: np.zeros(len(u)), points).tolist() == [0] * n


def test_links_within_what_is_already_joined_are_not_scored():
    points, scored = np.random.default_rng(0).random((1000, 20)), []
    assert not label(lambda u: scored.append(len(u)) or np.zeros(len(u)), points).any()
    assert sum(scored) < 2 * 7 * 1000  # twice a spanning tree, at seven places on each link
