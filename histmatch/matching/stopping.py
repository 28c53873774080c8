"""How near a wave is to the answer, and whether to stop."""

import math
from dataclasses import dataclass, replace

import numpy as np

from histmatch.matching.chances import Chances
from histmatch.samplers._protocol import Findings

SETTLED = 0.98
"""The expected precision at which further runs would hardly change the region."""

_RARE = 0.1  # in expected precision
_SETTLED_IF_NOISY = 0.8  # replicates shrink the doubt too slowly to wait for more


@dataclass(frozen=True)
class Progress:
    """What is left to learn about a region.

    Attributes
    ----------
    variance_ratios
        For each output with a stated error, the emulator's largest variance over the region as a
        multiple of that error's; infinite for an output that sat the wave out.
    precision, recall
        The share of the region that is expected to be truly acceptable, and the share of the
        acceptable inputs that it is expected to keep; NaN if unknown.
    """

    variance_ratios: dict[str, float]
    precision: float
    recall: float = math.nan

    @classmethod
    def of(cls, chances: Chances, draws: Findings, rng: np.random.Generator) -> "Progress":
        """Measure on uniform points of the region and of its surroundings."""
        if not len(draws.points):
            return cls({}, math.nan)
        scorer = chances.scorer
        points = draws.points[:2000]
        variance = scorer.predictive(scorer.cube.features(points)).moments()[1]
        tolerated = scorer.criterion.tolerated_variance(apart=scorer.settings.textbook)
        if not scorer.settings.textbook:  # no number of runs would remove it
            tolerated = tolerated + scorer.training.rounding
        ratios = {
            scorer.emulator_set.names[k]: float(variance[:, k].max() / tolerated[k])
            for k in np.flatnonzero(np.isfinite(tolerated))
        }
        if np.isinf(variance).any():  # nothing is known of an output that sat the wave out
            return cls(ratios, math.nan)
        precision = float(chances.rough(points[:1000], rng).mean())
        largest = scorer.criterion.rank and not scorer.criterion.spare
        recall = 1.0
        if not (precision or largest):
            return cls(ratios, precision)
        direct = len(draws.levels) == 1 and draws.levels[0].share < 0.02  # no shells were passed
        if precision and not (largest and direct):
            lost = chances.outside(replace(draws, levels=()) if direct else draws, rng)
            recall = precision / (precision + lost)
        if largest and (direct or precision < _RARE):
            recall = min(recall, 1 - chances.edge_loss(points[:300], rng))
        return cls(ratios, precision, recall)

    @property
    def variance_ratio(self) -> float:
        """The largest of `variance_ratios`; NaN if no target states an error."""
        return max(self.variance_ratios.values(), default=np.nan)

    def precise(self, variance_ratio: float) -> bool:
        """Tell whether every emulator's variance is below `variance_ratio` times the errors'."""
        return all(ratio < variance_ratio for ratio in self.variance_ratios.values())

    def settled(self, variance_ratio: float, *, noisy: bool = False) -> bool:
        """Tell whether little of the region is kept only by doubt; a looser ratio allows more."""
        wanted = _SETTLED_IF_NOISY if noisy else SETTLED
        return 1 - self.precision <= (1 - wanted) * max(variance_ratio, 1)
