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
    of a stochastic simulator's noise. If `curved`, the form is only a second-order one, and the
    model has every element by which to correct it. `log_determinant` is that of 2π times the
    observations' covariance, or None in a wave of format 2. If `capped`, a point scores no more
    than it would without the emulators' doubt.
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
    curved: bool = False
    log_determinant: float | None = None
    capped: bool = False

    def exact(self, scores: Floats) -> Floats:
        """Return the distance at known scores."""
        offsets = scores - self.best
        return np.asarray(
            self.floor + (np.linalg.solve(self.covariance, offsets.T).T * offsets).sum(axis=1)
        )

    def exact_around(self, mean: Floats, sd: Floats, errors: Floats) -> Floats:
        """Return `exact` at `mean` plus `sd` times each row of `errors`, and then minus each."""
        precision = np.linalg.inv(self.covariance)
        linear = 2 * errors @ ((mean - self.best) @ precision * sd).T
        forms = errors[:, :, None] * precision * errors[:, None, :]
        even = self.exact(mean) + np.array([np.einsum("ij,ij->i", sd @ form, sd) for form in forms])
        return np.vstack([even + linear, even - linear])

    def _doubted(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the squared distance, the scores at which it is least, and its matrices."""
        matrices = np.tile(self.covariance + self.blur, (len(mean), 1, 1))
        np.einsum("ijj->ij", matrices)[:] += variance
        solved = np.linalg.solve(matrices, (mean - self.best)[..., None])[..., 0]
        nearest = self.best + np.einsum("ij,jk->ik", solved, self.covariance)
        return (solved * (mean - self.best)).sum(axis=1), nearest, matrices

    def score(
        self, mean: Floats, variance: Floats, edge: float, cutoff: float
    ) -> tuple[Floats, Floats]:
        """Return the distance with the emulators' doubt, and the scores that this comes from."""
        floor = max(self.floor - self.allowance, 0)
        # With hundreds of observations the cut lies at a `radius` of ten or more. The emulators'
        # errors do not reach so far, so they count only in proportion.
        radius = max(cutoff - floor, 9) ** 0.5
        sharpest = np.diag(np.linalg.inv(self.covariance)) ** -0.5
        sd = np.sqrt(variance) / radius
        squares, nearest, _ = self._doubted(mean, (self.reach * sd) ** 2 + 6 * edge * sd * sharpest)
        return floor + squares, nearest

    def log_doubt(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """Return what the emulators' doubt adds to the log likelihood at the likeliest scores.

        Also return those scores.
        """
        squares, nearest, matrices = self._doubted(mean, variance)
        widening = np.linalg.slogdet(matrices)[1] - np.linalg.slogdet(self.covariance)[1]
        return -(self.floor + squares - self.exact(nearest) + widening) / 2, nearest
