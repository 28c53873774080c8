"""Hamiltonian moves that bounce off a region's constraints.

Between k constraints a random walk needs about k² steps to cross, and a trajectory about k. They
are soft and only roughly right, which costs acceptance and never changes the chains' target.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from histmatch._threads import WORTH_A_THREAD, check_interrupted, spread
from histmatch._types import Floats, Ints
from histmatch.samplers._chains.driver import Chains, Driver, Move, Rule
from histmatch.samplers._chains.mixture import normal_scores
from histmatch.samplers._chains.moves import Guide, Proposal
from histmatch.samplers._protocol import Constraints

# of a trajectory: in the chains' standard deviations, and in steps
_LENGTH = 1.8
_MOST_STEPS = 28
_THICKNESS = 1.2  # of a constraint, in steps: a thinner one would throw the chains off too hard
_ONSET = 1.4  # how many of its thicknesses before a constraint its push begins
_MOST_CONSTRAINTS = (
    200  # that shape a frame. More are the elements of a series, like their neighbours
)
_ACCEPTANCE = 0.33

_VECTOR = 32  # points that the widest processors take at once


class Frame(NamedTuple):
    """Coordinates for trajectories: a `factor` from them to normal scores, on the smooth axes.

    In them each constraint has a typical slope, and a trajectory should have this `length`.
    """

    factor: Floats
    slopes: Floats
    length: float

    @classmethod
    def of(cls, points: Floats, constraints: Constraints, excess: Floats) -> "Frame":
        """Return a frame in which no constraint's `excess` varies more than it does at `points`.

        The points' own covariance would do in few inputs. In many, kin among the chains make it
        too narrow in some directions, along which they then never spread again.
        """
        smooth = constraints.smooth
        scores = normal_scores(points)
        every = np.arange(excess.shape[1])
        chosen = every[:: -(-len(every) // _MOST_CONSTRAINTS)]
        count = len(chosen)
        size = min(max(16 * smooth.sum() // len(chosen), 8), len(points))
        some = np.linspace(0, len(points) - 1, size).astype(int)
        pulls = constraints.at(points[some])[1](1.0 * (chosen[:, None, None] == every))
        pulls = np.hstack([*(pulls * _density(scores[some]))]).reshape(size * count, -1)[:, smooth]
        variance = excess.var(axis=0)
        variance[chosen] += 1e-18 * (pulls**2).sum(axis=1).reshape(size, -1).mean(axis=0)
        pulls /= np.tile(np.sqrt(variance[chosen] + 1e-300), size)[:, None]
        weights = np.full(count, 0.5 / size)
        for _ in range(6):  # proportional fitting, which shares the work among parallel constraints
            values, vectors = np.linalg.eigh((pulls.T * np.tile(weights, size)) @ pulls)
            own = vectors / np.sqrt(1 + np.maximum(values, 0))
            squares = ((pulls @ own) ** 2).sum(axis=1).reshape(size, -1).mean(axis=0)
            weights *= np.minimum(squares, 2)
        # Where constraints curve, the points spread further than the slopes alone would let them.
        # Following them halfway suits both the step's size and the trajectory's length.
        widths = (scores[:, smooth] @ vectors).std(axis=0) * np.sqrt(1 + np.maximum(values, 0))
        widths = np.sqrt(np.maximum(widths, 1))
        factor = np.zeros((len(smooth), len(own)))
        factor[smooth] = own * widths
        squares = ((pulls @ factor[smooth]) ** 2).sum(axis=1).reshape(size, -1).mean(axis=0)
        length = _LENGTH * float(np.quantile(widths, 0.9))
        return cls(factor, np.sqrt(np.interp(every, chosen, squares) * variance) + 1e-150, length)


def _density(scores: Floats) -> Floats:
    return np.asarray(np.exp(-(scores**2) / 2) / (2 * np.pi) ** 0.5)


class Potential(NamedTuple):
    """Soft `constraints`, each with a `stiffness` that is one over its thickness.

    Constraints that nearly coincide have `shares` of one constraint's energy.
    """

    constraints: Constraints
    stiffness: Floats
    shares: Floats | float = 1.0

    def depth(self, excess: Floats) -> Floats:
        """Return how deep each point is in each constraint."""
        depth = np.maximum(excess * self.stiffness + _ONSET, 0)
        for _ in range(self.constraints.spare):
            depth[np.arange(len(depth)), depth.argmax(axis=1)] = 0
        return depth

    def energy(self, excess: Floats) -> Floats:
        """Return each point's potential energy."""
        return np.asarray((self.shares * self.depth(excess) ** 2).sum(axis=1) / 2)

    def bounce(
        self, points: Floats, frame: Frame, step: float, rng: np.random.Generator
    ) -> tuple[Proposal, Floats]:
        """Take leapfrog steps in normal scores. The ratio leaves out the constraints' energy.

        Return the excess at the end as well.
        """
        speed = rng.standard_normal((len(points), frame.factor.shape[1]))
        size = _piece(len(points), self.constraints.cost)

        def travel(start: int) -> tuple[Floats, Floats, Floats]:
            rows = slice(start, start + size)
            return self._travel(points[rows], speed[rows], frame, step)

        pieces = spread(travel, range(0, len(points), size))
        ends, ratios, excess = (np.concatenate(part) for part in zip(*pieces, strict=True))
        return Proposal(ends, ratios), excess

    def _travel(
        self, points: Floats, speed: Floats, frame: Frame, step: float
    ) -> tuple[Floats, Floats, Floats]:
        scores = normal_scores(points)
        factor = frame.factor
        count = steps_in(frame, step)
        before = (scores**2).sum(axis=1) + (speed**2).sum(axis=1)
        for turn in range(count + 1):
            check_interrupted()
            if turn:
                scores = scores + step * speed @ factor.T
            excess, pull = self.constraints.at(
                unit := np.where(self.constraints.smooth, ndtr(scores), points)
            )
            depth = np.minimum(self.depth(excess), 30)  # one that has got so deep is lost anyway
            push = pull(depth * self.stiffness * self.shares) * _density(scores)
            speed -= (step if 0 < turn < count else step / 2) * (push + scores) @ factor
        after = (scores**2).sum(axis=1) + (speed**2).sum(axis=1)
        return unit, (before - after) / 2, excess


