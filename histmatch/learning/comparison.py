"""Comparing models by their cross-validated errors."""

import math

import numpy as np

from histmatch._types import Floats, Ints
from histmatch.learning.cross_validation import CalibratedCrossValidation, CrossValidation
from histmatch.learning.training import TrainingData
from histmatch.models.validation_errors import ValidationErrors

FALSE_ALARM = 0.01
"""The level of a test that finds fault with a model: how often it may do so by chance alone."""


def is_earned(gains: Floats, weights: Floats | None = None, errors: float = 1) -> bool:
    """Tell whether a richer model's mean gain exceeds so many standard `errors`.

    This one test decides between all models. `gains` are paired: each is how much better one run
    is predicted, when left out, than under the simpler model.
    """
    shares = np.full(len(gains), 1 / len(gains)) if weights is None else weights / weights.sum()
    gain = shares @ gains
    return bool(gain > errors * np.linalg.norm(shares * (gains - gain)))


def beats(challenger: CrossValidation, holder: CrossValidation, errors: float = 1) -> bool:
    """Tell whether the `challenger` earns its place by its log scores near the targets."""
    gains = challenger.log_scores - holder.log_scores
    return is_earned(gains, challenger.training_data.weights, errors)


def accurate_enough(validation: CrossValidation) -> bool:
    """Tell whether the errors near the targets are so small that no better model would matter."""
    training_data = validation.training_data
    errors = validation.transform.inverse(validation.mean) - training_data.outputs
    typical = math.sqrt(training_data.near_shares @ errors**2)
    low, high = training_data.focus
    return bool(typical < 0.003 * (high - low) < math.inf)


def beats_a_constant(training_data: TrainingData, validation: CalibratedCrossValidation) -> bool:
    """Tell whether the errors are clearly below a constant's, at all runs or near the targets.

    An emulator with a distance nugget may be exact near the targets and useless far from them.
    """
    kept = slice(None) if validation.outliers is None else ~validation.outliers
    values = validation.prediction.transform.forward(training_data.outputs)[kept]
    guesses = validation.prediction.mean[kept, 0]
    errors = np.abs(values - guesses)
    if is_earned(np.abs(values - values.mean()) - errors):
        return True
    near = training_data.near_shares[kept]
    return is_earned(np.abs(values - np.average(values, weights=near)) - errors, near)


def joint_log_density(outputs: list[ValidationErrors], rows: Ints) -> Floats:
    """Return each run's log density, as Student-t on the user's scale, summed over the outputs."""
    total = np.zeros(rows.max() + 1)
    for output in outputs:
        width = np.abs(output.offsets[2] - output.offsets[1]) + 1e-300
        total[output.rows] -= np.log(width) + 2.5 * np.log1p(output.errors**2 / 4)
    return total[rows]
