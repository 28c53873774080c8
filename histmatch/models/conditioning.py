"""The chance that a multivariate Student-t vector lies in a box, by sequential conditioning.

The method is Mendell and Elston's: take the limit that binds most, multiply by its chance, update
the other outputs' means and variances as if the truncated output were still normal, and repeat. For
Student-t errors each step also updates the scale that all outputs share. It needs no random
numbers, so the same point always gets the same chance.
"""

import math

import numpy as np
from numba import types

from histmatch._types import Floats, Ints
from histmatch.emulators._process.compiler import compiled, inlined

_MOST_LIMITS = 40  # those that bind less are mostly implied by these
_MOST_CANDIDATES = 100  # the outputs nearest their limits, from which those are taken
_SLACK = 15.0  # scales: so distant a limit is passed once in ten thousand times
_TWINS = 0.95  # the correlation from which an output's looser limit is implied by the other's

_MATRIX = types.float64[:, ::1]
_VECTOR = types.float64[::1]
_INDICES = types.int64[:, ::1]


@inlined
def _below(z: float) -> float:
    return 0.5 * math.erfc(-z / math.sqrt(2.0))


@inlined
def _between(low: float, high: float) -> float:
    """Return a standard normal's chance of an interval, accurately in either tail."""
    if low > 0:
        return float(_below(-low) - _below(-high))
    return float(_below(high) - _below(low))


@inlined
def _normal_score(t: float, degrees: float) -> float:
    """Return Wallace's approximation to the normal score of a Student-t value."""
    size = math.sqrt(degrees * math.log1p(t * t / degrees))
    return math.copysign(size * (8 * degrees + 1) / (8 * degrees + 3), t)


@inlined
def _truncated(low: float, high: float) -> tuple[float, float]:
    """Return the mean of a standard normal within an interval, and the variance that it loses."""
    mass = _between(low, high) * math.sqrt(2 * math.pi)
    at_low = math.exp(-low * low / 2) / mass
    at_high = math.exp(-high * high / 2) / mass
    mean = at_low - at_high
    lost = mean * mean + high * at_high - low * at_low
    return mean, min(max(lost, 0.0), 1.0)


def tightest(lower: Floats, upper: Floats) -> Ints:
    """Return, for each row of limits, the outputs that are worth conditioning on."""
    count = min(lower.shape[1], _MOST_CANDIDATES)
    nearest = np.argpartition(np.minimum(-lower, upper), count - 1, axis=1)
    return np.sort(nearest[:, :count], axis=1).astype(np.int64)


@compiled(
    _MATRIX, _MATRIX, _INDICES, _MATRIX, types.float64, types.int64, _VECTOR, _MATRIX, _MATRIX
)
def within_box(
    lower: Floats,
    upper: Floats,
    candidates: Ints,
    correlation: Floats,
    degrees: float,
    directions: int,
    log_chance: Floats,
    by_mean: Floats,
    by_log_scale: Floats,
) -> None:
    """Fill `log_chance` for each row of finite, standardised limits of its `candidates`.

    A limit's chance is that of a centred interval as wide, times a factor for being off centre.
    Only the narrowest `directions` limits are charged with the first.

    If `by_mean` and `by_log_scale` have rows, they get the log chance's approximate derivatives by
    each output's standardised mean and by the logarithm of its scale.
    """
    size, outputs = candidates.shape
    low = np.empty(outputs)
    high = np.empty(outputs)
    related = np.empty(outputs)
    most = min(outputs, _MOST_LIMITS)
    mean = np.empty(outputs)
    variance = np.empty(outputs)
    loadings = np.empty((most, outputs))
    taken = np.empty(most, dtype=np.int64)
    sds = np.empty(most)
    shifts = np.empty(most)
    losses = np.empty(most)
    centred = np.empty(most)
    charged = np.empty(most)
    for point in range(size):
        columns = candidates[point]
        for k in range(outputs):
            low[k] = lower[point, columns[k]]
            high[k] = upper[point, columns[k]]
            mean[k] = 0.0
            variance[k] = 1.0
        freedom = degrees
        squares = degrees
        total = 0.0
        steps = 0
        while steps < most:
            scale = math.sqrt(squares / freedom)
            output = -1
            room = _SLACK * scale
            for k in range(outputs):
                own = min(mean[k] - low[k], high[k] - mean[k]) / math.sqrt(variance[k])
                if own < room:
                    output = k
                    room = own
            if output < 0:
                break

            sd = math.sqrt(variance[output])
            start = (low[output] - mean[output]) / sd
            end = max((high[output] - mean[output]) / sd, start + 1e-4 * (1 + abs(start)))
            low_score = _normal_score(start / scale, freedom)
            high_score = _normal_score(end / scale, freedom)
            chance = _between(low_score, high_score)
            total += math.log(max(chance, 1e-300))
            if most > directions:
                half = _normal_score((end - start) / 2 / scale, freedom)
                centred[steps] = math.log(max(math.erf(half / math.sqrt(2.0)), chance, 1e-300))

            # An output that must err far to meet its limit makes a larger common scale likely.
            scale = math.sqrt((squares + min(room, 0.0) ** 2) / freedom)
            shift, loss = _truncated(start / scale, end / scale)
            # Limits that only the long tails pass take more variance than a normal would lose.
            if chance > 1e-12:
                loss = max(loss, _truncated(low_score, high_score)[1])
            shift *= scale
            squares += shift * shift
            freedom += loss

            own_loadings = loadings[steps]
            for k in range(outputs):
                related[k] = correlation[columns[output], columns[k]]
                own_loadings[k] = related[k]
            for earlier in range(steps):
                weight = loadings[earlier, output] * losses[earlier]
                for k in range(outputs):
                    own_loadings[k] -= weight * loadings[earlier, k]
            for k in range(outputs):
                own_loadings[k] /= sd
                mean[k] += own_loadings[k] * shift
                variance[k] = max(variance[k] - own_loadings[k] ** 2 * loss, 1e-12)

            # Treated as normal, a truncated output would be charged again for each of its twins.
            least = low[output]
            greatest = high[output]
            for k in range(outputs):
                if related[k] > _TWINS:
                    low[k] = -1e100 if low[k] <= least else low[k]
                    high[k] = 1e100 if high[k] >= greatest else high[k]
            taken[steps] = output
            sds[steps] = sd
            shifts[steps] = shift
            losses[steps] = loss
            steps += 1
        for step in range(steps):
            narrower = 0
            for other in range(steps if steps > directions else 0):
                tied = centred[other] == centred[step] and other < step
                narrower += centred[other] < centred[step] or tied
            charged[step] = narrower < directions
            if not charged[step]:
                total -= centred[step]
        log_chance[point] = min(total, 0.0)

        for step in range(steps - 1, -1, -1) if len(by_mean) else range(0, 0, -1):
            output = taken[step]
            onward = 0.0
            for later in range(step + 1, steps):
                other = taken[later]
                onward += by_mean[point, columns[other]] * loadings[step, other]
            slope = (shifts[step] * freedom / squares - onward * losses[step]) / sds[step]
            by_mean[point, columns[output]] = slope
            by_log_scale[point, columns[output]] = (
                slope * mean[output] - losses[step] * charged[step]
            )
