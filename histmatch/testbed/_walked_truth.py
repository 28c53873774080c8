"""The true region where it is too small for rejection: plain chains on the true function."""

import math
from collections.abc import Callable
from itertools import permutations

import numpy as np
from scipy.special import ndtr

from histmatch._types import Floats
from histmatch.problem.estimate import Estimate

_CHAINS = 2000
_SHARE = 0.2


def walk_to_truth(
    score: Callable[[Floats], Floats], dim: int, cutoff: float, n: int, rng: np.random.Generator
) -> tuple[Floats, Estimate]:
    """Return `n` uniform points of the cube where `score` is at most `cutoff`, and that volume.

    The volume's error takes each level's points as independent, so it is too small.
    """
    normal = rng.standard_normal((max(n, _CHAINS), dim))
    scores = score(ndtr(normal))
    level = math.inf
    volume = 1.0
    variance = 0.0
    step = 0.5
    while level > cutoff:
        level = max(float(np.quantile(scores, _SHARE)), cutoff)
        kept = np.flatnonzero(scores <= level)
        volume = volume * len(kept) / len(scores)
        variance = variance + 1 / len(kept)
        rows = kept[np.arange(len(scores)) * len(kept) // len(scores)]
        normal = normal[rows]
        scores = scores[rows]
        for _ in range((2 + dim // 10) * (1 if level > cutoff else 12)):
            for half, other in permutations(np.array_split(np.arange(len(rows)), 2)):
                normal[half], scores[half], step = _walk(
                    score, level, normal[half], scores[half], normal[other], step, rng
                )
    return ndtr(rng.permutation(normal)[:n]), Estimate(volume, volume * math.sqrt(variance))


def _walk(
    score: Callable[[Floats], Floats],
    level: float,
    normal: Floats,
    scores: Floats,
    others: Floats,
    step: float,
    rng: np.random.Generator,
) -> tuple[Floats, Floats, float]:
    """Take ten Crank-Nicolson steps about a Gaussian fitted to the `others`, in normal scores."""
    dim = normal.shape[1]
    centre = others.mean(axis=0)
    factor = np.linalg.cholesky(np.cov(others.T) + 1e-4 * np.eye(dim))
    white = np.linalg.solve(factor, (normal - centre).T).T
    taken = 0.0
    for _ in range(10):
        ahead = math.sqrt(1 - step**2) * white + step * rng.standard_normal(white.shape)
        tried = centre + ahead @ factor.T
        odds = (normal**2 - tried**2 + ahead**2 - white**2).sum(axis=1) / 2
        rows = np.flatnonzero(odds > -rng.standard_exponential(len(odds)))
        found = score(ndtr(tried[rows]))
        rows = rows[found <= level]
        normal[rows] = tried[rows]
        white[rows] = ahead[rows]
        scores[rows] = found[found <= level]
        taken += len(rows) / len(odds) / 10
    return normal, scores, min(step * math.exp(taken - 0.25), 1)
