"""Predictions of runs by a model that did not learn from them.

A `CrossValidation` is one emulator's. `comparison` chooses among emulators by it, and `calibration`
sizes the variance by it. That gives a whole model's `CalibratedCrossValidation`, of which a wave
keeps each output's `ValidationErrors`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from histmatch._types import Bools, Floats, Ints
from histmatch.learning.training import TrainingData
from histmatch.models.emulator_set import PooledRuns
from histmatch.models.protocol import Branch, Model
from histmatch.models.transforms import Transform
from histmatch.models.validation_errors import LEFT_OUT, ValidationErrors, standardised


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """Each run's mean and variance as predicted from the others, on the scale of `transform`.

    `distance_nugget` is the part of the variance that a run was given for being remote.
    """

    training_data: TrainingData
    transform: Transform
    mean: Floats
    variance: Floats
    distance_nugget: Floats | float = 0.0

    @cached_property
    def errors(self) -> Floats:
        """The standardised errors."""
        return standardised(
            self.transform.forward(self.training_data.outputs), self.mean, self.variance
        )

    @cached_property
    def gaps(self) -> Floats:
        """How far each run lies from the acceptable range, in standard deviations."""
        outputs = self.training_data.outputs
        forward = self.transform.forward
        nearest = forward(np.clip(outputs, *self.training_data.focus))
        return np.abs(standardised(forward(outputs), nearest, self.variance))

    @cached_property
    def log_scores(self) -> Floats:
        """Each run's log density, at the size of variance that fits best.

        The size is left out of a comparison, since calibration will set it anyway.
        """
        squares = self.errors**2
        shares = self.training_data.weights / self.training_data.weights.sum()
        size = np.median(squares) + 1e-4
        for _ in range(6):  # EM for the scale of a t with four degrees of freedom
            size = shares @ (5 * squares / (4 + squares / size)) + 1e-4
        return self.log_density(float(size))

    @property
    def mean_log_score(self) -> float:
        """The mean of `log_scores`, weighted towards the targets."""
        weights = self.training_data.weights
        return float(weights @ self.log_scores / weights.sum())

    def log_density(self, size: float = 1.0) -> Floats:
        """Return each run's log density on the user's scale, as Student-t of variance × `size`."""
        values = self.transform.forward(self.training_data.outputs)
        variance = size * self.variance + (1e-9 * np.ptp(values)) ** 2 + 1e-300
        squares = standardised(values, self.mean, variance) ** 2
        jacobian = np.log(self.transform.slope(self.training_data.outputs))
        return np.asarray(jacobian - np.log(variance) / 2 - 2.5 * np.log1p(squares / 4))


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
class CalibratedCrossValidation:
    """A model's `prediction` of each run from the others, noise included.

    Each run's variance was calibrated without its fold. `final_variance` is that under the model's
    own calibration, if it differs. `outliers` marks the runs that the model set aside, and
    `pivoted` has the errors made independent, where their correlation is known.
    """

    prediction: Branch
    final_variance: Floats | None = None
    pivoted: Floats | None = None
    outliers: Bools | None = None
    latent: Latent | None = None

    def with_outliers(
        self, model: Model, inputs: Floats, outliers: Bools
    ) -> "CalibratedCrossValidation":
        """Return this with the runs that were set aside put back, as the model predicts them."""
        if not outliers.any():
            return self
        (aside,) = model.branches(inputs[outliers])
        order = np.argsort(np.argsort(outliers, kind="stable"))
        final_variance = (
            self.prediction.variance if self.final_variance is None else self.final_variance
        )
        mean = np.vstack([self.prediction.mean, aside.mean])[order]
        variance = np.vstack([self.prediction.variance, aside.variance])[order]
        final_variance = np.vstack([final_variance, aside.variance])[order]
        pivoted = np.full(len(outliers), np.nan)
        pivoted[~outliers] = np.nan if self.pivoted is None else self.pivoted
        return CalibratedCrossValidation(
            Branch(mean, variance, aside.transform), final_variance, pivoted, outliers, self.latent
        )

    def validation_errors(
        self, runs: PooledRuns, columns: Ints, rows: Ints, own: Bools | slice = slice(None)
    ) -> list[ValidationErrors]:
        """Return each column's errors at the runs in `rows`, or at the `own` ones among those."""
        prediction = self.prediction
        found = []
        pivoted = None if self.pivoted is None else self.pivoted[own]
        outliers = None if self.outliers is None else self.outliers[own]
        for j, column in enumerate(columns.tolist()):
            mean = prediction.mean[own, j]
            variance = prediction.variance[own, j]
            output_errors = ValidationErrors.of(
                runs, column, LEFT_OUT, rows[own], prediction.transform, mean, variance, pivoted
            )
            final_variance = (
                variance if self.final_variance is None else self.final_variance[own, j]
            )
            shares = np.clip((variance + 1e-300) / (final_variance + 1e-300), 0, 1e4).astype(
                np.float16
            )
            found.append(replace(output_errors, outliers=outliers, shares=shares.astype(float)))
        return found
