"""What a wave's emulators expect of the targets, at exactly known inputs."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr, ndtri

from histmatch._errors import InputError, listing
from histmatch._normal import log_between
from histmatch._threads import one_blas_thread
from histmatch._types import Floats, Ints
from histmatch.analysis._shared.sources import criterion_of
from histmatch.emulators._process.preparation import LEAST_RUNS
from histmatch.learning.emulator_sets import fit_emulator_set
from histmatch.matching.patterns import MOST_JUDGED
from histmatch.matching.wave import Wave, state_of
from histmatch.models.predictive import Predictive
from histmatch.models.run_index import RunIndex
from histmatch.models.transforms import Transform

NEVER = -1e30
"""The log of a probability of zero. It is finite so that sums and comparisons stay defined."""


@dataclass(frozen=True, eq=False)
class Side:
    """One possibility for some outputs, with the log of its chance at each point.

    They are normal on the emulator's scale, plus a normal error of variance `extra` on the user's.
    """

    weight: Floats
    mean: Floats
    variance: Floats
    extra: Floats
    transform: Transform

    def sigmas(self, limit: Floats, blur: Floats | float, lean: float = 0.0) -> Floats:
        """Return how many sds `limit` lies above the prediction, if that errs high by `lean`."""
        finite = np.isfinite(limit)
        value = self.transform.inverse(self.mean)
        if not finite.any():
            return np.broadcast_to(limit, value.shape)
        edge = np.where(finite, limit, value)
        # Along the chord, the limit is as many deviations away on both scales.
        stretch = self.transform.chord(self.mean, (edge, edge))[1]
        sd = np.sqrt(self.variance * stretch * (not lean) + self.extra + blur)
        edge = edge + lean * np.sqrt(self.variance * stretch)
        # An exact output that lies on its limit meets it.
        gap = np.where((sd == 0) & (edge == value), np.nan, edge - value)
        return np.where(finite, np.clip(gap / (sd + 1e-150), -1e12, 1e12), limit)

    def log_between(
        self, low: Floats, high: Floats, blur: Floats | float, lean: float = 0.0
    ) -> Floats:
        """Return the log chance of lying within the limits, accurate far into either tail."""
        below = self.sigmas(low, blur, -lean)
        above = self.sigmas(high, blur, lean)
        below = np.where(np.isnan(below), -np.inf, below)
        above = np.where(np.isnan(above), np.inf, above)
        return log_between(np.minimum(below, above), above)


class Forecast:
    """The limits that the targets set, and the chance of keeping within them."""

    def __init__(self, wave: Wave) -> None:
        state_of(wave).require_visited()
        scorer = state_of(wave).scorer
        criterion = scorer.criterion
        emulator_set = scorer.emulator_set
        self.table = table = criterion.table
        if table.shares or table.log.any() or table is not criterion_of(wave).table:
            raise InputError(
                "robust design holds every element to its limits, so it takes no target with a "
                f"share, with log=True, or with over {MOST_JUDGED:,} values. Target a summary of "
                "such an output, such as its maximum."
            )
        self.low, self.high = table.reach(criterion.sigmas * np.sqrt(table.variance))
        if exact := [table.columns[k] for k in np.flatnonzero(self.low == self.high)]:
            raise InputError(
                f"the target for {listing(exact)} has no tolerance, so no design can meet it. "
                "Give it sd=, or use Target.between(low, high)."
            )
        if emulator_set.left_out and scorer.settings.max_outputs is not None:
            # A wave may skip outputs and only lose sharpness, but a design must meet them all.
            with one_blas_thread():
                whole = fit_emulator_set(replace(scorer.training, max_outputs=None), emulator_set)[
                    0
                ]
            emulator_set = replace(whole, mode=emulator_set.mode)
        self.emulator_set = emulator_set
        self.runs = emulator_set.runs
        self.tolerances = scorer.training.tolerances
        self.settings = scorer.settings
        failed = emulator_set.runs.failed
        repeatable = len(failed) and not scorer.settings.stochastic
        self._failures = RunIndex(failed) if repeatable else None
        self.targets = {
            name: np.flatnonzero(np.array(table.parents) == name) for name in wave.targets
        }
        self._idle = np.flatnonzero([name in emulator_set.left_out for name in table.columns])

    def _sides(self, features: Floats, discrepancy: bool) -> list[tuple[Ints, list[Side]]]:
        """Return groups of outputs, each with its possibilities."""
        n = len(features)
        runs = self.runs
        added = self.table.discrepancy_variance * discrepancy
        sure = np.zeros((n, 1))
        remoteness = self.emulator_set.remoteness(features)
        groups = []
        for group in self.emulator_set.groups:
            extra = group.ensemble(features) + added[group.columns]
            sides = [
                Side(sure + log_ndtr(each.margin), each.mean, each.variance, extra, each.transform)
                for each in Predictive.of(group.model, features, remoteness).branches
            ]
            groups.append((group.columns, sides))
        if len(self._idle):
            # With no emulator, an output is known only by its spread over the runs.
            values = runs.means[:, self._idle]
            ones = np.ones((n, 1))
            moments = values.mean(axis=0), values.var(axis=0), added[self._idle]
            mean, variance, extra = (ones * part for part in moments)
            groups.append((self._idle, [Side(sure, mean, variance, extra, Transform())]))
        rows = self.runs.index.find(features)
        for columns, sides in groups if (rows >= 0).any() else ():
            known = (rows >= 0)[:, None] & ~runs.noisy[columns]
            exact = runs.means[rows][:, columns]
            sides[:] = [replace(s, weight=np.where(known, NEVER, s.weight)) for s in sides]
            weight = np.where(known, 0, NEVER)
            extra = sides[0].extra
            sides.append(Side(weight, exact, np.zeros_like(exact), extra, Transform()))
        return groups

    def log_runs(self, features: Floats) -> Floats:
        """Return the log chance that the simulator does not crash, and gives the observed mode."""
        chance = np.zeros(len(features))
        crashes = self.emulator_set.crashes
        if crashes is not None:
            chance = log_ndtr(crashes.margin(features))
        if self._failures is not None:
            chance[self._failures.find(features) >= 0] = NEVER
            chance[self.runs.index.find(features) >= 0] = 0
        if self.emulator_set.mode is not None:
            chance += log_ndtr(self.emulator_set.mode.margin(features))
        return chance

    def log_chances(
        self, features: Floats, *, discrepancy: bool = True, blur_over: int = 1, lean: float = 0.0
    ) -> tuple[Floats, Floats]:
        """Return the log chance that each output keeps within its limits, and its room to spare.

        With `blur_over`, the points come in groups of that size, and the limits are blurred by a
        part of each group's spread. An average over few draws is then smooth enough to climb.
        The room is in units of the output's tolerance, and still has a slope where the chance is 1.
        With `lean`, the emulators are taken to err by so many sds in the design's favour.
        """
        chances = np.full((len(features), len(self.table)), -np.inf)
        room = np.full_like(chances, np.inf)
        for columns, sides in self._sides(features, discrepancy):
            low = self.low[columns]
            high = self.high[columns]
            for side in sides:
                value, stretch = side.transform.chord(side.mean, None)
                spread = value.reshape(-1, blur_over, len(columns)).var(axis=1)
                chance = side.log_between(
                    low, high, np.repeat(spread / 16, blur_over, axis=0), lean
                )
                chances[:, columns] = np.logaddexp(chances[:, columns], side.weight + chance)
                spare = np.minimum(value - low, high - value) - np.sqrt(side.variance * stretch)
                spare = np.where(side.weight > -3, spare, np.inf)
                room[:, columns] = np.minimum(room[:, columns], spare)
        return np.clip(chances, NEVER, 0), room / self.tolerances

    def misses(self, features: Floats, luck: Floats) -> Floats:
        """Return draws of how far each output lies beyond its limits; negative if within them.

        `luck` holds three uniform numbers for each point.
        """
        misses = np.zeros((len(features), len(self.table)))
        pick = luck[:, :1]
        own = ndtri(luck[:, 1:2])
        other = ndtri(luck[:, 2:])
        for columns, sides in self._sides(features, True):
            values = np.zeros((len(features), len(columns)))
            before = np.zeros((1, 1))
            for side in sides:
                drawn = side.transform.inverse(side.mean + own * np.sqrt(side.variance))
                values = np.where(pick >= before, drawn + other * np.sqrt(side.extra), values)
                before = before + np.exp(side.weight)
            misses[:, columns] = np.maximum(self.low[columns] - values, values - self.high[columns])
        return misses

    def notes(self) -> list[str]:
        """Say where the probabilities rest on less than a tested model."""
        notes = []
        # In a space so small that every setting has been run, the runs leave nothing to guess.
        if len(self._idle) and len(self.runs.ids) >= LEAST_RUNS:
            notes.append(
                f"{listing(self.emulator_set.left_out)} has no emulator, so its chance comes from "
                "its spread over the runs and is the same for every design. Add runs."
            )
        if len(self.runs.failed) and self.emulator_set.crashes is None:
            notes.append(
                f"{len(self.runs.failed)} of the runs failed, too few to learn where. The "
                "probabilities leave crashes out; confirm() counts them."
            )
        return notes
