"""Errors that are not normal, for some of a table's columns."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from histmatch._types import Bools, Floats, Ints
from histmatch.problem import tails
from histmatch.problem.counts import Counts

Columns = Ints | list[int] | slice


@dataclass(frozen=True, eq=False)
class ErrorShapes:
    """Each column's `degrees` of freedom, infinite for normal tails, and which are `counted`.

    The methods take errors, the output less its observation, in units of each column's `sd`. They
    leave the normal columns as they are.
    """

    sd: Floats
    degrees: Floats
    counted: Bools
    every_count: Counts

    def take(self, columns: Columns) -> "ErrorShapes":
        """Return the shapes of some columns."""
        if isinstance(columns, slice) and columns == slice(None):
            return self
        rows = np.arange(len(self.sd))[columns]
        counts = self.every_count.take(rows)
        return ErrorShapes(self.sd[rows], self.degrees[rows], self.counted[rows], counts)

    @cached_property
    def tailed(self) -> Bools:
        """Which columns have long tails."""
        return np.isfinite(self.degrees)

    @cached_property
    def _counts(self) -> Counts:
        return self.every_count.take(self.counted)

    def _expected(self, errors: Floats) -> Floats:
        return self._counts.counts + errors[..., self.counted] * self.sd[self.counted]

    def _merged(self, normal: Floats, tailed: Floats, counted: Floats) -> Floats:
        merged = np.array(normal, dtype=float)
        merged[..., self.tailed] = tailed
        merged[..., self.counted] = counted
        return merged

    def scores(self, errors: Floats) -> Floats:
        """Return the normal errors that are equally rare."""
        tailed = tails.normal_score(errors[..., self.tailed], self.degrees[self.tailed])
        return self._merged(errors, tailed, self._counts.score(self._expected(errors)))

    def errors_at(self, scores: Floats) -> Floats:
        """Return the inverse of `scores`."""
        tailed = tails.error_at(scores[..., self.tailed], self.degrees[self.tailed])
        counted = self._counts.expected_at(scores[..., self.counted]) - self._counts.counts
        return self._merged(scores, tailed, counted / self.sd[self.counted])

    def slopes(self, errors: Floats) -> Floats:
        """Return the derivative of `scores`."""
        counted = self._counts.slope(self._expected(errors)) * self.sd[self.counted]
        return self._merged(np.ones(np.shape(errors)), np.exp(self._tail_slopes(errors)), counted)

    def _tail_slopes(self, errors: Floats) -> Floats:
        own = errors[..., self.tailed]
        degrees = self.degrees[self.tailed]
        return tails.log_slope(own, tails.normal_score(own, degrees), degrees)

    def log_ratios(self, errors: Floats) -> Floats:
        """Return the log of each observation's true density over the normal one of its score."""
        expected = self._expected(errors)
        counted = self._counts.log_density(expected) + self._counts.score(expected) ** 2 / 2
        counted += np.log(2 * np.pi * self.sd[self.counted] ** 2) / 2
        return self._merged(np.zeros(np.shape(errors)), self._tail_slopes(errors), counted)

    def deviance_residuals(self, errors: Floats) -> Floats:
        """Return numbers whose squares are twice the log density that the errors lose."""
        tailed = tails.deviance_residual(errors[..., self.tailed], self.degrees[self.tailed])
        return self._merged(errors, tailed, self._counts.deviance_residual(self._expected(errors)))
