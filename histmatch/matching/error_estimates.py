"""What a wave found of the errors that were to be estimated."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from histmatch._types import Floats
from histmatch.problem.unknown_errors import BIAS, BIAS_SD, SIZES

INTERVAL = (0.05, 0.95)


@dataclass(frozen=True, eq=False)
class ErrorEstimate:
    """One `target`'s unknown errors, as the residuals of the best `run` show them.

    `draws` has a sample of each from their joint posterior. `in_force` has the values by which the
    wave cuts, which are on the generous side. The run's residuals have the root mean square `rms`,
    and are largest at the observation whose title is `worst`.
    """

    target: str
    run: int
    draws: dict[str, Floats]
    in_force: dict[str, float]
    rms: float
    worst: str

    @property
    def medians(self) -> dict[str, float]:
        """The best estimates, with the doubt about a bias as a further error."""
        found = {name: float(np.median(own)) for name, own in self.draws.items()}
        return found | ({BIAS_SD: float(self.draws[BIAS].std())} if BIAS in found else {})

    def near(self, other: "ErrorEstimate") -> bool:
        """Tell whether each size lies within a quarter of its sd of the `other` estimate's."""
        pairs = (
            (np.log(self.draws[name]), np.log(other.draws[name]))
            for name in SIZES
            if name in self.draws
        )
        return all(abs(ours.mean() - theirs.mean()) <= ours.std() / 4 for ours, theirs in pairs)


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
