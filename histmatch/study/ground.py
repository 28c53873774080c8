"""Ground that a revision added to the space, and the runs that it is owed.

A revision lays a small design over it. Those settings go first in the next batches, and the study
cannot converge until each has a finished run nearby. Until the ground has had its share of runs, of
that design or any other, the waves refuse to say what lies there.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from histmatch._types import Bools, Floats
from histmatch.matching.extrapolation import nearer
from histmatch.problem.cube import Cube
from histmatch.problem.designs import cube_design, distinct_rows
from histmatch.problem.inputs import Input
from histmatch.problem.space import Space, cube_of
from histmatch.study.storage.settings import Absent
from histmatch.study.store import StudyStore

_FINISHED = ("ok", "failed")
_TRIED = 4096
_TAIL = 1e-3  # of a prior, beyond which its design had no run to speak of


def _known(
    old: Space, new: Space, unit: Floats, previously: Mapping[str, Any], runs: Floats
) -> Bools:
    """Tell which points of the new cube the old space held."""
    table = new.from_unit(unit)
    known = np.ones(len(unit), dtype=bool)
    for name in new.keys() - old.keys():
        known &= (table[name] == previously.get(name)).to_numpy()
    for name in old.keys() - new.keys():
        table[name] = old[name].from_unit(np.full(len(unit), 0.5))
    placed = cube_of(old).place(table)
    margins = np.array([_margin(kind, new.get(name)) for name, kind in old.items()])
    known &= ((placed >= margins) & (placed <= 1 - margins)).all(axis=1)
    if not isinstance(old.constraint, Absent):
        known[known] = cube_of(old).allowed(placed[known])
    elif len(runs) and len(unit):  # all that is known of the old constraint is where it let runs go
        features = cube_of(new).features(unit)
        seen = cube_of(new).features(runs[:2000])
        gaps = cdist(features, seen).min(axis=1)
        known &= gaps <= 2 * np.median(gaps)
    return known


def _margin(old: Input, new: Input | None) -> float:
    return -1e-9 if old == new or math.isfinite(old.bounds[1] - old.bounds[0]) else _TAIL


def lay_out(
    store: StudyStore,
    new: Space,
    previously: Mapping[str, Any],
    runs: Floats,
    rng: np.random.Generator,
) -> dict[str, Any] | None:
    """Return the settings that `new` is owed, as a fact to store. `runs` are in its cube."""
    old = store.settings.space
    cube = cube_of(new)
    pool = cube_design(_TRIED, cube.dim, "sobol", rng)
    pool = pool[cube.allowed(pool)]
    fresh = pool[~_known(old, new, pool, previously, runs)]
    due = len(fresh) / max(len(pool), 1) * (4 * cube.dim + 12)
    points = fresh[distinct_rows(cube.features(fresh), cube.features(runs))][: math.ceil(due)]
    # Ground that is due less than one run is no wider than the gaps between runs elsewhere.
    needed = min(math.floor(due), len(points))
    within = runs[((runs >= 0) & (runs <= 1)).all(axis=1)]
    needed = max(needed - int((~_known(old, new, within, previously, runs)).sum()), 0)
    table = old.from_unit(required_design(store)).assign(**previously)
    still = cube.place(table) if len(table) and set(new) <= set(table) else points[:0]
    still = still[((still >= 0) & (still <= 1)).all(axis=1)]
    still = still[cube.allowed(still)]
    needed += min(len(still), _lacking(store.facts.get("new_ground"), cube_of(old), store.table()))
    points = np.vstack([still, points])
    if not len(points):
        return None
    apart = cdist(cube.features(points), cube.features(np.vstack([points, runs])))
    apart[np.diag_indices(len(points))] = cube.dim
    return {
        "points": points.tolist(),
        "reach": (apart.min(axis=1) / 2 + 1e-9).tolist(),
        "needed": needed,
        "first_run": store.next_id,
    }


def required_design(store: StudyStore, statuses: Iterable[str] = _FINISHED) -> Floats:
    """Return the settings on new ground that have no run nearby with one of the `statuses`."""
    cube = store.settings.cube
    if not (plan := store.facts.get("new_ground")):
        return np.empty((0, cube.dim))
    return _not_run(plan, cube, store.table(), statuses)


def unvisited(plan: Mapping[str, Any] | None, cube: Cube, table: pd.DataFrame) -> Floats | None:
    """Return the settings of a `plan` that are still to be run, if too few runs lie near them."""
    if not plan or not _lacking(plan, cube, table):
        return None
    return _not_run(plan, cube, table, _FINISHED)


def _lacking(plan: Mapping[str, Any] | None, cube: Cube, table: pd.DataFrame) -> int:
    """Return how many more runs new ground needs. The user's own runs there count too."""
    if not plan or "needed" not in plan:
        return 0
    later = table.index >= plan["first_run"]
    before, since = (_features(cube, table[rows], _FINISHED) for rows in (~later, later))
    planned = cube.features(np.array(plan["points"]))
    made = int(nearer(since, planned, before).sum())
    return min(max(int(plan["needed"]) - made, 0), len(_not_run(plan, cube, table, _FINISHED)))


def _not_run(
    plan: Mapping[str, Any], cube: Cube, table: pd.DataFrame, statuses: Iterable[str]
) -> Floats:
    points = np.array(plan["points"])
    apart = cdist(cube.features(points), _features(cube, table, statuses))
    return np.asarray(points[apart.min(axis=1, initial=np.inf) > plan["reach"]])


def _features(cube: Cube, table: pd.DataFrame, statuses: Iterable[str]) -> Floats:
    """Return the features of the runs that have one of the `statuses`, and a place in the cube."""
    runs = cube.place(table[table["status"].isin(list(statuses))])
    return cube.features(runs[np.isfinite(runs).all(axis=1)])
