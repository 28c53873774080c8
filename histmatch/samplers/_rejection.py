"""Rejection sampling: exact, and slow when the region is small."""

from dataclasses import dataclass

import numpy as np

from histmatch._errors import InputError, check_count
from histmatch._types import Floats
from histmatch.problem.estimate import Estimate
from histmatch.samplers._protocol import Draws, Findings, LevelSet, is_inside

_BLOCK = 1_000_000  # numbers held at once
_MOST_FORBIDDEN = 4_000_000


class Prior:
    """Draws allowed points of the cube from Latin hypercubes, and counts what share is allowed."""

    def __init__(self, region: LevelSet, rng: np.random.Generator) -> None:
        self._region = region
        self._rng = rng
        self.tried = self.kept = 0

    def block(self, size: int) -> Floats:
        """Return the allowed points, at least one, of a hypercube of at most `size` points."""
        dim = self._region.dim
        allowed = self._region.allowed
        size = min(size, max(_BLOCK // dim, 1))
        while True:
            cells = self._rng.permuted(np.broadcast_to(np.arange(size), (dim, size)), axis=1)
            points = ((cells + self._rng.random((dim, size))) / size).T.copy()
            points = points if allowed is None else points[allowed(points)]
            self.tried = self.tried + size
            self.kept = self.kept + len(points)
            if self.tried >= _MOST_FORBIDDEN and self.kept * _MOST_FORBIDDEN < 20 * self.tried:
                raise InputError(
                    f"the constraint allowed only {self.kept} of {self.tried:,} random settings. "
                    "Check it, narrow the ranges, or restate the inputs so that more meet it."
                )
            if len(points):
                return np.asarray(points)
            size = min(4 * size, max(_BLOCK // dim, 1))

    def share_of_allowed(self, volume: Estimate) -> Estimate:
        """Turn a share of the cube into a share of its allowed part."""
        allowed = proportion(self.kept, self.tried)
        error = np.hypot(
            volume.standard_error / volume.value, allowed.standard_error / allowed.value
        )
        value = min(volume.value / allowed.value, 1.0)
        return Estimate(value, value * float(error))

    def size_for(self, count: float) -> int:
        """Return the size of a hypercube that should hold `count` allowed points."""
        return int(np.ceil(count * (self.tried + 1) / (self.kept + 1)))


def proportion(hits: int, tries: int) -> Estimate:
    """Return a binomial share; with no hits, zero and the 95% bound of the rule of three."""
    share = hits / tries
    return Estimate(share, float(np.sqrt(share * (1 - share) / tries)) if hits else 3 / tries)


def reject(
    region: LevelSet, n: int, prior: Prior, budget: int, *, found: Floats, tries: int
) -> tuple[Floats, int]:
    """Add to the points `found` in `tries` tries until there are `n`, or `budget` is spent."""
    parts = [found]
    hits = len(found)
    while hits < n and tries < budget:
        wanted = max(1.1 * (n - hits) * (tries + 1) / (hits + 1), 2000)
        points = prior.block(prior.size_for(min(wanted, budget - tries)))[: budget - tries]
        parts.append(points[is_inside(region, points)])
        hits = hits + len(parts[-1])
        tries = tries + len(points)
    return np.vstack(parts), tries


@dataclass(frozen=True, kw_only=True)
class Rejection:
    """Score Latin hypercubes of the whole space and keep the points inside.

    It can miss no piece and needs no tuning, but each point costs 1/volume evaluations.

    Parameters
    ----------
    max_evaluations
        The budget. If it runs out, fewer points are returned, with the reason.
    """

    max_evaluations: int = 20_000_000

    def __post_init__(self) -> None:
        budget = check_count("max_evaluations", self.max_evaluations)
        object.__setattr__(self, "max_evaluations", budget)

    def sample(self, region: LevelSet, n: int, rng: np.random.Generator) -> Draws:
        """Return up to `n` uniform points of `region`, and its volume."""
        prior = Prior(region, rng)
        # An unlimited first block shows the best point of a region that turns out to be empty.
        first = prior.block(2000)[: self.max_evaluations]
        found = first[region.score(first) <= region.threshold]
        points, tries = reject(
            region, n, prior, self.max_evaluations, found=found, tries=len(first)
        )
        notes: tuple[str, ...] = ()
        if len(points) < n:
            notes = (
                f"Rejection found {len(points):,} of the {n:,} points wanted in its budget of "
                f"{tries:,} evaluations. Raise max_evaluations, or use SubsetSimulation.",
            )
        return Findings(
            points[rng.permutation(len(points))[:n]],
            proportion(len(points), tries),
            notes=notes,
            effective_size=float(min(len(points), n)),
        )
