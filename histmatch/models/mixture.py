"""The distribution that one model gives its outputs: a mixture of transformed normals."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtr

from histmatch._normal import log_between
from histmatch._types import Floats
from histmatch.models.protocol import Branch, Model
from histmatch.models.transforms import Transform


@dataclass(frozen=True, eq=False)
class BranchMixture:
    """One model's part of a `Predictive`: `branches` that are each normal on their own scale.

    Results have a row for each point and a column for each of the model's outputs.
    """

    branches: tuple[Branch, ...]

    @classmethod
    def of(cls, model: Model, features: Floats, remoteness: Floats) -> Self:
        """Predict with the distance nugget of outputs that are expected to be so remote."""
        branches = (
            replace(
                branch,
                variance=branch.variance + branch.distance_nugget * remoteness,
                distance_nugget=0.0,
            )
            for branch in model.branches(features)
        )
        return cls(tuple(branches))

    @classmethod
    def at_targets(cls, model: Model, features: Floats, *, rough: bool = False) -> Self:
        """Predict without the distance nugget; see `Predictive.at_targets`.

        If `rough`, that is quicker, but variances may be larger and chances left out.
        """
        return cls(tuple(model.branches(features, rough=rough)))

    def moments(self) -> tuple[Floats, Floats]:
        """Return the likeliest branch's guess and its mean squared error, on the user's scale."""
        parts = [branch.unscaled() for branch in self.branches]
        if len(parts) == 1:
            return parts[0]
        chances = [ndtr(branch.margin) for branch in self.branches]
        mean = np.choose(np.argmax(chances, axis=0), [guess for guess, _ in parts])
        squares = [variance + (guess - mean) ** 2 for guess, variance in parts]
        return mean, np.sum(np.multiply(chances, squares), axis=0)

    def draw(self, errors: Floats, choice: Floats) -> Floats:
        """Return possible outputs on the user's scale.

        `errors` are standard normal. `choice` is a column of uniform numbers that pick the branch.
        """
        values = np.zeros_like(self.branches[0].mean)
        for branch in self.branches:
            drawn = branch.transform.inverse(branch.mean + np.sqrt(branch.variance) * errors)
            values = np.where(choice >= 0, drawn, values)
            choice = choice - ndtr(branch.margin)
        return values


@dataclass(frozen=True, eq=False)
class RunBranch:
    """One way that a run's outputs may turn out, with the log of its chance as its `weight`.

    They are normal on the scale of `transform`, plus a normal error on the user's scale, whose
    variance is `noise`.
    """

    weight: Floats
    mean: Floats
    variance: Floats
    noise: Floats
    transform: Transform

    def log_between(
        self, low: Floats, high: Floats, blur: Floats | float, lean: float = 0.0
    ) -> Floats:
        """Return the log chance of lying within the limits, accurate far into either tail.

        `blur` is a further variance. With `lean`, the emulator errs inwards by so many sds.
        """
        below = self._sigmas(low, blur, -lean)
        above = self._sigmas(high, blur, lean)
        below = np.where(np.isnan(below), -np.inf, below)
        above = np.where(np.isnan(above), np.inf, above)
        return log_between(np.minimum(below, above), above)

    def _sigmas(self, limit: Floats, blur: Floats | float, lean: float) -> Floats:
        """Return how many sds `limit` lies above the prediction, if that errs high by `lean`."""
        finite = np.isfinite(limit)
        value = self.transform.inverse(self.mean)
        if not finite.any():
            return np.broadcast_to(limit, value.shape)
        edge = np.where(finite, limit, value)
        # Along the chord, the limit is as many deviations away on both scales.
        stretch = self.transform.chord(self.mean, (edge, edge))[1]
        variance = self.variance * stretch
        sd = np.sqrt(self.noise + blur) if lean else np.sqrt(variance + self.noise + blur)
        edge = edge + lean * np.sqrt(variance)
        # An exact output that lies on its limit meets it.
        gap = np.where((sd == 0) & (edge == value), np.nan, edge - value)
        return np.where(finite, np.clip(gap / (sd + 1e-150), -1e12, 1e12), limit)
