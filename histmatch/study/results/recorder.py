"""Recording one output of many runs, most of which have the same labels."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from histmatch.problem.labels import Axes, Labelled
from histmatch.problem.observation import Rules
from histmatch.problem.records import MOST_EXTRA_ELEMENTS
from histmatch.problem.targets import Target
from histmatch.running.recording import Recorded, record
from histmatch.tables.cells import Missing


class Recorder:
    """Gives what `record` gives, several times faster for a table of many small arrays.

    Where a target only picks elements, recording their positions once shows which it picks.
    """

    def __init__(self, name: str, target: Target | None, missing: Missing | None) -> None:
        self._name = name
        self._target = target
        self._missing = missing
        self._seen: Counter[tuple[Axes, str]] = Counter()
        self._picks: dict[tuple[Axes, str], tuple[Recorded, list[int]]] = {}

    def __call__(self, output: Labelled) -> Recorded:
        key = output.axes, output.units
        picks = self._picks.get(key)
        if picks is None:
            self._seen[key] += 1
            if self._seen[key] == 2 and self._only_picks(output):
                self._picks[key] = self._picked(output)
            return record(self._name, output, self._target, self._missing)
        pattern, places = picks
        values = [*output.values.ravel().tolist(), math.nan]
        columns = dict(zip(pattern.columns, map(values.__getitem__, places), strict=True))
        return Recorded(columns, pattern.kept and output, pattern.refusal, pattern.ended)

    def _only_picks(self, output: Labelled) -> bool:
        if output.values.size > MOST_EXTRA_ELEMENTS:
            return False
        if self._target is None:
            return True
        operator = self._target.operator
        unconverted = not output.units or operator.units in ("", output.units)
        return operator.rules == Rules() and unconverted

    def _picked(self, output: Labelled) -> tuple[Recorded, list[int]]:
        """Return the record of an array's positions, and each column's; -1 where it has none."""
        positions = np.arange(output.values.size, dtype=float).reshape(output.values.shape)
        pattern = record(self._name, replace(output, values=positions), self._target, Missing())
        return pattern, [-1 if math.isnan(k) else int(k) for k in pattern.columns.values()]
