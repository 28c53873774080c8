"""How far rounding may have moved a column's numbers, and which rows agree within that."""

from decimal import Decimal

import numpy as np

from histmatch._types import Floats, Ints

_SAMPLE = 300
_PARSING = 1e-12  # relative; some CSV parsers are not exact
_SINGLE = 2.0**-23


def _column_digits(sizes: Floats) -> tuple[int, int]:
    """Return the most decimals and the most significant digits that the column shows."""
    sample = np.unique(sizes[:: max(1, len(sizes) // _SAMPLE)])
    shown = [Decimal(f"{size:.15g}").normalize().as_tuple() for size in sample.tolist()]
    decimals = max(0, *(-int(number.exponent) for number in shown))
    digits = max(len(number.digits) for number in shown)
    # No format keeps under three digits, and one or two round numbers say nothing of the format.
    return decimals, max(digits, 3 if len(sample) > 2 else 6)


def rounding(values: Floats) -> Floats:
    """Return half a unit of the last digit that each value was probably written with.

    Trailing zeros are lost, so 0.5 among 0.123 and 0.456 is taken to mean 0.500. Both a fixed
    number of decimals and a fixed number of digits are allowed for.
    """
    slack = np.zeros(len(values))
    finite = np.isfinite(values)
    sizes = np.abs(values[finite])
    if not len(sizes):
        return slack
    decimals, digits = _column_digits(sizes)
    unit = 10.0 ** np.floor(np.log10(np.maximum(sizes, 1e-300)))
    half = np.maximum(0.5 * 10.0**-decimals, 5 * 10.0**-digits * unit)
    # Spreadsheets fit each number to a width, so a short one may be rounded more than the rest.
    short = (sizes % 1 != 0) | (sizes >= 1e11)
    for count in range(5, 13):
        scaled = sizes / unit * 10.0 ** (count - 1)
        ends = short & (np.abs(scaled - np.rint(scaled)) <= 1e-15 * scaled)
        half[ends] = np.maximum(half[ends], 5 * 10.0**-count * unit[ends])
        short &= ~ends
    slack[finite] = half
    return slack


def _padding(values: Floats, relative: float) -> Floats:
    return relative * np.abs(np.where(np.isfinite(values), values, 0))


def input_slack(values: Floats, spread: float, share: float) -> Floats:
    """Return how far an input may be from the design's, at most `share` of the prior's spread."""
    # A simulator that reads single precision prints digits that the design never had.
    single = np.minimum(_padding(values, _SINGLE), 1e-3 * spread)
    return np.minimum(rounding(values) + single, share * spread) + _padding(values, _PARSING)


def output_slack(values: Floats) -> Floats:
    """Return how far an output may be from an earlier telling of it.

    Round numbers are more often exact than coarsely rounded: 3 and 3.4 are a conflict.
    """
    finite = values[np.isfinite(values)]
    if not len(finite):
        return np.zeros(len(values))
    whole = not (finite % 1).any()
    largest = np.abs(finite).max()
    single = not whole and largest < 1e38 and (finite.astype(np.float32) == finite).all()
    slack = np.minimum(rounding(values), (5e-4 if whole else 1e-2) * largest)
    return np.asarray(slack + _padding(values, _SINGLE if single else _PARSING))


def distinct_rows(matrix: Floats) -> tuple[Ints, list[list[int]]]:
    """Return the first of each distinct row, and the rows equal to it."""
    groups: dict[bytes, list[int]] = {}
    for i, row in enumerate(np.ascontiguousarray(matrix + 0.0)):  # adding zero turns -0.0 to 0.0
        groups.setdefault(row.tobytes(), []).append(i)
    members = list(groups.values())
    return np.array([rows[0] for rows in members], dtype=np.intp), members


def near_pairs(rows: Floats, slack: Floats, pool: Floats) -> tuple[Ints, Ints, Floats]:
    """Find every pair of a row and a row of `pool` within its slack in all columns.

    Returns the two positions and a distance, which is zero for equal rows, nearest first.
    """
    from scipy.spatial import KDTree

    none = np.empty(0, dtype=np.intp)
    if not len(rows) or not len(pool):
        return none, none, np.empty(0)
    # In ranks, boxes are of like size whatever the scale of a column, and a tree finds them fast.
    ranks = np.empty(pool.shape)
    low = np.empty(rows.shape)
    high = np.empty(rows.shape)
    for j in range(rows.shape[1]):
        levels, ranks[:, j] = np.unique(pool[:, j], return_inverse=True)
        with np.errstate(over="ignore"):
            low[:, j] = np.searchsorted(levels, rows[:, j] - slack[:, j], side="left")
            high[:, j] = np.searchsorted(levels, rows[:, j] + slack[:, j], side="right") - 1
    live = np.flatnonzero((low <= high).all(axis=1))
    if not len(live):
        return none, none, np.empty(0)
    low = low[live]
    high = high[live]
    reach = (high - low) / 2 + 0.25
    scale = reach.mean(axis=0)
    hits = KDTree(ranks / scale, balanced_tree=False).query_ball_point(
        (low + high) / 2 / scale, (reach / scale).max(axis=1), p=np.inf
    )
    i = np.repeat(np.arange(len(live)), [len(hit) for hit in hits])
    k = np.array([other for hit in hits for other in hit], dtype=np.intp)
    inside = ((low[i] <= ranks[k]) & (ranks[k] <= high[i])).all(axis=1)
    i = live[i[inside]]
    k = k[inside]
    differ = rows[i] != pool[k]
    gaps = np.zeros(differ.shape)
    gaps[differ] = np.abs(rows[i][differ] - pool[k][differ]) / slack[i][differ]
    distance = gaps.max(axis=1, initial=0)
    order = np.lexsort((k, i, distance))
    return i[order], k[order], distance[order]
