"""PRIM, the patient rule induction method (Friedman and Fisher 1999), on weighted cases."""

import math
from collections.abc import Iterator

import numpy as np

from histmatch._types import Bools
from histmatch.analysis._scenarios.axes import OPEN, Side, Sides, holds, within
from histmatch.analysis._scenarios.cases import LEAST_COVERAGE, Cases, PeelingStep

_FEWEST = 8  # cases in a box


def _ends(box: Sides, axis: int) -> tuple[float, float]:
    side = box.get(axis, OPEN)
    assert not isinstance(side, frozenset)
    return side


def _peel(cases: Cases, box: Sides, left: Bools, patience: float) -> list[PeelingStep]:
    """Take off, again and again, the thin slab in which wanted cases are scarcest."""
    axes = cases.axes
    inside = left & within(box, axes.values)
    good = cases.weights * cases.wanted
    orders = [order[inside[order]] for order in np.argsort(axes.values, axis=1)]
    path = [cases.judge(box, left)]
    while path[-1].density < 1 - 1e-12 and len(path) < 2000:
        options: list[tuple[float, int, Side]] = []
        mass = cases.weights[orders[0]].sum()
        hits = good[orders[0]].sum()
        for axis, order in enumerate(orders):
            weights = cases.weights[order]
            goods = good[order]
            slabs: list[tuple[float, float, Side]] = []
            if axis in axes.categories:
                masses = axes.counts(axis, order, weights)
                found = axes.counts(axis, order, goods)
                allowed = box.get(axis, frozenset(range(len(masses))))
                assert isinstance(allowed, frozenset)
                slabs = [(masses[k], found[k], allowed - {k}) for k in sorted(allowed)]
            else:
                values = axes.values[axis][order]
                low, high = _ends(box, axis)
                marks = np.searchsorted(weights.cumsum(), [patience * mass, (1 - patience) * mass])
                # Equal values go together, and a cut lies midway between two cases.
                a = int(np.searchsorted(values, values[marks[0]], "right"))
                b = int(np.searchsorted(values, values[min(marks[1], len(values) - 1)], "left"))
                if a < len(values):
                    cut = float(values[a - 1] + values[a]) / 2
                    slabs.append((weights[:a].sum(), goods[:a].sum(), (cut, high)))
                if b > 0:
                    cut = float(values[b - 1] + values[b]) / 2
                    slabs.append((weights[b:].sum(), goods[b:].sum(), (low, cut)))
            options += [
                (((hits - lost) / (mass - size) - hits / mass) / size, axis, side)
                for size, lost, side in slabs
                if 0 < size < mass * (1 - 1e-9)
            ]
        if not options:
            break
        _, axis, side = max(options, key=lambda option: option[0])
        kept = holds(side, axes.values[axis])
        box = box | {axis: side}
        orders = [order[kept[order]] for order in orders]
        step = cases.judge(box, left)
        if len(orders[0]) < _FEWEST or step.coverage < LEAST_COVERAGE / 2:
            break
        path.append(step)
    return path


def _widened(cases: Cases, box: Sides, left: Bools, patience: float) -> Iterator[Sides]:
    """Yield the box with one more slab, thin or thick, on each of its faces."""
    axes = cases.axes
    mass = cases.weights @ (within(box, axes.values) & left)
    for axis, side in box.items():
        if isinstance(side, frozenset):
            for k in sorted(set(range(axes.categories[axis])) - side):
                yield box | {axis: side | {k}}
            continue
        line = within(box, axes.values, axis) & left
        for sign, end in zip((-1, 1), side, strict=True):
            beyond = np.flatnonzero(line & (sign * axes.values[axis] > sign * end))
            if not len(beyond):
                continue
            beyond = beyond[np.argsort(sign * axes.values[axis, beyond])]
            sizes = np.array([0.5, 4]) * patience * mass
            for mark in np.searchsorted(cases.weights[beyond].cumsum(), sizes):
                new = (
                    float(axes.values[axis, beyond[mark]])
                    if mark < len(beyond) - 1
                    else sign * math.inf
                )
                yield box | {axis: (new, side[1]) if sign < 0 else (side[0], new)}


