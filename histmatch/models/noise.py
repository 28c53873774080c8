"""How much a stochastic output scatters, as a function of the inputs."""

from dataclasses import dataclass

import numpy as np

from histmatch._types import Floats
from histmatch.emulators.process.fitted import Process


@dataclass(frozen=True, eq=False)
class Noise:
    """A process on the logarithm of the variance, times `level`; or `level` alone."""

    process: Process | None
    level: float

    def __call__(self, points: Floats, *, generous: bool = False) -> Floats:
        """Return the variance of a single run at each point; if `generous`, one error higher."""
        if self.process is None:
            return np.full(len(points), self.level)
        mean, variance = self.process.predict(points)
        variance = np.minimum(variance, 4)
        return np.asarray(self.level * np.exp(mean + variance / 2 + generous * np.sqrt(variance)))
