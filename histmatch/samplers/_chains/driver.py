"""The driver that every chain sampler shares: it chooses moves, tunes them and applies a rule."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from histmatch._types import Bools, Floats, Ints
from histmatch.samplers._chains.mixture import Mixture
from histmatch.samplers._chains.moves import Guide, Proposal, Propose, conditional, in_cube
from histmatch.samplers._protocol import LevelSet


class Chains(NamedTuple):
    """The current point of each chain, and its score."""

    points: Floats
    scores: Floats

    def take(self, rows: Ints | Bools) -> "Chains":
        """Return the chains in `rows`."""
        return Chains(self.points[rows], self.scores[rows])


def join(parts: Sequence[Chains]) -> Chains:
    """Stack sets of chains."""
    return Chains(np.vstack([p.points for p in parts]), np.concatenate([p.scores for p in parts]))


Rule = Callable[[Chains, Proposal, np.random.Generator], tuple[Chains, Bools]]
"""Decides on proposals, giving the chains' next state and which of them moved."""


def region_rule(region: LevelSet, level: float) -> Rule:
    """Return the rule whose target is uniform where the score is at most `level`.

    A chain inside takes the moves that stay inside, and one outside those that are no worse.
    """

    def decide(
        chains: Chains, proposal: Proposal, rng: np.random.Generator
    ) -> tuple[Chains, Bools]:
        # The tests that cost nothing come first, so that a refused point is never scored.
        moved = in_cube(proposal.points)
        if proposal.log_ratio is not None:
            moved &= proposal.log_ratio > -rng.standard_exponential(len(moved))
        scores = chains.scores.copy()
        if moved.any():
            limits = np.maximum(scores[moved], level)
            tried = region.score(proposal.points[moved], limit=float(limits.max()))
            moved[moved] = tried <= limits
            scores[moved] = tried[tried <= limits]
        return Chains(np.where(moved[:, None], proposal.points, chains.points), scores), moved

    return decide


class Move(NamedTuple):
    """A proposal, with its part in a sampler.

    `share` is its fixed share of the steps, or None to compete for the rest by how far it carries
    the chains. `acceptance` is the rate that its step size is tuned towards, if it has a size.
    """

    propose: Propose
    share: float | None = None
    acceptance: float | None = 0.25


def _overall(travel: Floats) -> Floats:
    """Take a harmonic mean over the axes, so that racing along idle inputs earns nothing."""
    return np.asarray(1 / (1 / (travel + 1e-9)).mean(axis=-1))


