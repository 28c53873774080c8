"""Sequential Monte Carlo: from uniform points of a set up to the top of a weight w on it.

Each stage's target is w / (w + c): flat where the weight is above the level c, and like the weight
below it. The level rises from 0 until the target is nearly the weight itself. Powers of the weight
would not serve: with Student-t tails, nearly all of the climb falls at one power.

All the stages' points together form one importance sample, which gives the weight's integral and
the volume above any level.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import logsumexp

from histmatch._types import Bools, Floats, Ints
from histmatch.samplers._chains.bounces import hop
from histmatch.samplers._chains.driver import Chains, Driver, Mixed, Move, Rule, join, mix, thin
from histmatch.samplers._chains.hamiltonian import Hamiltonian, Slope
from histmatch.samplers._chains.moves import (
    Guide,
    Proposal,
    conditional,
    differential,
    in_cube,
    leap,
    modified_metropolis,
)
from histmatch.samplers._pool import Pool, by_weight, effective

TEMPERING = "sequential Monte Carlo"
_KEPT = 0.55  # the effective share of the chains that a stage leaves; at 0.4 volumes came out low
_STEPS = 3  # that each stage keeps
_MOST_STEPS = 15
_MOST_STAGES = 300
_FAMILIES = 50
_REMEMBERED = 6  # stages
GRADIENTS_FROM = 8  # inputs: in fewer, a fitted mixture proposes as well for less

Target = Callable[[Floats], Floats]
"""Gives a chain's log density from its log weight. It rises with that, and is never above 0."""


@dataclass(frozen=True)
class Weight:
    """A weight from 0 to 1 on the unit cube.

    `log(points)` is minus infinity outside its set. `slope(points)` returns a stand-in that holds
    around those points, along the `smooth` axes.
    """

    log: Callable[[Floats], Floats]
    smooth: Bools
    slope: Callable[[Floats], Slope] | None = None


class Walker:
    """Moves chains whose scores are a `weight`'s logarithms, and learns its moves as it goes."""

    def __init__(self, weight: Weight, points: Floats, turns: int = 1) -> None:
        self._weight = weight
        self._hamiltonian = None
        moves = [
            Move(leap, acceptance=None),
            Move(conditional, acceptance=0.3),
            Move(differential),
            Move(modified_metropolis, acceptance=0.35),
        ]
        if weight.slope is not None and weight.smooth.sum() >= GRADIENTS_FROM:
            self._hamiltonian = Hamiltonian(weight.smooth, lambda: self.driver.tuning, turns)
            moves = [Move(self._hamiltonian, acceptance=0.35)]
            if not weight.smooth.all():
                moves.append(Move(self._hop, share=0.4, acceptance=None))
        self.driver = Driver(moves, [Guide(points)], size=0.7)

    def _hop(self, points: Floats, guide: Guide, size: float, rng: np.random.Generator) -> Proposal:
        return hop(points, np.flatnonzero(~self._weight.smooth), rng)

    def learn(self, chains: Chains, target: Target, earlier: Chains | None = None) -> None:
        """Suit the moves to `chains` that are spread like a `target`.

        The weight's stand-in is fitted around `earlier` chains, if any are given. One that is
        fitted to the very points that it steers doubles a volume in 100 inputs.
        """
        self.driver.learn(chains.points)
        if self._hamiltonian is None or self._weight.slope is None:
            return
        some = thin(chains if earlier is None else earlier, 120 + 5 * chains.points.shape[1])
        stand_in = self._weight.slope(some.points)
        offset = np.median(some.scores - stand_in(some.points)[0])

        def slope(points: Floats) -> tuple[Floats, Floats]:
            logs, gradient = stand_in(points)
            logs = logs + offset
            steepness = target(logs + 0.5) - target(logs - 0.5)
            return target(logs), steepness[:, None] * gradient

        self._hamiltonian.follow(slope, self.driver.guides)

    def walk(self, chains: Chains, target: Target, rng: np.random.Generator) -> list[Chains]:
        """Return the chains' last few states, once they have on average moved at least once."""
        moves = 1 if self._weight.smooth.all() else 3  # most hops leave a choice as it was
        wanted = self.driver.accepted + moves * len(chains.scores)
        states: list[Chains] = []
        while len(states) < _STEPS or (self.driver.accepted < wanted and len(states) < _MOST_STEPS):
            chains = self.driver.step(chains, self.rule(target), rng)
            states.append(chains)
        return states[-_STEPS:]

    def rule(self, target: Target) -> Rule:
        """Return the Metropolis rule for a `target`, within the weight's set."""

        def decide(
            chains: Chains, proposal: Proposal, rng: np.random.Generator
        ) -> tuple[Chains, Bools]:
            least = target(chains.scores) - rng.standard_exponential(len(chains.scores))
            if proposal.log_ratio is not None:
                least -= proposal.log_ratio
            # A proposal that even the greatest weight would not carry is refused unseen.
            moved = in_cube(proposal.points) & (least < target(np.zeros(1)))
            logs = np.full(len(least), -np.inf)
            logs[moved] = self._weight.log(proposal.points[moved])
            moved &= logs > -np.inf
            moved[moved] = target(logs[moved]) > least[moved]
            points = np.where(moved[:, None], proposal.points, chains.points)
            return Chains(points, np.where(moved, logs, chains.scores)), moved

        return decide


