"""An importance sample of a set, with a weight on it."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from histmatch._types import Bools, Floats, Ints
from histmatch.samplers._chains.driver import Chains, join


def effective(logs: Floats) -> float:
    """Return the share of some points that they are worth, given their log weights."""
    weights = np.exp(logs - logs.max())
    return float(weights.mean() ** 2 / (weights**2).mean())


def by_weight(logs: Floats, n: int, rng: np.random.Generator) -> Ints:
    """Return `n` rows in rising order, each about as often as its weight asks."""
    ends = np.exp(logs - logs.max()).cumsum()
    return np.asarray(np.searchsorted(ends[:-1], (np.arange(n) + rng.random()) / n * ends[-1]))


class Pool(NamedTuple):
    """An importance sample of a set: each of the `points` stands for a share of its volume.

    `logs` is the log weight at each. `error` is the relative error of a volume near the top.
    """

    points: Floats
    logs: Floats
    log_volumes: Floats
    error: float

    @property
    def masses(self) -> Floats:
        """The share of the weight's integral that each point stands for."""
        logs = self.logs + self.log_volumes
        return np.asarray(np.exp(logs - logsumexp(logs)))

    @property
    def volume(self) -> float:
        """The share of the set that the points stand for together."""
        return float(np.exp(logsumexp(self.log_volumes)))

    @property
    def effective_size(self) -> float:
        """How many uniform points the pool would be worth, if its points were independent."""
        return effective(self.log_volumes) * len(self.logs)

    @property
    def mean_weight(self) -> float:
        """The weight's mean over that share."""
        return float(np.exp(logsumexp(self.logs + self.log_volumes) - logsumexp(self.log_volumes)))

    def take(self, rows: Bools | Ints) -> "Pool":
        """Return some of the points."""
        return Pool(self.points[rows], self.logs[rows], self.log_volumes[rows], self.error)

    def thinned(self, most: int, rng: np.random.Generator) -> "Pool":
        """Return at most so many points, which stand for the same mass and the same volume."""
        if len(self.logs) <= most:
            return self
        shares = (self.masses + np.exp(self.log_volumes - logsumexp(self.log_volumes))) / 2
        rows, counts = np.unique(by_weight(np.log(shares + 1e-300), most, rng), return_counts=True)
        kept = self.take(rows)
        return kept._replace(log_volumes=kept.log_volumes + np.log(counts / most / shares[rows]))

    def resampled(self, n: int, power: float, rng: np.random.Generator) -> Chains:
        """Return `n` of the points, copies among them, in proportion to the weight to a `power`."""
        rows = by_weight(self.log_volumes + power * self.logs, n, rng)
        return Chains(self.points[rows], self.logs[rows])

    @classmethod
    def of_two(cls, uniform: Chains, weighted: Chains) -> "Pool":
        """Return the pool of a `uniform` sample and of one in proportion to the weight."""
        points, logs = join([uniform, weighted])
        log_mass = float(np.median(logs))
        for _ in range(30):  # the weight's mean, by bridge sampling
            log_volumes = -np.logaddexp(
                math.log(len(uniform.scores)), math.log(len(weighted.scores)) + logs - log_mass
            )
            log_mass = float(logsumexp(logs + log_volumes) - logsumexp(log_volumes))
        return cls(points, logs, log_volumes, 0.0)
