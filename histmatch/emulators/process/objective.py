"""The search's loss and its derivatives, compiled. Import this module where it is first needed.

The tests have the same formulas in plain numpy. Arrays have a row for each input or trend term,
which is the column-major order that LAPACK expects of their transposes.
"""

import math

import numpy as np
from numba import types

from histmatch._types import Bools, Floats, Ints
from histmatch.emulators.process.compiled import INDICES, MATRIX, VECTOR, blank, correlate
from histmatch.emulators.process.compiler import compiled
from histmatch.emulators.process.kernels import KERNELS
from histmatch.emulators.process.kriging import JITTERS, LEAST_MISFIT, Data
from histmatch.emulators.process.lanes import routine
from histmatch.emulators.process.linear import (
    FLAG,
    factorise,
    invert_lower,
    lower_times,
    solve_lower,
    solve_transposed,
)
from histmatch.emulators.process.warping import STRAIGHT
from histmatch.emulators.protocol import FitError

_invert_upper = routine("lapack", "dtrtri", "UN")
_square_lower = routine("lapack", "dlauum", "L")
_solve_positive = routine("lapack", "dposv", "L")
_qr = routine("lapack", "dgeqrf")
_form_q = routine("lapack", "dorgqr")
_times_upper_transposed = routine("blas", "dtrmm", "RUTN")
_add_outer = routine("blas", "dsyrk", "LN")
_add_inner = routine("blas", "dsyrk", "LT")
_inner = routine("blas", "dgemm", "TN")
_symmetric_times = routine("blas", "dsymm", "LL")

_REAL, _WHOLE = types.float64, types.intp


@compiled(VECTOR, MATRIX, VECTOR, INDICES, _WHOLE, MATRIX, MATRIX, MATRIX, MATRIX)
def _place(
    x: Floats,
    inputs: Floats,
    outputs: Floats,
    trend: Ints,
    shrunk: int,
    centred: Floats,
    by_bend: Floats,
    scaled: Floats,
    basis: Floats,
) -> None:
    """Warp and scale the runs, and stack the trend's terms and the outputs on their prior."""
    (dim, n), terms = inputs.shape, len(basis) - 1
    bent = False
    for j in range(dim):
        bent |= x[dim + j] != 0.0
    for j in range(dim):
        straight = abs(x[dim + j]) < STRAIGHT
        a = math.copysign(STRAIGHT, x[dim + j]) if straight else x[dim + j]
        k, length = math.expm1(a), math.exp(x[j])
        for i in range(n):
            u = inputs[j, i]
            inside = 0.0 if u < 0.0 else 1.0 if u > 1.0 else u
            stretched = 1.0 + k * inside
            beyond = (u - inside) / stretched
            w = (math.log(stretched) + k * beyond) / a if bent else u
            exact = ((k + 1.0) * (inside + beyond) / stretched - w) / a
            by_bend[j, i] = inside * (1.0 - inside) / 2.0 if straight else exact
            centred[j, i], scaled[j, i] = w - 0.5, (w - 0.5) / length
            if shrunk:
                basis[terms - shrunk + j, i] = w - 0.5
                basis[terms - dim + j, i] = 4.0 * (w - 0.5) * (w - 0.5) - 1 / 3
    for i in range(n):
        basis[0, i], basis[terms, i] = 1.0, outputs[i]
        for j in range(len(trend)):
            basis[1 + j, i] = centred[trend[j], i]
        for r in range(dim, len(scaled) - 1):
            total = 0.0
            for j in range(dim):
                total += x[2 * dim + 1 + (r - dim) * dim + j] * centred[j, i]
            scaled[r, i] = total
    for k in range(shrunk):
        for j in range(terms + 1):
            basis[j, n + k] = 0.0
        basis[terms - shrunk + k, n + k] = math.exp(x[len(x) - shrunk + k] / 2.0)