class Driver:
    """Takes steps with a set of moves, learning their sizes and shares while `tuning` is true.

    The chains are divided evenly, in order, among the `guides`.
    """

    def __init__(self, moves: Sequence[Move], guides: Sequence[Guide], size: float = 1.0) -> None:
        self.moves = tuple(moves)
        self.guides = guides
        self.tuning = True
        self.proposed = self.accepted = self._turn = 0
        self._sizes = np.full(len(moves), size)
        self._credit = np.zeros(len(moves))
        self._travel = np.full((len(moves), guides[0].archive.shape[1]), 0.1)
        self._fixed = np.array([move.share or 0.0 for move in moves])

    @property
    def shares(self) -> Floats:
        """The share of the steps that each move now gets."""
        merit = (self._fixed == 0) * _overall(self._travel)
        free = merit / merit.sum() + 0.08 * (self._fixed == 0)
        return np.asarray(self._fixed + (1 - self._fixed.sum()) * free / free.sum())

    @property
    def best_pace(self) -> float:
        """The `pace` of the best move."""
        return float(_overall(self._travel).max())

    def pace(self, jumps: Floats) -> float:
        """Return how far one step's `jumps` carried the chains."""
        return float(_overall(self._squares(jumps)))

    def _squares(self, jumps: Floats) -> Floats:
        jumps = jumps / np.max([guide.spread for guide in self.guides], axis=0)
        return np.asarray(np.einsum("ij,ij->j", jumps, jumps) / len(jumps))

    @property
    def size(self) -> float:
        """The step size of the move whose turn it is."""
        return float(self._sizes[self._turn])

    def learn(self, points: Floats, outposts: Mixture | None = None) -> None:
        """Give each half of the chains a guide learnt from the `points` of the other half.

        A guide learnt from the very points that it moves draws them together, and level upon
        level that inflates a volume many times over. Chains are kept in order of descent, so the
        two halves are nearly unrelated.
        """
        # Short conditional steps mean that the region is much thinner than the mixture.
        sizes = zip(self.moves, self._sizes, strict=True)
        thin = any(move.propose is conditional and size < 0.1 for move, size in sizes)
        thorough = thin or self.guides[0].thorough
        self.guides = [Guide(half, outposts, thorough) for half in np.array_split(points, 2)[::-1]]

    def step(self, chains: Chains, rule: Rule, rng: np.random.Generator) -> Chains:
        """Move every chain once, with the move whose turn it is."""
        self._credit += self.shares
        turn = self._turn = int(np.argmax(self._credit))
        self._credit[turn] -= 1
        move = self.moves[turn]
        size = self.size
        after, moved = rule(chains, self.propose(chains.points, rng), rng)
        self.proposed += len(moved)
        self.accepted += int(moved.sum())
        if self.tuning:
            travel = self._squares(after.points - chains.points)
            self._travel[turn] += (travel - self._travel[turn]) * min(0.5, len(moved) / 500)
            if move.acceptance is not None:
                size *= np.exp(2 * (moved.mean() - move.acceptance))
                self._sizes[turn] = min(max(size, 1e-9), 1.0)
        return after

    def trace(
        self, chains: Chains, rule: Rule, length: int, every: int, rng: np.random.Generator
    ) -> tuple[Chains, Chains]:
        """Return `length` states of the chains, `every` steps apart, and a copy of the last."""
        points = np.empty((length, *chains.points.shape))
        scores = np.empty(points.shape[:2])
        for row in range(length):
            for _ in range(every):
                chains = self.step(chains, rule, rng)
            points[row], scores[row] = chains
        return Chains(points, scores), Chains(points[-1].copy(), scores[-1].copy())

    def propose(self, points: Floats, rng: np.random.Generator) -> Proposal:
        """Propose by the move whose turn it is. A rule that tries more than once calls this too."""
        move = self.moves[self._turn]
        size = self.size
        if len(self.guides) == 1:
            return move.propose(points, self.guides[0], size, rng)
        blocks = zip(np.array_split(points, len(self.guides)), self.guides, strict=True)
        parts = [move.propose(block, guide, size, rng) for block, guide in blocks]
        ratios = [part.log_ratio for part in parts if part.log_ratio is not None]
        return Proposal(
            np.vstack([part.points for part in parts]), np.concatenate(ratios) if ratios else None
        )


class Autocorrelation:
    """Measures how much chains still remember of where they started."""

    def __init__(self, start: Chains) -> None:
        self._start = start
        self._features = self._standardise(start)

    @staticmethod
    def _standardise(chains: Chains) -> Floats:
        # Scores enter by rank, since they may be infinite or wildly skewed.
        ranks = np.searchsorted(np.sort(chains.scores), chains.scores)
        features = np.vstack([chains.points.T, ranks])
        features -= features.mean(axis=1, keepdims=True)
        norms = np.sqrt(np.einsum("ij,ij->i", features, features))
        return np.asarray(features / np.maximum(norms, 1e-300)[:, None])

    def correlation(self, now: Chains) -> float:
        """Return the worst correlation with the start, less what chance alone would give."""
        each = np.einsum("ij,ij->i", self._features, self._standardise(now))
        chance = np.sqrt(2 * np.log(len(each)) / len(now.scores))
        unmoved = (now.points == self._start.points).all(axis=1).mean()
        # A chain that never moved may be a copy of another, so those weigh more.
        return float(np.clip(max(each.max() - chance, 4 * unmoved), 0, 1))


@dataclass(frozen=True)
class Mixed:
    """Chains after `steps` steps, and their remaining `correlation` with the start."""

    chains: Chains
    steps: int
    correlation: float


def mix(
    driver: Driver,
    chains: Chains,
    rule: Rule,
    rng: np.random.Generator,
    *,
    correlation: float,
    most: int,
) -> Mixed:
    """Step until the correlation with the start falls to `correlation`, or `most` times."""
    autocorrelation = Autocorrelation(chains)
    steps = 0
    while True:
        for _ in range(min(3 + steps // 8, most - steps)):
            chains = driver.step(chains, rule, rng)
            steps = steps + 1
        left = autocorrelation.correlation(chains)
        if left <= correlation or steps >= most:
            return Mixed(chains, steps, left)


def resample(chains: Chains, n: int, rng: np.random.Generator) -> Ints:
    """Return `n` rows, spaced evenly through `chains` so that each is used about equally."""
    count = len(chains.scores)
    return np.minimum((np.arange(n) + rng.random()) * count / n, count - 1).astype(np.intp)


def thin(chains: Chains, most: int) -> Chains:
    """Return at most `most` of the chains, evenly spaced."""
    count = len(chains.scores)
    return chains if count <= most else chains.take(np.arange(most) * count // most)
