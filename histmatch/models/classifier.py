"""The chance of a label, such as a crash or a side of a jump."""

from dataclasses import dataclass

import numpy as np

from histmatch._types import Floats
from histmatch.emulators._process.fitted import Process


@dataclass(frozen=True, eq=False)
class Classifier:
    """Probit classification by a latent process. At a margin of `sure`, the label is settled."""

    latent: Process
    sure: float

    def margin(self, features: Floats) -> Floats:
        """Return z such that Φ(z) is the probability that the label is true."""
        # Outputs that jump at the same place share a classifier, and each asks it in turn.
        asked, margin = vars(self).get("_last", (None, None))
        if asked is None or not np.array_equal(asked, features):
            mean, variance = self.latent.predict(features)
            margin = mean / np.sqrt(variance + 1)
            vars(self)["_last"] = features.copy(), margin
        return np.array(margin)
