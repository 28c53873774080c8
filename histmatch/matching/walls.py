"""The walls that a wave's targets put around its region."""

import numpy as np

from histmatch._types import Bools, Floats
from histmatch.matching.sketches import Sketch
from histmatch.matching.surfaces import Surfaces, terms


class FittedWalls:
    """A sampler's `Walls`. They move with the emulators' variance, by a cheap regression."""

    def __init__(
        self, surfaces: Surfaces, level: float, spare: int, *, sketch: bool = False
    ) -> None:
        limits, self.spare = surfaces.limits(level), spare
        self._surfaces = Sketch(surfaces, limits) if sketch else surfaces
        self.cost = self._surfaces.cost
        self.smooth: Bools = surfaces.cube.continuous
        limits, basis = np.hstack([*limits]), terms(surfaces.points)
        self._real: Bools = np.asarray(np.isfinite(limits).all(axis=0))
        self._signs = np.repeat([-1.0, 1.0], len(self._real) // 2)[self._real]
        limits, centred = limits[:, self._real], basis - basis.mean(axis=0)
        gram = centred.T @ centred
        gram[np.diag_indices_from(gram)] = (
            gram.diagonal() * (1 + 0.1 * len(gram) / len(basis)) + 1e-30
        )
        self._slopes = np.linalg.solve(gram, centred.T @ (limits - limits.mean(axis=0)))
        self._middle = limits.mean(axis=0) - basis.mean(axis=0) @ self._slopes

    def excess(self, points: Floats) -> Floats:
        """Return how far each point lies beyond each wall."""
        means = np.tile(self._surfaces.means(points), 2)[:, self._real]
        return np.asarray(self._signs * (means - self._middle - terms(points) @ self._slopes))

    def pull(self, points: Floats, weights: Floats) -> Floats:
        """Return the gradient of the sum of `weights` × `excess`."""
        both = np.zeros((len(points), len(self._real)))
        both[:, self._real] = signed = weights * self._signs
        linear, square = np.split(signed @ self._slopes.T, 2, axis=1)
        own = self._surfaces.pull(points, np.add(*np.split(both, 2, axis=1)))
        return np.asarray(own - linear - 2 * square * (points - 0.5))
