"""How much a run would teach about the whole region."""

import numpy as np

from histmatch._types import Floats, Ints
from histmatch.emulators._process.kernels import correlation
from histmatch.matching.scoring import Scorer
from histmatch.models.emulator_set import OutputGroup
from histmatch.models.predictive import Predictive

_MOST_MODELS = 6  # those with the most doubt speak for the rest


class VarianceReduction:
    """Integrated variance reduction over uniform points, weighted by the doubt about each.

    A run at c removes the share cov(i, c)² / (var(i) var(c)) of the variance at point i. The
    points that count most are those that may or may not meet a target.

    The `features` after the first so many `new` ones have been run. A replicate there shows the
    scatter cleanly, whereas a new run's distance from its prediction is partly the emulator's.
    """

    def __init__(self, scorer: Scorer, features: Floats, new: int | None = None) -> None:
        predictive = scorer.predictive(features)
        variance = predictive.moments()[1]
        sd = np.sqrt(np.minimum(variance, 1e200)) + 1e-150
        meets = predictive.normal_chance(*scorer.criterion.focus)
        doubt = meets * (1 - meets) + 0.01 * np.minimum(sd / scorer.training.tolerances, 1) ** 2
        groups = sorted(
            scorer.emulator_set.groups, key=lambda group: -doubt[:, group.columns].sum()
        )
        self._parts = []
        self._new = len(features) if new is None else new
        doubt[self._new :] = 0
        for group in groups[:_MOST_MODELS]:
            covariance, noise = _covariance(group, predictive, variance)
            start = np.maximum(np.diag(covariance), 1e-12)
            weights = doubt[:, group.columns].max(axis=1) / start
            self._parts.append((covariance, weights, noise + 1e-6 * start))

    def best(self, rows: Ints) -> int:
        """Return the one of `rows` that would teach most."""
        gain, scatter = np.zeros((2, len(rows)))
        for covariance, weights, noise in self._parts:
            total = np.abs(covariance[rows, rows]) + noise[rows]
            gain += covariance[rows] ** 2 @ weights / total
            scatter += np.where(rows < self._new, noise[rows] / total, 1) ** 2 / len(self._parts)
        if rows.max() >= self._new:  # the mean and the scatter move the region's edge about alike
            gain = gain / (gain.max() + 1e-300) + scatter
        return int(rows[np.argmax(gain)])

    def assume_run(self, row: int) -> None:
        """Discount what a run at `row` will teach, whatever its result."""
        for covariance, _, noise in self._parts:
            column = covariance[row].copy()
            covariance -= np.outer(column, column / (abs(column[row]) + noise[row]))


def _covariance(
    group: OutputGroup, predictive: Predictive, variance: Floats
) -> tuple[Floats, Floats]:
    """Return the errors' covariance at the points and a run's own noise, on a scale near one."""
    features = predictive.features
    if (own := predictive.covariance(group)) is not None:
        covariance, noise = own
        if (size := np.diag(covariance).max()) > 1e-280:
            return covariance / size, noise / size
    # Without a covariance of its own, a model is taken to learn about each run's surroundings.
    scaled = features / (features.std(axis=0) + 1e-9) * 2 / features.shape[1] ** 0.5
    noise = np.median(group.ensemble(features) / (variance[:, group.columns] + 1e-300), axis=1)
    return correlation(scaled, scaled, "matern52"), np.minimum(noise, 1e6)
