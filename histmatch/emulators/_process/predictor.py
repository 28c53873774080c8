"""A conditioned process, laid out for the compiled prediction loop."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from histmatch._errors import InputError
from histmatch._threads import spread
from histmatch._types import Floats, Ints
from histmatch.emulators._process import compiled
from histmatch.emulators._process.lanes import LANES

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
        n = len(self.runs)
        dim = len(self.axes)
        return self._predict(points, min(n, max(n // 6, 2 * dim)) if bound else n)

    def mean(self, points: Floats) -> Floats:
        """Return the mean alone."""
        return self._predict(points, 0)[0]

    def _predict(self, points: Floats, depth: int) -> tuple[Floats, Floats]:
        n = len(self.runs)
        dim = len(self.axes)
        if points.shape[1:] != (dim,):
            raise InputError(f"points must have {dim} columns; got shape {points.shape}.")
        model = self.axes, self.ridges, self.trend, self.runs, self.kernel, self.weights
        means = np.empty(len(points))
        variances = np.empty(len(points))

        def fill(rows: slice) -> None:
            work = compiled.blank(self.room, LANES)
            rest = self.panels, depth, self.units, work, means[rows], variances[rows]
            compiled.predict(points[rows], *model, *rest)

        _in_pieces(fill, len(points), depth**2 + n * (7 * dim + 30))
        return means, variances

    @property
    def room(self) -> int:
        """How many vectors the compiled loops work in."""
        return len(self.weights) + len(self.runs.T) + len(self.axes)


class Pack:
    """Several predictors end to end, so that one compiled call serves them all.

    A call for each would leave threads mostly waiting for the interpreter.
    """

    def __init__(self, predictors: Sequence[Predictor]) -> None:
        numbers: list[ArrayLike] = []
        sizes: list[int] = []
        for one in predictors:
            numbers += [one.axes, one.ridges, one.runs, one.weights, one.units[:2]]
            sizes += [*one.runs.shape, len(one.ridges), len(one.weights), one.kernel]
            sizes += [len(one.trend), *one.trend]
        self._arrays = np.concatenate(numbers, axis=None), np.array(sizes, dtype=np.intp)
        self._count = len(predictors)
        self._room = max(one.room for one in predictors)

    def __call__(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the means, shaped (points, predictors), and their gradients on a third axis."""
        size, dim = points.shape
        means = np.empty((size, self._count))
        slopes = np.empty((size, self._count, dim))

        def fill(rows: slice) -> None:
            work = compiled.blank(self._room, LANES)
            compiled.tangents(points[rows], *self._arrays, work, means[rows], slopes[rows])

        _in_pieces(fill, size, self._count * self._room * (7 * dim + 30))
        return means, slopes


def _in_pieces(fill: Callable[[slice], None], size: int, cost: float) -> None:
    step = LANES * (1 + int(_PIECE / LANES / cost))
    spread(fill, [slice(start, start + step) for start in range(0, size, step)])


def panels(trend: Floats, factor: Floats) -> Floats:
    """Lay out the rows of (R⁻ᵀ, −QᵀL⁻¹) and of L as `Predictor` describes."""
    n = len(factor)
    size = compiled.PANEL
    parts = [trend[k : k + size] for k in range(0, len(trend), size)]
    bands = np.zeros((size, n + size))
    bands[0, :n] = 1 / np.diag(factor)
    for k in range(1, min(size, n)):
        bands[k, : n - k] = -np.diag(factor, -k)
    for k in range(0, n, size):
        parts += [-factor[k : k + size, :k], bands[:, k : k + size]]
    laid = np.zeros((sum(part.shape[1] for part in parts), size))
    at = 0
    for part in parts:
        laid[at : at + part.shape[1], : len(part)] = part.T
        at += part.shape[1]
    return laid
