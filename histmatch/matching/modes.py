"""Runs that by chance fell into another mode than the observed one, as a dying epidemic does."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from histmatch._types import Bools, Floats
from histmatch.learning.classifier import Classifier, fit_classifier
from histmatch.matching.pooling import Census, TooFewRunsError, pool
from histmatch.matching.settings import Settings
from histmatch.models.panel import PooledRuns

_SURE = 1.645  # the margin at which the observed mode has a chance of 5%, as three sds may have
_DEEP, _CLEAR = 4.0, 3.0  # a valley has a quarter of the runs of either side, by three errors
_BY_CHANCE = 0.05
_MOST_CLASSIFIED = 500


class Modes(NamedTuple):
    """The `runs` of the observed mode, a model of its chance, and the share of runs left out."""

    runs: PooledRuns
    chance: Classifier
    share: float


def _valley(values: Floats, seen: float) -> tuple[float, float]:
    """Return how clearly the values have a gap that does not hold `seen`, and its middle."""
    low, high = np.quantile(values, [0.01, 0.99])
    step, best = np.diff(np.unique(values)).min(initial=np.inf), (0.0, 0.0)
    for width in (w for w in (high - low) / np.array([4, 8]) if w >= 3 * step):
        starts = low + width * np.arange(-3, 4 * round((high - low) / width)) / 4
        counts = np.subtract(*np.searchsorted(np.sort(values), [starts + width, starts]))
        for k in range(4, len(starts) - 4):
            side, middle = min(counts[: k - 3].max(), counts[k + 4 :].max()), starts[k] + width / 2
            if side >= _DEEP * counts[k] and abs(seen - middle) > width:
                best = max(best, ((side - counts[k]) / (side + counts[k] + 1) ** 0.5, middle))
    return best


def _observed_side(totals: Floats, seen: Floats) -> tuple[Bools, Bools] | None:
    """Divide the runs at the clearest valley of any target. Also mark those nearest that target."""
    found = []
    for values, aim in zip(totals.T, seen, strict=True):
        scales = [(values, aim)]
        if min(values.min(), aim) >= 0:
            scales.append((np.sqrt(values), np.sqrt(aim)))
        # The later runs are nearer the answer, where no inputs in between fill the valley.
        for own, at in scales:
            for start in (0, len(own) // 2):
                clarity, middle = _valley(own[start:], at)
                near = np.abs(own - at) <= np.quantile(np.abs(own - at), 0.15)
                found.append((clarity, (own > middle) == (at > middle), near))
    clarity, side, near = max(found, key=lambda each: each[0])
    return (side, near & side) if clarity > _CLEAR else None


def find_modes(
    settings: Settings, table: pd.DataFrame, runs: PooledRuns, census: Census
) -> Modes | None:
    """Return None unless runs at the same inputs may fall on either side of a gap."""
    flat = settings.criterion.table
    if not runs.noisy.any() or settings.textbook or settings.observed != "run":
        return None
    if not (table.index.is_unique and pd.api.types.is_integer_dtype(table.index)):
        table = table.reset_index(drop=True)
    good = table.loc[census.ok_ids].dropna(subset=list(flat.columns))
    arrays = [k for k in flat.arrays.values() if np.isfinite(flat.high - flat.low)[k].all()]
    if len(good) < 30 or not (arrays := [k for k in arrays if runs.noisy[k].any()]):
        return None
    values = np.vstack(
        [
            np.add(*np.nan_to_num([flat.low, flat.high], posinf=0, neginf=0)) / 2,
            good[list(flat.columns)].to_numpy(float),
        ]
    )
    totals = np.column_stack([values[:, columns].sum(axis=1) for columns in arrays])
    if (found := _observed_side(totals[1:], totals[0])) is None:
        return None
    side, near = found
    rows = np.sort(np.random.default_rng(0).permutation(len(good))[:_MOST_CLASSIFIED])
    features = settings.cube.features(settings.cube.place(good))
    chance, margins = fit_classifier(features[rows], side[rows], _SURE)
    # Where the inputs decide the side, the far runs still show the way, and are better kept.
    if not near[rows].any() or ndtr(-margins[near[rows]]).mean() < _BY_CHANCE:
        return None
    try:
        return Modes(
            pool(settings, table.drop(good.index[~side]))[0], chance, float(1 - side.mean())
        )
    except TooFewRunsError:
        return None
