"""What a strategy for choosing runs is told."""

from dataclasses import dataclass

import numpy as np

from histmatch._types import Floats
from histmatch.matching.fitted_wave import FittedWave
from histmatch.problem.cube import Cube
from histmatch.problem.designs import distinct_rows, farthest_first


@dataclass(frozen=True, eq=False)
class Request:
    """A request for `n` runs after a `wave`. All points are in the unit cube.

    Attributes
    ----------
    taken
        The settings that have been run or are pending.
    probe
        Whether runs may go outside the region.
    """

    wave: FittedWave
    n: int
    rng: np.random.Generator
    taken: Floats
    probe: bool

    @property
    def cube(self) -> Cube:
        """The map between the inputs and the unit cube."""
        return self.wave.settings.cube

    def untried(self, points: Floats) -> Floats:
        """Return the `points` that repeat neither each other nor a setting that is taken."""
        features = self.cube.features
        return points[distinct_rows(features(points), features(self.taken))]

    def far_apart(self, points: Floats, n: int) -> Floats:
        """Return up to `n` of the `points`, far from each other and from those that are taken."""
        features = self.cube.features
        return points[farthest_first(features(points), n, features(self.taken))]


@dataclass(frozen=True, eq=False)
class CandidateRuns:
    """The settings among which a strategy chooses.

    `points` are a uniform sample of the `wave`'s region, none of them run yet. `repeats` are
    earlier settings in the region that a stochastic simulator may be given again.
    """

    wave: FittedWave
    points: Floats
    repeats: Floats

    @property
    def features(self) -> Floats:
        """The `points` as the emulators see them."""
        return self.wave.settings.cube.features(self.points)
