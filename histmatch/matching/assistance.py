"""What a wave gained from a coarse simulator's runs."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from histmatch._errors import InputError
from histmatch._types import Floats
from histmatch.emulators.protocol import FitError
from histmatch.learning.informed import Coarse
from histmatch.learning.panels import fit_panel
from histmatch.matching.pooling import TooFewRunsError, pool
from histmatch.matching.settings import Settings
from histmatch.models.panel import Panel


def fit_coarse(
    settings: Settings, runs: pd.DataFrame | None, previous: Panel | None, *, afresh: bool
) -> Coarse | None:
    """Emulate a coarse simulator, if it has runs enough."""
    if runs is None or settings.textbook or getattr(settings.emulator, "correlated", False):
        return None
    before = previous.coarse if previous else None
    try:
        training = settings.training(pool(settings, runs)[0])
        # A coarse output may be far from its target where the fine one meets it, so none is remote.
        return Coarse(*fit_panel(training, before, afresh=afresh, sharpening=False))
    except (TooFewRunsError, FitError):
        return None
    except InputError as error:
        raise InputError(f"in the coarse runs, {error}") from error


@dataclass(frozen=True)
class Assistance:
    """How many coarse `runs` had finished, and whether they were enough to be `tested`.

    `gains` has the factor by which they shrank each output's errors, where they did; NaN if there
    was no model without them. `share` is their part in those outputs' variance over the region.
    """

    runs: int = 0
    tested: bool = False
    gains: dict[str, float] = field(default_factory=dict)
    share: float = 0.5

    @classmethod
    def of(cls, panel: Panel, runs: pd.DataFrame | None, features: Floats) -> "Assistance":
        """Measure at some `features` of the region."""
        count = 0 if runs is None else int(runs["status"].isin(["ok", "failed"]).sum())
        if panel.coarse is None or not panel.gains or not len(features):
            return cls(count, panel.coarse is not None, panel.gains)
        coarse, whole = (
            np.hstack(
                [b.predict(features)[1] for b in own.blocks if own.outputs(b)[0] in panel.gains]
            )
            for own in (panel.coarse, panel)
        )
        share = np.minimum(coarse / (whole + 1e-300), 1).mean()
        return cls(count, True, panel.gains, float(share))
