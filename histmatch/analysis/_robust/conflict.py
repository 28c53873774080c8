"""Which targets cannot be met together, and what each costs the other."""

import numpy as np
import pandas as pd
from scipy.stats import qmc

from histmatch._errors import InputError
from histmatch._types import Floats, Ints
from histmatch.analysis._robust.judge import Judge
from histmatch.analysis._robust.search import climb, improve

_DIRECTIONS = 25
_DRAWS = 128


def conflicting(
    judge: Judge, pool: Floats, level: float, rng: np.random.Generator
) -> tuple[str, ...]:
    """Return targets that no design meets together at `level`, none of which can be left out."""
    targets = judge.forecast.targets
    names = list(targets)
    for name in targets:
        if rest := [other for other in names if other != name]:
            columns = np.concatenate([targets[other] for other in rest])
            if improve(judge, pool, 12, level, rng, columns)[1][0] < level:
                names = rest
    return tuple(names)


def _front(costs: Floats) -> Ints:
    """Return the rows that no other beats in both columns, in the order of the first."""
    order = np.lexsort(costs.T[::-1])
    least = np.minimum.accumulate(np.append(np.inf, costs[order, 1]))[:-1]
    return np.asarray(order[costs[order, 1] < least])


def trade_off(
    judge: Judge,
    pool: Floats,
    pair: list[str],
    holding: list[str],
    level: float,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Return the designs on the front between two targets' shortfalls."""
    forecast = judge.forecast
    variation = judge.variation
    names = list(forecast.targets)
    both, held = ([names.index(name) for name in some] for some in (pair, holding))
    sizes = np.array([forecast.tolerances[k].mean() for k in forecast.targets.values()])

    def shortfalls(unit: Floats, sobol: Floats) -> Floats:
        return judge.shortfalls(unit, sobol[:, 4:], np.clip(sobol[:, :4], 1e-9, 1 - 1e-9), level)

    few, many = (qmc.Sobol(4 + variation.size, rng=rng).random(n) for n in (_DRAWS, 8 * _DRAWS))
    costs = np.minimum(shortfalls(pool, few), 1e100)
    anchors = np.linspace([0, 1.5], [1.5, 0], _DIRECTIONS)

    def follow(corners: Floats) -> Floats:
        """Return designs along the stretch of the front that these points span."""
        corners = corners[_front(corners)]
        ideal = corners.min(axis=0)
        span = np.maximum(np.ptp(corners, axis=0), sizes[both])

        def merit(found: Floats) -> Floats:
            # Each climber heads for the front along a diagonal of its own, which also finds the
            # parts that bend inwards. The small sum breaks ties in favour of the better design.
            scaled = (np.minimum(found[..., both], 1e100) - ideal) / span - anchors
            broken = np.clip(found[..., held] / sizes[held] + 0.05, 0, 1e100).sum(axis=-1)
            return np.asarray(-scaled.max(axis=-1) - 0.01 * scaled.sum(axis=-1) - 10 * broken)

        def objective(unit: Floats) -> Floats:
            return merit(shortfalls(unit, few).reshape(-1, _DIRECTIONS, len(names))).ravel()

        ends = pool[merit(costs[:, None]).argmax(axis=0)]
        for _ in range(2):
            ends = climb(objective, ends, 20, rng)
            ends = ends[merit(shortfalls(ends, few)[:, None]).argmax(axis=0)]
        return np.asarray(ends)

    ends = follow(costs[:, both])
    # The stretch where both are met may be a speck of the whole front, and matters most.
    if (met := (costs[:, both + held] <= 0).all(axis=1)).any():
        ends = np.vstack([ends, follow(costs[met][:, both])[::3], pool[met][:1]])
    costs = shortfalls(ends, many)
    valid = np.isfinite(costs[:, both]).all(axis=1) & (costs[:, held] <= 0).all(axis=1)
    if not valid.any():
        raise InputError(
            f"no design was found that runs, obeys the constraint and meets the targets in holding "
            f"with probability {level:.1%}. Hold fewer targets, or lower the level."
        )
    rows = np.flatnonzero(valid)[_front(costs[valid][:, both])]
    table = variation.design.from_unit(ends[rows])
    return table.assign(**{name: costs[rows, k] for name, k in zip(pair, both, strict=True)})
