"""A calibrated model's predictions of the runs that it never saw."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from histmatch._types import Bools, Floats, Ints
from histmatch.models.emulator_set import PooledRuns
from histmatch.models.protocol import Branch, Model
from histmatch.models.trials import LEFT_OUT, Trial


class Latent(NamedTuple):
    """Some runs' `scores` on components, and how each run was predicted without it.

    `errors` of the scores and `misses` of the outputs are standardised. `behind` is what the
    components left of the outputs, on their scale.
    """

    ids: Ints
    scores: Floats
    errors: Floats
    misses: Floats
    behind: Floats


@dataclass(frozen=True, eq=False)
class Check:
    """`blind` predicts each run from the others, noise included, under a blind calibration.

    `settled` is the variance under the model's own calibration, if that differs. `outliers` marks
    the runs that the model set aside, and `pivoted` is as in `Trial`.
    """

    blind: Branch
    settled: Floats | None = None
    pivoted: Floats | None = None
    outliers: Bools | None = None
    latent: Latent | None = None

    def with_outliers(self, model: Model, inputs: Floats, outliers: Bools) -> "Check":
        """Put back the runs that were set aside, as the model predicts them."""
        if not outliers.any():
            return self
        (aside,) = model.branches(inputs[outliers])
        order = np.argsort(np.argsort(outliers, kind="stable"))
        settled = self.blind.variance if self.settled is None else self.settled
        mean, variance, settled = (
            np.vstack(pair)[order]
            for pair in [
                (self.blind.mean, aside.mean),
                (self.blind.variance, aside.variance),
                (settled, aside.variance),
            ]
        )
        pivoted = np.full(len(outliers), np.nan)
        pivoted[~outliers] = np.nan if self.pivoted is None else self.pivoted
        return Check(
            Branch(mean, variance, aside.transform), settled, pivoted, outliers, self.latent
        )

    def trials(
        self, runs: PooledRuns, columns: Ints, rows: Ints, own: Bools | slice = slice(None)
    ) -> list[Trial]:
        """Compare with the runs in `rows`, or with the `own` ones among those."""
        blind = self.blind
        found = []
        pivoted = None if self.pivoted is None else self.pivoted[own]
        outliers = None if self.outliers is None else self.outliers[own]
        for j, column in enumerate(columns.tolist()):
            mean = blind.mean[own, j]
            variance = blind.variance[own, j]
            trial = Trial.of(
                runs, column, LEFT_OUT, rows[own], blind.transform, mean, variance, pivoted
            )
            settled = variance if self.settled is None else self.settled[own, j]
            shares = np.clip((variance + 1e-300) / (settled + 1e-300), 0, 1e4).astype(np.float16)
            found.append(replace(trial, outliers=outliers, shares=shares.astype(float)))
        return found
