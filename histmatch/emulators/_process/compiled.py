"""The kernel loops, compiled by numba. Import this module only where it is first needed.

Every vector runs across points, so each point sees the same operations in the same order whatever
batch it is in. Kernels are numbered as in `kernels.KERNELS`. No loop checks its bounds.
"""

import math
from typing import Any

import numpy as np
from numba import types

from histmatch._types import Floats, Ints
from histmatch.emulators._process.compiler import compiled, inlined
from histmatch.emulators._process.lanes import (
    LANES,
    exponent_bits,
    fill,
    fma,
    from_low_bits,
    least,
    load,
    most,
    prefetch,
    sqrt,
    store,
)

PANEL = 6
"""How many rows of a matrix are multiplied at once."""

VECTOR = types.float64[::1]
MATRIX = types.float64[:, ::1]
INDICES = types.intp[::1]
# Types that may be read-only, as a user's points can be, and a model sent from another process.
_POINTS = MATRIX.copy(layout="A", readonly=True)
_VECTOR, _MATRIX, _INDICES = (kind.copy(readonly=True) for kind in (VECTOR, MATRIX, INDICES))

_SHIFT = 1.5 * 2.0**52 + 1023  # adding it rounds to a whole number, biased, in the lowest bits
_EXP = np.array([1 / math.factorial(k) for k in range(13, 1, -1)])
_LOG = np.array([2 / k for k in range(21, 0, -2)])
_LOG2_HIGH = 0.6931471803691238
_LOG2_LOW = 1.9082149292705877e-10
_AHEAD = 96  # rows of the panels, which for thousands of runs come from main memory
_FAR = 300.0  # exp(-300) is as good as zero, and yet no product of two is subnormal

# glibc keeps freed memory only up to the size of the largest block yet freed. Without this one,
# which is never touched, each fit asks the system for its matrices again, and stalls other threads.
np.empty(2**24, dtype=np.uint8)


