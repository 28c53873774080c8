"""Verdicts on a wave's emulators, from runs that they did not learn from."""

from collections import defaultdict
from dataclasses import dataclass, replace
from math import nan

import numpy as np
from scipy.special import bdtrc, chdtrc

from histmatch._types import Bools, Floats
from histmatch.models.emulator_set import EmulatorSet
from histmatch.models.validation_errors import FRESH, LEFT_OUT, ValidationErrors

_Z95 = 1.959964


@dataclass(frozen=True)
class Verdict:
    """How well one output's standardised errors agree with their stated size.

    Attributes
    ----------
    verdict
        ``"valid"``, ``"cautious"`` (errors far smaller than stated), ``"overconfident"``,
        ``"negligible"`` (overconfident, about errors too small to matter) or ``"left out"``.
    runs
        The number of errors.
    coverage
        The share inside the 95% interval.
    rms_error, worst_error
        Their root mean square, which should be about 1 or less, and the largest in size.
    mahalanobis, mahalanobis_runs, p_value
        The squared Mahalanobis distance of the runs that have independent errors, their number
        (which it should be near), and the chi-squared probability of a larger distance.
    basis, model
        Which runs were the test, and what was tested.
    """

    output: str
    verdict: str
    runs: float = nan
    coverage: float = nan
    rms_error: float = nan
    worst_error: float = nan
    mahalanobis: float = nan
    mahalanobis_runs: float = nan
    p_value: float = nan
    basis: str = ""
    model: str = ""

    @classmethod
    def of(
        cls, output: str, errors: Floats, pivoted: Floats, outliers: Bools | bool = False
    ) -> "Verdict":
        """Summarise standardised errors, and their independent form where that is known.

        Runs that are `outliers` count in the figures. They are reported apart, so not in the
        verdict.
        """
        n = len(errors)
        size = np.abs(errors)
        rms = float(np.sqrt(np.mean(errors**2)))
        independent = pivoted[np.isfinite(pivoted)]
        distance = float(independent @ independent) if len(independent) else np.nan
        # Cuts rest on single predictions, so the verdict does too. Student-t tails and the
        # correlation between runs make a few misses ordinary.
        misses = int((size > _Z95).sum())
        size_of_kept = np.where(outliers, 0, size)
        counted = int((size_of_kept > _Z95).sum())
        too_many = counted > 0.1 * n and bdtrc(counted - 1, n, 0.05) < 0.01
        too_far = (size_of_kept > 5).sum() > 0.02 * n
        p_value = float(chdtrc(len(independent), distance))
        if too_many or too_far:
            verdict = "overconfident"
        elif rms < 0.3:
            verdict = "cautious"
        else:
            verdict = "valid"
        return cls(
            output,
            verdict,
            runs=n,
            coverage=1 - misses / n,
            rms_error=rms,
            worst_error=float(size.max()),
            mahalanobis=distance,
            mahalanobis_runs=len(independent),
            p_value=p_value,
        )


def verdicts(
    emulator_set: EmulatorSet, validation_errors: tuple[ValidationErrors, ...], tolerances: Floats
) -> tuple[Verdict, ...]:
    """Judge each output: by new runs if there are any, else by leave-one-out."""
    models = {
        k: group.model.describe() for group in emulator_set.groups for k in group.columns.tolist()
    }
    tests = defaultdict(list)
    found = []
    outliers = outlying_rows(validation_errors)
    for output_errors in validation_errors:
        tests[output_errors.column, output_errors.basis].append(
            [
                output_errors.errors,
                output_errors.pivoted,
                output_errors.offsets[0],
                output_errors.rows,
            ]
        )
    for k, name in enumerate(emulator_set.names):
        if k not in models:
            found.append(Verdict(name, "left out", model=emulator_set.left_out[name].text))
            continue
        basis = FRESH if (k, FRESH) in tests else LEFT_OUT
        errors, pivoted, misses, rows = np.hstack(tests[k, basis])
        verdict = replace(
            Verdict.of(name, errors, pivoted, np.isin(rows, outliers.get(k, []))),
            basis=basis,
            model=models[k],
        )
        # Errors this far below the target's own decide nothing.
        if verdict.verdict == "overconfident" and np.abs(misses).max() < 0.05 * tolerances[k]:
            verdict = replace(verdict, verdict="negligible")
        found.append(verdict)
    return tuple(found)


def outlying_rows(validation_errors: tuple[ValidationErrors, ...]) -> dict[int, list[int]]:
    """Return the rows that were set aside, for each output that has any."""
    found: dict[int, list[int]] = defaultdict(list)
    for output_errors in validation_errors:
        if output_errors.outliers is not None and output_errors.outliers.any():
            found[output_errors.column] += output_errors.rows[output_errors.outliers].tolist()
    return found