@compiled(
    VECTOR, _REAL, types.boolean, _WHOLE, MATRIX, MATRIX, MATRIX, VECTOR, FLAG
)  # fmt: skip
def _factorise(
    diagonal: Floats,
    nugget: float,
    known: bool,
    shrunk: int,
    matrix: Floats,
    basis: Floats,
    r: Floats,
    work: Floats,
    failed: Ints,
) -> float:
    """Return the restricted loss but for the shrinkage's own term, or NaN if C is singular.

    One QR factorisation serves the trend and the outputs: with σ in R's corner, the last column of
    R⁻¹ is −β/σ.
    """
    (n, width), (columns, tall), terms = matrix.shape, basis.shape, len(basis) - 1
    for i in range(n):
        matrix[i, i] = 1.0 + diagonal[i]
    factorise((n, matrix, width, failed))
    if failed[0]:
        return math.nan
    solve_lower((n, columns, 1.0, matrix, width, basis, tall))
    _qr((n + shrunk, columns, basis, tall, work, work[columns:], len(work) - columns, failed))
    loss, dof = 0.0, n + shrunk - terms
    for j in range(columns):
        for i in range(j + 1):
            r[j, i] = basis[j, i]
    for j in range(terms):
        loss += math.log(abs(r[j, j]))
    for i in range(n):
        loss += math.log(matrix[i, i])
    misfit = r[terms, terms] * r[terms, terms] + LEAST_MISFIT
    r[terms, terms] = math.sqrt(1.0 / nugget if known else misfit / dof)
    own = misfit * nugget - dof * math.log(nugget) if known else dof * math.log(misfit)
    return float(loss + own / 2)


@compiled(_WHOLE, MATRIX, MATRIX, MATRIX, VECTOR, FLAG)
def _invert(
    shrunk: int, matrix: Floats, basis: Floats, r: Floats, work: Floats, failed: Ints
) -> float:
    """Leave L⁻¹ in `matrix`, and L⁻ᵀQ and then a = α/σ in `basis`. Return the misfit over σ²."""
    (n, width), (columns, tall), terms = matrix.shape, basis.shape, len(basis) - 1
    residual, spare = basis[terms, terms] / r[terms, terms], work[columns:]
    _form_q((n + shrunk, columns, columns, basis, tall, work, spare, len(spare), failed))
    for i in range(n + shrunk):
        basis[terms, i] *= residual
    solve_transposed((n, columns, 1.0, matrix, width, basis, tall))
    _invert_upper((columns, r, columns, failed))
    invert_lower(matrix, failed)
    return float(residual * residual)


@compiled(VECTOR, MATRIX, MATRIX, MATRIX, MATRIX, VECTOR, MATRIX, MATRIX, MATRIX)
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
    (dim, n), width = centred.shape, slopes.shape[1]
    ridges, last = len(scaled) - 1 - dim, len(weighted) - 1
    for j in range(dim):
        scale = math.exp(-2.0 * x[j])
        for i in range(n):
            changes[dim + j, i] = scale * centred[j, i]
        for k in range(ridges):
            for i in range(n):
                changes[dim + j, i] += x[(2 + k) * dim + 1 + j] * scaled[dim + k, i]
                weighted[(4 + k) * dim + j, i] = a[i] * centred[j, i] * scaled[dim + k, i]
        for i in range(n):
            weighted[j, i], weighted[dim + j, i] = a[i] * centred[j, i], a[i] * by_bend[j, i]
            weighted[2 * dim + j, i] = a[i] * centred[j, i] * centred[j, i]
            weighted[3 * dim + j, i] = a[i] * by_bend[j, i] * changes[dim + j, i]
    for i in range(n):
        slopes[i, i], weighted[last, i] = 0.0, a[i]
        for k in range(ridges):
            weighted[last - 1 - k, i] = a[i] * scaled[dim + k, i]
    _symmetric_times((n, len(weighted), 1.0, slopes, width, weighted, width, 0.0, summed, width))
    for j in range(dim):
        scale = math.exp(-2.0 * x[j])
        for i in range(n):
            u, v, bent = centred[j, i], by_bend[j, i], changes[dim + j, i]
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