def blank(rows: int, columns: int) -> Floats:
    """Return zeros whose rows hold `columns` in whole vectors, each starting on a cache line."""
    width = -(-columns // LANES) * LANES
    width += 8 * (width % 128 == 0)  # such rows would all compete for the same places in the cache
    memory = np.zeros(rows * width + 8)
    start = -memory.__array_interface__["data"][0] % 64 // 8
    return memory[start : start + rows * width].reshape(rows, width)


@inlined
def _log(x: Any) -> Any:
    exponent = exponent_bits(x * math.sqrt(2.0)) - 1023.0
    mantissa = x * from_low_bits(_SHIFT - exponent)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    series = fill(_LOG[0])
    for k in range(1, len(_LOG)):
        series = fma(series, ratio * ratio, _LOG[k])
    return fma(exponent, _LOG2_HIGH, fma(exponent, _LOG2_LOW, series * ratio))


@inlined
def _kernel(distance: Any, kernel: int) -> tuple[Any, Any]:
    """Return the correlation at a distance, and its derivative by the square of that."""
    s = distance * distance * 0.5 if kernel == 2 else distance * math.sqrt(3.0 if kernel else 5.0)
    s = least(s, _FAR)
    shifted = fma(s, -1.4426950408889634, _SHIFT)
    halvings = _SHIFT - shifted
    rest = fma(halvings, _LOG2_LOW, fma(halvings, _LOG2_HIGH, s * -1.0))
    # Even and odd terms make two short chains, where Horner's rule would make a long one.
    square = rest * rest
    odd = fill(_EXP[0])
    even = fill(_EXP[1])
    for k in range(2, len(_EXP), 2):
        odd = fma(odd, square, _EXP[k])
        even = fma(even, square, _EXP[k + 1])
    decay = (fma(fma(odd, rest, even), square, rest) + 1.0) * from_low_bits(shifted)
    if kernel == 0:
        return fma(fma(s, 1 / 3, 1.0), s, 1.0) * decay, (s + 1.0) * decay * (-5 / 6)
    if kernel == 1:
        return (s + 1.0) * decay, decay * -1.5
    return decay, decay * -0.5


@compiled(MATRIX, MATRIX, types.intp, MATRIX, MATRIX, types.boolean)
def correlate(
    runs: Floats, points: Floats, kernel: int, values: Floats, slopes: Floats, upper: bool
) -> None:
    """Fill `values` (runs × points) with correlations, and `slopes` with their derivatives.

    `runs` and `points` have a row for each coordinate. `points` and the results come from `blank`;
    pass `values` twice to do without slopes. With `upper`, the lower triangle may be skipped.
    """
    dim, width = points.shape
    for i in range(len(values)):
        for b in range(i // LANES if upper else 0, width // LANES):
            squared = fill(0.0)
            for j in range(dim):
                apart = load(points, j * width + b * LANES) - runs[j, i]
                squared = fma(apart, apart, squared)
            value, slope = _kernel(sqrt(squared), kernel)
            store(slopes, i * width + b * LANES, slope)
            store(values, i * width + b * LANES, value)


@inlined
def _locate(
    points: Floats,
    axes: Floats,
    ridges: Floats,
    trend: Ints,
    runs: Floats,
    terms: int,
    work: Floats,
) -> None:
    """Fill `work` for a vector of points: trend terms, distances and both sets of coordinates."""
    count, dim = points.shape
    n, coordinates = runs.shape
    scaled = terms + n
    centred = scaled + coordinates
    active = coordinates - len(ridges)
    k = 0
    for j in range(dim):
        for b in range(LANES):
            work[centred + j, b] = points[min(b, count - 1), j]
    for j in range(dim):
        x = (load(work, (centred + j) * LANES) - axes[j, 0]) / axes[j, 1]
        if axes[j, 3] != 0.0:
            inside = least(most(x, 0.0), 1.0)
            stretched = inside * axes[j, 4] + 1.0
            x = (_log(stretched) + (x - inside) * axes[j, 4] / stretched) / axes[j, 3]
        x = x - 0.5
        store(work, (centred + j) * LANES, x)
        if terms > 1 + len(trend):
            store(work, (terms - active - dim + j) * LANES, x)
        if axes[j, 2] < math.inf:
            store(work, (scaled + k) * LANES, x / axes[j, 2])
            if terms > 1 + len(trend):
                store(work, (terms - active + k) * LANES, x * x * 4.0 - 1 / 3)
            k += 1
    store(work, 0, fill(1.0))
    for j in range(len(trend)):
        store(work, (1 + j) * LANES, load(work, (centred + trend[j]) * LANES))
    for r in range(len(ridges)):
        x = fill(0.0)
        for j in range(dim):
            x = fma(load(work, (centred + j) * LANES), ridges[r, j], x)
        store(work, (scaled + active + r) * LANES, x)

    # Two runs at a time, and the exponential in a loop of its own, keep the processor busy.
    for pair in range((n + 1) // 2):
        one = np.uintp(2 * pair)
        other = np.uintp(min(2 * pair + 1, n - 1))
        w0 = w1 = fill(0.0)
        for j in range(coordinates):
            x = load(work, (scaled + j) * LANES)
            apart = x - runs[one, j]
            further = x - runs[other, j]
            w0 = fma(apart, apart, w0)
            w1 = fma(further, further, w1)
        store(work, (terms + 2 * pair) * LANES, sqrt(w0))
        store(work, (terms + min(2 * pair + 1, n - 1)) * LANES, sqrt(w1))


@compiled(
    _POINTS, _MATRIX, _MATRIX, _INDICES, _MATRIX, types.intp, _VECTOR, _MATRIX, types.intp,
    types.UniTuple(types.float64, 4), MATRIX, VECTOR, VECTOR,
)  # fmt: skip
def predict(
    points: Floats,
    axes: Floats,
    ridges: Floats,
    trend: Ints,
    runs: Floats,
    kernel: int,
    weights: Floats,
    panels: Floats,
    depth: int,
    units: tuple[float, float, float, float],
    work: Floats,
    means: Floats,
    variances: Floats,
) -> None:
    """Fill in each point's mean, and its variance given the first `depth` runs, unless that is 0.

    `predictor.Predictor` describes the arguments. Each row of `work` is a vector: the trend's
    terms, the correlations with the runs, the scaled coordinates, and the centred ones.
    """
    size = len(points)
    n = len(runs)
    scaled = len(weights)
    terms = scaled - n
    for tile in range((size + LANES - 1) // LANES):
        start = tile * LANES
        count = min(LANES, size - start)
        _locate(points[start : start + count], axes, ridges, trend, runs, terms, work)
        mean = fill(0.0)
        for i in range(n):
            x = _kernel(load(work, (terms + i) * LANES), kernel)[0]
            store(work, (terms + i) * LANES, x)
            mean = fma(x, weights[np.uintp(terms + i)], mean)
        for i in range(terms):
            mean = fma(load(work, i * LANES), weights[i], mean)

        # The trend adds to the variance first. Each panel of runs can then only lower it.
        share = fill(1.0)
        at = 0
        adding = (terms + PANEL - 1) // PANEL if depth else 0
        for panel in range(adding + (depth + PANEL - 1) // PANEL):
            first, length = (0, scaled) if panel < adding else (terms, (panel - adding) * PANEL)
            w0 = w1 = w2 = w3 = w4 = w5 = fill(0.0)
            for k in range(length):
                x = load(work, (first + k) * LANES)
                row = np.uintp(at + k)
                prefetch(panels, (at + k + _AHEAD) * PANEL)
                w0 = fma(x, panels[row, 0], w0)
                w1 = fma(x, panels[row, 1], w1)
                w2 = fma(x, panels[row, 2], w2)
                w3 = fma(x, panels[row, 3], w3)
                w4 = fma(x, panels[row, 4], w4)
                w5 = fma(x, panels[row, 5], w5)
            at += length
            if panel < adding:
                share = share + (w0 * w0 + w1 * w1 + w2 * w2 + w3 * w3 + w4 * w4 + w5 * w5)
                continue
            # Substitution, which keeps a digit more than a product with the inverse would. Each
            # step solves for the first of the sums, and moves the others up.
            for k in range(min(PANEL, n - length)):
                place = (terms + length + k) * LANES
                row = np.uintp(at + k)
                x = (load(work, place) + w0) * panels[row, 0]
                store(work, place, x)
                share = share - x * x
                w0 = fma(x, panels[row, 1], w1)
                w1 = fma(x, panels[row, 2], w2)
                w2 = fma(x, panels[row, 3], w3)
                w3 = fma(x, panels[row, 4], w4)
                w4 = fma(x, panels[row, 5], w5)
            at += PANEL
        store(work, 0, mean * units[1] + units[0])
        store(work, LANES, most(share, 0.0) * units[2] + units[3])
        for b in range(count):
            means[start + b] = work[0, b]
            variances[start + b] = work[1, b]


@inlined
def _tangent(
    points: Floats,
    axes: Floats,
    ridges: Floats,
    trend: Ints,
    runs: Floats,
    kernel: int,
    weights: Floats,
    work: Floats,
) -> None:
    """Leave a vector of means in `work[0]`, and their gradients in the centred points' rows."""
    size, dim = points.shape
    n, coordinates = runs.shape
    scaled = len(weights)
    terms = scaled - n
    centred = scaled + coordinates
    active = coordinates - len(ridges)
    shrunk = terms > 1 + len(trend)
    _locate(points, axes, ridges, trend, runs, terms, work)
    mean = total = fill(0.0)
    for i in range(n):
        value, x = _kernel(load(work, (terms + i) * LANES), kernel)
        weight = weights[np.uintp(terms + i)]
        store(work, (terms + i) * LANES, x * weight)
        mean = fma(value, weight, mean)
        total = fma(x, weight, total)
    for i in range(terms):
        mean = fma(load(work, i * LANES), weights[i], mean)
    for pair in range((coordinates + 1) // 2):
        one = np.uintp(2 * pair)
        other = np.uintp(min(2 * pair + 1, coordinates - 1))
        w0 = w1 = fill(0.0)
        for i in range(n):
            x = load(work, (terms + i) * LANES)
            w0 = fma(x, runs[np.uintp(i), one], w0)
            w1 = fma(x, runs[np.uintp(i), other], w1)
        first = (scaled + 2 * pair) * LANES
        second = (scaled + np.intp(other)) * LANES
        w0 = load(work, first) * total - w0
        w1 = load(work, second) * total - w1
        store(work, first, w0 * 2.0)
        store(work, second, w1 * 2.0)
    own = 0
    for j in range(dim):
        slope = fill(weights[terms - active - dim + j] if shrunk else 0.0)
        if axes[j, 2] < math.inf:
            square = 8.0 * weights[terms - active + own] if shrunk else 0.0
            slope = fma(load(work, (centred + j) * LANES), square, slope)
            slope = slope + load(work, (scaled + own) * LANES) / axes[j, 2]
            own += 1
        for r in range(len(ridges)):
            slope = fma(load(work, (scaled + active + r) * LANES), ridges[r, j], slope)
        for k in range(len(trend)):
            slope = slope + (weights[1 + k] if trend[k] == j else 0.0)
        if axes[j, 3] != 0.0:
            for b in range(LANES):
                work[0, b] = points[min(b, size - 1), j]
            inside = least(most((load(work, 0) - axes[j, 0]) / axes[j, 1], 0.0), 1.0)
            slope = slope * (axes[j, 4] / axes[j, 3]) / fma(inside, axes[j, 4], 1.0)
        store(work, (centred + j) * LANES, slope / axes[j, 1])
    store(work, 0, mean)


@compiled(_POINTS, _VECTOR, _INDICES, MATRIX, MATRIX, types.float64[:, :, ::1])
def tangents(
    points: Floats, numbers: Floats, sizes: Ints, work: Floats, means: Floats, slopes: Floats
) -> None:
    """Fill in several processes' means and gradients, from the arrays of `predictor.Pack`."""
    size, dim = points.shape
    for k in range(means.shape[1]):
        n, coordinates, oblique, scaled, kernel, linear = sizes[:6]
        trend = sizes[6 : 6 + linear]
        sizes = sizes[6 + linear :]
        axes = numbers[: 5 * dim].reshape(dim, 5)
        numbers = numbers[5 * dim :]
        ridges = numbers[: oblique * dim].reshape(oblique, dim)
        numbers = numbers[oblique * dim :]
        runs = numbers[: n * coordinates]
        numbers = numbers[n * coordinates :]
        weights = numbers[:scaled]
        origin = numbers[scaled]
        width = numbers[scaled + 1]
        runs_by_row = runs.reshape(n, coordinates)
        numbers = numbers[scaled + 2 :]
        for tile in range((size + LANES - 1) // LANES):
            start = tile * LANES
            some = points[start : start + LANES]
            _tangent(some, axes, ridges, trend, runs_by_row, kernel, weights, work)
            for b in range(len(some)):
                means[start + b, k] = origin + width * work[0, b]
                for j in range(dim):
                    slopes[start + b, k, j] = width * work[scaled + coordinates + j, b]
