"""Sizing an emulator's variance by its errors at runs that it never saw.

The errors are taken as Student-t, with a size that may drift with the stated variance and with the
prediction. The variance is then the least that keeps two promises: 1.96 sd hold 95% of all errors,
and 3 sd hold all but the share that can be spared of the errors at runs that meet the target.
"""

from functools import cache

import numpy as np
from scipy.special import gammaln, stdtr, stdtrit

from histmatch._types import Bools, Floats, Ints
from histmatch.learning.cross_validation import CrossValidation
from histmatch.models.scaled import Calibration

_DEGREES = np.array([3.0, 4, 6, 10, 30])[:, None]
_TAIL = 0.01  # beyond 3 sd. Few of those fall on a good input's wrong side, and lose it
_DRIFTS = np.array([3.0, 0.25, 0.3])  # prior sd of the log size, and of its two slopes
_APART = 0.9  # prior sd of the log size at the target, about that of all the runs


@cache
def _survival() -> tuple[Floats, Floats]:
    logs = np.linspace(-6, 10, 321)
    return logs, 2 * stdtr(_DEGREES, -np.exp(logs))


def _size(errors: Floats, gaps: Floats, weights: Floats, outputs: int) -> float:
    """Return the sd that keeps both promises."""
    sizes = np.abs(errors)
    middle = np.median(sizes) / 0.7 + 0.05 * np.sqrt(np.mean(sizes**2)) + 1e-3
    logs = np.log(middle) + _APART * np.linspace(-3, 3, 51)  # all that the prior below allows
    dof = _DEGREES[..., None]
    peak = gammaln((dof + 1) / 2) - gammaln(dof / 2) - np.log(dof) / 2 - logs[:, None]
    fits = peak - (dof + 1) / 2 * np.log1p((sizes / np.exp(logs)[:, None]) ** 2 / dof)
    overall = fits.sum(axis=2)
    # A good input is lost by an error like those of the runs that met the targets, or nearly did.
    # The fewer there are, the less is known of their size, and the wider the quantile comes out.
    near = weights * np.exp(-(np.minimum(gaps / middle, 30) ** 2) / 2)
    prior = -(((logs - logs[overall.argmax(axis=1), None]) / _APART) ** 2) / 2
    belief = fits @ near + prior
    belief = np.exp(belief - belief.max(axis=1, keepdims=True))
    belief *= np.exp(overall.max(axis=1) - overall.max())[:, None] / belief.sum(axis=1)[:, None]
    limits = logs[0] + np.linspace(0, 9, 61)
    grid, survival = _survival()
    beyond = sum(
        chances @ np.interp(limits - logs[:, None], grid, own)
        for chances, own in zip(belief / belief.sum(), survival, strict=True)
    )
    tail = np.exp(np.interp(-np.log(_spared(outputs)), -np.log(beyond + 1e-300), limits))
    return float(max(tail / 3, _interval(sizes, len(sizes))))


def _spared(outputs: int) -> float:
    return float(_TAIL / max(outputs / 4, 1) ** 0.5)


def _interval(sizes: Floats, runs: int) -> float:
    """Return the sd of a 95% interval. Its share is counted, and taken one standard error high."""
    return float(np.quantile(sizes, min(0.95 + (0.95 * 0.05 / runs) ** 0.5, 1)) / 1.96)


def _calibration(
    validation: CrossValidation, variance: Floats, rows: Bools, outputs: int
) -> Calibration:
    """Return the calibration that some `rows` call for."""
    errors = validation.errors[rows]
    mean = validation.mean[rows]
    weights = validation.training_data.weights[rows]
    variance = np.maximum(variance[rows], 1e-12 * variance.max() + 1e-300)
    pivot = float(np.exp(np.log(variance).mean()))
    levels = np.quantile(mean, np.linspace(0, 1, 9))
    ranks = np.linspace(-1, 1, 9) * (levels[-1] > levels[0])
    drivers = np.log(variance / pivot), np.interp(mean, levels, ranks)
    terms = np.column_stack([np.ones(len(mean)), *drivers])
    slopes = np.array([np.log(np.median(np.abs(errors)) / 0.7 + 1e-3), 0, 0])
    step = np.linalg.inv(1.25 * terms.T @ terms + np.diag(_DRIFTS**-2))
    for _ in range(15):  # Fisher scoring for the log scale of a t with five degrees of freedom
        squares = (errors * np.exp(np.minimum(-terms @ slopes, 50))) ** 2
        slopes += step @ (terms.T @ (6 * squares / (5 + squares) - 1) - slopes / _DRIFTS**2)
    slopes[:2] = 0, np.clip(slopes[1], -0.4, 0.5)  # a larger variance must stay the larger
    local = np.exp(terms @ slopes)
    size = _size(errors / local, validation.gaps[rows] / local, weights, outputs)
    low = float(variance.min() / pivot)
    high = float(variance.max() / pivot)
    by_level = np.exp(2 * slopes[2] * ranks)
    return Calibration(size**2, pivot, low, high, float(2 * slopes[1]), levels, by_level)


def calibrate(
    validation: CrossValidation, variance: Floats, folds: Ints, outputs: int
) -> tuple[Calibration, Floats]:
    """Return one output's calibration, and each `variance` as calibrated without its run's fold.

    `variance` is the emulator's own, without noise. `outputs` counts all in the study, since an
    error in any one loses an input.
    """
    whole = _calibration(validation, variance, np.ones(len(folds), dtype=bool), outputs)
    tested = np.empty(len(folds))
    for fold in np.unique(folds):
        out = folds == fold
        own = whole if out.all() else _calibration(validation, variance, ~out, outputs)
        tested[out] = own(validation.mean[out], variance[out])
    return whole, tested


def rarely_above(sizes: Floats, weights: Floats, outputs: int) -> float:
    """Return what the size of a further run's error seldom exceeds, taking sizes as log-normal."""
    logs = np.log(sizes + 1e-3)
    runs = weights.sum() ** 2 / (weights**2).sum()
    middle = np.quantile(logs, 0.5, weights=weights, method="inverted_cdf")
    # How small the smaller half are says nothing of the tail.
    spread = np.sqrt(
        2 * np.average(np.maximum(logs - middle, 0) ** 2, weights=weights) * (1 + 2 / runs)
    )
    return float(np.exp(middle - stdtrit(max(runs - 1, 2), _spared(outputs)) * spread))


def _factors(errors: Floats, weights: Floats, sigmas: float, outputs: int) -> Floats:
    squares = errors**2
    sizes = np.sqrt(np.minimum(squares, 35 * np.median(squares, axis=0)).mean(axis=0) + 1e-4)
    even = np.abs(errors) / sizes
    tail = rarely_above(even.max(axis=1), weights, outputs)
    return np.asarray((sizes * max(tail / sigmas, _interval(even, len(even)))) ** 2)


def calibrate_together(
    errors: Floats, weights: Floats, folds: Ints, sigmas: float, outputs: int
) -> tuple[Floats, Floats]:
    """Return a factor for each column's variance, and each run's as found without its fold.

    The columns err together, so it is a run's worst error that must be within `sigmas`. They count
    as one of the study's `outputs`.
    """
    tested = np.empty_like(errors)
    for out in (folds == fold for fold in np.unique(folds)):
        tested[out] = _factors(errors[~out], weights[~out], sigmas, outputs)
    return _factors(errors, weights, sigmas, outputs), tested