@compiled(
    _REAL, types.boolean, MATRIX, INDICES, _WHOLE, MATRIX, MATRIX, MATRIX, MATRIX, MATRIX,
    MATRIX, MATRIX,
)  # fmt: skip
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
    """Fill the upper half of `information` with ½ vᵢᵀPvⱼ, for the `changes` v. `r` holds R⁻¹."""
    (dim, n), (columns, tall), terms = centred.shape, basis.shape, len(basis) - 1
    count, size, width = len(changes), len(information), inverse.shape[1]
    for j in range(dim if shrunk else 0):
        linear, square = r[terms, terms - shrunk + j], 8.0 * r[terms, terms - dim + j]
        for i in range(n):
            changes[dim + j, i] -= (linear + square * centred[j, i]) * by_bend[j, i]
    for k in range(len(trend)):
        for i in range(n):
            changes[dim + trend[k], i] -= r[terms, 1 + k] * by_bend[trend[k], i]
    _inner((columns, count, n, 1.0, basis, tall, changes, width, 0.0, along, columns))
    lower_times((n, count, 1.0, inverse, width, changes, width))
    for k in range(size):
        for j in range(k, size):
            information[k, j] = 0.0
    for k in range(shrunk):  # each is the variance of one more row of the QR factorisation
        own = basis[terms, n + k]
        information[count + k, count + k] = own * own / 2.0
        for j in range(columns):
            along[count + k, j] = -own * basis[j, n + k]
    for k in range(size):
        along[k, terms] *= 0.0 if known else 1.0 / math.sqrt(dof)  # σ² follows the others
    _add_inner((count, n, 0.5, changes, width, 1.0, information, size))
    _add_inner((size, columns, -0.5, along, columns, 1.0, information, size))


@compiled(VECTOR, MATRIX, MATRIX, MATRIX, MATRIX, MATRIX, MATRIX, FLAG)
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
    (n, width), (columns, tall) = matrix.shape, basis.shape
    _square_lower((n, matrix, width, failed))
    _add_outer((n, columns, -1.0, basis, tall, 1.0, matrix, width))
    _times_upper_transposed((n, columns, 1.0, r, columns, basis, tall))
    for i in range(n):
        diagonal[i] = matrix[i, i]
        for j in range(np.uintp(i), np.uintp(n)):
            matrix[i, j] *= slopes[i, j]
    _symmetric_times((n, len(scaled), 1.0, matrix, width, scaled, width, 0.0, sums, width))


@compiled(VECTOR, VECTOR, INDICES, _WHOLE, MATRIX, MATRIX, MATRIX, MATRIX, MATRIX, MATRIX)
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
    (dim, n), terms, ones = centred.shape, len(basis) - 1, len(scaled) - 1
    for j in range(ones):
        for i in range(n):
            sums[j, i] = 2.0 * (sums[ones, i] * scaled[j, i] - sums[j, i])
    for j in range(dim):
        length, by_length, by_warp = math.exp(x[j]), 0.0, 0.0
        for i in range(n):
            by_length -= sums[j, i] * scaled[j, i]
            pull = sums[j, i] / length
            if shrunk:
                pull += basis[terms - shrunk + j, i]
                pull += 8.0 * centred[j, i] * basis[terms - dim + j, i]
            by_warp += pull * by_bend[j, i]
        for k in range(dim, ones):
            at = 2 * dim + 1 + (k - dim) * dim + j
            by_ridge = 0.0
            for i in range(n):
                by_ridge += sums[k, i] * centred[j, i]
                by_warp += sums[k, i] * x[at] * by_bend[j, i]
            gradient[at] = by_ridge
        gradient[j], gradient[dim + j] = by_length, by_warp
    for k in range(len(trend)):
        for i in range(n):
            gradient[dim + trend[k]] += basis[1 + k, i] * by_bend[trend[k], i]
    for k in range(shrunk):
        moment, at = 0.0, len(x) - shrunk + k
        for j in range(terms - shrunk + k, terms + 1):
            moment += r[j, terms - shrunk + k] * r[j, terms - shrunk + k]
        gradient[at] = (math.exp(x[at]) * moment - 1.0) / 2.0


@compiled(MATRIX, VECTOR, VECTOR, types.boolean[::1], FLAG)
def _newton(
    upper: Floats, diagonal: Floats, gradient: Floats, moving: Bools, failed: Ints
) -> Floats:
    """Return the Newton step in the `moving` entries, for a Hessian with `diagonal` added."""
    size = len(gradient)
    matrix, step, extra = np.empty((size, size)), np.empty(size), 1e-9
    for _ in range(12):
        for i in range(size):
            for j in range(i, size):
                matrix[i, j] = upper[i, j] if moving[i] and moving[j] else 0.0
            matrix[i, i] += diagonal[i] + extra * (1.0 + abs(upper[i, i]))
            step[i] = -gradient[i] if moving[i] else 0.0
        _solve_positive((size, 1, matrix, size, step, size, failed))
        if not failed[0]:
            return step
        extra *= 100.0  # rounding has left the matrix indefinite
    return np.zeros(size)


