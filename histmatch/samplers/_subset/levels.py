"""The descent of subset simulation: nested levels, from the whole space down to the region."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from histmatch._types import Floats, Ints
from histmatch.problem.estimate import Estimate
from histmatch.samplers._chains.bounces import Bouncer
from histmatch.samplers._chains.driver import (
    Autocorrelation,
    Chains,
    join,
    region_rule,
    resample,
    thin,
)
from histmatch.samplers._protocol import ConstrainedLevelSet, Constraints, Level, LevelSet
from histmatch.samplers._rejection import Prior
from histmatch.samplers._subset.volume import relative_variance

_SHOWN = 300  # points recorded for each level
_PATIENCE = 40  # a plateau is searched with this many times a level's usual points
_ENOUGH_SEEDS = 50
_MANY = 8  # inputs: in fewer, a mixture follows any shape and bounces are not needed
_CORRELATION = 0.5  # a level ends when its chains remember no more than this of their seeds


@dataclass(frozen=True)
class Descent:
    """Where the levels ended: `chains` in the last level, and why if that is not the region.

    `trail` holds the seeds of the levels on the way.
    """

    chains: Chains
    levels: tuple[Level, ...]
    volume: Estimate
    trail: list[Chains]
    failure: str | None = None


def next_threshold(scores: Floats, share: float, level: float, goal: float) -> float | None:
    """Return a threshold below `level` that keeps about `share` of the scores, if there is one."""
    rank = int(share * len(scores))
    cut = float(np.partition(scores, rank)[rank])
    if cut <= goal:
        return goal
    if cut < level and np.mean(scores <= cut) <= (1 + share) / 2:
        return cut
    # The cut fell on a plateau that holds nearly everything: step off it.
    return max(float(np.nextafter(cut, -np.inf)), goal) if scores.min() < cut else None


def _can_descend(pool: Chains, share: float, level: float, goal: float, enough: int) -> bool:
    cut = next_threshold(pool.scores, share, level, goal)
    return cut is not None and len(np.unique(pool.points[pool.scores <= cut, 0])) >= enough


def first_pool(region: LevelSet, prior: Prior, size: int, share: float) -> Chains:
    """Score `size` points of the whole space, or more if nearly all of them tie."""
    parts: list[Chains] = []
    count = 0
    wanted = size
    limit = np.inf
    while True:
        while count < wanted:
            points = prior.block(prior.size_for(wanted - count))
            count += len(points)
            for part in filter(len, np.split(points, [] if parts else [size // 10])):
                parts.append(Chains(part, region.score(part, limit=limit)))
                if len(parts) == 1 and len(part) >= 100:  # the next level keeps none far above this
                    limit = max(
                        np.sort(parts[0].scores)[int((0.15 + share) * len(part))], region.threshold
                    )
        pool = join(parts)
        enough = min(_ENOUGH_SEEDS, int(share * size))
        if count >= _PATIENCE * size or _can_descend(pool, share, np.inf, region.threshold, enough):
            return pool
        wanted = min(2 * count, _PATIENCE * size)


def _constraints(region: LevelSet) -> Callable[[Floats, float], Constraints] | None:
    return (
        region.constraints
        if isinstance(region, ConstrainedLevelSet) and region.dim >= _MANY
        else None
    )


def _explore(
    region: LevelSet,
    driver: Bouncer,
    chains: Chains,
    level: float,
    share: float,
    rng: np.random.Generator,
) -> tuple[Chains, Ints]:
    """Run chains within a level. Return their states, chain by chain, and each one's chain."""
    rule = region_rule(region, level)
    autocorrelation = Autocorrelation(chains)
    n = len(chains.scores)
    batch = int(np.ceil(1 / share))
    most = 2 * batch if _constraints(region) else 30 + 2 * region.dim
    states: list[Chains] = []
    while True:
        for _ in range(2 if states else batch):
            chains = driver.step(chains, rule, rng)
            states.append(chains)
        if len(states) < most and autocorrelation.correlation(chains) > _CORRELATION:
            continue
        pool = join(states)
        enough = min(_ENOUGH_SEEDS, n // 4)
        if len(states) >= _PATIENCE * batch or _can_descend(
            pool, share, level, region.threshold, enough
        ):
            order = np.arange(len(states) * n).reshape(-1, n).T.ravel()
            return pool.take(order), order % n
        # On a plateau, look again only after as many steps as were taken so far.
        for _ in range(len(states)):
            chains = driver.step(chains, rule, rng)
            states.append(chains)


def _stalled(levels: list[Level], goal: float) -> bool:
    """Tell whether thresholds are slowing down, at a pace that needs over 150 more levels."""
    if len(levels) < 7:
        return False
    early, middle, last = (levels[i].threshold for i in (-7, -4, -1))
    return middle - last <= min(early - middle, (last - goal) / 50)


def descend(
    region: LevelSet,
    pool: Chains,
    driver: Bouncer,
    rng: np.random.Generator,
    *,
    width: int,
    share: float,
    max_levels: int,
) -> Descent:
    """Lower the threshold from a `pool` of the whole space, with `width` chains in each level.

    Every state of every chain counts towards the next level's share. The variance of the product
    is the larger of two that each err low. One treats the descendants of each first point as one
    observation, but saturates as families die out. The other sums over levels, looking three
    generations back, but ignores the correlation between levels.
    """
    goal = region.threshold
    level = np.inf
    volume = 1.0
    variance = 0.0
    slow = False
    levels: list[Level] = []
    trail: list[Chains] = []
    # Each state's first ancestor, then its last three.
    lineage = np.tile(np.arange(len(pool.scores))[:, None], 4)
    while True:
        cut = next_threshold(pool.scores, share, level, goal)
        if cut is None:
            failure = (
                f"the score is flat at {pool.scores.min():.4g}, which gives no direction to "
                "search in. Use a score that keeps falling towards the region, or more chains"
            )
            bound = Estimate(0.0, 3 * volume / len(lineage))
            return Descent(thin(pool, width), tuple(levels), bound, trail, failure)
        level = cut
        kept = pool.scores <= cut
        volume *= float(kept.mean())
        variance += relative_variance(kept.astype(float), lineage[:, 1])
        pool = pool.take(kept)
        lineage = lineage[kept]
        shown = thin(pool, _SHOWN).points
        levels.append(Level(level, float(kept.mean()), shown))
        if (constraints := _constraints(region)) and (slow or driver.bouncing):
            driver.bounce_off(constraints, np.unique(thin(pool, width).points, axis=0), level)
        # Bounces cost more and carry further, so fewer chains do.
        rows = resample(pool, max(width // 4, min(width, 100)) if driver.bouncing else width, rng)
        chains = pool.take(rows)
        if level <= goal:
            families = np.bincount(lineage[:, 0]) / len(lineage)
            variance = max(variance, float(families @ families))
            error = volume * float(np.sqrt(np.expm1(variance)))
            return Descent(chains, tuple(levels), Estimate(volume, error), trail)
        if (stalled := _stalled(levels, goal)) or len(levels) >= max_levels:
            failure = (
                f"the levels stalled at a score of {level:.4g}, above the threshold {goal:g}. "
                "The region is probably empty; more chains would search harder"
                if stalled
                else f"the score was still {level:.4g} after {max_levels} levels. Raise max_levels"
            )
            return Descent(chains, tuple(levels), Estimate(0.0, volume), trail, failure)
        trail.append(chains)
        driver.learn(chains.points)
        pool, chain = _explore(region, driver, chains, level, share, rng)
        slow = len(chain) * share >= 1.5 * len(rows)
        lineage = np.column_stack([lineage[rows, 0], lineage[rows, 2:], rows])[chain]
