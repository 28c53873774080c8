"""Spotting numbers that programs write in place of a missing value."""

from collections.abc import Callable

import numpy as np

from histmatch._types import Floats
from histmatch.tables.cells import Missing

_HUGE = (1e20, 1e30, 1e32, 1e33, 1e34, 1e35, 1e36, 1e37, 1e38, 1e99, 9.99e33, 9.999e20, 9.96921e36)
_LARGEST = (3.4028235e38, 1.7976931348623157e308)
_NINES = (999, 9999, 99999, 999999, 9999999, 999.9, 999.99, 999.999, 9999.9, 9999.99, 99999.9)
_USUAL = (
    *(-float(code) for code in (*_NINES, 32767, 32768, 2**31 - 1, 2**31)),
    *(sign * code for code in (*_HUGE, *_LARGEST) for sign in (1, -1)),
)
# These are also ordinary values often enough to need stronger evidence.
_RARER = (-99.0, -99.9, -99.99, 9999.0, 99999.0, 999999.0, 999.9, 999.99, 9999.9, 9999.99)


def _stands_out(code: float, count: int, others: Floats) -> bool:
    """Tell whether `code` is unlike the other values of its column."""
    if not len(others):
        return code in _USUAL
    low = float(others.min())
    high = float(others.max())
    gap = max(low - code, code - high)
    if code in _RARER:
        apart = gap > 10 * (high - low) and abs(code) > 5 * max(abs(low), abs(high))
        return len(others) >= 5 and (apart or code < 0 <= low)
    if abs(code) > 1e15:
        # Powers of ten are ordinary in a column that reaches their size.
        return abs(code) > 1000 * max(abs(low), abs(high)) or _alone_round(others)
    if code < 0 <= low or gap > max(high - low, 0.1 * abs(code)):
        return True
    if len(others) >= 5 and not (others.round(3) == others).any():
        return True
    return count >= 5 and count > 5 * np.unique(others, return_counts=True)[1].max()


def _alone_round(others: Floats) -> bool:
    return len(others) >= 5 and all(float(f"{value:.6g}") != value for value in others[:100])


def coded_columns(matrix: Floats) -> list[int]:
    """Return the columns in which `suspect` might find anything."""
    codes = np.sort([*_USUAL, *_RARER]) / 2  # halved, so that the largest has a margin too
    ends = np.sort(np.append(codes * (1 - 3e-7), codes * (1 + 3e-7)))
    near = np.searchsorted(ends, matrix / 2) % 2 == 1
    return [int(j) for j in np.flatnonzero(near.any(axis=0))]


def suspect(values: Floats, earlier: Callable[[], Floats]) -> tuple[int, float] | None:
    """Return the first row that seems to hold a missing-value code, and the code.

    `earlier` gives the values that the study already accepted, which are asked for only if needed.
    """
    codes = np.array([*_USUAL, *_RARER])
    levels = np.sort(values[np.abs(values) >= 99])
    with np.errstate(over="ignore"):
        reach = 2e-7 * np.abs(codes)
        near = np.searchsorted(levels, codes - reach) < np.searchsorted(
            levels, codes + reach, side="right"
        )
    if not near.any():
        return None
    accepted = earlier()
    others = np.concatenate([values, accepted])
    others = others[np.isfinite(others) & ~Missing(tuple(codes[near])).among(others)]
    for code in codes[near].tolist():
        rows = np.flatnonzero(Missing((code,)).among(values))
        fresh = len(rows) and not Missing((code,)).among(accepted).any()
        if fresh and _stands_out(code, len(rows), others):
            return int(rows[0]), code
    return None
