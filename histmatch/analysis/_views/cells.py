"""The least score in every cell of every panel of a lattice."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from histmatch._types import Bools, Floats, Ints
from histmatch.analysis._shared.region_view import RegionView
from histmatch.analysis._views.bins import TAIL, Bins
from histmatch.analysis._views.descent import Searches
from histmatch.problem.designs import prior_draws
from histmatch.problem.space import Space

_POOL = 500
_ROUNDS = 4
_MOST_SHIFTS = 8


@dataclass(frozen=True, eq=False)
class Cells:
    """The cells of all panels, one after another, as boxes of the unit cube.

    Attributes
    ----------
    centres
        NaN along the axes that the cell leaves free.
    neighbours
        The next cell in each direction, or the cell itself at an edge.
    coarse
        A sparse grid of the cells.
    counts, members
        How many uniform points lie in each cell, and the index of any one landmark there (or -1).
    """

    low: Floats
    high: Floats
    centres: Floats
    neighbours: Ints
    coarse: Bools
    counts: Ints
    members: Ints

    @classmethod
    def of(cls, view: RegionView, panels: Sequence[tuple[Bins, ...]]) -> "Cells":
        """Lay out the cells of panels, each in row-major order."""
        parts = []
        first = 0
        known = view.landmarks
        reach = _reach(view)
        for panel in panels:
            shape = [len(b) for b in panel]
            axes = [view.space.names.index(b.name) for b in panel]
            index = np.indices(shape).reshape(len(shape), -1)
            size = index.shape[1]
            low, high, centres = (np.full((size, known.shape[1]), v) for v in (*reach, np.nan))
            for bins, axis, at in zip(panel, axes, index, strict=True):
                low[:, axis] = bins.unit_edges[at]
                # The upper edge of a discrete cell belongs to the next value.
                high[:, axis] = bins.unit_edges[at + 1] - 1e-9 * bins.prior[at]
                centres[:, axis] = bins.unit_centres[at]
            moves = np.vstack([np.eye(len(shape), dtype=int), -np.eye(len(shape), dtype=int)])
            near = [np.ravel_multi_index(tuple(index + m[:, None]), shape, "clip") for m in moves]
            where = np.array([b.cell(known[:, k]) for b, k in zip(panel, axes, strict=True)])
            shown = np.flatnonzero((where >= 0).all(axis=0))
            cell = np.ravel_multi_index(tuple(where[:, shown]), shape)
            members = np.full(size, -1)
            members[cell] = shown
            counts = np.bincount(cell[shown < len(view.points)], minlength=size)
            coarse = (index % 4 == np.minimum(np.array(shape)[:, None] - 1, 1)).all(axis=0)
            parts.append((low, high, centres, np.array(near).T + first, coarse, counts, members))
            first += size
        return cls(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def _reach(view: RegionView) -> tuple[Floats, Floats]:
    """Return how far searches may go along each axis: not down a prior's endless tail."""
    ends = np.isinf([kind.bounds for kind in view.space.values()]) * TAIL
    known = view.landmarks
    return np.minimum(ends[:, 0], known.min(axis=0)), np.maximum(1 - ends[:, 1], known.max(axis=0))


def minimise(view: RegionView, cells: Cells, rng: np.random.Generator) -> Searches:
    """Minimise the score at each cell's centre, over the inputs that the cell leaves free.

    A sparse grid of cells is solved first. Neighbours have like solutions, so good points then
    spread from cell to cell, which also carries a search out of a poor local minimum. A costly
    score gets one aimed point for each cell instead.
    """
    region = view.region
    known = view.landmarks
    pool = np.vstack([known[:_POOL], known[len(view.points) :]])
    scores = region.score(pool)
    scale = region.threshold - (view.floor if np.isfinite(view.floor) else scores.min())
    scale = abs(scale) if 0 < abs(scale) < np.inf else 1.0
    free = np.isnan(cells.centres)
    rows = np.arange(len(cells.low))
    searches = Searches(
        region.score,
        np.where(free, cells.low, cells.centres),
        np.where(free, cells.high, cells.centres),
        np.full(free.shape, np.nan),
        np.full(len(rows), np.inf),
        np.array([not kind.discrete for kind in view.space.values()]),
        lambda values: 3e-4 * scale + 3e-3 * np.abs(values - region.threshold),
        view.floor + 0.01 * scale,
    )
    best = pool[np.argmin(scores)]
    searches.points[:] = np.clip(best, searches.low, searches.high)
    searches.values[:] = region.score(searches.points)
    if not free.any():
        return searches
    held = np.flatnonzero(cells.members >= 0)
    searches.offer(held, known[cells.members[held]])
    if view.aim:
        searches.offer(rows, view.aim(searches.points, free))
        return searches
    coarse = np.flatnonzero(cells.coarse)
    prior = prior_draws(view.cube, _POOL, rng)
    for others in (pool, prior):
        # A rival that starts afresh can end in another basin, even if it starts out worse.
        rival = _afresh(searches)
        for _ in range(6):
            rival.offer(coarse, rng.choice(others, len(coarse)))
        rival.descend(coarse, rng)
        searches.offer(coarse, rival.points[coarse])
    searches.descend(coarse, rng)
    _spread(searches, cells, cells.coarse)
    due = np.ones(len(rows), dtype=bool)
    for turn in range(_ROUNDS):
        before = searches.values.copy()
        searches.descend(rows[due], rng)
        jumped = _jump(searches, due, _shifts(view.space, rng), pool, prior, rng)
        due = jumped | _spread(searches, cells, due | jumped)
        if turn == 0:  # cells that decide the contour get a second try
            due |= np.abs(searches.values - region.threshold) < scale / 2
        else:  # and more, for as long as that pays
            due |= searches.values < before - scale / 200
    searches.descend(rows[due], rng)
    return searches


