"""The runs as learning needs them: chosen and weighted by their nearness to the targets."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from histmatch._types import Floats, Ints
from histmatch.emulators.process.gaussian_process import is_builtin
from histmatch.learning.fits import Policy
from histmatch.models.panel import PooledRuns
from histmatch.problem.designs import farthest_first
from histmatch.problem.targets import TargetTable

MOST_TRAINED = 2000
"""The built-in emulator learns from at most this many distinct settings."""


@dataclass(frozen=True, eq=False)
class Training:
    """Runs, with each output's least and greatest acceptable value and the policy for its model."""

    runs: PooledRuns
    table: TargetTable
    focus: tuple[Floats, Floats]
    policies: tuple[Policy, ...]
    max_outputs: int | None = None

    @cached_property
    def tolerances(self) -> Floats:
        """For each output, the size of an error that matters, as a standard deviation."""
        low, high = self.focus
        spread = np.quantile(self.runs.means, 0.75, axis=0) - np.quantile(
            self.runs.means, 0.25, axis=0
        )
        fallback = np.where(spread > 0, spread / 20, 1.0)
        return np.where(np.isfinite(high - low) & (high > low), (high - low) / 6, fallback)

    @cached_property
    def misses(self) -> Floats:
        """How far each run's outputs lie outside the acceptable range, in tolerances."""
        acceptable = np.clip(self.runs.means, *self.focus)
        return np.abs(self.runs.means - acceptable) / self.tolerances

    @cached_property
    def distance(self) -> Floats:
        """How far each run is from meeting the targets; 0 if it meets them all."""
        return np.asarray(np.log1p(self.misses / 3).sum(axis=1))

    @cached_property
    def rows(self) -> Ints:
        """The rows to learn from: all, or of very many the nearest and a spread of the rest."""
        n = len(self.runs.ids)
        if n <= MOST_TRAINED or not is_builtin(self.policies[0].template):
            return np.arange(n)
        shuffled = np.random.default_rng(0).permutation(n)
        order = shuffled[np.argsort(self.distance[shuffled], kind="stable")]
        near = order[: MOST_TRAINED // 2]
        rest = shuffled[~np.isin(shuffled, near)][:20_000]
        far = rest[
            farthest_first(self.runs.features[rest], MOST_TRAINED // 2, self.runs.features[near])
        ]
        return np.sort(np.concatenate([near, far]))

    @cached_property
    def weights(self) -> Floats:
        """How much the error at each of `rows` matters: most for the third nearest the targets."""
        distance = self.distance[self.rows]
        nearer = np.searchsorted(np.sort(distance), distance)
        return np.asarray(np.maximum(np.exp(-((nearer / max(len(distance) / 3, 12)) ** 2)), 0.1))

    @cached_property
    def nearness(self) -> Floats:
        """How far each of `rows` speaks for the answer: 1 if it meets every target, 0 if far off.

        Unlike `weights` this is absolute, so it shows when no run has come near.
        """
        spread = self.runs.means.std(axis=0) + 1e-300
        worst = (self.misses[self.rows] * self.tolerances / spread).max(axis=1)
        return np.asarray(np.exp(-(np.minimum(worst, 30) ** 2)))
