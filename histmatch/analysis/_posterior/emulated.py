"""The likelihood that a wave's emulators give, with the variances of its implausibility."""

from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr

from histmatch._normal import log_between
from histmatch._types import Floats
from histmatch.matching.implausibility import MATRIX_ENTRIES
from histmatch.matching.scoring import CHUNK, Scorer

_LOG_ROOT_TAU = np.log(2 * np.pi) / 2
_FAR = 1e100  # standard deviations: its square is finite


def log_likelihood(scorer: Scorer, unit: Floats) -> Floats:
    """Return the log likelihood of the targets at points of the cube.

    An observation gives its normal density; an interval, the probability of lying in it. Both are
    multiplied by the probability that the simulator does not crash.
    """
    # The allowance that keeps the region's edge is no part of a likelihood.
    scorer = Scorer(scorer.settings, replace(scorer.panel, edge=0.0), scorer.outer)
    size = len(scorer.criterion.table)
    tied = scorer.panel.correlated or scorer.criterion.errors is not None
    step = max(MATRIX_ENTRIES // size**2, 1) if tied else CHUNK
    features = scorer.cube.features(unit)
    parts = [features[start : start + step] for start in range(0, len(unit), step)]
    logs = np.concatenate([_of_targets(scorer, part, tied=tied) for part in parts])
    if scorer.panel.crashes is not None:
        margin = scorer.panel.crashes.margin(features)
        logs += np.where(margin < -scorer.panel.crashes.sure, -np.inf, log_ndtr(margin))
    if scorer.outer is not None:
        # Under final cuts, later emulators know nothing of what was ruled out before them.
        logs[~scorer.outer.inside(unit)] = -np.inf
    return logs


def _of_targets(scorer: Scorer, features: Floats, *, tied: bool) -> Floats:
    criterion, table = scorer.criterion, scorer.criterion.table
    mean, variance = scorer.moments(features)
    # Observations go first, and an output without an emulator has no say.
    order = np.argsort(table.low < table.high, kind="stable")
    order = order[np.isfinite(variance[:, order]).all(axis=0)]
    seen = int((table.low == table.high)[order].sum())
    sd = np.sqrt(variance + criterion.error_variance)[:, order]
    low, high = (
        np.clip((end - mean)[:, order] / sd, -_FAR, _FAR) for end in (table.low, table.high)
    )
    logs = -(np.log(sd[:, :seen]) + _LOG_ROOT_TAU).sum(axis=1)
    if not tied:
        logs += log_between(low[:, seen:], high[:, seen:]).sum(axis=1)
        return np.asarray(logs - (low[:, :seen] ** 2).sum(axis=1) / 2)
    cells, share = np.ix_(order, order), np.sqrt(variance[:, order]) / sd
    matrix = scorer.correlation(features, variance, slice(None))[:, cells[0], cells[1]]
    matrix *= share[:, :, None] * share[:, None, :]
    if criterion.errors is not None:
        matrix += criterion.errors[cells] / sd[:, :, None] / sd[:, None, :]
    matrix[:, np.arange(len(order)), np.arange(len(order))] = 1 + 1e-7
    return np.asarray(logs + correlated(low, high, matrix, seen))


def correlated(low: Floats, high: Floats, matrix: Floats, seen: int) -> Floats:
    """Return the log likelihood of standardised targets, of which the first `seen` are observed.

    Intervals are conditioned on the observations exactly, and on each other by treating each
    truncated normal as normal (Mendell and Elston 1974).
    """
    factor = np.linalg.cholesky(matrix[:, :seen, :seen])
    white = np.linalg.solve(factor, np.dstack([low[:, :seen, None], matrix[:, :seen, seen:]]))
    errors, links = white[:, :, 0], white[:, :, 1:]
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
