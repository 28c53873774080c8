"""The weights along each set of labels, multiplied out over a whole array."""

from dataclasses import dataclass
from functools import lru_cache
from math import prod

import numpy as np

from histmatch._errors import listing
from histmatch._types import Bools, Floats, Ints
from histmatch.problem.labels import Axes
from histmatch.problem.observation.coordinates import deciding_pairs
from histmatch.problem.observation.factors import Factor, factor_of
from histmatch.problem.observation.weights import Fault, PairingError, Rules, Weights, spans

_REFUSALS = {
    Fault.TWICE: "has the label {labels} more than once; keep one of each",
    Fault.FINER: (
        "has several values in each of its target's periods ({labels}). Say how they were "
        "observed, as in aggregate='mean' or aggregate='sum'"
    ),
    Fault.COARSER: (
        "has one value for a period in which its target has several ({labels}). Average the "
        "observations over the output's periods, or set interpolate=True"
    ),
    Fault.PARTIAL: (
        "does not fill {count} of its target's periods exactly ({labels}); its own labels {span}. "
        "Supply the whole of each, or leave them out of the target"
    ),
    Fault.ABSENT: (
        "lacks {count} of its target's labels ({labels}); its own {span}. Supply them, or leave "
        "them out of the target"
    ),
}


@dataclass(frozen=True, eq=False)
class PairingPlan:
    """Each sample is a weighted sum of the output, and each element is made of some samples.

    Term k adds the output's element `columns[k]` to the sample `samples[k]`. An element has several
    samples if it is aggregated over a period.
    """

    factors: list[Factor]
    rules: Rules
    samples: Ints
    columns: Ints
    weights: Floats
    elements: Ints
    shares: Floats
    days: Floats | None
    valid: Bools
    spare: Bools

    def refuse(self, needed: Bools) -> str | None:
        """Raise if a needed element cannot be had. Return the last label if the output is short."""
        ended = None
        for factor in self.factors:
            rows = np.unique(factor.rows[needed])
            faults = factor.weights.faults[rows]
            for fault, text in _REFUSALS.items():
                if len(at := rows[faults == fault]):
                    raise self._refusal(text, factor, at, fault)
            if (faults == Fault.ENDED).any():
                ended = factor.extreme(last=True)
        return ended

    def _refusal(self, text: str, factor: Factor, rows: Ints, fault: Fault) -> PairingError:
        own = factor.pairs[-1].own.axis
        span = "are none"
        if len(own):
            span = f"run from {factor.extreme(last=False)} to {factor.extreme(last=True)}"
        if own.calendar:
            span += f" in the calendar {own.calendar}"
        labels = listing(map(factor.label, rows[:4]), 3).replace("'", "")
        message = text.format(count=len(rows), labels=labels, span=span)
        if fault == Fault.ABSENT and not self.rules.interpolate and own.kind != "text":
            return PairingError(message, "; for labels in between, set interpolate=True")
        return PairingError(message)

    def apply(self, values: Floats, *, over_time: bool) -> Floats:
        """Return the target's elements from a flattened output."""
        if over_time and self.days is None:
            raise PairingError("is a rate, and has no times over which to sum it")
        with np.errstate(invalid="ignore", over="ignore"):
            terms = self.weights * values[self.columns]
            samples = np.bincount(self.samples, terms, len(self.elements))
            if self.rules.aggregate in ("min", "max"):
                extreme = np.minimum if self.rules.aggregate == "min" else np.maximum
                found = np.zeros(len(self.valid))
                found[self.elements] = samples
                extreme.at(found, self.elements, samples)
            else:
                shares = self.days if over_time and self.days is not None else self.shares
                found = np.bincount(self.elements, shares * samples, len(self.valid)).astype(float)
        return np.where(self.valid, found, np.nan)


@lru_cache(maxsize=32)
def plan_for(own: Axes, axes: Axes, at: Axes, rules: Rules) -> PairingPlan:
    """Return the plan from an output's `own` axes to a target's. Runs on one grid share it."""
    offered = {axis.key for axis in own if len(axis) > 1}
    wanted = (*axes, *(axis for axis in at if axis.key in offered))
    factors = [factor_of(own, wanted, pairs, rules) for pairs in deciding_pairs(own, wanted)]
    count = prod(map(len, axes))
    valid = np.ones(count, dtype=bool)
    for factor in factors:
        valid &= factor.weights.faults[factor.rows] == Fault.NONE

    elements = np.flatnonzero(valid)
    columns = np.zeros(len(elements), dtype=np.intp)
    shares = np.ones(len(elements))
    days = None
    periodic = next((factor for factor in factors if factor.weights.days is not None), None)
    if periodic is not None and periodic.weights.days is not None:
        owners, terms = _terms(periodic.weights, periodic.rows[elements])
        elements = elements[owners]
        columns = periodic.offsets[periodic.weights.columns[terms]]
        shares = periodic.weights.weights[terms]
        days = periodic.weights.days[terms]

    samples = np.arange(len(elements))
    weights = np.ones(len(elements))
    for factor in (each for each in factors if each is not periodic):
        owners, terms = _terms(factor.weights, factor.rows[elements[samples]])
        samples = samples[owners]
        columns = columns[owners] + factor.offsets[factor.weights.columns[terms]]
        weights = weights[owners] * factor.weights.weights[terms]

    spare = np.ones(prod(map(len, own)), dtype=bool)
    if periodic is None:
        spare[columns[weights == 1]] = False
    return PairingPlan(
        factors, rules, samples, columns, weights, elements, shares, days, valid, spare
    )


def _terms(weights: Weights, rows: Ints) -> tuple[Ints, Ints]:
    """Return for each term of the `rows` the item of `rows` that it is for, and its number."""
    order = np.argsort(weights.rows, kind="stable")
    counts = np.bincount(weights.rows, minlength=len(weights.faults))
    owners, places = spans((np.cumsum(counts) - counts)[rows], counts[rows])
    return owners, order[places]
