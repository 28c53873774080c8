"""The search's loss and its derivatives, compiled. Import this module where it is first needed.

The tests have the same formulas in plain numpy. Arrays have a row for each input or trend term,
which is the column-major order that LAPACK expects of their transposes.
"""

import math

import numpy as np
from numba import types

from histmatch._types import Floats, Ints
from histmatch.emulators.process import derivatives
from histmatch.emulators.process.compiled import INDICES, MATRIX, VECTOR, blank, correlate
from histmatch.emulators.process.compiler import compiled
from histmatch.emulators.process.kernels import KERNELS
from histmatch.emulators.process.kriging import JITTERS, LEAST_MISFIT, Data
from histmatch.emulators.process.lanes import routine
from histmatch.emulators.process.linear import (
    FLAG,
    factorise,
    solve_lower,
)
from histmatch.emulators.process.warping import STRAIGHT
from histmatch.emulators.protocol import FitError

_qr = routine("lapack", "dgeqrf")

_REAL, _WHOLE = types.float64, types.intp


@compiled(VECTOR, MATRIX, MATRIX, VECTOR, INDICES, _WHOLE, MATRIX, MATRIX, MATRIX, MATRIX)
def _place(
    x: Floats,
    inputs: Floats,
    idle: Floats,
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
                basis[terms - 2 * dim + j, i] = w - 0.5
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
    for j in range(len(idle) if shrunk else 0):
        for i in range(n):
            basis[terms - shrunk + j, i] = idle[j, i]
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


class Objective:
    """The restricted loss on some runs, and its derivatives, with all the memory that they need.

    They are by log lengths, bends, log nugget, ridges, log slack and log shrinkage, in that order.
    The first `idle` inputs have only a linear term, with its shrinkage.
    """

    def __init__(self, data: Data, ridges: int, shrunk: int, idle: int = 0) -> None:
        self.inputs = np.array(data.inputs.T[idle:], dtype=float, order="C")
        self.idle = np.array(data.inputs.T[:idle] - 0.5, dtype=float, order="C")
        dim, n = self.inputs.shape
        self.outputs = np.array(data.outputs, dtype=float)
        self.known = data.noise is not None
        self.noise = np.ones(n) if data.noise is None else np.array(data.noise, dtype=float)
        self.remoteness = np.zeros(n) if data.remoteness is None else data.remoteness
        self.kernel = KERNELS.index(data.kernel)
        self.shrunk, columns = shrunk, 2 + len(data.trend) + shrunk
        if n + shrunk < columns:
            raise FitError("there are too few runs for the trend.")
        self.matrix, self.slopes = blank(n, n, np.empty), blank(n, n, np.empty)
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
                x, self.inputs, self.idle, self.outputs, self.trend, self.shrunk, *self.warped,
                self.scaled, self.basis,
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
        misfit = derivatives.invert(self.shrunk, self.matrix, basis, r, self.work, self.failed)
        a, dof, last = basis[-1, :n], n - 1 - len(self.trend), len(self.changes) - 1
        derivatives.change(
            x, *self.warped, self.scaled, self.slopes, a, self.weighted, self.sums, self.changes
        )
        self.changes[2 * dim, :n] = self.diagonals[0] * a - self.known * r[-1, -1] * self.outputs
        self.changes[last, :n] = self.diagonals[1] * a
        runs, weights = (self.trend, self.shrunk, *self.warped), np.empty(n)
        derivatives.inform(
            dof, self.known, self.changes, *runs, basis, r, self.matrix, self.along, information
        )
        derivatives.weigh(
            weights, self.matrix, self.slopes, self.scaled, basis, r, self.sums, self.failed
        )
        gradient[2 * dim] = (self.known * (misfit - dof) + weights @ self.diagonals[0]) / 2
        gradient[last] = weights @ self.diagonals[1] / 2
        derivatives.gather(x, gradient, *runs, self.scaled, basis, r, self.sums)
        return gradient, information
