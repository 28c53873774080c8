"""Dividing an input's axis into cells."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from histmatch._types import Floats, Ints
from histmatch.problem.distributions import Distribution
from histmatch.problem.inputs import Categorical, Input

TAIL = 1e-3  # how much of an unbounded prior is left off each open end
_SPECK = 0.1  # a region narrower than this share of an axis falls in too few cells to be seen


def positions(kind: Input, unit: Floats) -> Floats:
    """Return where points of [0, 1] lie on an input's axis: its values, or a category's place."""
    if isinstance(kind, Categorical):
        return np.minimum(np.floor(unit * kind.levels), kind.levels - 1)
    return np.asarray(kind.from_unit(unit), dtype=float)


def limits(kind: Input, unit: Floats | None = None) -> tuple[float, float]:
    """Return an input's bounds. An open end is placed far in the tail, and beyond all of `unit`."""
    reach = positions(kind, np.concatenate([[TAIL, 1 - TAIL], [] if unit is None else unit]))
    low, high = kind.bounds
    open_below = math.isinf(low) or (kind.log and low <= 0)
    return float(reach.min() if open_below else low), float(
        reach.max() if math.isinf(high) else high
    )


@dataclass(frozen=True, eq=False)
class Bins:
    """Cells along one input, of equal width on its axis.

    `edges` are positions on the axis, and `unit_edges` the prior's probability below each.
    """

    name: str
    kind: Input
    edges: Floats
    unit_edges: Floats
    zoomed: bool

    @classmethod
    def of(cls, name: str, kind: Input, count: int, unit: Floats, zoom: bool | None) -> "Bins":
        """Make up to `count` cells; `zoom` closes in on the points `unit`, None only if needed."""
        if isinstance(kind, Categorical):
            steps = np.arange(kind.levels + 1)
            return cls(name, kind, steps - 0.5, steps / kind.levels, False)
        forward, back = (np.log, np.exp) if kind.log else (np.asarray, np.asarray)
        whole = low, high = limits(kind, unit)
        if len(unit) and zoom is not False and kind.levels > count:
            start, end = forward(np.array(whole))
            seen = forward(np.clip(positions(kind, unit), low, high))
            span = max(np.ptp(seen), 1e-9 * np.abs(seen).max(), 1e-12 * (end - start))
            if zoom or span < _SPECK * (end - start):
                low = max(low, float(back(seen.min() - 0.3 * span)))
                high = min(high, float(back(seen.max() + 0.3 * span)))
        if not kind.discrete:
            edges = (np.geomspace if kind.log else np.linspace)(low, high, count + 1)
        elif isinstance(kind, Distribution) and not kind.whole:
            edges = _around_values(kind, count)
        else:
            low = math.floor(low)
            high = math.ceil(high)
            step = math.ceil((high - low + 1) / count)
            edges = np.append(np.arange(low, high + 1, step), high + 1) - 0.5
        below = kind.prior.cdf(edges) if isinstance(kind, Distribution) else kind.to_unit(edges)
        return cls(name, kind, edges, np.clip(below, 0, 1), (low, high) != whole)

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def centres(self) -> Floats:
        """The middle of each cell on the axis."""
        low = self.edges[:-1]
        high = self.edges[1:]
        return np.sqrt(low) * np.sqrt(high) if self.kind.log else (low + high) / 2

    @property
    def unit_centres(self) -> Floats:
        """A setting in the middle of each cell, in [0, 1]."""
        if self.kind.discrete:
            return (self.unit_edges[:-1] + self.unit_edges[1:]) / 2
        return self.kind.to_unit(self.centres)

    @property
    def values(self) -> NDArray[Any]:
        """The input's value in the middle of each cell."""
        return self.kind.from_unit(self.unit_centres) if self.kind.discrete else self.centres

    @property
    def prior(self) -> Floats:
        """The prior probability of each cell."""
        return np.diff(self.unit_edges)

    def cell(self, unit: Floats) -> Ints:
        """Return the cell of each point of [0, 1], or -1 off the axis."""
        found = np.searchsorted(self.unit_edges[1:-1], unit, side="right")
        # The farthest point may itself have set an open end, give or take rounding.
        inside = (unit >= self.unit_edges[0] - 1e-14) & (unit <= self.unit_edges[-1] + 1e-14)
        return np.where(inside, found, -1)


def _around_values(kind: Distribution, count: int) -> Floats:
    """Return edges midway between the values of a discrete prior that are not whole numbers."""
    values = np.unique(positions(kind, np.linspace(0, 1, 4097)))
    half = np.diff(values).min() / 2 if len(values) > 1 else 0.5
    between = ((values[1:] + values[:-1]) / 2)[:: math.ceil(len(values) / count)]
    return np.concatenate([[values[0] - half], between, [values[-1] + half]])
