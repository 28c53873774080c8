"""How near a wave is to the answer, and whether to stop."""

from dataclasses import dataclass

import numpy as np

from histmatch._types import Floats
from histmatch.matching.scoring import Scorer

SETTLED = 0.98
"""The expected precision at which further runs would hardly change the region."""

_SETTLED_IF_NOISY = 0.8  # replicates shrink the doubt too slowly to wait for more
_REPEATS = 8


@dataclass(frozen=True)
class Progress:
    """What is left to learn about a region.

    Attributes
    ----------
    variance_ratios
        For each output with a stated error, the emulator's largest variance over the region as a
        multiple of that error's; infinite for an output that sat the wave out.
    precision
        The share of the region that the emulators expect to be truly acceptable.
    """

    variance_ratios: dict[str, float]
    precision: float

    @classmethod
    def of(cls, scorer: Scorer, points: Floats, rng: np.random.Generator) -> "Progress":
        """Measure on uniform points of the region."""
        if not len(points):
            return cls({}, 0.0)
        criterion, features = scorer.criterion, scorer.cube.features(points[:2000])
        mean, variance = scorer.moments(features, facing=False)
        ensemble, tolerated = scorer.ensemble(features), criterion.tolerated_variance
        stated = np.flatnonzero(np.isfinite(tolerated))
        ratios = {
            criterion.table.columns[k]: float(variance[:, k].max() / tolerated[k]) for k in stated
        }
        sd, passed = np.sqrt(np.minimum(variance, 1e200)), []
        for _ in range(_REPEATS):
            outputs = mean + sd * rng.standard_normal(mean.shape)
            passed.append(criterion.combine(outputs, ensemble) <= criterion.cutoff)
        return cls(ratios, float(np.mean(passed)))

    @property
    def variance_ratio(self) -> float:
        """The largest of `variance_ratios`; NaN if no target states an error."""
        return max(self.variance_ratios.values(), default=np.nan)

    def precise(self, variance_ratio: float) -> bool:
        """Tell whether every emulator's variance is below `variance_ratio` times the errors'."""
        return all(ratio < variance_ratio for ratio in self.variance_ratios.values())

    def settled(self, variance_ratio: float, *, noisy: bool = False) -> bool:
        """Tell whether little of the region is kept only by doubt; a looser ratio allows more."""
        return 1 - self.precision <= (1 - (_SETTLED_IF_NOISY if noisy else SETTLED)) * max(
            variance_ratio, 1
        )
