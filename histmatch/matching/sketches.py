"""Quadratics that stand in for a wave's means around a region, to steer a sampler cheaply."""

from dataclasses import replace

import numpy as np

from histmatch._types import Floats
from histmatch.matching.surfaces import Surfaces
from histmatch.samplers._protocol import Pull

_MISFIT = 1.5  # of all quadratics together, each as a share of the gap between its output's limits
_MOST_MISFIT = 0.1


class Sketch:
    """`Surfaces`, with a quadratic for each output that one follows closely between `limits`."""

    def __init__(self, whole: Surfaces, limits: Floats) -> None:
        points = whole.points
        count = limits.shape[2]
        self._centre = points.mean(axis=0)
        sizes = np.array([len(judged.group.columns) for judged in whole.comparisons])
        single = np.flatnonzero(np.repeat(sizes == 1, sizes))
        centred = points - self._centre
        # Curvature has too many numbers to learn from values, but each gradient gives a row of it.
        inverse = np.linalg.pinv(centred)
        means, pull = whole.at(points)
        rows = [inverse @ pull(1.0 * (np.arange(count) == k)) for k in single]
        curves = np.reshape(rows, (-1, len(inverse), len(inverse)))
        means = means[:, single]
        self._curves = ((curves + curves.transpose(0, 2, 1)) / 4).astype(np.float32)
        rest = means - self._bent(centred)[0]
        basis = np.column_stack([centred, centred**2, np.ones(len(points))])
        slopes = np.linalg.lstsq(basis, rest)[0]
        spare = len(points) / max(len(points) - 2 * basis.shape[1], 1e-9)
        gaps = np.median(limits[1] - limits[0], axis=0)[single]
        gaps = np.where(np.isfinite(gaps), gaps, 4 * means.std(axis=0)) + 1e-300
        misfits = (rest - basis @ slopes).std(axis=0) * spare**0.5 / gaps
        best = np.argsort(misfits)
        best = best[(misfits[best].cumsum() <= _MISFIT) & (misfits[best] <= _MOST_MISFIT)]
        self._own = single[best]
        self._curves = self._curves[best]
        self._level = slopes[-1, best]
        self._slopes, squares = np.split(slopes[:-1, best], 2)
        self._curves[:, *np.diag_indices(len(inverse))] += squares.T
        self._exact = ~np.isin(np.arange(count), self._own)
        kept = zip(whole.comparisons, self._exact[sizes.cumsum() - 1], strict=True)
        self._rest = replace(whole, comparisons=[judged for judged, exact in kept if exact])
        self.cost = self._rest.cost + self._curves.size / 4  # one product, in single precision

    def _bent(self, centred: Floats) -> tuple[Floats, Floats]:
        """Return the quadratic parts, and half their gradients on a third axis."""
        centred = centred.astype(np.float32)
        shape = self._curves.shape
        turned = (centred @ self._curves.reshape(-1, shape[2]).T).reshape(len(centred), *shape[:2])
        return (turned @ centred[..., None])[..., 0], turned

    def at(self, unit: Floats) -> tuple[Floats, Pull]:
        """As in `Surfaces`."""
        means = np.empty((len(unit), len(self._exact)))
        exact = None
        bent, turned = self._bent(centred := unit - self._centre)
        means[:, self._own] = bent + centred @ self._slopes + self._level
        if self._rest.comparisons:
            means[:, self._exact], exact = self._rest.at(unit)

        def pull(weights: Floats) -> Floats:
            own = weights[..., self._own]
            half = (own.astype(np.float32)[..., None, :] @ turned)[..., 0, :]
            total = own @ self._slopes.T + 2 * half
            return np.asarray(total + exact(weights[..., self._exact]) if exact else total)

        return means, pull
