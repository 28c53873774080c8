"""Separating a region's points into scenarios, by KS distances and kernel densities."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from histmatch._types import Bools, Floats
from histmatch.analysis._scenarios.axes import BoxAxes, Side, Sides, holds, within
from histmatch.analysis._scenarios.box_fitter import Fitter
from histmatch.analysis._shared.region_view import constriction

_CRITICAL = 1.95  # √n × the KS distance that chance exceeds one time in a thousand
_THRIFT = 0.25
_BOX_COST = math.log(1.3)  # one more box must make the whole this much denser
_LEAST_GAIN = 0.03  # in mean log density, for a split to be looked at
_GRID = 256


@dataclass(frozen=True, eq=False)
class _BoxedPoints:
    """Some of the points, their box, and their summed log density less a charge for strays."""

    rows: Bools
    box: Sides
    merit: float


class _BoxSearch:
    """Fits boxes to groups of points, and finds the best way to part a group."""

    def __init__(self, axes: BoxAxes, rng: np.random.Generator) -> None:
        self.axes = axes
        self.fitter = Fitter(axes)
        # Spreading discrete values over their cells makes every prior exactly uniform.
        self.unit = axes.values + (rng.random(axes.values.shape) - 0.5) * self.fitter.cells
        for axis, count in axes.categories.items():
            self.unit[axis] += (axes.values[axis] + 0.5) / count - axes.values[axis]
        self.least = max(8, self.fitter.count // 100)
        self._probes = rng.random((2000, self.fitter.dim))

    def distances(self, rows: Bools) -> Floats:
        """Return each input's KS distance from its prior, among some of the points."""
        ordered = np.sort(self.unit[:, rows], axis=1)
        count = ordered.shape[1]
        found = np.abs(ordered - (np.arange(count) + 0.5) / count).max(axis=1) + 0.5 / count
        return np.asarray(found)

    def peak(self, axis: int, rows: Bools) -> Side:
        """Return the range, of those where the kernel density is above its mean, with most mass."""
        if axis in self.axes.categories:
            return frozenset({int(self.axes.counts(axis, rows).argmax())})
        counts, edges = np.histogram(self.unit[axis, rows], _GRID)
        # A third of Scott's bandwidth for a flat density, since peaks may be narrow.
        density = ndimage.gaussian_filter1d(counts / 1.0, 0.1 * _GRID * counts.sum() ** -0.2)
        ranges = [
            span
            for (span,) in ndimage.find_objects(ndimage.label(density >= density.mean() * 0.999)[0])
        ]
        best = max(ranges, key=lambda span: counts[span].sum())
        return float(edges[best.start]), float(edges[best.stop])

    def condition(self, rows: Bools) -> Iterator[Sides]:
        """Restrict the input farthest from its prior to its peak, then the next, and so on."""
        box: Sides = {}
        while len(box) < self.fitter.dim:
            distances = self.distances(rows)
            distances[list(box)] = 0
            axis = int(distances.argmax())
            if distances[axis] * math.sqrt(rows.sum()) < _CRITICAL:
                return
            box = box | {axis: self.peak(axis, rows)}
            rows = rows & holds(box[axis], self.axes.values[axis])
            if rows.sum() < self.least:
                return
            yield box

    def group(self, rows: Bools) -> _BoxedPoints:
        """Fit one box to some of the points."""
        (box,) = self.fitter.fit([{}], rows, _THRIFT)
        count = int(rows.sum())
        held = max(int((within(box, self.axes.values) & rows).sum()), 1)
        volume = max(self.fitter.volume(box), 1e-300)
        return _BoxedPoints(
            rows, box, count * (math.log(count / volume) + math.log(held / count) / _THRIFT)
        )

    def split(self, group: _BoxedPoints) -> tuple[float, list[_BoxedPoints]]:
        """Return the gain of the best way found to part a group in two, and the parts."""
        rows = group.rows
        values = self.axes.values
        cuts = []
        if steps := list(self.condition(rows)):
            core = self.fitter.fit(steps[-1:], rows, 0.5)
            wide = self.fitter.fit(core, rows, 0.15)
            cuts = [within(box, values) for box in (steps[0], *core, *wide)]
        # A ridge has no peak, and its inputs may each follow their prior. It can still be halved.
        for axis in np.argsort(-constriction(self.unit[:, rows].T))[:2]:
            cuts.append(values[axis] < np.median(values[axis, rows]))
        best: tuple[float, list[_BoxedPoints]] = (0.0, [])
        for cut in cuts:
            if min((rows & cut).sum(), (rows & ~cut).sum()) >= self.least:
                parts = [self.group(rows & cut), self.group(rows & ~cut)]
                gain = (parts[0].merit + parts[1].merit - group.merit) / self.fitter.count
                best = max(best, (gain, parts), key=lambda option: option[0])
        return best

    def volume(self, boxes: list[Sides]) -> float:
        """Estimate the share of the cube that is allowed and in at least one box."""
        total = 0.0
        cube = self.axes.cube
        for k, box in enumerate(boxes):
            share = 1.0
            if k or cube.constraint is not None:
                unit = self._probes.copy()
                for axis, side in box.items():
                    if isinstance(side, frozenset):
                        codes = np.array(sorted(side))[(unit[:, axis] * len(side)).astype(int)]
                        unit[:, axis] = (codes + 0.5) / self.axes.categories[axis]
                    else:
                        low = max(side[0], 0)
                        unit[:, axis] = low + unit[:, axis] * (min(side[1], 1) - low)
                new = cube.allowed(unit)
                values = unit.T
                for axis, count in self.axes.categories.items():
                    values[axis] = np.floor(values[axis] * count)
                for earlier in boxes[:k]:
                    new &= ~within(earlier, values)
                share = max(float(new.mean()), 1 / len(new))
            total += share * self.fitter.volume(box)
        return total

    def cost(self, boxes: list[Sides] | None) -> float:
        """Return what a set of boxes is judged by: few, small, and holding many points."""
        if not boxes:
            return math.inf
        held = float(self.fitter.covered(boxes).mean())
        size = math.log(max(self.volume(boxes), 1e-300))
        return size - math.log(held) / _THRIFT + _BOX_COST * len(boxes)