def _paste(
    cases: Cases, step: PeelingStep, left: Bools, asked: float, patience: float
) -> PeelingStep:
    """Add the densest slab, while it is half as dense as the goal and the box stays above that.

    The goal is the density `asked` for, or the box's own if that is less.
    """
    goal = min(asked, step.density)
    if not goal:
        return step
    while True:
        best = None
        best_density = goal / 2
        for box in _widened(cases, step.box, left, patience):
            wider = cases.judge(box, left)
            if wider.coverage > step.coverage and wider.density >= goal:
                added = wider.coverage / wider.density - step.coverage / step.density
                if (
                    density := (wider.coverage - step.coverage) / max(added, 1e-300)
                ) > best_density:
                    best = wider
                    best_density = density
        if best is None:
            break
        step = best
    return cases.judge(cases.prune(step.box, left, asked if step.density >= asked else 0), left)


def _halved(cases: Cases, box: Sides, left: Bools, among: Sides) -> Sides | None:
    """Return the better side of a box's widest gap, on an axis that `among` limits, if any."""
    rows = np.flatnonzero(within(box, cases.axes.values) & left)
    weights = cases.weights[rows]
    wanted = cases.wanted[rows]
    good = weights * wanted
    density = good.sum() / weights.sum()
    # A gap must lack a tenth of the box's wanted cases, and more of them than chance would.
    best = good.sum() * max(0.1, 6 / max(int(wanted.sum()), 1))
    half = None
    for axis in sorted(set(among) - set(cases.axes.categories)):
        values = cases.axes.values[axis, rows]
        order = np.argsort(values)
        values = values[order]
        held = good[order].cumsum()
        lack = density * weights[order].cumsum() - 3 * held
        ends = np.flatnonzero((np.diff(values) > 0) & (abs(held[:-1] / held[-1] - 0.5) < 0.4))
        if not len(ends):
            continue
        gaps = lack[ends] - np.minimum.accumulate(lack[ends])
        if gaps.max() > best:
            best = gaps.max()
            stop = int(ends[gaps.argmax()])
            low, high = _ends(box, axis)
            cut = float(values[stop] + values[stop + 1]) / 2
            half = box | {axis: (low, cut) if held[stop] > held[-1] / 2 else (cut, high)}
    return half


def _search(
    cases: Cases, left: Bools, density: float, patience: float
) -> tuple[PeelingStep, list[PeelingStep]]:
    """Return one box, and the peels that led to it."""

    def merit(step: PeelingStep) -> tuple[bool, bool, float]:
        reaches = step.density >= density and step.coverage >= LEAST_COVERAGE
        return reaches, step.density >= 0.9 * density, step.coverage * step.density

    path = _peel(cases, {}, left, patience)
    done = 0
    tries: list[tuple[PeelingStep, list[PeelingStep]]] = []
    while True:
        usable = [step for step in path if step.coverage >= LEAST_COVERAGE] or path
        dense = [step for step in usable if step.density >= density]
        # Pasting regrows a box from late in the path, often in a better shape.
        starts = [dense[k] for k in sorted({0, len(dense) // 2, len(dense) - 1})] if dense else []
        starts = starts or [max(path, key=merit), usable[-1]]
        tries += [(_paste(cases, start, left, density, patience), path) for start in starts]
        # Thin peels cannot see past one piece to a gap behind it, so they shave all pieces alike.
        # Go back to the first box that shows a gap, and cut it there.
        halves = (
            (k, _halved(cases, path[k].box, left, path[-1].box)) for k in range(done, len(path), 8)
        )
        at, half = next(((k, half) for k, half in halves if half is not None), (0, None))
        if half is None or len(tries) > 12:
            return max(tries, key=lambda option: merit(option[0]))
        path = path[: at + 1] + _peel(cases, half, left, patience)
        done = at + 1


def cover(
    cases: Cases, density: float, coverage: float, most: int, patience: float
) -> list[tuple[Sides, list[PeelingStep]]]:
    """Return boxes with their peeling paths, each found among the cases the others left.

    A path ends with its box after pasting.
    """
    left = np.ones(len(cases.wanted), dtype=bool)
    held = 0.0
    found: list[tuple[Sides, list[PeelingStep]]] = []
    while len(found) < most and held < coverage and (left & cases.wanted).any():
        step, path = _search(cases, left, density, patience)
        if found:
            first = cases.judge(found[0][0], np.ones_like(left))
            if not cases.adds(step.box, left) or step.density < first.density / 2:
                break
        found.append((step.box, [*path, step]))
        left = left & ~within(step.box, cases.axes.values)
        held = held + step.coverage
    return found
