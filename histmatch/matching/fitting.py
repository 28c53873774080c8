"""A wave's first step: from a table of runs to emulators."""

from dataclasses import dataclass, replace

import pandas as pd

from histmatch._errors import InputError
from histmatch.emulators._protocol import FitError
from histmatch.learning.emulator_sets import fit_emulator_set, memory_of
from histmatch.learning.multi_fidelity import Coarse
from histmatch.learning.training import Training
from histmatch.matching.modes import ModeSplit, find_modes
from histmatch.matching.patterns import judged_part
from histmatch.matching.pooling import RunCounts, TooFewRunsError, pool
from histmatch.matching.settings import Settings
from histmatch.models.emulator_set import EmulatorSet
from histmatch.models.validation_errors import ValidationErrors


@dataclass(frozen=True, eq=False)
class WaveFit:
    """A wave's emulators, before any rule of the cut.

    Attributes
    ----------
    training
        What they learned from: the runs of the observed mode, and part of any very long array.
    cross_validated
        Their errors at runs that were left out.
    continued
        Whether they went on from the choices behind the previous wave's.
    """

    emulator_set: EmulatorSet
    training: Training
    cross_validated: tuple[ValidationErrors, ...]
    run_counts: RunCounts
    mode_split: ModeSplit | None
    continued: bool

    @property
    def whole(self) -> Training:
        """The `training` with every element of every array."""
        return self.training.whole or self.training


def fit_wave(
    settings: Settings,
    table: pd.DataFrame,
    coarse_table: pd.DataFrame | None,
    previous: EmulatorSet | None,
    *,
    afresh: bool,
) -> WaveFit:
    """Return emulators of the runs in `table`. Unless `afresh`, they go on from `previous`."""
    runs, run_counts = pool(settings, table)
    modes = find_modes(settings, table, runs, run_counts)
    training = judged_part(settings, modes.runs if modes else runs)
    coarse = _fit_coarse(settings, training, coarse_table, previous, afresh=afresh)
    emulator_set, errors = fit_emulator_set(training, previous, afresh=afresh, coarse=coarse)
    return WaveFit(
        replace(emulator_set, mode=modes.chance) if modes else emulator_set,
        training,
        errors,
        run_counts,
        modes.mode_split if modes else None,
        continued=not afresh and bool(memory_of(previous, training.runs)),
    )


def _fit_coarse(
    settings: Settings,
    fine: Training,
    table: pd.DataFrame | None,
    previous: EmulatorSet | None,
    *,
    afresh: bool,
) -> Coarse | None:
    """Return emulators of a coarse simulator, if it has runs enough and they can be of use."""
    if table is None or settings.textbook or getattr(settings.emulator, "correlated", False):
        return None
    if fine.whole and not settings.criterion.rank:
        return None  # a very long array's distance comes from its own components alone
    settings = settings.judging(fine.table.columns)
    before = previous.coarse if previous else None
    try:
        training = settings.training(pool(settings, table)[0])
        # A coarse output may be far from its target where the fine one meets it, so none is remote.
        return Coarse(*fit_emulator_set(training, before, afresh=afresh, distance_nugget=False))
    except (TooFewRunsError, FitError):
        return None
    except InputError as error:
        raise InputError("in the coarse runs, ", error) from error
