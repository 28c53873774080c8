"""A wave's means as smooth surfaces with gradients."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from histmatch._threads import WORTH_A_THREAD, spread
from histmatch._types import Floats
from histmatch.emulators._process.fitted import Process
from histmatch.matching.target_comparison import TargetComparison
from histmatch.models.protocol import Branch, Model
from histmatch.problem.cube import Cube
from histmatch.samplers._protocol import Pull


@dataclass(frozen=True, eq=False)
class Surfaces:
    """Each group's branch that some `points` rely on most. Results have a column an output."""

    cube: Cube
    comparisons: list[TargetComparison]
    points: Floats

    @cached_property
    def _features(self) -> Floats:
        return self.cube.features(self.points)

    @cached_property
    def _chosen(self) -> list[tuple[int, Branch]]:
        def choose(judged: TargetComparison) -> tuple[int, Branch]:
            return judged.main_branch(self._features)

        return spread(choose, self.comparisons, share=len(self.points) * self.cost > WORTH_A_THREAD)

    @property
    def branches(self) -> list[Branch]:
        """Each group's chosen branch, as predicted at the points."""
        return [branch for _, branch in self._chosen]

    @cached_property
    def cost(self) -> float:
        """As in `Constraints`."""
        models = [judged.group.model for judged in self.comparisons]
        return all(model.native for model in models) * sum(model.cost for model in models)

    @cached_property
    def _sources(self) -> tuple[list[Callable[[Floats], tuple[Floats, Floats]]], Floats, Floats]:
        """Functions that give values and gradients, and the loadings and centre of their sum."""
        sums = []
        others = []
        starts = np.cumsum([0, *(len(judged.group.columns) for judged in self.comparisons)])
        centre = np.zeros(starts[-1])
        for k, (judged, (branch, _)) in enumerate(zip(self.comparisons, self._chosen, strict=True)):
            model = judged.group.model
            start, end = starts[k : k + 2]
            if own := model.summed(branch):
                centre[start:end], margins = own.centre, ((0, 0), (start, len(centre) - end))
                sums.append((own.processes, np.pad(own.loadings, margins)))
            else:
                loadings = np.eye(end - start, len(centre), start)
                others.append((partial(_differenced, model, branch), loadings))
        processes = [process for own, _ in sums for process in own]
        sources = [Process.tangents(processes)] if processes else []
        sources += [source for source, _ in others]
        return sources, np.vstack([loadings for _, loadings in (*sums, *others)]), centre

    def at(self, unit: Floats) -> tuple[Floats, Pull]:
        """Return the means, each on its emulator's scale, and their `Pull`."""
        sources, loadings, centre = self._sources
        features = self.cube.features(unit)
        (values, slopes), *rest = found = [source(features) for source in sources]
        if rest:
            values, slopes = (np.concatenate(part, axis=1) for part in zip(*found, strict=True))

        def pull(weights: Floats) -> Floats:
            return self.cube.pull(unit, ((weights @ loadings.T)[..., None, :] @ slopes)[..., 0, :])

        return centre + values @ loadings, pull

    def limits(self, level: float, *, exact: bool = False) -> Floats:
        """Return the least and greatest mean that would score `level` at each of the points.

        If `exact`, that is for emulators without error.
        """
        each = [
            judged.limits(
                replace(branch, variance=branch.variance * (not exact)), self._features, level
            )
            for judged, (_, branch) in zip(self.comparisons, self._chosen, strict=True)
        ]
        return np.concatenate(each, axis=2)


def _differenced(model: Model, branch: int, features: Floats) -> tuple[Floats, Floats]:
    """Return any model's means, and their gradients by finite differences."""
    size, dim = features.shape
    moved = (features + 1e-4 * np.eye(dim + 1, dim, -1)[:, None]).reshape(-1, dim)
    means = model.mean(moved, branch).reshape(dim + 1, size, -1)
    return means[0], 1e4 * np.moveaxis(means[1:] - means[0], 0, 2)
