"""Completing a sample with the pieces of its region that are known to exist, but got no point."""

from dataclasses import replace

import numpy as np

from histmatch._types import Floats
from histmatch.problem.estimate import Estimate
from histmatch.samplers._chains.driver import Chains
from histmatch.samplers._chains.moves import Guide
from histmatch.samplers._pieces import label_pieces
from histmatch.samplers._protocol import Findings, LevelSet
from histmatch.samplers._rejection import Prior
from histmatch.samplers._subset.basins import beyond_a_ridge
from histmatch.samplers._subset.hints import scout, strays_among
from histmatch.samplers._subset.volume import bridge_volume

_LEAST_SCOUTS = 25  # half of those that set out from one point
_BY_CHANCE = 5  # a piece that is due fewer points gets none in about 1% of samples, or more


def missed_pieces(
    region: LevelSet, sample: Floats, known: Floats, rng: np.random.Generator
) -> list[Floats]:
    """Return points spread over each piece that holds one of `known` and none of `sample`.

    Chains set out from the known points that lie apart from the sample. Those that find their way
    to it, or cannot move at all, show no such piece.
    """
    sampled = _inside(region, sample[:1000])
    apart = beyond_a_ridge(region, _inside(region, known), sampled)
    if not len(apart.points) or len(sample) < _LEAST_SCOUTS:
        return []
    mixture = Guide(sampled.points).mixture
    apart = strays_among(region, apart, sampled, mixture)
    if not len(apart.points):
        return []
    scouts = strays_among(region, scout(region, apart, rng), sampled, mixture)
    points = rng.permutation(np.unique(scouts.points, axis=0))
    labels = label_pieces(region, points, rng)
    pieces = [points[labels == label] for label in np.unique(labels)]
    return [piece for piece in pieces if len(piece) >= _LEAST_SCOUTS]


def with_pieces(
    region: LevelSet, draws: Findings, pieces: list[Floats], rng: np.random.Generator
) -> Findings:
    """Return the draws with each of `pieces` given its share of the points, and at least one.

    A piece that was too small to be drawn is already counted in the volume. One that the sampler
    overlooked is added to it.
    """
    if not pieces:
        return draws
    assert draws.volume is not None
    size = len(draws.points)
    volumes = np.array([_volume(region, piece, rng) for piece in pieces])
    overlooked = size * volumes[:, 0] >= _BY_CHANCE * draws.volume.value
    volume = Estimate(
        min(draws.volume.value + float(volumes[overlooked, 0].sum()), 1.0),
        float(np.linalg.norm([draws.volume.standard_error, *volumes[overlooked, 1]])),
    )
    counts = np.maximum(np.round(size * volumes[:, 0] / volume.value), 1).astype(int)
    added = [
        _spread(region, piece, count, rng) for piece, count in zip(pieces, counts, strict=True)
    ]
    points = rng.permutation(np.vstack([*added, draws.points])[:size])
    strays = [piece[:1] for piece in pieces]
    if draws.strays is not None:
        strays.append(draws.strays)
    return replace(draws, points=points, volume=volume, strays=np.vstack(strays))


def _inside(region: LevelSet, points: Floats) -> Chains:
    """Return points of the region as chains. Their exact scores do not matter."""
    return Chains(points, np.full(len(points), region.threshold))


def _volume(region: LevelSet, piece: Floats, rng: np.random.Generator) -> Estimate:
    """Return a piece's share of the allowed part of the cube, or 0 if it cannot be measured."""
    first, second = np.array_split(piece, 2)
    mixtures = [Guide(second).mixture, Guide(first).mixture]
    volume = bridge_volume(region, piece, np.arange(len(piece)), mixtures, 4000, rng)
    if volume is None:
        return Estimate(0.0, 0.0)
    prior = Prior(region, rng)
    prior.block(4000)
    return prior.share_of_allowed(volume)


def _spread(region: LevelSet, piece: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Return `count` points of a piece, sending out more chains if it has too few."""
    points = piece
    while len(points) < count:
        more = scout(region, _inside(region, piece), rng)
        points = np.vstack([points, more.points])
    return points[:count]
