"""Guesses at which runs lie on which side of a jump.

A process too stiff to follow a jump fits badly across it and well on either side. Its
hyperparameters are fixed, so a division of the runs can be judged by two factorisations.
"""

import numpy as np
from scipy.linalg import eigh

from histmatch._types import Bools, Floats
from histmatch.emulators._process.kriging import (
    JITTERS,
    LEAST_MISFIT,
    Data,
    Hyperparameters,
    Kriging,
)
from histmatch.emulators._process.preparation import LEAST_RUNS
from histmatch.learning.classifier import MOST_CLASSIFIED
from histmatch.learning.training import ENOUGH_RUNS, enough_runs
from histmatch.models.transforms import Transform

FLATTERY = 1.5
"""The log density a run that a division must gain, since its sides were chosen on the same runs.

That alone gains up to about 1. Real jumps gain 5 to 10.
"""


def propose_sides(inputs: Floats, outputs: Floats, transform: Transform) -> list[Bools]:
    """Return the divisions of the runs that merit a real fit."""
    n, dim = inputs.shape
    if not max(5 * LEAST_RUNS, 3 * dim) <= n or np.ptp(outputs) == 0:
        return []
    plateaus = [outputs == end for end in (outputs.min(), outputs.max())]
    found = [flat for flat in plateaus if LEAST_RUNS <= flat.sum() <= n - LEAST_RUNS]
    if n > MOST_CLASSIFIED:
        return found
    # A scale chosen to suit one surface across a jump may suit neither side of it.
    scales = list(dict.fromkeys([transform, Transform()]))
    if n > 1.25 * (most := enough_runs(dim)):
        some = np.random.default_rng(0).permutation(n)[:most]
        if not np.ptp(outputs[some]):
            return found
        apart, whole = np.max([_divide(inputs[some], outputs[some], s)[:2] for s in scales], axis=0)
        if apart - whole < FLATTERY * most:
            return found
    each = (_divide(inputs, outputs, scale) for scale in scales)
    apart, whole, sides = max(each, key=lambda one: one[0] - one[1])
    return [*found, sides] if apart - whole > FLATTERY * n else found


def _divide(inputs: Floats, outputs: Floats, scale: Transform) -> tuple[float, float, Bools]:
    """Return the best division from several guesses, after the log density with it and without."""
    dim = inputs.shape[1]
    values = scale.forward(outputs)
    jacobian = float(np.log(scale.slope(outputs) / values.std()).sum())
    values = (values - values.mean()) / values.std()
    whole = stiff(inputs, values)
    steps = _Steps(whole)
    slope = np.linalg.lstsq(inputs - inputs.mean(axis=0), values)[0]
    tilted = np.random.default_rng(0).normal(size=(30 if 1 < dim <= 8 else 0, dim))
    normals = [*np.eye(dim), slope, _normal_to_misfits(whole), *tilted]
    gains, cuts = zip(*(steps.cut(inputs @ normal) for normal in normals), strict=True)
    order = np.argsort(np.negative(gains), kind="stable")
    leaning = steps.tilt(inputs, normals[order[0]], np.eye(dim)[order[order < dim][:6]])
    guesses = [steps.cut(values)[1], leaning, *(cuts[k] for k in order[1:3])]
    undivided = float(_density(values, *whole.leave_one_out()).sum())
    hopeless = undivided + FLATTERY * len(values) / 2
    matrix = whole.factor @ whole.factor.T
    each = (_regroup(matrix, values, guess, hopeless) for guess in guesses)
    score, sides = max(each, key=lambda pair: pair[0])
    return score + jacobian, undivided + jacobian, sides


def stiff(inputs: Floats, values: Floats) -> Kriging:
    """Return a process with long, fixed lengths, and the jitter at which any matrix factorises."""
    dim = inputs.shape[1]
    hyper = Hyperparameters(np.full(dim, 1.5 * dim**0.5), np.zeros(dim), JITTERS[-1])
    return Kriging(Data(inputs, values, "matern52", np.empty(0, np.intp)), hyper)


def _density(values: Floats, mean: Floats, variance: Floats) -> Floats:
    variance = variance + 1e-8
    return np.asarray(-np.log(variance) / 2 - 3 * np.log1p((values - mean) ** 2 / variance / 4))


