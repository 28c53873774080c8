"""Every rule that widens or narrows the cut, beyond the implausibility of the literature.

- The cutoff: `usual_cutoff`, and `for_sample` where a long array is judged by some elements.
- The allowance at the region's edge: `with_edge_allowance` and `with_edge_raised` size it, and
  `allowed_variance` applies it, with a generous estimate of a stochastic simulator's scatter.
- Crashes, and runs in another mode: `with_gate_margins` and `gate_score`.
- Earlier waves' cuts: `with_earlier_cuts` keeps those of long arrays, for points that are
  `far_off`. Under ``textbook=True`` all of them stand, as `Scorer`'s `outer`.

The ``with_`` functions run once, as a wave is made, and their results are stored in its
`EmulatorSet`. `allowed_variance`, `gate_score` and `far_off` run whenever a point is scored, so a
change to one of them must leave stored waves' scores as they are.

These belong to the fitted models, and so lie in the layers beneath:

- `learning.calibration` sizes each emulator's variance by its cross-validated errors, and
  `learning.components` adds what a long array's dropped components leave out.
- `learning.regimes` sets the margin at which one side of a jump is dismissed.
- `learning.misfit` sets how far dropped components may lower a multivariate distance, and
  `models.misfit.Misfit.score` applies that and the edge allowance to it.
- `models.noise.Noise.both` gives the generous scatter: one standard error above the estimate.
- `models.mixture.Mixture.at_targets` leaves out the distance nugget, as a match has none.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import chdtri, ndtri

from histmatch._types import Bools, Floats, Ints
from histmatch.learning.emulator_sets import MOST_SEPARATE
from histmatch.matching.implausibility import RANKS, THREE_SIGMA, Criterion, allowed_misses
from histmatch.models.classifier import Classifier
from histmatch.models.emulator_set import EmulatorSet, OutputGroup
from histmatch.models.validation_errors import ValidationErrors
from histmatch.problem.target_table import TargetTable

_ARRAY_EDGE = 0.5  # of the edge allowance
_TOLERATED_LOSS = 0.01  # of the answer, at the edges of all outputs together
_SURE_CRASH = 2.0  # the classifier's margin at which a crash is 98% certain
_SURE_OTHER_MODE = 1.645  # that at which the observed mode has a chance of 5%, as three sds may
_MOST_EARLIER_CUTS = 4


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


def with_edge_allowance(emulator_set: EmulatorSet) -> EmulatorSet:
    """Return the models with a cut at 3 moved outwards by one emulator sd, or more.

    Added in quadrature, a small error would widen the edge by less than it can move it. As many
    edges can meet as there are both outputs and inputs. Each loses its own share of the answer, so
    beyond four the allowance grows as a normal quantile does.
    """
    meeting = min(len(emulator_set.names), emulator_set.runs.unit.shape[1])
    edge = math.sqrt(_growth(meeting)) / 3
    groups = tuple(replace(group, allowance=_edge_share(group)) for group in emulator_set.groups)
    return replace(emulator_set, groups=groups, edge=edge)


def _growth(edges: int) -> float:
    """Return how an exponential quantile grows with the number of edges, from 1 at four."""
    return 1 + math.log(max(edges / 4, 1))


def _edge_share(group: OutputGroup) -> float:
    """Return a group's share of the allowance. An exact array's sd suits its worst element."""
    return _ARRAY_EDGE if group.model.by_components and not any(group.noises) else 1.0


def with_edge_raised(
    emulator_set: EmulatorSet, criterion: Criterion, loss: Callable[[EmulatorSet], float]
) -> EmulatorSet:
    """Return the models with an allowance at which they would lose little of the answer.

    `loss` gives the share lost, by the cross-validated errors. Where those have long tails, the
    allowance may have to grow from a normal quantile as far as an exponential one.
    """
    most = _growth(min(len(emulator_set.groups), emulator_set.runs.unit.shape[1])) / 3
    if not 0 < emulator_set.edge < most or not criterion.rank or criterion.spare:
        return emulator_set
    for edge in np.linspace(emulator_set.edge, most, 4)[1:]:
        if loss(emulator_set) <= _TOLERATED_LOSS:
            break
        emulator_set = replace(emulator_set, edge=float(edge))
    return emulator_set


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
        mode=None if mode is None else replace(mode, sure=_SURE_OTHER_MODE),
    )


def gate_score(gate: Classifier, features: Floats, cutoff: float) -> Floats:
    """Return 0 where a run may pass the gate, and more than `cutoff` where it surely will not.

    The score goes on rising from there, so that a sampler can find its way back.
    """
    certainty = -gate.margin(features) / gate.sure
    return np.where(certainty > 1, certainty * cutoff, 0)


def with_earlier_cuts(
    emulator_set: EmulatorSet, previous: EmulatorSet, on_new_runs: Sequence[ValidationErrors]
) -> EmulatorSet:
    """Return the models with earlier waves' of long arrays, as far as new runs bore those out.

    An array's components are fitted anew near the targets in each wave, and their variance far from
    there comes and goes. That alone must not bring back what an earlier wave has ruled out.
    """
    long = tuple(group for group in _long_arrays(previous) if group.model.native)
    columns = {int(k) for group in long for k in group.columns}
    errors = [test.errors for test in on_new_runs if test.column in columns]
    if previous.names != emulator_set.names or not errors:
        return emulator_set
    if np.mean(np.abs(np.concatenate(errors)) > 3) > 0.05:
        return replace(emulator_set, earlier_cuts=previous.earlier_cuts)
    waves = (*previous.earlier_cuts, long)
    # The first were fitted with all the space in mind, so they are never dropped.
    latest = waves[1:][1 - _MOST_EARLIER_CUTS :]
    return replace(emulator_set, earlier_cuts=(waves[0], *latest))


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
