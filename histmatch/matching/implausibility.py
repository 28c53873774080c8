"""Implausibility: how many standard deviations separate a prediction from its target."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import chdtri, ndtri

from histmatch._errors import InputError, check_choice, check_number, listing
from histmatch._types import Floats, Ints
from histmatch.problem.covariance import MOST_DENSE
from histmatch.problem.target_table import TargetTable

RANKS = {"max": 1, "second_max": 2, "third_max": 3}
MEASURES = (*RANKS, "multivariate")
THREE_SIGMA = 3.0
_LEAST_VARIANCE = 1e-280  # an exact prediction of an exact bound is 0 inside and huge outside
MATRIX_ENTRIES = 2_000_000  # how much of the stack of covariance matrices is held at once


@dataclass(frozen=True, eq=False)
class Criterion:
    """Targets, and the rule that turns predictions of them into one score.

    Means and variances have a row for each point and a column for each target. The variance is
    the emulator's plus, for a stochastic simulator, the ensemble's.
    """

    table: TargetTable
    measure: str
    cutoff: float

    @classmethod
    def of(
        cls,
        table: TargetTable,
        measure: str = "max",
        cutoff: float | None = None,
        measurement_covariance: Any = None,
        discrepancy_covariance: Any = None,
    ) -> "Criterion":
        """Check a user's choices, and fill in the usual cutoff."""
        check_choice("measure", measure, MEASURES)
        if RANKS.get(measure, 1) > len(table):
            raise InputError(
                f"measure={measure!r} needs at least {RANKS[measure]} targets, and there are "
                f"{len(table)}; use measure='max'."
            )
        if cutoff is not None:
            cutoff = check_number("cutoff", cutoff, above=0)
        if table.shares and measure not in RANKS:
            raise InputError(
                f"the target {listing(table.shares)} has a share, which counts misses, and the "
                "multivariate measure sums them; use measure='max'."
            )
        table = table.with_covariances(measurement_covariance, discrepancy_covariance)
        return cls(table, measure, cutoff or usual_cutoff(table, measure))

    def take(self, columns: Ints) -> "Criterion":
        """Return the rule for some of the columns. Of a sample, a share is met less surely."""
        table = self.table.take(columns)
        shares = dict(self.table.shares)
        for name, share in shares.items():
            if 0 < (size := len(table.arrays.get(name, ()))) < len(self.table.arrays[name]):
                shares[name] = max(share - 3 * (share * (1 - share) / size) ** 0.5, 0)
        return replace(self, table=replace(table, shares=shares))

    @cached_property
    def spared(self) -> dict[str, int]:
        """How many of an array's elements may miss, where that is any."""
        return _spared(self.table)

    @property
    def spare(self) -> int:
        """How many outputs in all may miss at a point that is kept, by a ranked measure."""
        return (self.rank or 1) - 1 + sum(self.spared.values())

    def forgive(self, each: Floats) -> Floats:
        """Put 0 for each row's greatest entries among the elements that may miss."""
        each = each.copy() if self.spared else each
        for name, count in self.spared.items():
            columns = self.table.arrays[name]
            worst = np.argpartition(each[:, columns], -count, axis=1)[:, -count:]
            np.put_along_axis(each, columns[worst], 0, axis=1)
        return each

    @property
    def observations(self) -> int:
        """How many of the targets have an error, by which the true input may be lost."""
        return int((self.table.total_variance > 0).sum())

    def notes(self) -> list[str]:
        """Return a warning if the cutoff is extreme."""
        usual = usual_cutoff(self.table, self.measure)
        low, high = (
            (2 / 3, 5 / 3) if self.rank else (float(chdtri(len(self.table), 0.1)) / usual, 3)
        )
        effect = "the true input may well be ruled out"
        if self.cutoff > high * usual:
            effect = "inputs count as fitting although they miss the targets by far"
        elif self.cutoff >= low * usual:
            return []
        return [f"The cutoff {self.cutoff:.3g} is far from the usual {usual:.3g}: {effect}."]

    @property
    def rank(self) -> int | None:
        """How many outputs must miss to rule a point out; None for the multivariate measure."""
        return RANKS.get(self.measure)

    @property
    def sigmas(self) -> float:
        """The implausibility at which one output counts as missed."""
        return THREE_SIGMA if self.rank is None else self.cutoff

    @cached_property
    def error_variance(self) -> Floats:
        """Measurement and discrepancy variance of each target."""
        return self.table.total_variance + _LEAST_VARIANCE

    @cached_property
    def focus(self) -> tuple[Floats, Floats]:
        """The least and greatest acceptable value of each output, if it were known exactly."""
        return self.table.reach(self.sigmas * np.sqrt(self.table.total_variance))

    def tolerated_variance(self, *, apart: bool = False) -> Floats:
        """Return what the stopping rule compares an emulator's variance with; infinite if nothing.

        That is the sum of the two errors or, `apart`, the smaller.
        """
        table = self.table
        measured = np.where(
            table.high > table.low, ((table.high - table.low) / 6) ** 2, table.variance
        )
        both = np.stack([measured, table.discrepancy_variance])
        both = both if apart else both.sum(axis=0, keepdims=True)
        return np.asarray(np.where(both > 0, both, np.inf).min(axis=0))

    def standardised(
        self, mean: Floats, variance: Floats | float, columns: Any = slice(None)
    ) -> tuple[Floats, Floats]:
        """Return each gap over its whole sd, and the variance as it counts beside the errors'."""
        table = self.table
        gaps = self.table.gap(mean, columns)
        if table.log[columns].any():
            # Like a transform's chord, this keeps the number of sds to the acceptable range.
            edge = np.clip(mean, *(end[columns] for end in self.focus))
            slope = table.slope(mean, columns)
            far = table.log[columns] & ~np.isclose(mean, edge, atol=0)
            np.divide(gaps - table.gap(edge, columns), mean - edge, out=slope, where=far)
            variance = variance * slope**2
        return gaps / np.sqrt(variance + self.error_variance[columns]), np.asarray(variance)

    def by_output(
        self, mean: Floats, variance: Floats | float, columns: Any = slice(None)
    ) -> Floats:
        """Return |gap| / √(variance + measurement + discrepancy)."""
        return np.abs(self.standardised(mean, variance, columns)[0])

    def combine(
        self, mean: Floats, variance: Floats, correlation: Callable[[slice], Floats] | None = None
    ) -> Floats:
        """Return each point's score. An output with infinite variance has no say.

        `correlation(rows)` gives the correlation matrices of `variance` at a slice of the points.
        """
        signed, variance = self.standardised(mean, variance)
        if self.rank is not None:
            return np.partition(self.forgive(np.abs(signed)), -self.rank, axis=1)[:, -self.rank]
        if correlation is not None:
            return self._jointly(signed, variance, slice(None), self.table.matrix, correlation)
        score = np.zeros(len(mean))
        for columns, errors in self.table.ties:
            own = signed[:, columns]
            doubt = variance[:, columns]
            signed[:, columns] = 0
            if np.isinf(doubt).all():
                continue
            if doubt.any() and (len(columns) <= MOST_DENSE or np.isinf(doubt).any()):
                score += self._jointly(own, doubt, columns, errors.matrix)
            else:  # one factorisation serves all the points
                errors = errors.plus(np.median(doubt, axis=0)) if doubt.any() else errors
                gaps = own * np.sqrt(doubt + self.error_variance[columns])
                score += (errors.whiten(gaps) ** 2).sum(axis=1)
        return np.asarray(score + (signed**2).sum(axis=1))

    def _jointly(
        self,
        signed: Floats,
        variance: Floats,
        columns: Any,
        errors: Floats,
        correlation: Callable[[slice], Floats] | None = None,
    ) -> Floats:
        score = np.empty(len(signed))
        step = max(MATRIX_ENTRIES // errors.size, 1)
        for start in range(0, len(signed), step):
            rows = slice(start, start + step)
            # Dividing by each output's total sd leaves a matrix with unit diagonal, in any units.
            total = variance[rows] + self.error_variance[columns]
            matrix = errors / np.sqrt(total)[:, :, None] / np.sqrt(total)[:, None, :]
            if correlation is not None:
                share = np.sqrt(np.where(np.isinf(total), 0, variance[rows]) / total)
                matrix += correlation(rows) * share[:, :, None] * share[:, None, :]
            np.einsum("ijj->ij", matrix)[:] = 1 + 1e-12
            solved = np.linalg.solve(matrix, signed[rows, :, None])[:, :, 0]
            score[rows] = (signed[rows] * solved).sum(axis=1)
        return score


def _spared(table: TargetTable) -> dict[str, int]:
    sizes = {name: len(table.arrays.get(name, ())) for name in table.shares}
    counts = {name: int((1 - table.shares[name]) * size + 1e-9) for name, size in sizes.items()}
    return {name: count for name, count in counts.items() if count}


def usual_cutoff(table: TargetTable, measure: str) -> float:
    """Return the cutoff that keeps the true input 95% of the time, however the errors are related.

    It is lost if r observations err too far: at most their expected number over r of the time.
    """
    if measure not in RANKS:
        return float(chdtri(len(table), 0.005))
    counts = (table.total_variance > 0).astype(float)
    for name, spare in _spared(table).items():
        counts[table.arrays[name]] /= spare + 1
    count = counts.sum()
    if count < 20:
        return THREE_SIGMA
    # The last per cent is left for the emulators' errors.
    return max(THREE_SIGMA, math.ceil(-100 * ndtri(0.04 * RANKS[measure] / count / 2)) / 100)
