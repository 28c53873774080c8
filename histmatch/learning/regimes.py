"""Splitting an output at a jump."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from histmatch._types import Bools, Floats
from histmatch.emulators._process.gaussian_process import GaussianProcess
from histmatch.emulators._process.preparation import LEAST_RUNS
from histmatch.learning.classifier import fit_classifier
from histmatch.learning.comparison import accurate_enough
from histmatch.learning.cross_validation import CalibratedCrossValidation, CrossValidation
from histmatch.learning.jumps import propose_sides
from histmatch.learning.pilot_fits import PilotFit, refit_pilot
from histmatch.learning.single import fit_single
from histmatch.learning.training import Policy, TrainingData
from histmatch.models.regimes import Regimes
from histmatch.models.scaled import Memory
from histmatch.models.validation_errors import explaining

_SURE = 2.5  # the classifier's margin, in standard deviations, at which a side is dismissed
# The sides are chosen after seeing the runs, which flatters a split by up to about one unit of
# log density a run. Real jumps gain five to ten.
_GAIN_EACH = 1.5
_GAIN_BESIDES = 30.0


class Split(NamedTuple):
    """Two regimes, the test of each side, and which runs are on the second.

    `dismissed` marks the runs whose own side the classifier rules out when they are left out.
    """

    model: Regimes
    tested: tuple[CalibratedCrossValidation, CalibratedCrossValidation]
    sides: Bools
    dismissed: Bools


def split(
    policy: Policy, form: GaussianProcess, whole: PilotFit, before: Regimes | None
) -> Split | None:
    """Look for a jump, and return two regimes if they predict left-out runs far better."""
    training_data = whole.left_out.training_data
    transform = whole.left_out.transform
    # A rounded or counted output is a staircase, which a nugget describes better than two sides.
    stairs = (np.unique(training_data.outputs, return_counts=True)[1] > 1).sum() > 2
    if stairs or (before is None and accurate_enough(whole.left_out)):
        return None
    if before is not None:
        sides = (
            explaining(before.branches(training_data.inputs), training_data.outputs[:, None]) == 1
        )
        if found := _settle(policy, form, whole, sides, [side.memory for side in before.sides]):
            return found
    for sides in propose_sides(training_data.inputs, training_data.outputs, transform):
        if _promising(form, whole, sides) and (
            found := _settle(policy, form, whole, sides, [None, None])
        ):
            return found
    return None


def _promising(form: GaussianProcess, whole: PilotFit, sides: Bools) -> bool:
    """Tell whether the sides gain anything on the whole's own scale, before each seeks another."""
    training_data = whole.left_out.training_data
    given = (whole.scale, whole.left_out.transform)
    if len(training_data) <= 150 or min(sides.sum(), (~sides).sum()) < LEAST_RUNS:
        return True
    form = replace(form, ridges=0)
    parts = (
        PilotFit.of(form, training_data.rows(own), *given, whole.process.hyper)
        for own in (sides, ~sides)
    )
    return sum(map(_score, parts)) > _score(whole)


def _score(pilot: PilotFit) -> float:
    """Return the log density of the runs, less what hyperparameters that saw them add."""
    optimism = pilot.left_out.training_data.inputs.shape[1] * (
        1.5 + len(pilot.process.hyper.ridges)
    )
    return float(pilot.left_out.log_density().sum() - optimism)


def _affinity(pilot: PilotFit, training_data: TrainingData, own: Bools) -> Floats:
    """Return the log density of every run under a pilot fit that has learned from `own`."""
    density = np.empty(len(own))
    others = training_data.rows(~own)
    density[own] = pilot.left_out.log_density()
    strangers = CrossValidation(
        others, pilot.left_out.transform, *pilot.process.predict(others.inputs)
    )
    density[~own] = strangers.log_density()
    return density


def _settle(
    policy: Policy,
    form: GaussianProcess,
    whole: PilotFit,
    sides: Bools,
    earlier: list[Memory | None],
) -> Split | None:
    """Fit both sides, moving each run to the one that explains it, unless little is gained."""
    training_data = whole.left_out.training_data
    starts = earlier
    bar = _score(whole) + _GAIN_EACH * len(training_data) + _GAIN_BESIDES
    for turn in range(3):
        if min(sides.sum(), (~sides).sum()) < LEAST_RUNS:
            return None
        low = refit_pilot(form, training_data.rows(~sides), policy.transform, starts[0])
        high = refit_pilot(form, training_data.rows(sides), policy.transform, starts[1])
        preference = _affinity(high, training_data, sides) - _affinity(low, training_data, ~sides)
        strays = np.where(sides, preference < -3, preference > 3)
        score = _score(low) + _score(high)
        if not strays.any() or turn == 2 or score < _score(whole):
            break
        sides = sides ^ strays
        starts = [low.memory, high.memory]
    if score < bar:
        return None
    gate, margins = fit_classifier(training_data.inputs, sides, _SURE, sharp=True)
    bar -= float(log_ndtr(margins).sum())
    if score < bar:
        return None
    parts = training_data.rows(~sides), training_data.rows(sides)
    models, tested = zip(
        *map(partial(fit_single, policy), parts, earlier, (low, high)), strict=True
    )
    # The cross-validated errors have the last word. They carry no optimism to allow for.
    validations = (
        CrossValidation(
            part, own.prediction.transform, own.prediction.mean[:, 0], own.prediction.variance[:, 0]
        )
        for part, own in zip(parts, tested, strict=True)
    )
    if sum(each.log_density().sum() for each in validations) < bar - _GAIN_BESIDES:
        return None
    return Split(Regimes(models, gate, whole.memory), tested, sides, margins < -_SURE)
