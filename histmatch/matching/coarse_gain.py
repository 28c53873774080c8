"""What a wave gained from a coarse simulator's runs."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from histmatch._types import Floats
from histmatch.models.emulator_set import EmulatorSet
from histmatch.models.mixture import BranchMixture


@dataclass(frozen=True)
class CoarseGain:
    """How many coarse `runs` had finished, and whether they were enough to be `tested`.

    `gains` has the factor by which they shrank each output's errors, where they did; NaN if there
    was no model without them. `share` is their part in those outputs' variance over the region.
    """

    runs: int = 0
    tested: bool = False
    gains: dict[str, float] = field(default_factory=dict)
    share: float = 0.5

    @classmethod
    def of(
        cls, emulator_set: EmulatorSet, runs: pd.DataFrame | None, features: Floats
    ) -> "CoarseGain":
        """Measure at some `features` of the region."""
        count = 0 if runs is None else int(runs["status"].isin(["ok", "failed"]).sum())
        if emulator_set.coarse is None or not emulator_set.gains or not len(features):
            return cls(count, emulator_set.coarse is not None, emulator_set.gains)
        coarse, whole = (
            np.hstack(
                [
                    BranchMixture.at_targets(b.model, features).moments()[1]
                    for b in own.groups
                    if own.outputs(b)[0] in emulator_set.gains
                ]
            )
            for own in (emulator_set.coarse, emulator_set)
        )
        share = np.minimum(coarse / (whole + 1e-300), 1).mean()
        return cls(count, True, emulator_set.gains, float(share))
