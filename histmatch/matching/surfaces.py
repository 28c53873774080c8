"""A wave's means as smooth surfaces with gradients."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from histmatch._threads import spread
from histmatch._types import Floats, Ints
from histmatch.matching.facing import Facing
from histmatch.models.protocol import Branch
from histmatch.problem.cube import Cube

_WORTH_A_THREAD = 2e7  # operations


@dataclass(frozen=True, eq=False)
class Surfaces:
    """Each block's branch that some `points` rely on most. Results have a column an output."""

    cube: Cube
    facing: list[Facing]
    points: Floats

    @cached_property
    def _features(self) -> Floats:
        return self.cube.features(self.points)

    @cached_property
    def _chosen(self) -> list[tuple[int, Branch]]:
        def choose(judged: Facing) -> tuple[int, Branch]:
            branches = judged.block.model.branches(self._features)
            return max(enumerate(branches), key=lambda each: judged.support(each[1]))

        return spread(choose, self.facing, share=self._shared(len(self.points)))

    @cached_property
    def _work(self) -> float:
        """The operations that a point takes, or 0 if any model is a user's own."""
        models = [judged.block.model for judged in self.facing]
        return all(model.native for model in models) * sum(model.cost for model in models)

    @property
    def cost(self) -> float:
        """As in `Walls`."""
        return self._work / sum(len(judged.block.columns) for judged in self.facing)

    def _shared(self, size: int) -> bool:
        return size * self._work > _WORTH_A_THREAD

    def means(self, unit: Floats) -> Floats:
        """Return the means, each on its emulator's scale."""
        features, chosen = self.cube.features(unit), self._chosen

        def one(k: int) -> Floats:
            return self.facing[k].block.model.mean(features, chosen[k][0])

        return np.hstack(spread(one, range(len(chosen)), share=self._shared(len(unit))))

    def pull(self, unit: Floats, weights: Floats) -> Floats:
        """Return the gradient of the sum of `weights` × `means`."""
        features, chosen = self.cube.features(unit), self._chosen
        parts = np.split(
            weights, np.cumsum([len(f.block.columns) for f in self.facing])[:-1], axis=1
        )
        wanted = [
            (k, rows)
            for k, part in enumerate(parts)
            if len(rows := np.flatnonzero(part.any(axis=1)))
        ]

        def one(job: tuple[int, Ints]) -> Floats:
            k, rows = job
            return self.facing[k].block.model.pull(features[rows], parts[k][rows], chosen[k][0])

        total, size = np.zeros(features.shape), sum(len(rows) for _, rows in wanted) // len(parts)
        for (_, rows), part in zip(
            wanted, spread(one, wanted, share=self._shared(size)), strict=True
        ):
            total[rows] += part
        return self.cube.pull(unit, total)

    def limits(self, level: float, *, exact: bool = False) -> Floats:
        """Return the least and greatest mean that would score `level` at each of the points.

        If `exact`, that is for emulators without error.
        """
        each = [
            judged.limits(
                replace(branch, variance=branch.variance * (not exact)), self._features, level
            )
            for judged, (_, branch) in zip(self.facing, self._chosen, strict=True)
        ]
        return np.concatenate(each, axis=2)


def terms(unit: Floats) -> Floats:
    """Return a line and a parabola in each input."""
    return np.hstack([unit - 0.5, (unit - 0.5) ** 2])
