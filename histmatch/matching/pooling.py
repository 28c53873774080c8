"""From a table of runs to a row for each distinct setting."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from histmatch._errors import InputError, listing, suggest
from histmatch.emulators.process.preparation import LEAST_RUNS
from histmatch.emulators.replicates import Groups
from histmatch.matching.settings import Settings
from histmatch.models.panel import PooledRuns
from histmatch.problem.designs import initial_design
from histmatch.problem.space import cube_of


class TooFewRunsError(InputError):
    """There are not yet enough good runs for a wave."""


def least_runs(settings: Settings) -> int:
    """Return the fewest successful, distinct runs from which a wave can be built."""
    space = settings.space
    usual = max(len(space) + 2, LEAST_RUNS)
    if math.prod(float(kind.levels) for kind in space.values()) > 1000:
        return usual
    return len(initial_design(cube_of(space), usual, "halton", np.random.default_rng(0)))


@dataclass(frozen=True)
class Census:
    """The good and the failed runs that a wave used, and how many of each had `finished`."""

    ok_ids: list[int]
    failed_ids: list[int]
    finished: list[int]


def pool(settings: Settings, runs: pd.DataFrame) -> tuple[PooledRuns, Census]:
    """Take a table of inputs and outputs. Rows that are pending, by `status`, are skipped."""
    space, columns = settings.space, list(settings.criterion.table.columns)
    for name in columns:
        if name not in runs.columns:
            spare = [column for column in runs.columns if column not in (*space, *columns)]
            raise InputError(f"the runs have no column for target {name!r}.{suggest(name, spare)}")
    if not (runs.index.is_unique and pd.api.types.is_integer_dtype(runs.index)):
        runs = runs.reset_index(drop=True)
    if "status" in runs.columns:
        runs = runs[runs["status"] != "pending"]
    try:
        values = runs[columns].to_numpy(dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"the outputs {listing(columns)} must be numbers: {error}.") from None
    unit = np.ascontiguousarray(space.to_unit(runs))
    placed = np.isfinite(unit).all(axis=1)
    whole = np.isfinite(values).all(axis=1)
    # A good run may lack an output whose target came later. That is no crash.
    crashed = (runs["status"] == "failed").to_numpy() if "status" in runs.columns else ~whole
    ids = runs.index.to_numpy(dtype=np.intp)
    good, bad = placed & whole & ~crashed, placed & crashed
    features = cube_of(space).features(unit[good])
    groups = Groups.of(features)
    # A space of a few settings may have been run in full, with some of them failing.
    levels = math.prod(float(kind.levels) for kind in space.values())
    exhausted = (
        good.any() and len(Groups.of(cube_of(space).features(unit[good | bad])).first) >= levels
    )
    if len(groups.first) < least_runs(settings) and not exhausted:
        raise TooFewRunsError(
            f"too few runs: {len(space)} inputs need at least {least_runs(settings)} "
            "successful "
            f"runs at distinct settings, and there are {len(groups.first)}"
            + (f" ({bad.sum()} more failed)" if bad.any() else "")
            + f". About {10 * len(space)} make a good start."
        )
    moments = np.array([groups.moments(column) for column in values[good].T])
    means, scatter = moments[:, 0].T, moments[:, 1].T
    seen = (scatter > 1e-20 * means.var(axis=0)).any(axis=0)
    untested = settings.stochastic and (groups.counts > 1).sum() < 4
    places = ids[good][groups.first], unit[good][groups.first], features[groups.first]
    failed = cube_of(space).features(unit[bad])
    pooled = PooledRuns(*places, means, scatter, groups.counts, failed, seen | untested)
    finished = [int((~crashed).sum()), int(crashed.sum())]
    return pooled, Census(ids[good].tolist(), ids[bad].tolist(), finished)
