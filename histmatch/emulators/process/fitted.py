"""A Gaussian process that has been fitted, as plain data."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from histmatch._threads import one_blas_thread
from histmatch._types import Floats
from histmatch.emulators.process.kriging import Data, Hyperparameters, Kriging

if TYPE_CHECKING:
    from histmatch.emulators.process.predictor import Predictor


@dataclass(frozen=True, eq=False)
class Process:
    """Standardised runs and hyperparameters, which between them fix every prediction.

    An input is `low` + `width` × its standardised value, and the output `centre` + `spread` × its.
    """

    data: Data
    hyper: Hyperparameters
    low: Floats | float = 0.0
    width: Floats | float = 1.0
    centre: float = 0.0
    spread: float = 1.0

    @cached_property
    def kriging(self) -> Kriging:
        """The factorised process."""
        with one_blas_thread():
            return Kriging(self.data, self.hyper)

    @cached_property
    def _predictor(self) -> "Predictor":
        units = (self.low, self.width), (self.centre, self.spread)
        return self.kriging.predictor(*units, self.kriging.nugget_variance)

    def predict(self, points: Floats, *, rough: bool = False) -> tuple[Floats, Floats]:
        """Return the mean and the variance; if `rough`, a cheaper one that is at least as large."""
        return self._predictor(points, bound=rough)

    def covariance(self, points: Floats) -> Floats:
        """Return the covariance matrix of the predictions."""
        with one_blas_thread():
            latent = self.kriging.covariance((points - self.low) / self.width)
        nugget = self.kriging.nugget_variance * np.eye(len(points))
        return np.asarray(self.spread**2 * (latent + nugget))

    def leave_one_out(self) -> tuple[Floats, Floats]:
        """Return each run's mean and variance given the others, its own noise included."""
        with one_blas_thread():
            mean, variance = self.kriging.leave_one_out()
        return self.centre + self.spread * mean, self.spread**2 * variance
