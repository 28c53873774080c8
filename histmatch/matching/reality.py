"""From a simulator's output to reality, and from there to a measurement of it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from histmatch._types import Floats, Ints
from histmatch.matching.error_estimates import ErrorEstimate
from histmatch.problem import tails
from histmatch.problem.covariance import Covariance
from histmatch.problem.lengths import places
from histmatch.problem.targets import Target, observed, with_sizes
from histmatch.problem.unknown_errors import BIAS

MOST_RELATED = 4000
"""Of more elements than this, each gets its discrepancy alone, with no regard to the residuals."""


class Extension(NamedTuple):
    """Elements beyond a target's own. Each has the errors of its `nearest` one.

    `places` takes those of the target's elements, and gives theirs.
    """

    nearest: Ints
    places: Callable[[Floats], Floats]


NO_EXTENSION = Extension(np.empty(0, dtype=np.intp), lambda own: own[:0])


class Outcomes(NamedTuple):
    """Draws of `reality` and of a `measurement` of it, with a row for each case."""

    reality: Floats
    measurement: Floats


@dataclass(frozen=True, eq=False)
class TargetErrors:
    """A `target`'s errors, with a wave's `estimate` of any that are unknown."""

    target: Target
    estimate: ErrorEstimate | None = None

    @property
    def has_discrepancy(self) -> bool:
        """Whether reality is held to differ from the simulator."""
        target = self.target
        stated = np.any(target.discrepancy_variance > 0) or np.any(np.nan_to_num(target.bias))
        return bool(stated or target.unknown.keys() & {"discrepancy_sd", BIAS})

    def draw(
        self,
        outputs: Floats,
        fitted: Floats,
        rng: np.random.Generator,
        more: Extension = NO_EXTENSION,
    ) -> Outcomes:
        """Add the errors to `outputs`, which have the target's elements and then any `more`.

        `fitted` has each case's outputs at the target's elements as things were observed, or NaN.
        A correlated discrepancy and an unknown bias are conditioned on their residuals.
        """
        found = np.empty((2, *outputs.shape))
        # Each size of the unknown errors costs a factorisation.
        groups = int(np.clip(2e10 / outputs.shape[1] ** 3, 5, 40)) if self.estimate else 1
        for group in range(min(groups, len(outputs))):
            rows = slice(group, None, groups)
            found[:, rows] = _draw(self._sized(group), outputs[rows], fitted[rows], more, rng)
        return Outcomes(*found)

    def _sized(self, draw: int) -> Target:
        """Return the target with one draw of its unknown sds and length. A bias is left free."""
        if self.estimate is None:
            return self.target
        drawn = {key: float(own[draw]) for key, own in self.estimate.draws.items() if key != BIAS}
        return with_sizes(self.target, self.estimate.for_fitting | drawn)


def _draw(
    target: Target, outputs: Floats, fitted: Floats, more: Extension, rng: np.random.Generator
) -> Outcomes:
    """Return `TargetErrors.draw` for a target whose errors are all known."""
    errors = []
    for lengths in target.correlation_lengths:
        where = places(lengths, target.operator.axes) if outputs.shape[1] <= MOST_RELATED else None
        where = None if where is None else np.vstack([where, more.places(where)])
        errors.append(Covariance(((np.ones(outputs.shape[1]), where),)))
    standard = _standard(errors[1], len(outputs), rng)
    offset = target.bias_sd * rng.standard_normal((len(outputs), 1))
    related = errors[1].parts[0][1] is not None
    if related or target.bias_sd:
        moves, shifts = _conditioning(target, errors, standard, offset, fitted, rng)
        standard = standard + moves * related
        offset = offset + shifts

    measured, missed = (
        _sds(target, variance, outputs, more)
        for variance in (target.variance, target.discrepancy_variance)
    )
    discrepancy = offset + missed * standard
    error = measured * _standard(errors[0], len(outputs), rng)
    if target.tails:  # the long tails are those of both errors together
        scale = np.hypot(measured, missed) + 1e-150
        error = scale * tails.error_at((missed * standard + error) / scale, target.tails)
        error -= missed * standard
    bias = _each(np.nan_to_num(np.broadcast_to(target.bias, np.shape(target.low))), more)
    if target.log:
        return Outcomes(
            outputs * np.exp(discrepancy) - bias, outputs * np.exp(discrepancy + error) - bias
        )
    reality = outputs + discrepancy - bias
    if target.count_model is None:
        return Outcomes(reality, reality + error)
    counts = target.count_model.take(_each(np.arange(np.size(target.low)), more))
    return Outcomes(reality, counts.draw(reality, rng))


def _each(values: np.ndarray, more: Extension) -> np.ndarray:
    """Return a value for each of the target's elements, and for each of the further ones."""
    return np.concatenate([np.ravel(values), np.ravel(values)[more.nearest]])


def _standard(errors: Covariance, count: int, rng: np.random.Generator) -> Floats:
    """Return `count` rows of errors of unit variance."""
    white = rng.standard_normal((count, len(errors)))
    if errors.parts[0][1] is None:
        return white
    return np.asarray(white @ np.linalg.cholesky(errors.matrix + 1e-9 * np.eye(len(errors))).T)


def _sds(target: Target, variance: Floats, outputs: Floats, more: Extension) -> Floats:
    """Return one error's sd for each output. One in proportion to the values stays so."""
    seen = observed(target).ravel()
    sd = np.sqrt(np.ravel(variance))
    stated = _each(np.where(np.isnan(sd), np.nanmedian(sd), sd), more)
    values = np.abs(np.ravel(target.low - target.bias))
    sized = seen & (values > 0)
    shares = sd[sized] / values[sized]
    if target.log or len(shares) < 2 or not np.ptp(sd[sized]) or not np.allclose(shares, shares[0]):
        return np.broadcast_to(stated, outputs.shape)
    known = np.append(seen, np.zeros(len(more.nearest), dtype=bool))
    return np.where(known, stated, shares[0] * np.abs(outputs))


def _conditioning(
    target: Target,
    errors: list[Covariance],
    standard: Floats,
    offset: Floats,
    fitted: Floats,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Return what moves draws of the `standard` discrepancy and the bias to agree with the record.

    Each draw gives the residuals that it would have left, and is corrected by kriging their
    difference from the real ones (Matheron's rule).
    """
    values = np.ravel(target.low)
    rows = np.flatnonzero((values == np.ravel(target.high)) & np.isfinite(fitted).all(axis=0))
    rows = rows[:: 1 + len(rows) // MOST_RELATED]
    measured, missed = np.sqrt(np.reshape([target.variance, target.discrepancy_variance], (2, -1)))[
        :, rows
    ]
    residuals = values[rows] - fitted[:, rows]
    if target.log:
        residuals = -np.log(np.maximum(fitted[:, rows] / values[rows], 1e-12))
    if target.tails:
        scale = np.hypot(measured, missed)
        residuals = scale * tails.normal_score(residuals / scale, target.tails)

    noise = errors[0].take(rows)
    drawn = offset + missed * standard[:, rows] + measured * _standard(noise, len(fitted), rng)
    matrix = np.outer(missed, missed) * errors[1].among(rows) + target.bias_sd**2
    matrix += np.outer(measured, measured) * noise.matrix
    matrix += np.diag(1e-9 * matrix.diagonal() + 1e-280)
    weights = np.linalg.solve(matrix, (residuals - drawn).T).T
    shifts = target.bias_sd**2 * weights.sum(axis=1, keepdims=True)
    if errors[1].parts[0][1] is None:
        return np.zeros_like(standard), shifts
    return weights * missed @ errors[1].matrix[rows], shifts
