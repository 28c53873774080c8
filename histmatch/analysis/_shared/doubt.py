"""How much of an analysis is only the emulators' doubt about the targets."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from histmatch._threads import one_blas_thread
from histmatch._types import Floats
from histmatch._words import percent
from histmatch.matching.fitted_wave import FittedWave
from histmatch.matching.scoring import Scorer

POOR = 0.25
"""The share at which the user must be told."""


class Doubt(NamedTuple):
    """The `share` of a distribution that the emulators are to blame for, and warnings of it."""

    share: float | None = None
    notes: tuple[str, ...] = ()


def carried_doubt(sample: object) -> Doubt:
    """Return the doubt that a posterior or a propagation carries. Other samples have none."""
    doubt: Doubt = getattr(sample, "_doubt", Doubt())
    return doubt


def region_doubt(fitted: FittedWave) -> Doubt:
    """Return the share of a region that is expected not to meet the targets, and any warning."""
    share = 1 - fitted.record.progress.precision
    if share <= POOR:
        return Doubt(share)
    note = (
        f"{_part(share)} of the region is kept only by the emulators' doubt about the targets, so "
        "it is wider than the answer. Run the study further, and forecast from the likely inputs."
    )
    return Doubt(share, (note,))


def likely_doubt(fitted: FittedWave) -> Doubt:
    """Return the share of likely draws that is expected not to meet the targets, and any warning.

    Where the runs have shown the region's precision to be below its mean chance of a match, the
    chance of the likely draws is lowered in the same proportion.
    """
    pool = fitted.pool
    borne_out = np.minimum(fitted.record.progress.precision / pool.mean_weight, 1)
    share = float(1 - borne_out * (pool.masses @ np.exp(pool.logs)))
    if share <= POOR:
        return Doubt(share)
    note = (
        f"{_part(share)} of the likely inputs may miss the targets, given the emulators' doubt, so "
        "their centre and spread may differ from the answer's. Run the study further."
    )
    return Doubt(share, (note,))


def _part(share: float) -> str:
    return "An unknown part" if math.isnan(share) else percent(share).capitalize()


def likelihood_doubt(scorer: Scorer, unit: Floats) -> Floats:
    """Return the emulators' share of the errors, for each point and target."""
    table = scorer.criterion.table
    features = scorer.cube.features(unit)
    with one_blas_thread():
        predictive = scorer.predictive(features)
        variance = predictive.moments()[1]
        errors = scorer.criterion.error_variance + scorer.emulator_set.replicate_variance(features)
        shares = 1 - errors / (variance + errors)
        meets = predictive.normal_chance(table.low, table.high, errors)
        # A limit adds doubt only where it may be met or not.
        limits = (table.low < table.high) & np.isfinite(variance)
        shares = np.where(limits, shares * 4 * meets * (1 - meets), shares)
        # A long series pins down its components far better than any one of its elements.
        for group, misfit in scorer.misfits:
            ratios = group.model.latent(features)[1] * np.diag(np.linalg.inv(misfit.covariance))
            shares[:, group.columns] = (ratios / (1 + ratios)).max(axis=1, keepdims=True)
    return np.column_stack([shares[:, columns].max(axis=1) for columns in table.arrays.values()])


def by_target(scorer: Scorer, unit: Floats) -> "pd.Series[float]":
    """Return the mean of `likelihood_doubt` over some points."""
    shares = likelihood_doubt(scorer, unit).mean(axis=0)
    return pd.Series(shares, list(scorer.criterion.table.arrays), name="emulator_share")
