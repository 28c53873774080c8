"""Sampling a region between many constraints, by stiffening them gradually.

A level of subset simulation learns only from each point's worst constraint. A potential energy
learns from all at once, so it measures a volume with a small part of the work. The region's own
score has the last word on every point, so wrong constraints cost only time and precision.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from histmatch._types import Floats
from histmatch.problem.estimate import Estimate
from histmatch.samplers._chains.bounces import Frame, Potential
from histmatch.samplers._chains.driver import Chains, Driver, Move, join, region_rule
from histmatch.samplers._chains.moves import Guide, Proposal, differential, modified_metropolis
from histmatch.samplers._chains.particles import Particles, by_weight, effective
from histmatch.samplers._protocol import Constraints, Findings, Level, LevelSet
from histmatch.samplers._subset.volume import bridge

_LEAST_CONSTRAINTS = 16  # with fewer, the levels are quick, and better at finding separate pieces
_MOST_CONSTRAINTS = 2000
# the effective share of the chains that one stage leaves
_KEPT = 0.95
_KEPT_BY_PILOT = 0.3
_MOST_STAGES = 1200
_ROUNDS = 8  # of the particles, for each batch of twice as many points as it has chains
_LEAST_WORTH = 0.05  # of the first batch, in independent points for each chain
_STEPS = 12  # that each point then takes within the region


def _without_stiffness(constraints: Constraints, around: Floats) -> Potential | None:
    """Return constraints with no stiffness yet, unless they are too few or too many."""
    if not _LEAST_CONSTRAINTS <= constraints.at(around[:1])[0].shape[1] <= _MOST_CONSTRAINTS:
        return None
    excess = constraints.at(around)[0]
    excess = (excess - excess.mean(axis=0)) / (excess.std(axis=0) + 1e-150)
    alike = (np.maximum(excess.T @ excess / len(excess), 0) ** 8).sum(axis=0)
    return Potential(constraints, np.zeros(len(alike)), 1 / np.maximum(alike, 1))


def _between(start: Floats, end: Floats, share: float) -> Floats:
    return start + share * (end - start)


def _pilot(particles: Particles) -> tuple[Floats, Floats, list[Frame]]:
    """Rush to the region. Return points near it, and the progress and the frame of each stage.

    Progress is the mean log stiffness, less its last value.
    """
    marks = []
    frames = []
    for _ in range(_MOST_STAGES // 16):
        path = partial(_between, particles.potential.stiffness, particles.fitting)
        done = particles.stiffen(path, 0, _KEPT_BY_PILOT) == 1
        marks.append(np.log(particles.potential.stiffness).mean())
        frames.append(particles.frame)
        particles.move(frames[-1])
        if done:
            break
    found = np.unique(np.vstack([particles.move(frames[-1]) for _ in range(4)]), axis=0)
    return found, np.array(marks) - marks[-1], [*frames[:-1], particles.frame]


def _annealed(
    find: Callable[[Floats], Constraints], around: Floats, width: int, rng: np.random.Generator
) -> tuple[Particles, Frame] | None:
    """Bring `width` chains from the prior to the stiffest constraints.

    Whatever is adapted to the chains that measure a volume biases it, in 100 inputs threefold. So
    a pilot first finds the constraints, the frames and the last stiffness.
    """
    if (rough := _without_stiffness(find(around), around)) is None:
        return None
    found, marks, frames = _pilot(Particles(rough, around[:: -(-2 * len(around) // width)], rng))
    if (fitted := _without_stiffness(find(found), found)) is None:
        return None
    particles = Particles(fitted, rng.random((width, around.shape[1])), rng)
    at = 0.0
    first = particles.fitting
    last = Particles(particles.potential, found, rng).fitting
    # From 50 inputs to 100 the stages double, which halves the volume's error. Twice the chains
    # would cost as much and gain far less, since each needs several moves to forget its energy.
    kept = _KEPT ** float(np.clip(50 / around.shape[1], 0.5, 1)) ** 2
    for _ in range(_MOST_STAGES):
        at = particles.stiffen(lambda s: s * first * (last / first) ** s, at, kept)
        progress = np.log(particles.potential.stiffness / last).mean()
        particles.move(frames[int(np.argmin(np.abs(marks - progress)))])
        if at == 1:
            return particles, frames[-1]
    return None


def _harvest(region: LevelSet, particles: Particles, frame: Frame) -> tuple[Chains, Floats]:
    """Return the particles' next points in the region, chain by chain, and their energies."""
    rounds = [(particles.move(frame), particles.energy) for _ in range(_ROUNDS)]
    points, energies = (np.stack(part, axis=1) for part in zip(*rounds, strict=True))
    points = points.reshape(-1, region.dim)
    drawn = Chains(points, region.score(points, limit=region.threshold))
    inside = drawn.scores <= region.threshold
    return drawn.take(inside), energies.ravel()[inside]


