"""Implausibility: how many standard deviations separate a prediction from its target."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtri, ndtri

from histmatch._errors import InputError, check_choice, check_number, listing, suggest
from histmatch._types import Floats
from histmatch.problem.targets import TargetTable

RANKS = {"max": 1, "second_max": 2, "third_max": 3}
MEASURES = (*RANKS, "multivariate")
THREE_SIGMA = 3.0
_LEAST_VARIANCE = 1e-280  # an exact prediction of an exact bound is 0 inside and huge outside
MATRIX_ENTRIES = 2_000_000  # how much of the stack of covariance matrices is held at once


@dataclass(frozen=True, eq=False)
class Criterion:
    """Targets, and the rule that turns predictions of them into one score.

    Means and variances have a row for each point and a column for each target. The variance is
    the emulator's plus, for a stochastic simulator, the ensemble's. `errors` is the covariance
    matrix of measurement and discrepancy together, if they are correlated between outputs.
    """

    table: TargetTable
    measure: str
    cutoff: float
    errors: Floats | None = None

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
        if measurement_covariance is None and discrepancy_covariance is None:
            return cls(table, measure, cutoff or usual_cutoff(table, measure))
        measured = covariance_matrix(
            "measurement_covariance", measurement_covariance, table, table.variance
        )
        missed = covariance_matrix(
            "discrepancy_covariance", discrepancy_covariance, table, table.discrepancy_variance
        )
        ends = (table.columns, table.parents, table.low, table.high)
        table = TargetTable(*ends, np.diag(measured), np.diag(missed))
        return cls(table, measure, cutoff or usual_cutoff(table, measure), measured + missed)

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
        reach = self.sigmas * np.sqrt(self.table.total_variance)
        return self.table.low - reach, self.table.high + reach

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

    def gap(self, mean: Floats, columns: Any = slice(None)) -> Floats:
        """Return how far each mean lies above (or, negative, below) its target."""
        return np.asarray(
            mean - np.minimum(np.maximum(mean, self.table.low[columns]), self.table.high[columns])
        )

    def by_output(
        self, mean: Floats, variance: Floats | float, columns: Any = slice(None)
    ) -> Floats:
        """Return |gap| / √(variance + measurement + discrepancy)."""
        return np.asarray(
            np.abs(self.gap(mean, columns)) / np.sqrt(variance + self.error_variance[columns])
        )

    def combine(self, mean: Floats, variance: Floats, correlation: Any = None) -> Floats:
        """Return each point's score. An output with infinite variance has no say.

        `correlation(rows)` gives the correlation matrices of `variance` at a slice of the points.
        """
        each = self.by_output(mean, variance)
        if self.rank is not None:
            return np.partition(each, -self.rank, axis=1)[:, -self.rank]
        if self.errors is None and correlation is None:
            return np.asarray((each**2).sum(axis=1))
        score = np.empty(len(mean))
        size = len(self.table)
        step = max(MATRIX_ENTRIES // size**2, 1)
        for start in range(0, len(mean), step):
            rows = slice(start, start + step)
            # Dividing by each output's total sd leaves a matrix with unit diagonal, in any units.
            total = variance[rows] + self.error_variance
            matrix = np.zeros((len(total), size, size))
            if self.errors is not None:
                matrix += self.errors / np.sqrt(total)[:, :, None] / np.sqrt(total)[:, None, :]
            if correlation is not None:
                share = np.sqrt(np.where(np.isinf(total), 0, variance[rows]) / total)
                matrix += correlation(rows) * share[:, :, None] * share[:, None, :]
            matrix[:, np.arange(size), np.arange(size)] = 1 + 1e-12
            signed = np.copysign(each[rows], self.gap(mean[rows]))
            score[rows] = (signed * np.linalg.solve(matrix, signed[:, :, None])[:, :, 0]).sum(
                axis=1
            )
        return score


def usual_cutoff(table: TargetTable, measure: str) -> float:
    """Return the cutoff that keeps the true input 95% of the time, however the errors are related.

    It is lost if r observations err too far: at most their expected number over r of the time.
    """
    if measure not in RANKS:
        return float(chdtri(len(table), 0.005))
    count = int((table.total_variance > 0).sum())
    if count < 20:
        return THREE_SIGMA
    # The last per cent is left for the emulators' errors.
    return max(THREE_SIGMA, math.ceil(-100 * ndtri(0.04 * RANKS[measure] / count / 2)) / 100)


def covariance_matrix(name: str, given: Any, table: TargetTable, stated: Floats) -> Floats:
    """Return a full covariance matrix in the targets' order, checked against their own errors."""
    if given is None:
        return np.diag(stated)
    columns = list(table.columns)
    if isinstance(given, pd.DataFrame):
        for label in (*given.index, *given.columns):
            if label not in columns:
                raise InputError(
                    f"{name} names {label!r}, which has no target.{suggest(label, columns)}"
                )
        if set(given.index) != set(given.columns):
            raise InputError(f"{name} must have the same outputs in its index and its columns.")
        at = [columns.index(label) for label in given.index]
        matrix = np.diag(stated)
        matrix[np.ix_(at, at)] = given.loc[:, given.index].to_numpy(dtype=float)
    else:
        matrix = np.array(given, dtype=float)
    if matrix.shape != (len(columns),) * 2 or not np.isfinite(matrix).all():
        raise InputError(
            f"{name} must be finite, with a row and a column for each of {listing(columns)}; "
            f"got shape {matrix.shape}."
        )
    sd = np.sqrt(np.abs(np.diag(matrix))) + 1e-150
    unit = matrix / np.outer(sd, sd)
    if not np.allclose(unit, unit.T, atol=1e-8) or np.linalg.eigvalsh(unit)[0] < -1e-8:
        raise InputError(f"{name} must be symmetric and positive semi-definite.")
    for column, own, listed in zip(columns, stated, np.diag(matrix), strict=True):
        if own > 0 and not np.isclose(own, listed, rtol=1e-4, atol=0):
            raise InputError(
                f"{name} gives {column!r} the variance {listed:g}, but its Target gives {own:g}. "
                "The matrix holds the whole error, so make them agree."
            )
    return matrix
