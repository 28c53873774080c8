"""Scaling an emulator's variance to the errors that it really makes."""

from dataclasses import replace
from typing import Any

import numpy as np

from histmatch._types import Floats
from histmatch.emulators.expert import Examples, Expert, Policy, condition, is_builtin
from histmatch.emulators.process.gaussian_process import GaussianProcess
from histmatch.emulators.process.preparation import LEAST_RUNS
from histmatch.emulators.selection import select
from histmatch.emulators.transforms import Transform

_FOLDS = 4
_MOST_FOLDED = 25  # runs an input, beyond which hyperparameters hardly overfit


def mean_square(errors: Floats, weights: Floats | None = None) -> Any:
    """Average squared standardised errors down the rows, so that no single one decides."""
    return np.average(np.minimum(errors**2, 25), axis=0, weights=weights)


def fit_expert(policy: Policy, examples: Examples, before: dict[str, Any] | None) -> Expert:
    """Select an expert and, if the policy allows, calibrate it."""
    expert = select(policy, examples, before)
    return calibrated(expert, before) if policy.calibrate else expert


def calibrated(expert: Expert, before: dict[str, Any] | None) -> Expert:
    """Return the expert with its variance scaled up to its worst showing, and never down.

    `before` is the recipe of the previous expert for this output, if there was one.
    """
    examples = expert.examples
    n, dim = examples.inputs.shape
    ratio = float(mean_square(expert.left_out_errors(), examples.weights))
    if not is_builtin(expert.emulator):
        return replace(expert, inflation=max(ratio, 1.0))
    # Leave-one-out flatters hyperparameters that saw the runs, so test some that did not.
    if before is not None and before["process"] and examples.fresh.any():
        transform = Transform(**before["transform"])
        old = condition(expert.emulator, examples, transform, before["process"], search=False)
        share = examples.fresh.sum() / (examples.fresh.sum() + 3)
        blind = share * mean_square(old.left_out_errors()[examples.fresh]) + (1 - share) * ratio
    elif 2 * LEAST_RUNS <= n <= _MOST_FOLDED * dim:
        blind = mean_square(_blind_errors(expert), examples.weights)
    else:
        blind = ratio
    # The ratio is an estimate, and a poor one from few runs an input. Erring high costs a few
    # runs, and erring low costs part of the answer.
    margin = 1.5 + 6 * (dim + 2) / n if examples.noise is None else 1.0
    tested = float(np.quantile(expert.left_out[1], 0.75)) + 1e-300
    return replace(expert, inflation=float(max(ratio, blind, 1) * margin), tested_up_to=tested)


def _blind_errors(expert: Expert) -> Floats:
    """Return leave-one-out errors, each under hyperparameters refitted without its fold."""
    examples, recipe = expert.examples, expert.recipe()["process"]
    assert isinstance(expert.emulator, GaussianProcess)
    n, dim = examples.inputs.shape
    if expert.emulator.trend == "linear" and n - n // _FOLDS - 1 < dim + LEAST_RUNS:
        return expert.left_out_errors()
    template = expert.emulator._with(restarts=0, ridges=0)
    errors = np.empty(n)
    for fold in range(_FOLDS):
        out = np.arange(n) % _FOLDS == fold
        blind = condition(template, examples.rows(~out), expert.transform, recipe).recipe()
        tested = condition(template, examples, expert.transform, blind["process"], search=False)
        errors[out] = tested.left_out_errors()[out]
    return errors
