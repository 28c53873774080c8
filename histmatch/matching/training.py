"""The runs as emulators need them: replicates pooled, and weighted by nearness to the targets."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from histmatch._errors import InputError, listing, suggest
from histmatch._types import Bools, Floats, Ints
from histmatch.emulators.expert import is_builtin
from histmatch.emulators.process.preparation import LEAST_RUNS
from histmatch.emulators.replicates import Groups
from histmatch.matching.settings import Settings
from histmatch.problem.designs import farthest_first, initial_design
from histmatch.problem.space import cube_of

MOST_TRAINED = 2000
"""The built-in emulator learns from at most this many distinct settings."""


class TooFewRunsError(InputError):
    """There are not yet enough good runs for a wave."""


def least_runs(settings: Settings) -> int:
    """Return the fewest successful, distinct runs from which a wave can be built."""
    space = settings.space
    usual = max(len(space) + 2, LEAST_RUNS)
    if math.prod(float(kind.levels) for kind in space.values()) > 1000:
        return usual
    return len(initial_design(cube_of(space), usual, "halton", np.random.default_rng(0)))


@dataclass(frozen=True, eq=False)
class Training:
    """One row for each distinct setting that ran, and the settings that only failed.

    `ids` holds the first run at each setting; `ok_ids` and `failed_ids` every run that was used.
    `finished` counts the good and the failed runs, used or not.
    """

    settings: Settings
    ids: Ints
    unit: Floats
    features: Floats
    means: Floats
    scatter: Floats
    counts: Ints
    failed: Floats
    ok_ids: Ints
    failed_ids: Ints
    finished: list[int]

    @classmethod
    def of(cls, settings: Settings, runs: pd.DataFrame) -> "Training":
        """Take a table of inputs and outputs. Rows that are pending, by `status`, are skipped."""
        space, columns = settings.space, list(settings.criterion.table.columns)
        for name in columns:
            if name not in runs.columns:
                spare = [column for column in runs.columns if column not in (*space, *columns)]
                raise InputError(
                    f"the runs have no column for target {name!r}.{suggest(name, spare)}"
                )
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
        return cls(
            settings,
            ids[good][groups.first],
            unit[good][groups.first],
            features[groups.first],
            moments[:, 0].T,
            moments[:, 1].T,
            groups.counts,
            cube_of(space).features(unit[bad]),
            ids[good],
            ids[bad],
            [int((~crashed).sum()), int(crashed.sum())],
        )

    @cached_property
    def noisy(self) -> Bools:
        """Which outputs are stochastic: seen to differ between replicates, or declared so."""
        seen = (self.scatter > 1e-20 * self.means.var(axis=0)).any(axis=0)
        untested = self.settings.stochastic and (self.counts > 1).sum() < 4
        return np.asarray(seen | untested)

    @cached_property
    def tolerances(self) -> Floats:
        """For each output, the size of an error that matters, as a standard deviation."""
        low, high = self.settings.criterion.focus
        spread = np.quantile(self.means, 0.75, axis=0) - np.quantile(self.means, 0.25, axis=0)
        fallback = np.where(spread > 0, spread / 20, 1.0)
        return np.where(np.isfinite(high - low) & (high > low), (high - low) / 6, fallback)

    @cached_property
    def misses(self) -> Floats:
        """How far each run's outputs lie outside the acceptable range, in tolerances."""
        acceptable = np.clip(self.means, *self.settings.criterion.focus)
        return np.abs(self.means - acceptable) / self.tolerances

    @cached_property
    def distance(self) -> Floats:
        """How far each run is from meeting the targets; 0 if it meets them all."""
        return np.asarray(np.log1p(self.misses / 3).sum(axis=1))

    @cached_property
    def rows(self) -> Ints:
        """The rows to learn from: all, or of very many the nearest and a spread of the rest."""
        n = len(self.ids)
        if n <= MOST_TRAINED or not is_builtin(self.settings.policy("").template):
            return np.arange(n)
        shuffled = np.random.default_rng(0).permutation(n)
        order = shuffled[np.argsort(self.distance[shuffled], kind="stable")]
        near = order[: MOST_TRAINED // 2]
        rest = shuffled[~np.isin(shuffled, near)][:20_000]
        far = rest[farthest_first(self.features[rest], MOST_TRAINED // 2, self.features[near])]
        return np.sort(np.concatenate([near, far]))

    @cached_property
    def weights(self) -> Floats:
        """How much the error at each of `rows` matters: most for the third nearest the targets."""
        distance = self.distance[self.rows]
        nearer = np.searchsorted(np.sort(distance), distance)
        return np.asarray(np.maximum(np.exp(-((nearer / max(len(distance) / 3, 12)) ** 2)), 0.1))