def _normal_to_misfits(whole: Kriging) -> Floats:
    """Return the normal of the plane that passes nearest the worst-fitted runs."""
    inputs = whole.data.inputs
    mean, variance = whole.leave_one_out()
    weights = (whole.data.outputs - mean) ** 2 / variance + 1e-12
    near, overall = (np.atleast_2d(np.cov(inputs.T, aweights=w, ddof=0)) for w in (weights, None))
    ridge = 1e-9 * np.eye(inputs.shape[1])
    return np.asarray(eigh(near + ridge, overall + ridge)[1][:, 0])


def _given(matrix: Floats, values: Floats, own: Bools) -> Floats:
    """Return each run's mean and variance, given the others among the `own` runs.

    This is a `stiff` process, whose correlation `matrix` serves every division of the runs.
    """
    from histmatch.emulators._process import linear

    rows = matrix[own]
    found = np.empty((2, len(own)))
    factor = linear.cholesky(rows[:, own])
    assert factor is not None  # the nugget sees to that
    root = linear.inverse(factor)
    ones = root.sum(axis=1)
    whitened = root @ values[own]
    across = root @ rows[:, ~own]
    size = ones @ ones
    count = len(root)
    residual = whitened - (level := ones @ whitened / size) * ones
    misfit = residual @ residual + LEAST_MISFIT
    alpha = residual @ root
    diagonal = np.maximum(np.einsum("ij,ij->j", root, root) - (ones @ root) ** 2 / size, 1e-12)
    without = np.maximum(misfit - alpha**2 / diagonal, LEAST_MISFIT)
    found[:, own] = values[own] - alpha / diagonal, without / max(count - 4, 1) / diagonal
    explained = np.einsum("ij,ij->j", across, across)
    share = 1 + JITTERS[-1] - explained + (1 - ones @ across) ** 2 / size
    found[:, ~own] = level + residual @ across, misfit / max(count - 3, 1) * share
    return found


def _regroup(matrix: Floats, values: Floats, sides: Bools, hopeless: float) -> tuple[float, Bools]:
    """Move runs to the side that predicts them better, and return the best division met."""
    best = (-np.inf, sides)
    for turn in range(12):
        if min(sides.sum(), (~sides).sum()) < LEAST_RUNS:
            break
        density = [_density(values, *_given(matrix, values, own)) for own in (~sides, sides)]
        score = float(np.where(sides, density[1], density[0]).sum())
        best = max(best, (score, sides), key=lambda pair: pair[0])
        if turn and len(values) >= ENOUGH_RUNS and score < hopeless:
            break
        regret = np.where(sides, 1, -1) * (density[0] - density[1])
        # A stray run spoils its neighbours' predictions too, so only the clearest cases move.
        moving = regret > max(regret.max() / 2, 0.5)
        if not moving.any():
            break
        sides = sides ^ moving
    return best


class _Steps:
    """How much of a fit's misfit a step s removes: (sᵀPy)² / sᵀPs."""

    def __init__(self, whole: Kriging) -> None:
        self.precision = whole.precision()
        self.pull = whole.alpha

    def cut(self, position: Floats) -> tuple[float, Bools]:
        """Find the best threshold on `position`."""
        order = np.argsort(position, kind="stable")
        rank = np.argsort(order).astype(np.int32)
        earlier = np.einsum("ij,ij->i", self.precision, rank[:, None] > rank)
        norms = np.cumsum((2 * earlier + np.diag(self.precision))[order])
        gains = np.cumsum(self.pull[order]) ** 2 / np.maximum(norms, 1e-9)
        gains[:-1][np.diff(position[order]) == 0] = 0
        gains[: LEAST_RUNS - 1] = gains[-LEAST_RUNS:] = 0
        at = int(np.argmax(gains))
        return float(gains[at]), position > position[order[at]]

    def tilt(self, inputs: Floats, normal: Floats, axes: Floats) -> Bools:
        """Improve a flat boundary by tilting it towards each of some promising `axes`."""
        best = self.cut(inputs @ normal)
        for size in (1.0, 0.4, 0.15):
            for axis in (*axes, *-axes):
                tilted = normal / (np.linalg.norm(normal) + 1e-300) + size * axis
                if (cut := self.cut(inputs @ tilted))[0] > best[0]:
                    best = cut
                    normal = tilted
        return best[1]
