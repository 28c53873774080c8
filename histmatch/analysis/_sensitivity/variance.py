"""Shares of variance. Each function returns arrays by output and input."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from histmatch._types import Bools, Floats
from histmatch.problem.inputs import Categorical
from histmatch.problem.space import Space

BATCHES = 8
Bounded = tuple[Floats, Floats, Floats]
"""An estimate, and the ends of its interval."""


def constant(values: Floats) -> Bools:
    """Tell which columns vary by no more than rounding."""
    return np.asarray(np.ptp(values, axis=0) <= 1e-13 * np.abs(values).max(axis=0))


def _bounded(value: Floats, reach: Floats) -> Bounded:
    return np.clip(value, 0, 1), np.clip(value - reach, 0, 1), np.clip(value + reach, 0, 1)


def sobol_design(dim: int, size: int, rng: np.random.Generator) -> Floats:
    """Return Saltelli's pages of `size` points: B, A, then A with each column from B in turn."""
    from scipy.stats import qmc

    both = qmc.Sobol(2 * dim, bits=64, rng=int(rng.integers(2**63))).random(size)
    pages = np.tile(both[:, :dim], (dim + 2, 1, 1))
    pages[0] = both[:, dim:]
    for j in range(dim):
        pages[2 + j, :, j] = pages[0, :, j]
    return pages


def sobol(batch: Callable[[int], Floats], confidence: float) -> dict[str, Bounded]:
    """Estimate Sobol indices. `batch(k)` gives outputs by page of a design, point and output.

    The points of one Sobol sequence are not independent, so a bootstrap of them would misjudge
    the error. Independently scrambled batches show it directly, through their jackknife.
    """
    from scipy.stats import sobol_indices, t

    parts = []
    variances = []
    flat = []
    for k in range(BATCHES):
        pages = batch(k)
        _, size, count = pages.shape
        base = pages[:2].reshape(-1, count)
        # scipy fails on one input with one output, so the first output is given twice.
        f = np.ascontiguousarray(pages.transpose(0, 2, 1)[:, [0, *range(count)]])
        found = sobol_indices(func={"f_B": f[0], "f_A": f[1], "f_AB": f[2:]}, n=size)
        variances.append(base.var(axis=0)[:, None])
        indices = np.reshape([found.first_order, found.total_order], (2, count + 1, -1))[:, 1:]
        parts.append(indices * variances[-1])
        flat.append(constant(base))
    # Variances are pooled before dividing, since a mean of ratios is biased for skewed outputs.
    part = np.array(parts)
    variance = np.array(variances)[:, None]
    value = part.sum(axis=0) / (variance.sum(axis=0) + 1e-300)
    left_out = (part.sum(axis=0) - part) / (variance.sum(axis=0) - variance + 1e-300)
    reach = t.isf((1 - confidence) / 2, BATCHES - 1) * np.sqrt((BATCHES - 1) * left_out.var(axis=0))
    value[:, np.all(flat, axis=0)] = np.nan
    return {"first": _bounded(value[0], reach[0]), "total": _bounded(value[1], reach[1])}


def correlation_ratio(
    space: Space, points: pd.DataFrame, values: Floats, worth: float, confidence: float
) -> Bounded:
    """Estimate Var(E[y | x]) / Var(y) for each input from any sample, by slicing along it.

    Each slice has a line, since a level would miss the trend in a long tail. The estimate is the
    adjusted R², which is free of the share that slices explain by chance.
    """
    from scipy.sparse import csr_array
    from scipy.stats import rankdata, t

    n = len(points)
    flat = constant(values)
    y = (values - values.mean(axis=0)) / np.where(flat, 1, values.std(axis=0))
    size = n * worth
    slices = max(round(np.sqrt(size) * 0.5), 2)
    ratio, reach = np.empty((2, values.shape[1], len(space)))
    for j, (name, kind) in enumerate(space.items()):
        codes, distinct = pd.factorize(points[name])
        x = np.zeros(n)
        if not isinstance(kind, Categorical) and len(distinct) > 2 * slices:
            x = points[name].to_numpy(dtype=float)
            codes = pd.factorize(np.floor((rankdata(x) - 0.5) * slices / n))[0]
            x = np.log(x) if kind.log and x.min() > 0 else x
        counts = np.bincount(codes)
        average = csr_array((1 / counts[codes], (codes, np.arange(n))))
        x = (x - x.mean()) / (x.std() or 1)
        x -= (average @ x)[codes]
        spread = average @ x**2
        sloped = spread > 1e-20
        slopes = average @ (x[:, None] * y) / np.where(sloped, spread, np.inf)[:, None]
        within = (y - (average @ y)[codes] - x[:, None] * slopes[codes]) ** 2
        fitted = len(counts) + int(sloped.sum())
        left = within.mean(axis=0) * (n - 1) / max(n - fitted, 1)
        ratio[:, j] = np.where(flat | (fitted >= n), np.nan, 1 - left)
        # The delta method's error vanishes for an idle input, where only this one remains.
        chance = 2 * (fitted - 1) * (left / size) ** 2
        squares = (left * y**2 - within * n / max(n - fitted, 1)) ** 2
        # A long tail makes the error itself uncertain: Satterthwaite's degrees of freedom.
        freedom = 2 * size * squares.mean(axis=0) ** 2 / (squares.var(axis=0) + 1e-300)
        factor = t.isf((1 - confidence) / 2, np.clip(freedom, 2, max(size, 2)))
        reach[:, j] = factor * np.sqrt(squares.mean(axis=0) / size + chance)
    return _bounded(ratio, reach)


def widened(index: Bounded, emulator_share: Floats) -> Bounded:
    """Widen intervals by the most that an emulator's error of this size could move an index.

    An index is the squared sine of an angle between the output and a subspace of functions, and
    an error with the share s of the variance turns the output by at most arcsin √s.
    """
    turn = np.arcsin(np.sqrt(emulator_share))[:, None]
    low, high = (
        np.sin(np.clip(np.arcsin(np.sqrt(end)) + sign * turn, 0, np.pi / 2)) ** 2
        for end, sign in ((index[1], -1), (index[2], 1))
    )
    return index[0], np.minimum(low, index[1]), np.maximum(high, index[2])
