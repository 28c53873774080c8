"""Quadratics that stand in for a wave's means around a region, to steer a sampler cheaply."""

from dataclasses import replace

import numpy as np

from histmatch._types import Floats
from histmatch.matching.surfaces import Surfaces, terms

_MISFIT = 1.5  # of all quadratics together, each as a share of the gap between its output's limits
_MOST_MISFIT = 0.1


class Sketch:
    """`Surfaces`, with a quadratic for each output that one follows closely between `limits`."""

    def __init__(self, whole: Surfaces, limits: Floats) -> None:
        points, count = whole.points, limits.shape[2]
        self._centre = points.mean(axis=0)
        sizes = np.array([len(judged.block.columns) for judged in whole.facing])
        single, centred = np.flatnonzero(np.repeat(sizes == 1, sizes)), points - self._centre
        # Curvature has too many numbers to learn from values, but each gradient gives a row of it.
        inverse, means = np.linalg.pinv(centred), whole.means(points)[:, single]
        alone = (np.tile(np.arange(count) == k, (len(points), 1)) for k in single)
        curves = np.reshape(
            [inverse @ whole.pull(points, k) for k in alone], (-1, *[len(inverse)] * 2)
        )
        self._curves = ((curves + curves.transpose(0, 2, 1)) / 4).astype(np.float32)
        rest, basis = means - self._bent(points), self._basis(points)
        slopes = np.linalg.lstsq(basis, rest)[0]
        spare = len(points) / max(len(points) - 2 * basis.shape[1], 1e-9)
        gaps = np.median(limits[1] - limits[0], axis=0)[single]
        gaps = np.where(np.isfinite(gaps), gaps, 4 * means.std(axis=0)) + 1e-300
        misfits = (rest - basis @ slopes).std(axis=0) * spare**0.5 / gaps
        best = np.argsort(misfits)
        best = best[(misfits[best].cumsum() <= _MISFIT) & (misfits[best] <= _MOST_MISFIT)]
        self._own, self._curves, self._slopes = single[best], self._curves[best], slopes[:, best]
        self._exact = ~np.isin(np.arange(count), self._own)
        kept = zip(whole.facing, self._exact[sizes.cumsum() - 1], strict=True)
        self._rest = replace(whole, facing=[judged for judged, exact in kept if exact])
        self.cost = self._rest.cost if self._exact.any() else float(self._curves.size)

    def _basis(self, unit: Floats) -> Floats:
        return np.column_stack([terms(unit), np.ones(len(unit))])

    def _turned(self, unit: Floats) -> Floats:
        """Return half of each quadratic part's gradient, shaped (points, outputs, inputs)."""
        centred, shape = (unit - self._centre).astype(np.float32), self._curves.shape
        flat = centred @ self._curves.reshape(-1, shape[2]).T
        return np.asarray(flat.reshape(len(unit), *shape[:2]))

    def _bent(self, unit: Floats) -> Floats:
        centred = (unit - self._centre).astype(np.float32)
        return np.asarray(self._turned(unit) @ centred[..., None])[..., 0]

    def means(self, unit: Floats) -> Floats:
        """As in `Surfaces`."""
        means = np.empty((len(unit), len(self._exact)))
        means[:, self._own] = self._bent(unit) + self._basis(unit) @ self._slopes
        if self._exact.any():
            means[:, self._exact] = self._rest.means(unit)
        return means

    def pull(self, unit: Floats, weights: Floats) -> Floats:
        """As in `Surfaces`."""
        own = weights[:, self._own]
        linear, square = np.split(own @ self._slopes[:-1].T, 2, axis=1)
        bent = (own.astype(np.float32)[:, None] @ self._turned(unit))[:, 0]
        total = linear + 2 * (square * (unit - 0.5) + bent)
        if self._exact.any():
            total += self._rest.pull(unit, weights[:, self._exact])
        return np.asarray(total)
