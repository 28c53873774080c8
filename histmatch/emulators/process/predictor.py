"""A conditioned process, laid out for the compiled prediction loop."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import blas

from histmatch._errors import InputError
from histmatch._threads import one_blas_thread, spread
from histmatch._types import Floats, Ints
from histmatch.emulators.process import compiled
from histmatch.emulators.process.kernels import KERNELS
from histmatch.emulators.process.lanes import LANES
from histmatch.emulators.process.warping import curved

if TYPE_CHECKING:
    from histmatch.emulators.process.kriging import Kriging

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

    @classmethod
    def of(
        cls,
        model: "Kriging",
        inputs: tuple[Floats | float, Floats | float] = (0.0, 1.0),
        outputs: tuple[float, float] = (0.0, 1.0),
        nugget: float = 0.0,
    ) -> "Predictor":
        """Prepare to predict in other units, each given by origin and width, adding a `nugget`."""
        hyper, size = model.hyper, compiled.PANEL
        with one_blas_thread():
            spread_q = blas.dtrsm(1.0, model.factor, model.q, lower=1, trans_a=1)
            trend = np.hstack([model.inverse_r, -spread_q.T])
        parts = [trend[k : k + size] for k in range(0, len(trend), size)]
        n = len(model.factor)
        bands = np.zeros((size, n + size))
        bands[0, :n] = 1 / np.diag(model.factor)
        for k in range(1, min(size, n)):
            bands[k, : n - k] = -np.diag(model.factor, -k)
        for k in range(0, n, size):
            parts += [-model.factor[k : k + size, :k], bands[:, k : k + size]]
        panels, at = np.zeros((sum(part.shape[1] for part in parts), size)), 0
        for part in parts:
            panels[at : at + part.shape[1], : len(part)] = part.T
            at += part.shape[1]
        bends = curved(hyper.bends) * hyper.bends.any()
        axes = np.broadcast_arrays(*inputs, hyper.lengths, bends, np.expm1(bends))
        return cls(
            np.column_stack(axes),
            np.array(hyper.ridges.reshape(-1, len(bends)), dtype=float, order="C"),
            np.array(model.data.trend, dtype=np.intp),
            model.scaled,
            KERNELS.index(model.data.kernel),
            np.concatenate([model.beta, model.alpha]),
            panels,
            (*outputs, outputs[1] ** 2 * model.variance, outputs[1] ** 2 * nugget),
        )

    def __call__(self, points: Floats, *, bound: bool = False) -> tuple[Floats, Floats]:
        """Return the mean and the variance, or a cheap `bound` on that from above.

        The bound stops the same sum after a sixth of the runs, so it holds to the last bit.
        """
        (n, coordinates), dim = self.runs.shape, len(self.axes)
        if points.shape[1:] != (dim,):
            raise InputError(f"points must have {dim} columns; got shape {points.shape}.")
        depth = min(n, max(n // 6, 2 * dim)) if bound else n
        means, variances = np.empty(len(points)), np.empty(len(points))
        model = (self.axes, self.ridges, self.trend, self.runs, self.kernel, self.weights)
        step = LANES * (1 + int(_PIECE / LANES / (depth**2 + n * (7 * dim + 30))))

        def fill(start: int) -> None:
            rows = slice(start, start + step)
            work = compiled.blank(len(self.weights) + coordinates + dim, LANES)
            compiled.predict(
                points[rows],
                *model,
                self.panels,
                depth,
                self.units,
                work,
                means[rows],
                variances[rows],
            )

        spread(fill, range(0, len(points), step))
        return means, variances
