"""A wave's third step: the cut that is expected to lose a stated small share of the answer.

The chance of a match, integrated over any set of inputs, is the volume of the answer to expect
there. So a sample in proportion to the chance stands in for the unknown answer, and shows what each
cut would lose of it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from histmatch._stages import stage
from histmatch._types import Bools, Floats
from histmatch.matching.own_chances import lowest_own_chance
from histmatch.matching.scoring import Scorer
from histmatch.models.validation_errors import ValidationErrors
from histmatch.problem.designs import prior_draws
from histmatch.problem.estimate import Estimate
from histmatch.samplers._chains.driver import Chains
from histmatch.samplers._draws import draw
from histmatch.samplers._pool import Pool
from histmatch.samplers._protocol import Findings
from histmatch.samplers._subset.simulation import LARGE
from histmatch.samplers._tempering import Walker, temper
from histmatch.samplers._warm_start import temper_from


class Tolerance(NamedTuple):
    """The shares of the answer that the `allowance` at the edge, and the `floor`, may lose.

    The floor is also at most `rarity` times the region's mean chance. A higher one would lose
    more of the answer for little volume.
    """

    allowance: float
    floor: float
    rarity: float


USUAL = Tolerance(allowance=0.002, floor=0.006, rarity=0.02)
IF_NOISY = Tolerance(allowance=0.01, floor=0.01, rarity=0.2)
"""For a stochastic simulator, whose doubt falls only as the root of the number of runs."""

EDGES = (0.3, 0.6, 1.0)
"""The allowances that are tried. The last moves a cut at 3 outwards by three emulator sds."""

MANY_INPUTS = 16
_LOSS_BEYOND = 0.01  # the share of the answer that may be expected beyond the widest allowance
_VAGUE = 0.1  # the mean chance of a match below which the emulators' variance may be inflated


@dataclass(frozen=True, eq=False)
class Cut:
    """A wave's `scorer`, with what was found on the way to it.

    `wider` is a uniform sample of a set that holds the region. `pool` is an importance sample of
    the region as a part of that set, and holds the share `recall` of the chance there.
    """

    scorer: Scorer
    wider: Findings
    pool: Pool | None = None
    recall: float = math.nan


def solve_cut(
    unsolved: Scorer,
    tests: Sequence[ValidationErrors],
    hints: Floats,
    rng: np.random.Generator,
    earlier: Findings | None = None,
) -> Cut:
    """Return the scorer with its floor and its allowance. A textbook's is only measured.

    `tests` are its emulators' errors at the runs. `earlier` is the previous wave's sample, if that
    answered the same question.
    """
    settings = unsolved.settings
    size = min(settings.samples * 5 // 4, 2500)
    with stage("sampling the region", "points") as count:
        widest = Scorer(settings, replace(unsolved.emulator_set, edge=EDGES[-1]))
        wider, pool = _sample_widest(widest, size, hints, count, rng, earlier)
        if pool is None:
            return Cut(_with(unsolved, edge=EDGES[0]), wider)
        held = 1.0
        if not tempers(widest):
            inflation, held = _least_inflation(widest, wider, pool, rng)
            if inflation > 1:
                unsolved = Scorer(settings, replace(unsolved.emulator_set, inflation=inflation))
                widest = _with(unsolved, edge=EDGES[-1])
                wider, pool = _sample_widest(widest, size, wider.points[:300], count, rng)
                assert pool is not None

    tolerance = tolerance_of(unsolved)
    least_chance = 0.0 if settings.textbook else floor_for(pool.logs, pool.masses, tolerance)
    least_chance = min(least_chance, lowest_own_chance(unsolved, tests, tolerance.floor))
    above = np.exp(pool.logs) >= least_chance
    lost = pool.masses[~above].sum()
    pool = pool.take(above).thinned(3 * size, rng)
    scorer, inside = _narrowest(unsolved, pool, tolerance.allowance)
    if scorer is None:
        return Cut(_with(unsolved, edge=EDGES[0]), wider)
    recall = held * (1 - lost) * (1 - pool.masses[~inside].sum())
    return Cut(_with(scorer, least_chance=least_chance), wider, pool.take(inside), float(recall))


def tempers(scorer: Scorer) -> bool:
    """Tell whether to follow the chance's gradient from the whole space, with no subset simulation.

    A level of that learns only from each point's worst output, which is slow where many outputs
    bind many inputs. With fewer it is quick, and better at finding separate pieces.
    """
    outputs = sum(len(group.columns) for group in scorer.emulator_set.groups)
    many = scorer.cube.dim >= MANY_INPUTS and 2 * outputs >= MANY_INPUTS
    return many and scorer.weight().slope is not None


def _sample_widest(
    scorer: Scorer,
    size: int,
    hints: Floats,
    count: Callable[[int], object],
    rng: np.random.Generator,
    earlier: Findings | None = None,
) -> tuple[Findings, Pool | None]:
    """Return uniform points of a set that holds the region, and an importance sample of it."""
    if tempers(scorer):
        wider = Findings(prior_draws(scorer.cube, size, rng), Estimate(1.0, 0.0))
        if earlier is not None and _shows_the_way(earlier) and scorer.cube.constraint is None:
            weight = scorer.weight(count, anywhere=True)
            return wider, temper_from(weight, earlier.points, size, rng)
    else:
        wider = draw(None, scorer.level_set(hints, count), size, rng)
    if not len(wider.points):
        return wider, None
    walker = Walker(scorer.weight(count, anywhere=tempers(scorer)), wider.points)
    return wider, temper(walker, Chains(wider.points, scorer.log_chance(wider.points)), rng)


def _shows_the_way(earlier: Findings) -> bool:
    """Tell whether a region was small, and has points enough to give its shape."""
    count, dim = earlier.points.shape
    return earlier.volume is not None and earlier.volume.value < LARGE and count >= 5 * dim


def _least_inflation(
    scorer: Scorer, found: Findings, pool: Pool, rng: np.random.Generator
) -> tuple[float, float]:
    """Return a factor on the emulators' variance, and the share of the answer that it then keeps.

    Where matches are rare and the emulators vague, much of the expected answer lies in the long
    tails of their errors, beyond any cut at three sds. The factor is the least that wins it back.
    """
    assert found.volume is not None
    within = found.volume.value * pool.volume * pool.mean_weight
    points, masses = _beyond(scorer, found, within, rng)
    total = within + masses.sum()
    vague = pool.mean_weight < _VAGUE
    most = 4 if vague and not scorer.settings.textbook else 1
    inflation = 1.0
    while masses.sum() > _LOSS_BEYOND * total and inflation < most:
        inflation *= 2
        inflated = Scorer(scorer.settings, replace(scorer.emulator_set, inflation=inflation))
        outside = ~inflated.inside(points)
        points = points[outside]
        masses = masses[outside]
    return inflation, float(1 - masses.sum() / total) if masses.any() else 1.0


def _beyond(
    scorer: Scorer, found: Findings, within: float, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return points outside a scorer's region, and the volume of the answer that each stands for.

    They lie in the shells between the levels that subset simulation passed on its way in.
    """
    inner = scorer.criterion.cutoff
    volumes = np.cumprod([level.share for level in found.levels])
    nested = [(np.inf, 1.0, prior_draws(scorer.cube, 500, rng))]
    for level, volume in zip(found.levels, volumes, strict=True):
        if level.threshold > inner:
            nested.append((level.threshold, volume, level.points))

    shells = []
    masses = []
    for threshold, volume, points in reversed(nested):
        shells.append(points[scorer.score(points, inner) > inner])
        masses.append(volume * np.exp(scorer.log_chance(shells[-1])) / len(points))
        if 2 * len(shells[-1]) > len(points) and masses[-1].sum() < USUAL.allowance / 10 * within:
            break  # those further out hold less still
        inner = threshold
    return np.vstack(shells), np.concatenate(masses)


