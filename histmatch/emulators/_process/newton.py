"""The priors and the steps of the search, compiled so that other threads need not wait for them.

Import this module only where it is first needed. `objective.arguments` gives the order of `x`.
"""

import math

import numpy as np
from numba import types

from histmatch._types import Bools, Floats, Ints
from histmatch.emulators._process.compiled import MATRIX, VECTOR
from histmatch.emulators._process.compiler import compiled
from histmatch.emulators._process.derivatives import FOR_DERIVATIVES, differentiate
from histmatch.emulators._process.lanes import routine
from histmatch.emulators._process.linear import FLAG
from histmatch.emulators._process.objective import FOR_LOSS, Arrays, restricted

_solve_positive = routine("lapack", "dposv", "L")

_ROUGH = 0.01  # for each input: a length of 0.01 among 50 inputs costs 25 in log density
_REAL = types.float64
_WHOLE = types.intp


@compiled(VECTOR, _WHOLE, _WHOLE, _REAL, MATRIX)
def prior(x: Floats, dim: int, shrunk: int, caution: float, pulls: Floats) -> float:
    """Return the priors' penalty. Put its gradient, and a curvature for each entry, in `pulls`."""
    penalty = 0.0
    first = len(x) - shrunk
    for j in range(len(x)):
        slope = curve = 0.0
        if j < dim:
            # The pull on a length fades below a box width. With many inputs, the pulls together
            # would shorten lengths until the process was noise.
            length = math.exp(x[j])
            pull = caution * length / (1.0 + length)
            short = caution * _ROUGH * dim / length
            penalty += caution * math.log1p(length) + short
            slope = pull - short
            curve = pull / (1.0 + length) + short
        elif j != 2 * dim and j < first - 1:
            # Heavy tails keep axes nearly straight and ridges sparse, unless the runs insist.
            weight, width = (2.0, 1.5) if j < 2 * dim else (0.1, 1.0)
            penalty += weight * math.log1p(x[j] * x[j] / width)
            curve = 2.0 * weight / (width + x[j] * x[j])
            slope = curve * x[j]
        pulls[0, j] = slope
        pulls[1, j] = curve
    # Trend terms of one degree share their shrinkage loosely, and none is switched off.
    for degree in range(2 if shrunk else 0):
        start, end = (len(x) - dim, len(x)) if degree else (first, len(x) - dim)
        mean = 0.0
        for j in range(start, end):
            mean += x[j] / (end - start)
        for j in range(start, end):
            apart = x[j] - mean
            precision = math.exp(x[j])
            penalty += apart * apart / 4.5 + 0.1 * math.log1p(precision)
            pulls[0, j] = apart / 2.25 + 0.1 * precision / (1.0 + precision)
            pulls[1, j] = (1.0 - 1.0 / (end - start)) / 2.25
    return penalty


@compiled(VECTOR, VECTOR, MATRIX, MATRIX, types.boolean[::1], MATRIX, _REAL, VECTOR, FLAG)
def advance(
    x: Floats,
    gradient: Floats,
    upper: Floats,
    pulls: Floats,
    free: Bools,
    limits: Floats,
    damping: float,
    moved: Floats,
    failed: Ints,
) -> float:
    """Put the end of a damped Newton step in `moved`, and return the gain that it promises.

    `gradient` and the `upper` half of the Hessian leave out the priors' `pulls`. The rows of
    `limits` are each entry's least and greatest value, and its usual step.
    """
    size = len(x)
    extra = 1e-9
    matrix = np.empty((size, size))
    work = np.empty((4, size))
    step = work[0]
    slope = work[1]
    brake = work[2]
    moving = work[3]
    for i in range(size):
        slope[i] = gradient[i] + pulls[0, i]
        brake[i] = damping * (abs(slope[i]) + 0.02 / limits[2, i]) / limits[2, i]
        moving[i] = free[i] and (x[i] > limits[0, i] if slope[i] > 0 else x[i] < limits[1, i])
    for _ in range(12):
        for i in range(size):
            for j in range(i, size):
                matrix[i, j] = upper[i, j] if moving[i] and moving[j] else 0.0
            matrix[i, i] += pulls[1, i] + brake[i] + extra * (1.0 + abs(upper[i, i]))
            step[i] = -slope[i] if moving[i] else 0.0
        _solve_positive((size, 1, matrix, size, step, size, failed))
        if not failed[0]:
            break
        extra *= 100.0  # rounding has left the matrix indefinite
    promised = 0.0
    for i in range(size):
        moved[i] = x[i]
        if moving[i] and not failed[0]:
            reach = 2.0 * limits[2, i]
            end = x[i] + (reach if step[i] > reach else -reach if step[i] < -reach else step[i])
            low = limits[0, i]
            high = limits[1, i]
            moved[i] = high if end > high else low if end < low else end
        promised += (moved[i] - x[i]) * (brake[i] * (moved[i] - x[i]) - slope[i]) / 2.0
    return promised


@compiled(
    VECTOR, types.boolean[::1], MATRIX, _WHOLE, _WHOLE, types.UniTuple(_REAL, 4), VECTOR,
    types.Tuple(FOR_LOSS), types.Tuple(FOR_DERIVATIVES),
)  # fmt: skip
def descend(
    x: Floats, free: Bools, limits: Floats, dim: int, steps: int, given: tuple[float, ...],
    state: Floats, for_loss: Arrays, for_derivatives: Arrays,
) -> bool:  # fmt: skip
    """Move `x` by up to so many `steps`, and tell whether more are worth taking.

    `given` are the nugget unless that is free, the caution, the least gain that is worth a step,
    and the bar that the loss must be likely to fall below. `state` holds the loss and the damping.
    The loss is left NaN if it could not be found.
    """
    fixed, caution, enough, bar = given
    shrunk = for_loss[2]
    failed = for_loss[-1]
    gradient, information = for_derivatives[-2:]
    moved = x.copy()
    pulls = np.empty((2, len(x)))
    ahead = np.empty((2, len(x)))
    loss = gain = promised = 0.0
    for step in range(steps + 1):  # the first only finds the loss
        if step:
            differentiate(x, *for_derivatives)
        for _ in range(5):
            if step:
                promised = advance(
                    x, gradient, information, pulls, free, limits, state[1], moved, failed
                )
            nugget = math.exp(moved[2 * dim]) if free[2 * dim] else fixed
            distance_nugget = math.exp(moved[-1 - shrunk]) if free[-1 - shrunk] else 0.0
            penalty = prior(moved, dim, shrunk, caution, ahead)
            loss = restricted(moved, nugget, distance_nugget, *for_loss) + penalty
            if math.isnan(loss):
                state[0] = loss
                return False
            gain = state[0] - loss
            if not step or gain > 0 or promised < enough:
                break
            state[1] *= 4
        if step and gain <= 0:
            return False
        state[0], pulls, ahead = loss, ahead, pulls
        for j in range(len(x)):
            x[j] = moved[j]
        if step:
            if max(gain, promised / 2) < enough or loss - 6 * max(gain, promised) > bar:
                return False
            factor = 0.5 if gain > 0.6 * promised else 2.0 if gain < promised / 4 else 1.0
            state[1] = max(state[1] * factor, 0.25)
    return True
