"""A calibration problem whose answer is known."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from histmatch._errors import check_count
from histmatch._types import Bools, Floats, Seed
from histmatch.problem.cube import Cube
from histmatch.problem.elements import element_name
from histmatch.problem.estimate import Estimate
from histmatch.problem.space import Space, cube_of
from histmatch.problem.targets import Target
from histmatch.testbed._simulator import Model, Simulator
from histmatch.testbed._truth import Box, count_volume, draw_truth
from histmatch.testbed._walked_truth import walk_to_truth

CUTOFF = 3.0
MOST_TRUTH = 1_000_000


@dataclass(frozen=True, eq=False)
class Problem:
    """A cheap simulator with targets, and the true region found by brute force.

    The truth uses none of the package's emulators, samplers or implausibility code, so it can
    judge them.

    Parameters
    ----------
    name
        A short name.
    space, targets
        What a `Study` takes.
    model
        The noise-free outputs. It takes an array for each input, by keyword, and returns a dict of
        arrays with one row for each point, NaN where the simulator crashes.
    traits
        Words for what makes the problem hard, such as ``"jump"``, ``"crashes"`` or ``"noise"``.
        The region of a ``"large"`` one is too small for rejection, and is reached by chains.
    boxes
        Boxes ``{input: (low, high)}`` that together hold the whole true region, and make drawing
        from it quicker. Inputs left out keep their range. The boxes may overlap.
    known_volume
        The volume of the true region, if it need not be counted.
    ensemble_variance
        For a stochastic problem: like `model`, but returning the variance of one run.
    realisation
        For a stochastic problem: ``realisation(rng, **inputs)`` gives the outputs of one run.
    """

    name: str
    space: Space = field(repr=False)
    targets: dict[str, Target] = field(repr=False)
    model: Model = field(repr=False)
    _: KW_ONLY
    traits: frozenset[str] = frozenset()
    boxes: tuple[Box, ...] = field(default=({},), repr=False)
    known_volume: Estimate | None = field(default=None, repr=False)
    ensemble_variance: Model | None = field(default=None, repr=False)
    realisation: Model | None = field(default=None, repr=False)

    @property
    def simulator(self) -> Callable[..., dict[str, Any]]:
        """One run: inputs by keyword (and `seed`, if stochastic) in, a dict of outputs out."""
        return Simulator(tuple(self.space), self.model, self.realisation)

    @property
    def threshold(self) -> float:
        """The greatest `score` in the true region."""
        return CUTOFF

    @cached_property
    def _cube(self) -> Cube:
        return cube_of(self.space)

    @cached_property
    def volume(self) -> Estimate:
        """The true region's share of the prior (of its allowed part, under a constraint)."""
        if self.known_volume is None and "large" in self.traits:
            return self._walk(1, 0)[1]
        return self.known_volume or count_volume(self.space, self.boxes, self._meets)

    def evaluate(self, points: pd.DataFrame) -> pd.DataFrame:
        """Return the noise-free outputs of each row, a column a number, NaN where it crashes."""
        table = self._cube.table(points)
        flat = {
            element_name(name, index): values[(slice(None), *index)]
            for name, values in self._apply(self.model, table).items()
            for index in np.ndindex(values.shape[1:])
        }
        return pd.DataFrame(flat, index=table.index)

    def score(self, points: pd.DataFrame) -> Floats:
        """Return each row's true implausibility, the largest over outputs; infinite at a crash.

        A target with no error has no implausibility of its own, so its score is scaled to reach
        `threshold` at its bounds: an interval counts as its middle with sd = width / 6.
        """
        table = self._cube.table(points)
        outputs = self._apply(self.model, table)
        noise = self._apply(self.ensemble_variance, table) if self.ensemble_variance else {}
        worst = np.zeros(len(table))
        for name, target in self.targets.items():
            misfit = _misfit(outputs[name], target, noise.get(name, 0.0))
            observed = ~np.isnan(np.atleast_1d(target.value)).ravel()
            worst = np.maximum(worst, misfit.reshape(-1, observed.size)[:, observed].max(axis=1))
        return np.where(np.isnan(worst), np.inf, worst)

    def contains(self, points: pd.DataFrame) -> Bools:
        """Tell which rows lie in the space and in the true region."""
        return self.space.contains(points) & self._meets(points)

    def truth(self, n: int, *, seed: Seed = 0) -> pd.DataFrame:
        """Return `n` independent draws from the prior on the true region."""
        n = check_count("n", n, most=MOST_TRUTH)
        if "large" in self.traits:
            return self.space.from_unit(self._walk(n, seed)[0])
        return draw_truth(self.space, self.boxes, self._meets, n, np.random.default_rng(seed))

    def _walk(self, n: int, seed: Seed) -> tuple[Floats, Estimate]:
        def score(unit: Floats) -> Floats:
            return self.score(self.space.from_unit(unit))

        return walk_to_truth(score, len(self.space), CUTOFF, n, np.random.default_rng(seed))

    def _meets(self, table: pd.DataFrame) -> Bools:
        return self.score(table) <= CUTOFF

    def _apply(self, function: Model, table: pd.DataFrame) -> Mapping[str, Floats]:
        return function(**{name: self._cube.column(table, name) for name in self.space})


