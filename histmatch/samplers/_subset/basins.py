"""A search for pieces of a region that a sample lacks, down basins that its chains gave up."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from histmatch._types import Floats
from histmatch.problem.designs import farthest_first
from histmatch.samplers._chains.driver import Chains, join, thin
from histmatch.samplers._protocol import LevelSet

_MOST_LEADS = 8000
_STARTS = 24  # of each of two kinds
_TRIALS = 8  # for each start in each step
_PATIENCE = 8  # steps over which a search must make headway


def beyond_a_ridge(region: LevelSet, leads: Chains, known: Chains) -> Chains:
    """Return the `leads` from which the score rises on the way to the nearest `known` point.

    This is the hill-valley test of multimodal optimisation: it costs one evaluation a lead.
    """
    if not len(leads.scores):
        return leads
    leads = thin(leads, _MOST_LEADS)
    known = thin(known, 1000)
    nearest = known.take(cdist(leads.points, known.points, "sqeuclidean").argmin(axis=1))
    limits = np.maximum(np.maximum(leads.scores, nearest.scores), region.threshold)
    middles = region.score((leads.points + nearest.points) / 2, limit=float(limits.max()))
    return leads.take(middles > limits)


def other_basins(
    region: LevelSet, trail: Sequence[Chains], known: Chains, rng: np.random.Generator
) -> Chains:
    """Return points of the region, reached downhill from `trail` in basins other than `known`'s."""
    each = 1 + _MOST_LEADS // max(len(trail), 1)
    parts = [thin(part, each) for part in trail]
    leads = join([known.take(np.arange(0)), *(beyond_a_ridge(region, p, known) for p in parts)])
    if not len(leads.scores):
        return leads
    leads = leads.take(np.argsort(leads.scores, kind="stable"))
    low = farthest_first(leads.points[: 10 * _STARTS], _STARTS)
    far = farthest_first(leads.points, _STARTS, known.points)
    return downhill(region, leads.take(np.union1d(low, far)), rng)


def downhill(region: LevelSet, starts: Chains, rng: np.random.Generator) -> Chains:
    """Run a (1 + λ) evolution strategy from each start, and return those that reach the region."""
    points = starts.points.copy()
    scores = starts.scores.copy()
    goal = region.threshold
    steps = np.full(len(scores), 0.05)
    drift = np.zeros(points.shape)
    going = scores > goal
    earlier = scores.copy()
    for turn in range(1, 60 + 6 * region.dim):
        rows = np.flatnonzero(going)
        if not len(rows):
            break
        sizes = steps[rows, None] * np.exp(rng.standard_normal((len(rows), _TRIALS)))
        noise = rng.standard_normal((len(rows), _TRIALS, region.dim))
        # Moving few axes suits idle inputs, and following the recent drift suits long valleys.
        noise *= rng.random(noise.shape) < rng.uniform(0.1, 1.5, (*sizes.shape, 1))
        onward = 2 * rng.random((*sizes.shape, 1)) ** 2 * drift[rows, None]
        tried = _fold(points[rows, None] + sizes[..., None] * noise + onward)
        found = region.score(tried.reshape(-1, region.dim), limit=float(scores[rows].max()))
        best = (np.arange(len(rows)), found.reshape(sizes.shape).argmin(axis=1))
        lowest = found.reshape(sizes.shape)[best]
        better = lowest < scores[rows]
        steps[rows] = np.where(better, np.sqrt(steps[rows] * sizes[best]), 0.6 * steps[rows])
        won = rows[better]
        drift = 0.7 * drift
        drift[won] += tried[best][better] - points[won]
        points[won] = tried[best][better]
        scores[won] = lowest[better]
        going &= scores > goal
        if turn % _PATIENCE == 0:
            going &= earlier - scores > 0.1 * (scores - goal)
            earlier = scores.copy()
    return Chains(points, scores).take(scores <= goal)


def _fold(points: Floats) -> Floats:
    return 1 - np.abs(points % 2 - 1)
