"""Splitting an output at a jump.

A distance nugget would pass the runs beyond a jump off as noise, and leave the cut to predict
across it. So a split is earned without that nugget. Once earned it stands, however few of the later
runs fall beyond the jump.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from histmatch._types import Bools, Floats
from histmatch.emulators._process.gaussian_process import GaussianProcess
from histmatch.emulators._process.preparation import LEAST_RUNS
from histmatch.learning.classifier import fit_classifier
from histmatch.learning.comparison import accurate_enough, is_earned
from histmatch.learning.cross_validation import CalibratedCrossValidation, CrossValidation
from histmatch.learning.jumps import FLATTERY, propose_sides
from histmatch.learning.pilot_fits import PilotFit, pilot, refit_pilot, without_outliers
from histmatch.learning.single import fit_single
from histmatch.learning.training import Policy, TrainingData
from histmatch.models.regimes import Regimes
from histmatch.models.scaled import Memory
from histmatch.models.validation_errors import explaining

_SURE = 2.5  # the classifier's margin, in standard deviations, at which a side is dismissed


class Split(NamedTuple):
    """Two regimes, the test of each side, and which runs are on the second.

    `dismissed` marks the runs whose own side the classifier rules out when they are left out.
    """

    model: Regimes
    tested: tuple[CalibratedCrossValidation, CalibratedCrossValidation]
    sides: Bools
    dismissed: Bools


class _Division(NamedTuple):
    """Which runs are on the second side, and a pilot fit to each side."""

    sides: Bools
    pilots: tuple[PilotFit, PilotFit]


def renew_split(
    policy: Policy, form: GaussianProcess, training_data: TrainingData, before: Regimes
) -> Split | None:
    """Return earlier regimes brought up to these runs, unless a side has lost its runs."""
    branches = before.branches(training_data.inputs)
    sides = explaining(branches, training_data.outputs[:, None]) == 1
    memories = [side.memory for side in before.sides]
    division = _settle(policy, form, training_data, sides, memories)
    return division and _fit(policy, training_data, division, memories, before.rival)


def split(policy: Policy, form: GaussianProcess, whole: PilotFit) -> Split | None:
    """Look for a jump, and return two regimes if they predict left-out runs far better."""
    training_data = whole.left_out.training_data
    if _is_staircase(training_data.outputs) or not _worth_searching(whole):
        return None
    proposals = propose_sides(training_data.inputs, training_data.outputs, whole.left_out.transform)
    if not proposals:
        return None
    unsharpened = replace(training_data, remoteness=None)
    single = whole
    if whole.process.hyper.distance_nugget:
        single = pilot(form, unsharpened, policy.transform)
    bar = _best_single(policy, form, single) + FLATTERY
    for sides in proposals:
        division = _settle(policy, form, unsharpened, sides, [None, None], bar - FLATTERY)
        if division is None:
            continue
        gains = _merged(division.sides, *map(_density, division.pilots)) - bar
        if not is_earned(gains):
            continue
        chances = log_ndtr(
            fit_classifier(training_data.inputs, division.sides, _SURE, sharp=True)[1]
        )
        if not is_earned(gains + chances):
            continue
        found = _fit(policy, training_data, division, [None, None], whole.memory)
        if is_earned(_tested_density(training_data, found) + chances - bar):
            return found
    return None


def _best_single(policy: Policy, form: GaussianProcess, single: PilotFit) -> Floats:
    """Return each run's log density under one surface, without outliers too few for a regime.

    With a few neighbours, those could else pass for one.
    """
    densities = _density(single)
    clean = without_outliers(form, single, policy.transform)
    kept = np.isin(single.left_out.training_data.ids, clean.left_out.training_data.ids)
    if (~kept).sum() < LEAST_RUNS:
        densities[kept] = _density(clean)
    return densities


def _is_staircase(outputs: Floats) -> bool:
    """Tell whether outputs are rounded or counted, which a nugget describes better than sides."""
    repeats = np.unique(outputs, return_counts=True)[1]
    return bool((repeats > 1).sum() > 2)


def _worth_searching(whole: PilotFit) -> bool:
    """Tell whether a model is being chosen and could be better, or shows the sign of a jump."""
    left_out = whole.left_out
    choosing = whole.chosen_at == len(left_out.training_data)
    return (choosing and not accurate_enough(left_out)) or _hides_misses(left_out)


def _hides_misses(left_out: CrossValidation) -> bool:
    """Tell whether any run misses the target by over twice as much as the others predict."""
    training_data = left_out.training_data
    low, high = training_data.focus
    both = np.array([training_data.outputs, left_out.transform.inverse(left_out.mean)])
    actual, predicted = np.abs(both - (low + high) / 2)
    return bool((actual > 2 * predicted + high - low).any())


def _merged(sides: Bools, first: Floats, second: Floats) -> Floats:
    """Return the values of both sides' runs, in the order of all the runs."""
    values = np.empty(len(sides))
    values[~sides] = first
    values[sides] = second
    return values


