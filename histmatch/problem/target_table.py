"""Targets laid flat: an entry for each observed column of the runs."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from histmatch._errors import InputError, InputTypeError, listing, suggest
from histmatch._messages import Phrase
from histmatch._types import Bools, Floats, Ints
from histmatch.problem.counts import Counts
from histmatch.problem.covariance import MOST_DENSE, Covariance
from histmatch.problem.elements import element_index, element_names
from histmatch.problem.error_shapes import Columns, ErrorShapes
from histmatch.problem.labels import Axes, meaningful, say
from histmatch.problem.lengths import places
from histmatch.problem.space import check_name
from histmatch.problem.targets import Target, observed, typical_sizes, with_sizes


class Tie(NamedTuple):
    """Some columns whose errors are related to each other's, and to no others."""

    columns: Ints
    covariance: Covariance


@dataclass(frozen=True, eq=False)
class TargetTable:
    """Gaps are left out. An error on the `log` scale is given times the value, so in its units.

    `shares` has the arrays of which only a share need be met, and `axes` those with labels.
    Where the `shapes` of the errors are not normal, a `gap` is that of a normal error as rare.
    """

    columns: tuple[str, ...]
    parents: tuple[str, ...]
    low: Floats
    high: Floats
    variance: Floats
    discrepancy_variance: Floats
    log: Bools
    ties: tuple[Tie, ...] = ()
    shares: dict[str, float] = field(default_factory=dict)
    axes: dict[str, Axes] = field(default_factory=dict)
    shapes: ErrorShapes | None = None

    @classmethod
    def of(
        cls, targets: Mapping[str, Target], sizes: Mapping[str, Mapping[str, float]] | None = None
    ) -> "TargetTable":
        """Check a user's targets and flatten them, with these `sizes` of their unknown errors."""
        example = "{'peak': hm.Target(130, sd=2)}"
        if not isinstance(targets, Mapping):
            raise InputTypeError(f"targets must be a dict like {example}; got {targets!r}.")
        if not targets:
            raise InputError(f"at least one target is needed, as in {example}.")
        columns: list[str] = []
        parents = []
        blocks = []
        ties = []
        for name, given in targets.items():
            check_name("a target", name)
            if not isinstance(given, Target):
                raise InputTypeError(
                    f"target {name!r} must be hm.",
                    Phrase.VALUE_AND_SD,
                    f" or hm.Target.between(low, high); got {given!r}.",
                )
            target = with_sizes(given, (sizes or {}).get(name) or typical_sizes(given))
            seen = observed(target).ravel()
            unit = target.low**2 if target.log else 1
            parts = (
                target.low,
                target.high,
                unit * target.variance,
                unit * target.discrepancy_variance,
            )
            blocks.append(np.reshape(parts, (4, -1))[:, seen])
            if any(target.correlation_lengths) or target.bias_sd:
                errors = _covariance(target, np.sqrt(blocks[-1][2:]), seen)
                ties.append(Tie(len(columns) + np.arange(len(errors)), errors))
                blocks[-1][3] += target.bias_sd**2
            columns += compress(element_names(name, np.shape(target.low)), seen)
            parents += [name] * int(seen.sum())
        if len(set(columns)) < len(columns):
            twice = Counter(columns).most_common(1)[0][0]
            raise InputError(f"{twice!r} has a target of its own and one in its array; keep one.")
        low, high, variance, discrepancy = np.hstack(blocks)
        return cls(
            *(tuple(columns), tuple(parents), low, high, variance, discrepancy),
            np.array([targets[name].log for name in parents]),
            tuple(ties),
            {name: target.share for name, target in targets.items() if target.share < 1},
            {name: t.operator.axes for name, t in targets.items() if meaningful(t.operator.labels)},
            _shapes(list(targets.values()), np.sqrt(variance + discrepancy)),
        )

    def __len__(self) -> int:
        return len(self.columns)

    @cached_property
    def total_variance(self) -> Floats:
        """Measurement and discrepancy variance together."""
        return self.variance + self.discrepancy_variance

    @cached_property
    def arrays(self) -> dict[str, Ints]:
        """The columns of each target."""
        counts = Counter(self.parents)
        parts = np.split(np.arange(len(self)), np.cumsum(list(counts.values()))[:-1])
        return dict(zip(counts, parts, strict=True))

    @cached_property
    def positions(self) -> dict[str, int]:
        """The number of each column."""
        return {name: k for k, name in enumerate(self.columns)}

    def label(self, column: str) -> str:
        """Write the dates or coordinates of a column, if it has any."""
        axes = (
            self.axes.get(self.parents[self.positions[column]])
            if column in self.positions
            else None
        )
        return say(axes, element_index(column)) if axes else ""

    def title(self, column: str) -> str:
        """Name a column for a reader: ``cases[2020-03-04]``."""
        label = self.label(column)
        return f"{self.parents[self.positions[column]]}[{label}]" if label else column

    @cached_property
    def curved(self) -> Bools:
        """Which columns' `gap` is no plain difference."""
        shapes = self.shapes
        return self.log if shapes is None else self.log | shapes.counted | shapes.tailed

    def error(self, values: Floats, columns: Columns = slice(None)) -> Floats:
        """Return how far each value lies above (or, negative, below) its target."""
        low = self.low[columns]
        errors = values - np.minimum(np.maximum(values, low), self.high[columns])
        if (log := self.log[columns]).any():
            ratios = np.maximum(values[..., log] / low[log], 1e-12)
            errors[..., log] = low[log] * np.log(ratios)
        return np.asarray(errors)

    def _shaped(
        self,
        function: Callable[[ErrorShapes, Floats], Floats],
        errors: Floats,
        columns: Columns,
        otherwise: Floats | float,
    ) -> Floats:
        """Apply a `function` of errors in sds, and keep `otherwise` for the normal columns."""
        if self.shapes is None:
            return np.broadcast_to(otherwise, errors.shape) if np.ndim(otherwise) == 0 else errors
        shapes = self.shapes.take(columns)
        return np.where(
            shapes.counted | shapes.tailed, function(shapes, errors / shapes.sd), otherwise
        )

    def gap(self, values: Floats, columns: Columns = slice(None)) -> Floats:
        """Return the normal error that would be as rare as each value's `error`."""
        errors = self.error(values, columns)
        return self._shaped(lambda own, each: own.sd * own.scores(each), errors, columns, errors)

    def slope(self, values: Floats, columns: Columns = slice(None)) -> Floats:
        """Return the derivative of `gap` for an observation."""
        low = np.where(log := self.log[columns], self.low[columns], 1)
        slope = low / np.where(log, np.maximum(values, 1e-12 * low), 1)
        if self.shapes is None:
            return np.asarray(slope)
        return slope * self._shaped(ErrorShapes.slopes, self.error(values, columns), columns, 1)

    def value_at(self, gaps: Floats) -> Floats:
        """Return the values that have these gaps. Negative zero is the low end of an interval."""
        errors = self._shaped(
            lambda own, each: own.sd * own.errors_at(each), gaps, slice(None), gaps
        )
        factor = np.exp(np.clip(self.log * errors / np.where(self.log, self.low, 1), -100, 100))
        end = np.where(np.signbit(gaps), self.low, self.high)
        return np.where(self.log, end * factor, end + errors)

    def reach(self, sds: Floats) -> tuple[Floats, Floats]:
        """Return the values whose gaps are −`sds` and +`sds`."""
        return self.value_at(-sds), self.value_at(sds)

    def log_ratios(self, values: Floats, columns: Columns = slice(None)) -> Floats:
        """Return the log of each observation's true density over the normal one of its `gap`."""
        return self._shaped(ErrorShapes.log_ratios, self.error(values, columns), columns, 0)

    def residuals(self, values: Floats, unstated: Floats | float = 1.0) -> Floats:
        """Return independent rows whose sum of squares is least where the likelihood is greatest.

        A target without an error counts its misses in the `unstated` sd.
        """
        errors = self.error(values)
        plain = errors / np.where(self.total_variance > 0, self.total_variance**0.5, unstated)
        residuals = plain
        if self.shapes is not None:
            residuals = self.shapes.deviance_residuals(plain)
        for columns, covariance in self.ties:
            residuals[:, columns] = covariance.whiten(self.gap(values[:, columns], columns))
        return residuals

    def observe(self, values: Floats, sd: Floats, rng: np.random.Generator) -> Floats:
        """Return each value as it might be observed, with an error of its own of the scale `sd`."""
        errors = rng.standard_normal(values.shape)
        if (shapes := self.shapes) is not None:
            tailed = shapes.tailed
            errors[:, tailed] = rng.standard_t(shapes.degrees[tailed], (len(values), tailed.sum()))
        relative = np.exp(self.log * sd * errors / np.where(self.log, self.low, 1))
        drawn = np.where(self.log, values * relative, values + sd * errors)
        if shapes is not None:
            counts = shapes.every_count.take(shapes.counted)
            drawn[:, shapes.counted] = counts.draw(values[:, shapes.counted], rng)
        return drawn

    def take(self, rows: Ints) -> "TargetTable":
        """Return some of the columns, given in rising order."""
        ties = []
        for columns, covariance in self.ties:
            _, kept, own = np.intersect1d(rows, columns, return_indices=True)
            ties += [Tie(kept, covariance.take(own))] if len(kept) > 1 else []
        names = (tuple(each[k] for k in rows) for each in (self.columns, self.parents))
        arrays = self.low, self.high, self.variance, self.discrepancy_variance, self.log
        parts: list[Any] = [*names, *(array[rows] for array in arrays)]
        parts += [tuple(ties), self.shares, self.axes, self.shapes and self.shapes.take(rows)]
        return TargetTable(*parts)

    def covariance(self, rows: Ints) -> Covariance | None:
        """Return that of some columns' errors, or None if they are related to any others."""
        ties = [tie for tie in self.ties if np.isin(tie.columns, rows).any()]
        if not ties:
            return Covariance(((np.sqrt(self.total_variance[rows]), None),))
        if all(self.parents[t.columns[0]] == self.parents[t.columns[-1]] for t in ties):
            if np.array_equal(ties[0].columns, rows):
                return ties[0].covariance
            return Covariance(given=self.take(rows).matrix)
        return None

    @cached_property
    def matrix(self) -> Floats:
        """The covariance matrix of all the errors."""
        matrix = np.diag(self.total_variance)
        for columns, covariance in self.ties:
            matrix[np.ix_(columns, columns)] = covariance.matrix
        return matrix

    def with_covariances(self, measurement: object, discrepancy: object) -> "TargetTable":
        """Take on a user's matrices, either of which may be None."""
        from scipy.sparse.csgraph import connected_components

        if measurement is None and discrepancy is None:
            return self
        if self.ties or self.curved.any():
            raise InputError(
                "a covariance matrix cannot be combined with a target's correlation_length, log, "
                "tails or counts; state the errors one way."
            )
        if len(self) > 5 * MOST_DENSE:
            raise InputError(
                f"a covariance matrix can have at most {5 * MOST_DENSE:,} rows, and the targets "
                f"have {len(self):,} values; give the target a correlation_length instead."
            )
        measured = covariance_matrix("measurement_covariance", measurement, self, self.variance)
        missed = covariance_matrix(
            "discrepancy_covariance", discrepancy, self, self.discrepancy_variance
        )
        total = measured + missed
        pieces = connected_components(total != 0, directed=False)[1]
        groups = (np.flatnonzero(pieces == k) for k in np.flatnonzero(np.bincount(pieces) > 1))
        ties = tuple(Tie(rows, Covariance(given=total[np.ix_(rows, rows)])) for rows in groups)
        return replace(
            self, variance=np.diag(measured), discrepancy_variance=np.diag(missed), ties=ties
        )


