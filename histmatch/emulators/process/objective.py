"""The search's loss and gradient in one compiled call. Import this module where it is first needed.

The tests have the same formulas in plain numpy. Arrays have a row for each input or trend term,
which is the column-major order that LAPACK expects of their transposes.
"""

import math

import numpy as np
from numba import types

from histmatch._types import Floats, Ints
from histmatch.emulators.process.compiled import INDICES, MATRIX, VECTOR, blank, correlate
from histmatch.emulators.process.compiler import compiled
from histmatch.emulators.process.kernels import KERNELS
from histmatch.emulators.process.kriging import JITTERS, LEAST_MISFIT, Data
from histmatch.emulators.process.lanes import routine
from histmatch.emulators.process.warping import STRAIGHT
from histmatch.emulators.protocol import FitError

_cholesky = routine("lapack", "dpotrf", "L")
_invert_lower = routine("lapack", "dtrtri", "LN")
_invert_upper = routine("lapack", "dtrtri", "UN")
_square_lower = routine("lapack", "dlauum", "L")
_qr = routine("lapack", "dgeqrf")
_form_q = routine("lapack", "dorgqr")
_solve = routine("blas", "dtrsm", "LLNN")
_solve_transposed = routine("blas", "dtrsm", "LLTN")
_times_upper_transposed = routine("blas", "dtrmm", "RUTN")
_lower_times = routine("blas", "dtrmm", "LLNN")
_times_lower = routine("blas", "dtrmm", "RLNN")
_add_outer = routine("blas", "dsyrk", "LN")
_symmetric_times = routine("blas", "dsymm", "LL")

