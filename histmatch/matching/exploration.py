"""A wave's search for its region."""

from dataclasses import replace

import numpy as np

from histmatch._types import Floats
from histmatch.matching import emptiness
from histmatch.matching.scoring import Scorer
from histmatch.samplers.draws import draw
from histmatch.samplers.protocol import Findings


def explore(
    scorer: Scorer, earlier: Floats | None, rng: np.random.Generator
) -> tuple[Findings, emptiness.Explanation | None]:
    """Sample the region, helped by `earlier` points. If it seems empty, optimise to be sure."""
    training, settings = scorer.training, scorer.settings
    hints: Floats = scorer.runs.unit[np.argsort(training.distance, kind="stable")[:200]]
    if earlier is not None:
        hints = np.vstack([hints, earlier[:100]])
    hints = hints[((hints >= 0) & (hints <= 1)).all(axis=1)]
    draws = draw(settings.sampler, scorer.level_set(hints), settings.samples, rng)
    explanation = None
    if not len(draws.points):
        starts = hints if draws.best is None else np.vstack([draws.best, hints])
        points, scores = emptiness.search(scorer, starts, rng)
        if scores[0] <= scorer.criterion.cutoff:
            draws = draw(settings.sampler, scorer.level_set(points), settings.samples, rng)
        if not len(draws.points):
            draws = replace(draws, best=points[0])
            explanation = emptiness.explain(scorer, points, scores, rng)
    return draws, explanation
