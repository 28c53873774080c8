"""Fitting one distribution to the cross-validated errors of all outputs."""

from collections.abc import Sequence

import numpy as np

from histmatch._types import Floats
from histmatch.learning.training import Training
from histmatch.models.joint_errors import JointErrors
from histmatch.models.validation_errors import LEFT_OUT, ValidationErrors

DEGREES = 6.0
"""The degrees of freedom of the emulators' errors, whose tails are longer than a normal's."""

_PRIOR_RUNS = 3.0  # the weight of the belief that errors are independent and of their stated size
_EXAMPLES = 24


def fit_joint_errors(training: Training, tests: Sequence[ValidationErrors]) -> JointErrors:
    """Return the distribution of the `judged` outputs' errors, at the runs near the targets."""
    errors, weights = _left_out(training, tests)
    prior = _PRIOR_RUNS * (weights @ weights) / weights.sum()

    squares = errors**2
    variances = np.ones(errors.shape[1])
    for _ in range(20):  # EM for each output's scale
        expected = (DEGREES + 1) * squares / (DEGREES + squares / variances)
        variances = (weights @ expected + prior) / (weights.sum() + prior)

    # A run at which all emulators err grossly shows their common scale, and counts once.
    standardised = errors / np.sqrt(variances)
    sizes = (standardised**2).mean(axis=1)
    rows = standardised * np.sqrt(weights * (DEGREES + 1) / (DEGREES + sizes))[:, None]
    rows /= np.sqrt((rows**2).sum(axis=0) + prior)
    _, singular_values, directions = np.linalg.svd(rows, full_matrices=False)
    loadings = (directions.T * singular_values)[:, : 2 * _EXAMPLES]

    by_size = np.argsort(sizes, kind="stable")
    evenly = (np.arange(_EXAMPLES) + 0.5) / _EXAMPLES * weights.sum()
    examples = by_size[np.searchsorted(np.cumsum(weights[by_size]), evenly)]
    steps = np.sqrt(12 * training.rounding[training.judged])
    inputs = training.runs.unit.shape[1]
    return JointErrors(
        DEGREES, np.sqrt(variances), loadings, examples, errors[examples], steps, inputs
    )


def _left_out(training: Training, tests: Sequence[ValidationErrors]) -> tuple[Floats, Floats]:
    """Return each run's errors in the models' final sds, and how much each run counts."""
    errors = np.zeros_like(training.runs.means)
    tested = np.zeros(len(errors))
    judged = np.zeros(errors.shape[1], dtype=bool)
    judged[training.judged] = True
    for test in tests:
        if test.basis == LEFT_OUT and judged[test.column]:
            tested[test.rows] = 1
            outliers = False if test.outliers is None else test.outliers
            errors[test.rows, test.column] = np.where(outliers, 0, test.errors * test.shares**0.5)
    return errors[:, training.judged], training.weights**2 * (tested if tested.any() else 1)
