"""Fitting the sides of boxes to uniform points of a region."""

import math
from collections.abc import Callable

import numpy as np

from histmatch._types import Bools, Ints
from histmatch.analysis._scenarios.axes import OPEN, BoxAxes, Side, Sides, holds, within

_CHANCE = 3.0  # points that an end must gain; on an idle input, chance rarely gains one
_THRIFTS = 0.5 * 0.8 ** np.arange(24)
_WORTHWHILE = 0.96  # a limit stays if the box without it has less than this of its density


class Fitter:
    """Moves sides to maximise log(coverage) − thrift × log(volume), one input at a time.

    A slab then belongs to a box if its density is above `thrift` times that of the boxes. No scale
    enters, so a region of any size is treated alike. Volumes here ignore the constraint.
    """

    def __init__(self, axes: BoxAxes) -> None:
        self.axes = axes
        self.values = axes.values
        self.cells = axes.cells()
        self.dim, self.count = self.values.shape
        self._order = np.argsort(self.values, axis=1)

    def width(self, axis: int, side: Side) -> float:
        """Return the prior probability of a side."""
        if isinstance(side, frozenset):
            return len(side) / self.axes.categories[axis]
        return max(min(side[1], 1) - max(side[0], 0), 1e-15)

    def volume(self, box: Sides) -> float:
        """Return a box's share of the cube."""
        return math.prod(self.width(axis, side) for axis, side in box.items())

    def covered(self, boxes: list[Sides]) -> Bools:
        """Tell which points lie in any box."""
        inside = np.zeros(self.count, dtype=bool)
        for box in boxes:
            inside |= within(box, self.values)
        return inside

    def _side(self, axis: int, rows: Bools, price: float) -> Side | None:
        """Return the side that maximises the points held less `price` × width, or None if open."""
        if axis in self.axes.categories:
            counts = self.axes.counts(axis, rows)
            gains = counts - price / len(counts)
            dropped = (gains < 0) & (counts < counts.max())
            worth = -gains[dropped].sum() > _CHANCE
            return frozenset(np.flatnonzero(~dropped).tolist()) if worth else None
        order: Ints = self._order[axis][rows[self._order[axis]]]
        middles = self.values[axis][order]
        half = self.cells[axis][order] / 2
        ranks = np.arange(len(order))
        starts = price * (middles - half) - ranks
        stops = ranks + 1 - price * (middles + half)
        last = int((np.maximum.accumulate(starts) + stops).argmax())
        first = int(starts[: last + 1].argmax())
        # The margin keeps a point that defines an end inside it, whatever the rounding.
        low = middles[first] - half[first] - 1e-14 if starts[first] > _CHANCE else -math.inf
        gain = stops[last] - (len(order) - price)
        side = float(low), float(middles[last] + half[last] + 1e-14 if gain > _CHANCE else math.inf)
        return None if side == OPEN else side

    def fit(self, boxes: list[Sides], rows: Bools, thrift: float, sweeps: int = 6) -> list[Sides]:
        """Improve `boxes` together, as a cover of the points `rows`."""
        boxes = [dict(box) for box in boxes]
        for _ in range(sweeps):
            before = self.covered(boxes)
            for k, box in enumerate(boxes):
                others = boxes[:k] + boxes[k + 1 :]
                taken = self.covered(others) & rows
                self._sweep(
                    box, rows & ~taken, int(taken.sum()), sum(map(self.volume, others)), thrift
                )
            if np.count_nonzero((before != self.covered(boxes)) & rows) <= 0.005 * rows.sum():
                break
        return boxes

    def _sweep(self, box: Sides, free: Bools, taken: int, spent: float, thrift: float) -> None:
        misses = np.where(free, 0, 2)
        for axis, side in box.items():
            misses += ~holds(side, self.values[axis])
        inside = misses == 0
        volume = self.volume(box)
        for axis in range(self.dim):
            if not (held := np.count_nonzero(inside)):
                return
            old = box.pop(axis, None)
            if old is not None:
                misses -= ~holds(old, self.values[axis])
                inside = misses == 0
            price = thrift * (held + taken) / (volume + spent) * self.volume(box)
            if (new := self._side(axis, inside, price)) is not None:
                box[axis] = new
                misses += ~holds(new, self.values[axis])
                inside = misses == 0
            volume = self.volume(box)

    def reach(self, boxes: list[Sides], coverage: float, rung: int = 4) -> list[Sides] | None:
        """Return the tightest fit with this `coverage`, or None if these boxes cannot reach it."""
        rows = np.ones(self.count, dtype=bool)
        best = None
        rising = None
        while 0 <= rung < len(_THRIFTS):
            boxes = self.fit(boxes, rows, _THRIFTS[rung], 3)
            enough = bool(self.covered(boxes).mean() >= coverage)
            best = boxes if enough else best
            if rising is not None and enough != rising:
                break
            rising = enough
            rung = rung + (-1 if enough else 1)
        return best

    def simplify(self, box: Sides, volume: Callable[[list[Sides]], float]) -> Sides:
        """Drop the limits that hardly raise a box's density, the least useful first."""

        def density(sides: Sides) -> float:
            return float(within(sides, self.values).sum() / max(volume([sides]), 1e-300))

        while box:
            options = [{a: s for a, s in box.items() if a != axis} for axis in box]
            best = max(options, key=density)
            if density(best) < _WORTHWHILE * density(box):
                break
            box = best
        return box
