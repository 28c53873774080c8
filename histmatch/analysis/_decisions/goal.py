"""How good a decision is over a sample, and the search for the best."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from histmatch._types import Floats, Ints
from histmatch.problem.cube import Cube
from histmatch.problem.designs import prior_draws

CRITERIA = ("mean", "mean_sd", "worst", "quantile", "cvar")
Outcomes = Callable[[Floats, Ints], Floats]
"""From decisions in the cube and rows of the sample to outputs, shaped (decision, row, output)."""
_CELLS = 250_000  # pairs of a decision and a row that are held at once


@dataclass(frozen=True, eq=False)
class Goal:
    """A criterion on the first output, and limits that the others must meet together.

    `names` are those outputs. `sign` is 1 to minimise and -1 to maximise.
    """

    names: tuple[str, ...]
    criterion: str
    sign: float
    penalty: float
    level: float
    low: Floats
    high: Floats
    share: float = 0.95

    @property
    def words(self) -> str:
        """The criterion, for a reader."""
        if self.criterion == "mean_sd":
            return f"mean {'+' if self.sign > 0 else '-'} {self.penalty:g} sd"
        return {
            "quantile": f"{100 * (self.share if self.sign > 0 else 1 - self.share):.4g}% quantile",
            "cvar": f"mean of the worst {100 * (1 - self.share):.4g}%",
            "worst": "worst case",
        }.get(self.criterion, "mean")

    def value(self, outputs: Floats) -> Floats:
        """Return the criterion of each decision, such that lower is better."""
        costs = self.sign * outputs[:, :, 0]
        if self.criterion == "worst":
            return np.asarray(costs.max(axis=1))
        if self.criterion in ("quantile", "cvar"):
            edge = np.quantile(costs, self.share, axis=1, method="inverted_cdf")
            beyond = np.maximum(costs - edge[:, None], 0).mean(axis=1) / (1 - self.share)
            return np.asarray(edge + beyond if self.criterion == "cvar" else edge)
        spread = costs.std(axis=1) if self.criterion == "mean_sd" else 0.0
        return np.asarray(costs.mean(axis=1) + self.penalty * spread)

    def excess(self, outputs: Floats, scale: Floats | float = 1.0) -> Floats:
        """Return how far each row lies beyond its worst limit; negative if it meets them all."""
        beyond = np.maximum(self.low - outputs[:, :, 1:], outputs[:, :, 1:] - self.high) / scale
        return np.asarray(beyond.max(axis=2, initial=-1e300))

    def shortfall(self, outputs: Floats, scale: Floats) -> Floats:
        """Return a quantile of `excess`: at most 0 just when enough rows meet the limits.

        Unlike the share of such rows, it has a slope for a search to follow.
        """
        rank = max(math.ceil(self.level * outputs.shape[1] - 1e-9), 1) - 1
        return np.partition(self.excess(outputs, scale), rank, axis=1)[:, rank]

    def chance(self, outputs: Floats) -> Floats:
        """Return the share of the rows that meet every limit."""
        return np.asarray((self.excess(outputs) <= 0).mean(axis=1))


def in_parts(
    outcomes: Outcomes, unit: Floats, rows: Ints, measure: Callable[[Floats], tuple[Floats, ...]]
) -> Floats:
    """Return a row of `measure`s for each decision, without holding all the outputs."""
    parts = np.array_split(unit, min(1 + len(unit) * len(rows) // _CELLS, len(unit)))
    return np.vstack([np.column_stack(measure(outcomes(part, rows))) for part in parts])


def search(
    outcomes: Outcomes, cube: Cube, goal: Goal, rows: Ints, rng: np.random.Generator
) -> Floats:
    """Return the best decision that meets the limits, or else the one that comes nearest.

    Differential evolution minds neither the kinks of a worst case or a quantile, nor discrete
    decisions, nor local optima.
    """
    from scipy.optimize import NonlinearConstraint, OptimizeResult, differential_evolution

    dim = cube.dim
    known = dict[bytes, Floats]()
    size = max(12, 8 * dim)
    first = prior_draws(cube, 3 * size, rng)
    scale = outcomes(first, rows[:4])[:, :, 1:].std(axis=(0, 1))
    scale = np.where(scale > 0, scale, 1)

    def judge(columns: Floats) -> Floats:
        """Return the criterion and the shortfall of decisions given as columns."""
        unit = np.reshape(columns, (dim, -1)).T
        keys = [features.tobytes() for features in cube.features(unit)]
        new: Mapping[bytes, int] = {key: k for k, key in enumerate(keys) if key not in known}
        if new:
            fresh = unit[list(new.values())]
            results = np.full((len(new), 2), 1e100)
            allowed = cube.allowed(fresh)
            if allowed.any():
                results[allowed] = in_parts(
                    outcomes,
                    fresh[allowed],
                    rows,
                    lambda outputs: (goal.value(outputs), goal.shortfall(outputs, scale)),
                )
            known.update(zip(new, results, strict=True))
        return np.array([known[key] for key in keys]).reshape(-1, 2).T

    def settled(intermediate_result: OptimizeResult) -> bool:
        return bool(np.ptp(cube.features(intermediate_result.population), axis=0).max() < 1e-6)

    values, shortfalls = judge(first.T)
    found = differential_evolution(
        lambda columns: judge(columns)[0],
        [(0, 1)] * dim,
        constraints=NonlinearConstraint(lambda columns: judge(columns)[1:], -np.inf, 0),
        init=first[np.lexsort([values, np.maximum(shortfalls, 0)])[:size]],
        strategy="randtobest1bin",
        recombination=0.9,
        maxiter=100 * (dim + 1),
        tol=0,
        atol=1e-11 * float(np.subtract(*np.quantile(values, [0.75, 0.25]))),
        callback=settled,
        polish=False,
        vectorized=True,
        updating="deferred",
        seed=rng,
    )
    return np.asarray(found.x)
