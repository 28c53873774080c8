"""The evidence of a posterior, by bridge sampling between its draws and a mixture of normals."""

import math

import numpy as np
from scipy.special import ndtr

from histmatch._errors import HistmatchError
from histmatch._types import Floats
from histmatch.problem.estimate import Estimate
from histmatch.samplers._chains.clustering import fit_mixture
from histmatch.samplers._chains.driver import Chains
from histmatch.samplers._chains.mixture import normal_scores
from histmatch.samplers._chains.moves import in_cube
from histmatch.samplers._density.targets import Density
from histmatch.samplers._subset.volume import bridge

_TRIES = 6000
_MOST_DRAWS = 10_000


class _CubeMap:
    """Takes the chains' coordinates to the unit cube: linearly between bounds, or else by Φ."""

    def __init__(self, box: Floats, points: Floats) -> None:
        self._bounded = np.isfinite(box).all(axis=0)
        centre = points.mean(axis=0)
        spread = np.maximum(points.std(axis=0), np.abs(points - centre).max(axis=0) / 4)
        self._origin = np.where(self._bounded, box[0], centre)
        self._scale = np.where(self._bounded, box[1] - box[0], spread + 1e-100)

    def forward(self, points: Floats) -> Floats:
        scaled = (points - self._origin) / self._scale
        return np.asarray(np.where(self._bounded, scaled, ndtr(scaled)))

    def back(self, unit: Floats) -> Floats:
        scaled = np.where(self._bounded, unit, normal_scores(unit))
        return np.asarray(self._origin + self._scale * scaled)

    def log_stretch(self, unit: Floats) -> Floats:
        """Return the log volume of coordinates that a unit of the cube's volume stands for."""
        scores = normal_scores(unit[:, ~self._bounded])
        bent = (scores**2 + math.log(2 * math.pi)).sum(axis=1) / 2
        return np.asarray(bent + np.log(self._scale).sum())


def log_evidence(density: Density, trace: Chains, rng: np.random.Generator) -> Estimate:
    """Return the log of the likelihood's mean over the prior, given draws shaped (draw, chain)."""
    prior = density.coordinates.log_normaliser(rng)
    every = -(-trace.scores.size // _MOST_DRAWS)
    points = density.coordinates.jittered(trace.points[::every], rng)
    scores = trace.scores[::every]
    dim = points.shape[2]
    cube = _CubeMap(density.coordinates.box(), points.reshape(-1, dim))

    # Each half of the chains meets a mixture that it had no hand in fitting.
    halves = np.array_split(np.arange(scores.shape[1]), 2)
    at_drawn = []
    at_sample = []
    for own, other in (halves, halves[::-1]):
        mixture = fit_mixture(rng.permutation(cube.forward(points[:, other].reshape(-1, dim))))
        drawn = mixture.sample(_TRIES // 2, rng)
        drawn = drawn[in_cube(drawn)]
        logs = (
            mixture.log_density(drawn) + density.score(cube.back(drawn)) - cube.log_stretch(drawn)
        )
        at_drawn.append(logs[np.isfinite(logs)])
        sample = cube.forward(points[:, own].reshape(-1, dim))
        at_sample.append(
            mixture.log_density(sample) + scores[:, own].ravel() - cube.log_stretch(sample)
        )

    chains = np.concatenate([np.tile(own, len(scores)) for own in halves])
    shift = float(np.median(np.concatenate(at_sample)))
    found = bridge(
        np.concatenate(at_drawn) - shift, np.concatenate(at_sample) - shift, chains, _TRIES
    )
    if found is None:
        raise HistmatchError(
            "the draws are too few, or too unlike any mixture of normals, to give the evidence. "
            "Call extend(n) for more."
        )
    error = math.hypot(found.standard_error / found.value, prior.standard_error)
    return Estimate(math.log(found.value) - shift - prior.value, error)
