"""The compiled steps from a factorised likelihood to its gradient and its average information.

`objective.arguments` makes their arrays.
"""

import math

import numpy as np
from numba import types

from histmatch._types import Floats, Ints
from histmatch.emulators._process.compiled import INDICES, MATRIX, VECTOR
from histmatch.emulators._process.compiler import compiled, inlined
from histmatch.emulators._process.lanes import routine
from histmatch.emulators._process.linear import (
    FLAG,
    invert_lower,
    lower_times,
    solve_transposed,
)

_invert_upper = routine("lapack", "dtrtri", "UN")
_square_lower = routine("lapack", "dlauum", "L")
_form_q = routine("lapack", "dorgqr")
_times_upper_transposed = routine("blas", "dtrmm", "RUTN")
_add_outer = routine("blas", "dsyrk", "LN")
_add_inner = routine("blas", "dsyrk", "LT")
_inner = routine("blas", "dgemm", "TN")
_symmetric_times = routine("blas", "dsymm", "LL")


@inlined
def _invert(
    shrunk: int, matrix: Floats, basis: Floats, r: Floats, work: Floats, failed: Ints
) -> float:
    """Leave L⁻¹ in `matrix`, and L⁻ᵀQ and then a = α/σ in `basis`. Return the misfit over σ²."""
    n, width = matrix.shape
    columns, tall = basis.shape
    terms = len(basis) - 1
    residual = basis[terms, terms] / r[terms, terms]
    spare = work[columns:]
    _form_q((n + shrunk, columns, columns, basis, tall, work, spare, len(spare), failed))
    for i in range(n + shrunk):
        basis[terms, i] *= residual
    solve_transposed((n, columns, 1.0, matrix, width, basis, tall))
    _invert_upper((columns, r, columns, failed))
    invert_lower(matrix, failed)
    return float(residual * residual)


@inlined
def _change(
    x: Floats,
    centred: Floats,
    by_bend: Floats,
    scaled: Floats,
    slopes: Floats,
    a: Floats,
    weighted: Floats,
    summed: Floats,
    changes: Floats,
) -> None:
    """Fill `changes` with (dC) a for each log length, bend and entry of a ridge.

    Each moves the squared distance between two runs by a product of differences, Δu Δv. Summed over
    runs with the weights S a, where S is `slopes`, that is u v S(a) − u S(av) − v S(au) + S(auv).
    """
    dim, n = centred.shape
    width = slopes.shape[1]
    ridges = len(scaled) - 1 - dim
    last = len(weighted) - 1
    for j in range(dim):
        scale = math.exp(-2.0 * x[j])
        for i in range(n):
            changes[dim + j, i] = scale * centred[j, i]
        for k in range(ridges):
            for i in range(n):
                changes[dim + j, i] += x[(2 + k) * dim + 1 + j] * scaled[dim + k, i]
                weighted[(4 + k) * dim + j, i] = a[i] * centred[j, i] * scaled[dim + k, i]
        for i in range(n):
            weighted[j, i] = a[i] * centred[j, i]
            weighted[dim + j, i] = a[i] * by_bend[j, i]
            weighted[2 * dim + j, i] = a[i] * centred[j, i] * centred[j, i]
            weighted[3 * dim + j, i] = a[i] * by_bend[j, i] * changes[dim + j, i]
    for i in range(n):
        slopes[i, i] = 0.0
        weighted[last, i] = a[i]
        for k in range(ridges):
            weighted[last - 1 - k, i] = a[i] * scaled[dim + k, i]
    _symmetric_times((n, len(weighted), 1.0, slopes, width, weighted, width, 0.0, summed, width))
    for j in range(dim):
        scale = math.exp(-2.0 * x[j])
        for i in range(n):
            u = centred[j, i]
            v = by_bend[j, i]
            bent = changes[dim + j, i]
            apart = u * summed[last, i] - summed[j, i]
            changes[j, i] = -2.0 * scale * (u * (apart - summed[j, i]) + summed[2 * dim + j, i])
            changes[dim + j, i] = 2.0 * (
                v * scale * apart - bent * summed[dim + j, i] + summed[3 * dim + j, i]
            )
        for k in range(ridges):
            at = (2 + k) * dim + 1 + j
            for i in range(n):
                apart = scaled[dim + k, i] * summed[last, i] - summed[last - 1 - k, i]
                changes[dim + j, i] += 2.0 * x[at] * by_bend[j, i] * apart
                rest = summed[(4 + k) * dim + j, i] - scaled[dim + k, i] * summed[j, i]
                changes[at, i] = 2.0 * (centred[j, i] * apart + rest)


@inlined
def _inform(
    dof: float,
    known: bool,
    changes: Floats,
    trend: Ints,
    shrunk: int,
    centred: Floats,
    by_bend: Floats,
    basis: Floats,
    r: Floats,
    inverse: Floats,
    along: Floats,
    information: Floats,
) -> None:
    """Put ½ vᵢᵀPvⱼ, for the `changes` v, in the upper half of a zero `information`.

    `r` holds R⁻¹.
    """
    dim, n = centred.shape
    columns, tall = basis.shape
    terms = len(basis) - 1
    count = len(changes)
    size = len(information)
    width = inverse.shape[1]
    for j in range(dim if shrunk else 0):
        linear = r[terms, terms - 2 * dim + j]
        square = 8.0 * r[terms, terms - dim + j]
        for i in range(n):
            changes[dim + j, i] -= (linear + square * centred[j, i]) * by_bend[j, i]
    for k in range(len(trend)):
        for i in range(n):
            changes[dim + trend[k], i] -= r[terms, 1 + k] * by_bend[trend[k], i]
    _inner((columns, count, n, 1.0, basis, tall, changes, width, 0.0, along, columns))
    lower_times((n, count, 1.0, inverse, width, changes, width))
    for k in range(shrunk):  # each is the variance of one more row of the QR factorisation
        own = basis[terms, n + k]
        information[count + k, count + k] = own * own / 2.0
        for j in range(columns):
            along[count + k, j] = -own * basis[j, n + k]
    for k in range(size):
        along[k, terms] *= 0.0 if known else 1.0 / math.sqrt(dof)  # σ² follows the others
    _add_inner((count, n, 0.5, changes, width, 1.0, information, size))
    _add_inner((size, columns, -0.5, along, columns, 1.0, information, size))


