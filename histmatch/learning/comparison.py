"""Comparing models by their cross-validated errors."""

import math

import numpy as np

from histmatch._types import Floats, Ints
from histmatch.learning.cross_validation import CalibratedCrossValidation, CrossValidation
from histmatch.learning.training import TrainingData
from histmatch.models.validation_errors import ValidationErrors


def log_scores(validation: CrossValidation) -> Floats:
    """Return each run's log density, at the size of variance that fits best.

    The size is left out of the comparison since calibration will set it anyway.
    """
    squares = validation.errors**2
    weights = validation.training_data.weights
    size = np.median(squares) + 1e-4
    for _ in range(6):  # EM for the scale of a t with four degrees of freedom
        size = weights @ (5 * squares / (4 + squares / size)) / weights.sum() + 1e-4
    return validation.log_density(float(size))


def mean_log_score(validation: CrossValidation) -> float:
    """Return the mean of `log_scores`, weighted towards the runs that matter."""
    return float(np.average(log_scores(validation), weights=validation.training_data.weights))


def _rms_error(validation: CrossValidation) -> float:
    """Return the root mean squared error on the user's scale."""
    training_data = validation.training_data
    misses = validation.transform.inverse(validation.mean) - training_data.outputs
    return float(np.sqrt(np.mean(misses[training_data.judged] ** 2))) + 1e-300


def is_earned(gains: Floats, weights: Floats | None = None, errors: float = 1) -> bool:
    """Tell whether a richer model's mean gain exceeds so many standard `errors`.

    This one test decides between all models. `gains` are paired: each is how much better one run
    is predicted, when left out, than under the simpler model.
    """
    shares = np.full(len(gains), 1 / len(gains)) if weights is None else weights / weights.sum()
    gain = shares @ gains
    return bool(gain > errors * np.linalg.norm(shares * (gains - gain)))


def beats(challenger: CrossValidation, holder: CrossValidation, errors: float = 1) -> bool:
    """Tell whether the `challenger`'s log score is higher by more than so many standard `errors`.

    The test is paired by run. A density forgives a few gross errors, so any rise in the root mean
    squared error must be paid for too.
    """
    gains = log_scores(challenger) - log_scores(holder)
    rise = max(math.log(_rms_error(challenger)) - math.log(_rms_error(holder)), 0)
    return is_earned(gains - rise, challenger.training_data.weights, errors)


def accurate_enough(validation: CrossValidation) -> bool:
    """Tell whether the errors near the targets are so small that no better model would matter."""
    training_data = validation.training_data
    errors = validation.transform.inverse(validation.mean) - training_data.outputs
    typical = math.sqrt(np.average(errors**2, weights=training_data.weights**4))
    low, high = training_data.focus
    return bool(typical < 0.003 * (high - low) < math.inf)


def beats_a_constant(training_data: TrainingData, validation: CalibratedCrossValidation) -> bool:
    """Tell whether the errors are below a constant's, by more than the standard error of that."""
    kept = slice(None) if validation.outliers is None else ~validation.outliers
    values = validation.prediction.transform.forward(training_data.outputs)[kept]
    guesses = validation.prediction.mean[kept, 0]
    limit = (1 - 0.8 / len(values) ** 0.5) * np.abs(values - values.mean()).mean()
    return bool(np.abs(values - guesses)[training_data.judged[kept]].mean() <= limit)


def joint_log_density(outputs: list[ValidationErrors], rows: Ints) -> Floats:
    """Return each run's log density, as Student-t on the user's scale, summed over the outputs."""
    total = np.zeros(rows.max() + 1)
    for output in outputs:
        width = np.abs(output.offsets[2] - output.offsets[1]) + 1e-300
        total[output.rows] -= np.log(width) + 2.5 * np.log1p(output.errors**2 / 4)
    return total[rows]
