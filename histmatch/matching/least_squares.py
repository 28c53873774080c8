"""Where the emulators' best guesses fit the targets best."""

import numpy as np

from histmatch._threads import one_blas_thread
from histmatch._types import Floats
from histmatch.matching.scoring import Scorer
from histmatch.samplers._chains.moves import in_cube

_STEP = 1e-5  # of a finite difference in the unit cube


class EmulatedFit:
    """Least squares on a wave's emulators. Unknown errors have their best estimates."""

    def __init__(self, scorer: Scorer) -> None:
        self._scorer = scorer
        self.table = scorer.settings.estimated_table(scorer.emulator_set.names, fitting=True)

    def outputs(self, unit: Floats) -> Floats:
        """Return the best guesses. An output without a model is taken to meet its target."""
        features = self._scorer.cube.features(unit)
        values = np.tile(np.clip(0, self.table.low, self.table.high), (len(unit), 1))
        for group in self._scorer.emulator_set.groups:
            values[:, group.columns] = group.guess(features)
        return values

    def residuals(self, outputs: Floats) -> Floats:
        """Return rows whose sums of squares are to be least."""
        found = self.table.residuals(outputs, self._scorer.training.tolerances)
        return np.clip(found, -1e50, 1e50)

    def best_runs(self, n: int) -> Floats:
        """Return the settings of the `n` runs in the space that fit best, from the best."""
        runs = self._scorer.runs
        rows = np.flatnonzero(runs.having() & in_cube(runs.unit))
        rows = rows[self._scorer.cube.allowed(runs.unit[rows])]
        costs = (self.residuals(runs.means[rows]) ** 2).sum(axis=1)
        return runs.unit[rows[np.argsort(costs, kind="stable")[:n]]]

    def minima(self, starts: Floats) -> Floats:
        """Return where descents from the `starts` end, from the best."""
        with one_blas_thread():
            ends = np.array([self._descend(start) for start in starts]).reshape(starts.shape)
            costs = (self.residuals(self.outputs(ends)) ** 2).sum(axis=1)
        return ends[np.argsort(costs, kind="stable")]

    def _descend(self, start: Floats) -> Floats:
        """Move the continuous inputs downhill, no further than the simulator is expected to run."""
        from scipy.optimize import least_squares

        free = self._scorer.cube.continuous
        if not free.any():
            return start

        def residuals(rows: Floats) -> Floats:
            unit = np.tile(start, (len(rows), 1))
            unit[:, free] = rows
            return self.residuals(self.outputs(unit))

        def jacobian(point: Floats) -> Floats:
            steps = np.where(point > 0.5, -_STEP, _STEP)
            found = residuals(np.vstack([point, point + np.diag(steps)]))
            return np.asarray((found[1:] - found[0]).T / steps)

        end = start.copy()
        end[free] = least_squares(
            lambda point: residuals(point[None])[0], start[free], jacobian, (0, 1), max_nfev=40
        ).x
        way = end + np.linspace(0, 1, 21)[:, None] * (start - end)
        possible = self._scorer.cube.allowed(way)
        for gate in self._scorer.emulator_set.gates():
            possible &= gate.margin(self._scorer.cube.features(way)) > 0
        return np.asarray(way[possible.argmax()] if possible.any() else start)
