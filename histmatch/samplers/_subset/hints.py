"""Using points already known to be in or near a region, without biasing the sample.

Hints never join a sample. Scouts grown from them only shape proposals, so a piece that the levels
lost is offered to the chains, and the acceptance rule gives it its true share.
"""

from collections.abc import Sequence

import numpy as np

from histmatch._types import Floats
from histmatch.problem.designs import farthest_first
from histmatch.samplers._chains.driver import Chains, Driver, Move, join, region_rule, thin
from histmatch.samplers._chains.mixture import Mixture
from histmatch.samplers._chains.moves import Guide, Proposal, conditional, differential, in_cube
from histmatch.samplers._protocol import LevelSet
from histmatch.samplers._subset.basins import beyond_a_ridge, downhill, other_basins

_MOST_STARTS = 8
_SCOUTS = 400
_KNOWN = 300


def scored_hints(region: LevelSet) -> Chains:
    """Return the hints that lie in the cube and have a finite score."""
    points = np.empty((0, region.dim)) if region.hints is None else region.hints
    points = points[in_cube(points)]
    scores = region.score(points) if len(points) else np.empty(0)
    return Chains(points, scores).take(scores < np.inf)


def uncovered(hints: Chains, sample: Floats, mixture: Mixture) -> Chains:
    """Return the hints to which `mixture` gives clearly less density than to the `sample`."""
    if not len(hints.scores):
        return hints
    floor = np.quantile(mixture.log_density(sample[:: 1 + len(sample) // 2000]), 0.1) - 4
    return hints.take(mixture.log_density(hints.points) < floor)


def strays_among(region: LevelSet, hints: Chains, known: Chains, mixture: Mixture) -> Chains:
    """Return the hints that lie in pieces of the region which the `known` points lack."""
    far = uncovered(hints.take(hints.scores <= region.threshold), known.points, mixture)
    return beyond_a_ridge(region, far, known)


def rescue(
    region: LevelSet,
    hints: Chains,
    stuck: Chains,
    trail: Sequence[Chains],
    rng: np.random.Generator,
) -> Chains:
    """Return points inside a region that the levels failed to reach, if any can be found."""
    found = join([part.take(part.scores <= region.threshold) for part in (hints, stuck, *trail)])
    if not len(found.scores):
        known = thin(stuck, _KNOWN)
        best = hints.take(np.argsort(hints.scores)[:_MOST_STARTS])
        found = join(
            [downhill(region, best, rng), other_basins(region, [*trail, hints], known, rng)]
        )
    return scout(region, found, rng) if len(found.scores) else found


def scout(region: LevelSet, starts: Chains, rng: np.random.Generator) -> Chains:
    """Spread chains from `starts` inside the region over their pieces, though not uniformly."""
    starts = starts.take(farthest_first(starts.points, _MOST_STARTS))
    family = np.arange(_SCOUTS) % len(starts.scores)
    chains = starts.take(family)
    rule = region_rule(region, region.threshold)
    # Nothing is known of a piece's size, so each family finds its own step along each axis.
    log_steps = np.full((len(starts.scores), region.dim), -3.0)
    rows = np.arange(_SCOUTS)
    for _ in range(20 + 2 * region.dim):
        axis = rng.integers(region.dim, size=_SCOUTS)
        points = chains.points.copy()
        points[rows, axis] += np.exp(log_steps[family, axis]) * rng.standard_normal(_SCOUTS)
        chains, moved = rule(chains, Proposal(points), rng)
        change = np.zeros(log_steps.shape)
        np.add.at(change, (family, axis), 0.5 * (moved - 0.4))
        log_steps = np.clip(log_steps + np.clip(change, -1, 1), -30, 0)
    driver = Driver([Move(conditional), Move(differential)], [Guide(chains.points)])
    extent = np.inf
    for _ in range(20):
        for _ in range(8):
            chains = driver.step(chains, rule, rng)
        driver.guides = [Guide(chains.points)]
        before = extent
        extent = -driver.guides[0].mixture.log_density(chains.points).mean()
        if abs(extent - before) < 0.15:
            break
    return chains


def outposts_for(
    region: LevelSet,
    leads: Sequence[Chains],
    sample: Chains,
    mixture: Mixture,
    rng: np.random.Generator,
) -> Mixture | None:
    """Return a mixture over the pieces that `leads` lie in or slope down to, but `mixture` lacks.

    `mixture` describes `sample`, which is inside the region.
    """
    known = thin(sample, _KNOWN)
    # A piece with too few points to be described counts as unknown, and its points as leads.
    density = mixture.log_density(known.points)
    known = known.take(density >= np.quantile(density, 0.1))
    inside = join([sample, *(part.take(part.scores <= region.threshold) for part in leads)])
    outside = [part.take(part.scores > region.threshold) for part in leads]
    found = join([inside, other_basins(region, outside, known, rng)])
    found = beyond_a_ridge(region, uncovered(found, known.points, mixture), known)
    outposts = None
    for turn in range(1, 4):
        if not len(found.scores):
            break
        scouts = Guide(scout(region, found, rng).points)
        outposts = scouts.mixture if outposts is None else outposts.blend(scouts.mixture, 1 / turn)
        found = uncovered(found, scouts.archive, scouts.mixture)
    return outposts