def separate(axes: BoxAxes, coverage: float, most: int, rng: np.random.Generator) -> list[Sides]:
    """Return at most `most` boxes that together hold the share `coverage` of the points."""
    search = _BoxSearch(axes, rng)
    fitter = search.fitter
    whole = search.group(np.ones(fitter.count, dtype=bool))
    options: list[list[Sides] | None] = [
        [{}],
        fitter.reach([whole.box], coverage) or fitter.reach([{}], coverage, 12),
    ]
    groups = {whole: search.split(whole)} if most > 1 else {}
    # An early cut may pass through a piece, so go a little too far and then take boxes away.
    while groups and len(groups) < most + 2:
        parent = max(groups, key=lambda group: groups[group][0])
        if groups[parent][0] < _LEAST_GAIN:
            break
        groups |= {part: search.split(part) for part in groups.pop(parent)[1]}
        options.append(fitter.reach([group.box for group in groups], coverage))
    best = min((boxes for boxes in options if boxes), key=search.cost)
    while len(best) > 1:
        fewer = [best[:k] + best[k + 1 :] for k in range(len(best))]
        fewer.sort(key=lambda boxes: -fitter.covered(boxes).sum())
        trial = min((fitter.reach(boxes, coverage) for boxes in fewer[:3]), key=search.cost)
        if trial is None or (len(best) <= most and search.cost(trial) > search.cost(best)):
            break
        options.append(best := trial)
    best = min((boxes for boxes in options if boxes and len(boxes) <= most), key=search.cost)
    best = [fitter.simplify(box, search.volume) for box in best]
    for box in sorted(best, key=fitter.volume):
        others = [other for other in best if other is not box]
        if fitter.covered(others).sum() == fitter.covered(best).sum():
            best = others
    return best
