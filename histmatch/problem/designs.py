"""Space-filling designs on the unit cube."""

import math

import numpy as np

from histmatch._errors import InputError, check_choice
from histmatch._types import Floats, Ints
from histmatch.problem.cube import Cube
from histmatch.problem.inputs import Categorical, Integer

METHODS = ("lhs", "sobol", "halton")
MOST_POINTS = 1_000_000
_MOST_OPTIMISED = 1000  # beyond this a plain hypercube fills as well, and optimising is slow
_MOST_TRIES = 4_000_000


def cube_design(n: int, dim: int, method: str, rng: np.random.Generator) -> Floats:
    """Return `n` points of the cube from one of `METHODS`."""
    from scipy.stats import qmc

    check_choice("the design", method, METHODS)
    # scipy would spawn from the generator's seed sequence, which ignores its current state.
    seed = int(rng.integers(2**63))
    if method == "sobol":
        points = qmc.Sobol(dim, rng=seed).random_base2(max(n - 1, 1).bit_length())[:n]
    elif method == "halton":
        points = qmc.Halton(dim, rng=seed).random(n)
    else:
        optimise = dim > 1 and 2 < n <= _MOST_OPTIMISED
        optimization = "random-cd" if optimise else None
        points = qmc.LatinHypercube(dim, optimization=optimization, rng=seed).random(n)
    return np.asarray(points)


def prior_draws(cube: Cube, n: int, rng: np.random.Generator) -> Floats:
    """Return `n` independent points of the cube that meet the space's constraint."""
    found = []
    count = 0
    tried = 0
    size = n
    while count < n:
        if tried >= _MOST_TRIES and count * _MOST_TRIES < 20 * tried:
            raise InputError(
                f"the constraint allowed only {count} of {tried:,} random settings. Check it, "
                "narrow the ranges, or restate the inputs so that more settings meet it."
            )
        points = rng.random((size, cube.dim))
        found.append(points[cube.allowed(points)])
        count = count + len(found[-1])
        tried = tried + size
        size = min(4 * size, 250_000)
    return np.vstack(found)[:n]


def distinct_rows(points: Floats, taken: Floats | None = None) -> Ints:
    """Return the positions of the rows that repeat neither an earlier row nor one of `taken`."""
    skip = 0 if taken is None else len(taken)
    stacked = points if taken is None else np.vstack([taken, points])
    first = np.sort(np.unique(np.round(stacked, 12), axis=0, return_index=True)[1])
    return first[first >= skip] - skip


def farthest_first(points: Floats, n: int, taken: Floats | None = None) -> Ints:
    """Choose `n` rows, each as far as possible from `taken` and from those before it."""
    from scipy.spatial import KDTree

    gap = np.full(len(points), np.inf)
    if taken is not None and len(taken):
        gap = KDTree(taken).query(points)[0] ** 2
    chosen = np.empty(min(n, len(points)), dtype=np.intp)
    for i in range(len(chosen)):
        chosen[i] = np.argmax(gap)
        gap = np.minimum(gap, ((points - points[chosen[i]]) ** 2).sum(axis=1))
        gap[chosen[i]] = -1
    return chosen


def _candidates(cube: Cube, n: int, used: int, rng: np.random.Generator) -> Floats:
    """Return allowed points in random order: enough to choose `n` from, or all that there are."""
    size = min(max(20 * n, 2000), 2 * n + 20_000)
    levels = [kind.levels for kind in cube.inputs.values()]
    # Random draws would miss the last few free settings of a grid.
    gridded = all(isinstance(kind, Integer | Categorical) for kind in cube.inputs.values())
    if gridded and math.prod(levels) <= size + 2 * used:
        cells = np.indices([int(count) for count in levels]).reshape(len(levels), -1).T
        grid = rng.permutation((cells + 0.5) / levels)
        if (allowed := cube.allowed(grid)).any():
            return grid[allowed]
    return prior_draws(cube, size, rng)


def initial_design(
    cube: Cube, n: int, method: str, rng: np.random.Generator, taken: Floats | None = None
) -> Floats:
    """Return up to `n` allowed, distinct points that repeat none of `taken`."""
    used = cube.features(np.empty((0, cube.dim)) if taken is None else taken)
    points = cube_design(n, cube.dim, method, rng)
    points = points[cube.allowed(points)]
    points = points[distinct_rows(cube.features(points), used)]
    if len(points) == n:
        return points
    # The constraint or repeated discrete settings left holes: fill the widest.
    used = np.vstack([used, cube.features(points)])
    pool = _candidates(cube, n, len(used), rng)
    pool = pool[distinct_rows(cube.features(pool), used)]
    missing = n - len(points)
    if missing <= _MOST_OPTIMISED:
        pool = pool[farthest_first(cube.features(pool), missing, used)]
    return np.vstack([points, pool[:missing]])
