"""Dividing very many runs into cells, each small enough for an exact process."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from histmatch._types import Floats, Ints
from histmatch.emulators._process.kriging import Hyperparameters
from histmatch.emulators._process.warping import warp

# a cell's most runs, and how many it has with those just outside it
_OWN = 1250
_LEARNED = 1500


@dataclass(frozen=True, eq=False)
class Partition:
    """What lies up to `at` along an `axis`, and what beyond: another cut, or a cell's rows."""

    axis: int
    at: float
    parts: tuple["Partition | Ints", "Partition | Ints"]

    def cells(self) -> Iterator[Ints]:
        """Yield the rows that each cell learns from."""
        for part in self.parts:
            yield from part.cells() if isinstance(part, Partition) else [part]

    def route(self, points: Floats, rows: Ints) -> Iterator[Ints]:
        """Yield those of `rows` whose points lie in each cell."""
        beyond = points[rows, self.axis] > self.at
        for part, own in zip(self.parts, (rows[~beyond], rows[beyond]), strict=True):
            yield from part.route(points, own) if isinstance(part, Partition) else [own]


def divide(inputs: Floats, hyper: Hyperparameters) -> Partition | None:
    """Halve the runs again and again, across the input along which the output varies most."""
    ridges = hyper.ridges.reshape(-1, inputs.shape[1])
    scaled = warp(inputs, hyper.bends) * np.sqrt(hyper.lengths**-2 + (ridges**2).sum(axis=0))

    def part(rows: Ints) -> Partition | Ints:
        own = scaled[rows]
        if len(rows) <= _OWN:
            outside = scaled - np.clip(scaled, own.min(axis=0), own.max(axis=0))
            apart = (outside**2).sum(axis=1)
            apart[rows] = -1
            return np.sort(np.argsort(apart, kind="stable")[:_LEARNED])
        axis = int(np.argmax(own.std(axis=0)))
        values, counts = np.unique(inputs[rows, axis], return_counts=True)
        k = int(np.argmin(np.abs(np.cumsum(counts)[:-1] - len(rows) / 2)))
        beyond = inputs[rows, axis] > (at := float(values[k : k + 2].mean()))
        return Partition(axis, at, (part(rows[~beyond]), part(rows[beyond])))

    whole = part(np.arange(len(inputs)))
    return whole if isinstance(whole, Partition) else None