class Objective:
    """The restricted loss on some runs, and its derivatives, with all the memory that they need.

    They are by log lengths, bends, log nugget, ridges, log slack and log shrinkage, in that order.
    """

    def __init__(self, data: Data, ridges: int, shrunk: int) -> None:
        n, dim = data.inputs.shape
        self.inputs = np.array(data.inputs.T, dtype=float, order="C")
        self.outputs = np.array(data.outputs, dtype=float)
        self.known = data.noise is not None
        self.noise = np.ones(n) if data.noise is None else np.array(data.noise, dtype=float)
        self.remoteness = np.zeros(n) if data.remoteness is None else data.remoteness
        self.kernel = KERNELS.index(data.kernel)
        self.shrunk, columns = shrunk, 2 + len(data.trend) + shrunk
        if n + shrunk < columns:
            raise FitError("there are too few runs for the trend.")
        self.matrix, self.slopes = blank(n, n), blank(n, n)
        self.scaled = blank(dim + ridges + 1, n)
        self.scaled[-1] = 1  # a product with this row gives the sums of a matrix's rows
        self.basis, self.r = blank(columns, n + shrunk), np.zeros((columns, columns))
        self.weighted, self.sums = (blank((4 + ridges) * dim + ridges + 1, n) for _ in "ws")
        self.changes = blank((2 + ridges) * dim + 2, n)
        self.along = np.empty((len(self.changes) + shrunk, columns))
        self.work, self.failed = np.empty(65 * columns), np.zeros(1, dtype=np.int64)
        self.trend, self.warped = np.array(data.trend, dtype=np.intp), np.empty((2, dim, n))

    def loss(self, x: Floats, nugget: float, slack: float) -> float:
        """Return the loss. The logs of `nugget` and `slack`, which may be 0, are not read."""
        self.x, coordinates = x, self.scaled[:-1]
        self.diagonals = nugget * self.noise, slack * self.remoteness
        for jitter in JITTERS:
            _place(
                x, self.inputs, self.outputs, self.trend, self.shrunk, *self.warped, self.scaled,
                self.basis,
            )  # fmt: skip
            correlate(coordinates, coordinates, self.kernel, self.matrix, self.slopes, True)
            loss: float = _factorise(
                sum(self.diagonals, jitter), nugget, self.known, self.shrunk, self.matrix,
                self.basis, self.r, self.work, self.failed,
            )  # fmt: skip
            if math.isfinite(loss):
                return loss - float(x[len(x) - self.shrunk :].sum()) / 2
        raise FitError("the likelihood is not finite.")

    def derivatives(self) -> tuple[Floats, Floats]:
        """Return the gradient at the last `loss`, and the upper half of the average information.

        That matrix is close to the Hessian, and costs less than the gradient (Gilmour, Thompson and
        Cullis 1995). This uses up the factorisation, so call it only once.
        """
        x, (dim, n), basis, r = self.x, self.inputs.shape, self.basis, self.r
        gradient, information = np.empty(len(x)), np.zeros((len(x), len(x)))
        misfit = _invert(self.shrunk, self.matrix, basis, r, self.work, self.failed)
        a, dof, last = basis[-1, :n], n - 1 - len(self.trend), len(self.changes) - 1
        _change(
            x, *self.warped, self.scaled, self.slopes, a, self.weighted, self.sums, self.changes
        )
        self.changes[2 * dim, :n] = self.diagonals[0] * a - self.known * r[-1, -1] * self.outputs
        self.changes[last, :n] = self.diagonals[1] * a
        runs, weights = (self.trend, self.shrunk, *self.warped), np.empty(n)
        _inform(
            dof, self.known, self.changes, *runs, basis, r, self.matrix, self.along, information
        )
        _weigh(weights, self.matrix, self.slopes, self.scaled, basis, r, self.sums, self.failed)
        gradient[2 * dim] = (self.known * (misfit - dof) + weights @ self.diagonals[0]) / 2
        gradient[last] = weights @ self.diagonals[1] / 2
        _gather(x, gradient, *runs, self.scaled, basis, r, self.sums)
        return gradient, information

    def newton(self, upper: Floats, diagonal: Floats, gradient: Floats, moving: Bools) -> Floats:
        """Solve for a step, leaving the interpreter free for other threads."""
        return np.asarray(_newton(upper, diagonal, gradient, moving, self.failed))
