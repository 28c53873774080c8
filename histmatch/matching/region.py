"""The inputs that are not ruled out yet."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Literal, overload

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from histmatch._errors import HistmatchError, InputError, check_count, warn
from histmatch._threads import spread
from histmatch._types import Bools, Floats, Ints, Seed
from histmatch.matching.emptiness import Explanation
from histmatch.matching.scoring import CHUNK, Scorer
from histmatch.matching.settings import Settings
from histmatch.problem.estimate import Estimate
from histmatch.problem.inputs import Categorical
from histmatch.problem.space import Space, cube_of
from histmatch.samplers.draws import MOST_POINTS, draw
from histmatch.samplers.protocol import Findings, LevelSet

_ROWS = 32 * CHUNK  # read from a table at once


class EmptyRegionError(HistmatchError, ValueError):
    """Points were asked of a region that has none."""


def level_set(scorer: Scorer, hints: Floats | None) -> LevelSet:
    """Describe a scorer's region to a sampler."""
    space = scorer.space
    allowed = cube_of(space).allowed if space.constraint else None
    return LevelSet(scorer.score, len(space), scorer.criterion.cutoff, allowed, hints)


class Region:
    """The inputs that one wave does not rule out. Get it from ``study.nroy`` or ``wave.nroy``."""

    def __init__(
        self,
        settings: Settings,
        scorer: Callable[[], Scorer],
        draws: Findings,
        explanation: Explanation | None,
        seed: np.random.SeedSequence,
    ) -> None:
        self._settings, self._make_scorer, self._draws = settings, scorer, draws
        self._explanation, self._seed = explanation, seed

    @cached_property
    def _scorer(self) -> Scorer:
        return self._make_scorer()

    @cached_property
    def _level_set(self) -> LevelSet:
        strays = self._draws.strays
        return level_set(
            self._scorer,
            np.vstack([self._draws.points[:200], *([] if strays is None else [strays])]),
        )

    @cached_property
    def _labels(self) -> Ints:
        from histmatch.samplers.pieces import label_pieces

        return label_pieces(self._level_set, self._draws.points, np.random.default_rng(0))

    @property
    def space(self) -> Space:
        """The inputs."""
        return self._settings.space

    @property
    def cutoff(self) -> float:
        """The greatest implausibility in the region."""
        return self._settings.criterion.cutoff

    @property
    def volume(self) -> Estimate:
        """The region's share of the prior, with its Monte Carlo error."""
        assert self._draws.volume is not None
        return self._draws.volume

    @property
    def empty(self) -> bool:
        """Whether no point of the region was found."""
        return not len(self._draws.points)

    @property
    def explanation(self) -> Explanation | None:
        """Why the region is empty, if it is."""
        return self._explanation

    @property
    def points(self) -> pd.DataFrame:
        """The uniform sample that the wave drew, at no further cost."""
        return self.space.from_unit(self._draws.points)

    @property
    def pieces(self) -> pd.Series:
        """The connected piece that each of `points` lies in, from 0 for the largest."""
        return pd.Series(self._labels, name="piece")

    @property
    def ranges(self) -> pd.DataFrame:
        """For each input, the span of `points` and the `share` of its prior that this covers.

        `choices` lists the categories that remain. The region reaches a little beyond any sample.
        """
        points, rows = self.points, {}
        for name, kind in self.space.items():
            row: dict[str, Any] = {"low": np.nan, "high": np.nan, "share": 0.0, "choices": None}
            values = points[name].to_numpy()
            if isinstance(kind, Categorical):
                left = [choice for choice in kind.choices if choice in set(values.tolist())]
                row |= {"share": len(left) / kind.levels, "choices": left}
            elif len(values):
                span = np.ptp(self._draws.points[:, self.space.names.index(name)])
                row |= {
                    "low": float(values.min()),
                    "high": float(values.max()),
                    "share": float(span),
                }
            rows[name] = row
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("input")

    def contains(self, points: Any) -> Bools:
        """Tell which rows of a table with the inputs' names are not ruled out."""
        return self._evaluate(points, self._scorer.inside, np.zeros((), dtype=bool))

    def __contains__(self, point: Any) -> bool:
        inside = self.contains(point)
        if len(inside) != 1:
            raise InputError(f"`in` tests one point, and got {len(inside)}; use contains(points).")
        return bool(inside[0])

    @overload
    def implausibility(self, points: Any, by_output: Literal[False] = False) -> Floats: ...

    @overload
    def implausibility(self, points: Any, by_output: Literal[True]) -> pd.DataFrame: ...

    def implausibility(self, points: Any, by_output: bool = False) -> Floats | pd.DataFrame:
        """Return each row's implausibility, or with `by_output` a table of each output's.

        It is infinite outside the ranges or the constraint, and 0 for an output that sat the wave
        out. Where the simulator is known to crash, the combined value is above the cutoff.
        """
        if not by_output:
            return self._evaluate(points, self._scorer.score, np.array(np.inf))
        table, columns = (
            cube_of(self.space).table(points),
            list(self._settings.criterion.table.columns),
        )
        each = self._evaluate(table, self._scorer.by_output, np.full(len(columns), np.inf))
        return pd.DataFrame(each, index=table.index, columns=columns)

    def _evaluate(
        self, points: Any, function: Callable[[Floats], Any], outside: Any
    ) -> NDArray[Any]:
        table = cube_of(self.space).table(points)
        result = np.full((len(table), *outside.shape), outside)

        def fill(columns: list[NDArray[Any]], answers: NDArray[Any], start: int) -> None:
            rows = slice(start, start + CHUNK)
            within, unit = cube_of(self.space).locate([column[rows] for column in columns])
            if self.space.constraint is not None:
                within = self.space.contains(part.iloc[rows])
            kept = slice(None) if within.all() else within
            answers[rows][kept] = function(unit[kept])

        for start in range(0, len(table), _ROWS):
            part = table.iloc[start : start + _ROWS]
            columns = [cube_of(self.space).column(part, name) for name in self.space]
            task = partial(fill, columns, result[start : start + _ROWS])
            spread(task, range(0, len(part), CHUNK), share=self._scorer.shareable)
        return result

    def sample(self, n: int, seed: Seed = None) -> pd.DataFrame:
        """Draw `n` new points, uniform by the prior on the region.

        Without a `seed`, each call gives other points, in a sequence fixed by the study's seed.
        """
        rng = np.random.default_rng(self._seed.spawn(1)[0] if seed is None else seed)
        return self.space.from_unit(self._sample(check_count("n", n, most=MOST_POINTS), rng))

    def _sample(self, n: int, rng: np.random.Generator) -> Floats:
        self._require_points()
        draws = draw(self._settings.sampler, self._level_set, n, rng, need_volume=False)
        for note in draws.notes:
            warn(note)
        return draws.points

    def _require_points(self, remedy: str = "") -> None:
        if self.empty:
            raise EmptyRegionError(f"there are no points to draw. {self._explanation}{remedy}")

    def __repr__(self) -> str:
        return "<Region: empty>" if self.empty else f"<Region: {self.volume} of the prior>"
