"""Splitting an output at a jump."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from histmatch._types import Bools, Floats
from histmatch.emulators.process.preparation import LEAST_RUNS
from histmatch.learning.calibration import calibrated
from histmatch.learning.classifier import fit_classifier
from histmatch.learning.fits import Examples, Fit, Policy
from histmatch.learning.jumps import propose_sides
from histmatch.learning.selection import select
from histmatch.models.regimes import Regimes
from histmatch.models.scaled import Start
from histmatch.models.trials import explaining

_SURE = 2.5  # the classifier's margin, in standard deviations, at which a side is dismissed
# The sides are chosen after seeing the runs, which flatters a split by up to about one unit of
# log density a run. Real jumps gain five to ten.
_GAIN_EACH, _GAIN_BESIDES = 1.5, 30.0


class Split(NamedTuple):
    """Two regimes, the fit on each side, and which runs are on the second."""

    model: Regimes
    fits: tuple[Fit, Fit]
    sides: Bools


def split(policy: Policy, whole: Fit, before: Regimes | None) -> Split | None:
    """Look for a jump, and return two regimes if they predict left-out runs far better."""
    examples = whole.examples
    # A rounded or counted output is a staircase, which a nugget describes better than two sides.
    stairs = (np.unique(examples.outputs, return_counts=True)[1] > 1).sum() > 2
    if stairs or (before is None and whole.ample()):
        return None
    bar = _score(whole) + _GAIN_EACH * len(examples.outputs) + _GAIN_BESIDES
    if before is not None:
        sides = explaining(before.branches(examples.inputs), examples.outputs[:, None]) == 1
        starts = [side.start for side in before.sides]
        if found := _settle(policy, whole, sides, starts, bar):
            return found
    # A scale chosen to suit one surface across a jump may suit neither side of it.
    scales = [whole.transform.forward(examples.outputs)]
    if whole.transform.name != "identity":
        scales.append(examples.outputs)
    for sides in propose_sides(examples.inputs, scales):
        if found := _settle(policy, whole, sides, [None, None], bar):
            return found
    return None


def _score(fit: Fit) -> float:
    return float(fit.log_density().sum()) - fit.optimism()


def _affinity(fit: Fit, examples: Examples, own: Bools) -> Floats:
    """Return the log density of every run under a fit that has learned from `own`."""
    density = np.empty(len(own))
    density[own] = fit.log_density()
    others = examples.rows(~own)
    stranger = replace(fit, examples=others, left_out=fit.model.emulator.predict(others.inputs))
    density[~own] = stranger.log_density()
    return density


def _settle(
    policy: Policy, whole: Fit, sides: Bools, earlier: list[Start | None], bar: float
) -> Split | None:
    """Fit both sides, moving each run to the side that explains it; give up short of `bar`."""
    examples, starts = whole.examples, earlier
    for turn in range(3):
        if min(sides.sum(), (~sides).sum()) < LEAST_RUNS:
            return None
        low = select(policy, examples.rows(~sides), starts[0])
        high = select(policy, examples.rows(sides), starts[1])
        preference = _affinity(high, examples, sides) - _affinity(low, examples, ~sides)
        strays = np.where(sides, preference < -3, preference > 3)
        score = _score(low) + _score(high)
        if not strays.any() or turn == 2 or score < _score(whole):
            break
        sides, starts = sides ^ strays, [low.model.start, high.model.start]
    if score < bar:
        return None
    gate, evidence = fit_classifier(examples.inputs, sides, _SURE, sharp=True)
    if score + evidence < bar:
        return None
    low, high = calibrated(policy, low, earlier[0]), calibrated(policy, high, earlier[1])
    return Split(Regimes((low.model, high.model), gate, whole.model.start), (low, high), sides)
