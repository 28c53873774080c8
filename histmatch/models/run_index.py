"""Recognising the points at which the simulator has already run."""

from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray

from histmatch._types import Bools, Floats, Ints

_CELLS = 2**18


@cache
def _multipliers(count: int) -> NDArray[np.uint64]:
    return np.random.PCG64(0).random_raw(count) | np.uint64(1)


def _fingerprints(features: Floats) -> Ints:
    """Hash each row. Single precision forgives the rounding of a trip through physical units."""
    words = (features + 2.0).astype(np.float32).view(np.uint32).astype(np.uint64)
    return np.asarray(words @ _multipliers(features.shape[1]))


def _cells(values: Floats) -> Ints:
    return (np.minimum(np.maximum(values, 0), 1) * (_CELLS - 1)).astype(np.intp)


class RunIndex:
    """Finds points among the runs' `features`, at next to no cost for those that are not."""

    def __init__(self, features: Floats) -> None:
        self._features = features
        prints = _fingerprints(features)
        self._by_print = np.argsort(prints, kind="stable")
        self._prints = prints[self._by_print]

    @cached_property
    def _sieve(self) -> tuple[int, Bools]:
        """The feature with the most values, and which narrow cells along it hold a run."""
        features = self._features
        column = int(np.argmax([len(np.unique(values)) for values in features.T]))
        occupied = np.zeros(_CELLS, dtype=bool)
        for shift in (-1e-9, 1e-9):
            occupied[_cells(features[:, column] + shift)] = True
        return column, occupied

    def find(self, features: Floats) -> Ints:
        """Return the training row that each point coincides with, or -1."""
        column, occupied = self._sieve
        rows = np.full(len(features), -1)
        near = np.flatnonzero(occupied[_cells(features[:, column])])
        if len(near):
            rows[near] = self._look_up(features[near])
        return rows

    def _look_up(self, features: Floats) -> Ints:
        prints = _fingerprints(features)
        at = np.minimum(np.searchsorted(self._prints, prints), len(self._prints) - 1)
        rows = np.where(self._prints[at] == prints, self._by_print[at], -1)
        hit = np.flatnonzero(rows >= 0)
        apart = np.abs(features[hit] - self._features[rows[hit]]).max(axis=1) > 1e-12
        rows[hit[apart]] = -1
        return rows
