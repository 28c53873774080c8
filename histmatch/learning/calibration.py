"""Scaling an emulator's variance to the errors that it really makes."""

from dataclasses import replace
from typing import Any

import numpy as np

from histmatch._types import Floats
from histmatch.emulators.process.gaussian_process import GaussianProcess, is_builtin
from histmatch.emulators.process.preparation import LEAST_RUNS
from histmatch.learning.fits import Fit, Policy, condition
from histmatch.models.scaled import Calibration, Start

_FOLDS = 4
_MOST_FOLDED = 25  # runs an input, beyond which hyperparameters hardly overfit
_MOST_UNTESTED = 9.0


def mean_square(errors: Floats, weights: Floats | None = None, cap: float = 25) -> Any:
    """Average squared standardised errors down the rows, so that no single one decides."""
    return np.average(np.minimum(errors**2, cap), axis=0, weights=weights)


def calibrated(policy: Policy, fit: Fit, before: Start | None) -> Fit:
    """Return the fit with its variance scaled up to its worst showing, and never down."""
    if policy.textbook:
        return fit
    return replace(fit, model=replace(fit.model, calibration=_calibration(policy, fit, before)))


def _calibration(policy: Policy, fit: Fit, before: Start | None) -> Calibration:
    examples, template = fit.examples, policy.template
    n, dim = examples.inputs.shape
    ratio = float(mean_square(fit.errors(), examples.weights))
    if not is_builtin(template):
        return Calibration(max(ratio, 1.0))
    # Leave-one-out flatters hyperparameters that saw the runs, so test some that did not.
    if before is not None and examples.fresh.any():
        old = condition(template, examples, before.transform, before.hyper, search=False)
        share = examples.fresh.sum() / (examples.fresh.sum() + 3)
        blind = share * mean_square(old.errors()[examples.fresh]) + (1 - share) * ratio
    elif 2 * LEAST_RUNS <= n <= _MOST_FOLDED * dim:
        blind = mean_square(_blind_errors(template, fit), examples.weights)
    else:
        blind = ratio
    # The ratio is an estimate, and a poor one from few runs an input. Erring high costs a few
    # runs, and erring low costs part of the answer.
    margin = 1.5 + 6 * (dim + 2) / n if examples.noise is None else 1.0
    tested = float(np.quantile(fit.left_out[1], 0.75)) + 1e-300
    return Calibration(float(max(ratio, blind, 1) * margin), tested, _MOST_UNTESTED)


def _blind_errors(template: GaussianProcess, fit: Fit) -> Floats:
    """Return leave-one-out errors, each under hyperparameters refitted without its fold."""
    examples = fit.examples
    n, dim = examples.inputs.shape
    if template.trend == "linear" and n - n // _FOLDS - 1 < dim + LEAST_RUNS:
        return fit.errors()
    template, errors = replace(template, restarts=0, ridges=0), np.empty(n)
    for fold in range(_FOLDS):
        out = np.arange(n) % _FOLDS == fold
        blind = condition(template, examples.rows(~out), fit.transform, fit.hyper).hyper
        errors[out] = condition(template, examples, fit.transform, blind, search=False).errors()[
            out
        ]
    return errors
