"""An output with a jump: an expert on each side, and a classifier for the side."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr

from histmatch._types import Bools, Floats
from histmatch.emulators.calibration import calibrated
from histmatch.emulators.classifier import Classifier
from histmatch.emulators.expert import Examples, Expert, Policy, restore_expert
from histmatch.emulators.jumps import propose_sides
from histmatch.emulators.process.preparation import LEAST_RUNS
from histmatch.emulators.selection import select

_SURE = 2.5  # the classifier's margin, in standard deviations, at which a side is dismissed
# The sides are chosen after seeing the runs, which flatters a split by up to about one unit of
# log density a run. Real jumps gain five to ten.
_GAIN_EACH, _GAIN_BESIDES = 1.5, 30.0


@dataclass(frozen=True, eq=False)
class Regimes:
    """Two experts, for the runs whose `sides` are false and true.

    `rival` is the recipe of the single expert that they beat, which gets another try next time.
    """

    experts: tuple[Expert, Expert]
    gate: Classifier
    sides: Bools
    rival: dict[str, Any]

    def possible(self, points: Floats) -> tuple[Floats, Bools, Bools]:
        """Return the chance of the second side, and where each side cannot yet be dismissed."""
        margin = self.gate.margin(points)
        return ndtr(margin), margin < _SURE, margin > -_SURE

    def side_of(self, points: Floats, values: Floats) -> Bools:
        """Tell which runs are better explained by the second side."""
        low, high = (np.log1p(e.errors(points, values) ** 2 / 4) for e in self.experts)
        margin = self.gate.margin(points)
        return np.asarray(3 * (high - low) < np.clip(margin * np.abs(margin), -6, 6))

    def recipe(self) -> dict[str, Any]:
        """Return plain data from which `restore_model` rebuilds this one."""
        return {
            "experts": [expert.recipe() for expert in self.experts],
            "gate": self.gate.recipe(),
            "sides": self.sides.tolist(),
            "rival": self.rival,
        }


def restore_model(policy: Policy, examples: Examples, recipe: dict[str, Any]) -> Expert | Regimes:
    """Rebuild one output's model on the examples that it was fitted to."""
    if "sides" not in recipe:
        return restore_expert(policy, examples, recipe)
    sides = np.array(recipe["sides"], dtype=bool)
    low = restore_expert(policy, examples.rows(~sides), recipe["experts"][0])
    high = restore_expert(policy, examples.rows(sides), recipe["experts"][1])
    gate = Classifier.restore(examples.inputs, recipe["gate"])
    return Regimes((low, high), gate, sides, recipe["rival"])


def split(policy: Policy, whole: Expert, before: Regimes | None) -> Regimes | None:
    """Look for a jump, and return two regimes if they predict left-out runs far better."""
    examples = whole.examples
    # A rounded or counted output is a staircase, which a nugget describes better than two sides.
    stairs = (np.unique(examples.outputs, return_counts=True)[1] > 1).sum() > 2
    if stairs or (before is None and whole.ample()):
        return None
    bar = _score(whole) + _GAIN_EACH * len(examples.outputs) + _GAIN_BESIDES
    if before is not None:
        sides = before.side_of(examples.inputs, examples.outputs)
        recipes = [expert.recipe() for expert in before.experts]
        if found := _settle(policy, whole, sides, recipes, bar):
            return found
    # A scale chosen to suit one surface across a jump may suit neither side of it.
    scales = [whole.transform.forward(examples.outputs)]
    if whole.transform.name != "identity":
        scales.append(examples.outputs)
    for sides in propose_sides(examples.inputs, scales):
        if found := _settle(policy, whole, sides, [None, None], bar):
            return found
    return None


def _score(expert: Expert) -> float:
    return float(expert.log_density().sum()) - expert.optimism()


def _affinity(expert: Expert, examples: Examples, own: Bools) -> Floats:
    """Return the log density of every run under an expert that has learned from `own`."""
    density = np.empty(len(own))
    density[own] = expert.log_density()
    others = examples.rows(~own)
    stranger = replace(expert, examples=others, left_out=expert.emulator.predict(others.inputs))
    density[~own] = stranger.log_density()
    return density


def _settle(
    policy: Policy, whole: Expert, sides: Bools, earlier: list[Any], bar: float
) -> Regimes | None:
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
        sides, starts = sides ^ strays, [low.recipe(), high.recipe()]
    if score < bar:
        return None
    gate = Classifier.fit(examples.inputs, sides, sharp=True)
    if score + gate.evidence.sum() < bar:
        return None
    experts = calibrated(low, earlier[0]), calibrated(high, earlier[1])
    return Regimes(experts, gate, sides, whole.recipe())
