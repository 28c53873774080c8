"""Hamiltonian moves that bounce off a region's walls.

Between k walls a random walk needs about k² steps to cross, and a trajectory about k. The walls
are soft and only roughly right, which costs acceptance and never changes the chains' target.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import ndtr

from histmatch._types import Bools, Floats, Ints
from histmatch.samplers.chains.driver import Chains, Driver, Move, Rule
from histmatch.samplers.chains.mixture import normal_scores
from histmatch.samplers.chains.moves import Guide, Proposal
from histmatch.samplers.protocol import Walls

_LENGTH, _MOST_STEPS = 1.8, 28  # of a trajectory: in the chains' standard deviations, and in steps
_THICKNESS = 1.2  # of a wall, in steps: a thinner one would throw the chains off too hard
_ONSET = 1.4  # how many of its thicknesses before a wall its push begins
_ACCEPTANCE = 0.33


def whitener(points: Floats, smooth: Bools) -> Floats:
    """Return a square root of the covariance in normal scores. It moves only `smooth` axes."""
    centred = normal_scores(points)[:, smooth]
    centred -= centred.mean(axis=0)
    values, vectors = np.linalg.eigh(centred.T @ centred / len(centred))
    # Few points spread the eigenvalues apart, even of inputs that are free.
    factor = np.zeros((points.shape[1], len(values)))
    factor[smooth] = vectors * np.sqrt(np.minimum(np.maximum(values, 1e-24), 0.6) / 0.6)
    return factor


def _steepness(points: Floats, walls: Walls, factor: Floats, rng: np.random.Generator) -> Floats:
    """Return the typical slope of each wall's excess, in whitened coordinates."""
    scores = normal_scores(points[:: 1 + len(points) // 128])
    moved = scores + 0.01 * rng.standard_normal((len(scores), factor.shape[1])) @ factor.T
    changes = walls.excess(ndtr(moved)) - walls.excess(ndtr(scores))
    return np.asarray(100 * np.sqrt((changes**2).mean(axis=0)) + 1e-150)


def bounce(
    points: Floats, walls: Walls, factor: Floats, thickness: Floats, step: float, count: int,
    rng: np.random.Generator,
) -> Proposal:  # fmt: skip
    """Take `count` leapfrog steps in normal scores. The walls steer, and are not in the ratio."""

    def slope(scores: Floats) -> Floats:
        unit = ndtr(scores)
        depth = np.maximum(walls.excess(unit) / thickness + _ONSET, 0)
        for _ in range(walls.spare):
            depth[np.arange(len(depth)), depth.argmax(axis=1)] = 0
        depth = np.minimum(depth, 30)  # a trajectory that has got so deep is lost anyway
        push = walls.pull(unit, depth / thickness) * np.exp(-(scores**2) / 2) / (2 * np.pi) ** 0.5
        return np.asarray((push + scores) @ factor)

    scores, speed = normal_scores(points), rng.standard_normal((len(points), factor.shape[1]))
    before = (scores**2).sum(axis=1) + (speed**2).sum(axis=1)
    for turn in range(count):
        speed -= (step if turn else step / 2) * slope(scores)
        scores = scores + step * speed @ factor.T
    speed -= step / 2 * slope(scores)
    after = (scores**2).sum(axis=1) + (speed**2).sum(axis=1)
    return Proposal(np.where(walls.smooth, ndtr(scores), points), (before - after) / 2)


def hop(points: Floats, axes: Ints, rng: np.random.Generator) -> Proposal:
    """Move each point along one of the `axes` that bounces leave alone, by a step of any size."""
    moved, cells = points.copy(), (np.arange(len(points)), rng.choice(axes, len(points)))
    steps = rng.uniform(-0.5, 0.5, len(points)) * np.exp(-3 * rng.random(len(points)) ** 3)
    moved[cells] = (moved[cells] + steps) % 1
    return Proposal(moved)


class Bouncer(Driver):
    """A driver that bounces, with other moves `between`, once it has been told to `face` walls."""

    def __init__(self, moves: Sequence[Move], guides: Sequence[Guide]) -> None:
        super().__init__(moves, guides)
        self._walls: Walls | None = None
        self._step, self._wait, self.between = 0.15, 0, 3

    @property
    def bouncing(self) -> bool:
        """Whether it has walls."""
        return self._walls is not None

    def face(
        self,
        find: Callable[[Floats, float], Walls],
        points: Floats,
        level: float,
        rng: np.random.Generator,
    ) -> None:
        """Find the walls of a level, from `points` that are spread over it."""
        self._walls, self._wait = (walls := find(points, level)), 0
        self._factor = whitener(points, walls.smooth)
        self._slopes = _steepness(points, walls, self._factor, rng)

    def step(self, chains: Chains, rule: Rule, rng: np.random.Generator) -> Chains:
        if self._walls is None or self._wait:
            self._wait = max(self._wait - 1, 0)
            return super().step(chains, rule, rng)
        count = min(math.ceil(_LENGTH / self._step), _MOST_STEPS)
        thickness = _THICKNESS * self._step * self._slopes
        proposal = bounce(
            chains.points, self._walls, self._factor, thickness, self._step, count, rng
        )
        after, moved = rule(chains, proposal, rng)
        self.proposed += len(moved)
        self.accepted += int(moved.sum())
        if self.tuning:
            self._step = min(
                max(self._step * math.exp(2.5 * (moved.mean() - _ACCEPTANCE)), 1e-4), 0.5
            )
        # Walls that it cannot see, such as a constraint's, may keep it from paying its way.
        pays = (
            self.pace(np.where(self._walls.smooth, after.points - chains.points, 1))
            > count / 6 * self.best_pace
        )
        self._wait = self.between if pays else count
        if not self._walls.smooth.all():
            after, _ = rule(after, hop(after.points, np.flatnonzero(~self._walls.smooth), rng), rng)
        return after
