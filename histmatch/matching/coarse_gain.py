"""What a wave gained from a coarse simulator's runs."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from histmatch._errors import InputError
from histmatch._types import Floats
from histmatch.emulators._protocol import FitError
from histmatch.learning.emulator_sets import fit_emulator_set
from histmatch.learning.multi_fidelity import Coarse
from histmatch.matching.pooling import TooFewRunsError, pool
from histmatch.matching.settings import Settings
from histmatch.models.emulator_set import EmulatorSet
from histmatch.models.mixture import Mixture


def fit_coarse(
    settings: Settings, runs: pd.DataFrame | None, previous: EmulatorSet | None, *, afresh: bool
) -> Coarse | None:
    """Emulate a coarse simulator, if it has runs enough."""
    if runs is None or settings.textbook or getattr(settings.emulator, "correlated", False):
        return None
    before = previous.coarse if previous else None
    try:
        training = settings.training(pool(settings, runs)[0])
        # A coarse output may be far from its target where the fine one meets it, so none is remote.
        return Coarse(*fit_emulator_set(training, before, afresh=afresh, sharpening=False))
    except (TooFewRunsError, FitError):
        return None
    except InputError as error:
        raise InputError(f"in the coarse runs, {error}") from error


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
                    Mixture.at_targets(b.model, features).moments()[1]
                    for b in own.groups
                    if own.outputs(b)[0] in emulator_set.gains
                ]
            )
            for own in (emulator_set.coarse, emulator_set)
        )
        share = np.minimum(coarse / (whole + 1e-300), 1).mean()
        return cls(count, True, emulator_set.gains, float(share))