def _covariance(target: Target, sds: Floats, seen: Bools) -> Covariance:
    """Return that of a target's errors, given the two `sds` of each element that was `seen`."""
    parts = []
    for sd, lengths in zip(sds, target.correlation_lengths, strict=True):
        where = places(lengths, target.operator.axes)
        parts.append((sd, None if where is None else where[seen]))
    if target.bias_sd:  # all at one place, so wholly correlated
        parts.append((np.full(seen.sum(), target.bias_sd), np.zeros((seen.sum(), 1))))
    return Covariance(tuple(parts))


def _shapes(targets: list[Target], sd: Floats) -> ErrorShapes | None:
    """Return the shapes of all columns' errors, or None if all are normal."""
    if not any(target.tails or target.count_model for target in targets):
        return None
    parts = []
    for target in targets:
        seen = observed(target).ravel()
        own = (target.count_model or Counts.of(np.zeros(len(seen)))).take(seen)
        kind = np.array([[target.tails or np.inf], [target.count_model is not None]])
        parts.append(np.broadcast_arrays(*kind, own.counts, own.trials, own.dispersion))
    degrees, counted, *counts = np.hstack(parts)
    return ErrorShapes(np.where(sd > 0, sd, 1), degrees, counted > 0, Counts(*counts))


def covariance_matrix(name: str, given: object, table: TargetTable, stated: Floats) -> Floats:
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