def _width(dim: int) -> int:
    """Return how many chains to run. More inputs take more stages, and each adds to the error."""
    return 300 + 5 * dim


def flat_above(level: float, logs: Floats) -> Floats:
    """Return log w / (w + c), for log c = `level`."""
    return np.asarray(-np.logaddexp(0, level - logs))


def temper(
    walker: Walker, uniform: Chains, rng: np.random.Generator, start: float = -np.inf
) -> Pool:
    """Return an importance sample, given `uniform` points of the set with their log weights.

    With a level to `start` from, the points follow its target, whose integral counts as 1.
    """
    stages = [uniform]
    levels = [start]
    log_masses = [0.0]
    parents = []
    starts: deque[Chains] = deque(maxlen=3)
    width = _width(uniform.points.shape[1])
    while len(stages) < _MOST_STAGES:
        level = _next_level(stages[-1].scores, levels[-1])
        if level is None:
            break
        gains = flat_above(level, stages[-1].scores) - flat_above(levels[-1], stages[-1].scores)
        log_masses.append(log_masses[-1] + float(logsumexp(gains)) - math.log(len(gains)))
        rows = by_weight(gains, width, rng)
        chains = stages[-1].take(rows)
        levels.append(level)

        target = partial(flat_above, level)
        starts.append(chains)
        walker.learn(chains, target, starts[0])
        states = walker.walk(chains, target, rng)
        # Each chain's states stay together, so that relatives are neighbours.
        order = np.arange(width * _STEPS).reshape(_STEPS, width).T.ravel()
        stages.append(join(states).take(order))
        parents.append(np.repeat(rows, _STEPS))

    pooled = join(stages)
    terms = np.array([flat_above(level, pooled.scores) for level in levels])
    terms += (np.log([len(stage.scores) for stage in stages]) - log_masses)[:, None]
    error = _relative_error([len(stage.scores) for stage in stages], parents)
    return Pool(pooled.points, pooled.scores, -logsumexp(terms, axis=0), error)


def _next_level(logs: Floats, level: float) -> float | None:
    """Return the highest level that leaves enough chains effective; None if they all do."""
    present = flat_above(level, logs)
    if effective(logs - present) >= _KEPT:
        return None
    low = logs.min() - 5
    high = logs.max() + 5
    for _ in range(30):
        middle = (low + high) / 2
        if middle <= level or effective(flat_above(middle, logs) - present) >= _KEPT:
            low = middle
        else:
            high = middle
    return float(high)


def _relative_error(sizes: list[int], parents: list[Ints]) -> float:
    """Return the error of the last stage's mass, from how unevenly families of chains multiply.

    `parents` has the row in the stage before of each point. Neighbours are relatives, and start a
    family. A lucky chain stays lucky for a while, so each stage is charged with what it adds to the
    variance of the next few.
    """

    def variance(start: int, end: int) -> float:
        family = np.arange(sizes[start]) * _FAMILIES // sizes[start]
        for rows in parents[start:end]:
            family = family[rows]
        counts = np.bincount(family, minlength=_FAMILIES)
        return float(counts.var() / counts.mean() ** 2 / (_FAMILIES - 1))

    total = 0.0
    for start in range(len(parents)):
        end = start + _REMEMBERED
        total += variance(start, end) - variance(start + 1, end)
    return math.sqrt(max(total, 0))


def draw_from(pool: Pool, weight: Weight, n: int, power: float, rng: np.random.Generator) -> Mixed:
    """Return `n` chains in proportion to the `weight` to a `power`, with their copies parted."""
    chains = pool.resampled(max(n, _width(pool.points.shape[1])), power, rng)
    target = partial(np.multiply, power)
    walker = Walker(weight, chains.points)
    # Uniform points feel no force until they meet the edge of the set.
    edge = partial(flat_above, float(np.quantile(chains.scores, 0.2)))
    walker.learn(chains, target if power else edge)
    mixed = mix(walker.driver, chains, walker.rule(target), rng, correlation=0.4, most=6)
    return replace(mixed, chains=mixed.chains.take(rng.permutation(len(chains.scores))[:n]))
