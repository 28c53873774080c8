"""Bounces keep a region uniform, however wrong the walls that steer them."""

import numpy as np
import pytest
from scipy import stats

from histmatch.samplers._chains.bounces import Frame, Potential
from histmatch.samplers._chains.driver import Chains, region_rule
from histmatch.samplers._draws import draw
from histmatch.samplers._protocol import ConstrainedLevelSet

TIED, DIM, HALF = 6, 13, 0.02


def offsets(points):
    """Each of the first inputs follows a curve in another, so the volume is a product of widths."""
    return points[:, :TIED] - 0.2 - 0.6 * points[:, TIED:-1] ** 2


class Bands:
    spare, cost = 0, 0.0

    def __init__(self, level, error=0.0):
        self.reach, self.smooth = HALF * level * (1 + error), np.arange(DIM) < DIM - 1

    def at(self, points):
        def pull(weights):
            signed = (weights[..., :TIED] - weights[..., TIED:]) * np.ones((len(points), 1))
            parts = signed, -1.2 * signed * points[:, TIED:-1], 0 * signed[..., :1]
            return np.concatenate(parts, axis=-1)

        return np.hstack([offsets(points), -offsets(points)]) - self.reach, pull


def bands(constraints):
    return ConstrainedLevelSet(
        lambda u, limit=0: np.abs(offsets(u)).max(axis=1) / HALF, DIM, 1.0, constraints=constraints
    )


def uniformity(points):
    """Return the least p-value of the coordinates in which the region is a cube."""
    flat = np.hstack([offsets(points) / (2 * HALF) + 0.5, points[:, TIED:]])
    return min(stats.kstest(column, "uniform").pvalue for column in flat.T)


@pytest.mark.parametrize("error", [0.0, 0.15, -0.15])
def test_bounces_keep_exact_draws_uniform_and_carry_them_far(error):
    rng = np.random.default_rng(0)
    start = rng.random((4000, DIM))
    start[:, :TIED] += HALF * rng.uniform(-1, 1, (4000, TIED)) - offsets(start)
    region, constraints = bands(None), Bands(1.0, error)
    chains, rule = Chains(start, region.score(start)), region_rule(region, 1.0)
    frame = Frame.of(start, constraints, constraints.at(start)[0])
    potential = Potential(constraints, 1 / (0.12 * frame.slopes))
    for _ in range(25):
        chains, _ = rule(chains, potential.bounce(chains.points, frame, 0.1, rng)[0], rng)
    assert uniformity(chains.points) > 0.001 / DIM
    assert np.abs(chains.points - start)[:, TIED].mean() > 3 * HALF
    np.testing.assert_array_equal(chains.points[:, -1], start[:, -1])


def test_subset_simulation_bounces_to_the_exact_volume_with_fewer_scores():
    rng = np.random.default_rng(1)
    found = draw(None, bands(lambda points, level: Bands(level)), 300, rng)
    assert abs(np.log(found.volume.value / (2 * HALF) ** TIED)) < 4 * np.divide(*found.volume[::-1])
    assert uniformity(found.points) > 0.001 / DIM
    assert found.evaluations < draw(None, bands(None), 300, rng).evaluations / 3


def test_a_frame_stays_wide_along_a_direction_in_which_the_points_have_collapsed():
    points, constraints = np.random.default_rng(0).random((300, DIM)), Bands(1.0)
    points[:, :TIED] -= offsets(points) - HALF * (2 * points[:, :TIED] - 1)
    constraints.smooth[-1], points[:, -1] = True, 0.5
    factor = Frame.of(points, constraints, constraints.at(points)[0]).factor
    assert factor[-1] @ factor[-1] >= 1
    assert factor[0] @ factor[0] < 0.5


def test_chains_travel_in_pieces_to_the_same_places_on_any_threads(monkeypatch):
    start, constraints = np.random.default_rng(0).random((500, DIM)), Bands(1.0)
    start[:, :TIED] -= offsets(start) - HALF * (2 * start[:, :TIED] - 1)
    frame, at, found = Frame.of(start, constraints, constraints.at(start)[0]), constraints.at, []
    for constraints.cost, count, pieces in (
        (0.0, 3, {500}),
        (2e5, 1, {128, 116}),
        (2e5, 3, {128, 116}),
    ):
        sizes = set()
        constraints.at = lambda points, sizes=sizes: sizes.add(len(points)) or at(points)
        monkeypatch.setattr("histmatch._threads.thread_count", lambda count=count: count)
        potential = Potential(constraints, 1 / (0.12 * frame.slopes))
        proposal, ends = potential.bounce(start, frame, 0.1, np.random.default_rng(1))
        found.append(np.column_stack([proposal.points, proposal.log_ratio, ends]))
        assert sizes == pieces
    np.testing.assert_allclose(found[0], found[1], atol=1e-6)
    np.testing.assert_array_equal(found[1], found[2])