_BLOCK = 32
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
    VECTOR, VECTOR, _REAL, _REAL, types.boolean, _WHOLE, MATRIX, MATRIX, MATRIX, MATRIX, MATRIX,
    MATRIX, VECTOR, types.int64[::1],
)  # fmt: skip
def _factorise(
    gradient: Floats,
    noise: Floats,
    nugget: float,
    jitter: float,
    known: bool,
    shrunk: int,
    matrix: Floats,
    slopes: Floats,
    scaled: Floats,
    basis: Floats,
    r: Floats,
    sums: Floats,
    work: Floats,
    failed: Ints,
) -> float:
    """Return the restricted loss but for the shrinkage's own term, or NaN if C is singular.

    This leaves the derivative by the log nugget in `gradient[0]`, those by the trend's terms in
    `basis`, and (W ∘ slopes) times the scaled runs in `sums`. One QR factorisation serves the
    trend and the outputs: with σ in R's corner, the last column of R⁻¹ is −β/σ.
    """
    (n, width), (columns, tall), terms = matrix.shape, basis.shape, len(basis) - 1
    for i in range(n):
        matrix[i, i], slopes[i, i] = 1.0 + nugget * noise[i] + jitter, 0.0
    _cholesky((n, matrix, width, failed))
    if failed[0]:
        return math.nan
    _solve((n, columns, 1.0, matrix, width, basis, tall))
    _qr((n + shrunk, columns, basis, tall, sums, work, len(work), failed))
    loss, dof, residual = 0.0, n + shrunk - terms, basis[terms, terms]
    for j in range(columns):
        for i in range(j + 1):
            r[j, i] = basis[j, i]
    for j in range(terms):
        loss += math.log(abs(r[j, j]))
    for i in range(n):
        loss += math.log(matrix[i, i])
    misfit = residual * residual + LEAST_MISFIT
    variance = 1.0 / nugget if known else misfit / dof
    loss += (dof * math.log(variance) + misfit / variance if known else dof * math.log(misfit)) / 2

    _form_q((n + shrunk, columns, columns, basis, tall, sums, work, len(work), failed))
    r[terms, terms] = math.sqrt(variance)
    for i in range(n):
        basis[terms, i] *= residual / r[terms, terms]
    _solve_transposed((n, columns, 1.0, matrix, width, basis, tall))
    # LAPACK's own inverse of a triangle runs at a third of the speed of these products.
    for back in range((n + _BLOCK - 1) // _BLOCK):
        end = n - back * _BLOCK
        size = _BLOCK if end > _BLOCK else end
        corner, below = matrix[end - size, end - size :], matrix[end - size, end:]
        _invert_lower((size, corner, width, failed))
        if back:
            _lower_times((n - end, size, 1.0, matrix[end, end:], width, below, width))
            _times_lower((n - end, size, -1.0, corner, width, below, width))
    _square_lower((n, matrix, width, failed))
    _add_outer((n, columns, -1.0, basis, tall, 1.0, matrix, width))
    _invert_upper((columns, r, columns, failed))
    _times_upper_transposed((n, columns, 1.0, r, columns, basis, tall))
    gradient[0] = (misfit / variance - dof) / 2.0 if known else 0.0
    for i in range(n):
        gradient[0] += matrix[i, i] * nugget * noise[i] / 2.0
        for j in range(np.uintp(i), np.uintp(n)):
            matrix[i, j] *= slopes[i, j]
    _symmetric_times((n, len(scaled), 1.0, matrix, width, scaled, width, 0.0, sums, width))
    return float(loss)


@compiled(VECTOR, VECTOR, _REAL, INDICES, _WHOLE, MATRIX, MATRIX, MATRIX, MATRIX, MATRIX, MATRIX)
def _gather(
    x: Floats,
    gradient: Floats,
    caution: float,
    trend: Ints,
    shrunk: int,
    centred: Floats,
    by_bend: Floats,
    scaled: Floats,
    basis: Floats,
    r: Floats,
    sums: Floats,
) -> float:
    """Finish the gradient, priors included, and return what the priors add to the loss."""
    (dim, n), terms, ones = centred.shape, len(basis) - 1, len(scaled) - 1
    for j in range(ones):
        for i in range(n):
            sums[j, i] = 2.0 * (sums[ones, i] * scaled[j, i] - sums[j, i])
    penalty = 0.0
    for j in range(dim):
        length, bend = math.exp(x[j]), x[dim + j]
        by_length = by_warp = 0.0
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
            penalty += 0.1 * math.log1p(x[at] * x[at])
            gradient[at] = by_ridge + 0.2 * x[at] / (1.0 + x[at] * x[at])
        penalty += caution * math.log1p(length) + 2.0 * math.log1p(bend * bend / 1.5)
        gradient[j] = by_length + caution * length / (1.0 + length)
        gradient[dim + j] = by_warp + 4.0 * bend / (1.5 + bend * bend)
    for k in range(len(trend)):
        for i in range(n):
            gradient[dim + trend[k]] += basis[1 + k, i] * by_bend[trend[k], i]
    first = len(x) - shrunk
    for k in range(shrunk):
        apart, moment, precision = x[first + k], 0.0, math.exp(x[first + k])
        for j in range(dim):
            apart -= x[first + k // dim * dim + j] / dim
        for j in range(terms - shrunk + k, terms + 1):
            moment += r[j, terms - shrunk + k] * r[j, terms - shrunk + k]
        penalty += apart * apart / 4.5 + 0.1 * math.log1p(precision) - x[first + k] / 2.0
        slope = apart / 2.25 + 0.1 * precision / (1.0 + precision)
        gradient[first + k] = (precision * moment - 1.0) / 2.0 + slope
    return penalty


class Objective:
    """`Search.loss` and its gradient on some runs, with all the memory that they need."""

    def __init__(self, data: Data, ridges: int, shrunk: int, caution: float) -> None:
        n, dim = data.inputs.shape
        self.inputs = np.array(data.inputs.T, dtype=float, order="C")
        self.outputs = np.array(data.outputs, dtype=float)
        self.known = data.noise is not None
        self.noise = np.ones(n) if data.noise is None else np.array(data.noise, dtype=float)
        self.kernel, self.caution = KERNELS.index(data.kernel), caution
        self.shrunk, columns = shrunk, 2 + len(data.trend) + shrunk
        if n + shrunk < columns:
            raise FitError("there are too few runs for the trend.")
        self.matrix, self.slopes = blank(n, n), blank(n, n)
        self.scaled = blank(dim + ridges + 1, n)
        self.scaled[-1] = 1  # a product with this row gives the sums of a matrix's rows
        self.basis, self.r = blank(columns, n + shrunk), np.zeros((columns, columns))
        self.sums = blank(max(len(self.scaled), columns), n)
        self.work, self.failed = np.empty(64 * columns), np.zeros(1, dtype=np.int64)
        trend = np.array(data.trend, dtype=np.intp)
        self.runs = (trend, shrunk, *np.empty((2, dim, n)), self.scaled, self.basis)

    def __call__(self, x: Floats, nugget: float) -> tuple[float, Floats]:
        """Evaluate at log lengths, bends, (unread) log nugget, ridges and log shrinkage."""
        gradient, coordinates = np.empty(len(x)), self.scaled[:-1]
        _place(x, self.inputs, self.outputs, *self.runs)
        for jitter in JITTERS:
            correlate(coordinates, coordinates, self.kernel, self.matrix, self.slopes, True)
            loss = _factorise(
                gradient[2 * len(self.inputs) :], self.noise, nugget, jitter, self.known,
                self.shrunk, self.matrix, self.slopes, self.scaled, self.basis, self.r, self.sums,
                self.work, self.failed,
            )  # fmt: skip
            if math.isfinite(loss):
                penalty = _gather(x, gradient, self.caution, *self.runs, self.r, self.sums)
                return loss + penalty, gradient
            _place(x, self.inputs, self.outputs, *self.runs)
        raise FitError("the likelihood is not finite.")
