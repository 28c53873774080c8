"""Runs that by chance fell into another mode than the observed one, as a dying epidemic does."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from histmatch._types import Bools, Floats
from histmatch.learning.classifier import MOST_CLASSIFIED, fit_classifier
from histmatch.matching.cut import RARE_MODE
from histmatch.matching.implausibility import THREE_SIGMA
from histmatch.matching.pooling import RunCounts, TooFewRunsError, pool
from histmatch.matching.settings import Settings
from histmatch.models.classifier import Classifier
from histmatch.models.emulator_set import PooledRuns

_DEEP = 4.0  # either side of a valley has so many times its runs


@dataclass(frozen=True)
class ModeSplit:
    """In the observed mode, the sum of `columns` is `above` the `middle`, or else is not.

    `share` of the runs were in the other.
    """

    columns: list[str]
    middle: float
    above: bool
    share: float = 0.0

    def observed(self, runs: pd.DataFrame) -> Bools:
        """Tell which runs are of the observed mode."""
        totals = runs[self.columns].to_numpy(dtype=float).sum(axis=1)
        return np.asarray((totals > self.middle) == self.above)


class Modes(NamedTuple):
    """The `runs` of the observed mode, and a model of its `chance`."""

    runs: PooledRuns
    chance: Classifier
    mode_split: ModeSplit


def _valley(values: Floats, seen: float) -> tuple[float, float]:
    """Return the depth in standard errors, and the middle, of a gap that does not hold `seen`."""
    low, high = np.quantile(values, [0.01, 0.99])
    step = np.diff(np.unique(values)).min(initial=np.inf)
    best = (0.0, 0.0)
    for width in (w for w in (high - low) / np.array([4, 8]) if w >= 3 * step):
        starts = low + width * np.arange(-3, 4 * round((high - low) / width)) / 4
        counts = np.subtract(*np.searchsorted(np.sort(values), [starts + width, starts]))
        for k in range(4, len(starts) - 4):
            side = min(counts[: k - 3].max(), counts[k + 4 :].max())
            middle = starts[k] + width / 2
            if side >= _DEEP * counts[k] and abs(seen - middle) > width:
                best = max(best, ((side - counts[k]) / (side + counts[k] + 1) ** 0.5, middle))
    return best


def _clearest(values: Floats, seen: float) -> tuple[float, float]:
    """Return the best `_valley` on the user's scale, or else on that of roots."""
    # The later runs are nearer the answer, where no inputs in between fill the valley.
    parts = values, values[len(values) // 2 :]
    found = [_valley(part, seen) for part in parts]
    if min(values.min(), seen) >= 0:
        roots = (_valley(np.sqrt(part), seen**0.5) for part in parts)
        found += [(clarity, middle**2) for clarity, middle in roots]
    return max(found)


def find_modes(
    settings: Settings, table: pd.DataFrame, runs: PooledRuns, run_counts: RunCounts
) -> Modes | None:
    """Return the observed mode, if runs at the same inputs may fall on either side of a gap."""
    flat = settings.criterion.table
    if not runs.noisy.any() or settings.textbook or settings.observed != "run":
        return None
    if not (table.index.is_unique and pd.api.types.is_integer_dtype(table.index)):
        table = table.reset_index(drop=True)
    good = table.loc[run_counts.ok_ids].dropna(subset=list(flat.columns))
    arrays = [k for k in flat.arrays.values() if np.isfinite(flat.high - flat.low)[k].all()]
    if len(good) < 30 or not (arrays := [k for k in arrays if runs.noisy[k].any()]):
        return None
    options = []
    for columns in arrays:
        names = [flat.columns[k] for k in columns]
        seen = (flat.low[columns] + flat.high[columns]).sum() / 2
        totals = good[names].to_numpy(dtype=float).sum(axis=1)
        clarity, middle = _clearest(totals, seen)
        options.append(
            (clarity, ModeSplit(names, float(middle), bool(seen > middle)), np.abs(totals - seen))
        )
    clarity, mode_split, gaps = max(options, key=lambda option: option[0])
    if clarity <= THREE_SIGMA:
        return None
    side = mode_split.observed(good)
    near = side & (gaps <= np.quantile(gaps, 0.15))
    rows = np.sort(np.random.default_rng(0).permutation(len(good))[:MOST_CLASSIFIED])
    features = settings.cube.features(settings.cube.place(good))
    chance, margins = fit_classifier(features[rows], side[rows])
    # Where the inputs decide the side, the far runs still show the way, and are better kept.
    if not near[rows].any() or ndtr(-margins[near[rows]]).mean() < RARE_MODE:
        return None
    try:
        return Modes(
            pool(settings, table.drop(good.index[~side]))[0],
            chance,
            replace(mode_split, share=float(1 - side.mean())),
        )
    except TooFewRunsError:
        return None
