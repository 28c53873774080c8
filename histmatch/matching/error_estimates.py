"""What a wave found of the errors that were to be estimated."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from histmatch._types import Floats
from histmatch.problem.unknown_errors import BIAS_SD, LENGTHS

INTERVAL = (0.05, 0.95)


@dataclass(frozen=True, eq=False)
class ErrorEstimate:
    """One `target`'s unknown errors, as the residuals of the best `run` show them.

    `in_force` has the values by which the wave cuts, which are on the generous side. `sample` has
    a row of posterior draws for each error, in that order. The run's residuals have the root mean square `rms`,
    and are largest at the observation whose title is `worst`.
    """

    target: str
    run: int
    sample: Floats
    in_force: dict[str, float]
    rms: float
    worst: str

    @property
    def draws(self) -> dict[str, Floats]:
        """The `sample`, by the name of each error."""
        return dict(zip(self.in_force, self.sample, strict=False))

    @property
    def medians(self) -> dict[str, float]:
        """The best estimates."""
        return {name: float(np.median(own)) for name, own in self.draws.items()}

    @property
    def for_fitting(self) -> dict[str, float]:
        """The `medians`, with so much doubt about a bias that a fit may move it freely."""
        doubt = {BIAS_SD: 10 * self.in_force[BIAS_SD]} if BIAS_SD in self.in_force else {}
        return self.medians | doubt

    def near(self, other: "ErrorEstimate") -> bool:
        """Tell whether each sd and bias lies within a quarter of its sd of the `other`'s."""
        theirs = other.draws
        return all(
            abs(ours.mean() - theirs[name].mean()) <= ours.std() / 4
            for name, ours in self.draws.items()
            if name not in LENGTHS
        )


def estimates_table(estimates: Sequence[ErrorEstimate]) -> pd.DataFrame:
    """Return a row for each target, with each error's median and the ends of its 90% interval."""
    rows = {}
    for estimate in estimates:
        row: dict[str, float] = {}
        for name, draws in estimate.draws.items():
            low, high = np.quantile(draws, INTERVAL)
            row |= {name: np.median(draws), f"{name}_low": low, f"{name}_high": high}
        rows[estimate.target] = row
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("target")
