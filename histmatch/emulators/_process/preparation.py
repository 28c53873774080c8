"""Preparing standardised runs for a Gaussian process."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import qr

from histmatch._errors import InputError
from histmatch._types import Floats, Ints
from histmatch.emulators._process.kriging import Data
from histmatch.emulators._replicates import Groups

LEAST_RUNS = 4
MOST_SEARCHED = 400  # hyperparameters are found on this many runs, or six an active input


def noise_of_means(noise: ArrayLike | None, groups: Groups, scatter: Floats) -> Floats | None:
    """Return the variance of each group's mean, from `noise` or else from the replicates."""
    if noise is None:
        return groups.pooled(scatter) / groups.counts if scatter.any() else None
    given = np.asarray(noise, dtype=float)
    if (
        given.shape not in ((), groups.member.shape)
        or not (np.isfinite(given) & (given >= 0)).all()
    ):
        raise InputError("noise must be a variance, or one for each run: finite and not negative.")
    return (
        np.bincount(groups.member, np.broadcast_to(given, groups.member.shape)) / groups.counts**2
    )


def linear_terms(unit: Floats) -> Ints:
    """Return the columns that a linear trend can use: none constant, none implied by others."""
    centred = unit - unit.mean(axis=0)
    # The slight tilt breaks ties, which rounding would otherwise decide.
    r, order = qr(centred * np.linspace(1, 0.999, unit.shape[1]), mode="r", pivoting=True)
    return np.sort(order[: (np.abs(np.diag(r)) > 1e-7).sum()]).astype(np.intp)


def searched(data: Data, active: int) -> Data:
    """Return the runs on which hyperparameters are sought.

    A search magnifies rounding errors, so it sees values on a fine grid, which are the same in any
    units. Runs that all but repeat another say nothing new, yet would shorten the lengths.
    """

    def snap(values: Floats, bits: int = 26) -> Floats:
        return np.ldexp(np.round(np.ldexp(values, bits)), -bits)

    inputs = snap(data.inputs)
    outputs = snap(data.outputs)
    rows = Groups.of(snap(np.column_stack([inputs, outputs]), 16)).first
    if len(rows) < len(data.trend) + LEAST_RUNS:
        rows = np.arange(len(outputs))
    most = max(MOST_SEARCHED, 6 * active)
    rows = rows[
        _nearer_ones(None if data.remoteness is None else data.remoteness[rows], len(rows), most)
    ]
    trend = linear_terms(inputs[rows]) if len(data.trend) else data.trend
    noise, remoteness = (
        None if part is None else part[rows].astype(np.float32).astype(float)
        for part in (data.noise, data.remoteness)
    )
    return Data(inputs[rows], outputs[rows], data.kernel, trend, noise, remoteness)


def _nearer_ones(remoteness: Floats | None, n: int, most: int) -> Ints:
    """Choose up to `most` of `n` runs at random; with `remoteness`, half are the least remote."""
    rows = np.random.default_rng(0).permutation(n)
    if remoteness is not None:
        near = rows[np.argsort(remoteness[rows], kind="stable")[: most // 2]]
        rows = np.concatenate([near, rows[~np.isin(rows, near)]])
    return np.sort(rows[:most])
