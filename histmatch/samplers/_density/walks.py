"""Running chains on a density: finding where its mass lies, burning in, and drawing."""

from abc import ABC, abstractmethod
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np
import pandas as pd

from histmatch._errors import InputError, check_count
from histmatch._types import Floats, Ints
from histmatch.problem.space import Space
from histmatch.samplers._chains.diagnostics import agreement
from histmatch.samplers._chains.driver import Chains, Driver, Move, Rule, mix, thin
from histmatch.samplers._chains.moves import differential
from histmatch.samplers._density.coordinates import Coordinates
from histmatch.samplers._density.targets import (
    Density,
    OpenGuide,
    metropolis_rule,
    open_leap,
)

_ARCHIVE = 1500  # points
_WINDOW = 40  # steps in the shortest stretch of burn-in
_MOST_KEPT = 200  # states of each chain, from one stretch
_MOST_LEVELS = 200


def by_weight(log_weights: Floats, n: int, rng: np.random.Generator) -> Ints:
    """Return `n` rows by systematic resampling."""
    ends = np.exp(log_weights - log_weights.max()).cumsum()
    return np.searchsorted(ends / ends[-1], (np.arange(n) + rng.random()) / n, "right")


def _next_rise(log_likelihood: Floats, most: float) -> float:
    """Return a rise in the likelihood's power that leaves the points worth half their number."""
    logs = log_likelihood - log_likelihood.max()
    rise = most
    while True:
        weights = np.exp(rise * logs)
        if weights.sum() ** 2 >= 0.5 * len(logs) * (weights**2).sum():
            return rise
        rise *= 0.7


def scored(density: Density, points: Floats, *, drawn: bool) -> Chains:
    """Return the starting points at which the density is not zero."""
    pool = Chains(points, density.score(points))
    if not (pool.scores < np.inf).any():
        where = f"all {len(points):,} points drawn to start from" if drawn else "the start"
        raise InputError(
            f"the density is zero at {where}; begin where it is not, or narrow ranges."
        )
    return pool.take(pool.scores < np.inf)


def anneal(density: Density, pool: Chains, n: int, rng: np.random.Generator) -> Chains:
    """Carry draws of the prior to `n` of the posterior, by raising the likelihood's power to 1.

    Resampling at each rise gives separate modes about their true weights.
    """
    moves = [Move(partial(differential, crossover=rate)) for rate in (0.3, 1.0)]
    driver = Driver([*moves, Move(open_leap, 0.34, None)], [OpenGuide(pool.points)])
    prior = density.coordinates.log_prior
    power = 0.0
    points = pool.points
    logs = -pool.scores - prior(pool.points)
    for level in range(_MOST_LEVELS, 0, -1):
        rise = _next_rise(logs, 1 - power) if level > 1 else 1 - power
        power = 1.0 if rise == 1 - power else power + rise
        rows = by_weight(rise * logs, n, rng)
        # Copies of a few points span too little, and could never spread out again.
        if len(np.unique(rows)) > 2 * points.shape[1]:
            driver.guides = [OpenGuide(points[rows])]
        else:
            driver.guides = [OpenGuide(around(density, points[rows[0]], n, rng).points)]
        pool = Chains(points[rows], -prior(points[rows]) - power * logs[rows])
        rule = metropolis_rule(partial(density.score, power=power))
        pool = mix(driver, pool, rule, rng, correlation=0.3, most=20 + 2 * points.shape[1]).chains
        if power == 1:
            break
        points = pool.points
        logs = (-pool.scores - prior(pool.points)) / power
    return pool


def around(density: Density, point: Floats, n: int, rng: np.random.Generator) -> Chains:
    """Scatter points about one, as far along each axis as changes the log density by about 1."""
    dim = len(point)
    centre = density.score(point[None])[0]
    steps = np.full(dim, 1e-3)
    factor = np.full(dim, 8.0)
    growing = None
    for _ in range(14):
        scores = density.score(np.vstack([point + np.diag(steps), point - np.diag(steps)]))
        # The side that changes less counts, since the other may cross a bound.
        short = np.abs(scores - centre).reshape(2, dim).min(axis=0) < 1
        factor = factor if growing is None else np.where(short != growing, factor**0.5, factor)
        steps = np.where(short, steps * factor, steps / factor)
        growing = short
    return scatter(density, point, np.diag(steps), n, rng)


def scatter(
    density: Density, point: Floats, factor: Floats, n: int, rng: np.random.Generator
) -> Chains:
    """Return normal draws about `point`, pulling in those that land where the density is low."""
    offsets = rng.standard_normal((n, len(point))) @ factor.T
    centre = density.score(point[None])[0]
    chains = Chains(np.tile(point, (n, 1)), np.full(n, centre))
    rows = np.arange(n)
    for _ in range(30):
        scores = density.score(point + offsets[rows])
        fine = scores < centre + 10 + 2 * len(point)
        chains.points[rows[fine]] += offsets[rows[fine]]
        chains.scores[rows[fine]] = scores[fine]
        rows = rows[~fine]
        if not len(rows):
            break
        offsets[rows] *= rng.choice([-0.7, 0.7], (len(rows), len(point)))
    return chains


