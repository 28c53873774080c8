"""A Gaussian process that has been fitted, as plain data."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from histmatch._threads import one_blas_thread
from histmatch._types import Bools, Floats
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

    def leave_one_out(self, rows: Bools | None = None) -> tuple[Floats, Floats]:
        """Return the mean and variance of `rows` given the other runs, their noise included."""
        with one_blas_thread():
            mean, variance = self.kriging.leave_one_out(rows)
        return self.centre + self.spread * mean, self.spread**2 * variance


@dataclass(frozen=True, eq=False)
class Average:
    """Processes on the same runs, each as likely as the others to be right."""

    members: tuple[Process, ...]

    def predict(self, points: Floats, *, rough: bool = False) -> tuple[Floats, Floats]:
        """Return the mean and the variance of the mixture."""
        return mixture([member.predict(points, rough=rough) for member in self.members])

    def covariance(self, points: Floats) -> Floats:
        """Return the mean of the members' covariance matrices."""
        return np.asarray(np.mean([member.covariance(points) for member in self.members], axis=0))


def mixture(parts: list[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
    """Return the mean and the variance of an even mixture, whose parts' disagreement counts."""
    if len(parts) == 1:
        return parts[0]
    mean = sum(guess for guess, _ in parts) / len(parts)
    variance = sum(doubt + (guess - mean) ** 2 for guess, doubt in parts) / len(parts)
    return np.asarray(mean), np.asarray(variance)
