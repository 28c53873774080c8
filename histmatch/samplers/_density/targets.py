"""Densities as targets of the chain driver, and the rules that accept moves on them.

A chain's score is minus the log density, so that lower is better here as on a region.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from histmatch._types import Bools, Floats
from histmatch.samplers._chains.driver import Chains, Driver, Rule
from histmatch.samplers._chains.mixture import normal_scores
from histmatch.samplers._chains.moves import Guide, Proposal, leap
from histmatch.samplers._density.coordinates import Coordinates

Score = Callable[[Floats], Floats]
_REACH = 6.0  # normal scores beyond this lose their digits in the cube


@dataclass(eq=False)
class Density:
    """A prior times a likelihood, which is never asked where the prior is zero."""

    coordinates: Coordinates
    log_likelihood: Score
    evaluations: int = 0

    def score(self, points: Floats, power: float = 1.0) -> Floats:
        """Return minus the log density, with the likelihood raised to `power`."""
        scores = -self.coordinates.log_prior(points)
        allowed = scores < np.inf
        if allowed.any():
            self.evaluations += int(allowed.sum())
            scores[allowed] -= power * self.log_likelihood(points[allowed])
        return scores


@dataclass(frozen=True)
class OpenGuide(Guide):
    """A guide for chains that are not confined to the cube."""

    def wrap(self, points: Floats) -> Floats:
        """Leave points where they are: the prior refuses those out of bounds."""
        return points

    @cached_property
    def frame(self) -> tuple[Floats, Floats, Guide]:
        """A centre and a scale, and a guide on the cube whose normal scores they give."""
        centre = self.archive.mean(axis=0)
        scale = np.maximum(self.spread, np.abs(self.archive - centre).max(axis=0) / 4)
        return centre, scale, Guide(ndtr((self.archive - centre) / scale))


def open_leap(points: Floats, guide: Guide, size: float, rng: np.random.Generator) -> Proposal:
    """Draw afresh from a mixture fitted to the archive, by way of the cube."""
    assert isinstance(guide, OpenGuide)
    centre, scale, cube = guide.frame
    before = (points - centre) / scale
    moved, log_ratio = leap(ndtr(before), cube, size, rng)
    after = normal_scores(moved)
    near = np.maximum(np.abs(before), np.abs(after)).max(axis=1) < _REACH
    log_ratio = log_ratio + (after**2 - before**2).sum(axis=1) / 2
    return Proposal(np.where(near[:, None], centre + scale * after, points), _only(near, log_ratio))


def _only(rows: Bools, logs: Floats) -> Floats:
    return np.where(rows, logs, -np.inf)


def _ratio(proposal: Proposal) -> Floats:
    return np.zeros(len(proposal.points)) if proposal.log_ratio is None else proposal.log_ratio


def _accept(
    chains: Chains, tried: Chains, log_odds: Floats, rng: np.random.Generator
) -> tuple[Chains, Bools]:
    moved = log_odds > -rng.standard_exponential(len(log_odds))
    points = np.where(moved[:, None], tried.points, chains.points)
    return Chains(points, np.where(moved, tried.scores, chains.scores)), moved


def metropolis_rule(score: Score) -> Rule:
    """Accept with probability π(y) q(x | y) / π(x) q(y | x)."""

    def decide(
        chains: Chains, proposal: Proposal, rng: np.random.Generator
    ) -> tuple[Chains, Bools]:
        tried = Chains(proposal.points, score(proposal.points))
        ratio = _only(tried.scores < np.inf, _ratio(proposal))
        return _accept(chains, tried, chains.scores - tried.scores + ratio, rng)

    return decide


def delayed_rule(score: Score, driver: Driver, shrink: float) -> Rule:
    """After a Gaussian step to y is refused, try one to z that is `shrink` times as long.

    z is accepted with probability π(z) q(y | z) (1 − α(z, y)) / π(x) q(y | x) (1 − α(x, y)), where
    q and α are the first stage's proposal and chance of acceptance (Tierney and Mira 1999).
    """

    def log_refusal(start: Floats, end: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(np.log(-np.expm1(np.minimum(start - end, 0))))

    def decide(
        chains: Chains, proposal: Proposal, rng: np.random.Generator
    ) -> tuple[Chains, Bools]:
        first = Chains(proposal.points, score(proposal.points))
        after, moved = _accept(chains, first, chains.scores - first.scores, rng)
        rows = np.flatnonzero(~moved)
        if not len(rows):
            return after, moved
        x = chains.take(rows)
        y = first.take(rows)
        points = x.points + shrink * (driver.propose(x.points, rng).points - x.points)
        z = Chains(points, score(points))
        factor = driver.guides[0].factor * (driver.size * 2.38 / np.sqrt(points.shape[1]))
        white = np.stack([y.points - x.points, y.points - z.points]) @ np.linalg.inv(factor).T
        forth, back = (white**2).sum(axis=2) / 2
        odds = x.scores - z.scores + forth - back
        odds += log_refusal(z.scores, y.scores) - log_refusal(x.scores, y.scores)
        second, moved[rows] = _accept(x, z, _only(z.scores < np.inf, odds), rng)
        after.points[rows], after.scores[rows] = second
        return after, moved

    return decide


def multiple_try_rule(score: Score, driver: Driver, tries: int) -> Rule:
    """Choose among several proposals, and weigh them against as many made from the choice.

    The weight of y from x is π(y) √(q(x | y) / q(y | x)) (Liu, Liang and Wong 2000).
    """

    def decide(
        chains: Chains, proposal: Proposal, rng: np.random.Generator
    ) -> tuple[Chains, Bools]:
        n = len(chains.scores)
        more = driver.propose(np.tile(chains.points, (tries - 1, 1)), rng)
        points = np.vstack([proposal.points, more.points])
        scores = score(points)
        ratios = np.concatenate([_ratio(proposal), _ratio(more)])
        forth = (ratios / 2 - scores).reshape(tries, n)
        rows = (forth + rng.gumbel(size=forth.shape)).argmax(axis=0) * n + np.arange(n)
        chosen = Chains(points, scores).take(rows)
        viable = forth.max(axis=0) > -np.inf
        returns = driver.propose(np.tile(chosen.points, (tries - 1, 1)), rng)
        back = (_ratio(returns) / 2 - score(returns.points)).reshape(tries - 1, n)
        home = -np.where(viable, ratios[rows], 0) / 2 - chains.scores
        odds = np.logaddexp.reduce(forth) - np.logaddexp.reduce(np.vstack([back, home]))
        return _accept(chains, chosen, odds, rng)

    return decide
