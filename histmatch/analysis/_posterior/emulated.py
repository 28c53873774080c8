"""The likelihood that a wave's emulators give, with the variances of its implausibility."""

from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr

from histmatch._normal import log_between
from histmatch._types import Floats, Ints
from histmatch.matching.implausibility import MATRIX_ENTRIES
from histmatch.matching.scoring import CHUNK, Scorer

_LOG_ROOT_TAU = np.log(2 * np.pi) / 2
_FAR = 1e100  # standard deviations: its square is finite


def log_likelihood(scorer: Scorer, unit: Floats) -> Floats:
    """Return the log likelihood of the targets at points of the cube.

    An observation gives its normal density; an interval, the probability of lying in it. Both are
    multiplied by the probability that the simulator does not crash, and gives the observed mode.
    This is the density of outputs that lie at the targets, so it rests on `Predictive.at_targets`.
    """
    # The allowance that keeps the region's edge is no part of a likelihood.
    plain = replace(scorer.emulator_set, edge=0.0, inflation=1.0)
    scorer = Scorer(scorer.settings, plain, scorer.outer)
    features = scorer.cube.features(unit)
    rest = scorer.besides(scorer.misfits)
    logs = np.zeros(len(unit))
    columns = [k for group in rest.emulator_set.groups for k in group.columns]
    ties = (np.isin(tie.columns, columns).any() for tie in rest.criterion.table.ties)
    tied = (rest.emulator_set.correlated or any(ties)) and not scorer.criterion.spared
    step = max(MATRIX_ENTRIES // len(scorer.criterion.table) ** 2, 1) if tied else CHUNK
    for rows in (slice(start, start + step) for start in range(0, len(unit), step)):
        for group, misfit in scorer.misfits:
            own, nearest = misfit.log_likelihood(*group.model.latent(features[rows]))
            logs[rows] += own - scorer.curvature(group, misfit, nearest) / 2
        if columns:
            logs[rows] += _of_targets(rest, features[rows], np.sort(columns), tied=tied)
    for gate in scorer.emulator_set.gates():
        margin = gate.margin(features)
        logs += np.where(margin < -gate.sure, -np.inf, log_ndtr(margin))
    if scorer.outer is not None:
        # Under final cuts, later emulators know nothing of what was ruled out before them.
        logs[~scorer.outer.inside(unit)] = -np.inf
    return logs


def _of_targets(scorer: Scorer, features: Floats, columns: Ints, *, tied: bool) -> Floats:
    """Return the log likelihood of these columns, whose errors are correlated if `tied`."""
    criterion = scorer.criterion
    table = scorer.criterion.table
    mean, own = scorer.moments(features)
    signed, variance = criterion.standardised(mean, own)
    order = columns[np.argsort((table.low < table.high)[columns], kind="stable")]  # observed first
    seen = int((table.low == table.high)[order].sum())
    sd = np.sqrt(variance + criterion.error_variance)[:, order]
    low, high = ((end - mean)[:, order] / sd for end in (table.low, table.high))
    low[:, :seen] = -signed[:, order[:seen]]
    low, high = np.clip([low, high], -_FAR, _FAR)
    logs = -(np.log(sd[:, :seen]) + _LOG_ROOT_TAU).sum(axis=1)
    if not tied:  # where only a share need be met, the worst have no say
        costs = np.zeros(mean.shape)
        costs[:, order[:seen]] = low[:, :seen] ** 2 / 2
        costs[:, order[seen:]] = -log_between(low[:, seen:], high[:, seen:])
        return np.asarray(logs - criterion.forgive(costs).sum(axis=1))
    cells = np.ix_(order, order)
    share = np.sqrt(variance[:, order]) / sd
    matrix = scorer.correlation(features, own, slice(None))[:, cells[0], cells[1]]
    matrix *= share[:, :, None] * share[:, None, :]
    matrix += table.matrix[cells] / sd[:, :, None] / sd[:, None, :]
    matrix[:, np.arange(len(order)), np.arange(len(order))] = 1 + 1e-7
    return np.asarray(logs + correlated(low, high, matrix, seen))


def correlated(low: Floats, high: Floats, matrix: Floats, seen: int) -> Floats:
    """Return the log likelihood of standardised targets, of which the first `seen` are observed.

    Intervals are conditioned on the observations exactly, and on each other by treating each
    truncated normal as normal (Mendell and Elston 1974).
    """
    factor = np.linalg.cholesky(matrix[:, :seen, :seen])
    white = np.linalg.solve(factor, np.dstack([low[:, :seen, None], matrix[:, :seen, seen:]]))
    errors = white[:, :, 0]
    links = white[:, :, 1:]
    logs = -(errors**2 / 2 + np.log(factor.diagonal(axis1=1, axis2=2))).sum(axis=1)
    mean = np.einsum("ns,nsk->nk", errors, links)
    rest = matrix[:, seen:, seen:] - links.transpose(0, 2, 1) @ links
    for k in range(mean.shape[1]):
        sd = np.sqrt(np.maximum(rest[:, k, k], 1e-12))
        ends = (np.stack([low[:, seen + k], high[:, seen + k]]) - mean[:, k]) / sd
        mass = log_between(*ends)
        logs += mass
        heights = np.exp(np.minimum(-(ends**2) / 2 - _LOG_ROOT_TAU - mass, 20))
        shift = heights[0] - heights[1]
        lost = np.clip(shift**2 - ends[0] * heights[0] + ends[1] * heights[1], 0, 1)
        slope = rest[:, :, k] / sd[:, None]
        mean = mean + slope * shift[:, None]
        rest = rest - lost[:, None, None] * slope[:, :, None] * slope[:, None, :]
    return np.asarray(logs)
