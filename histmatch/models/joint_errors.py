"""How the emulators of all outputs err together, as cross-validation showed it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from histmatch._types import Floats, Ints


@dataclass(frozen=True, eq=False)
class JointErrors:
    """A multivariate Student-t distribution of the errors, each over its emulator's stated sd.

    Attributes
    ----------
    degrees, scales
        The degrees of freedom, and each output's scale.
    loadings
        A row for each output. Two rows' product is the correlation of those outputs.
    rows, examples
        A few runs that stand for all those near the targets, and their errors when left out.
    steps
        The step to which each output is rounded, or 0.
    directions
        In how many directions the outputs can vary, which is the number of inputs. However many
        outputs an emulator is vague about, that makes a match unlikely in only so many ways.
    """

    degrees: float
    scales: Floats
    loadings: Floats
    rows: Ints
    examples: Floats
    steps: Floats
    directions: int | None = None

    @cached_property
    def correlation(self) -> Floats:
        """The correlation matrix."""
        matrix = self.loadings @ self.loadings.T
        np.fill_diagonal(matrix, 1)
        return matrix

    def of_columns(self, columns: Ints) -> "JointErrors":
        """Return the distribution of some outputs' errors."""
        return replace(
            self,
            scales=self.scales[columns],
            loadings=self.loadings[columns],
            examples=self.examples[:, columns],
            steps=self.steps[columns],
        )

    def log_within(self, lower: Floats, upper: Floats) -> Floats:
        """Return the log chance that all errors lie within a row's limits, given in stated sds."""
        none = np.empty((0, 0))
        return self._conditioned(lower, upper, none, none)

    def slopes(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats, Floats]:
        """Return `log_within`, and roughly its derivatives by each mean (in sds) and log sd."""
        by_mean, by_log_sd = np.zeros((2, *lower.shape))
        log_chance = self._conditioned(lower, upper, by_mean, by_log_sd)
        return log_chance, by_mean / self.scales, by_log_sd

    def _conditioned(
        self, lower: Floats, upper: Floats, by_mean: Floats, by_log_sd: Floats
    ) -> Floats:
        from histmatch.models.conditioning import tightest, within_box

        # This keeps the arithmetic finite, and still tells misses apart for an exact emulator.
        lower = np.ascontiguousarray(np.clip(lower / self.scales, -1e100, 1e20))
        upper = np.ascontiguousarray(np.clip(upper / self.scales, -1e20, 1e100))
        log_chance = np.empty(len(lower))
        candidates = tightest(lower, upper)
        directions = self.directions or lower.shape[1]
        distribution = self.correlation, self.degrees, directions
        within_box(lower, upper, candidates, *distribution, log_chance, by_mean, by_log_sd)
        return log_chance
