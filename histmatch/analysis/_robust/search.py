"""Finding designs that are likely to meet the targets, and unlike each other."""

from collections.abc import Callable
from functools import partial

import numpy as np

from histmatch._types import Floats, Ints
from histmatch.analysis._robust.judge import Judge
from histmatch.matching.fitted_wave import FittedWave
from histmatch.problem.cube import Cube

_CERTAIN = -1e-4  # a log chance past which climbing would only cost diversity
_TRIES = 4  # proposals for each climber in each step
_EDGE = 1e-4  # keeps designs out of the far tails of an unbounded prior


def candidates(fitted: FittedWave, design: Cube, rng: np.random.Generator) -> Floats:
    """Return designs from the region, the runs nearest the targets, and the whole space."""
    draws = fitted.record.draws
    training = fitted.scorer.training
    parts = [
        rng.permutation(draws.points)[:600],
        training.runs.unit[np.argsort(training.distance, kind="stable")[:100]],
        rng.random((300, len(fitted.settings.space))),
    ]
    if draws.best is not None:
        parts.append(draws.best)
    axes = [fitted.settings.space.names.index(name) for name in design.inputs]
    return distinct(design, np.clip(np.vstack(parts)[:, axes], 0, 1))


def distinct(design: Cube, unit: Floats) -> Floats:
    """Drop repeats, which discrete inputs make common."""
    return unit[np.sort(np.unique(design.features(unit), axis=0, return_index=True)[1])]


def climb(
    objective: Callable[[Floats], Floats], starts: Floats, steps: int, rng: np.random.Generator
) -> Floats:
    """Improve each start by random steps of adaptive size, all in the same batches.

    `objective` gets blocks of points, each block with one point for each start, in order.
    """
    points = starts.copy()
    values = objective(starts)
    count, dim = points.shape
    own = np.arange(len(points))
    sizes = np.full((count, 1), 0.3)
    for _ in range(steps):
        # Differences between climbers follow a thin region; moves along axes reach the bounds.
        first, second = points[rng.integers(count, size=(2, _TRIES, count))]
        axes = rng.normal(size=first.shape) * (rng.random(first.shape) < max(1.5 / dim, 0.3))
        moves = np.where(rng.random((_TRIES, count, 1)) < 0.4, first - second, axes)
        moves *= sizes * np.exp(rng.normal(size=(_TRIES, count, 1)))
        trials = np.clip(points + moves, _EDGE, 1 - _EDGE)
        scores = objective(trials.reshape(-1, dim)).reshape(_TRIES, count)
        best = scores.argmax(axis=0)
        better = scores[best, own] > values
        points[better] = trials[best, own][better]
        values[better] = scores[best, own][better]
        sizes = np.minimum(sizes * np.where(better, 1.2, 0.6)[:, None], 0.5)
    return points


def spread(features: Floats, tiers: list[Ints], count: int, spacing: float = 0.0) -> Ints:
    """Take the first row, then the farthest from those taken, using up each tier in turn."""
    taken = [int(tiers[0][0])]
    nearest = np.linalg.norm(features - features[taken[0]], axis=1)
    for tier in tiers:
        while len(taken) < count and len(tier) and nearest[tier].max() > spacing:
            taken.append(int(tier[nearest[tier].argmax()]))
            nearest = np.minimum(nearest, np.linalg.norm(features - features[taken[-1]], axis=1))
    return np.array(taken)


def improve(
    judge: Judge,
    pool: Floats,
    climbers: int,
    level: float,
    rng: np.random.Generator,
    columns: Ints | None = None,
) -> tuple[Floats, Floats]:
    """Return good designs for the targets in `columns`, best first, and their probabilities."""
    variation = judge.variation
    design = judge.variation.design_cube
    # Of two designs that are otherwise as good, prefer the one whose scatter stays in the ranges.
    score = partial(judge.score, columns=columns, toll=(1 - level) / 10)

    def objective(n: int, blur: bool) -> Callable[[Floats], Floats]:
        draws = variation.draws(n, rng)
        return lambda unit: np.minimum(score(unit, draws, blur=blur)[0], _CERTAIN)

    order = np.argsort(-objective(32, True)(pool), kind="stable")
    starts = pool[spread(design.features(pool), [order[: 4 * climbers]], climbers)]
    ends = climb(objective(64, True), starts, 16 + design.dim, rng)
    found = distinct(design, np.vstack([ends, pool[order[:climbers]]]))
    # Few draws and blurred limits misplace the summit a little, so the leaders go on without.
    draws = variation.draws(1024, rng)
    scores = score(found, draws)[0]
    if scores.max() < np.log(max(0.995, level)):
        leaders = climb(objective(512, False), found[np.argsort(-scores)[:4]], 16, rng)
        found = np.vstack([found, leaders])
        scores = np.append(scores, score(leaders, draws)[0])
    order = np.argsort(-scores, kind="stable")
    return found[order], np.exp(scores[order])


def shortlist(design: Cube, found: Floats, chances: Floats, size: int, level: float) -> Ints:
    """Choose the best design, then those least like it among the nearly as good."""
    best = chances[0]
    features = design.features(found)
    if best < 1e-6:  # the nearest miss is of interest, but not a list of others
        return np.zeros(1, dtype=np.intp)
    floors = [(best + level) / 2, level] if best >= level else []
    floors += [best * share for share in (0.98, 0.9, 0.5) if best * share < level]
    tiers = [np.flatnonzero(chances >= floor) for floor in floors]
    radius = float(np.sqrt(features.var(axis=0).sum()))
    return spread(features, tiers, size, spacing=radius / 5)
