"""Least squares with one run a step: a trust region on a quadratic model of each residual.

The model is a Bayesian regression on the nearest runs, in which a run's error grows with the cube
of its distance. So every run near enough is used again, and no finite differences are needed.
"""

from typing import NamedTuple

import numpy as np

from histmatch._types import Bools, Floats

_LENGTH = 0.15  # of the unit cube: over this the quadratic term is expected to rival the linear
_FIRST_RADIUS = 0.1
_LEAST_RADIUS = 1e-6
_VAGUE = 0.25  # the share of a slope that may be in doubt before a run goes to measure it
_STRETCH = 6.0  # how much further than the strongest input a weak one may step
_SETTLED = 0.02  # a fall in χ² that no run is spent on


class Evaluated(NamedTuple):
    """The `points` that have been run, their `residuals`, and their `costs`: infinite if failed.

    A small fall in the residuals' sum of squares is the same fall in the cost.
    """

    points: Floats
    residuals: Floats
    costs: Floats


class _LocalModel:
    """The change in the residuals with a step from the run in `row`.

    Steps move the `free` inputs, each in its own one of the `units`.
    """

    def __init__(self, runs: Evaluated, row: int, free: Bools, units: Floats) -> None:
        offsets = runs.points - runs.points[row]
        steps = offsets[:, free] / units / _LENGTH
        lengths = np.linalg.norm(steps, axis=1)
        usable = (lengths > 0) & np.isfinite(runs.costs) & ~offsets[:, ~free].any(axis=1)
        rows = np.flatnonzero(usable)
        rows = rows[np.argsort(lengths[rows], kind="stable")[: 6 * free.sum() + 10]]
        self._steps = steps[rows]
        self.start: Floats = runs.residuals[row]
        products = self._steps @ self._steps.T
        noise = lengths[rows] ** 6 / 4 + 1e-8 * lengths[rows] ** 2
        matrix = products + products**2 / 2 + np.diag(noise)
        sizes = np.sqrt(matrix.diagonal())[:, None]
        inverse = np.linalg.inv(matrix / sizes / sizes.T) / sizes / sizes.T
        self._weights = inverse @ (runs.residuals[rows] - self.start)
        self._doubt = np.eye(free.sum()) - self._steps.T @ inverse @ self._steps

    def residuals(self, step: Floats) -> Floats:
        products = self._steps @ step / _LENGTH
        return np.asarray(self.start + (products + products**2 / 2) @ self._weights)

    def jacobian(self, step: Floats) -> Floats:
        products = self._steps @ step / _LENGTH
        return np.asarray((self._weights.T * (1 + products)) @ self._steps / _LENGTH)

    def vague_directions(self, radius: float) -> Floats:
        """Return unit rows along which the slope is in doubt, from the vaguest."""
        variances, directions = np.linalg.eigh(self._doubt)
        # A run at this radius leaves the slope in doubt by about its share of the length.
        vague = variances > max(min(_VAGUE, 3 * radius / _LENGTH), radius / _LENGTH) ** 2
        return np.asarray(directions.T[vague][::-1])

    def best_step(self, low: Floats, high: Floats) -> Floats:
        """Return the step within a box that the model expects to fit best."""
        from scipy.optimize import least_squares

        # The slight pull keeps inputs that hardly matter from running to the box's corners.
        pull = 0.1 / (high - low).max()

        def residuals(step: Floats) -> Floats:
            return np.concatenate([self.residuals(step), pull * step])

        def jacobian(step: Floats) -> Floats:
            return np.vstack([self.jacobian(step), pull * np.eye(len(step))])

        return np.asarray(least_squares(residuals, 0 * low, jacobian, (low, high), max_nfev=30).x)


class LocalSearch:
    """A search from the run in `row`, which it moves on to each better one.

    `slopes` has how fast the residuals change with each of the `free` inputs there.
    """

    def __init__(self, row: int, free: Bools, slopes: Floats | None = None) -> None:
        self.row = row
        self.slopes = np.ones(free.sum()) if slopes is None else slopes
        self._free = free
        self._radius = _FIRST_RADIUS
        self._promised = 0.0  # the fall in χ² that the last step was to bring
        self._length = 0.0
        self._costs: list[float] = []
        self._missed = False

    @property
    def _units(self) -> Floats:
        """How far each input goes in a unit step. A weak one goes further."""
        weakness: Floats = (self.slopes.max() + 1e-100) / (self.slopes + 1e-100)
        return np.minimum(weakness, _STRETCH)

    def _stalled(self, runs: Evaluated) -> bool:
        """Tell whether two runs an input have gained little, or too little to catch up."""
        recent = self._costs[-2 * len(self.slopes) - 1 :]
        if len(recent) <= 2 * len(self.slopes):
            return False
        return bool(recent[0] - recent[-1] < max(0.5, (recent[-1] - runs.costs.min()) / 2))

    def propose(self, runs: Evaluated, most: int) -> Floats:
        """Return up to `most` points to run next; none once the search has ended."""
        radius = self._radius
        if radius < _LEAST_RADIUS or self._stalled(runs):
            return runs.points[:0]
        units = self._units
        model = _LocalModel(runs, self.row, self._free, units)
        centre = runs.points[self.row, self._free]
        low = -centre / units
        high = (1 - centre) / units
        step = model.best_step(np.maximum(low, -radius), np.minimum(high, radius))
        fall = (model.start**2).sum() - (model.residuals(step) ** 2).sum()
        vague = model.vague_directions(radius)
        stepping = fall > _SETTLED and not (self._missed and len(vague))
        self._promised = fall if stepping else 0.0
        self._length = float(np.abs(step).max())
        if not len(vague):
            self.slopes = np.linalg.norm(model.jacobian(0 * step), axis=0) / units
        steps = [step] if stepping else []
        for direction in vague[: most - len(steps)]:
            both = np.clip(radius / 2 * np.array([direction, -direction]), low, high)
            steps.append(both[np.abs(both @ direction).argmax()])
        points = np.tile(runs.points[self.row], (len(steps), 1))
        points[:, self._free] = np.clip(centre + units * np.reshape(steps, (-1, len(units))), 0, 1)
        return points

    def learn(self, runs: Evaluated, rows: range) -> None:
        """Take in the runs that were made at the points last proposed."""
        costs = runs.costs
        self._missed = False
        if self._promised:
            borne_out = (costs[self.row] - costs[rows[0]]) / self._promised
            self._missed = borne_out < 0.1
            if self._missed:
                self._radius = 0.6 * max(self._length, self._radius / 5)
            elif borne_out > 0.6:
                self._radius = min(max(2 * self._length, self._radius), 2 * _FIRST_RADIUS)
        elif not np.isfinite(costs[rows]).all():
            self._radius /= 2
        self.row = min([self.row, *rows], key=lambda row: costs[row])
        self._costs += [costs[self.row]] * len(rows)
