"""Hamiltonian moves along the gradient of a stand-in for a log density.

Leapfrog steps are reversible under any force, so a poor stand-in costs acceptance and never changes
the chains' target.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import ndtr

from histmatch._threads import check_interrupted
from histmatch._types import Bools, Floats
from histmatch.samplers._chains.mixture import normal_scores
from histmatch.samplers._chains.moves import Guide, Proposal

Slope = Callable[[Floats], tuple[Floats, Floats]]
"""Gives roughly a log density at each of some points of the cube, and its gradient."""

_LENGTH = (
    1.3  # of a whole trajectory, in the chains' sds: nearly a quarter turn of a normal's orbit
)
_MOST_STEPS = 16
_ACCEPTANCE = 0.7  # that the steps would have if the stand-in were exact


class Hamiltonian:
    """Proposes in normal scores, along the `smooth` axes. The step adapts while `tuning()`.

    Trajectories are so many `turns` long. Along a curved ridge it takes several to get anywhere.
    """

    def __init__(self, smooth: Bools, tuning: Callable[[], bool], turns: int = 1) -> None:
        self._turns = turns
        self._tuning = tuning
        self._smooth = smooth
        self._step = 0.3

    def follow(self, slope: Slope, guides: Sequence[Guide]) -> None:
        """Take on a stand-in, and for each guide the coordinates that suit its points."""
        self._slope = slope
        self._factors = {guide: self._coordinates(guide.archive) for guide in guides}

    def _coordinates(self, points: Floats) -> Floats:
        """Return the map from unit speeds to normal scores, by the points' spread and forces."""
        scores = normal_scores(points)
        forces = self._force(points, scores)[1]
        # A few points at a steep edge must not shorten the steps of all.
        sizes = np.linalg.norm(forces, axis=1, keepdims=True) + 1e-300
        forces = forces * np.minimum(np.quantile(sizes, 0.9) / sizes, 1)
        spread = _covariance(scores[:, self._smooth])
        root = _to_power(spread, 0.5)
        stiffness = root @ _covariance(forces[:, self._smooth]) @ root
        # For a normal the spread is the inverse of the stiffness. Otherwise this lies midway.
        factor = np.zeros((len(self._smooth), len(root)))
        factor[self._smooth] = root @ _to_power(stiffness, -0.25)
        return factor

    def _force(self, points: Floats, scores: Floats) -> tuple[Floats, Floats]:
        """Return the stand-in's energy, and the force in normal scores with the prior's own."""
        log_density, gradient = self._slope(points)
        stretch = np.exp(-(scores**2) / 2) / math.sqrt(2 * math.pi)
        return -log_density, gradient * stretch - scores

    def __call__(
        self, points: Floats, guide: Guide, size: float, rng: np.random.Generator
    ) -> Proposal:
        """Follow a trajectory whose length is a share `size` of the longest, and tune the step."""
        factor = self._factors[guide]
        length = size * _LENGTH * self._turns
        count = min(math.ceil(length / self._step), _MOST_STEPS * self._turns)
        step = min(self._step, length) * rng.uniform(0.7, 1.2, (len(points), 1))
        if self._turns > 1:  # a chain that is caught where the ridge is steep needs short steps
            step /= np.where(rng.random(step.shape) < 0.2, 5, 1)
        scores = normal_scores(points)
        speed = rng.standard_normal((len(points), factor.shape[1]))
        before = (scores**2).sum(axis=1) + (speed**2).sum(axis=1)
        first_energy, force = self._force(points, scores)
        for _ in range(count):
            check_interrupted()
            speed += step / 2 * (force @ factor)
            scores = scores + step * (speed @ factor.T)
            ends = np.where(self._smooth, ndtr(scores), points)
            energy, force = self._force(ends, scores)
            speed += step / 2 * (force @ factor)
        log_ratio = (before - (scores**2).sum(axis=1) - (speed**2).sum(axis=1)) / 2
        acceptance = np.exp(np.minimum(log_ratio + first_energy - energy, 0)).mean()
        if self._tuning():
            self._step = min(self._step * math.exp(acceptance - _ACCEPTANCE), 1.0)
        return Proposal(ends, log_ratio)


def _covariance(rows: Floats) -> Floats:
    """Return a covariance matrix, drawn towards its diagonal as far as few rows call for."""
    centred = rows - rows.mean(axis=0)
    matrix = centred.T @ centred / len(rows)
    return np.asarray(matrix + np.diag(np.diag(matrix) * (len(matrix) / len(rows)) ** 2 + 1e-20))


def _to_power(matrix: Floats, power: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * np.maximum(values, 1e-12 * values[-1]) ** power) @ vectors.T)
