"""Learning a stochastic output's mean and scatter together.

Each is fitted in turn given the other, as in a generalised linear model: an observation is replaced
by its tangent about the prediction from the other runs. That keeps the mean unbiased on any scale,
and a count of 0 is then no further off than its scatter says.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import fdtri

from histmatch._types import Floats
from histmatch.emulators._process.fitted import Process
from histmatch.emulators._process.fitting import fit_process
from histmatch.emulators._process.gaussian_process import GaussianProcess
from histmatch.emulators._process.preparation import LEAST_RUNS
from histmatch.learning.comparison import FALSE_ALARM, is_earned
from histmatch.models.noise import Noise
from histmatch.models.transforms import Transform

PROCESS = GaussianProcess(restarts=0)


class Tangents(NamedTuple):
    """A scale, and the predictions about which the runs are put on it."""

    transform: Transform
    pivots: Floats

    def values(self, outputs: Floats) -> Floats:
        """Return the outputs on the scale."""
        return self.transform.forward(self.pivots) + self.slopes * (outputs - self.pivots)

    @property
    def slopes(self) -> Floats:
        """The scale's slope at each run."""
        return self.transform.slope(self.pivots)


class Scatter(NamedTuple):
    """The model of the scatter, the variance of each setting's mean, and the scale for those."""

    noise: Noise
    of_means: Floats
    tangents: Tangents


class LeftOutMean(NamedTuple):
    """A fit, with its left-out predictions and their doubt on the user's scale."""

    process: Process
    tangents: Tangents
    doubt: Floats


def left_out_mean(
    inputs: Floats, means: Floats, given: Tangents, noise: Floats | None, floor: float
) -> LeftOutMean:
    """Return a quick fit of the `means`, which have the variances `noise` if those are known."""
    transform = given.transform
    scaled = None if noise is None else noise * given.slopes**2
    process = fit_process(PROCESS, inputs, given.values(means), scaled)
    guess, variance, _ = process.leave_one_out()
    own = process.kriging.nugget_variance * process.spread**2 if scaled is None else scaled
    tangents = about(transform, transform.inverse(guess), floor)
    return LeftOutMean(process, tangents, np.maximum(variance - own, 0) / tangents.slopes**2)


def is_replicated(counts: Floats) -> bool:
    """Tell whether the replicates alone can teach the scatter."""
    return bool((counts > 1).sum() >= max(2 * LEAST_RUNS, 0.8 * len(counts)))


def _capped(ratios: Floats, logs: Floats | float = 0.0) -> Floats:
    """Return squares over their fitted variance, of which no single one may decide a fit."""
    return np.asarray(np.minimum(ratios / np.exp(logs), 100))


def _dispersion(ratios: Floats, dof: Floats) -> float:
    """Return the variance of a ratio of one degree of freedom: 2 or more, as for normal scatter."""
    return max(float(np.mean(dof * (ratios - 1) ** 2)), 2.0)


def _residual_scatter(inputs: Floats, ratios: Floats, dof: Floats) -> tuple[Process | None, Floats]:
    """Return a process for the `ratios`' log mean if it is earned, and its left-out means."""
    logs = np.zeros(len(ratios))
    process = None
    for _ in range(3):
        left = _capped(ratios, logs)
        start = None if process is None else process.hyper
        process = fit_process(PROCESS, inputs, logs + left - 1, _dispersion(left, dof) / dof, start)
        logs = np.clip(process.leave_one_out()[0], logs - 2, logs + 2)
    gains = _capped(ratios) - logs - _capped(ratios, logs)
    return (process, logs) if is_earned(gains, dof) else (None, 0 * logs)


