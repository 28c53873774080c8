"""What the cut adds to the implausibility of the literature.

- The cutoff: `usual_cutoff`, and `for_sample` where a long array is judged by some elements.
- The allowance at the region's edge, which `allowed_variance` applies.
- The floor on the chance of a match, which `chance_score` applies.
- Crashes, and runs in another mode: `with_gate_margins` and `gate_score`.

`solving` finds the allowance and the floor as a wave is made, and they are stored in its
`EmulatorSet`. The functions that apply them run whenever a point is scored, so a change to one must
leave stored waves' scores as they are. `far_off` serves only waves stored in format 2.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import chdtri, ndtri

from histmatch._types import Bools, Floats, Ints
from histmatch.learning.emulator_sets import MOST_SEPARATE
from histmatch.matching.implausibility import RANKS, THREE_SIGMA, Criterion, allowed_misses
from histmatch.models.classifier import Classifier
from histmatch.models.emulator_set import EmulatorSet, OutputGroup
from histmatch.problem.target_table import TargetTable

CHANCE_REACH = 1.1  # the most that a small chance scores, as a multiple of the cutoff
_SURE_CRASH = 2.0  # the classifier's margin at which a crash is 98% certain
RARE_MODE = 0.05  # the chance below which a mode is dismissed, as a miss by three sds may be


def usual_cutoff(table: TargetTable, measure: str) -> float:
    """Return the cutoff that keeps the true input 95% of the time, however the errors are related.

    It is lost if r observations err too far: at most their expected number over r of the time. So
    the cutoff grows with the number of observations.
    """
    if measure not in RANKS:
        return float(chdtri(len(table), 0.005))
    counts = (table.total_variance > 0).astype(float)
    for name, misses in allowed_misses(table).items():
        counts[table.arrays[name]] /= misses + 1
    count = counts.sum()
    if count < 20:
        return THREE_SIGMA
    # The last per cent is left for the emulators' errors.
    return max(THREE_SIGMA, math.ceil(-100 * ndtri(0.04 * RANKS[measure] / count / 2)) / 100)


def cutoff_notes(criterion: Criterion) -> list[str]:
    """Return a warning if the cutoff is far from the usual one."""
    cutoff = criterion.cutoff
    usual = usual_cutoff(criterion.table, criterion.measure)
    least_ratio = 2 / 3 if criterion.rank else float(chdtri(len(criterion.table), 0.1)) / usual
    greatest_ratio = 5 / 3 if criterion.rank else 3
    if cutoff > greatest_ratio * usual:
        effect = "inputs count as fitting although they miss the targets by far"
    elif cutoff < least_ratio * usual:
        effect = "the true input may well be ruled out"
    else:
        return []
    return [f"The cutoff {cutoff:.3g} is far from the usual {usual:.3g}: {effect}."]


def for_sample(criterion: Criterion, columns: Ints) -> Criterion:
    """Return the criterion for some of the columns.

    If a share of an array must fit, a sample of it may fall short by three binomial errors.
    """
    table = criterion.table.take(columns)
    shares = dict(criterion.table.shares)
    for name, share in shares.items():
        size = len(table.arrays.get(name, ()))
        if 0 < size < len(criterion.table.arrays[name]):
            shares[name] = max(share - 3 * (share * (1 - share) / size) ** 0.5, 0)
    return replace(criterion, table=replace(table, shares=shares))


def allowed_variance(
    variance: Floats, stated: Floats, replicate_variances: Floats | None, edge: float
) -> Floats:
    """Return what the cut adds to the targets' `stated` variance, for an emulator's `variance`.

    The emulator's error counts as having the correlation `edge` with the other errors.
    `replicate_variances` holds the usual and the generous estimate of a stochastic simulator's
    scatter: too low a one would rule out good inputs. The errors of the mean and of the scatter
    are independent, so their allowances add in quadrature.
    """
    if replicate_variances is None:
        return np.asarray(variance + 2 * edge * np.sqrt(variance * stated))
    if not edge:
        return np.asarray(variance + replicate_variances[1])
    usual_sd, generous_sd = np.sqrt(replicate_variances + stated)
    allowance = edge * np.sqrt(variance + (3 * (generous_sd - usual_sd)) ** 2)
    return np.asarray(variance + replicate_variances[0] + 2 * allowance * usual_sd)


def with_gate_margins(emulator_set: EmulatorSet) -> EmulatorSet:
    """Return the models with the margins at which a crash, or another mode, rules a point out."""
    crashes = emulator_set.crashes
    mode = emulator_set.mode
    return replace(
        emulator_set,
        crashes=None if crashes is None else replace(crashes, sure=_SURE_CRASH),
        mode=None if mode is None else replace(mode, sure=-float(ndtri(RARE_MODE))),
    )


def gate_score(gate: Classifier, features: Floats, cutoff: float) -> Floats:
    """Return 0 where a run may pass the gate, and more than `cutoff` where it surely will not.

    The score goes on rising from there, so that a sampler can find its way back.
    """
    certainty = -gate.margin(features) / gate.sure
    return np.where(certainty > 1, certainty * cutoff, 0)


def chance_score(log_chance: Floats, least_chance: float, cutoff: float) -> Floats:
    """Return 0 where the chance of a match is at least `least_chance`, and else over `cutoff`.

    The score rises only a little from there: enough for a sampler to find its way back, and not so
    much as to hide the measure's own value further out.
    """
    shortfall = math.log(least_chance) - log_chance
    rise = (CHANCE_REACH - 1) * shortfall / (np.abs(shortfall) - math.log(least_chance))
    return np.where(shortfall > 0, np.nextafter(cutoff * (1 + rise), np.inf), 0)


def far_off(criterion: Criterion, emulator_set: EmulatorSet, features: Floats) -> Bools:
    """Tell where the best guess at a long array misses by twice the cutoff.

    Only there do earlier waves' cuts hold. Nearer the targets the present models know better.
    """
    far = np.zeros(len(features), dtype=bool)
    for group in _long_arrays(emulator_set):
        if (misfit := group.misfit) and not criterion.rank:
            room = max(criterion.cutoff - misfit.floor, 9)
            far |= misfit.exact(group.model.latent(features)[0]) > misfit.floor + 4 * room
        else:
            scatter = group.replicate_variance(features)
            each = criterion.by_output(group.guess(features), scatter, group.columns)
            far |= each.max(axis=1) > 2 * criterion.sigmas
    return far


def _long_arrays(emulator_set: EmulatorSet) -> list[OutputGroup]:
    return [group for group in emulator_set.groups if len(group.columns) > MOST_SEPARATE]
