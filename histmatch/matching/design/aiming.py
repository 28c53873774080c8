"""Moving points the short way to where the predictions lie well within the targets."""

import numpy as np
from scipy.special import ndtr

from histmatch._threads import one_blas_thread
from histmatch._types import Bools, Floats
from histmatch.matching.scoring import Scorer
from histmatch.samplers._chains.mixture import normal_scores

_CORE = 0.25  # the share of each acceptable range, about its middle, that is aimed at
_STEPS = 30
_AT_ONCE = 2000  # points, each of which holds every emulator's gradient


def _whitener(points: Floats, smooth: Bools) -> Floats:
    """Return a square root of the covariance in normal scores. It moves only `smooth` axes."""
    centred = normal_scores(points)[:, smooth]
    centred -= centred.mean(axis=0)
    values, vectors = np.linalg.eigh(centred.T @ centred / len(centred))
    # Few points spread the eigenvalues apart, even of inputs that are free.
    factor = np.zeros((points.shape[1], len(values)))
    factor[smooth] = vectors * np.sqrt(np.minimum(np.maximum(values, 1e-24), 0.6) / 0.6)
    return factor


def aim(scorer: Scorer, around: Floats, starts: Floats, free: Bools | bool = True) -> Floats:
    """Move `starts` along their `free` axes. `around` are points that show the region's shape."""
    cube = scorer.cube
    if not scorer.emulator_set.groups or not cube.continuous.any():
        return starts
    free = np.broadcast_to(free & cube.continuous, starts.shape)
    around = around[:_AT_ONCE]
    if len(starts) > _AT_ONCE:
        parts = (slice(start, start + _AT_ONCE) for start in range(0, len(starts), _AT_ONCE))
        return np.vstack([aim(scorer, around, starts[rows], free[rows]) for rows in parts])
    surfaces = scorer.surfaces(around)
    with one_blas_thread():
        low, high = np.median(surfaces.limits(scorer.criterion.sigmas, exact=True), axis=1)
        spread = 2 * surfaces.at(around)[0].std(axis=0) + 1e-100
        width = np.where(np.isfinite(high - low) & (high > low), high - low, spread)
        low = low + (1 - _CORE) / 2 * width
        high = high - (1 - _CORE) / 2 * width
        factor = _whitener(around, cube.continuous)

        def assess(scores: Floats, moving: Bools) -> tuple[Floats, Floats]:
            means, pull = surfaces.at(ndtr(scores))
            misses = (means - np.clip(means, low, high)) / width
            slope = pull(misses / width) * np.exp(-(scores**2) / 2) / 2.5
            return (misses**2).sum(axis=1) / 2, (moving * slope) @ factor

        scores = normal_scores(starts)
        loss, slope = assess(scores, free)
        sizes = loss / ((slope**2).sum(axis=1) + 1e-9 * loss + 1e-300)
        for _ in range(_STEPS):  # Barzilai and Borwein's steps: each point goes at its own pace
            if not len(rows := np.flatnonzero(loss > 1e-3)):
                break
            step = -np.minimum(sizes[rows, None], 1e9) * slope[rows]
            step /= np.maximum(np.linalg.norm(step, axis=1), 1)[:, None]
            moved = np.clip(scores[rows] + step @ factor.T, -4, 4)
            tried = np.where(free[rows], moved, scores[rows])
            after, ahead = assess(tried, free[rows])
            curve = ((ahead - slope[rows]) * step).sum(axis=1)
            taken = after < 1.5 * loss[rows]
            natural = (step**2).sum(axis=1) / (np.abs(curve) + 1e-30)
            sizes[rows] = np.where(curve > 0, natural, 3 * sizes[rows]) / np.where(taken, 1, 2)
            rows = rows[taken]
            scores[rows] = tried[taken]
            loss[rows] = after[taken]
            slope[rows] = ahead[taken]
    return np.where(free, ndtr(scores), starts)