def _afresh(searches: Searches) -> Searches:
    return replace(
        searches, points=searches.points.copy(), values=np.full(len(searches.values), np.inf)
    )


def _spread(searches: Searches, cells: Cells, changed: Bools) -> Bools:
    """Offer changed cells' points to their neighbours until none gains; tell which did."""
    gained = np.zeros(len(changed), dtype=bool)
    rows = np.arange(len(changed))
    while changed.any():
        gains = np.zeros(len(rows))
        for beside in cells.neighbours.T:
            takers = rows[changed[beside]]
            gains[takers] += searches.offer(takers, searches.points[beside[takers]])
            # Solutions drift steadily across a panel, so carry the drift on.
            drifted = 2 * searches.points[beside[takers]] - searches.points[beside[beside[takers]]]
            gains[takers] += searches.offer(takers, drifted)
        for one, other in zip(*np.split(cells.neighbours.T, 2), strict=True):
            takers = rows[changed[one] | changed[other]]
            between = (searches.points[one[takers]] + searches.points[other[takers]]) / 2
            gains[takers] += searches.offer(takers, between)
        changed = gains > searches.tolerance(searches.values)
        gained |= changed
    return gained


def _shifts(space: Space, rng: np.random.Generator) -> list[tuple[int, float]]:
    """Return some moves of discrete inputs, as an axis and a step round [0, 1]."""
    moves = []
    for axis, kind in enumerate(space.values()):
        if kind.discrete:
            count = int(min(kind.levels, 1000))
            steps = {1, count - 1, *rng.permutation(np.arange(1, count))[:3].tolist()}
            moves += [(axis, step / count) for step in sorted(steps)]
    return [moves[k] for k in rng.permutation(len(moves))[:_MOST_SHIFTS]]


def _jump(
    searches: Searches,
    due: Bools,
    shifts: list[tuple[int, float]],
    pool: Floats,
    prior: Floats,
    rng: np.random.Generator,
) -> Bools:
    """Try moves that no slope suggests: to other points, and other values of discrete inputs."""
    rows = np.arange(len(searches.values))
    gains = searches.offer(rows, rng.choice(pool, len(rows)))
    for axis, shift in shifts:
        # Another discrete value may be better only once the smooth inputs have adjusted to it.
        free = searches.low[:, axis] < searches.high[:, axis]
        some = rows[due & free & (searches.values > searches.enough)]
        moved = searches.points[some]
        rival = _afresh(searches)
        moved[:, axis] = (moved[:, axis] + shift) % 1
        rival.offer(some, moved)
        rival.descend(some, rng)
        gains[some] += searches.offer(some, rival.points[some])
    for _ in range(10):
        lost = rows[np.isinf(searches.values)]
        gains[lost] += searches.offer(lost, rng.choice(prior, len(lost)))
    return gains > searches.tolerance(searches.values)


def reached(view: RegionView, cells: Cells, centres: Searches, rng: np.random.Generator) -> Bools:
    """Tell which cells hold any of the region, searching the whole of those where it may end."""
    threshold = view.region.threshold
    inside = (centres.values <= threshold) | ((cells.members >= 0) & bool(len(view.points)))
    searches = replace(
        centres,
        low=cells.low,
        high=cells.high,
        points=centres.points.copy(),
        values=centres.values.copy(),
        enough=threshold,
    )
    # A piece that no sample found would show as a dip among the centres.
    due = (centres.values[:, None] <= centres.values[cells.neighbours]).all(axis=1)
    tried = np.zeros(len(inside), dtype=bool)
    while len(rows := np.flatnonzero((due | inside[cells.neighbours].any(1)) & ~inside & ~tried)):
        for beside in cells.neighbours.T:
            searches.offer(rows, searches.points[beside[rows]])
        if not view.aim:
            searches.descend(rows, rng)
        inside[rows] = searches.values[rows] <= threshold
        tried[rows] = True
    return np.asarray(inside)
