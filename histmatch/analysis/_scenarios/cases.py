"""Weighted, labelled points, and how a box is judged on them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats

from histmatch._types import Bools, Floats
from histmatch.analysis._scenarios.axes import BoxAxes, Sides, within
from histmatch.analysis._scenarios.result import Limit, meets

LEAST_COVERAGE = 0.05  # that a box must add
_SIGNIFICANT = 0.01
_ROUNDINGS = 0.25 ** np.arange(12)


class PeelingStep(NamedTuple):
    """A box, with its coverage and density among the cases that are left."""

    box: Sides
    coverage: float
    density: float


@dataclass(frozen=True, eq=False)
class Cases:
    """Points that are `wanted` or not. `weights` make them stand for the prior, and sum to 1."""

    axes: BoxAxes
    wanted: Bools
    weights: Floats

    def judge(self, box: Sides, left: Bools) -> PeelingStep:
        """Measure a box on the cases that are `left`."""
        inside = within(box, self.axes.values) & left
        hits = self.weights @ (inside & self.wanted)
        mass = self.weights @ inside
        return PeelingStep(
            box, float(hits / (self.weights @ self.wanted)), float(hits / (mass or 1))
        )

    def limits(self, box: Sides, least: float) -> dict[str, Limit]:
        """Return a box with the roundest ends at which it keeps the `least` density, if it can."""
        for rounding in _ROUNDINGS:
            limits = self.axes.limits(box, rounding)
            inside = meets(limits.values(), self.axes.table)
            if self.weights @ (inside & self.wanted) >= (least - 1e-9) * (self.weights @ inside):
                return limits
        return self.axes.limits(box)

    def adds(self, box: Sides, left: Bools) -> bool:
        """Tell whether a box is a scenario of its own, not an earlier one with its fringe."""
        new, whole = (self.judge(box, rows).coverage for rows in (left, np.ones_like(left)))
        return new >= max(LEAST_COVERAGE, 0.4 * whole)

    def prune(self, box: Sides, left: Bools, least: float) -> Sides:
        """Open each end or side beyond which the density is not clearly lower.

        A limit stays if the box would have less than the `least` density without it.
        """
        values = self.axes.values
        while box:
            inside = within(box, values) & left
            density = self.judge(box, left).density
            doubts = []
            for wider in _opened(box):
                slab = within(wider, values) & left & ~inside
                counts = [
                    [int((part & self.wanted).sum()), int((part & ~self.wanted).sum())]
                    for part in (inside, slab)
                ]
                opened = self.judge(wider, left).density
                if opened < least:
                    continue
                ratio = opened / density
                # Fisher's test, which needs cases of equal weight.
                even = self.weights.min() == self.weights.max()
                (hits, misses), (more, rest) = counts
                chance = stats.hypergeom.sf(
                    hits - 1, hits + misses + more + rest, hits + more, hits + misses
                )
                if ratio > 0.96 or (even and chance > _SIGNIFICANT):
                    doubts.append((ratio, wider))
            if not doubts:
                break
            box = max(doubts, key=lambda doubt: doubt[0])[1]
        return box


def _opened(box: Sides) -> Iterator[Sides]:
    for axis, side in box.items():
        if isinstance(side, frozenset) or math.isinf(side[0]) or math.isinf(side[1]):
            yield {a: s for a, s in box.items() if a != axis}
        else:
            yield box | {axis: (-math.inf, side[1])}
            yield box | {axis: (side[0], math.inf)}
