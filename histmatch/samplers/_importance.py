"""Draws from a posterior of very few parameters, by adaptive importance sampling."""

from collections.abc import Callable

import numpy as np
from scipy.special import chdtri, ndtr, ndtri

from histmatch._types import Floats
from histmatch.samplers._pool import by_weight, effective

_POINTS = 512
_MOST_ROUNDS = 15
_DEGREES = 5  # of the Student-t proposal
_KEPT = 0.15  # the effective share of the points, below which the weights are flattened


def importance_draws(
    log_likelihood: Callable[[Floats], Floats], dim: int, n: int, rng: np.random.Generator
) -> Floats:
    """Return `n` points of the unit cube in proportion to a likelihood, some of them copies.

    Each round fits a Student-t in normal scores to the weighted points of the round before.
    """
    from scipy.stats import qmc

    centre = np.zeros(dim)
    factor = np.eye(dim)
    settled = 0
    for _ in range(_MOST_ROUNDS):
        unit = qmc.Sobol(dim + 1, rng=rng).random(_POINTS).clip(1e-9, 1 - 1e-9)
        white = ndtri(unit[:, 1:]) * np.sqrt(_DEGREES / chdtri(_DEGREES, unit[:, :1]))
        scores = centre + white @ factor.T
        points = ndtr(np.clip(scores, -6, 6))
        logs = log_likelihood(points) - (scores**2).sum(axis=1) / 2
        logs += (_DEGREES + dim) / 2 * np.log1p((white**2).sum(axis=1) / _DEGREES)
        settled += effective(logs) >= _KEPT
        if settled == 2:
            break
        flattened = logs
        while effective(flattened) < _KEPT:
            flattened = flattened / 2
        weights = np.exp(flattened - flattened.max())
        centre = np.average(scores, axis=0, weights=weights)
        factor = np.linalg.cholesky(np.atleast_2d(np.cov(scores.T, aweights=weights)))
    return rng.permutation(points[by_weight(logs, n, rng)])