def _scatter(
    inputs: Floats, squares: Floats, dof: Floats, mean: LeftOutMean, floor: float
) -> Noise:
    """Fit a power of the mean, then a process on what that leaves, both by the gamma likelihood."""
    level = float(dof @ squares / dof.sum())
    if (squares > 0).sum() < LEAST_RUNS:
        return Noise(None, level)
    sizes = np.log(np.abs(mean.tangents.pivots) + floor)
    centre = float(np.average(sizes, weights=dof))
    terms = np.column_stack([np.ones(len(sizes)), sizes - centre])
    slopes = np.array([0.0, 0.0])
    signed = mean.tangents.pivots.min() * mean.tangents.pivots.max() < -((10 * floor) ** 2)
    prior = np.diag([1e-9, 1e9 if signed else 1.0])
    step = np.linalg.inv(terms.T * dof / 2 @ terms + prior)
    for _ in range(40):
        ratios = squares / level / np.exp(terms @ slopes)
        slopes += np.clip(step @ (terms.T @ (dof / 2 * (ratios - 1)) - prior @ slopes), -0.5, 0.5)
    usual = level * np.exp(terms @ slopes)
    process, logs = _residual_scatter(inputs, squares / usual, dof)
    spread = _dispersion(_capped(squares / usual, logs), dof)
    law = mean.process, mean.tangents.transform, float(slopes[1]), floor, centre
    doubts = np.diag(step) * spread / 2
    unseen = doubts[0] * (inputs.shape[1] + 1)  # as if it had a slope in each input
    noise = Noise(process, level * float(np.exp(slopes[0])), *law, doubts[1], level_doubt=unseen)
    # A power of a mean near 0 has no bound, so no guess may exceed the generous one at any run.
    return replace(noise, most=float(noise.both(inputs)[1].max()))


def _scatter_share(misses: Floats, scatter: Floats, counts: Floats, variance: Floats) -> float:
    """Return the share of the misses that is scatter, by a test for lack of fit.

    A mean that fits poorly would else pass for a noisy simulator. The share is 1 until the test
    rejects, and then falls smoothly to the ratio of the replicates' scatter to the misses there.
    """
    rows = scatter > 0  # equal replicates, as of a small count, say little of the size
    if rows.sum() < 2 * LEAST_RUNS:
        return 1.0
    dof = counts[rows] - 1
    ratio = np.average(scatter[rows] / variance[rows], weights=dof)
    ratio /= np.minimum(misses[rows] / variance[rows], 100).mean() + 1e-300
    least = fdtri(dof.sum(), len(dof), FALSE_ALARM)
    return float(max(ratio, (ratio / least) ** 2)) if ratio < least else 1.0


def fit_noise(
    inputs: Floats,
    means: Floats,
    scatter: Floats,
    counts: Floats,
    scales: tuple[Transform, ...] = (Transform(),),
) -> Scatter:
    """Learn from each setting's mean, sample variance and number of replicates.

    The first of the `scales` must be safe for raw outputs. The one that predicts best is returned.
    """
    floor = floor_of(means)
    best = left_out_mean(inputs, means, Tangents(scales[0], means), None, floor)
    replicated = is_replicated(counts)
    usual = np.median(counts * (means - best.tangents.pivots) ** 2) / 0.45  # as for a χ²
    variance = np.full(len(means), usual + 1e-300)
    for turn in range(2):
        misses = counts * (means - best.tangents.pivots) ** 2
        if replicated:
            rows = counts > 1
            squares = scatter
            dof = counts - 1
        else:  # a run's distance from what the others predict is a replicate too, less their doubt
            share = variance / (variance + counts * best.doubt)
            misses *= np.maximum(share, 0.25 if turn else 0.75)  # the first doubt is rough
            misses *= _scatter_share(misses, scatter, counts, variance)
            rows = counts > 0
            squares = (misses + (counts - 1) * scatter) / counts
            dof = counts
        own = best._replace(tangents=best.tangents._replace(pivots=best.tangents.pivots[rows]))
        noise = _scatter(inputs[rows], squares[rows], dof[rows], own, floor)
        variance = noise(inputs) + 1e-300
        of_means = variance / counts
        if not turn:
            fits = [
                left_out_mean(
                    inputs, means, about(scale, best.tangents.pivots, floor), of_means, floor
                )
                for scale in scales
            ]
            best = min(
                fits, key=lambda f: np.log1p((means - f.tangents.pivots) ** 2 / of_means / 8).sum()
            )
    return Scatter(noise, of_means, best.tangents)


def floor_of(means: Floats) -> float:
    """Return a size below which a mean is as good as 0."""
    return float(np.quantile(np.abs(means[means != 0]), 0.1) / 10) if means.any() else 1.0


def about(scale: Transform, pivots: Floats, floor: float) -> Tangents:
    """Keep clear of a scale's bound, where its tangent is infinitely steep."""
    sign = np.sign(scale.scale)
    return Tangents(
        scale,
        pivots if scale.name in ("identity", "asinh") else sign * np.maximum(sign * pivots, floor),
    )
