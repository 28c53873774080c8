"""What a sampler is given, and what it returns."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import Protocol, runtime_checkable

import numpy as np

from histmatch._types import Bools, Floats
from histmatch.problem.estimate import Estimate

Pull = Callable[[Floats], Floats]
"""Gives the gradient at each of some points of a weighted sum of surfaces.

The weights' last axis is the surfaces'. Any before it are broadcast against the points.
"""


class Constraints(Protocol):
    """Smooth surfaces that roughly bound a set, of which a point inside may pass `spare`.

    They change smoothly along the `smooth` axes. `cost` is the operations that a point takes, or 0
    if the constraints must be left to the caller's thread.
    """

    smooth: Bools
    spare: int
    cost: float

    def at(self, points: Floats) -> tuple[Floats, Pull]:
        """Return how far each point lies beyond each constraint (a column), and their `Pull`."""
        ...


@dataclass(frozen=True)
class LevelSet:
    """The part of the unit cube where a score is at most `threshold`.

    Attributes
    ----------
    score
        ``score(points, limit=inf)`` gives a number for each row of `points`, never NaN. A score
        above `limit` may come back as infinity, which is much cheaper to establish.
    dim
        The number of axes of the cube.
    threshold
        The greatest score inside the set.
    allowed
        The space's constraint, if it has one. `score` is infinite where it is false, and volumes
        are shares of the part where it is true.
    hints
        Points that may lie in or near the set. They are not uniform.
    """

    score: Callable[..., Floats]
    dim: int
    threshold: float
    allowed: Callable[[Floats], Bools] | None = None
    hints: Floats | None = None


@dataclass(frozen=True)
class ConstrainedLevelSet(LevelSet):
    """A set that may have gradients: `constraints(points, level)` bounds a level around points."""

    constraints: Callable[[Floats, float], Constraints] | None = None


def is_inside(region: LevelSet, points: Floats) -> Bools:
    """Tell which points lie in a set, without the cost of exact scores outside it."""
    return region.score(points, limit=region.threshold) <= region.threshold


@dataclass(frozen=True)
class Level:
    """One of the nested sets that subset simulation passed through.

    Attributes
    ----------
    threshold
        The greatest score inside it.
    share
        Its share of the level before (for the first, of the whole space).
    points
        A few hundred of its points, in the unit cube.
    """

    threshold: float
    share: float
    points: Floats = field(repr=False)


@dataclass(frozen=True)
class Draws:
    """Points drawn uniformly from a `LevelSet`, in random order.

    Attributes
    ----------
    points
        One row for each point; no rows if none was found.
    volume
        The set's share of the cube, or None from a sampler that yields none.
    best
        The point with the lowest score seen, inside the set or not. If left out, it is recorded.
    notes
        Plain sentences on anything that went badly, each with a remedy.
    acceptance_rate
        The share of proposed moves that chains made, if there were chains.
    effective_size
        How many independent points the sample is worth, in its slowest direction.
    r_hat
        The worst rank-normalised split R-hat, from samplers that run long chains.
    """

    points: Floats
    volume: Estimate | None = None
    best: Floats | None = None
    _: KW_ONLY
    notes: tuple[str, ...] = ()
    acceptance_rate: float | None = None
    effective_size: float | None = None
    r_hat: float | None = None


@dataclass(frozen=True, kw_only=True)
class Findings(Draws):
    """`Draws`, with what the built-in samplers find out besides."""

    # The method that drew the points, where there was a choice.
    method: str | None = None
    # Counted by `draw`: the points scored, and the share of them inside the set.
    evaluations: int = 0
    share_inside: float | None = None
    # The levels of subset simulation, ending with the set itself if it was reached.
    levels: tuple[Level, ...] = field(default=(), repr=False)
    # Hints inside the set but far from every point: their pieces are too small to get one.
    strays: Floats | None = field(default=None, repr=False)
    # What a chain sampler needs to resume.
    state: object = field(default=None, repr=False)

    @classmethod
    def of(cls, given: Draws | Floats) -> "Findings":
        """Take whatever a sampler returned."""
        if isinstance(given, Findings):
            return given
        if not isinstance(given, Draws):
            return cls(given)
        return cls(**{f.name: getattr(given, f.name) for f in fields(Draws)})


@runtime_checkable
class Sampler(Protocol):
    """Anything with this one method can sample a region."""

    def sample(self, region: LevelSet, n: int, rng: np.random.Generator) -> Draws | Floats:
        """Return up to `n` uniform points of `region`, as `Draws` or as a bare array."""
        ...
