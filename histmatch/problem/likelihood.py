"""The density of one target's observations, at any sizes of its unknown errors."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from histmatch._types import Floats, Ints
from histmatch.problem import tails
from histmatch.problem.covariance import Covariance
from histmatch.problem.lengths import places
from histmatch.problem.targets import Target, observed, typical_sizes, with_sizes
from histmatch.problem.unknown_errors import BIAS, LENGTHS, SIZES

Sizes = Mapping[str, Floats]
"""Each of a target's unknown errors by name, with a value for each of some rows."""

_LENGTH_STEP = 0.1  # lengths are rounded to a tenth in the logarithm, so that few are factorised
_BLOCK = 400  # observations, above which the correlation is handled piece by piece
_HALO = 30


class _Pencil(NamedTuple):
    """A `rotation` that makes both errors of some `rows` independent, with these `variances`.

    The rows' log density counts with the `sign`.
    """

    rows: Ints
    sign: int
    rotation: Floats
    variances: Floats
    log_determinant: float


class TargetLikelihood:
    """The likelihood of a `target` that has unknown errors. Results have an entry for each row."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self._seen = observed(target).ravel()
        self._observed = np.ravel(target.low)[self._seen]
        stated = np.reshape([target.variance, target.discrepancy_variance], (2, -1))[:, self._seen]
        self._patterns = np.where([[name in target.unknown] for name in SIZES], 1.0, stated)
        self._length = next((name for name in LENGTHS if name in target.unknown), None)
        self._pencils: dict[int, list[_Pencil]] = {}
        self._blocks = []
        if where := [each for each in self._places(typical_sizes(target)) if each is not None]:
            self._blocks = _blocks(np.hstack(where))

    def _places(self, sizes: Mapping[str, float]) -> list[Floats | None]:
        """Return each error's places, in its correlation lengths."""
        lengths = with_sizes(self.target, sizes).correlation_lengths
        found = (places(each, self.target.operator.axes) for each in lengths)
        return [None if each is None else each[self._seen] for each in found]

    def errors(self, outputs: Floats) -> Floats:
        """Return the outputs less the observations, on the scale of the errors."""
        if self.target.log:
            return np.log(np.maximum(outputs / self._observed, 1e-12))
        return np.clip(outputs - self._observed, -1e100, 1e100)

    def outputs(self, errors: Floats) -> Floats:
        """Return the inverse of `errors`."""
        if self.target.log:
            return np.asarray(self._observed * np.exp(np.minimum(errors, 100)))
        return np.asarray(self._observed + errors)

    def fitting_bias(self, errors: Floats) -> dict[str, Floats]:
        """Return an unknown bias at each row's median error, as far as its prior allows."""
        if BIAS not in self.target.unknown:
            return {}
        return {BIAS: np.clip(np.median(errors, axis=1), *self.target.unknown[BIAS].reach)}

    def best_bias(self, errors: Floats, sizes: Sizes) -> float:
        """Return the bias under which one row of `errors` is likeliest, at one row of `sizes`."""
        low, high = np.clip([errors.min(), errors.max()], *self.target.unknown[BIAS].reach)
        held = {name: np.repeat(own, 41) for name, own in sizes.items()}
        for _ in range(3):
            tried = np.linspace(low, high, 41)
            best = self.log_density(errors, held | {BIAS: tried}).argmax()
            low, high = tried[np.clip([best - 1, best + 1], 0, 40)]
        return float(tried[best])

    def rough_sizes(self, errors: Floats) -> dict[str, Floats]:
        """Return sizes that suit each row of `errors`, with any length at its prior's median."""
        sizes = {key: np.full(len(errors), own) for key, own in typical_sizes(self.target).items()}
        sizes |= self.fitting_bias(errors)
        centred = errors - sizes[BIAS][:, None] if BIAS in sizes else errors
        typical = np.sqrt(np.mean(centred**2, axis=1))
        if self.target.tails:
            typical = 1.5 * np.median(np.abs(centred), axis=1)
        for name in sizes.keys() & SIZES:
            sizes[name] = np.clip(typical, *self.target.unknown[name].reach)
        return sizes

    def _factors(self, sizes: Sizes) -> Floats:
        """Return what multiplies the variances of the measurement and of the discrepancy."""
        ones = np.ones(len(next(iter(sizes.values()))))
        return np.column_stack([sizes.get(name, ones) ** 2 for name in SIZES])

    def sd(self, sizes: Sizes) -> Floats:
        """Return the scale of both errors together, with a column for each observation."""
        return np.sqrt(self._factors(sizes) @ self._patterns + 1e-280)

    def log_density(self, errors: Floats, sizes: Sizes) -> Floats:
        """Return the log density of the observations, given rows of `errors` or a single one."""
        sd = self.sd(sizes)
        errors = np.broadcast_to(errors - (sizes[BIAS][:, None] if BIAS in sizes else 0), sd.shape)
        total = np.full(len(sd), -len(self._observed) * math.log(2 * math.pi) / 2)
        if self.target.log:
            total -= np.log(self._observed).sum()
        if (degrees := self.target.tails) is not None:
            scores = tails.normal_score(errors / sd, degrees)
            total += tails.log_slope(errors / sd, scores, degrees).sum(axis=1)
            errors = sd * scores
        if not self._blocks:
            costs = np.minimum(np.abs(errors / sd), 1e100) ** 2 / 2 + np.log(sd)
            return np.asarray(total - costs.sum(axis=1))
        for chosen, pencil, variances in self._parts(sizes):
            rotated = errors[np.ix_(chosen, pencil.rows)] @ pencil.rotation
            cost = (rotated**2 / variances + np.log(variances)).sum(axis=1) + pencil.log_determinant
            total[chosen] -= pencil.sign * cost / 2
        return total

    def information(self, directions: Floats, sizes: Sizes) -> Floats:
        """Return D Σ⁻¹ Dᵀ, for the errors' covariance Σ and some `directions` D of theirs."""
        sd = self.sd(sizes)
        total = np.zeros((len(sd), len(directions), len(directions)))
        if not self._blocks:
            return total + _weighted_products(directions, sd**-2)
        for chosen, pencil, variances in self._parts(sizes):
            rotated = directions[:, pencil.rows] @ pencil.rotation
            total[chosen] += pencil.sign * _weighted_products(rotated, 1 / variances)
        return total

    def _parts(self, sizes: Sizes) -> Iterator[tuple[Ints, _Pencil, Floats]]:
        """Yield rows that share a length, with each of its pencils and their variances in it."""
        factors = self._factors(sizes)
        steps = np.zeros(len(factors), dtype=int)
        if self._length is not None:
            steps = np.round(np.log(sizes[self._length] + 1e-100) / _LENGTH_STEP).astype(int)
        for step in np.unique(steps).tolist():
            chosen = np.flatnonzero(steps == step)
            if step not in self._pencils:
                self._pencils[step] = self._factorised(math.exp(step * _LENGTH_STEP))
            for pencil in self._pencils[step]:
                yield chosen, pencil, factors[chosen] @ pencil.variances + 1e-280

    def _factorised(self, length: float) -> list[_Pencil]:
        from scipy.linalg import eigh

        sizes = typical_sizes(self.target) | ({self._length: length} if self._length else {})
        scales = self._patterns.mean(axis=1)
        errors = [
            Covariance(((np.sqrt(pattern / (scale or 1)), where),))
            for pattern, scale, where in zip(
                self._patterns, scales, self._places(sizes), strict=True
            )
        ]
        pencils = []
        for rows, sign in self._blocks:
            measured, missed = (each.among(rows) for each in errors)
            jitter = 1e-10 * np.eye(len(rows))
            whole = measured + missed + jitter
            shares, rotation = eigh(missed + (0 if scales[0] else jitter), whole)
            shares = np.clip(shares, 0, 1)
            variances = scales[:, None] * np.array([1 - shares, shares])
            pencils.append(_Pencil(rows, sign, rotation, variances, np.linalg.slogdet(whole)[1]))
        return pencils


def _weighted_products(rows: Floats, weights: Floats) -> Floats:
    """Return `rows` diag(w) `rows`ᵀ for each row w of `weights`."""
    return np.array([(rows * own) @ rows.T for own in weights])


def _blocks(where: Floats) -> list[tuple[Ints, int]]:
    """Return sets of observations whose log densities, each with its sign, sum to the whole's.

    Many observations are halved into compact blocks, and each block is conditioned on the nearest
    of those before it (Vecchia's method).
    """
    from scipy.spatial import KDTree

    def halved(rows: Ints) -> list[Ints]:
        if len(rows) <= _BLOCK:
            return [rows]
        widest = np.ptp(where[rows], axis=0).argmax()
        halves = np.array_split(rows[np.argsort(where[rows, widest], kind="stable")], 2)
        return [block for half in halves for block in halved(half)]

    first, *others = halved(np.arange(len(where)))
    found = [(first, 1)]
    earlier = first
    for block in others:
        distances = KDTree(where[block]).query(where[earlier])[0]
        halo = earlier[np.argsort(distances, kind="stable")[:_HALO]]
        found += [(np.concatenate([halo, block]), 1), (halo, -1)]
        earlier = np.concatenate([earlier, block])
    return found