def _misfit(values: Floats, target: Target, noise: Floats | float) -> Floats:
    """Return a distance that is `CUTOFF` at `CUTOFF` sd beyond the target's ends."""
    sd = np.sqrt(target.variance + target.discrepancy_variance + noise)
    width = target.high - target.low
    scale = np.where(np.isinf(width), sd, sd + width / (2 * CUTOFF))
    # A bare one-sided bound has nothing but its own size to measure distances by.
    scale = np.where(scale > 0, scale, np.where(target.value, np.abs(target.value), 1) / CUTOFF)
    beyond = np.maximum(target.low - values, values - target.high)
    return np.asarray(beyond / scale + CUTOFF * (1 - sd / scale))


def observe(
    model: Model, point: Mapping[str, object], *, sd: float = 0.0, relative_sd: float = 0.0
) -> dict[str, Target]:
    """Return targets at the model's outputs at `point`, with errors sd + relative_sd × |value|."""
    outputs = model(**{name: np.array([value]) for name, value in point.items()})
    return {name: Target(y[0], sd=sd + relative_sd * np.abs(y[0])) for name, y in outputs.items()}


def planted(
    name: str,
    space: Space,
    model: Model,
    point: Sequence[float],
    traits: set[str],
    *,
    sd: float = 0.0,
    relative_sd: float = 0.0,
    **options: Any,
) -> Problem:
    """Return the problem of finding `point`, a value for each input, from what `observe` sees."""
    targets = observe(model, dict(zip(space, point, strict=True)), sd=sd, relative_sd=relative_sd)
    return Problem(name, space, targets, model, traits=frozenset(traits), **options)


def planted_inside(
    name: str, space: Space, model: Model, traits: set[str], **errors: Any
) -> Problem:
    """Plant a point that nobody chose: an even sequence over the middle 60% of each range."""
    unit = 0.2 + 0.6 * (np.arange(1, len(space) + 1) * (5**0.5 - 1) / 2 % 1)
    return planted(name, space, model, list(space.from_unit(unit[None]).iloc[0]), traits, **errors)


def numbered(count: int, **kinds: object) -> dict[str, Any]:
    """Declare `count` inputs of each kind: name_1, name_2 and so on."""
    return {f"{name}_{k + 1}": kind for name, kind in kinds.items() for k in range(count)}


def stacked(given: Mapping[str, Floats], kind: str) -> Floats:
    """Return the values of one kind of `numbered` input, a row each."""
    return np.array([values for name, values in given.items() if name.rpartition("_")[0] == kind])