@inlined
def _weigh(
    diagonal: Floats,
    matrix: Floats,
    slopes: Floats,
    scaled: Floats,
    basis: Floats,
    r: Floats,
    sums: Floats,
    failed: Ints,
) -> None:
    """Form W = P − aaᵀ, of which the loss changes by tr(W dC) / 2, and fill in its `diagonal`.

    This leaves the derivatives by the trend's terms in `basis`, and (W ∘ slopes) times the scaled
    runs in `sums`.
    """
    n, width = matrix.shape
    columns, tall = basis.shape
    _square_lower((n, matrix, width, failed))
    _add_outer((n, columns, -1.0, basis, tall, 1.0, matrix, width))
    _times_upper_transposed((n, columns, 1.0, r, columns, basis, tall))
    for i in range(n):
        diagonal[i] = matrix[i, i]
        for j in range(np.uintp(i), np.uintp(n)):
            matrix[i, j] *= slopes[i, j]
    _symmetric_times((n, len(scaled), 1.0, matrix, width, scaled, width, 0.0, sums, width))


@inlined
def _gather(
    x: Floats,
    gradient: Floats,
    trend: Ints,
    shrunk: int,
    centred: Floats,
    by_bend: Floats,
    scaled: Floats,
    basis: Floats,
    r: Floats,
    sums: Floats,
) -> None:
    """Finish the gradient."""
    dim, n = centred.shape
    terms = len(basis) - 1
    ones = len(scaled) - 1
    for j in range(ones):
        for i in range(n):
            sums[j, i] = 2.0 * (sums[ones, i] * scaled[j, i] - sums[j, i])
    for j in range(dim):
        length = math.exp(x[j])
        by_length = 0.0
        by_warp = 0.0
        for i in range(n):
            by_length -= sums[j, i] * scaled[j, i]
            pull = sums[j, i] / length
            if shrunk:
                pull += basis[terms - 2 * dim + j, i]
                pull += 8.0 * centred[j, i] * basis[terms - dim + j, i]
            by_warp += pull * by_bend[j, i]
        for k in range(dim, ones):
            at = 2 * dim + 1 + (k - dim) * dim + j
            by_ridge = 0.0
            for i in range(n):
                by_ridge += sums[k, i] * centred[j, i]
                by_warp += sums[k, i] * x[at] * by_bend[j, i]
            gradient[at] = by_ridge
        gradient[j] = by_length
        gradient[dim + j] = by_warp
    for k in range(len(trend)):
        for i in range(n):
            gradient[dim + trend[k]] += basis[1 + k, i] * by_bend[trend[k], i]
    for k in range(shrunk):
        moment = 0.0
        at = len(x) - shrunk + k
        for j in range(terms - shrunk + k, terms + 1):
            moment += r[j, terms - shrunk + k] * r[j, terms - shrunk + k]
        gradient[at] = (math.exp(x[at]) * moment - 1.0) / 2.0


FOR_DERIVATIVES = (
    MATRIX, types.boolean, VECTOR, INDICES, types.intp, *[MATRIX] * 11, VECTOR, FLAG, VECTOR,
    MATRIX,
)  # fmt: skip


@compiled(VECTOR, *FOR_DERIVATIVES)
def differentiate(
    x: Floats, diagonals: Floats, known: bool, outputs: Floats, trend: Ints, shrunk: int,
    centred: Floats, by_bend: Floats, scaled: Floats, basis: Floats, matrix: Floats, slopes: Floats,
    r: Floats, weighted: Floats, sums: Floats, changes: Floats, along: Floats, work: Floats,
    failed: Ints, gradient: Floats, information: Floats,
) -> None:  # fmt: skip
    """Fill in the `gradient` at the last loss, and the upper half of the average `information`.

    That matrix is close to the Hessian, and costs less than the gradient (Gilmour, Thompson and
    Cullis 1995). This uses up the factorisation. `diagonals` are those of the two nuggets.
    """
    for i in range(len(x)):
        for j in range(len(x)):
            information[i, j] = 0.0
    dim, n = centred.shape
    terms = len(basis) - 1
    last = len(changes) - 1
    misfit = _invert(shrunk, matrix, basis, r, work, failed)
    a = basis[terms]
    dof = n - 1.0 - len(trend)
    _change(x, centred, by_bend, scaled, slopes, a, weighted, sums, changes)
    for i in range(n):
        changes[2 * dim, i] = diagonals[0, i] * a[i] - known * r[terms, terms] * outputs[i]
        changes[last, i] = diagonals[1, i] * a[i]
    _inform(
        dof, known, changes, trend, shrunk, centred, by_bend, basis, r, matrix, along, information
    )
    weights = changes[0]
    _weigh(weights, matrix, slopes, scaled, basis, r, sums, failed)
    gradient[2 * dim] = known * (misfit - dof) / 2.0
    gradient[last] = 0.0
    for i in range(n):
        gradient[2 * dim] += weights[i] * diagonals[0, i] / 2.0
        gradient[last] += weights[i] * diagonals[1, i] / 2.0
    _gather(x, gradient, trend, shrunk, centred, by_bend, scaled, basis, r, sums)
