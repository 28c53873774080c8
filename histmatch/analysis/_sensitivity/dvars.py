"""D-VARS (Sheikholeslami and Razavi 2020): integrated variograms from any set of runs.

The output is taken as a stationary process with correlation ∏ max(0, 1 − φⱼ|hⱼ|), fitted by
maximum likelihood. Along input j its variogram is σ² min(1, φⱼh). The input's ratio is the
integral of that, up to half its range, over the sum of all inputs' integrals.
"""

import numpy as np

from histmatch._types import Floats
from histmatch.problem.inputs import Categorical
from histmatch.problem.space import Space

MOST_RUNS = 400
_REACH = 0.5


def distances(space: Space, unit: Floats) -> Floats:
    """Return how far apart each pair of runs is, for each input. Categories are equally far."""
    first, second = np.tril_indices(len(unit), -1)
    apart = np.abs(unit.T[:, first] - unit.T[:, second])
    for row, kind in zip(apart, space.values(), strict=True):
        if isinstance(kind, Categorical):
            row[:] = _REACH * (row > 0)
    return np.asarray(apart)


def deviance(logs: Floats, apart: Floats, y: Floats) -> tuple[float, Floats]:
    """Return log|R| + n log(eᵀR⁻¹e) and its gradient, given log φ and the log of a nugget."""
    from scipy.linalg import cho_factor, cho_solve

    n = len(y)
    pairs = np.tril_indices(len(y), -1)
    nugget = np.exp(logs[-1])
    factors = np.maximum(1 - np.exp(logs[:-1, None]) * apart, 1e-300)
    product = factors.prod(axis=0)
    matrix = np.eye(n) * (1 + nugget)
    matrix[pairs] = product
    factor = cho_factor(matrix, lower=True, check_finite=False)
    inverse = cho_solve(factor, np.eye(n), check_finite=False)
    errors = y - inverse.sum(axis=0) @ y / inverse.sum()
    weights = inverse @ errors
    squares = errors @ weights
    pull = inverse - n / squares * np.outer(weights, weights)
    slopes = np.where(factors > 1e-300, (factors - 1) * (product / factors), 0)
    gradient = np.append(2 * slopes @ pull[pairs], nugget * np.trace(pull))
    return float(2 * np.log(np.diag(factor[0])).sum() + n * np.log(squares)), gradient


def integrals(phi: Floats) -> Floats:
    """Integrate min(1, φh) from 0 to half the range."""
    level = np.minimum(1 / phi, _REACH)
    return np.asarray(phi * level**2 / 2 + _REACH - level)


def ratios(apart: Floats, y: Floats) -> Floats:
    """Return each input's share of the integrated variograms. One that never varies has NaN."""
    from scipy.optimize import minimize

    varies = apart.any(axis=1)
    dim = int(varies.sum())
    y = (y - y.mean()) / y.std()
    # The nugget lets replicates and noisy runs in; for a smooth simulator it falls to its bound.
    bounds = [(np.log(1e-7), np.log(50))] * dim + [(np.log(1e-9), np.log(10))]
    fits = [
        minimize(
            deviance,
            np.log([*[phi] * dim, nugget]),
            args=(apart[varies], y),
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options={"maxiter": 100, "ftol": 1e-7},
        )
        for phi, nugget in ((0.5 / dim, 1e-2), (0.8, 1e-4))
    ]
    each = np.full(len(apart), np.nan)
    each[varies] = integrals(np.exp(min(fits, key=lambda fit: fit.fun).x[:-1]))
    return np.asarray(each / np.nansum(each))