@dataclass(frozen=True, kw_only=True)
class DensitySampler(ABC):
    """The moves and the rule with which chains sample a density."""

    chains: int = 50
    max_burn_in: int = 5000
    max_thinning: int = 50

    _adapts: ClassVar[bool] = True
    """Whether the guide follows the chains during burn-in."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "chains", check_count("chains", self.chains, 3, 100_000))
        for name in ("max_burn_in", "max_thinning"):
            object.__setattr__(self, name, check_count(name, getattr(self, name)))

    @property
    def _physical(self) -> bool:
        """Whether the user has written proposals, which are in physical units."""
        return False

    @abstractmethod
    def _density_moves(self, density: Density) -> list[Move]: ...

    def _driver(self, density: Density, archive: Floats) -> Driver:
        return Driver(self._density_moves(density), [OpenGuide(archive)])

    def _rule(self, density: Density, driver: Driver) -> Rule:
        return metropolis_rule(density.score)

    def _sweep(self, driver: Driver) -> int:
        """How many of the driver's steps count as one of the sampler's."""
        return 1


def coordinates_for(
    sampler: DensitySampler, space: Space, typical: pd.DataFrame | None = None
) -> Coordinates:
    """Return the coordinates in which a sampler's chains move."""
    return Coordinates(space, typical, linear=sampler._physical)


@dataclass(frozen=True, eq=False)
class Walk:
    """Chains past their burn-in. Nothing adapts any more, so their target is exact."""

    sampler: DensitySampler
    density: Density
    driver: Driver
    chains: Chains
    thinning: int
    burn_in: int

    def advance(self, length: int, rng: np.random.Generator) -> tuple[Chains, "Walk"]:
        """Return `length` thinned states of every chain, and the walk after them."""
        # The moves may hold a user's objects, which are shared rather than copied.
        shared = {id(part): part for part in (self.driver.moves, self.driver.guides)}
        driver = deepcopy(self.driver, shared)
        density = replace(self.density)
        rule = self.sampler._rule(density, driver)
        every = self.thinning * self.sampler._sweep(driver)
        trace, chains = driver.trace(self.chains, rule, length, every, rng)
        return trace, replace(self, driver=driver, density=density, chains=chains)


def burn_in(
    sampler: DensitySampler,
    density: Density,
    pool: Chains,
    rng: np.random.Generator,
    *,
    annealed: bool,
) -> Walk:
    """Start chains from `pool`, and tune them in ever longer stretches until they agree.

    An `annealed` pool stays in the archive, so that a mode with no chain in it is not forgotten.
    """
    count = sampler.chains
    dim = pool.points.shape[1]
    chains = pool.take(np.arange(count) * len(pool.scores) // count)
    driver = sampler._driver(density, pool.points)
    steps = 0
    stretch = 0
    rule = sampler._rule(density, driver)
    sweep = sampler._sweep(driver)
    while True:
        length = min(max(_WINDOW, steps // 2), max(sampler.max_burn_in - steps, 8))
        every = -(-length // _MOST_KEPT)
        trace, chains = driver.trace(chains, rule, length // every, every * sweep, rng)
        steps = steps + length
        stretch = stretch + 1
        r_hat, delay = agreement(
            np.dstack([density.coordinates.numbers(trace.points), trace.scores])
        )
        if (r_hat < 1.1 and stretch > 2 - annealed) or steps >= sampler.max_burn_in:
            break
        # Chains caught where the density is negligible restart from others.
        best = trace.scores.min(axis=0)
        lost = (best > np.median(best) + 20 + 5 * dim) & (not annealed)
        others = rng.choice(np.flatnonzero(~lost), int(lost.sum()))
        chains.points[lost], chains.scores[lost] = chains.take(others)
        recent = trace.points[len(trace.points) // 2 :, ~lost].reshape(-1, dim)
        if sampler._adapts and len(np.unique(recent, axis=0)) > 4 * dim:
            recent = rng.permutation(recent)[: max(_ARCHIVE, 50 * dim)]
            kept = [thin(pool, _ARCHIVE).points] if annealed else []
            driver.guides = [OpenGuide(np.vstack([recent, *kept]))]
    driver.tuning = False
    driver.proposed = 0
    driver.accepted = 0
    thinning = int(np.ceil(min(delay * every, sampler.max_thinning)))
    return Walk(sampler, density, driver, chains, thinning, steps)
