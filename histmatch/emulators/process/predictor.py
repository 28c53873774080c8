"""A conditioned process, laid out for the compiled prediction loop."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from histmatch._errors import InputError
from histmatch._threads import spread
from histmatch._types import Floats, Ints
from histmatch.emulators.process import compiled
from histmatch.emulators.process.lanes import LANES

_PIECE = 3e8  # arithmetic worth a few milliseconds: far more than it costs to start a thread


@dataclass(frozen=True, eq=False)
class Predictor:
    """With k a point's correlations and h its trend terms, the mean is `weights` · (h, k).

    The variance is a share 1 + |R⁻ᵀh − QᵀL⁻¹k|² − |L⁻¹k|² of the process's. `panels` holds the
    rows of (R⁻ᵀ, −QᵀL⁻¹) and then of −L, a few at a time and interleaved. Each panel of −L ends
    with its triangle, a column at a time from the diagonal down, the diagonal being L's inverted.
    `axes` has a row for each input: its origin, width, length, bend a (0 if it is straight) and
    eᵃ − 1. `units` holds the mean's origin and width, the process variance and the nugget.
    """

    axes: Floats
    ridges: Floats
    trend: Ints
    runs: Floats
    kernel: int
    weights: Floats
    panels: Floats
    units: tuple[float, float, float, float]

    def __call__(self, points: Floats, *, bound: bool = False) -> tuple[Floats, Floats]:
        """Return the mean and the variance, or a cheap `bound` on that from above.

        The bound stops the same sum after a sixth of the runs, so it holds to the last bit.
        """
        n, dim = len(self.runs), len(self.axes)
        return self._predict(points, min(n, max(n // 6, 2 * dim)) if bound else n)

    def mean(self, points: Floats) -> Floats:
        """Return the mean alone."""
        return self._predict(points, 0)[0]

    def gradient(self, points: Floats) -> Floats:
        """Return the mean's gradient, a row for each input."""
        slopes = compiled.blank(len(self.axes), len(points))
        compiled.differentiate(points, *self._model, self._work(), slopes)
        return self.units[1] * slopes[:, : len(points)]

    @property
    def _model(self) -> tuple[Any, ...]:
        return self.axes, self.ridges, self.trend, self.runs, self.kernel, self.weights

    def _work(self) -> Floats:
        return compiled.blank(len(self.weights) + self.runs.shape[1] + len(self.axes), LANES)

    def _predict(self, points: Floats, depth: int) -> tuple[Floats, Floats]:
        n, dim = len(self.runs), len(self.axes)
        if points.shape[1:] != (dim,):
            raise InputError(f"points must have {dim} columns; got shape {points.shape}.")
        means, variances = np.empty(len(points)), np.empty(len(points))
        step = LANES * (1 + int(_PIECE / LANES / (depth**2 + n * (7 * dim + 30))))

        def fill(start: int) -> None:
            rows = slice(start, start + step)
            rest = self.panels, depth, self.units, self._work(), means[rows], variances[rows]
            compiled.predict(points[rows], *self._model, *rest)

        spread(fill, range(0, len(points), step))
        return means, variances


def panels(trend: Floats, factor: Floats) -> Floats:
    """Lay out the rows of (R⁻ᵀ, −QᵀL⁻¹) and of L as `Predictor` describes."""
    n, size = len(factor), compiled.PANEL
    parts = [trend[k : k + size] for k in range(0, len(trend), size)]
    bands = np.zeros((size, n + size))
    bands[0, :n] = 1 / np.diag(factor)
    for k in range(1, min(size, n)):
        bands[k, : n - k] = -np.diag(factor, -k)
    for k in range(0, n, size):
        parts += [-factor[k : k + size, :k], bands[:, k : k + size]]
    laid, at = np.zeros((sum(part.shape[1] for part in parts), size)), 0
    for part in parts:
        laid[at : at + part.shape[1], : len(part)] = part.T
        at += part.shape[1]
    return laid
