"""Telling where a wave's emulators have nothing to go by."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from histmatch._errors import InputError
from histmatch._types import Bools, Floats
from histmatch.problem.fixed import Fixed
from histmatch.problem.inputs import Categorical, Input, Integer, features
from histmatch.problem.space import Space

_TAIL = 1e-6  # of a prior at each end, so that an unbounded one has a range too
_ROUNDING = 1e-5  # of a range
_FAR = 0.25  # of a range: room for the scatter of a part, or the tails of another prior


@dataclass(frozen=True, eq=False)
class Extrapolation:
    """How far each row of `points` lies beyond the ranges and beyond every run.

    `excess` has a column for each input, as a share of the range. It is infinite for a value that
    the emulators have no scale for, such as a new one of an input that no run has varied.
    """

    space: Space
    points: pd.DataFrame
    excess: pd.DataFrame

    @classmethod
    def of(cls, space: Space, runs: Floats, points: pd.DataFrame) -> "Extrapolation":
        """Compare a table of inputs with the `runs`, which are in the unit cube."""
        unit = space.to_unit(points)
        excess = {}
        for axis, (name, kind) in enumerate(space.items()):
            if isinstance(kind, Categorical) and not isinstance(kind, Fixed):
                excess[name] = np.zeros(len(unit))  # `to_unit` has refused any other choice
                continue
            excess[name] = _excess(kind, runs[:, axis], unit[:, axis])
            if isinstance(kind, Integer):
                excess[name][points[name].to_numpy(dtype=float) % 1 != 0] = np.inf
        return cls(space, points, pd.DataFrame(excess))

    @property
    def beyond(self) -> Bools:
        """Which rows lie beyond at all."""
        return np.asarray((self.excess > _ROUNDING).any(axis=1))

    @property
    def far(self) -> Bools:
        """Which rows lie so far beyond that no prediction is made."""
        return np.asarray((self.excess > _FAR).any(axis=1))

    @property
    def farthest(self) -> str:
        """The input that lies farthest beyond."""
        return str(self.excess.max().idxmax())

    def refuse_far(self, remedy: str) -> None:
        """Raise an error that names the farthest value and a `remedy`, if any row is `far`."""
        if not self.far.any():
            return
        name = self.farthest
        value = self.points[name].tolist()[int(self.excess[name].to_numpy().argmax())]
        shown = f"{value:.4g}" if isinstance(value, float) else repr(value)
        raise InputError(
            f"the emulators cannot know what happens at {name} = {shown}: that input is "
            f"{self.space[name]!r}, and no run had such a value. {remedy}"
        )


def _excess(kind: Input, runs: Floats, unit: Floats) -> Floats:
    """Return how far values lie beyond an input's range and its runs, as the emulators see it."""
    known = features(kind, np.concatenate([[_TAIL, 1 - _TAIL], runs]))
    low = known.min(axis=0)
    high = known.max(axis=0)
    placed = np.isfinite(unit)
    asked = features(kind, np.where(placed, unit, 0.5))
    gaps = np.abs(asked - np.clip(asked, low, high))
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = np.where(gaps > 1e-9, gaps / (high - low), 0)
    return np.where(placed, shares.max(axis=1), np.inf)


def nearer(points: Floats, these: Floats, those: Floats) -> Bools:
    """Tell which `points` lie nearer to one of `these` than to any of `those`."""
    from scipy.spatial import KDTree

    return np.asarray(KDTree(these).query(points)[0] < KDTree(those).query(points)[0])
