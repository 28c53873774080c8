"""A response surface in the decisions and the uncertain inputs, to stand in for a costly model."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from histmatch._errors import InputError
from histmatch._types import Floats, Ints
from histmatch.emulators._process.gaussian_process import GaussianProcess
from histmatch.problem.cube import Cube
from histmatch.problem.designs import farthest_first, initial_design

SURFACES = ("quadratic", "emulator")
Paired = Callable[[Floats, Ints], Floats]
"""From decisions in the cube, each with one row of the sample, to a row of outputs for each."""


def _quadratic(features: Floats) -> Floats:
    terms = np.column_stack([np.ones(len(features)), 2 * features - 1])
    left, right = np.triu_indices(terms.shape[1])
    return np.asarray(terms[:, left] * terms[:, right])


class Surface:
    """Spends `runs` calls of `model`: most to learn, some near the optimum, a tenth as a check."""

    def __init__(
        self, kind: str, model: Paired, cube: Cube, sample: pd.DataFrame, runs: int | None
    ) -> None:
        self._kind = kind
        self._model = model
        self._cube = cube
        numbers = pd.get_dummies(sample, drop_first=True) if sample.shape[1] else sample
        values = numbers.to_numpy(dtype=float)
        values = values[:, np.ptp(values, axis=0) > 0]
        self._sample = (values - values.min(axis=0)) / np.ptp(values, axis=0)
        dim = self._features(np.zeros((1, cube.dim)), np.zeros(1, dtype=np.intp)).shape[1]
        least = max((dim + 1) * (dim + 2) * 3 // 4 if kind == "quadratic" else 3 * dim, 10)
        self._runs = max(30 * dim, least) if runs is None else runs
        if self._runs < least:
            raise InputError(f"this surface needs runs of at least {least}; got {self._runs}.")
        self._seen: list[tuple[Floats, Floats]] = []

    def _features(self, unit: Floats, rows: Ints) -> Floats:
        return np.hstack([self._cube.features(unit), self._sample[rows]])

    def _rows(self, count: int, rng: np.random.Generator) -> Ints:
        """Choose rows of which half are extreme, since worst cases and quantiles lie there."""
        far = farthest_first(self._sample, min(count // 2, len(self._sample)))
        usual = rng.integers(len(self._sample), size=count - len(far))
        return rng.permutation(np.append(far, usual))

    def _learn(self, unit: Floats, rng: np.random.Generator) -> None:
        rows = self._rows(len(unit), rng)
        self._seen.append((self._features(unit, rows), self._model(unit, rows)))
        features, outputs = map(np.vstack, zip(*self._seen, strict=True))
        if self._kind == "quadratic":
            self._weights = np.linalg.lstsq(_quadratic(features), outputs, rcond=None)[0]
        else:
            self._processes = [GaussianProcess().fit(features, y) for y in outputs.T]

    def explore(self, rng: np.random.Generator) -> None:
        """Learn from decisions spread over their ranges."""
        count = self._runs - 3 * (self._runs // 10)
        design = initial_design(self._cube, count, "lhs", rng)
        self._learn(design[np.arange(count) % len(design)], rng)

    def refine(self, best: Floats, rng: np.random.Generator) -> None:
        """Learn from decisions near `best`."""
        unit = np.clip(best + 0.05 * rng.standard_normal((2 * (self._runs // 10), len(best))), 0, 1)
        self._learn(np.where(self._cube.allowed(unit)[:, None], unit, best), rng)

    def check(self, best: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return the root mean square error on fresh runs at `best`, and each output's range."""
        rows = rng.integers(len(self._sample), size=self._runs // 10)
        unit = np.tile(best, (len(rows), 1))
        errors = self(unit, rows) - self._model(unit, rows)
        return np.sqrt((errors**2).mean(axis=0)), np.ptp(self._seen[0][1], axis=0)

    def __call__(self, unit: Floats, rows: Ints) -> Floats:
        features = self._features(unit, rows)
        if self._kind == "emulator":
            return np.column_stack([process.predict(features)[0] for process in self._processes])
        parts = np.array_split(features, 1 + len(features) // 10_000)
        return np.vstack([_quadratic(part) @ self._weights for part in parts])
