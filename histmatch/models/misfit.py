"""A long output's squared distance from its observations, as a function of its few components."""

from dataclasses import dataclass

import numpy as np

from histmatch._types import Floats


@dataclass(frozen=True, eq=False)
class Misfit:
    """The distance is `floor` + (s − `best`)ᵀ `covariance`⁻¹ (s − `best`) at the scores s.

    The components that were dropped move the scores with the covariance `blur`, and may lower the
    floor by `allowance`. `at_runs` is each run's own distance. As a run was left out, its scores
    had the standardised `errors`, and what was dropped of it added its `remainders` to the floor.
    The length of a row of `errors` is rarely above `reach`. `scatter` is the correlation matrix
    of a stochastic simulator's noise.
    """

    best: Floats
    covariance: Floats
    blur: Floats
    floor: float
    allowance: float
    at_runs: Floats
    errors: Floats
    remainders: Floats
    reach: float
    scatter: Floats | None = None

    def exact(self, scores: Floats) -> Floats:
        """Return the distance at known scores."""
        offsets = scores - self.best
        return np.asarray(
            self.floor + (np.linalg.solve(self.covariance, offsets.T).T * offsets).sum(axis=1)
        )

    def _doubted(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        matrices = np.tile(self.covariance + self.blur, (len(mean), 1, 1))
        np.einsum("ijj->ij", matrices)[:] += variance
        offsets = mean - self.best
        return (np.linalg.solve(matrices, offsets[..., None])[..., 0] * offsets).sum(
            axis=1
        ), matrices

    def score(self, mean: Floats, variance: Floats, edge: float, cutoff: float) -> Floats:
        """Return the distance with the emulators' variance, and their allowance at the `edge`."""
        floor = max(self.floor - self.allowance, 0)
        # With hundreds of observations the cut lies at a `radius` of ten or more. The emulators'
        # errors do not reach so far, so they count only in proportion.
        radius = max(cutoff - floor, 9) ** 0.5
        sharpest, sd = np.diag(np.linalg.inv(self.covariance)) ** -0.5, np.sqrt(variance) / radius
        return floor + self._doubted(mean, (self.reach * sd) ** 2 + 6 * edge * sd * sharpest)[0]

    def log_likelihood(self, mean: Floats, variance: Floats) -> Floats:
        """Return the log density of the observations, up to a constant."""
        squares, matrices = self._doubted(mean, variance)
        return np.asarray(-(squares + np.linalg.slogdet(matrices)[1]) / 2)
