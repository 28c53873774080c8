"""The search's loss, compiled. Import this module where it is first needed.

The tests have the same formulas in plain numpy. Arrays have a row for each input or trend term,
which is the column-major order that LAPACK expects of their transposes.
"""

import math
from typing import Any

import numpy as np
from numba import types

from histmatch._types import Floats, Ints
from histmatch.emulators._process.compiled import INDICES, MATRIX, VECTOR, blank, correlate
from histmatch.emulators._process.compiler import compiled, inlined
from histmatch.emulators._process.kernels import KERNELS
from histmatch.emulators._process.kriging import JITTERS, LEAST_MISFIT, Data
from histmatch.emulators._process.lanes import routine
from histmatch.emulators._process.linear import (
    FLAG,
    factorise,
    solve_lower,
)
from histmatch.emulators._process.warping import STRAIGHT
from histmatch.emulators._protocol import FitError

Arrays = tuple[Any, ...]
_qr = routine("lapack", "dgeqrf")


@inlined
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
    dim, n = inputs.shape
    terms = len(basis) - 1
    bent = False
    for j in range(dim):
        bent |= x[dim + j] != 0.0
    for j in range(dim):
        straight = abs(x[dim + j]) < STRAIGHT
        a = math.copysign(STRAIGHT, x[dim + j]) if straight else x[dim + j]
        k = math.expm1(a)
        length = math.exp(x[j])
        for i in range(n):
            u = inputs[j, i]
            inside = 0.0 if u < 0.0 else 1.0 if u > 1.0 else u
            stretched = 1.0 + k * inside
            beyond = (u - inside) / stretched
            w = (math.log(stretched) + k * beyond) / a if bent else u
            exact = ((k + 1.0) * (inside + beyond) / stretched - w) / a
            by_bend[j, i] = inside * (1.0 - inside) / 2.0 if straight else exact
            centred[j, i] = w - 0.5
            scaled[j, i] = (w - 0.5) / length
            if shrunk:
                basis[terms - 2 * dim + j, i] = w - 0.5
                basis[terms - dim + j, i] = 4.0 * (w - 0.5) * (w - 0.5) - 1 / 3
    for i in range(n):
        basis[0, i] = 1.0
        basis[terms, i] = outputs[i]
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


@inlined
def _factorise(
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
    n, width = matrix.shape
    columns, tall = basis.shape
    terms = len(basis) - 1
    factorise((n, matrix, width, failed))
    if failed[0]:
        return math.nan
    solve_lower((n, columns, 1.0, matrix, width, basis, tall))
    _qr((n + shrunk, columns, basis, tall, work, work[columns:], len(work) - columns, failed))
    loss = 0.0
    dof = n + shrunk - terms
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


FOR_LOSS = types.boolean, types.intp, types.intp, INDICES, VECTOR, *[MATRIX] * 11, VECTOR, FLAG


@compiled(VECTOR, types.float64, types.float64, *FOR_LOSS)
def restricted(
    x: Floats, nugget: float, distance_nugget: float, known: bool, kernel: int, shrunk: int,
    trend: Ints, outputs: Floats, inputs: Floats, idle: Floats, scatter: Floats, diagonals: Floats,
    centred: Floats, by_bend: Floats, scaled: Floats, basis: Floats, matrix: Floats, slopes: Floats,
    r: Floats, work: Floats, failed: Ints,
) -> float:  # fmt: skip
    """Return the restricted loss, or NaN. The rows of `scatter` weigh the two nuggets.

    Those two may be 0, and their logs in `x` are not read.
    """
    for jitter in JITTERS:
        _place(x, inputs, idle, outputs, trend, shrunk, centred, by_bend, scaled, basis)
        correlate(scaled[:-1], scaled[:-1], kernel, matrix, slopes, True)
        for i in range(len(matrix)):
            diagonals[0, i] = nugget * scatter[0, i]
            diagonals[1, i] = distance_nugget * scatter[1, i]
            matrix[i, i] = 1.0 + (jitter + diagonals[0, i] + diagonals[1, i])
        loss: float = _factorise(nugget, known, shrunk, matrix, basis, r, work, failed)
        for k in range(len(x) - shrunk, len(x)):
            loss -= x[k] / 2.0
        if math.isfinite(loss):
            return loss
    return math.nan


def arguments(data: Data, ridges: int, shrunk: int, idle: int = 0) -> tuple[Arrays, Arrays]:
    """Return the last arguments of `restricted` and of `differentiate`, which share their memory.

    In order, `x` holds log lengths, bends, log nugget, ridges, log distance nugget, log shrinkage.
    The first `idle` inputs have only a linear term, with its shrinkage.
    """
    inputs = np.array(data.inputs.T[idle:], dtype=float, order="C")
    linear = np.array(data.inputs.T[:idle] - 0.5, dtype=float, order="C")
    dim, n = inputs.shape
    known = data.noise is not None
    outputs = np.array(data.outputs, dtype=float)
    trend = np.array(data.trend, dtype=np.intp)
    scatter, diagonals = np.empty((2, 2, n))
    scatter[0] = 1.0 if data.noise is None else data.noise
    scatter[1] = 0.0 if data.remoteness is None else data.remoteness
    columns = 2 + len(trend) + shrunk
    changes = (2 + ridges) * dim + 2
    if n + shrunk < columns:
        raise FitError("there are too few runs for the trend.")
    scaled = blank(dim + ridges + 1, n)
    scaled[-1] = 1  # a product with this row gives the sums of a matrix's rows
    basis = blank(columns, n + shrunk)
    r = np.zeros((columns, columns))
    shared = *np.empty((2, dim, n)), scaled, basis, blank(n, n), blank(n, n), r
    sums = [blank((4 + ridges) * dim + ridges + 1, n) for _ in range(2)]
    size = changes + shrunk
    kernel = KERNELS.index(data.kernel)
    own = *sums, blank(changes, n), np.empty((size, columns))
    work = np.empty(65 * columns), np.zeros(1, dtype=np.int64)
    return (
        (known, kernel, shrunk, trend, outputs, inputs, linear, scatter, diagonals, *shared, *work),
        (
            diagonals,
            known,
            outputs,
            trend,
            shrunk,
            *shared,
            *own,
            *work,
            np.empty(size),
            np.empty((size, size)),
        ),
    )
