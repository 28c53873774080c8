"""The constraints that a wave's targets put around its region."""

import numpy as np

from histmatch._types import Bools, Floats
from histmatch.matching.surfaces import Surfaces
from histmatch.samplers._protocol import Pull


class Trend:
    """A line and a parabola in each input, fitted to each column of `values` with a ridge."""

    def __init__(self, points: Floats, values: Floats) -> None:
        basis = _terms(points)
        centred = basis - basis.mean(axis=0)
        gram = centred.T @ centred
        ridge = 1 + 0.1 * len(gram) / len(basis)
        gram[np.diag_indices_from(gram)] = gram.diagonal() * ridge + 1e-30
        self._slopes = np.linalg.solve(gram, centred.T @ (values - values.mean(axis=0)))
        self._middle = values.mean(axis=0) - basis.mean(axis=0) @ self._slopes

    def at(self, points: Floats) -> tuple[Floats, Pull]:
        """Return the fitted values, and their `Pull`."""
        basis = _terms(points)
        dim = points.shape[1]

        def pull(weights: Floats) -> Floats:
            each = weights @ self._slopes.T
            return np.asarray(each[..., :dim] + 2 * each[..., dim:] * basis[:, :dim])

        return self._middle + basis @ self._slopes, pull


class FittedConstraints:
    """A sampler's `Constraints`. They move with the emulators' variance, by a cheap regression."""

    def __init__(self, surfaces: Surfaces, level: float, spare: int) -> None:
        limits = surfaces.limits(level)
        self.spare = spare
        self._surfaces = surfaces
        self.cost = self._surfaces.cost
        self.smooth: Bools = surfaces.cube.continuous
        limits = np.hstack([*limits])
        self._real = np.flatnonzero(np.isfinite(limits).all(axis=0))
        self._signs = np.repeat([-1.0, 1.0], limits.shape[1] // 2)[self._real]
        self._limits = Trend(surfaces.points, limits[:, self._real])

    def at(self, points: Floats) -> tuple[Floats, Pull]:
        """As in `Constraints`."""
        means, by_means = self._surfaces.at(points)
        limits, by_limits = self._limits.at(points)
        count = means.shape[1]

        def pull(weights: Floats) -> Floats:
            both = np.zeros((*weights.shape[:-1], 2 * count))
            both[..., self._real] = signed = weights * self._signs
            return by_means(both[..., :count] + both[..., count:]) - by_limits(signed)

        return self._signs * (means[:, self._real % count] - limits), pull


def _terms(unit: Floats) -> Floats:
    """Return a line and a parabola in each input."""
    return np.hstack([unit - 0.5, (unit - 0.5) ** 2])
