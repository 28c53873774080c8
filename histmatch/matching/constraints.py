"""The constraints that a wave's targets put around its region."""

import numpy as np

from histmatch._types import Bools, Floats
from histmatch.matching.sketches import Sketch
from histmatch.matching.surfaces import Surfaces
from histmatch.samplers._protocol import Pull


class FittedConstraints:
    """A sampler's `Constraints`. They move with the emulators' variance, by a cheap regression."""

    def __init__(
        self, surfaces: Surfaces, level: float, spare: int, *, sketch: bool = False
    ) -> None:
        limits = surfaces.limits(level)
        self.spare = spare
        self._surfaces = Sketch(surfaces, limits) if sketch else surfaces
        self.cost = self._surfaces.cost
        self.smooth: Bools = surfaces.cube.continuous
        limits = np.hstack([*limits])
        basis = _terms(surfaces.points)
        self._real = np.flatnonzero(np.isfinite(limits).all(axis=0))
        self._signs = np.repeat([-1.0, 1.0], limits.shape[1] // 2)[self._real]
        limits = limits[:, self._real]
        centred = basis - basis.mean(axis=0)
        gram = centred.T @ centred
        gram[np.diag_indices_from(gram)] = (
            gram.diagonal() * (1 + 0.1 * len(gram) / len(basis)) + 1e-30
        )
        self._slopes = np.linalg.solve(gram, centred.T @ (limits - limits.mean(axis=0)))
        self._middle = limits.mean(axis=0) - basis.mean(axis=0) @ self._slopes

    def at(self, points: Floats) -> tuple[Floats, Pull]:
        """As in `Constraints`."""
        means, by_means = self._surfaces.at(points)
        basis = _terms(points)
        count = means.shape[1]
        dim = points.shape[1]

        def pull(weights: Floats) -> Floats:
            both = np.zeros((*weights.shape[:-1], 2 * count))
            both[..., self._real] = signed = weights * self._signs
            moving = signed @ self._slopes.T
            own = by_means(both[..., :count] + both[..., count:])
            return np.asarray(own - moving[..., :dim] - 2 * moving[..., dim:] * basis[:, :dim])

        beyond = means[:, self._real % count] - self._middle - basis @ self._slopes
        return self._signs * beyond, pull


def _terms(unit: Floats) -> Floats:
    """Return a line and a parabola in each input."""
    return np.hstack([unit - 0.5, (unit - 0.5) ** 2])
