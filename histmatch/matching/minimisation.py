"""A global search of the unit cube for the lowest score."""

from collections.abc import Callable

import numpy as np

from histmatch._types import Floats


def minimise(
    score: Callable[[Floats], Floats], pool: Floats, rng: np.random.Generator, enough: float
) -> tuple[Floats, float]:
    """Search the cube by differential evolution from the best of `pool`; stop at `enough`."""
    from scipy.optimize import differential_evolution

    def damped(columns: Floats) -> Floats:
        return np.log1p(np.minimum(score(np.atleast_2d(columns.T)), 1e300))

    size = int(np.clip(8 * pool.shape[1], 24, 100))
    found = differential_evolution(
        damped,
        [(0, 1)] * pool.shape[1],
        init=pool[np.argsort(damped(pool.T), kind="stable")[:size]],
        strategy="currenttobest1bin",
        recombination=0.9,
        maxiter=150,
        tol=1e-4,
        callback=lambda intermediate_result: bool(intermediate_result.fun <= np.log1p(enough)),
        polish=False,
        vectorized=True,
        updating="deferred",
        rng=int(rng.integers(2**63)),
    )
    return found.x, float(np.expm1(found.fun))
