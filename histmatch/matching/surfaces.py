"""A wave's means as smooth surfaces with gradients, and the walls that they put around a region."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from histmatch._threads import spread
from histmatch._types import Bools, Floats, Ints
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

    def _shared(self, size: int) -> bool:
        models = [judged.block.model for judged in self.facing]
        work = size * sum(model.cost for model in models)
        return work > _WORTH_A_THREAD and all(model.native for model in models)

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


def _terms(unit: Floats) -> Floats:
    return np.hstack([unit - 0.5, (unit - 0.5) ** 2])


class FittedWalls:
    """A sampler's `Walls`. They move with the emulators' variance, by a cheap regression."""

    def __init__(self, surfaces: Surfaces, level: float, spare: int) -> None:
        self._surfaces, self.spare = surfaces, spare
        self.smooth: Bools = surfaces.cube.continuous
        limits, terms = np.hstack([*surfaces.limits(level)]), _terms(surfaces.points)
        self._real = np.isfinite(limits).all(axis=0)
        self._signs = np.repeat([-1.0, 1.0], len(self._real) // 2)[self._real]
        limits, centred = limits[:, self._real], terms - terms.mean(axis=0)
        gram = centred.T @ centred
        gram[np.diag_indices_from(gram)] = (
            gram.diagonal() * (1 + 0.1 * len(gram) / len(terms)) + 1e-30
        )
        self._slopes = np.linalg.solve(gram, centred.T @ (limits - limits.mean(axis=0)))
        self._middle = limits.mean(axis=0) - terms.mean(axis=0) @ self._slopes

    def excess(self, points: Floats) -> Floats:
        """Return how far each point lies beyond each wall."""
        means = np.tile(self._surfaces.means(points), 2)[:, self._real]
        return np.asarray(self._signs * (means - self._middle - _terms(points) @ self._slopes))

    def pull(self, points: Floats, weights: Floats) -> Floats:
        """Return the gradient of the sum of `weights` × `excess`."""
        both = np.zeros((len(points), len(self._real)))
        both[:, self._real] = signed = weights * self._signs
        linear, square = np.split(signed @ self._slopes.T, 2, axis=1)
        own = self._surfaces.pull(points, np.add(*np.split(both, 2, axis=1)))
        return np.asarray(own - linear - 2 * square * (points - 0.5))