def _density(fit: PilotFit) -> Floats:
    """Return each run's log density, less its share of what hyperparameters that saw it add."""
    runs, dim = fit.left_out.training_data.inputs.shape
    optimism = dim * (1.5 + len(fit.process.hyper.ridges))
    return np.asarray(fit.left_out.log_density() - optimism / runs)


def _tested_density(training_data: TrainingData, found: Split) -> Floats:
    """Return each run's cross-validated log density on its own side."""
    densities = []
    for own, tested in zip((~found.sides, found.sides), found.tested, strict=True):
        branch = tested.prediction
        moments = branch.mean[:, 0], branch.variance[:, 0]
        validation = CrossValidation(training_data.rows(own), branch.transform, *moments)
        densities.append(validation.log_density())
    return _merged(found.sides, *densities)


def _affinity(fit: PilotFit, training_data: TrainingData, own: Bools) -> Floats:
    """Return the log density of every run under a pilot fit that has learned from `own`."""
    others = training_data.rows(~own)
    strangers = CrossValidation(others, fit.left_out.transform, *fit.process.predict(others.inputs))
    return _merged(own, strangers.log_density(), fit.left_out.log_density())


def _settle(
    policy: Policy,
    form: GaussianProcess,
    training_data: TrainingData,
    sides: Bools,
    memories: list[Memory | None],
    single: Floats | None = None,
) -> _Division | None:
    """Fit both sides, and move each run to the one that explains it.

    Give up if they do worse than the log densities of a `single` model.
    """
    division = None
    for _ in range(3):
        if min(sides.sum(), (~sides).sum()) < LEAST_RUNS:
            break
        low = refit_pilot(form, training_data.rows(~sides), policy.transform, memories[0])
        high = refit_pilot(form, training_data.rows(sides), policy.transform, memories[1])
        if single is not None and _density(low).sum() + _density(high).sum() < single.sum():
            break
        division = _Division(sides, (low, high))
        preference = _affinity(high, training_data, sides) - _affinity(low, training_data, ~sides)
        strays = np.where(sides, preference < -3, preference > 3)
        if not strays.any():
            break
        sides = sides ^ strays
        memories = [low.memory, high.memory]
    return division


def _fit(
    policy: Policy,
    training_data: TrainingData,
    division: _Division,
    memories: list[Memory | None],
    rival: Memory | None,
) -> Split:
    """Fit and cross-validate each side's model, and the classifier between them."""
    sides = division.sides
    gate, margins = fit_classifier(training_data.inputs, sides, _SURE, sharp=True)
    fits = []
    for own, memory, first in zip((~sides, sides), memories, division.pilots, strict=True):
        # A new split's pilot fits had no distance nugget, which its models may have.
        alike = (first.left_out.training_data.remoteness is None) == (
            training_data.remoteness is None
        )
        fits.append(fit_single(policy, training_data.rows(own), memory, first if alike else None))
    models, tested = zip(*fits, strict=True)
    return Split(Regimes(models, gate, rival), tested, sides, margins < -_SURE)
