"""The runs as learning needs them: weighted by their nearness to the targets."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from histmatch._types import Floats, Ints
from histmatch.emulators._process.preparation import LEAST_RUNS
from histmatch.learning.fits import Policy
from histmatch.models.emulator_set import PooledRuns, Remoteness
from histmatch.problem.target_table import TargetTable


@dataclass(frozen=True, eq=False)
class Training:
    """Runs, with each output's least and greatest acceptable value and the policy for its model.

    If some elements of very long arrays are left out, `whole` has them all.
    """

    runs: PooledRuns
    table: TargetTable
    focus: tuple[Floats, Floats]
    policies: tuple[Policy, ...]
    max_outputs: int | None = None
    of_mean: bool = False
    whole: "Training | None" = None

    @property
    def fittable(self) -> bool:
        """Whether there are runs enough for emulators. If not, a tiny space was run in full."""
        return len(self.runs.ids) >= LEAST_RUNS

    def in_full(self, columns: Ints) -> tuple[TargetTable, Floats, Ints]:
        """Return the targets, outputs and columns of an array, with any elements left out here."""
        parent = self.table.parents[columns[0]]
        whole = self.whole or self
        if len(whole.table.arrays[parent]) == len(self.table.arrays[parent]):
            return self.table, self.outputs[:, columns], columns
        columns = whole.table.arrays[parent]
        return whole.table, whole.outputs[:, columns], columns

    @cached_property
    def tolerances(self) -> Floats:
        """For each output, the size of an error that matters, as a standard deviation."""
        low, high = self.focus
        sizes = (high - low) / 6
        unstated = ~(np.isfinite(high - low) & (high > low))
        spread = np.subtract(*np.quantile(self.runs.means[:, unstated], [0.75, 0.25], axis=0))
        sizes[unstated] = np.where(spread > 0, spread / 20, 1.0)
        return sizes

    @cached_property
    def rounding(self) -> Floats:
        """The variance that each exact output has for being rounded to some decimal, or a count."""
        found = np.zeros(len(self.table))
        for columns in self.table.arrays.values():
            values = self.runs.means[:, columns]
            for step in 10.0 ** -np.arange(7) if np.ptp(values) else ():
                if np.abs(values / step - np.round(values / step)).max() < 1e-6:
                    found[columns] = step**2 / 12 * (np.abs(values).max() < 1e9 * step)
                    break
        return found * ~self.runs.noisy

    @cached_property
    def outputs(self) -> Floats:
        """The runs' outputs, with any that is lacking taken to meet its target."""
        means = self.runs.means
        lacking = self.runs.lacking
        return means if lacking is None else np.where(lacking, np.clip(means, *self.focus), means)

    @cached_property
    def misses(self) -> Floats:
        """How far each run's outputs lie outside the acceptable range, in tolerances."""
        return np.abs(self.outputs - np.clip(self.outputs, *self.focus)) / self.tolerances

    @cached_property
    def distance(self) -> Floats:
        """How far each run is from meeting the targets; 0 if it meets them all."""
        return np.asarray(np.log1p(self.misses / 3).sum(axis=1))

    @cached_property
    def remote(self) -> Remoteness:
        """Measures how far outputs are from the targets, for models that give remote runs slack."""
        return Remoteness(*self.focus, self.tolerances)

    @cached_property
    def weights(self) -> Floats:
        """How much the error at each run matters: most for the third nearest the targets."""
        distance = self.distance
        nearer = np.searchsorted(np.sort(distance), distance)
        return np.asarray(np.maximum(np.exp(-((nearer / max(len(distance) / 3, 12)) ** 2)), 0.1))

    @cached_property
    def nearness(self) -> Floats:
        """How far each run speaks for the answer: 1 if it meets every target, 0 if far off.

        Unlike `weights` this is absolute, so it shows when no run has come near.
        """
        spread = self.runs.means.std(axis=0) + 1e-300
        worst = (self.misses * self.tolerances / spread).max(axis=1)
        return np.asarray(np.exp(-(np.minimum(worst, 30) ** 2)))
