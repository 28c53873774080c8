"""How much a stochastic output scatters, as a function of the inputs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import digamma, polygamma

from histmatch._types import Floats
from histmatch.emulators.process.gaussian_process import GaussianProcess
from histmatch.emulators.process.preparation import LEAST_RUNS

_SMOOTH = GaussianProcess(trend="constant", warp=False, restarts=0)


@dataclass(frozen=True, eq=False)
class Noise:
    """A process on the logarithm of the variance, times `level`; or `level` alone."""

    process: GaussianProcess | None
    level: float
    seen: dict[str, Any]

    @classmethod
    def fit(cls, inputs: Floats, means: Floats, scatter: Floats, counts: Floats) -> "Noise":
        """Learn from each setting's mean, sample variance and number of replicates."""
        dof, squares = counts - 1.0, scatter.astype(float)
        single = counts == 1
        if (~single).sum() < max(2 * LEAST_RUNS, len(counts) / 4):
            # With few replicates, a run's distance from what the others predict stands in.
            rough = _SMOOTH._with().fit(inputs, means, bounds=(0.0, 1.0))
            mean, variance = rough.leave_one_out()
            share = np.maximum(rough.hyperparameters["nugget_variance"] / (variance + 1e-300), 0.25)
            squares[single], dof[single] = (share * (means - mean) ** 2)[single], 1.0
        seen = {"squares": squares.tolist(), "dof": dof.tolist()}
        return cls.restore(inputs, {"seen": seen, "process": None})

    @classmethod
    def restore(cls, inputs: Floats, recipe: dict[str, Any]) -> "Noise":
        """Rebuild from a `recipe`, searching for the process if that has none."""
        squares, dof = (np.array(recipe["seen"][key]) for key in ("squares", "dof"))
        inputs, squares, dof = inputs[dof > 0], squares[dof > 0], dof[dof > 0]
        pooled = float(dof @ squares / dof.sum())
        if (squares > 0).sum() < LEAST_RUNS:
            return cls(None, pooled, recipe["seen"])
        # The log of a sample variance is biased low, by an amount and with a spread that are known.
        floor = np.quantile(squares[squares > 0], 0.1) / 4
        logs = np.log(np.maximum(squares, floor)) - digamma(dof / 2) + np.log(dof / 2)
        start = recipe["process"]
        spread = polygamma(1, dof / 2) + 0.02
        process = _SMOOTH._with()._learn(inputs, logs, spread, (0.0, 1.0), start, start is None)
        # Outputs that are not normal bias it further; the mean ratio puts that right.
        ratios = squares / cls(process, 1.0, {})(inputs)
        return cls(process, max(float(np.mean(ratios)), 1.0), recipe["seen"])

    def __call__(self, points: Floats, *, generous: bool = False) -> Floats:
        """Return the variance of a single run at each point; if `generous`, one error higher."""
        if self.process is None:
            return np.full(len(points), self.level)
        mean, variance = self.process.predict(points)
        variance = np.minimum(variance, 4)
        return np.asarray(self.level * np.exp(mean + variance / 2 + generous * np.sqrt(variance)))

    def recipe(self) -> dict[str, Any]:
        """Return plain data from which `restore` rebuilds this model."""
        return {"seen": self.seen, "process": self.process and self.process._recipe()}