def tolerance_of(scorer: Scorer) -> Tolerance:
    """Return what each part of a scorer's cut may lose."""
    return IF_NOISY if scorer.runs.noisy.any() else USUAL


def floor_for(logs: Floats, masses: Floats, tolerance: Tolerance) -> float:
    """Return the floor on the chance, given its `logs` at points with `masses` of the answer."""
    order = np.argsort(logs, kind="stable")
    kept = order[np.searchsorted(np.cumsum(masses[order]), tolerance.floor) :]
    # Just below the first point kept, so that rounding cannot put it, or its equals, outside.
    highest = logs[kept[0]] - 1e-6
    log_volume = logsumexp(-logs[kept], b=masses[kept])
    log_mean = math.log(masses[kept].sum()) - log_volume
    return float(min(np.exp(highest), tolerance.rarity * np.exp(log_mean)))


def _narrowest(unsolved: Scorer, pool: Pool, loss: float) -> tuple[Scorer | None, Bools]:
    """Return the scorer with the least allowance that loses little, and the points that it keeps.

    If the least of all keeps none, the emulators would have to err grossly for anything to match.
    Then there is no such scorer.
    """
    inside = np.zeros(len(pool.points), dtype=bool)
    found = []
    for edge in EDGES:
        scorer = _with(unsolved, edge=edge)
        inside = inside.copy()
        inside[~inside] = scorer.inside(pool.points[~inside])
        if not inside.any():
            return None, inside
        found.append((scorer, inside))
    return next(each for each in found if pool.masses[inside & ~each[1]].sum() <= loss)


def _with(scorer: Scorer, *, edge: float | None = None, least_chance: float = 0.0) -> Scorer:
    if scorer.settings.textbook:
        return scorer
    edge = scorer.emulator_set.edge if edge is None else edge
    emulator_set = replace(scorer.emulator_set, edge=edge, least_chance=least_chance)
    return Scorer(scorer.settings, emulator_set)
