"""Weighted chains between soft constraints: the steps of sequential Monte Carlo."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp

from histmatch._types import Floats, Ints
from histmatch.samplers._chains.bounces import Frame, Potential, hop
from histmatch.samplers._chains.moves import Proposal

_ACCEPTANCE = 0.7
_THICKNESS = 14.0  # of all constraints together, each as a share of its distance from the chains


def effective(logs: Floats) -> float:
    """Return the share of some points that they are worth, given their log weights."""
    weights = np.exp(logs - logs.max())
    return float(weights.mean() ** 2 / (weights**2).mean())


def by_weight(logs: Floats, n: int, rng: np.random.Generator) -> Ints:
    """Return `n` rows in rising order, each about as often as its weight asks."""
    ends = np.exp(logs - logs.max()).cumsum()
    return np.asarray(np.searchsorted(ends[:-1], (np.arange(n) + rng.random()) / n * ends[-1]))


class Particles:
    """Chains whose target is the prior times exp(−energy), with the log of that target's mass.

    `families` holds each chain's first ancestor.
    """

    def __init__(
        self, potential: Potential, points: Floats, rng: np.random.Generator, step: float = 0.4
    ) -> None:
        self.potential = potential
        self.points = points
        self.step = step
        self._rng = rng
        self.excess = potential.constraints.at(points)[0]
        self.families = np.arange(len(points))
        self._logs = -self.energy
        self.log_mass = 0.0

    @property
    def energy(self) -> Floats:
        """Each chain's potential energy."""
        return self.potential.energy(self.excess)

    @property
    def frame(self) -> Frame:
        """The frame that suits the chains as they are."""
        return Frame.of(self.points, self.potential.constraints, self.excess)

    @property
    def fitting(self) -> Floats:
        """The stiffness that would suit constraints at their present distance from the chains."""
        count = min(self.excess.shape[1], 2 * self.points.shape[1])
        thickness = min(_THICKNESS / count, 0.3) * np.abs(self.excess).mean(axis=0)
        return np.asarray(1 / (thickness + 1e-150))

    def stiffen(self, path: Callable[[float], Floats], start: float, kept: float) -> float:
        """Go along a `path` of stiffness that ends at 1, as far as leaves a share `kept` effective.

        Return the place reached.
        """
        before = self.energy
        for at in 1 - (1 - start) * (1 - 0.8 ** np.arange(60)):
            self.potential = self.potential._replace(stiffness=path(at))
            if effective(gains := before - self.energy) >= kept:
                break
        self._logs += gains
        if at == 1 or effective(self._logs) < 0.6:
            rows = by_weight(self._logs, n := len(self._logs), self._rng)
            self.log_mass += float(logsumexp(self._logs)) - math.log(n)
            self.points = self.points[rows]
            self.excess = self.excess[rows]
            self.families = self.families[rows]
            self._logs = np.zeros(n)
        return float(at)

    def glide(self, frame: Frame) -> float:
        """Give every chain a trajectory, and return the share accepted."""
        step = self.step * self._rng.uniform(0.9, 1.1)
        return self._decide(*self.potential.bounce(self.points, frame, step, self._rng))

    def move(self, frame: Frame) -> Floats:
        """Move along every axis, tune the step, and return the new points."""
        self.step = min(self.step * math.exp(0.8 * (self.glide(frame) - _ACCEPTANCE)), 0.6)
        if not (constraints := self.potential.constraints).smooth.all():
            proposal = hop(self.points, np.flatnonzero(~constraints.smooth), self._rng)
            self._decide(proposal, constraints.at(proposal.points)[0])
        return self.points

    def _decide(self, proposal: Proposal, excess: Floats) -> float:
        odds = self.energy - self.potential.energy(excess)
        odds += 0 if proposal.log_ratio is None else proposal.log_ratio
        moved = (odds > -self._rng.standard_exponential(len(odds)))[:, None]
        self.points = np.where(moved, proposal.points, self.points)
        self.excess = np.where(moved, excess, self.excess)
        return float(moved.mean())
