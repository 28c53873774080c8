"""Splitting an output at a jump."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from histmatch._types import Bools, Floats
from histmatch.emulators.process.gaussian_process import GaussianProcess
from histmatch.emulators.process.preparation import LEAST_RUNS
from histmatch.learning.checks import Check
from histmatch.learning.classifier import fit_classifier
from histmatch.learning.drafts import Draft, redraft
from histmatch.learning.fits import Examples, LeftOut, Policy
from histmatch.learning.jumps import propose_sides
from histmatch.learning.single import fit_single
from histmatch.models.regimes import Regimes
from histmatch.models.scaled import Memory
from histmatch.models.trials import explaining

_SURE = 2.5  # the classifier's margin, in standard deviations, at which a side is dismissed
# The sides are chosen after seeing the runs, which flatters a split by up to about one unit of
# log density a run. Real jumps gain five to ten.
_GAIN_EACH, _GAIN_BESIDES = 1.5, 30.0


class Split(NamedTuple):
    """Two regimes, the test of each side, and which runs are on the second.

    `dismissed` marks the runs whose own side the classifier rules out when they are left out.
    """

    model: Regimes
    tested: tuple[Check, Check]
    sides: Bools
    dismissed: Bools


def split(
    policy: Policy, form: GaussianProcess, whole: Draft, before: Regimes | None
) -> Split | None:
    """Look for a jump, and return two regimes if they predict left-out runs far better."""
    examples, transform = whole.left_out.examples, whole.left_out.transform
    # A rounded or counted output is a staircase, which a nugget describes better than two sides.
    stairs = (np.unique(examples.outputs, return_counts=True)[1] > 1).sum() > 2
    if stairs or (before is None and whole.left_out.ample):
        return None
    if before is not None:
        sides = explaining(before.branches(examples.inputs), examples.outputs[:, None]) == 1
        if found := _settle(policy, form, whole, sides, [side.memory for side in before.sides]):
            return found
    for sides in propose_sides(examples.inputs, examples.outputs, transform):
        if _promising(form, whole, sides) and (
            found := _settle(policy, form, whole, sides, [None, None])
        ):
            return found
    return None


def _promising(form: GaussianProcess, whole: Draft, sides: Bools) -> bool:
    """Tell whether the sides gain anything on the whole's own scale, before each seeks another."""
    examples, given = whole.left_out.examples, (whole.scale, whole.left_out.transform)
    if len(examples) <= 150 or min(sides.sum(), (~sides).sum()) < LEAST_RUNS:
        return True
    form = replace(form, ridges=0)
    parts = (
        Draft.of(form, examples.rows(own), *given, whole.process.hyper) for own in (sides, ~sides)
    )
    return sum(map(_score, parts)) > _score(whole)


def _score(draft: Draft) -> float:
    """Return the log density of the runs, less what hyperparameters that saw them add."""
    optimism = draft.left_out.examples.inputs.shape[1] * (1.5 + len(draft.process.hyper.ridges))
    return float(draft.left_out.log_density().sum() - optimism)


def _affinity(draft: Draft, examples: Examples, own: Bools) -> Floats:
    """Return the log density of every run under a draft that has learned from `own`."""
    density, others = np.empty(len(own)), examples.rows(~own)
    density[own] = draft.left_out.log_density()
    strangers = LeftOut(others, draft.left_out.transform, *draft.process.predict(others.inputs))
    density[~own] = strangers.log_density()
    return density


def _settle(
    policy: Policy, form: GaussianProcess, whole: Draft, sides: Bools, earlier: list[Memory | None]
) -> Split | None:
    """Fit both sides, moving each run to the one that explains it, unless little is gained."""
    examples, starts = whole.left_out.examples, earlier
    bar = _score(whole) + _GAIN_EACH * len(examples) + _GAIN_BESIDES
    for turn in range(3):
        if min(sides.sum(), (~sides).sum()) < LEAST_RUNS:
            return None
        low = redraft(form, examples.rows(~sides), policy.transform, starts[0])
        high = redraft(form, examples.rows(sides), policy.transform, starts[1])
        preference = _affinity(high, examples, sides) - _affinity(low, examples, ~sides)
        strays = np.where(sides, preference < -3, preference > 3)
        score = _score(low) + _score(high)
        if not strays.any() or turn == 2 or score < _score(whole):
            break
        sides, starts = sides ^ strays, [low.memory, high.memory]
    if score < bar:
        return None
    gate, margins = fit_classifier(examples.inputs, sides, _SURE, sharp=True)
    bar -= float(log_ndtr(margins).sum())
    if score < bar:
        return None
    parts = examples.rows(~sides), examples.rows(sides)
    models, tested = zip(
        *map(partial(fit_single, policy), parts, earlier, (low, high)), strict=True
    )
    # The blind errors have the last word. They carry no optimism, so the slack for that is spared.
    blind = (
        LeftOut(part, own.blind.transform, own.blind.mean[:, 0], own.blind.variance[:, 0])
        for part, own in zip(parts, tested, strict=True)
    )
    if sum(each.log_density().sum() for each in blind) < bar - _GAIN_BESIDES:
        return None
    return Split(Regimes(models, gate, whole.memory), tested, sides, margins < -_SURE)
