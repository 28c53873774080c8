"""Triangular algebra that leaves the interpreter free for other threads, as scipy's does not.

Import this module only where it is first needed.
"""

import numpy as np
from numba import types

from histmatch._types import Floats, Ints
from histmatch.emulators._process.compiled import MATRIX
from histmatch.emulators._process.compiler import compiled, inlined
from histmatch.emulators._process.lanes import routine

FLAG = types.int64[::1]
factorise = routine("lapack", "dpotrf", "L")
solve_lower = routine("blas", "dtrsm", "LLNN")
solve_transposed = routine("blas", "dtrsm", "LLTN")
lower_times = routine("blas", "dtrmm", "LLNN")
_times_lower = routine("blas", "dtrmm", "RLNN")
_invert_block = routine("lapack", "dtrtri", "LN")
_BLOCK = 32


@inlined
def invert_lower(matrix: Floats, failed: Ints) -> None:
    """Invert in place. LAPACK's own routine runs at a third of the speed of these products."""
    n, width = matrix.shape
    for back in range((n + _BLOCK - 1) // _BLOCK):
        end = n - back * _BLOCK
        size = _BLOCK if end > _BLOCK else end
        corner = matrix[end - size, end - size :]
        below = matrix[end - size, end:]
        _invert_block((size, corner, width, failed))
        if back:
            lower_times((n - end, size, 1.0, matrix[end, end:], width, below, width))
            _times_lower((n - end, size, -1.0, corner, width, below, width))


@compiled(types.intp, MATRIX, MATRIX, FLAG)
def _apply(job: int, matrix: Floats, other: Floats, failed: Ints) -> None:
    n = len(matrix)
    if job == 0:
        factorise((n, matrix, n, failed))
        for i in range(n):
            for j in range(i):
                matrix[i, j] = 0.0
    elif job == 1:
        invert_lower(matrix, failed)
    elif job == 2:
        solve_lower((n, len(other), 1.0, matrix, n, other, n))
    else:
        solve_transposed((n, len(other), 1.0, matrix, n, other, n))


def cholesky(upper: Floats) -> Floats | None:
    """Return the lower factor of a matrix given by its upper triangle; None if it is singular."""
    matrix = np.ascontiguousarray(upper)
    failed = np.zeros(1, np.int64)
    _apply(0, matrix, matrix, failed)
    return None if failed[0] or not np.isfinite(matrix[-1, -1]) else matrix.T


def inverse(factor: Floats) -> Floats:
    """Return the inverse of a factor from `cholesky`."""
    matrix = factor.T.copy()
    _apply(1, matrix, matrix, np.zeros(1, np.int64))
    return matrix.T


def solve(factor: Floats, right: Floats, *, transposed: bool = False) -> Floats:
    """Return L⁻¹, or L⁻ᵀ, times `right`."""
    other = right.T.copy()
    _apply(2 + transposed, factor.T, other, np.zeros(1, np.int64))
    return other.T
