"""A wave's last step: uniform points of its region, or an explanation of why there are none."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from histmatch._stages import stage
from histmatch._types import Floats
from histmatch.learning.training import Training
from histmatch.matching import emptiness
from histmatch.matching.closest_fit import closest_fit
from histmatch.matching.implausibility import Criterion
from histmatch.matching.matches import matches
from histmatch.matching.pooling import finished
from histmatch.matching.scoring import Scorer
from histmatch.matching.settings import Settings
from histmatch.samplers._draws import draw
from histmatch.samplers._missed_pieces import missed_pieces, with_pieces
from histmatch.samplers._protocol import Findings


@dataclass(frozen=True, eq=False)
class WaveSample:
    """The sampler's `draws`, with `explanation` and `landmarks` as in `WaveRecord`."""

    draws: Findings
    explanation: emptiness.Explanation | None
    landmarks: Floats | None

    @property
    def notes(self) -> tuple[str, ...]:
        """The sampler's warnings. For an empty region the explanation takes their place."""
        return self.draws.notes if len(self.draws.points) else ()


def sample_region(
    settings: Settings,
    scorer: Scorer,
    whole: Training,
    table: pd.DataFrame,
    earlier: Floats | None,
    rng: np.random.Generator,
) -> WaveSample:
    """Return a sample of the region that leaves out no piece with a matching run of `table`.

    `earlier` points of the previous region help the search. Where `scorer` leaves out elements of
    a long array, `settings` and `whole` have them all.
    """
    draws, explanation = _search(scorer, earlier, rng, settings.criterion, whole)
    matched = settings.cube.place(matches(settings, finished(table), scorer.emulator_set))
    draws, landmarks = _include_matches(scorer, draws, matched, rng.spawn(1)[0])
    return WaveSample(draws, explanation, landmarks)


def _search(
    scorer: Scorer,
    earlier: Floats | None,
    rng: np.random.Generator,
    criterion: Criterion,
    whole: Training,
) -> tuple[Findings, emptiness.Explanation | None]:
    """Return the sampler's findings. If the region seems empty, optimise to be sure."""
    hints: Floats = scorer.runs.unit[np.argsort(scorer.training.distance, kind="stable")[:200]]
    if earlier is not None:
        hints = np.vstack([hints, earlier[:100]])
    hints = hints[((hints >= 0) & (hints <= 1)).all(axis=1)]
    draws = _draw(scorer, hints, rng)
    explanation = None
    if not len(draws.points):
        starts = hints if draws.best is None else np.vstack([draws.best, hints])
        points, scores = emptiness.search(scorer, starts, rng)
        if scores[0] <= scorer.criterion.cutoff:
            draws = _draw(scorer, points, rng)
        if not len(draws.points):
            draws = replace(draws, best=points[0])
            fit = closest_fit(scorer, criterion, whole, rng)
            explanation = emptiness.explain(scorer, fit, points, scores, rng)
    return draws, explanation


def _include_matches(
    scorer: Scorer, draws: Findings, matched: Floats, rng: np.random.Generator
) -> tuple[Findings, Floats | None]:
    """Give every piece of the region that holds a `matched` setting a place in the sample.

    Also return the points that the region's ranges must hold besides the sample, if there are any.
    """
    matched = matched.clip(0, 1)
    matched = matched[scorer.inside(matched)]
    if not len(matched) or not len(draws.points):
        return draws, None
    region = scorer.level_set(None)
    pieces = missed_pieces(region, draws.points, matched, rng)
    ends = [piece[np.append(piece.argmin(axis=0), piece.argmax(axis=0))] for piece in pieces]
    return with_pieces(region, draws, pieces, rng), np.vstack([matched, *ends])


def _draw(scorer: Scorer, hints: Floats, rng: np.random.Generator) -> Findings:
    with stage("sampling the region", "points") as count:

        def score(points: Floats, limit: float = np.inf) -> Floats:
            count(len(points))
            return scorer.score(points, limit)

        region = replace(scorer.level_set(hints), score=score)
        return draw(scorer.settings.sampler, region, scorer.settings.samples, rng)
