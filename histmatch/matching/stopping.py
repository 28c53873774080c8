"""How near a wave is to the answer, and whether to stop."""

import math
from dataclasses import dataclass

import numpy as np

from histmatch._types import Bools, Floats
from histmatch.matching.scoring import Scorer

SETTLED = 0.98
"""The expected precision at which further runs would hardly change the region."""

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
    def of(cls, scorer: Scorer, points: Floats, precision: float, recall: float) -> "Progress":
        """Measure the variances at uniform `points` of the region, and add what is expected."""
        if not len(points):
            return cls({}, math.nan)
        variance = scorer.predictive(scorer.cube.features(points[:2000])).moments()[1]
        tolerated = scorer.criterion.tolerated_variance(apart=scorer.settings.textbook)
        if not scorer.settings.textbook:  # no number of runs would remove it
            tolerated = tolerated + scorer.training.rounding
        ratios = {
            scorer.emulator_set.names[k]: float(variance[:, k].max() / tolerated[k])
            for k in np.flatnonzero(np.isfinite(tolerated))
        }
        if np.isinf(variance).any():  # nothing is known of an output that sat the wave out
            return cls(ratios, math.nan)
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


def borne_out(scorer: Scorer, previous: Scorer | None) -> float:
    """Return the share of the expected matches that the runs bear out, up to 1.

    Two tests may refute them. The emulators are asked about their own runs as if those were new,
    which shows any that they explain away. The `previous` ones are asked about the runs since.
    """
    runs = scorer.runs
    if runs.noisy.any():  # no single run shows whether the mean matches
        return 1.0
    features = runs.features[runs.having()]
    outputs = runs.means[runs.having()]
    matched = scorer.criterion.combine(outputs, np.zeros_like(outputs)) <= scorer.criterion.cutoff
    share = _found_of_expected(matched, scorer.chance_if_new(features))
    if previous is not None and (new := previous.runs.index.find(features) < 0).any():
        share = min(share, _found_of_expected(matched[new], previous.chance_if_new(features[new])))
    return share


def _found_of_expected(matched: Bools, chances: Floats) -> float:
    """Return the matches over those expected, with the benefit of one standard error's doubt."""
    doubt = math.sqrt(chances @ (1 - chances))
    return min((matched.sum() + doubt + 1) / (chances.sum() + 1), 1.0)