def _glide(
    particles: Particles,
    frame: Frame,
    points: Floats,
    guide: Guide,
    size: float,
    rng: np.random.Generator,
) -> Proposal:
    """Propose by the particles' own move, which is reversible under its target."""
    own = Particles(particles.potential, points, rng, particles.step)
    before = own.energy
    own.glide(frame)
    return Proposal(own.points, own.energy - before)


def anneal(
    region: LevelSet,
    find: Callable[[Floats, float], Constraints],
    around: Floats,
    width: int,
    n: int,
    rng: np.random.Generator,
) -> Findings | None:
    """Return `n` points and their share of the cube, unless constraints are few or fit poorly.

    `around` are the best points of the prior, and `width` is the number of chains.
    """
    if not (ended := _annealed(lambda p: find(p, region.threshold), around, width, rng)):
        return None
    particles, frame = ended
    rule = region_rule(region, region.threshold)
    batches = list[Chains]()
    energies = []
    worth = 0.0
    moves = np.zeros(2)
    while len(batches) * 2 * width < n:
        inside, logs = _harvest(region, particles, frame)
        if not len(logs):
            return None
        # Weights undo the potential. The few largest are cut, and the moves below make up for it.
        energies.append(logs)
        logs = np.minimum(logs, np.quantile(logs, 0.99))
        worth += (own := effective(logs) * len(np.unique(inside.points @ np.arange(region.dim))))
        if not batches and own < _LEAST_WORTH * width:
            return None
        chains = inside.take(by_weight(logs, 2 * width, rng))
        glide = Move(partial(_glide, particles, frame), 0.34, None)
        others = Move(differential), Move(modified_metropolis, acceptance=0.35)
        driver = Driver((glide, *others), [Guide(particles.points)], size=0.1)
        for _ in range(_STEPS):
            chains = driver.step(chains, rule, rng)
        batches.append(chains)
        moves += driver.accepted, driver.proposed
    points = join(batches).points
    volume = _volume(
        particles, np.concatenate(energies), len(batches) * _ROUNDS * width, batches[0]
    )
    return (
        volume
        and Findings(
            rng.permutation(points)[:n],
            volume,
            acceptance_rate=moves[0] / moves[1],
            effective_size=min(worth / 2 * n / len(points), n),  # successive rounds are related
            levels=(Level(region.threshold, volume.value, points[:300]),),
        )
    )


def _volume(particles: Particles, inside: Floats, tries: int, sample: Chains) -> Estimate | None:
    """Bridge from the particles to the region. Fewer families make their mass less sure."""
    own = particles.potential.energy(particles.potential.constraints.at(sample.points)[0])
    size = len(sample.scores)
    blocks = np.arange(size) * 25 // size
    found = bridge(-inside - particles.log_mass, -own - particles.log_mass, blocks, tries, least=10)
    if found is None:
        return None
    shares = np.bincount(particles.families) / len(particles.families)
    variance = 2 * (
        shares @ shares - 1 / len(particles.families)
    )  # alone, it errs low by that much
    variance += (found.standard_error / found.value) ** 2
    return Estimate(found.value, found.value * math.sqrt(math.expm1(variance)))