def _piece(chains: int, cost: float) -> int:
    """Return how many chains travel together. Rounding depends on that, so the cores may not."""
    # Each halving must be worth more than the last, since fewer machines have a core for it.
    halvings = math.ceil(math.log(max(chains * cost / WORTH_A_THREAD, 1), 4))
    return _VECTOR * math.ceil(chains / (_VECTOR << halvings))


def steps_in(frame: Frame, step: float) -> int:
    """Return the number of steps in a trajectory."""
    return min(math.ceil(frame.length / step), _MOST_STEPS)


def hop(points: Floats, axes: Ints, rng: np.random.Generator) -> Proposal:
    """Move each point along one of the `axes` that bounces leave alone, by a step of any size."""
    moved = points.copy()
    cells = (np.arange(len(points)), rng.choice(axes, len(points)))
    steps = rng.uniform(-0.5, 0.5, len(points)) * np.exp(-3 * rng.random(len(points)) ** 3)
    moved[cells] = (moved[cells] + steps) % 1
    return Proposal(moved)


class Bouncer(Driver):
    """A driver that bounces, with other moves `between`, once `bounce_off` has been called."""

    def __init__(self, moves: Sequence[Move], guides: Sequence[Guide]) -> None:
        super().__init__(moves, guides)
        self._constraints: Constraints | None = None
        self._step = 0.15
        self._wait = 0
        self.between = 3

    @property
    def bouncing(self) -> bool:
        """Whether it has constraints."""
        return self._constraints is not None

    def bounce_off(
        self,
        find: Callable[[Floats, float], Constraints],
        points: Floats,
        level: float,
    ) -> None:
        """Find the constraints of a level, from `points` that are spread over it."""
        self._constraints = (constraints := find(points, level))
        self._wait = 0
        some = points[:: 1 + len(points) // 300]
        self._frame = Frame.of(some, constraints, constraints.at(some)[0])

    def step(self, chains: Chains, rule: Rule, rng: np.random.Generator) -> Chains:
        if self._constraints is None or self._wait:
            self._wait = max(self._wait - 1, 0)
            return super().step(chains, rule, rng)
        potential = Potential(self._constraints, 1 / (_THICKNESS * self._step * self._frame.slopes))
        proposal, _ = potential.bounce(chains.points, self._frame, self._step, rng)
        count = steps_in(self._frame, self._step)
        after, moved = rule(chains, proposal, rng)
        self.proposed += len(moved)
        self.accepted += int(moved.sum())
        if self.tuning:
            self._step = min(
                max(self._step * math.exp(2.5 * (moved.mean() - _ACCEPTANCE)), 1e-4), 0.5
            )
        # Edges that it cannot see, as of the user's space, may keep it from paying its way.
        pays = (
            self.pace(np.where(self._constraints.smooth, after.points - chains.points, 1))
            > count / 6 * self.best_pace
        )
        self._wait = self.between if pays else count
        if not self._constraints.smooth.all():
            after, _ = rule(
                after, hop(after.points, np.flatnonzero(~self._constraints.smooth), rng), rng
            )
        return after
