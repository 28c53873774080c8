"""The cheapest of the designs that are likely enough to meet the targets."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from histmatch._errors import InputError
from histmatch._types import Floats
from histmatch.analysis._robust.judge import Judge
from histmatch.analysis._robust.search import climb, distinct
from histmatch.analysis._shared.emulating import Emulated, emulated_names
from histmatch.analysis._shared.sources import Source
from histmatch.problem.inputs import Categorical

Objective = Callable[[pd.DataFrame], Floats]


def objective_of(source: Source, judge: Judge, name: str) -> Objective:
    """Return a design's own value of an input, or its mean output over scatter and noise."""
    variation = judge.variation
    if name in variation.design and not isinstance(variation.design[name], Categorical):
        return lambda designs: designs[name].to_numpy(dtype=float)
    meant = emulated_names(source, name)
    if len(meant) > 1:
        raise InputError(f"the objective must be one number, such as {meant[0]!r}.")
    model = Emulated(source, meant, near=True)
    draws = variation.draws(16, np.random.default_rng(0))

    def mean(designs: pd.DataFrame) -> Floats:
        unit = variation.place(variation.realise(designs, draws))[0]
        return np.asarray(model.mean(unit).reshape(len(designs), -1).mean(axis=1))

    return mean


def cheapest(
    judge: Judge, cost: Objective, found: Floats, level: float, rng: np.random.Generator
) -> Floats:
    """From designs of which the first reaches `level`, return some that do, cheapest first."""
    design = judge.variation.design_cube
    starts = found[:12]
    scale = float(np.ptp(cost(design.from_unit(rng.random((64, design.dim)))))) or 1.0

    def merit(size: int, steepness: float) -> Callable[[Floats], Floats]:
        draws = judge.variation.draws(size, rng)
        # Aim a little above the level, which a design's own draws will then seldom deny it.
        aim = np.log(level)
        if judge.variation.size:
            aim += min(0.5 / size**0.6, -np.log(level) / 2)
        return lambda unit: (
            -cost(design.from_unit(unit)) / scale
            - steepness * np.maximum(aim - judge.score(unit, draws)[0], 0)
        )

    ends = climb(merit(256, 5), starts, 25 + 3 * design.dim, rng)
    final = merit(2048, 20)
    ends = climb(final, ends[np.argsort(-final(ends))[:4]], 25, rng)
    # The way back to the surest design holds one that passes, whatever the luck of the draws.
    steps = np.array([0, 0.005, 0.015, 0.04, 0.1, 0.3])[:, None, None]
    pool = distinct(design, np.vstack([*(ends + steps * (found[0] - ends)), starts]))
    return pool[np.argsort(cost(design.from_unit(pool)), kind="stable")]
