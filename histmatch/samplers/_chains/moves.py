"""Proposals for many chains at once. They know nothing of the target or of acceptance.

Each is a pure function of the chains' points, a `Guide`, a step size in (0, 1] and a generator.
A step that leaves the cube re-enters by the opposite face, or is refused. Both keep it reversible;
clipping would not, nor would reflecting an oblique step.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from histmatch._types import Bools, Floats
from histmatch.samplers._chains.clustering import fit_mixture
from histmatch.samplers._chains.mixture import SCALES, Mixture, log_sum, normal_scores


class Proposal(NamedTuple):
    """Proposed points, with the log of the Hastings ratio q(x | x') / q(x' | x)."""

    points: Floats
    log_ratio: Floats | None = None


@dataclass(frozen=True, eq=False)
class Guide:
    """What moves know of the target: an archive of earlier points, and summaries made on demand.

    `outposts` cover pieces of the target that the archive may have missed, and `thorough` asks
    for a slower, closer fit of the mixture.
    """

    archive: Floats
    outposts: Mixture | None = None
    thorough: bool = False

    @cached_property
    def spread(self) -> Floats:
        """The standard deviation along each axis."""
        return np.asarray(np.maximum(self.archive.std(axis=0), 1e-12))

    @cached_property
    def factor(self) -> Floats:
        """The Cholesky factor of the covariance, kept positive definite."""
        centred = self.archive - self.archive.mean(axis=0)
        covariance = centred.T @ centred / len(centred) + 1e-10 * np.diag(self.spread**2)
        return np.asarray(np.linalg.cholesky(covariance), dtype=float)

    @cached_property
    def mixture(self) -> Mixture:
        """A density that resembles the target."""
        fitted = fit_mixture(self.archive, thorough=self.thorough)
        return fitted if self.outposts is None else fitted.blend(self.outposts, 0.25)

    def wrap(self, points: Floats) -> Floats:
        """Bring points that have left the cube back in by the opposite face."""
        return points - np.floor(points)

    def pick(self, n: int, rng: np.random.Generator) -> Floats:
        """Return `n` random points of the archive."""
        return self.archive.take(rng.integers(len(self.archive), size=n), axis=0)


Propose = Callable[[Floats, Guide, float, np.random.Generator], Proposal]


def in_cube(points: Floats) -> Bools:
    """Tell which rows lie in the unit cube."""
    return np.asarray(((points >= 0) & (points <= 1)).all(axis=1))


def _subspace(shape: tuple[int, ...], share: float, rng: np.random.Generator) -> Floats:
    """Mark each axis with probability `share`, and at least one in each row."""
    chosen = rng.random(shape) < share
    chosen[np.arange(shape[0]), rng.integers(shape[1], size=shape[0])] = True
    return chosen.astype(float)


def modified_metropolis(
    points: Floats, guide: Guide, size: float, rng: np.random.Generator
) -> Proposal:
    """Step along some axes, each kept or undone by the prior alone (Au and Beck 2001)."""
    # Steps of many sizes serve pieces of many sizes.
    reach = 6 * size * np.exp(-3 * rng.random((len(points), 1)) ** 2) * guide.spread
    chosen = _subspace(points.shape, 0.25, rng)
    moved = points + chosen * reach * rng.uniform(-1, 1, points.shape)
    return Proposal(np.where((moved >= 0) & (moved <= 1), moved, points))


def conditional(points: Floats, guide: Guide, size: float, rng: np.random.Generator) -> Proposal:
    """Conditional sampling, z' = √(1 − s²) z + s ξ, in the frame of a nearby component.

    The component is drawn by its responsibility for the point, which makes the step reversible
    with respect to the whole mixture.
    """
    mixture = guide.mixture
    scores = normal_scores(points)
    terms = mixture.log_terms(points, scores)
    before = log_sum(terms)
    below = np.exp(np.maximum(terms[:-1] - before, -50)).cumsum(axis=0)
    owner = (below < rng.random(len(points))).sum(axis=0)
    order = np.argsort(owner)
    ends = np.searchsorted(owner[order], 2 * np.arange(1, len(mixture.components) + 1))
    keep = np.sqrt(1 - size**2)
    noise = size * rng.standard_normal(points.shape)
    moved = ndtr(keep * scores + noise)
    for c, rows in zip(mixture.components, np.split(order, ends), strict=False):
        cells = rows[:, None], c.active
        values = np.where(c.straight, points[cells], scores[cells])
        step = SCALES[owner[rows, None] % 2] * noise[cells] @ c.factor.T
        values = c.mean + keep * (values - c.mean) + step
        moved[cells] = np.where(c.straight, values, ndtr(values))
    return Proposal(moved, before - mixture.log_density(moved))


def leap(points: Floats, guide: Guide, size: float, rng: np.random.Generator) -> Proposal:
    """Draw afresh from the mixture: the move that crosses between pieces of unlike shape."""
    moved = guide.mixture.sample(len(points), rng)
    return Proposal(moved, guide.mixture.log_density(points) - guide.mixture.log_density(moved))


def differential(
    points: Floats,
    guide: Guide,
    size: float,
    rng: np.random.Generator,
    *,
    crossover: float = 1.0,
    pairs: int = 1,
    jumps: float = 0.1,
) -> Proposal:
    """Add γ Σ(a − b) over δ ≤ `pairs` pairs of the archive, on a subspace of d* axes.

    γ = 2.38/√(2δd*), times `size`. A share `jumps` of the chains add one whole difference, which
    carries a point from one piece to another of the same shape.
    """
    n = len(points)
    chosen = _subspace(points.shape, crossover, rng) if crossover < 1 else np.ones(points.shape)
    jumping = rng.random(n) < jumps
    used = np.where(jumping, 1, rng.integers(1, pairs + 1, size=n))
    step = guide.pick(n, rng) - guide.pick(n, rng)
    for pair in range(1, pairs):
        step += (used > pair)[:, None] * (guide.pick(n, rng) - guide.pick(n, rng))
    gamma = size * 2.38 / np.sqrt(2 * used * chosen.sum(axis=1)) * rng.uniform(0.9, 1.1, n)
    step *= np.where(jumping, 1, gamma)[:, None]
    step += 1e-6 * guide.spread * rng.uniform(-1, 1, points.shape)
    return Proposal(guide.wrap(points + chosen * step))


def snooker(points: Floats, guide: Guide, size: float, rng: np.random.Generator) -> Proposal:
    """Step along the line to an archived point, by a difference projected onto that line."""
    n, dim = points.shape
    line = points - guide.pick(n, rng)
    difference = guide.pick(n, rng) - guide.pick(n, rng)
    along = (difference * line).sum(axis=1) / np.maximum((line**2).sum(axis=1), 1e-300)
    along *= size * rng.uniform(1.2, 2.2, n)
    log_ratio = (dim - 1) * np.log(np.maximum(np.abs(1 + along), 1e-300))
    return Proposal(points + along[:, None] * line, log_ratio)


def gaussian_walk(points: Floats, guide: Guide, size: float, rng: np.random.Generator) -> Proposal:
    """Add a normal step with 2.38²/d times the archive's covariance, times `size` squared."""
    step = rng.standard_normal(points.shape) @ guide.factor.T
    return Proposal(guide.wrap(points + size * 2.38 / np.sqrt(points.shape[1]) * step))
