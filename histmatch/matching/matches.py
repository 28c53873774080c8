"""Runs that meet the targets, and the settings that are likeliest to."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from histmatch._normal import log_between
from histmatch._types import Floats
from histmatch.matching.chances import Chances
from histmatch.matching.scoring import Scorer
from histmatch.matching.settings import Settings
from histmatch.models.panel import Panel
from histmatch.problem.designs import distinct_rows, farthest_first
from histmatch.samplers.draws import draw
from histmatch.samplers.subset.simulation import SubsetSimulation

_LIKELY = 0.1  # minus the log chance at which a setting is as good as the best
_SEARCH = SubsetSimulation(chains=300, correlation=0.5, max_levels=50)


def matches(settings: Settings, runs: pd.DataFrame, panel: Panel | None) -> pd.DataFrame:
    """Return the good runs that meet the targets. `panel` has a stochastic simulator's scatter."""
    criterion, cube = settings.criterion, settings.cube
    runs = runs[runs["status"] == "ok"] if "status" in runs else runs
    values = runs[list(criterion.table.columns)].to_numpy(dtype=float)
    whole = np.isfinite(values).all(axis=1)
    if panel is not None and panel.runs.noisy.any():
        unit = cube.to_unit(runs)
        whole &= np.isfinite(unit).all(axis=1)
        ensemble = panel.ensemble(cube.features(unit[whole]))
    else:
        ensemble = np.zeros_like(values[whole])
    whole[whole] = criterion.combine(values[whole], ensemble) <= criterion.cutoff
    return runs.iloc[np.flatnonzero(whole)]


def _doubt(scorer: Scorer, unit: Floats, limit: float = np.inf) -> Floats:
    """Return about minus the log chance of a match. Unlike `Chances`, it has a slope everywhere."""
    criterion, table, features = (
        scorer.criterion,
        scorer.criterion.table,
        scorer.cube.features(unit),
    )
    mean, variance = scorer.moments(features, facing=False)
    ensemble, known = scorer.panel.ensemble(features), np.isfinite(variance)
    if criterion.rank is None:
        expected = criterion.combine(mean, np.where(known, ensemble, np.inf))
        expected += (np.where(known, variance, 0) / (criterion.error_variance + ensemble)).sum(
            axis=1
        )
        doubt = _LIKELY * (np.minimum(expected / criterion.cutoff, 1e50) / 0.8) ** 2
    else:
        reach = criterion.cutoff * np.sqrt(table.total_variance + ensemble)
        sd = np.sqrt(np.where(known, variance, 1)) + 1e-150
        ends = np.clip([table.low - reach - mean, table.high + reach - mean] / sd, -1e6, 1e6)
        each = np.sort(np.where(known, -log_between(*ends), 0), axis=1)
        doubt = each[:, : each.shape[1] - criterion.rank + 1].sum(axis=1)
    if scorer.panel.crashes is not None:
        margin = scorer.panel.crashes.margin(features)
        doubt -= log_between(-margin, np.full(len(margin), np.inf))
    return np.where(scorer.cube.allowed(unit), np.minimum(doubt, 1e100), np.inf)


def best(chances: Chances, inside: Floats, n: int, rng: np.random.Generator) -> Floats:
    """Return up to `n` varied points of the region, likeliest first, given some `inside` it."""
    scorer, cube = chances.scorer, chances.scorer.cube
    doubt = partial(_doubt, scorer)
    likely = replace(
        scorer.level_set(inside[np.argsort(doubt(inside))[:100]]), score=doubt, threshold=_LIKELY
    )
    found = draw(_SEARCH, likely, 2 * n, rng, need_volume=False)
    if not len(found.points) and found.best is not None:
        # No setting is sure to match, so take those that are nearly as likely as the likeliest.
        floor, hints = (
            float(doubt(found.best[None])[0]),
            found.levels[-1].points if found.levels else None,
        )
        nearly = replace(likely, threshold=1.1 * floor + 3 * _LIKELY, hints=hints)
        found = draw(_SEARCH, nearly, 2 * n, rng, need_volume=False)
    pool = np.vstack([found.points[scorer.inside(found.points)], inside])
    pool = pool[distinct_rows(cube.features(pool))]
    chance = chances.probability(pool)
    order = np.lexsort((doubt(pool), -chance))
    # The likeliest of all crowd one spot, so spread out among those that are nearly as likely.
    order = order[: max(n, int((chance >= 0.9 * chance[order[min(n, len(order)) // 2]]).sum()))]
    return pool[order[np.sort(farthest_first(cube.features(pool[order]), n))]]
