"""Many small minimisations over boxes at once, so that each call of the score is a large one."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from histmatch._types import Bools, Floats, Ints

_STEP = 1e-6  # for differences, on the unit cube
_NUDGE = 5e-5  # kinks nearer than this count as reached
_ENTRIES = 4_000_000  # of the stack of inverse Hessians held at once
_MOST_STEPS = 100
_MOST_TRIALS = 14
_PATIENCE = 8


@dataclass(eq=False)
class Searches:
    """The best point so far, and its score, in each of many boxes of the unit cube.

    Attributes
    ----------
    smooth
        The axes along which the score has a slope.
    tolerance
        For each score, the gain that is too small to pursue.
    enough
        A search ends once its score is this low.
    """

    score: Callable[[Floats], Floats]
    low: Floats
    high: Floats
    points: Floats
    values: Floats
    smooth: Bools
    tolerance: Callable[[Floats], Floats]
    enough: float

    def offer(self, rows: Ints, points: Floats) -> Floats:
        """Move each point into its row's box, keep it if it is better, and return the gains."""
        points = np.clip(points, self.low[rows], self.high[rows])
        untried = (points != self.points[rows]).any(axis=1) | np.isinf(self.values[rows])
        new = np.flatnonzero(untried & (self.values[rows] > self.enough))
        gains = np.zeros(len(rows))
        if len(new):
            values = self.score(points[new])
            better = values < self.values[rows[new]]
            new = new[better]
            values = values[better]
            gains[new] = self.values[rows[new]] - values
            self.points[rows[new]] = points[new]
            self.values[rows[new]] = values
        return gains

    def descend(self, rows: Ints, rng: np.random.Generator) -> None:
        """Improve rows by projected BFGS, which also copes with the kinks of a maximum."""
        rows = rows[np.isfinite(self.values[rows]) & (self.values[rows] > self.enough)]
        size = max(_ENTRIES // len(self.smooth) ** 2, 1)
        for start in range(0, len(rows), size):
            self._descend(rows[start : start + size], rng)

    def _descend(self, rows: Ints, rng: np.random.Generator) -> None:
        slope = self._slope(rows, rng)
        idle = np.zeros(len(rows))
        size = np.linalg.norm(np.where(self._blocked(rows, slope), 0, slope), axis=1)
        inverse = np.eye(len(self.smooth)) * (0.1 / np.maximum(size, 1e-12))[:, None, None]
        for _ in range(_MOST_STEPS):
            free = ~self._blocked(rows, slope)
            before = self.points[rows]
            step = -np.einsum("nij,nj->ni", inverse, slope * free) * free
            fall = -(step * slope).sum(axis=1)
            gains = self._line(rows, step, fall)
            # Progress along a kink comes in bursts, so one poor step is not the end.
            small = self.tolerance(self.values[rows])
            idle = np.where(gains < small, idle + 1, 0)
            going = (fall > 1e-3 * small) & (idle < _PATIENCE) & (self.values[rows] > self.enough)
            if not going.any():
                return
            rows, idle, inverse, free, step = (a[going] for a in (rows, idle, inverse, free, step))
            # The slope just ahead is that of whatever stopped the step, even one of no length.
            ahead = _NUDGE * step / np.linalg.norm(step, axis=1, keepdims=True)
            old = slope[going]
            slope = self._slope(rows, rng, ahead)
            moved = self.points[rows] + ahead - before[going]
            inverse = _update(inverse, moved, (slope - old) * free)

    def _blocked(self, rows: Ints, slope: Floats) -> Bools:
        points = self.points[rows]
        low = self.low[rows]
        high = self.high[rows]
        walled = ((slope >= 0) & (points <= low)) | ((slope <= 0) & (points >= high))
        return np.asarray(walled | ~self.smooth)

    def _slope(self, rows: Ints, rng: np.random.Generator, ahead: Floats | float = 0.0) -> Floats:
        """Take differences a little off each point: on a kink itself they give no true slope."""
        low = self.low[rows]
        high = self.high[rows]
        off = ahead + 0.1 * _NUDGE * rng.standard_normal(low.shape) * self.smooth
        base = np.clip(self.points[rows] + off, low, high)
        values = self.score(base)
        row, axis = np.nonzero((high > low) & self.smooth & np.isfinite(values)[:, None])
        slope = np.zeros(low.shape)
        if len(row):
            moved = base[row]
            each = np.arange(len(row))
            step = np.where(moved[each, axis] + _STEP > 1, -_STEP, _STEP)
            moved[each, axis] += step
            change = self.score(moved) - values[row]
            # A step into what is forbidden, or off a cliff, tells nothing of the slope.
            slope[row, axis] = np.where(np.abs(change) < 1e50, change, 0) / step
        return slope

    def _line(self, rows: Ints, step: Floats, fall: Floats) -> Floats:
        """Bracket a step that lowers the score and ends where it falls at under half of `fall`.

        This weak Wolfe condition carries the step across a kink, which is how BFGS learns of the
        kink (Lewis and Overton 2013).
        """
        start = self.points[rows]
        first = self.values[rows]
        short = np.zeros(len(rows))
        long = np.full(len(rows), np.inf)
        going = np.flatnonzero(fall > 0)
        for _ in range(_MOST_TRIALS):
            if not len(going):
                break
            length = np.where(
                np.isinf(long[going]),
                np.maximum(3 * short[going], 1),
                short[going] + (long[going] - short[going]) * np.where(short[going], 0.5, 0.3),
            )
            at = rows[going]
            way = step[going]
            points = np.clip(start[going] + length[:, None] * way, self.low[at], self.high[at])
            values = self.score(points)
            lower = values < first[going]
            long[going[~lower]] = length[~lower]
            short[going[lower]] = length[lower]
            at = at[lower]
            way = way[lower]
            points = points[lower]
            values = values[lower]
            self.points[at] = points
            self.values[at] = values
            again = ~lower
            if len(at):
                nudge = _NUDGE / np.linalg.norm(way, axis=1)
                ahead = np.clip(points + nudge[:, None] * way, self.low[at], self.high[at])
                steep = values - self.score(ahead) > 0.5 * nudge * fall[going[lower]]
                again[lower] = steep & (values > self.enough)
            going = going[again]
        return np.asarray(first - self.values[rows])


def _update(inverse: Floats, step: Floats, change: Floats) -> Floats:
    """Apply the BFGS update to each inverse Hessian whose step met positive curvature."""
    curvature = (step * change).sum(axis=1)
    sizes = np.linalg.norm(step, axis=1) * np.linalg.norm(change, axis=1)
    weight = (1 / np.where(curvature > 1e-6 * sizes + 1e-30, curvature, np.inf))[:, None]
    pulled = np.einsum("nij,nj->ni", inverse, change)
    stretch = 1 + weight * (change * pulled).sum(axis=1, keepdims=True)
    half = step[:, :, None] * (weight * (stretch * step / 2 - pulled))[:, None, :]
    return np.asarray(inverse + half + half.transpose(0, 2, 1))
