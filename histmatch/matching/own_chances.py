"""The chance of a match that a true input can expect, as the runs show it.

Had a run's outputs been observed, that run would be a true input. Its cross-validated prediction
gives the chance that it would then have had. This needs no model of the errors to be right, so it
can check the floor where the emulators are vague and that model matters most.
"""

from collections.abc import Sequence

import numpy as np

from histmatch.matching.chance import forgiven
from histmatch.matching.scoring import Scorer
from histmatch.models.validation_errors import LEFT_OUT, ValidationErrors


def lowest_own_chance(scorer: Scorer, tests: Sequence[ValidationErrors], share: float) -> float:
    """Return the chance that only a `share` of the runs near the targets would fall below.

    It is 1 where the runs cannot show it: if they scatter, or a match is no box of limits.
    """
    runs = scorer.runs
    if runs.noisy.any() or not scorer.chance.in_box:
        return 1.0
    low, high = scorer.chance.exact_limits
    lower = np.full(runs.means.shape, -np.inf)
    upper = np.full(runs.means.shape, np.inf)
    for test in (test for test in tests if test.basis == LEFT_OUT):
        # The outer offsets are the ends of a 95% interval.
        sds = np.abs(test.offsets[2] - test.offsets[1]) / 3.92 + 1e-150
        reach = (high - low)[test.column] / 2 / sds
        errors = test.errors if test.outliers is None else np.where(test.outliers, 0, test.errors)
        lower[test.rows, test.column] = (errors - reach) * test.shares**0.5
        upper[test.rows, test.column] = (errors + reach) * test.shares**0.5
    near = scorer.training.weights >= np.exp(-1)  # the nearest third
    logs = scorer.chance.errors.log_within(
        *forgiven(lower[near], upper[near], scorer.criterion.spare)
    )
    return float(np.exp(np.quantile(logs, share, method="inverted_cdf")))
