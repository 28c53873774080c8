"""The one way in to every sampler: it counts the work and checks the result."""

from dataclasses import replace

import numpy as np

from histmatch._errors import InputError, InputTypeError, check_count
from histmatch._types import Floats
from histmatch.problem.estimate import Estimate
from histmatch.samplers._chains.moves import in_cube
from histmatch.samplers._density.walks import DensitySampler
from histmatch.samplers._markov import (
    AdaptiveMetropolis,
    DifferentialEvolution,
    Dream,
    resume_chains,
)
from histmatch.samplers._protocol import Findings, LevelSet, Sampler
from histmatch.samplers._rejection import Rejection
from histmatch.samplers._subset.hints import scored_hints
from histmatch.samplers._subset.simulation import SubsetSimulation

MOST_POINTS = 10_000_000
BUILT_IN = (SubsetSimulation, Rejection, Dream, DifferentialEvolution, AdaptiveMetropolis)


class _Tally:
    """Stands in for a region's score, counting the calls and keeping the best point."""

    def __init__(self, region: LevelSet) -> None:
        self._region = region
        self._lowest = np.inf
        self.evaluations = self.inside = 0
        self.best: Floats | None = None

    def __call__(self, points: Floats, limit: float = np.inf) -> Floats:
        if not len(points):
            return np.empty(0)
        scores = np.asarray(self._region.score(points, limit=limit), dtype=float)
        best = int(np.argmin(scores))
        if np.isnan(scores[best]):
            raise InputError(f"the score is NaN at {points[best]} in the unit cube.")
        if self.best is None or scores[best] < self._lowest:
            self.best = np.array(points[best], dtype=float)
            self._lowest = scores[best]
        self.evaluations += len(scores)
        self.inside += int(np.count_nonzero(scores <= self._region.threshold))
        return scores


def check_sampler(sampler: object) -> Sampler:
    """Return `sampler`, or the default for None, if it has the one method that is needed."""
    if sampler is None:
        return SubsetSimulation()
    if isinstance(sampler, type):
        raise InputTypeError(f"sampler must be an instance: write {sampler.__name__}().")
    if isinstance(sampler, DensitySampler) and not isinstance(sampler, Sampler):
        raise InputTypeError(
            f"{type(sampler).__name__} samples densities, in hm.analysis.posterior. For a region "
            "use SubsetSimulation() or Dream()."
        )
    if not isinstance(sampler, Sampler):
        raise InputTypeError(
            "sampler must have a method sample(region, n, rng), as "
            f"histmatch.samplers.SubsetSimulation() does; got {sampler!r}."
        )
    return sampler


def draw(
    sampler: Sampler | None,
    region: LevelSet,
    n: int,
    rng: np.random.Generator,
    *,
    need_volume: bool = True,
    resume: Findings | None = None,
) -> Findings:
    """Draw up to `n` uniform points of `region`. Problems are reported in the notes.

    Subset simulation supplies the volume if the sampler gives none and `need_volume` is true. It
    also supplies the points if the sampler finds none in a region that is known not to be empty.
    `resume` continues the chains of an earlier draw from the same region.
    """
    sampler = check_sampler(sampler)
    n = check_count("n", n, most=MOST_POINTS)
    tally = _Tally(region)
    name = type(sampler).__name__
    region = replace(region, score=tally)
    if resume is None:
        draws = Findings.of(sampler.sample(region, n, rng))
    else:
        draws = resume_chains(sampler, region, n, rng, resume)
    if type(sampler) not in BUILT_IN:
        draws = _checked(draws, name, region, n, rng)

    empty = not len(draws.points)
    if empty and type(sampler) is not SubsetSimulation:
        scored_hints(region)  # so that the tally knows of any that are inside
        if tally.inside or draws.volume is None:
            draws = _second_opinion(draws, name, _hinting(region, tally.best), n, rng)
    elif need_volume and draws.volume is None:
        draws = _with_volume(draws, region, rng)
    return replace(
        draws,
        best=draws.best if tally.best is None else tally.best,
        evaluations=tally.evaluations,
        share_inside=tally.inside / max(tally.evaluations, 1),
    )


def _hinting(region: LevelSet, points: Floats | None) -> LevelSet:
    known = [part for part in (region.hints, points) if part is not None]
    return replace(region, hints=np.vstack(known)) if known else region


def _second_opinion(
    draws: Findings, name: str, region: LevelSet, n: int, rng: np.random.Generator
) -> Findings:
    other = Findings.of(SubsetSimulation().sample(region, n, rng))
    if not len(other.points):
        return replace(draws, volume=other.volume, levels=other.levels)
    note = (
        f"{name} found no point, but the region is not empty: these points come from "
        "SubsetSimulation, which suits it better."
    )
    return replace(other, notes=(note, *other.notes))


def _with_volume(draws: Findings, region: LevelSet, rng: np.random.Generator) -> Findings:
    other = Findings.of(SubsetSimulation().sample(_hinting(region, draws.points[:1000]), 1, rng))
    return replace(draws, volume=other.volume, levels=other.levels, notes=draws.notes + other.notes)


def _checked(
    draws: Findings, name: str, region: LevelSet, n: int, rng: np.random.Generator
) -> Findings:
    """Hold a user's sampler to the contract."""
    wanted = f"{name}.sample must return an array with {region.dim} columns, a row for each point"
    try:
        points = np.array(draws.points, dtype=float)
    except (TypeError, ValueError):
        raise InputTypeError(f"{wanted}; got {type(draws.points).__name__}.") from None
    if not points.size:
        points = np.empty((0, region.dim))
    if points.ndim != 2 or points.shape[1] != region.dim:
        got = "None" if draws.points is None else f"shape {points.shape}"
        raise InputError(f"{wanted}; got {got}.")
    points = rng.permutation(points)[:n]
    if not in_cube(points).all():
        raise InputError(
            f"{name}.sample returned {points[~in_cube(points)][0]}, which is outside the unit "
            "cube. Samplers work on [0, 1] for every input, not in physical units."
        )
    # The tolerance forgives rounding that depends on the batch a point is scored in.
    limit = region.threshold + 1e-9 * abs(region.threshold)
    if outside := int((region.score(points, limit=limit) > limit).sum()):
        raise InputError(
            f"{name}.sample returned {outside} of {len(points)} points outside the region. Keep "
            "only those with region.score(points) <= region.threshold."
        )
    volume = draws.volume
    notes = tuple(draws.notes)
    if volume is not None:
        if np.shape(volume) != (2,) or not (0 <= volume[0] <= 1 and volume[1] >= 0):
            raise InputError(
                f"{name}.sample gave the volume {volume!r}; give Estimate(share, standard_error) "
                "with a share from 0 to 1, or None."
            )
        volume = Estimate(float(volume[0]), float(volume[1]))
    if len(points) < n and not notes:
        notes = (
            f"{name} returned {len(points):,} of the {n:,} points wanted. Let it search longer, "
            "or use SubsetSimulation.",
        )
    return replace(draws, points=points, volume=volume, notes=notes)
